//! The frames of neighbour discovery (RFC 4861) that go to a group.

use std::net::Ipv6Addr;

use etherparse::{Icmpv6Type, PacketBuilder, icmpv6::NeighborAdvertisementHeader};
use segue_api::Mac;

pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;

fn frame(Mac(own): Mac, [from, group]: [Ipv6Addr; 2], kind: Icmpv6Type, body: &[u8]) -> Vec<u8> {
    let ([.., a, b, c, d], mut frame) = (group.octets(), Vec::new());
    let headers = PacketBuilder::ethernet2(own, [0x33, 0x33, a, b, c, d]);
    let headers = headers.ipv6(from.octets(), group.octets(), 255).icmpv6(kind);
    headers.write(&mut frame, body).expect("it is short, and a vector takes any");
    frame
}

/// With an unspecified source, it is that of duplicate address detection (RFC 4862).
pub fn solicitation(own: Mac, source: Ipv6Addr, target: Ipv6Addr) -> Vec<u8> {
    let [.., high, low] = target.segments();
    let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | high, low);
    let mut body = target.octets().to_vec();
    if !source.is_unspecified() {
        body.extend([1, 1].into_iter().chain(own.0));
    }
    frame(own, [source, group], Icmpv6Type::NeighborSolicitation, &body)
}

/// An advertisement that nobody asked for (section 7.2.6).
pub fn announcement(own: Mac, address: Ipv6Addr) -> Vec<u8> {
    let flags = NeighborAdvertisementHeader { router: false, solicited: false, r#override: true };
    let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    let body = [&address.octets()[..], &[2, 1], &own.0].concat();
    frame(own, [address, all_nodes], Icmpv6Type::NeighborAdvertisement(flags), &body)
}
