//! Sending packets exactly as they are given, and hearing which of them arrive.

use std::{
    net::{IpAddr, Ipv6Addr, UdpSocket},
    sync::mpsc,
};

use anyhow::bail;
use etherparse::{InternetSlice, SlicedPacket};
use rustix::net::{AddressFamily, SocketType, ipproto};

use super::{hear, say};

pub const WITNESS_PORT: u16 = 9;

pub fn inject(packet: &[u8], copies: u64) -> anyhow::Result<()> {
    let (family, to) = match SlicedPacket::from_ip(packet)?.net {
        Some(InternetSlice::Ipv4(ip)) => {
            (AddressFamily::INET, IpAddr::from(ip.header().destination()))
        }
        Some(InternetSlice::Ipv6(ip)) => (AddressFamily::INET6, ip.header().destination().into()),
        _ => bail!("this is no IP packet"),
    };
    let socket = UdpSocket::from(rustix::net::socket(family, SocketType::RAW, Some(ipproto::RAW))?);
    (0..copies).try_for_each(|_| socket.send_to(packet, (to, 0)).map(drop))?;
    say(&0)
}

/// Its result is the text of each datagram, in either family.
pub fn witness() -> anyhow::Result<()> {
    let (socket, (texts, heard)) =
        (UdpSocket::bind((Ipv6Addr::UNSPECIFIED, WITNESS_PORT))?, mpsc::sync_channel(1024));
    std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        while let Ok(len) = socket.recv(&mut buffer)
            && texts.send(String::from_utf8_lossy(&buffer[..len]).into_owned()).is_ok()
        {}
    });
    say(&WITNESS_PORT)?;
    hear();
    say(&heard.try_iter().collect::<Vec<_>>())
}
