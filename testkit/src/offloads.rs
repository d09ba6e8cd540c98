//! A TCP segment that a guest leaves to be cut, and the pieces that should come of it.

use etherparse::PacketBuilder;
use segue_forwarder::state::ROUTER_MAC;

use crate::{FrontEnd, Nic, ip, ip4, packets::*, vm};

pub const MSS: usize = 1001;

pub const DATA_LEN: usize = 3900;

pub fn offloading() -> Nic {
    Nic { offloads: true, ..Nic::default() }
}

/// TCP from VM 1 to VM 2, with the part of the data that begins at `offset`.
pub fn tcp(ipv4: bool, offset: usize, len: usize) -> Vec<u8> {
    let headers = match ipv4 {
        true => PacketBuilder::ipv4(ip4(1).octets(), ip4(2).octets(), 64),
        false => PacketBuilder::ipv6(ip(1).octets(), ip(2).octets(), 64),
    };
    let mut headers = headers.tcp(1, 2, (u32::MAX - 1500).wrapping_add(offset as u32), 9).ack(5);
    if offset + len == DATA_LEN {
        headers = headers.psh().fin();
    }
    let mut packet = Vec::new();
    headers.write(&mut packet, &payload(1, DATA_LEN)[offset..][..len]).unwrap();
    if ipv4 {
        with_ipv4(&packet, |header| header.identification = (offset / MSS) as u16)
    } else {
        packet
    }
}

pub fn segments(ipv4: bool) -> impl Iterator<Item = Vec<u8>> {
    let each = move |offset| with_hop_limit(&tcp(ipv4, offset, MSS.min(DATA_LEN - offset)), 63);
    (0..DATA_LEN).step_by(MSS).map(each)
}

pub fn header(kind: u8, mss: usize, start: usize, field: u16) -> [u8; 10] {
    let words = [u16::from_le_bytes([1, kind]), start as u16 + 20, mss as u16, start as u16, field];
    words.map(u16::to_le_bytes).as_flattened().try_into().unwrap()
}

pub fn send(guest: &mut FrontEnd, header: [u8; 10], packet: &[u8]) {
    guest.send_raw(&[&header[..], &[0, 0], &frame(ROUTER_MAC, vm(1).mac, packet)].concat());
}

/// Sends all the data at once, and returns the header that it went with.
pub fn send_whole(guest: &mut FrontEnd, ipv4: bool, mss: usize) -> [u8; 10] {
    let header = if ipv4 { header(1, mss, 34, 16) } else { header(4, mss, 54, 16) };
    send(guest, header, &tcp(ipv4, 0, DATA_LEN));
    header
}
