//! Finds the paths through the fabric that are too narrow, and tells the workers and the operator.
//!
//! A router's Packet Too Big about a packet with an inserted SRH goes to that packet's own sender,
//! and a switch sends none. So the node pings the SIDs that it sends long packets to, at full size.
//! An answer counts only if it repeats the probes' secret, for anybody can send the node ICMP.

mod search;

use std::{
    hash::{BuildHasher, RandomState},
    io,
    net::{Ipv6Addr, SocketAddrV6},
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use segue_api::report::Problem;
use socket2::Socket;

use self::search::{Output, Search};
use crate::{
    ip, ipv6,
    kernel::{
        icmp::{self, ECHO_REPLY, ECHO_REQUEST, PACKET_TOO_BIG},
        option,
    },
    srv6::{Policy, Stop},
    state::{ProbeRequest, Settings},
    worker::{
        Workers,
        commands::{SetPathMtu, SetProber},
    },
};

const ICMP_HEADER_LEN: usize = 8;
const SECRET_LEN: usize = 8;
const QUEUE_LEN: usize = 1024;
/// How often the socket is read while answers are due, and otherwise.
const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_millis(500);

/// Probes for `workers` until the process ends.
pub fn start(workers: Workers, settings: &Settings) -> io::Result<()> {
    let socket = icmp::socket(&[PACKET_TOO_BIG, ECHO_REPLY])?;
    // Whatever the kernel believes of the path, a probe leaves whole.
    option::set(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, &libc::IPV6_PMTUDISC_PROBE)?;
    option::set(&socket, libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, &1)?;
    option::set(&socket, libc::IPPROTO_IPV6, libc::IPV6_FLOWINFO_SEND, &1)?;

    let (sender, requests) = crossbeam_channel::bounded(QUEUE_LEN);
    workers.each(SetProber(sender));
    let needed = settings.mtu + Policy::MAX_OVERHEAD as u16;
    let prober = Prober {
        socket,
        secret: RandomState::new().hash_one(()).to_ne_bytes(),
        needed,
        search: Search::new(needed),
        workers,
    };
    thread::Builder::new().name("path-mtu".into()).spawn(move || prober.run(&requests)).map(drop)
}

struct Prober {
    socket: Socket,
    secret: [u8; SECRET_LEN],
    /// For a guest's longest packet, in a move.
    needed: u16,
    search: Search,
    workers: Workers,
}

impl Prober {
    fn run(mut self, requests: &Receiver<ProbeRequest>) {
        loop {
            if self.search.is_busy() {
                thread::sleep(BUSY_TICK);
            }
            let timeout = if self.search.is_busy() { Duration::ZERO } else { IDLE_TICK };
            let first = match requests.recv_timeout(timeout) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let now = Instant::now();
            for request in first.into_iter().chain(requests.try_iter().take(QUEUE_LEN)) {
                self.search.request(request, now);
            }
            self.read_answers();
            self.search.advance(Instant::now()).into_iter().for_each(|output| self.act(output));
        }
    }

    fn read_answers(&mut self) {
        let mut message = [0; 2 * ICMP_HEADER_LEN + ipv6::HEADER_LEN + SECRET_LEN];
        let flags = rustix::net::RecvFlags::TRUNC;
        for _ in 0..16 * QUEUE_LEN {
            let Ok((_, len, Some(from))) = rustix::net::recvfrom(&self.socket, &mut message, flags)
            else {
                return;
            };
            let Some(from) = SocketAddrV6::try_from(from).ok().filter(|_| len >= message.len())
            else {
                continue;
            };
            let [kind, _, _, _, a, b, c, d, ref rest @ ..] = message;
            if kind == ECHO_REPLY && rest.starts_with(&self.secret) {
                self.search.answered(Stop::of(*from.ip()), (len + ipv6::HEADER_LEN) as u16);
            } else if kind == PACKET_TOO_BIG
                && rest.ends_with(&self.secret)
                && let Ok(mtu) = u32::from_be_bytes([a, b, c, d]).try_into()
            {
                self.search.told(Stop::of(ip::destination(rest)), mtu, Instant::now());
            }
        }
    }

    fn act(&self, output: Output) {
        match output {
            Output::Probe(sid, len, flow) => {
                let mut request = vec![0; usize::from(len) - ipv6::HEADER_LEN];
                request[0] = ECHO_REQUEST;
                request[ICMP_HEADER_LEN..][..SECRET_LEN].copy_from_slice(&self.secret);
                let to = SocketAddrV6::new(sid, 0, (u32::from(flow) + 1).to_be(), 0);
                // One that cannot leave is a probe without an answer.
                let _ = self.socket.send_to(&request, &to.into());
            }
            Output::Mtu(sid, mtu) => {
                let node = Stop::of(sid);
                self.workers.each(SetPathMtu(node, mtu));
                let problem = mtu.map(|mtu| self.describe(mtu));
                self.workers.problems().set("path", &format!("path to {}", prefix(node)), problem);
            }
        }
    }

    fn describe(&self, mtu: u16) -> Problem {
        let needed = self.needed;
        let cause = match mtu < needed {
            true => format!(
                "the fabric carries only {mtu} bytes on this path, where guests need {needed}; \
                 senders of longer packets are told to use {}",
                (mtu - Policy::MAX_OVERHEAD as u16).max(ipv6::MIN_MTU as u16)
            ),
            false => format!(
                "the fabric carries only {mtu} bytes on this path, and guests' Ethernet frames \
                 or a configured route need more"
            ),
        };
        Problem::warning(
            cause,
            "raise the MTU of the fabric's links and routes to that of the uplinks",
        )
    }
}

fn prefix(node: Stop) -> String {
    format!("{}/64", Ipv6Addr::from_bits(u128::from(u64::from_be_bytes(node.0)) << 64))
}
