//! The ends of UDP and ping flows.

use std::{
    io::ErrorKind,
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use rustix::net::{AddressFamily, SocketType, ipproto, sockopt};

use super::{
    hear, say,
    tally::{Counter, MAX_PACKETS, Tally, payload},
};
use crate::MTU;

const PING_LEN: usize = 56;
const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;
/// After this much silence, what has not arrived is lost.
const PATIENCE: Duration = Duration::from_secs(2);
/// A released hold arrives at once, and must not be lost in the receiver's own socket.
const RECEIVE_BUFFER: usize = 32 << 20;

/// Calls `send` with 0, 1, 2, … on schedule until told to stop. Returns how often.
fn pace(rate: u32, mut send: impl FnMut(u64) -> std::io::Result<usize>) -> anyhow::Result<u64> {
    let stop = thread::spawn(hear);
    let (start, mut sent) = (Instant::now(), 0);
    while !stop.is_finished() && sent < MAX_PACKETS {
        send(sent)?;
        sent += 1;
        if sent == 1 {
            say(&0)?;
        }
        // Sleeps shorter than a millisecond would keep an emulated guest busy with its timer.
        let due = start + Duration::from_millis(sent * 1000 / u64::from(rate));
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(sent)
}

/// Counts what `extract` finds in each datagram, until `sent` is known and all of it is in.
fn collect(
    socket: &UdpSocket,
    max_len: usize,
    sent: &OnceLock<u64>,
    extract: impl Fn(&[u8]) -> Option<&[u8]>,
) -> anyhow::Result<Tally> {
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    let (mut counter, mut buffer, mut heard) = (Counter::new(max_len), [0; 2048], Instant::now());
    loop {
        match socket.recv(&mut buffer) {
            Ok(len) => {
                if let Some(bytes) = extract(&buffer[..len]) {
                    heard = Instant::now();
                    counter.count(bytes, heard);
                }
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // Only a silence ends the count, so that late duplicates are in it.
            Err(error) if error.kind() == ErrorKind::WouldBlock => match sent.get() {
                Some(&sent) if counter.distinct >= sent || heard.elapsed() > PATIENCE => {
                    return Ok(counter.close(sent));
                }
                Some(_) => {}
                None => heard = Instant::now(),
            },
            Err(error) => return Err(error.into()),
        }
    }
}

fn max_udp_len(address: IpAddr) -> usize {
    usize::from(MTU) - if address.is_ipv4() { 28 } else { 48 }
}

pub fn send(to: SocketAddr, rate: u32) -> anyhow::Result<()> {
    let socket = UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    say(&pace(rate, |number| socket.send_to(&payload(number, max_udp_len(to.ip())), to))?)
}

pub fn receive(at: IpAddr) -> anyhow::Result<()> {
    let socket = UdpSocket::bind((at, 0))?;
    sockopt::set_socket_recv_buffer_size_force(&socket, RECEIVE_BUFFER)?;
    say(&socket.local_addr()?.port())?;
    let sent = Arc::new(OnceLock::new());
    let told = sent.clone();
    thread::spawn(move || told.set(hear().parse().unwrap_or(0)));
    say(&collect(&socket, max_udp_len(at), &sent, |bytes| Some(bytes))?)
}

pub fn ping(to: IpAddr, rate: u32) -> anyhow::Result<()> {
    // The kernel fills in and checks the checksum on a raw ICMPv6 socket.
    let socket = UdpSocket::from(rustix::net::socket(
        AddressFamily::INET6,
        SocketType::RAW,
        Some(ipproto::ICMPV6),
    )?);
    sockopt::set_socket_recv_buffer_size_force(&socket, RECEIVE_BUFFER)?;
    let [id_high, id_low] = (std::process::id() as u16).to_be_bytes();
    let sent = OnceLock::new();
    thread::scope(|scope| {
        let replies = scope.spawn(|| {
            collect(&socket, PING_LEN, &sent, |bytes| match bytes {
                [ECHO_REPLY, _, _, _, high, low, _, _, rest @ ..]
                    if (*high, *low) == (id_high, id_low) =>
                {
                    Some(rest)
                }
                _ => None,
            })
        });
        let count = pace(rate, |number| {
            let header =
                [ECHO_REQUEST, 0, 0, 0, id_high, id_low, (number >> 8) as u8, number as u8];
            socket.send_to(&[&header[..], &payload(number, PING_LEN)].concat(), (to, 0))
        });
        sent.get_or_init(|| *count.as_ref().unwrap_or(&0));
        count?;
        say(&replies.join().map_err(|_| anyhow::anyhow!("the receiver failed"))??)
    })
}
