//! A DHCP server with one lease for each port (RFC 2131).
//!
//! The guest gets its address as a /32, so it sends everything to the router.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::PacketBuilder;
use segue_forwarder::{
    graph::{Done, DropReason, Node},
    ipv4,
    state::{Packet, Port, ROUTER_IPV4, WorkerState},
};

use super::{LEASE_S, REBIND_S, RENEW_S};
use crate::drops;

/// Where the fields of a message are.
const FLAGS: usize = 10;
const CLIENT_ADDRESS: usize = 12;
const YOUR_ADDRESS: usize = 16;
const HARDWARE_ADDRESS: usize = 28;
const COOKIE: usize = 236;
const MAGIC: [u8; 4] = [99, 130, 83, 99];
/// Some clients ignore what is shorter than a BOOTP message.
const MIN_LEN: usize = 300;

const DISCOVER: u8 = 1;
const OFFER: u8 = 2;
const REQUEST: u8 = 3;
const ACK: u8 = 5;
const NAK: u8 = 6;
const INFORM: u8 = 8;

mod code {
    pub const PAD: u8 = 0;
    pub const MASK: u8 = 1;
    pub const ROUTER: u8 = 3;
    pub const NAME_SERVERS: u8 = 6;
    pub const DOMAIN: u8 = 15;
    pub const MTU: u8 = 26;
    pub const REQUESTED_ADDRESS: u8 = 50;
    pub const LEASE_TIME: u8 = 51;
    pub const KIND: u8 = 53;
    pub const SERVER: u8 = 54;
    pub const RENEWAL_TIME: u8 = 58;
    pub const REBINDING_TIME: u8 = 59;
    pub const CLIENT_ID: u8 = 61;
    pub const CLASSLESS_ROUTES: u8 = 121;
    pub const END: u8 = 255;
}

#[derive(Default)]
struct Request<'a> {
    fixed: &'a [u8],
    kind: u8,
    address: Option<Ipv4Addr>,
    server: Option<Ipv4Addr>,
    client_id: &'a [u8],
}

impl<'a> Request<'a> {
    fn parse(message: &'a [u8]) -> Option<Self> {
        let (fixed, rest) = message.split_at_checked(COOKIE)?;
        let mut options = rest.strip_prefix(&MAGIC).filter(|_| fixed[..3] == [1, 1, 6])?;
        let mut request = Self { fixed, ..Self::default() };
        let address = |value: &[u8]| value.try_into().ok().map(Ipv4Addr::from_octets);
        while let [code, rest @ ..] = options
            && *code != code::END
        {
            if *code == code::PAD {
                options = rest;
                continue;
            }
            let value;
            (value, options) = rest.get(1..)?.split_at_checked(rest[0].into())?;
            match *code {
                code::KIND => request.kind = *value.first()?,
                code::REQUESTED_ADDRESS => request.address = Some(address(value)?),
                code::SERVER => request.server = Some(address(value)?),
                code::CLIENT_ID => request.client_id = value,
                _ => {}
            }
        }
        Some(request)
    }

    fn client_address(&self) -> Ipv4Addr {
        Ipv4Addr::from_octets(self.fixed[CLIENT_ADDRESS..].as_chunks().0[0])
    }
}

pub struct Dhcp4 {
    reply: Vec<u8>,
}

impl Default for Dhcp4 {
    fn default() -> Self {
        Self { reply: Vec::with_capacity(1024) }
    }
}

