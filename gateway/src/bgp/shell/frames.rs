//! The frames that a link makes itself, and those that it lets in.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder, icmpv6::NeighborAdvertisementHeader};
use segue_api::Mac;
use segue_forwarder::ethernet;

/// That of ARP. The functions here take no shorter frame.
pub const SHORTEST: usize = 42;

fn arp_request(Mac(mac): Mac, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    let head =
        [&[0xff; 6][..], &mac, &ethernet::ARP, &ethernet::ARP_FOR_IPV4, &[0, 1], &mac].concat();
    [&head[..], &sender.octets(), &[0; 6], &target.octets(), &[0; 18]].concat()
}

fn discovery(
    Mac(mac): Mac,
    [from, group]: [Ipv6Addr; 2],
    kind: Icmpv6Type,
    body: &[u8],
) -> Vec<u8> {
    let ([.., a, b, c, d], mut frame) = (group.octets(), Vec::new());
    let builder = PacketBuilder::ethernet2(mac, [0x33, 0x33, a, b, c, d]);
    let written =
        builder.ipv6(from.octets(), group.octets(), 255).icmpv6(kind).write(&mut frame, body);
    written.expect("it is short, and a vector takes any");
    frame
}

/// A gratuitous ARP (RFC 5227), or an unsolicited neighbour advertisement (RFC 4861, section 7.2.6).
pub fn announcement(mac: Mac, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(ip) => arp_request(mac, ip, ip),
        IpAddr::V6(ip) => {
            let flags =
                NeighborAdvertisementHeader { router: false, solicited: false, r#override: true };
            let (all_nodes, body) =
                (Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1), [&ip.octets()[..], &[2, 1], &mac.0]);
            discovery(
                mac,
                [ip, all_nodes],
                Icmpv6Type::NeighborAdvertisement(flags),
                &body.concat(),
            )
        }
    }
}

/// An ARP probe, or the solicitation of duplicate address detection (RFC 4862), which a twin's kernel
/// answers to all nodes.
pub fn probe(mac: Mac, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(ip) => arp_request(mac, Ipv4Addr::UNSPECIFIED, ip),
        IpAddr::V6(ip) => {
            let [.., high, low] = ip.segments();
            let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | high, low);
            discovery(
                mac,
                [Ipv6Addr::UNSPECIFIED, group],
                Icmpv6Type::NeighborSolicitation,
                &ip.octets(),
            )
        }
    }
}

pub fn is_arp_probe(frame: &[u8], address: IpAddr) -> bool {
    let is_target = matches!(address, IpAddr::V4(ip) if frame[38..42] == ip.octets());
    frame[12..14] == ethernet::ARP && frame[28..32] == [0; 4] && is_target
}

/// ARP, neighbour and listener discovery, and what is for one of the addresses. Not router
/// advertisements, which would give the device routes.
pub fn is_for(frame: &[u8], addresses: &[IpAddr]) -> bool {
    let packet = &frame[ethernet::HEADER_LEN..];
    let is_ours = |address: Option<IpAddr>| address.is_some_and(|it| addresses.contains(&it));
    match ([frame[12], frame[13]], packet[6], packet.get(40)) {
        (ethernet::ARP, ..) | (ethernet::IPV6, 58, Some(135 | 136)) => true,
        (ethernet::IPV6, 58, Some(134)) => false,
        (ethernet::IPV6, 0, Some(58)) => packet.get(48) == Some(&130),
        (ethernet::IPV6, ..) => is_ours(packet[24..].first_chunk::<16>().map(|&it| it.into())),
        (ethernet::IPV4, ..) => is_ours(packet[16..].first_chunk::<4>().map(|&it| it.into())),
        _ => false,
    }
}
