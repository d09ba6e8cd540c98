//! The packets, SIDs and rigs that most tests of the data path begin with.

use std::net::Ipv6Addr;

use segue_api::Function;

use crate::{
    Cable, Rig, ip, locator,
    packets::{CLIENT, udp, with_hop_limit, with_srh},
};

pub fn gateway() -> Rig {
    Rig::gateway(Cable::default(), Cable::default())
}

pub fn fw(node: u16) -> Ipv6Addr {
    locator(node).sid(Function::Fw).0
}

pub fn fwp(node: u16) -> Ipv6Addr {
    locator(node).sid(Function::Fwp).0
}

pub fn bfw(node: u16) -> Ipv6Addr {
    locator(node).sid(Function::Bfw).0
}

/// Lengths vary with the number, up to the MTU.
pub fn len(number: u32) -> usize {
    1500 - (number as usize * 97) % 1448
}

/// Packet `number` from the client to VM `id`, as the client sent it.
pub fn inbound(id: u16, number: u32) -> Vec<u8> {
    udp(CLIENT, ip(id), number, len(number))
}

/// The same packet, one router later.
pub fn delivered(id: u16, number: u32) -> Vec<u8> {
    with_hop_limit(&inbound(id, number), 63)
}

/// A steered packet, with the flag that says that its sender keeps a copy.
pub fn copied(mut packet: Vec<u8>) -> Vec<u8> {
    packet[45] = 1;
    packet
}

/// Packet `number` from VM `id` to the client.
pub fn outbound(id: u16, number: u32) -> Vec<u8> {
    udp(ip(id), CLIENT, number, len(number))
}

/// The same packet, on its way from the host to the gateway.
pub fn leaving(id: u16, number: u32) -> Vec<u8> {
    with_srh(&with_hop_limit(&outbound(id, number), 63), &[fw(Rig::GATEWAY)], 0)
}