impl Node<WorkerState> for Dhcp4 {
    const NAME: &'static str = "dhcp4";
    type Next = Done;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let port = super::port(packet, state)?;
        let request = super::datagram(packet).and_then(Request::parse).ok_or(drops::BAD_DHCP)?;
        if request.fixed[HARDWARE_ADDRESS..][..6] != port.vm.mac.0 {
            return Err(DropReason::SPOOFED_MAC);
        }
        let mut single = port.vm.prefixes().filter(|prefix| prefix.is_single());
        let lease = single.find_map(|address| address.first().to_ipv4_mapped());
        let current = request.client_address();
        let is_for_us = [ROUTER_IPV4, Ipv4Addr::BROADCAST]
            .contains(&ipv4::header(packet)?.destination())
            && request.server.is_none_or(|server| server == ROUTER_IPV4);
        let (kind, lease) = match request.kind {
            DISCOVER if is_for_us && lease.is_some() => (OFFER, lease),
            REQUEST if is_for_us && request.address.or(Some(current)) == lease => (ACK, lease),
            REQUEST if is_for_us => (NAK, None),
            INFORM if is_for_us && port.addresses.contains(current.to_ipv6_mapped()) => (ACK, None),
            _ => return Err(DropReason::NOT_FOR_ROUTER),
        };
        // Section 4.1. The frame goes to the guest's own MAC address in any case.
        let to = match lease {
            _ if kind == ACK && !current.is_unspecified() => current,
            Some(lease) if request.fixed[FLAGS] & 0x80 == 0 => lease,
            _ => Ipv4Addr::BROADCAST,
        };

        self.begin(&request, kind, lease);
        if kind != NAK {
            self.configure(port, state.settings.mtu);
        }
        self.reply.push(code::END);
        self.reply.resize(self.reply.len().max(MIN_LEN), code::PAD);
        let headers = PacketBuilder::ipv4(ROUTER_IPV4.octets(), to.octets(), 64).udp(67, 68);
        super::answer(packet, |out| headers.write(out, &self.reply))
    }
}

impl Dhcp4 {
    /// As in table 3.
    fn begin(&mut self, request: &Request<'_>, kind: u8, lease: Option<Ipv4Addr>) {
        let reply = &mut self.reply;
        reply.clear();
        reply.extend([2, 1, 6, 0]);
        reply.resize(COOKIE, 0);
        let flags_end = if kind == ACK { YOUR_ADDRESS } else { CLIENT_ADDRESS };
        for kept in [4..8, FLAGS..flags_end, HARDWARE_ADDRESS..HARDWARE_ADDRESS + 16] {
            reply[kept.clone()].copy_from_slice(&request.fixed[kept]);
        }
        reply.extend(MAGIC);
        self.option(code::KIND, [kind]);
        self.option(code::SERVER, ROUTER_IPV4.octets());
        self.option(code::CLIENT_ID, request.client_id.iter().copied());
        if let Some(lease) = lease {
            self.reply[YOUR_ADDRESS..][..4].copy_from_slice(&lease.octets());
            self.option(code::LEASE_TIME, LEASE_S.to_be_bytes());
            self.option(code::RENEWAL_TIME, RENEW_S.to_be_bytes());
            self.option(code::REBINDING_TIME, REBIND_S.to_be_bytes());
        }
    }

    fn configure(&mut self, Port { network, .. }: &Port, mtu: u16) {
        let router = ROUTER_IPV4.octets();
        self.option(code::MASK, [255; 4]);
        self.option(code::ROUTER, router);
        // The router is on the link, and everything else behind it (RFC 3442).
        let routes = [&[32][..], &router, &[0; 4], &[0], &router];
        self.option(code::CLASSLESS_ROUTES, routes.into_iter().flatten().copied());
        self.option(code::MTU, mtu.to_be_bytes());
        let servers = network.dns.iter().filter_map(|server| match server {
            IpAddr::V4(server) => Some(server.octets()),
            IpAddr::V6(_) => None,
        });
        self.option(code::NAME_SERVERS, servers.flatten());
        self.option(code::DOMAIN, network.domain.iter().flat_map(|name| name.as_str().bytes()));
    }

    /// One that would be empty is left out.
    fn option(&mut self, code: u8, value: impl IntoIterator<Item = u8>) {
        let start = self.reply.len();
        self.reply.extend([code, 0].into_iter().chain(value));
        match self.reply.len() - start - 2 {
            0 => self.reply.truncate(start),
            len => self.reply[start + 1] = len as u8,
        }
    }
}
