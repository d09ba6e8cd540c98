//! What a routing protocol needs of a TCP socket: its MD5 keys (RFC 2385), and copying an established connection
//! to a socket on another machine with `TCP_REPAIR`.
#![allow(unsafe_code)]

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use libc::c_int;
use rustix::net::{RecvFlags, SendFlags, sockopt};
use serde::{Deserialize, Serialize};
use socket2::Socket;

const RECEIVE_QUEUE: u32 = 1;
const SEND_QUEUE: u32 = 2;
/// Leaves repair mode without sending a window probe.
const OFF_SILENTLY: u32 = u32::MAX;
const ESTABLISHED: u8 = 1;
pub const MAX_KEY_LEN: usize = libc::TCP_MD5SIG_MAXKEYLEN;

fn set(socket: &Socket, option: c_int, value: &[u8]) -> io::Result<()> {
    super::option::set(socket, libc::SOL_TCP, option, value)
}

fn set_words(socket: &Socket, option: c_int, words: &[u32]) -> io::Result<()> {
    set(socket, option, &words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>())
}

/// The options that are read, in none of which the kernel follows a pointer.
#[derive(Clone, Copy)]
#[repr(i32)]
enum Readable {
    Info = libc::TCP_INFO,
    SegmentSize = libc::TCP_MAXSEG,
    Timestamp = libc::TCP_TIMESTAMP,
    Window = libc::TCP_REPAIR_WINDOW,
    QueueEnd = libc::TCP_QUEUE_SEQ,
}

fn get<const N: usize>(socket: &Socket, option: Readable) -> io::Result<[u32; N]> {
    let (fd, mut words, mut len) = (socket.as_raw_fd(), [0u32; N], 4 * N as libc::socklen_t);
    let to = words.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid words.
    match unsafe { libc::getsockopt(fd, libc::SOL_TCP, option as c_int, to, &raw mut len) } {
        0 => Ok(words),
        _ => Err(io::Error::last_os_error()),
    }
}

#[derive(Clone, Copy)]
enum Backlog {
    Unsent,
    Unacknowledged,
    Unread,
}

