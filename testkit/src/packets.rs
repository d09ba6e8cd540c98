//! Packets and frames, built without any of the forwarder's code.

use std::net::{Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv6Type, Ipv4Header, PacketBuilder};
use segue_api::Mac;

pub const CLIENT: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 0, 2);
pub const CLIENT_IPV4: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);
/// Every uplink of a rig has this address, and this next hop.
pub const UPLINK_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
pub const NEXT_HOP_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);

pub fn payload(number: u32, len: usize) -> Vec<u8> {
    let filler = (0..).map(|index: u32| index.wrapping_mul(31).wrapping_add(number) as u8);
    number.to_be_bytes().into_iter().chain(filler).take(len).collect()
}

/// A UDP packet of `len` bytes in all, with hop limit 64 and a flow label, whose payload follows
/// from `number`.
pub fn udp(from: Ipv6Addr, to: Ipv6Addr, number: u32, len: usize) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv6(from.octets(), to.octets(), 64)
        .udp(1000, 2000)
        .write(&mut packet, &payload(number, len - 48))
        .unwrap();
    packet[3] = 7;
    packet
}

/// The same over IPv4, with Don't Fragment.
pub fn udp4(from: Ipv4Addr, to: Ipv4Addr, number: u32, len: usize) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4(from.octets(), to.octets(), 64)
        .udp(1000, 2000)
        .write(&mut packet, &payload(number, len - 28))
        .unwrap();
    packet
}

/// Changes an IPv4 header, and corrects its checksum.
pub fn with_ipv4(packet: &[u8], change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let (mut header, rest) = Ipv4Header::from_slice(packet).unwrap();
    change(&mut header);
    header.set_payload_len(rest.len()).unwrap();
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes(), rest].concat()
}

/// The packet in a tunnel that has passed `passed` of `sids`, with no flow label.
pub fn tunnelled(packet: &[u8], from: Ipv6Addr, sids: &[Ipv6Addr], passed: usize) -> Vec<u8> {
    let (last, protocol) = (sids.len() as u8 - 1, if packet[0] >> 4 == 4 { 4 } else { 41 });
    let mut rest = vec![protocol, 2 * (last + 1), 4, last - passed as u8, last, 0, 0, 0];
    rest.extend(sids.iter().rev().flat_map(Ipv6Addr::octets).chain(packet.iter().copied()));
    let [high, low] = (rest.len() as u16).to_be_bytes();
    [&[0x60, 0, 0, 0, high, low, 43, 64][..], &from.octets(), &sids[passed].octets(), &rest]
        .concat()
}

/// A steered packet without its flow label, which must be there.
#[track_caller]
pub fn unlabelled(packet: &[u8]) -> Vec<u8> {
    assert_ne!([packet[1] & 0xf, packet[2], packet[3]], [0; 3], "no flow label");
    [&[packet[0], packet[1] & 0xf0, 0, 0], &packet[4..]].concat()
}

pub fn icmp(from: Ipv6Addr, to: Ipv6Addr, kind: Icmpv6Type, body: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv6(from.octets(), to.octets(), 255)
        .icmpv6(kind)
        .write(&mut packet, body)
        .unwrap();
    packet
}

pub fn frame(to: Mac, from: Mac, packet: &[u8]) -> Vec<u8> {
    let kind = match packet.first() {
        Some(0) => [8, 6],
        Some(0x41..0x50) => [8, 0],
        _ => [0x86, 0xdd],
    };
    [&to.0[..], &from.0, &kind, packet].concat()
}

pub fn with_hop_limit(packet: &[u8], hop_limit: u8) -> Vec<u8> {
    if packet[0] >> 4 == 4 {
        return with_ipv4(packet, |header| header.time_to_live = hop_limit);
    }
    let mut packet = packet.to_vec();
    packet[7] = hop_limit;
    packet
}

/// Puts an extension header of protocol `kind` first. `body` is all of it but its Next Header.
pub fn with_extension(packet: &[u8], kind: u8, body: &[u8]) -> Vec<u8> {
    let mut result = [&packet[..40], &[packet[6]], body, &packet[40..]].concat();
    let payload_len = (result.len() - 40) as u16;
    result[4..6].copy_from_slice(&payload_len.to_be_bytes());
    result[6] = kind;
    result
}

/// The packet on its way through `sids`, of which it has already passed `passed`.
pub fn with_srh(packet: &[u8], sids: &[Ipv6Addr], passed: usize) -> Vec<u8> {
    let count = sids.len() as u8;
    let mut body = vec![2 * (count + 1), 4, count - passed as u8, count, 0, 0, 0];
    body.extend(&packet[24..40]);
    body.extend(sids.iter().rev().flat_map(Ipv6Addr::octets));
    let mut result = with_extension(packet, 43, &body);
    result[24..40].copy_from_slice(&sids[passed].octets());
    result
}

/// Sets the tag of the SRH that follows the fixed header.
pub fn with_tag(packet: &[u8], tag: u16) -> Vec<u8> {
    [&packet[..46], &tag.to_be_bytes(), &packet[48..]].concat()
}

/// The packet as a rig steers it through `sids`.
pub fn steered(packet: &[u8], sids: &[Ipv6Addr]) -> Vec<u8> {
    with_tag(&with_srh(packet, sids, 0), crate::TAG)
}
