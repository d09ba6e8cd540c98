//! Reading, inserting, advancing and removing the Segment Routing Header (RFC 8754, section 2).
//!
//! The segment list is stored last segment first. Inserting and then removing an SRH gives back
//! the same bytes, so upper-layer checksums, which cover the final destination, are never touched.

use std::net::Ipv6Addr;

use segue_api::{Sid, channel::Tag};

use crate::{
    graph::{DropReason, Packet},
    ip::{self, Prefixes, Problem},
    ipv6::{self, Link},
};

/// The most SIDs that a packet is sure to have headroom for.
pub const MAX_SEGMENTS: usize = 8;

const ROUTING_TYPE: u8 = 4;
const FIXED_LEN: usize = 8;
const TYPE_AT: usize = 2;
const SEGMENTS_LEFT_AT: usize = 3;
const FLAGS_AT: usize = 5;
const TAG_AT: usize = 6;
/// The flag of a packet of which the source of a move keeps a copy. Other routers ignore it.
const COPY: u8 = 1;
/// Set in the tag while the packet has a flow label that its sender did not give it.
const LABEL_ADDED: u16 = !Tag::MAX.0;

const ERRONEOUS_FIELD: u8 = 0;
const UNRECOGNISED_OPTION: u8 = 2;
const SR_UPPER_LAYER: u8 = 4;

/// The length of an SRH that lists this many segments.
pub const fn srh_len(entries: usize) -> usize {
    FIXED_LEN + 16 * entries
}

/// Fills `srh`, which has a whole number of entries, from the last of `sids` backwards. Returns the
/// segment list, whose first `skipped` entries are left to the caller.
#[inline(always)]
pub(super) fn write<'a>(
    srh: &'a mut [u8],
    next_header: u8,
    (tag, has_added_label): (Tag, bool),
    skipped: usize,
    sids: &[Sid],
) -> &'a mut [[u8; 16]] {
    let (units, left) = ((srh.len() / 8 - 1) as u8, (skipped + sids.len() - 1) as u8);
    let (fixed, list) = srh.split_at_mut(FIXED_LEN);
    let flags = if tag.is_of_a_copy() { COPY } else { 0 };
    let [high, low] =
        (tag.0 & Tag::MAX.0 | if has_added_label { LABEL_ADDED } else { 0 }).to_be_bytes();
    fixed.copy_from_slice(&[
        next_header,
        units,
        ROUTING_TYPE,
        left,
        units / 2 - 1,
        flags,
        high,
        low,
    ]);
    let list = list.as_chunks_mut().0;
    for (entry, sid) in list[skipped..].iter_mut().zip(sids.iter().rev()) {
        *entry = sid.0.octets();
    }
    list
}

/// T.Insert: routes the packet through `sids`, in that order, before its own destination.
#[inline(always)]
pub fn insert<M>(packet: &mut Packet<M>, sids: &[Sid], tag: Tag) -> Result<(), DropReason> {
    let (len, mut tag) = (srh_len(sids.len() + 1), (tag, false));
    let destination = ipv6::header(packet)?.destination();
    // The SRH hides the ports from the fabric, which can then spread flows only by their labels.
    if ipv6::header(packet)?.flow_label() == 0 {
        let label = ip::Flow::of(packet).label();
        ipv6::header_mut(packet)?.set_flow_label(label);
        tag.1 = true;
    }
    let mut at = Link::first(packet)?;
    // Hop-by-hop options must stay first (RFC 8200, section 4.1).
    if at.kind == ipv6::HOP_BY_HOP {
        at = at.next(packet)?;
    }

    let bytes = packet.prepend(len)?;
    shift(bytes, len, 0, at.offset);
    bytes[at.named_at] = ipv6::ROUTING;
    write(&mut bytes[at.offset..at.offset + len], at.kind, tag, 1, sids)[0] = destination.octets();

    let payload_len = bytes.len() - ipv6::HEADER_LEN;
    let mut header = ipv6::header_mut(bytes)?;
    header.set_payload_len(payload_len);
    header.set_destination(sids[0].0);
    Ok(())
}

