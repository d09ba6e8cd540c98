//! The Ethernet header. Between input and output a packet has none, and its first byte says what
//! it is: an IP header begins with its version, and ARP with a zero.

use segue_api::Mac;

pub const HEADER_LEN: usize = 14;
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
