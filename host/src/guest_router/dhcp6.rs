//! A DHCPv6 server that gives each guest its VM's addresses, and delegates its prefixes (RFC 8415).

use std::net::{IpAddr, Ipv6Addr};

use arrayvec::ArrayVec;
use etherparse::PacketBuilder;
use ipnet::Ipv6Net;
use segue_api::{Network, Vm};
use segue_forwarder::{
    graph::{Done, DropReason, Node},
    ipv6,
    state::{Packet, ROUTER_ADDRESS, ROUTER_MAC, WorkerState},
};

use super::{LEASE_S, REBIND_S, RENEW_S};
use crate::drops;

/// With these limits, a reply fits the smallest MTU.
const MAX_ID_LEN: usize = 130;
const MAX_ASSOCIATIONS: usize = 4;
const MAX_WITHDRAWN: usize = 2;

/// A DUID-LL of the router's MAC address, so it is the same on every host.
const SERVER_ID: [u8; 10] = {
    let [a, b, c, d, e, f] = ROUTER_MAC.0;
    [0, 3, 0, 1, a, b, c, d, e, f]
};

const SOLICIT: u8 = 1;
const ADVERTISE: u8 = 2;
const REQUEST: u8 = 3;
const CONFIRM: u8 = 4;
const RENEW: u8 = 5;
const REBIND: u8 = 6;
const REPLY: u8 = 7;
const RELEASE: u8 = 8;
const DECLINE: u8 = 9;
const INFORMATION_REQUEST: u8 = 11;

const SUCCESS: u8 = 0;
const NO_ADDRESSES: u8 = 2;
const NOT_ON_LINK: u8 = 4;
const NO_PREFIXES: u8 = 6;

mod code {
    pub const CLIENT_ID: u16 = 1;
    pub const SERVER_ID: u16 = 2;
    pub const IA_NA: u16 = 3;
    pub const ADDRESS: u16 = 5;
    pub const PREFERENCE: u16 = 7;
    pub const STATUS: u16 = 13;
    pub const RAPID_COMMIT: u16 = 14;
    pub const NAME_SERVERS: u16 = 23;
    pub const SEARCH_LIST: u16 = 24;
    pub const IA_PD: u16 = 25;
    pub const PREFIX: u16 = 26;
}

/// A list of options that has been checked to end where its bytes do.
#[derive(Clone, Copy)]
struct Options<'a>(&'a [u8]);

impl<'a> Options<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut walked = Self(bytes);
        walked.by_ref().for_each(drop);
        walked.0.is_empty().then_some(Self(bytes))
    }

    fn get(mut self, wanted: u16) -> Option<&'a [u8]> {
        self.find(|&(code, _)| code == wanted).map(|(_, value)| value)
    }
}

impl<'a> Iterator for Options<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (&[a, b, c, d], rest) = self.0.split_first_chunk()?;
        let value;
        (value, self.0) = rest.split_at_checked(u16::from_be_bytes([c, d]).into())?;
        Some((u16::from_be_bytes([a, b]), value))
    }
}

/// An IA_NA or IA_PD of the client's.
struct Association<'a> {
    code: u16,
    id: &'a [u8],
    options: Options<'a>,
}

impl Association<'_> {
    /// What the client has, or would like.
    fn leases(&self) -> impl Iterator<Item = Ipv6Net> {
        self.options.filter_map(|(code, value)| {
            let (len, address) = match code {
                code::ADDRESS => (128, value),
                code::PREFIX => (*value.get(8)?, &value[9..]),
                _ => return None,
            };
            Ipv6Net::new(Ipv6Addr::from_octets(*address.first_chunk()?), len).ok()
        })
    }

    /// What the VM has of this kind.
    fn due(&self, vm: &Vm) -> impl Iterator<Item = Ipv6Net> {
        let suits = vm.prefixes().filter(|it| it.is_single() == (self.code == code::IA_NA));
        suits.filter(|prefix| !prefix.is_ipv4()).map(|prefix| prefix.mapped())
    }

    fn strange(&self, vm: &Vm) -> impl Iterator<Item = Ipv6Net> {
        self.leases().filter(|&lease| self.due(vm).all(|due| due != lease))
    }
}

struct Request<'a> {
    kind: u8,
    transaction: [u8; 3],
    options: Options<'a>,
    associations: ArrayVec<Association<'a>, MAX_ASSOCIATIONS>,
}

impl<'a> Request<'a> {
    /// With the checks of section 16.
    fn parse(message: &'a [u8]) -> Option<Self> {
        let (&[kind, transaction @ ..], options) = message.split_first_chunk::<4>()?;
        let (options, mut associations) = (Options::parse(options)?, ArrayVec::new());
        for (code, value) in options.filter(|(code, _)| matches!(*code, code::IA_NA | code::IA_PD))
        {
            let options = Options::parse(value.get(12..)?)?;
            associations.try_push(Association { code, id: &value[..4], options }).ok()?;
        }
        let [client, server] = [code::CLIENT_ID, code::SERVER_ID].map(|code| options.get(code));
        let is_sound = match kind {
            SOLICIT | CONFIRM | REBIND => client.is_some() && server.is_none(),
            REQUEST | RENEW | RELEASE | DECLINE => client.is_some() && server.is_some(),
            INFORMATION_REQUEST => associations.is_empty(),
            _ => false,
        };
        (is_sound && client.is_none_or(|id| id.len() <= MAX_ID_LEN)).then_some(Self {
            kind,
            transaction,
            options,
            associations,
        })
    }
}

