//! The end marker: the last packet that a node sends to a VM down a path that it is leaving.
//!
//! It is an IPv6 packet from the node's marker SID to the VM, with No Next Header and 16 bytes of
//! payload: the eight letters `SEGUEEND` and a token. It is steered, queued and relayed like any
//! other packet. The host whose port would keep it sends it back, from its own marker SID.
//! The marker for an IPv4 address has that address in its mapped form. A tunnel takes over
//! its flow label, which chooses among equal paths.

use std::net::Ipv6Addr;

use segue_api::Sid;

use crate::{
    ip::{self, Prefixes},
    ipv6::HEADER_LEN,
};

const LEN: usize = HEADER_LEN + 16;
const NO_NEXT_HEADER: u8 = 59;
const HOP_LIMIT: u8 = 64;
const MAGIC: &[u8; 8] = b"SEGUEEND";

pub fn build(from: Sid, to: Ipv6Addr, label: u32, token: u64) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    bytes[..4].copy_from_slice(&(6 << 28 | label).to_be_bytes());
    bytes[4..8].copy_from_slice(&[0, 16, NO_NEXT_HEADER, HOP_LIMIT]);
    bytes[8..24].copy_from_slice(&from.0.octets());
    bytes[24..40].copy_from_slice(&to.octets());
    bytes[40..48].copy_from_slice(MAGIC);
    bytes[48..].copy_from_slice(&token.to_be_bytes());
    bytes
}

/// The token, if the packet has the form of a marker.
#[inline]
pub fn token(packet: &[u8]) -> Option<u64> {
    let bytes: &[u8; LEN] = packet.try_into().ok()?;
    let is_marker = bytes[0] >> 4 == 6 && bytes[6] == NO_NEXT_HEADER && bytes[40..48] == *MAGIC;
    is_marker.then(|| u64::from_be_bytes(bytes[48..].as_chunks().0[0]))
}

/// Whether a packet on its way through the fabric is a marker. No guest can make one, for it would
/// need a source in the fabric.
#[inline]
pub fn is_carried_by(packet: &[u8], fabric: &Prefixes) -> bool {
    if packet.last_chunk::<16>().is_none_or(|tail| tail[..8] != *MAGIC) {
        return false;
    }
    let marker = match ip::upper_layer(packet) {
        Some((ip::IPV6, offset)) => &packet[offset..],
        Some((NO_NEXT_HEADER, _)) => packet,
        _ => return false,
    };
    [packet, marker].iter().all(|part| fabric.contains(ip::source(part)))
}

/// Addresses a marker to its sender.
pub fn turn_round(marker: &mut [u8], from: Sid) {
    marker[7] = HOP_LIMIT;
    marker.copy_within(8..24, 24);
    marker[8..24].copy_from_slice(&from.0.octets());
}
