//! Opening BGP's sockets, none of which blocks.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

use segue_forwarder::kernel::{Tap, tcp};
use socket2::{Domain, Socket, Type};

use crate::api::{End, Session};

const PORT: u16 = 179;
/// What is queued in a socket travels while its connection has no owner, so there is not much.
const BUFFER: usize = 128 << 10;
const NETWORK_CONTROL: u32 = 0xc0;

pub fn stream(towards: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(towards), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    Ok(socket)
}

/// Begins to connect. The socket becomes writable when that has ended.
pub fn connect(socket: Socket, to: SocketAddr) -> io::Result<Socket> {
    match socket.connect(&to.into()) {
        Err(error)
            if error.raw_os_error() != Some(rustix::io::Errno::INPROGRESS.raw_os_error()) =>
        {
            Err(error)
        }
        _ => Ok(socket),
    }
}

pub fn accept(listener: &Socket) -> Option<(Socket, IpAddr)> {
    let (socket, from) = listener.accept().ok()?;
    socket.set_nonblocking(true).ok()?;
    Some((socket, from.as_socket()?.ip().to_canonical()))
}

/// Sends as much as the socket takes, and removes that.
pub fn send(socket: &Socket, output: &mut Vec<u8>) -> io::Result<usize> {
    let flags = rustix::net::SendFlags::NOSIGNAL;
    let sent = if output.is_empty() { Ok(0) } else { rustix::net::send(socket, output, flags) };
    match sent.map_err(io::Error::from) {
        Ok(len) => Ok(output.drain(..len).len()),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        Err(error) => Err(error),
    }
}

/// Adds what has arrived to `input`, up to a limit. The end of the stream is an error.
pub fn receive(socket: &Socket, input: &mut Vec<u8>) -> io::Result<()> {
    input.reserve(BUFFER);
    let spare = rustix::buffer::spare_capacity(input);
    match rustix::io::read(socket, spare).map_err(io::Error::from) {
        Ok(0) => {
            Err(io::Error::new(ErrorKind::UnexpectedEof, "the other end closed the connection"))
        }
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Ok(()),
    }
}

fn open(family: IpAddr) -> io::Result<Socket> {
    let socket = stream((family, PORT).into())?;
    socket.set_recv_buffer_size(BUFFER)?;
    socket.set_send_buffer_size(BUFFER)?;
    socket.set_tos_v4(NETWORK_CONTROL)?;
    socket.set_ttl_v4(u8::MAX.into())?;
    if family.is_ipv6() {
        socket.set_unicast_hops_v6(u8::MAX.into())?;
        socket.set_tclass_v6(NETWORK_CONTROL)?;
    }
    Ok(socket)
}

fn protect(socket: &Socket, session: &Session) -> io::Result<()> {
    session.password.iter().try_for_each(|key| tcp::set_key(socket, session.peer, key.as_bytes()))
}

/// Not bound to an address yet.
pub fn of_session(session: &Session, tap: Option<&Tap>) -> io::Result<Socket> {
    let socket = open(session.peer)?;
    if let Some(tap) = tap {
        socket.bind_device(Some(tap.name.as_bytes()))?;
        // A new IPv6 address is tentative for a moment, even without duplicate detection.
        socket.set_freebind_v4(true)?;
    }
    tcp::require_ttl(&socket, session.least_ttl())?;
    protect(&socket, session).map(|()| socket)
}

fn source(session: &Session) -> Option<IpAddr> {
    match &session.end {
        End::Gateway { source } => *source,
        End::Own { addresses, .. } => {
            addresses.iter().copied().find(|it| it.is_ipv4() == session.peer.is_ipv4())
        }
    }
}

pub fn dial(session: &Session, tap: Option<&Tap>) -> io::Result<Socket> {
    let socket = of_session(session, tap)?;
    source(session).iter().try_for_each(|&ip| socket.bind(&SocketAddr::from((ip, 0)).into()))?;
    connect(socket, (session.peer, PORT).into())
}

fn listen(socket: Socket, at: IpAddr) -> io::Result<Socket> {
    // The shared listener, those of the links and those of a successor are all on one port.
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    socket.bind(&SocketAddr::from((at, PORT)).into())?;
    socket.listen(64).map(|()| socket)
}

pub fn listen_on_link(session: &Session, tap: &Tap) -> io::Result<Socket> {
    listen(of_session(session, Some(tap))?, source(session).ok_or(ErrorKind::AddrNotAvailable)?)
}

/// For the sessions that have no addresses of their own.
pub fn listen_for(sessions: &[Session]) -> io::Result<Socket> {
    let anywhere = Ipv6Addr::UNSPECIFIED.into();
    let socket = open(anywhere)?;
    socket.set_only_v6(false)?;
    sessions.iter().try_for_each(|session| protect(&socket, session))?;
    tcp::require_ttl(&socket, sessions.iter().map(Session::least_ttl).min().unwrap_or(0))?;
    listen(socket, anywhere)
}
