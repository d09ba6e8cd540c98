//! What the features that take whole Ethernet frames have in common.

use crate::{ethernet, graph::DropReason, ipv4, ipv6, offload::Offload, state::Packet};

const TYPE_AT: usize = 12;
/// An 802.2 header that is followed by an Ethernet type.
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

/// The frame's type after any tags, and where what it names begins.
fn payload_of(frame: &[u8]) -> Option<([u8; 2], usize)> {
    let mut at = TYPE_AT;
    while let Some([0x81, 0x00, _, _, _, _, ..] | [0x88, 0xa8, _, _, _, _, ..]) = frame.get(at..) {
        at += ethernet::TAG_LEN;
    }
    let (&kind, rest) = frame.get(at..)?.split_first_chunk()?;
    match (kind, rest.strip_prefix(&SNAP)) {
        ([..6, _], Some(&[high @ 6..=255, low, ..])) => {
            Some(([high, low], at + 2 + SNAP.len() + 2))
        }
        _ => Some((kind, at + 2)),
    }
}

/// The length of the IP packet at the front of `bytes`, if its header is sound.
fn ip_len(kind: [u8; 2], bytes: &[u8]) -> Option<usize> {
    match (kind, bytes) {
        (ethernet::IPV4, &[first @ 0x40..0x50, _, high, low, ..]) => {
            let len = usize::from(u16::from_be_bytes([high, low]));
            let header_len = usize::from(first & 0xf) * 4;
            ((ipv4::HEADER_LEN..=len).contains(&header_len) && len <= bytes.len()).then_some(len)
        }
        (ethernet::IPV6, _) => ipv6::checked_len(bytes).ok(),
        _ => None,
    }
}

/// Checks what the sender has left undone on a frame, and finishes a checksum. Returns where the IP
/// header is, and the segmentation that is left.
pub fn take_offload(frame: &mut Packet) -> Result<(usize, Offload), DropReason> {
    let mut offload = std::mem::take(&mut frame.meta_mut().offload);
    let (kind, start) = payload_of(frame).ok_or(DropReason::TRUNCATED)?;
    if offload != Offload::None {
        let len = ip_len(kind, &frame[start..]).ok_or(DropReason::GUEST_OFFLOAD)?;
        let padding = frame.len() - start - len;
        frame.truncate(start + len);
        offload = offload.checked(&mut frame[start..], len, padding)?;
        offload.finish_checksum(frame);
    }
    Ok((start, offload))
}
