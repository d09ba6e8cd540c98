//! Work that a guest leaves undone on a packet, and doing it in software.
//!
//! A packet crosses the graph whole. The work is done where it leaves by an uplink, goes to a guest
//! that cannot take it as it is, or is stored: every queue holds finished packets only.

use crate::{
    checksum::Sum,
    graph::{DropReason, Packet},
    ip::{self, TCP},
    ipv4, ipv6,
};

/// The most packets that one is cut into.
const MAX_SEGMENTS: usize = 1024;
const TCP_HEADER_LEN: usize = 20;
pub const TCP_CHECKSUM_AT: u16 = 16;
const TCP_FLAGS_AT: usize = 13;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;

/// `tail` counts the bytes that the work applies to, from the packet's end. So it stays true while
/// headers come and go in front.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Offload {
    #[default]
    None,
    /// Sum the tail, and put the checksum `field` bytes into it.
    Checksum { tail: u16, field: u16 },
    /// The tail is TCP, whose checksum field has the sum of the pseudo-header.
    Segment { tail: u16, mss: u16 },
    /// The tail is an IPv4 packet without options.
    Fragment { tail: u16, mtu: u16 },
}

impl Offload {
    /// Checks a guest's request against the head of its packet, from which `padding` bytes have been cut.
    #[inline]
    pub fn checked(
        self,
        packet: &mut [u8],
        whole_len: usize,
        padding: usize,
    ) -> Result<Self, DropReason> {
        match self {
            Self::None => Ok(self),
            _ => self.check(packet, whole_len, padding).ok_or(DropReason::GUEST_OFFLOAD),
        }
    }

    fn check(mut self, packet: &mut [u8], whole_len: usize, padding: usize) -> Option<Self> {
        let (Self::Checksum { tail, .. } | Self::Segment { tail, .. }) = &mut self else {
            return None;
        };
        *tail = tail.checked_sub(padding.try_into().ok()?)?;
        let (protocol, upper) = ip::upper_layer(packet)?;
        let start = whole_len.checked_sub((*tail).into())?;
        match self {
            // A checksum written into the IP headers could change them after they were checked.
            Self::Checksum { tail, field } => {
                (start >= upper && field <= tail.checked_sub(2)?).then_some(self)
            }
            Self::Segment { tail, mss } if protocol == TCP && start == upper && mss > 0 => {
                let header_len = tcp_header_len(&packet[start..]);
                let payload_len = usize::from(tail).checked_sub(header_len)?;
                if header_len < TCP_HEADER_LEN || payload_len > MAX_SEGMENTS * usize::from(mss) {
                    return None;
                }
                // Drivers differ in whether their sum includes the length.
                let sum = Sum::pseudo_header(ip::addresses(packet), TCP, tail.into());
                put(packet, start + usize::from(TCP_CHECKSUM_AT), sum.folded());
                let is_one = payload_len <= mss.into();
                Some(if is_one { Self::Checksum { tail, field: TCP_CHECKSUM_AT } } else { self })
            }
            _ => None,
        }
    }

    /// The length of the longest packet that `packet` becomes.
    #[inline]
    pub fn longest<M>(self, packet: &Packet<M>) -> usize {
        let len = packet.whole_len();
        match self {
            Self::None | Self::Checksum { .. } => len,
            Self::Segment { tail, mss } => {
                headers_len(packet, len - usize::from(tail)) + usize::from(mss)
            }
            Self::Fragment { tail, mtu } => len - usize::from(tail - mtu),
        }
    }

    /// Writes the checksum, if that is what is left to do.
    #[inline]
    pub fn finish_checksum(&mut self, packet: &mut [u8]) {
        if let Self::Checksum { tail, field } = *self {
            let start = packet.len() - usize::from(tail);
            // To UDP a zero would mean that there is no checksum.
            let checksum = match Sum::of_long(&packet[start..]).checksum() {
                [0, 0] => [0xff; 2],
                checksum => checksum,
            };
            put(packet, start + usize::from(field), checksum);
            *self = Self::None;
        }
    }
}

fn tcp_header_len(segment: &[u8]) -> usize {
    segment.get(12).map_or(0, |byte| usize::from(byte >> 4) * 4)
}

/// Of all that precedes the payload of the TCP segment at `start`.
#[inline]
pub fn headers_len(packet: &[u8], start: usize) -> usize {
    start + tcp_header_len(&packet[start..])
}

/// Whether the TCP segment at `start` says that its sender has slowed down (RFC 3168).
#[inline]
pub fn has_cwr(packet: &[u8], start: usize) -> bool {
    packet[start + TCP_FLAGS_AT] & CWR != 0
}

