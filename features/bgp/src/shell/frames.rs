//! The frames that a link makes itself, and those that it lets in.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use segue_api::Mac;
use segue_forwarder::{arp::Arp, ethernet, ndp};

/// That of ARP. The functions here take no shorter frame.
pub const SHORTEST: usize = ethernet::HEADER_LEN + Arp::LEN;

/// A gratuitous ARP (RFC 5227), or an unsolicited neighbour advertisement.
pub fn announcement(mac: Mac, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(ip) => Arp::request((mac, ip), ip).frame(),
        IpAddr::V6(ip) => ndp::announcement(mac, ip),
    }
}

/// An ARP probe, or the solicitation of duplicate address detection, which a twin's kernel answers to
/// all nodes.
pub fn probe(mac: Mac, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(ip) => Arp::request((mac, Ipv4Addr::UNSPECIFIED), ip).frame(),
        IpAddr::V6(ip) => ndp::solicitation(mac, Ipv6Addr::UNSPECIFIED, ip),
    }
}

pub fn is_arp_probe(frame: &[u8], address: IpAddr) -> bool {
    Arp::in_frame(frame).is_some_and(|arp| arp.sender.1.is_unspecified() && arp.target.1 == address)
}

/// ARP, neighbour and listener discovery, and what is for one of the addresses. Not router
/// advertisements, which would give the device routes.
pub fn is_for(frame: &[u8], addresses: &[IpAddr]) -> bool {
    let packet = &frame[ethernet::HEADER_LEN..];
    let is_ours = |address: Option<IpAddr>| address.is_some_and(|it| addresses.contains(&it));
    match ([frame[12], frame[13]], packet[6], packet.get(40)) {
        (ethernet::ARP, ..)
        | (ethernet::IPV6, 58, Some(&ndp::SOLICITATION | &ndp::ADVERTISEMENT)) => true,
        (ethernet::IPV6, 58, Some(134)) => false,
        (ethernet::IPV6, 0, Some(58)) => packet.get(48) == Some(&130),
        (ethernet::IPV6, ..) => is_ours(packet[24..].first_chunk::<16>().map(|&it| it.into())),
        (ethernet::IPV4, ..) => is_ours(packet[16..].first_chunk::<4>().map(|&it| it.into())),
        _ => false,
    }
}