fn queued(socket: &Socket, backlog: Backlog) -> io::Result<usize> {
    let mut count: c_int = 0;
    let request = match backlog {
        Backlog::Unsent => libc::SIOCOUTQNSD,
        Backlog::Unacknowledged => libc::TIOCOUTQ,
        Backlog::Unread => libc::FIONREAD,
    };
    // SAFETY: each of these requests writes one int.
    match unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut count) } {
        0 => Ok(count as usize),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Has the kernel drop the segments that arrive with a lower TTL or hop limit (RFC 5082).
pub fn require_ttl(socket: &Socket, least: u8) -> io::Result<()> {
    let least = c_int::from(least);
    if socket.local_addr()?.is_ipv6() {
        super::option::set(socket, libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, &least)?;
    }
    super::option::set(socket, libc::IPPROTO_IP, libc::IP_MINTTL, &least)
}

/// Signs the segments to `peer`, and requires that of those from it. An empty key ends that.
pub fn set_key(socket: &Socket, peer: IpAddr, key: &[u8]) -> io::Result<()> {
    // struct tcp_md5sig: a sockaddr_storage, two bytes, the key's length, an int, and the key.
    let mut value = [0; 136 + MAX_KEY_LEN];
    let family = match (peer, socket.local_addr()?.is_ipv4()) {
        (IpAddr::V4(peer), true) => {
            value[4..8].copy_from_slice(&peer.octets());
            libc::AF_INET
        }
        _ => {
            value[8..24].copy_from_slice(&segue_api::mapped(peer).octets());
            libc::AF_INET6
        }
    };
    value[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    value[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    value[136..].get_mut(..key.len()).ok_or(ErrorKind::InvalidInput)?.copy_from_slice(key);
    set(socket, libc::TCP_MD5SIG, &value)
}

/// A connection, but for the bytes in its queues.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TcpState {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    first_unacknowledged: u32,
    next_expected: u32,
    /// Kind and value of each option that the handshake agreed on.
    options: Vec<[u32; 2]>,
    timestamp: u32,
    window: [u32; 5],
}

#[derive(Default)]
pub struct Queues {
    /// Acknowledged to the peer, so the new socket does not get these: its reader must.
    pub unread: Vec<u8>,
    pub unacknowledged: Vec<u8>,
    /// For the new socket's writer to begin with.
    pub unsent: Vec<u8>,
}

impl TcpState {
    /// Leaves the connection as it was. The copy is good as long as no segment passes either way.
    pub fn read(socket: &Socket) -> io::Result<(Self, Queues)> {
        set_words(socket, libc::TCP_REPAIR, &[1])?;
        let copy = Self::read_in_repair(socket);
        set_words(socket, libc::TCP_REPAIR, &[OFF_SILENTLY])?;
        socket.set_reuse_address(true)?;
        copy
    }

    fn read_in_repair(socket: &Socket) -> io::Result<(Self, Queues)> {
        let [status, _, _, _, _, agreed, scales, _] =
            *get::<2>(socket, Readable::Info)?.map(u32::to_ne_bytes).as_flattened()
        else {
            return Err(ErrorKind::InvalidData.into());
        };
        if status != ESTABLISHED {
            return Err(io::Error::other("the connection is closing"));
        }
        let unsent = queued(socket, Backlog::Unsent)?;
        let (send_end, mut unacknowledged) = peek(socket, SEND_QUEUE, Backlog::Unacknowledged)?;
        let (next_expected, unread) = peek(socket, RECEIVE_QUEUE, Backlog::Unread)?;
        let first_unacknowledged = send_end.wrapping_sub(unacknowledged.len() as u32);
        let unsent = unacknowledged.split_off(unacknowledged.len().saturating_sub(unsent));

        let scales = u32::from(scales & 0xf) | u32::from(scales >> 4) << 16;
        let [segment_size] = get(socket, Readable::SegmentSize)?;
        // By their bits in `tcpi_options`: timestamps, selective acknowledgements, window scaling.
        let optional = [(1, [8, 0]), (2, [4, 0]), (4, [3, scales])];
        let options = optional.into_iter().filter(|(bit, _)| agreed & bit != 0).map(|it| it.1);
        let address = |it: socket2::SockAddr| it.as_socket().ok_or(ErrorKind::InvalidData);
        let state = Self {
            local: address(socket.local_addr()?)?,
            peer: address(socket.peer_addr()?)?,
            first_unacknowledged,
            next_expected,
            options: options.chain([[2, segment_size]]).collect(),
            timestamp: get::<1>(socket, Readable::Timestamp)?[0],
            window: get(socket, Readable::Window)?,
        };
        Ok((state, Queues { unread, unacknowledged, unsent }))
    }

    /// Makes a new socket this connection, without a handshake.
    pub fn restore(&self, socket: &Socket, mut unacknowledged: &[u8]) -> io::Result<()> {
        set_words(socket, libc::TCP_REPAIR, &[1])?;
        for (queue, next) in
            [(RECEIVE_QUEUE, self.next_expected), (SEND_QUEUE, self.first_unacknowledged)]
        {
            set_words(socket, libc::TCP_REPAIR_QUEUE, &[queue])?;
            set_words(socket, libc::TCP_QUEUE_SEQ, &[next])?;
        }
        socket.bind(&self.local.into())?;
        socket.connect(&self.peer.into())?;
        set_words(socket, libc::TCP_REPAIR_OPTIONS, self.options.as_flattened())?;
        set_words(socket, libc::TCP_TIMESTAMP, &[self.timestamp])?;
        set_words(socket, libc::TCP_REPAIR_WINDOW, &self.window)?;
        if !unacknowledged.is_empty() {
            // Small segments take more memory than their bytes. Linux doubles what it is given.
            let usual = sockopt::socket_send_buffer_size(socket)? / 2;
            sockopt::set_socket_send_buffer_size_force(
                socket,
                usual.max(4 * unacknowledged.len()),
            )?;
        }
        while !unacknowledged.is_empty() {
            let taken = rustix::net::send(socket, unacknowledged, SendFlags::DONTWAIT)?;
            unacknowledged = &unacknowledged[taken..];
        }
        set_words(socket, libc::TCP_REPAIR, &[0])?;
        socket.set_reuse_address(true)
    }
}

/// The sequence number that follows a queue, and its bytes.
fn peek(socket: &Socket, queue: u32, length: Backlog) -> io::Result<(u32, Vec<u8>)> {
    set_words(socket, libc::TCP_REPAIR_QUEUE, &[queue])?;
    let ([end], len) = (get(socket, Readable::QueueEnd)?, queued(socket, length)?);
    // The first segment of the send queue is shown whole, though a part may be acknowledged.
    let mut bytes = vec![0; if len == 0 { 0 } else { len + (1 << 16) }];
    let found = match len {
        0 => 0,
        _ => rustix::net::recv(socket, &mut bytes[..], RecvFlags::PEEK | RecvFlags::DONTWAIT)?.0,
    };
    if found < len || get(socket, Readable::QueueEnd)? != [end] {
        return Err(io::Error::other("the connection changed while it was read"));
    }
    Ok((end, bytes[found - len..found].to_vec()))
}