/// Moves the `len` bytes of headers that precede an SRH.
#[inline(always)]
fn shift(bytes: &mut [u8], from: usize, to: usize, len: usize) {
    // Nearly always the fixed header alone, and a copy of constant length needs no call.
    if len == ipv6::HEADER_LEN {
        bytes.copy_within(from..from + ipv6::HEADER_LEN, to);
    } else {
        shift_with_options(bytes, from, to, len);
    }
}

#[cold]
#[inline(never)]
fn shift_with_options(bytes: &mut [u8], from: usize, to: usize, len: usize) {
    bytes.copy_within(from..from + len, to);
}

/// A packet that has a well-formed SRH with at least one segment left.
pub struct Srh<'a> {
    packet: &'a mut [u8],
    at: Link,
    len: usize,
}

/// How far along its segments a packet is.
pub enum Progress<'a> {
    OnTheWay(Srh<'a>),
    /// None is left. It need not have had an SRH.
    Arrived {
        payload: Link,
        tag: Option<Tag>,
    },
}

impl<'a> Progress<'a> {
    /// Finds and checks the SRH, as a segment endpoint does (RFC 8986, section 4.1).
    #[inline(always)]
    pub fn of(packet: &'a mut [u8]) -> Result<Self, Problem> {
        let mut at = Link::first(packet)?;
        if at.kind != ipv6::ROUTING && at.is_extension() {
            at = skip_options(packet, at)?;
        }
        if at.kind != ipv6::ROUTING {
            return Ok(Self::Arrived { payload: at, tag: None });
        }
        let after = at.next(packet)?;
        let len = after.offset - at.offset;
        let Some(&[_, _, routing_type, left, last_entry, ..]) = packet.get(at.offset..) else {
            return Err(DropReason::BAD_EXTENSION_HEADER.into());
        };
        if left == 0 {
            let tag = Srh { packet, at, len }.tag();
            return Ok(Self::Arrived { payload: after, tag: Some(tag) });
        }
        if routing_type != ROUTING_TYPE {
            return Err(erroneous(at, TYPE_AT));
        }
        // Segments Left may exceed Last Entry by one: a reduced SRH omits the first segment.
        let entries = usize::from(last_entry) + 1;
        if srh_len(entries) > len || usize::from(left) > entries {
            return Err(erroneous(at, SEGMENTS_LEFT_AT));
        }
        Ok(Self::OnTheWay(Srh { packet, at, len }))
    }
}

fn erroneous(srh: Link, field: usize) -> Problem {
    let pointer = (srh.offset + field) as u16;
    Problem::Parameter { reason: DropReason::BAD_SRH, code: ERRONEOUS_FIELD, pointer }
}

impl<'a> Srh<'a> {
    #[inline(always)]
    pub fn find(packet: &'a mut [u8]) -> Result<Self, Problem> {
        match Progress::of(packet)? {
            Progress::OnTheWay(srh) => Ok(srh),
            Progress::Arrived { .. } => Err(DropReason::NO_SEGMENTS_LEFT.into()),
        }
    }

    /// What follows the SRH.
    #[inline]
    pub fn payload(&self) -> Link {
        let offset = self.at.offset;
        Link { kind: self.packet[offset], offset: offset + self.len, named_at: offset }
    }

    /// The packet inside, if this one is a tunnel of the fabric's. A guest's tunnel ends at a VM.
    #[inline]
    pub fn inner(&self, fabric: &Prefixes) -> Option<&[u8]> {
        let Link { kind, offset, .. } = self.payload();
        (matches!(kind, ip::IPV4 | ip::IPV6) && fabric.contains(self.final_segment()))
            .then(|| &self.packet[offset..])
    }

    /// The error at a SID that must be the last (RFC 8986, section 4.6).
    pub fn too_early(&self) -> Problem {
        erroneous(self.at, SEGMENTS_LEFT_AT)
    }

    #[inline]
    fn segment(&self, index: u8) -> Ipv6Addr {
        let list = self.packet[self.at.offset + FIXED_LEN..].as_chunks().0;
        Ipv6Addr::from_octets(list[usize::from(index)])
    }

