//! Answers neighbour and router solicitations (RFC 4861, sections 7.2.4 and 6.2.6).

use std::{
    io::Write,
    net::{IpAddr, Ipv6Addr},
};

use etherparse::{
    Icmpv6Type, PacketBuilder,
    icmpv6::{NeighborAdvertisementHeader, RouterAdvertisementHeader},
};
use segue_forwarder::{
    graph::{Done, DropReason, Node},
    ipv6,
    state::{Packet, Port, ROUTER_ADDRESS, ROUTER_MAC, WorkerState},
};

use super::{ON_LINK, answer};
use crate::drops;

const ROUTER_SOLICITATION: u8 = 133;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// The most that RFC 4861 allows.
const LIFETIME_S: u16 = 9000;

const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
const MTU: u8 = 5;
const NAME_SERVERS: u8 = 25;
const SEARCH_LIST: u8 = 31;

pub struct Discovery {
    body: Vec<u8>,
}

impl Default for Discovery {
    fn default() -> Self {
        Self { body: Vec::with_capacity(ipv6::MIN_MTU) }
    }
}

impl Node<WorkerState> for Discovery {
    const NAME: &'static str = "discovery";
    type Next = Done;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let (port, header) = (super::port(packet, state)?, ipv6::header(packet)?);
        let (guest, (_, message)) = (header.source(), super::message(packet)?);
        let seeks_router = message[0] == ROUTER_SOLICITATION;
        let is_sound = header.hop_limit() == ON_LINK
            && message.get(if seeks_router { 8 } else { 24 }..).is_some_and(are_options)
            && message[1] == 0
            && !guest.is_multicast()
            && super::is_intact(packet, ipv6::ICMP, message);
        if !is_sound {
            return Err(drops::BAD_SOLICITATION);
        }
        let (body, mtu) = (&mut self.body, state.settings.mtu);
        if seeks_router {
            let to = if guest.is_unspecified() { ALL_NODES } else { guest };
            return match has_ipv6(port) {
                true => {
                    answer(packet, |out| write_advertisement(out, body, port, mtu, to).ok_or(()))
                }
                false => Err(DropReason::NOT_FOR_ROUTER),
            };
        }

        let target = Ipv6Addr::from_octets(message[8..].as_chunks().0[0]);
        if target.is_multicast() {
            return Err(drops::BAD_SOLICITATION);
        }
        // Every other address lies beyond the router, whatever prefix the guest believes in. A guest
        // from another switch may have its default route by any of them, link-local ones too.
        let is_unicast = ipv6::is_routable(target) || target.is_unicast_link_local();
        let is_own = target == guest || port.addresses.contains(target);
        // Duplicate address detection has no source, and must hear nothing.
        if guest.is_unspecified() || is_own || !is_unicast {
            return Err(DropReason::NOT_FOR_ROUTER);
        }
        body.clear();
        body.extend(target.octets());
        option(body, TARGET_MAC, ROUTER_MAC.0);
        let flags = NeighborAdvertisementHeader { router: true, solicited: true, r#override: true };
        let reply = PacketBuilder::ipv6(ROUTER_ADDRESS.octets(), guest.octets(), ON_LINK)
            .icmpv6(Icmpv6Type::NeighborAdvertisement(flags));
        answer(packet, |out| reply.write(out, body))
    }
}

fn has_ipv6(port: &Port) -> bool {
    port.vm.prefixes().any(|prefix| !prefix.is_ipv4())
}

/// Tells each of this worker's running guests of its router, unasked.
pub fn advertise(state: &mut WorkerState) {
    let own = state.ports.iter().filter(|(id, port)| {
        id.home(state.workers.size()) == state.workers.me && port.device.link_up() && has_ipv6(port)
    });
    let packets = own.filter_map(|(id, port)| {
        let mut packet = Vec::new();
        write_advertisement(&mut packet, &mut Vec::new(), port, state.settings.mtu, ALL_NODES)?;
        Some((id, packet))
    });
    let packets: Vec<_> = packets.collect();
    state.set_time(std::time::Instant::now());
    packets.iter().for_each(|(id, packet)| state.ports.tell(*id, packet, state.millis));
}

/// It names no prefix, so the guest sends everything to the router, and asks DHCPv6 for its address.
fn write_advertisement(
    out: &mut impl Write,
    body: &mut Vec<u8>,
    Port { network, .. }: &Port,
    mtu: u16,
    to: Ipv6Addr,
) -> Option<()> {
    let word = |value: u16| [0, 0].into_iter().chain(u32::from(value).to_be_bytes());
    // The guest keeps its own reachable time and retransmission timer.
    body.clear();
    body.extend([0; 8]);
    option(body, SOURCE_MAC, ROUTER_MAC.0);
    option(body, MTU, word(mtu));
    if network.dns.iter().any(IpAddr::is_ipv6) {
        option(body, NAME_SERVERS, word(LIFETIME_S).chain(super::dhcp6::name_servers(network)));
    }
    if let Some(domain) = &network.domain {
        option(body, SEARCH_LIST, word(LIFETIME_S).chain(domain.encoded()));
    }
    let header = RouterAdvertisementHeader {
        cur_hop_limit: 64,
        managed_address_config: true,
        other_config: true,
        router_lifetime: LIFETIME_S,
    };
    PacketBuilder::ipv6(ROUTER_ADDRESS.octets(), to.octets(), ON_LINK)
        .icmpv6(Icmpv6Type::RouterAdvertisement(header))
        .write(out, body)
        .ok()
}

fn option(body: &mut Vec<u8>, kind: u8, contents: impl IntoIterator<Item = u8>) {
    let start = body.len();
    body.extend([kind, 0].into_iter().chain(contents));
    let units = (body.len() - start).div_ceil(8);
    body.resize(start + units * 8, 0);
    body[start + 1] = units as u8;
}

/// Whether each option has a length, and ends within the message.
fn are_options(mut options: &[u8]) -> bool {
    while let [_, units @ 1..=u8::MAX, ..] = *options
        && let Some(rest) = options.get(usize::from(units) * 8..)
    {
        options = rest;
    }
    options.is_empty()
}
