//! The Ethernet header. Between input and output a packet has none, and its first byte says what
//! it is: an IP header begins with its version, and ARP with a zero.

use segue_api::Mac;

use crate::graph::{DropReason, Packet};

pub const HEADER_LEN: usize = 14;
pub const TAG_LEN: usize = 4;
/// The largest MTU of an uplink.
pub const MAX_MTU: usize = 9216;

const ADDRESSES_LEN: usize = 12;
const TAGGED: [u8; 2] = [0x81, 0x00];
pub const IPV4: [u8; 2] = [0x08, 0x00];
pub const ARP: [u8; 2] = [0x08, 0x06];
pub const IPV6: [u8; 2] = [0x86, 0xdd];

const BY_VERSION: [[u8; 2]; 16] = {
    let mut types = [ARP; 16];
    (types[4], types[6]) = (IPV4, IPV6);
    types
};

/// The header that goes before `packet`.
#[inline]
pub fn header(to: Mac, from: Mac, packet: &[u8]) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[..6].copy_from_slice(&to.0);
    header[6..12].copy_from_slice(&from.0);
    header[12..]
        .copy_from_slice(&BY_VERSION[usize::from(packet.first().map_or(0, |byte| byte >> 4))]);
    header
}

/// The IP packet that follows `header` and up to two tags; nothing if the frame has none.
#[inline]
pub fn ip_packet<'a>(header: &[u8; HEADER_LEN], payload: &'a [u8]) -> &'a [u8] {
    match ([header[12], header[13]], payload) {
        (IPV4 | IPV6, packet) => packet,
        ([0x81, 0] | [0x88, 0xa8], tagged) => match tagged {
            [_, _, 8, 0, packet @ ..] | [_, _, 0x86, 0xdd, packet @ ..] => packet,
            [_, _, 0x81, 0, _, _, 8, 0, packet @ ..] => packet,
            [_, _, 0x81, 0, _, _, 0x86, 0xdd, packet @ ..] => packet,
            _ => &[],
        },
        _ => &[],
    }
}

/// The VLAN that a frame's 802.1Q tag names.
#[inline]
pub fn vlan(frame: &[u8]) -> Option<u16> {
    let &[kind_high, kind_low, high, low] = frame.get(ADDRESSES_LEN..)?.first_chunk()?;
    ([kind_high, kind_low] == TAGGED).then(|| u16::from_be_bytes([high, low]) & 0xfff)
}

#[inline]
pub fn add_tag<M>(frame: &mut Packet<M>, vlan: u16) -> Result<(), DropReason> {
    let bytes = frame.prepend(TAG_LEN)?;
    bytes.copy_within(TAG_LEN..TAG_LEN + ADDRESSES_LEN, 0);
    bytes[ADDRESSES_LEN..][..TAG_LEN].copy_from_slice([TAGGED, vlan.to_be_bytes()].as_flattened());
    Ok(())
}

/// The frame has one.
#[inline]
pub fn remove_tag<M>(frame: &mut Packet<M>) {
    frame.copy_within(..ADDRESSES_LEN, TAG_LEN);
    frame.strip(TAG_LEN);
}
