//! How a node asks a gateway whether it can forward: by an echo request to one of its SIDs.
//!
//! The request's data are the eight letters `SEGUEWAY`, a secret of eight bytes and four zeros. The
//! gateway's worker answers it, with its [`GatewayState`] in the place of those.

use std::{
    hash::{BuildHasher, RandomState},
    io,
    net::{Ipv6Addr, SocketAddrV6},
    time::Duration,
};

use socket2::Socket;

use crate::kernel::icmp::{self, ECHO_REPLY, ECHO_REQUEST};

const MAGIC: &[u8; 8] = b"SEGUEWAY";
const LEN: usize = 28;
/// The most answers that are read at once.
const MAX_ANSWERS: usize = 4096;

pub const INTERVAL: Duration = Duration::from_millis(100);
/// What has left this many probes in a row without an answer is taken for dead.
pub const MISSES: u8 = 3;

/// The lower, the better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grade {
    #[default]
    Open,
    /// It has no route beyond its own segment.
    Local,
    /// It has no way out, or is being drained or stopped.
    Closed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GatewayState {
    pub grade: Grade,
    /// It is in step with the controller.
    pub is_connected: bool,
    /// It forwards only for want of another.
    pub is_drained: bool,
    /// A bit for each of its site's tunnel ends that is its own, from the lowest address up.
    pub tunnel_ends: u16,
}

impl GatewayState {
    /// Writes it into an ICMPv6 message, if that is a probe.
    pub fn answer(self, message: &mut [u8]) {
        if message.len() == LEN && message[8..16] == *MAGIC {
            let [high, low] = self.tunnel_ends.to_be_bytes();
            let flags = u8::from(self.is_connected) | u8::from(self.is_drained) << 1;
            message[24..].copy_from_slice(&[self.grade as u8, flags, high, low]);
        }
    }

    fn read([.., grade, flags, high, low]: [u8; LEN]) -> Self {
        let grade = *[Grade::Open, Grade::Local].get(usize::from(grade)).unwrap_or(&Grade::Closed);
        Self {
            grade,
            is_connected: flags & 1 != 0,
            is_drained: flags & 2 != 0,
            tunnel_ends: u16::from_be_bytes([high, low]),
        }
    }
}

pub struct Prober {
    socket: Socket,
    request: [u8; LEN],
}

impl Prober {
    pub fn open() -> io::Result<Self> {
        let mut request = [0; LEN];
        request[0] = ECHO_REQUEST;
        request[8..16].copy_from_slice(MAGIC);
        request[16..24].copy_from_slice(&RandomState::new().hash_one(()).to_ne_bytes());
        Ok(Self { socket: icmp::socket(&[ECHO_REPLY])?, request })
    }

    /// One that cannot leave is a probe without an answer.
    pub fn ask(&self, sid: Ipv6Addr) {
        let _ = self.socket.send_to(&self.request, &SocketAddrV6::new(sid, 0, 0, 0).into());
    }

    /// The SIDs that have answered since the last call, and what each has said.
    pub fn answers(&self) -> impl Iterator<Item = (Ipv6Addr, GatewayState)> {
        let next = || {
            let mut message = [0; LEN];
            let flags = rustix::net::RecvFlags::empty();
            let (.., from) = rustix::net::recvfrom(&self.socket, &mut message, flags).ok()?;
            let from = from.and_then(|it| SocketAddrV6::try_from(it).ok());
            let from = from.filter(|_| message[8..24] == self.request[8..24]);
            Some(from.map(|from| (*from.ip(), GatewayState::read(message))))
        };
        std::iter::from_fn(next).take(MAX_ANSWERS).flatten()
    }
}
