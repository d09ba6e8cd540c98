//! An Ethernet frame on its way to a VM whose port carries whole frames.
//!
//! It is the payload of an IPv6 packet with Next Header 143 (RFC 8986, section 10.1), for the VM's
//! port address. So it is located, held and relayed as any packet is. Steering inserts an SRH, which
//! gives what H.Encaps.L2 would, with the port address as the last segment.

use std::net::Ipv6Addr;

use super::srh_len;
use crate::{
    ethernet,
    graph::{DropReason, Packet},
    ip, ipv6,
};

/// What the way to a moving VM adds to a frame.
pub const OVERHEAD: usize = ipv6::HEADER_LEN + srh_len(3);
const HOP_LIMIT: u8 = 64;

#[inline]
pub fn wrap<M>(frame: &mut Packet<M>, source: Ipv6Addr, to: Ipv6Addr) -> Result<(), DropReason> {
    let [high, low] = (frame.len() as u16).to_be_bytes();
    let header = &mut frame.prepend(ipv6::HEADER_LEN)?[..ipv6::HEADER_LEN];
    header[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, ip::ETHERNET, HOP_LIMIT]);
    header[8..24].copy_from_slice(&source.octets());
    header[24..].copy_from_slice(&to.octets());
    Ok(())
}

/// The frame's Ethernet header and the rest of it, if `packet` is a wrapped one.
#[inline]
pub fn unwrap(packet: &[u8]) -> Option<(&[u8; ethernet::HEADER_LEN], &[u8])> {
    let (header, frame) = packet.split_first_chunk::<{ ipv6::HEADER_LEN }>()?;
    frame.split_first_chunk().filter(|_| header[0] >> 4 == 6 && header[6] == ip::ETHERNET)
}
