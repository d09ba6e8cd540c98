//! A view of the IPv4 header (RFC 791), and a router's checks of it (RFC 1812, section 5.2.2).

use std::net::Ipv4Addr;

use crate::{checksum::Sum, graph::DropReason, ip_problem::Problem};

/// For a router that has no IPv4 address (RFC 7600, section 6).
pub const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
/// Without options.
pub const HEADER_LEN: usize = 20;
/// Every link carries this much (RFC 791).
pub const MIN_MTU: u16 = 68;
pub const ICMP: u8 = 1;

const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET_MASK: u16 = 0x1fff;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;

#[derive(Clone, Copy)]
pub struct Header<'a>(&'a [u8; HEADER_LEN]);

#[inline]
pub fn header(packet: &[u8]) -> Result<Header<'_>, DropReason> {
    packet.first_chunk().map(Header).ok_or(DropReason::TRUNCATED)
}

impl Header<'_> {
    /// With its options.
    #[inline]
    pub fn header_len(self) -> usize {
        usize::from(self.0[0] & 0xf) * 4
    }

    /// The flags and the fragment offset.
    #[inline]
    pub fn fragmentation(self) -> u16 {
        u16::from_be_bytes([self.0[6], self.0[7]])
    }

    #[inline]
    pub fn is_fragment(self) -> bool {
        self.fragmentation() & (MORE_FRAGMENTS | OFFSET_MASK) != 0
    }

    pub fn is_later_fragment(self) -> bool {
        self.fragmentation() & OFFSET_MASK != 0
    }

    /// A packet with options is not fragmented here, nor one whose offsets would overflow.
    pub fn may_fragment(self) -> bool {
        let len = u16::from_be_bytes([self.0[2], self.0[3]]);
        self.fragmentation() & DONT_FRAGMENT == 0
            && self.header_len() == HEADER_LEN
            && (self.fragmentation() & OFFSET_MASK) + len / 8 <= OFFSET_MASK
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        self.0[9]
    }

    #[inline]
    pub fn source(self) -> Ipv4Addr {
        Ipv4Addr::from_octets(self.0.as_chunks().0[3])
    }

    #[inline]
    pub fn destination(self) -> Ipv4Addr {
        Ipv4Addr::from_octets(self.0.as_chunks().0[4])
    }
}

/// The length that a sound header gives the packet, which has that many bytes or more.
#[inline]
pub fn checked_len(packet: &[u8]) -> Result<usize, DropReason> {
    checked_len_within(packet, packet.len())
}

/// The same for the head, with any options, of a packet of `whole_len` bytes.
#[inline]
pub fn checked_len_within(packet: &[u8], whole_len: usize) -> Result<usize, DropReason> {
    let header = header(packet)?;
    let len = usize::from(u16::from_be_bytes([header.0[2], header.0[3]]));
    if header.0[0] >> 4 != 4 {
        return Err(DropReason::NOT_IP);
    }
    if len > whole_len {
        return Err(DropReason::TRUNCATED);
    }
    if !(HEADER_LEN..=len).contains(&header.header_len())
        || !Sum::of(&packet[..header.header_len()]).is_intact()
    {
        return Err(DropReason::BAD_IPV4_HEADER);
    }
    refuse_source_route(&packet[HEADER_LEN..header.header_len()]).map(|()| len)
}

fn refuse_source_route(mut options: &[u8]) -> Result<(), DropReason> {
    loop {
        let len = match *options {
            [] | [0, ..] => return Ok(()),
            [1, ..] => 1,
            [LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE, ..] => {
                return Err(DropReason::ROUTING_HEADER);
            }
            [_, len @ 2..=40, ..] => len.into(),
            _ => return Err(DropReason::BAD_IPV4_HEADER),
        };
        options = options.get(len..).ok_or(DropReason::BAD_IPV4_HEADER)?;
    }
}

/// Takes one off the time to live, unless that leaves none (RFC 1624).
#[inline]
pub fn spend_hop(packet: &mut [u8]) -> Result<(), Problem> {
    let header: &mut [u8; HEADER_LEN] = packet.first_chunk_mut().ok_or(DropReason::TRUNCATED)?;
    if header[8] <= 1 {
        return Err(Problem::TimeExceeded);
    }
    header[8] -= 1;
    let checksum = Sum::of(&[!header[10], !header[11]]).without([1, 0]).checksum();
    header[10..12].copy_from_slice(&checksum);
    Ok(())
}

/// Gives a packet, whose header is whole, the length that it has and a checksum to match.
pub fn seal(packet: &mut [u8]) {
    let len = packet.len() as u16;
    packet[2..4].copy_from_slice(&len.to_be_bytes());
    set_checksum(packet);
}

pub fn set_checksum(packet: &mut [u8]) {
    let header_len = usize::from(packet[0] & 0xf) * 4;
    packet[10..12].fill(0);
    let checksum = Sum::of(&packet[..header_len]).checksum();
    packet[10..12].copy_from_slice(&checksum);
}
