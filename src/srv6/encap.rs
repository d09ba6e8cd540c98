//! H.Encaps and H.Encaps.Red (RFC 8986, sections 5.1 and 5.2).

use std::net::Ipv6Addr;

use segue_api::{Sid, channel::Tag};

use super::{
    marker,
    srh::{self, srh_len},
};
use crate::{
    graph::{DropReason, Packet},
    ip::{self, Flow},
    ipv6,
};

const HOP_LIMIT: u8 = 64;

/// The bytes that a tunnel through this many SIDs adds. A reduced SRH leaves out the first SID,
/// and is itself left out where that is the only one.
pub const fn tunnel_len(sids: usize, reduced: bool) -> usize {
    match sids - reduced as usize {
        0 => ipv6::HEADER_LEN,
        entries => ipv6::HEADER_LEN + srh_len(entries),
    }
}

pub struct Tunnel {
    pub source: Ipv6Addr,
    pub reduced: bool,
    pub tag: Tag,
}

impl Tunnel {
    /// Puts the packet in one that goes through `sids`, in that order.
    #[inline(always)]
    pub fn enclose<M>(&self, packet: &mut Packet<M>, sids: &[Sid]) -> Result<(), DropReason> {
        let (protocol, class) = match **packet {
            [0x40..0x50, class, ..] => (ip::IPV4, class),
            [high, low, ..] => (ip::IPV6, high << 4 | low >> 4),
            _ => return Err(DropReason::TRUNCATED),
        };
        let label = match marker::token(packet) {
            Some(_) => ipv6::header(packet)?.flow_label(),
            None => Flow::of(packet).label(),
        };
        let first_word = 6 << 28 | u32::from(class) << 20 | label;
        let len = tunnel_len(sids.len(), self.reduced);
        let bytes = packet.prepend(len)?;
        let [high, low] = ((bytes.len() - ipv6::HEADER_LEN) as u16).to_be_bytes();
        let (header, srh) = bytes[..len].split_at_mut(ipv6::HEADER_LEN);
        let next_header = if srh.is_empty() { protocol } else { ipv6::ROUTING };
        header[..4].copy_from_slice(&first_word.to_be_bytes());
        header[4..8].copy_from_slice(&[high, low, next_header, HOP_LIMIT]);
        header[8..24].copy_from_slice(&self.source.octets());
        header[24..].copy_from_slice(&sids[0].0.octets());
        if !srh.is_empty() {
            srh::write(srh, protocol, (self.tag, false), 0, sids);
        }
        Ok(())
    }
}
