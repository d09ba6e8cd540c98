//! Views of the IPv6 header and its chain of extension headers (RFC 8200).

use std::net::Ipv6Addr;

use crate::{graph::DropReason, ip_problem::Problem};

pub const HEADER_LEN: usize = 40;
pub const MIN_MTU: usize = 1280;
/// The most extension headers that are walked.
pub const MAX_EXTENSIONS: usize = 8;

pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const AUTHENTICATION: u8 = 51;
pub const ICMP: u8 = 58;
pub const DESTINATION_OPTIONS: u8 = 60;

const NEXT_HEADER_AT: usize = 6;
const FLOW_LABEL_MASK: u32 = 0xf_ffff;

/// The fixed header, borrowed from a packet whose length has been checked.
pub struct Header<B>(B);

#[inline]
pub fn header(packet: &[u8]) -> Result<Header<&[u8; HEADER_LEN]>, DropReason> {
    packet.first_chunk().map(Header).ok_or(DropReason::TRUNCATED)
}

#[inline]
pub fn header_mut(packet: &mut [u8]) -> Result<Header<&mut [u8; HEADER_LEN]>, DropReason> {
    packet.first_chunk_mut().map(Header).ok_or(DropReason::TRUNCATED)
}

impl<B: std::ops::Deref<Target = [u8; HEADER_LEN]>> Header<B> {
    #[inline]
    pub fn version(&self) -> u8 {
        self.0[0] >> 4
    }

    #[inline]
    pub fn flow_label(&self) -> u32 {
        u32::from_be_bytes(self.0.as_chunks().0[0]) & FLOW_LABEL_MASK
    }

    #[inline]
    pub fn payload_len(&self) -> usize {
        u16::from_be_bytes([self.0[4], self.0[5]]).into()
    }

    #[inline]
    pub fn hop_limit(&self) -> u8 {
        self.0[7]
    }

    #[inline]
    pub fn source(&self) -> Ipv6Addr {
        Ipv6Addr::from_octets(self.0[8..].as_chunks().0[0])
    }

    #[inline]
    pub fn destination(&self) -> Ipv6Addr {
        Ipv6Addr::from_octets(self.0[24..].as_chunks().0[0])
    }
}

impl Header<&mut [u8; HEADER_LEN]> {
    #[inline]
    pub fn set_flow_label(&mut self, label: u32) {
        let word = &mut self.0.as_chunks_mut().0[0];
        *word = (u32::from_be_bytes(*word) & !FLOW_LABEL_MASK | label).to_be_bytes();
    }

    #[inline]
    pub fn set_payload_len(&mut self, len: usize) {
        self.0[4..6].copy_from_slice(&(len as u16).to_be_bytes());
    }

    #[inline]
    pub fn set_destination(&mut self, address: Ipv6Addr) {
        self.0[24..].copy_from_slice(&address.octets());
    }

    /// Takes one hop off the limit, unless that leaves none.
    #[inline]
    pub fn spend_hop(&mut self) -> Result<(), Problem> {
        if self.0[7] <= 1 {
            return Err(Problem::TimeExceeded);
        }
        self.0[7] -= 1;
        Ok(())
    }
}

/// Whether a router may forward packets from or to `address`.
#[inline]
pub fn is_routable(address: Ipv6Addr) -> bool {
    // Below are the unspecified, loopback and mapped addresses; above, link-local and multicast.
    (0x0001..0xfe80).contains(&address.segments()[0])
}

/// The length that the header gives the packet, which has that many bytes or more.
#[inline]
pub fn checked_len(packet: &[u8]) -> Result<usize, DropReason> {
    checked_len_within(packet, packet.len())
}

/// The same for the head of a packet of `whole_len` bytes.
#[inline]
pub fn checked_len_within(packet: &[u8], whole_len: usize) -> Result<usize, DropReason> {
    let header = header(packet)?;
    let len = HEADER_LEN + header.payload_len();
    match header.version() {
        6 if len <= whole_len => Ok(len),
        6 => Err(DropReason::TRUNCATED),
        _ => Err(DropReason::NOT_IP),
    }
}

/// A place in the chain of headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The protocol number of the header here.
    pub kind: u8,
    pub offset: usize,
    /// Where the Next Header field that names this header is.
    pub named_at: usize,
}

impl Link {
    /// What follows the fixed header.
    #[inline]
    pub fn first(packet: &[u8]) -> Result<Self, DropReason> {
        let kind = header(packet)?.0[NEXT_HEADER_AT];
        Ok(Self { kind, offset: HEADER_LEN, named_at: NEXT_HEADER_AT })
    }

    #[inline]
    pub fn is_extension(self) -> bool {
        matches!(self.kind, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)
    }

    /// What follows the extension header here, which must lie within the packet.
    #[inline]
    pub fn next(self, packet: &[u8]) -> Result<Self, DropReason> {
        let Some(&[kind, units, ..]) = packet.get(self.offset..) else {
            return Err(DropReason::BAD_EXTENSION_HEADER);
        };
        let len = match self.kind {
            FRAGMENT => 8,
            AUTHENTICATION => (usize::from(units) + 2) * 4,
            _ => (usize::from(units) + 1) * 8,
        };
        let misplaced = self.kind == HOP_BY_HOP && self.offset != HEADER_LEN;
        if misplaced || self.offset + len > packet.len() {
            return Err(DropReason::BAD_EXTENSION_HEADER);
        }
        Ok(Self { kind, offset: self.offset + len, named_at: self.offset })
    }

    /// Walks on to the first header for which `stop` holds, or that is no extension header.
    /// `None` in a later fragment, which shows no such header.
    #[inline]
    pub fn seek(
        mut self,
        packet: &[u8],
        stop: impl Fn(u8) -> bool,
    ) -> Result<Option<Self>, DropReason> {
        for _ in 0..=MAX_EXTENSIONS {
            if !self.is_extension() || stop(self.kind) {
                return Ok(Some(self));
            }
            let next = self.next(packet)?;
            if self.kind == FRAGMENT
                && (packet[self.offset + 2], packet[self.offset + 3] >> 3) != (0, 0)
            {
                return Ok(None);
            }
            self = next;
        }
        Err(DropReason::BAD_EXTENSION_HEADER)
    }
}

/// Fails if the packet has a routing header, or a chain of headers that could hide one.
#[inline(always)]
pub fn refuse_routing_header(packet: &[u8]) -> Result<(), DropReason> {
    if Link::first(packet)?.is_extension() { refuse_in_chain(packet) } else { Ok(()) }
}

#[cold]
fn refuse_in_chain(packet: &[u8]) -> Result<(), DropReason> {
    match Link::first(packet)?.seek(packet, |kind| kind == ROUTING)? {
        Some(Link { kind: ROUTING, .. }) => Err(DropReason::ROUTING_HEADER),
        _ => Ok(()),
    }
}