    #[inline]
    pub fn final_segment(&self) -> Ipv6Addr {
        self.segment(0)
    }

    #[inline]
    pub fn segments_left(&self) -> u8 {
        self.packet[self.at.offset + SEGMENTS_LEFT_AT]
    }

    #[inline]
    fn tag_field(&self) -> u16 {
        u16::from_be_bytes(self.packet[self.at.offset + TAG_AT..].as_chunks().0[0])
    }

    #[inline]
    pub fn tag(&self) -> Tag {
        let tag = Tag(self.tag_field() & !LABEL_ADDED);
        if self.packet[self.at.offset + FLAGS_AT] & COPY == 0 { tag } else { tag.of_a_copy() }
    }

    /// Makes the next segment the destination.
    #[inline(always)]
    pub fn advance(self) -> Result<(), DropReason> {
        let left = self.segments_left() - 1;
        let next = self.segment(left);
        if !ipv6::is_routable(next) {
            return Err(DropReason::BAD_ADDRESS);
        }
        self.packet[self.at.offset + SEGMENTS_LEFT_AT] = left;
        ipv6::header_mut(self.packet)?.set_destination(next);
        Ok(())
    }

    /// Makes the final segment the destination and takes the SRH out. The packet then begins as
    /// many bytes later as this returns.
    #[inline(always)]
    pub fn remove(self) -> Result<usize, DropReason> {
        let (destination, labelled) = (self.final_segment(), self.tag_field() & LABEL_ADDED != 0);
        let Self { packet, at, len } = self;
        let payload_len = packet.len() - len - ipv6::HEADER_LEN;
        let agent = packet[at.offset];
        shift(packet, 0, len, at.offset);
        packet[len + at.named_at] = agent;
        let mut header = ipv6::header_mut(&mut packet[len..])?;
        header.set_payload_len(payload_len);
        header.set_destination(destination);
        if labelled {
            header.set_flow_label(0);
        }
        Ok(len)
    }
}

/// Walks over the options that may precede a routing header.
#[cold]
fn skip_options(packet: &[u8], mut at: Link) -> Result<Link, Problem> {
    for _ in 0..ipv6::MAX_EXTENSIONS {
        match at.kind {
            ipv6::FRAGMENT => return Err(DropReason::FRAGMENTED_SRH.into()),
            ipv6::HOP_BY_HOP => at = at.next(packet)?,
            ipv6::DESTINATION_OPTIONS => {
                let next = at.next(packet)?;
                check_options(&packet[..next.offset], at.offset + 2)?;
                at = next;
            }
            _ => return Ok(at),
        }
    }
    Err(DropReason::BAD_EXTENSION_HEADER.into())
}

/// No destination option is known here, so each must be one that may be skipped (RFC 8200, 4.2).
fn check_options(bytes: &[u8], mut offset: usize) -> Result<(), Problem> {
    loop {
        offset += match bytes[offset..] {
            [] => return Ok(()),
            [0, ..] => 1,
            [..0x40, len, ref data @ ..] if data.len() >= len.into() => 2 + usize::from(len),
            [..0x40, ..] => return Err(DropReason::BAD_EXTENSION_HEADER.into()),
            [0x40..0x80, ..] => return Err(DropReason::UNKNOWN_OPTION.into()),
            [0x80..=0xff, ..] => {
                return Err(Problem::Parameter {
                    reason: DropReason::UNKNOWN_OPTION,
                    code: UNRECOGNISED_OPTION,
                    pointer: offset as u16,
                });
            }
        };
    }
}

/// What to say of a packet that ends at a SID with this payload (RFC 8986, section 4.1.1).
/// Traceroute ends on the answer to UDP (RFC 9259, section 3.2).
#[cold]
pub fn ends_here(payload: Link) -> Problem {
    let (reason, pointer) = (DropReason::NO_SEGMENTS_LEFT, payload.offset as u16);
    match payload.kind {
        ip::UDP => Problem::PortUnreachable,
        _ => Problem::Parameter { reason, code: SR_UPPER_LAYER, pointer },
    }
}