pub fn name_servers(network: &Network) -> impl Iterator<Item = u8> {
    let servers = network.dns.iter().filter_map(|server| match server {
        IpAddr::V6(server) => Some(server.octets()),
        IpAddr::V4(_) => None,
    });
    servers.flatten()
}

pub struct Dhcp6 {
    reply: Vec<u8>,
}

impl Default for Dhcp6 {
    fn default() -> Self {
        Self { reply: Vec::with_capacity(ipv6::MIN_MTU) }
    }
}

impl Node<WorkerState> for Dhcp6 {
    const NAME: &'static str = "dhcp6";
    type Next = Done;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let (port, client) = (super::port(packet, state)?, ipv6::header(packet)?.source());
        let request = super::datagram(packet).and_then(Request::parse).ok_or(drops::BAD_DHCP)?;
        let Request { kind, options, ref associations, .. } = request;
        let confirms_nothing =
            kind == CONFIRM && associations.iter().all(|it| it.leases().count() == 0);
        if options.get(code::SERVER_ID).is_some_and(|id| id != SERVER_ID)
            || client.is_unspecified()
            || client.is_multicast()
            || confirms_nothing
        {
            return Err(DropReason::NOT_FOR_ROUTER);
        }

        let (reply, is_rapid) = (&mut self.reply, options.get(code::RAPID_COMMIT).is_some());
        reply.clear();
        reply.push(if kind == SOLICIT && !is_rapid { ADVERTISE } else { REPLY });
        reply.extend(request.transaction);
        option(reply, code::SERVER_ID, |out| out.extend(SERVER_ID));
        if let Some(id) = options.get(code::CLIENT_ID) {
            option(reply, code::CLIENT_ID, |out| out.extend(id));
        }
        match kind {
            SOLICIT if is_rapid => option(reply, code::RAPID_COMMIT, |_| {}),
            // The highest tells the client not to wait for another server.
            SOLICIT => option(reply, code::PREFERENCE, |out| out.push(255)),
            CONFIRM if associations.iter().any(|it| it.strange(&port.vm).next().is_some()) => {
                status(reply, NOT_ON_LINK)
            }
            CONFIRM | RELEASE | DECLINE => status(reply, SUCCESS),
            _ => {}
        }
        if !matches!(kind, CONFIRM | RELEASE | DECLINE) {
            assign(reply, &request, &port.vm);
            configure(reply, &port.network);
        }
        drop(request);
        let headers =
            PacketBuilder::ipv6(ROUTER_ADDRESS.octets(), client.octets(), 64).udp(547, 546);
        super::answer(packet, |out| headers.write(out, reply))
    }
}

/// The first association of each kind gets all that the VM has.
fn assign(reply: &mut Vec<u8>, Request { kind, associations, .. }: &Request<'_>, vm: &Vm) {
    let mut withdrawable = if matches!(*kind, RENEW | REBIND) { MAX_WITHDRAWN } else { 0 };
    for (index, association) in associations.iter().enumerate() {
        let is_first = associations[..index].iter().all(|other| other.code != association.code);
        let is_for_addresses = association.code == code::IA_NA;
        option(reply, association.code, |out| {
            out.extend(association.id);
            out.extend([RENEW_S, REBIND_S].into_iter().flat_map(u32::to_be_bytes));
            let start = out.len();
            association.due(vm).filter(|_| is_first).for_each(|due| lease(out, due, LEASE_S));
            if out.len() == start {
                status(out, if is_for_addresses { NO_ADDRESSES } else { NO_PREFIXES });
            }
            for old in association.strange(vm).take(withdrawable) {
                lease(out, old, 0);
                withdrawable -= 1;
            }
        });
    }
}

fn lease(reply: &mut Vec<u8>, prefix: Ipv6Net, seconds: u32) {
    let (address, lifetimes) = (prefix.addr().octets(), [seconds.to_be_bytes(); 2]);
    let lifetimes = lifetimes.as_flattened();
    match prefix.prefix_len() {
        128 => option(reply, code::ADDRESS, |out| out.extend(address.iter().chain(lifetimes))),
        len => option(reply, code::PREFIX, |out| {
            out.extend(lifetimes.iter().chain(&[len]).chain(&address))
        }),
    }
}

fn configure(reply: &mut Vec<u8>, network: &Network) {
    if network.dns.iter().any(IpAddr::is_ipv6) {
        option(reply, code::NAME_SERVERS, |out| out.extend(name_servers(network)));
    }
    if let Some(domain) = &network.domain {
        option(reply, code::SEARCH_LIST, |out| out.extend(domain.encoded()));
    }
}

fn status(reply: &mut Vec<u8>, status: u8) {
    option(reply, code::STATUS, |out| out.extend([0, status]));
}

fn option(reply: &mut Vec<u8>, code: u16, write: impl FnOnce(&mut Vec<u8>)) {
    reply.extend(code.to_be_bytes().into_iter().chain([0, 0]));
    let start = reply.len();
    write(reply);
    let len = (reply.len() - start) as u16;
    reply[start - 2..start].copy_from_slice(&len.to_be_bytes());
}