fn put<const N: usize>(packet: &mut [u8], at: usize, bytes: [u8; N]) {
    packet[at..at + N].copy_from_slice(&bytes);
}

fn get<const N: usize>(packet: &[u8], at: usize) -> [u8; N] {
    packet[at..].as_chunks().0[0]
}

pub struct SoftwareOffload {
    piece: Vec<u8>,
    /// How many more packets have come out than went in.
    pub generated: u64,
}

impl Default for SoftwareOffload {
    fn default() -> Self {
        Self {
            piece: Vec::with_capacity(crate::ethernet::MAX_MTU + crate::graph::HEADROOM),
            generated: 0,
        }
    }
}

impl SoftwareOffload {
    /// Gives `take` each finished packet in turn, until it fails. The first IP header is at `ip_at`.
    #[inline]
    pub fn finish(
        &mut self,
        packet: &mut [u8],
        ip_at: usize,
        mut offload: Offload,
        mut take: impl FnMut(&[u8]) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        offload.finish_checksum(packet);
        match offload {
            Offload::None => take(packet),
            _ => self.cut(packet, ip_at, offload, &mut take),
        }
    }

    fn cut(
        &mut self,
        packet: &[u8],
        ip_at: usize,
        offload: Offload,
        take: &mut dyn FnMut(&[u8]) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let (tail, headers_len, step) = match offload {
            Offload::Segment { tail, mss } => {
                (tail, headers_len(packet, packet.len() - usize::from(tail)), mss.into())
            }
            Offload::Fragment { tail, mtu } => {
                let headers_len = packet.len() - usize::from(tail) + ipv4::HEADER_LEN;
                (tail, headers_len, (usize::from(mtu) - ipv4::HEADER_LEN) & !7)
            }
            Offload::None | Offload::Checksum { .. } => return take(packet),
        };
        let start = packet.len() - usize::from(tail);
        let inner_at = match (offload, ip::upper_layer(&packet[ip_at..])) {
            (Offload::Fragment { .. }, _) => start,
            (_, Some((ip::IPV4 | ip::IPV6, offset))) => ip_at + offset,
            _ => ip_at,
        };

        let (headers, payload) = packet.split_at(headers_len);
        let last = payload.len().div_ceil(step) - 1;
        for (index, part) in payload.chunks(step).enumerate() {
            let piece = &mut self.piece;
            piece.clear();
            piece.extend_from_slice(headers);
            piece.extend_from_slice(part);
            if matches!(offload, Offload::Fragment { .. }) {
                let more = if index < last { ipv4::MORE_FRAGMENTS } else { 0 };
                let field = u16::from_be_bytes(get(piece, start + 6)) + (index * step / 8) as u16;
                put(piece, start + 6, (field | more).to_be_bytes());
            } else {
                make_segment(&mut piece[start..], tail, index * step, index == last);
                if ip::is_ipv4(&piece[inner_at..]) {
                    let id = u16::from_be_bytes(get(piece, inner_at + 4));
                    put(piece, inner_at + 4, id.wrapping_add(index as u16).to_be_bytes());
                }
            }
            set_length(&mut piece[inner_at..])?;
            if inner_at != ip_at {
                set_length(&mut piece[ip_at..])?;
            }
            take(piece)?;
            self.generated += u64::from(index < last);
        }
        Ok(())
    }
}

/// Corrects the TCP header of the part at `offset` in a segment that had `whole_len` bytes.
fn make_segment(segment: &mut [u8], whole_len: u16, offset: usize, is_last: bool) {
    let sequence = u32::from_be_bytes(get(segment, 4)).wrapping_add(offset as u32);
    put(segment, 4, sequence.to_be_bytes());
    segment[TCP_FLAGS_AT] &=
        !(if is_last { 0 } else { FIN_AND_PSH } | if offset == 0 { 0 } else { CWR });
    let len = (segment.len() as u16).to_be_bytes();
    let sum = Sum::of_long(segment).and(&len).without(whole_len.to_be_bytes());
    put(segment, TCP_CHECKSUM_AT.into(), sum.checksum());
}

fn set_length(packet: &mut [u8]) -> Result<(), DropReason> {
    if ip::is_ipv4(packet) {
        ipv4::seal(packet);
    } else {
        let len = packet.len().saturating_sub(ipv6::HEADER_LEN);
        ipv6::header_mut(packet)?.set_payload_len(len);
    }
    Ok(())
}
