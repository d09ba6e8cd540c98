//! Thousands of slow TCP and UDP flows between a client and a guest, beside datagrams that a firewall is to stop.
//!
//! The client sends a numbered record on each flow in turn. On a flow that the client has opened, the guest sends
//! it back. On one that the guest has opened, the guest never sends data again.

use std::{
    collections::HashMap,
    io::{ErrorKind, Read, Write},
    net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    ops::RangeInclusive,
    os::fd::{AsFd, OwnedFd},
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::Context;
use rustix::{
    event::epoll,
    net::{AddressFamily, SocketFlags, SocketType},
    process::{Resource, Rlimit, setrlimit},
};
use segue_probe::{Tally, enlarge};
use serde::{Deserialize, Serialize};

use super::{Endpoint, Family, say};
use crate::{Lab, Running};

/// The guest's port for the client's flows, and the client's for the guest's TCP.
pub const SERVICE: u16 = 7000;
/// The client's ports for the guest's UDP.
pub const CALLED: RangeInclusive<u16> = 20_000..=21_999;
/// The guest's own port in those.
const CALLER: u16 = 7001;
/// Each end sends there, and counts what arrives.
const FORBIDDEN: u16 = 7002;

/// Records a second, and flows that are opened in a second.
const RATE: u32 = 1200;
const FORBIDDEN_INTERVAL: Duration = Duration::from_millis(20);
/// The number of the flow, whether it is to be sent back, and the record's own number.
const RECORD: usize = 8;
const WANTS_ECHO: u32 = 1 << 31;

#[derive(Serialize, Deserialize)]
pub struct Part {
    is_client: bool,
    /// In both families.
    own: [IpAddr; 2],
    other: [IpAddr; 2],
}

#[derive(Serialize, Deserialize)]
enum Command {
    /// This many flows, which take turns at their protocols and families.
    Open {
        count: usize,
        at_once: bool,
    },
    /// The client's flows that have carried a record.
    Count,
    Hush,
    Report,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Seen {
    count: u32,
    next: u32,
    reordered: u32,
}

#[derive(Default, Serialize, Deserialize)]
struct Report {
    /// By flow. Only the client has sent any, and says whether it wants them back.
    sent: Vec<(u32, bool)>,
    seen: Vec<Seen>,
    corrupted: u64,
    forbidden_sent: u64,
    forbidden_seen: u64,
}

enum Socket {
    Listener(TcpListener),
    Tcp(TcpStream),
    Udp(UdpSocket),
    /// At the client, until the guest has sent to it.
    Called(UdpSocket),
    Forbidden(UdpSocket),
    Closed,
}

struct End {
    part: Part,
    poll: OwnedFd,
    sockets: Vec<Socket>,
    /// The socket of each of the client's flows.
    flows: Vec<usize>,
    /// By socket, the flows that are still connecting.
    unstarted: HashMap<usize, usize>,
    /// By family.
    forbidden: Vec<UdpSocket>,
    callers: Vec<UdpSocket>,
    opened: usize,
    report: Report,
}

impl Part {
    pub(super) fn run(self) -> anyhow::Result<()> {
        if setrlimit(Resource::Nofile, Rlimit { current: Some(32_768), maximum: Some(32_768) })
            .is_err()
        {
            segue_testkit::allow_many_files();
        }
        rustix::process::nice(-5)?;
        let mut end = End::new(self)?;
        let (told, commands) = mpsc::channel();
        std::thread::spawn(move || {
            std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| told.send(line))
        });
        say(&0)?;

        let (mut to_open, mut is_hushed, mut turn) = (0, false, 0);
        let (mut due, mut forbidden_due) = (Instant::now(), Instant::now());
        let mut events = Vec::with_capacity(256);
        loop {
            match commands.try_recv() {
                Err(mpsc::TryRecvError::Empty) => {}
                Err(mpsc::TryRecvError::Disconnected) => return Ok(()),
                Ok(line) => match serde_json::from_str(&line)? {
                    Command::Open { count, at_once: true } => {
                        (0..count).try_for_each(|_| end.open()).and_then(|()| say(&0))?
                    }
                    Command::Open { count, .. } => to_open += count,
                    Command::Count => {
                        say(&end.report.sent.iter().filter(|(sent, _)| *sent > 0).count())?
                    }
                    Command::Hush => is_hushed = true,
                    Command::Report => say(&end.report)?,
                },
            }
            let now = Instant::now();
            // What a pause has left undone is not made up for.
            due = due.max(now - Duration::from_millis(10));
            while due < now && !is_hushed {
                due += Duration::from_secs(1) / RATE;
                if to_open > 0 {
                    to_open -= 1;
                    end.open()?;
                } else if !end.flows.is_empty() {
                    turn = (turn + 1) % end.flows.len();
                    end.send(turn);
                }
            }
            if forbidden_due < now && !is_hushed {
                forbidden_due = now + FORBIDDEN_INTERVAL;
                let family = end.report.forbidden_sent as usize % 2;
                // From a port of its own, or it would be the answer to the other end's.
                let sent = end.forbidden[family]
                    .send_to(b"forbidden", (end.part.other[family], FORBIDDEN));
                end.report.forbidden_sent += u64::from(sent.is_ok());
            }
            let timeout =
                Duration::from_millis(if end.part.is_client || to_open > 0 { 2 } else { 10 })
                    .try_into()?;
            rustix::io::retry_on_intr(|| {
                epoll::wait(&end.poll, rustix::buffer::spare_capacity(&mut events), Some(&timeout))
            })?;
            for epoll::Event { data, flags, .. } in events.drain(..) {
                end.serve(data.u64() as usize, flags.contains(epoll::EventFlags::OUT))?;
            }
        }
    }
}

fn bind(at: IpAddr, port: u16) -> anyhow::Result<UdpSocket> {
    let socket =
        UdpSocket::bind((at, port)).with_context(|| format!("cannot bind to {at}, port {port}"))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

impl End {
    fn new(part: Part) -> anyhow::Result<Self> {
        let (own, is_client) = (part.own, part.is_client);
        let (sockets, flows, unstarted, forbidden, callers, report) = Default::default();
        let mut end = Self {
            part,
            poll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            sockets,
            flows,
            unstarted,
            forbidden,
            callers,
            opened: 0,
            report,
        };
        for at in own {
            let listener = TcpListener::bind((at, SERVICE))?;
            rustix::net::listen(&listener, 4096)?;
            listener.set_nonblocking(true)?;
            end.add(Socket::Listener(listener))?;
            end.add(Socket::Forbidden(bind(at, FORBIDDEN)?))?;
            end.forbidden.push(bind(at, 0)?);
            if is_client {
                CALLED
                    .clone()
                    .try_for_each(|port| end.add(Socket::Called(bind(at, port)?)).map(drop))?;
                continue;
            }
            for port in [SERVICE, CALLER] {
                let socket = bind(at, port)?;
                enlarge(&socket)?;
                end.callers.extend((port == CALLER).then(|| socket.try_clone()).transpose()?);
                end.add(Socket::Udp(socket))?;
            }
        }
        Ok(end)
    }

    fn add(&mut self, socket: Socket) -> anyhow::Result<usize> {
        let (descriptor, flags) = match &socket {
            Socket::Listener(it) => (it.as_fd(), epoll::EventFlags::IN),
            Socket::Tcp(it) => (it.as_fd(), epoll::EventFlags::IN | epoll::EventFlags::OUT),
            Socket::Udp(it) | Socket::Called(it) | Socket::Forbidden(it) => {
                (it.as_fd(), epoll::EventFlags::IN)
            }
            Socket::Closed => anyhow::bail!("the socket is closed"),
        };
        epoll::add(
            &self.poll,
            descriptor,
            epoll::EventData::new_u64(self.sockets.len() as u64),
            flags | epoll::EventFlags::ET,
        )?;
        self.sockets.push(socket);
        Ok(self.sockets.len() - 1)
    }

    /// A flow's first record goes as soon as it can.
    fn add_flow(&mut self, socket: usize, wants_echo: bool) {
        self.unstarted.insert(socket, self.flows.len());
        self.flows.push(socket);
        self.report.sent.push((0, wants_echo));
        self.send(self.flows.len() - 1);
    }

    fn open(&mut self) -> anyhow::Result<()> {
        let (number, family) = (self.opened / 4, self.opened % 2);
        let (to, is_tcp) = (SocketAddr::new(self.part.other[family], SERVICE), self.opened % 4 < 2);
        self.opened += 1;
        let socket = if is_tcp {
            let domain = if to.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
            let socket =
                rustix::net::socket_with(domain, SocketType::STREAM, SocketFlags::NONBLOCK, None)?;
            let _in_progress = rustix::net::connect(&socket, &to);
            Socket::Tcp(socket.into())
        } else if self.part.is_client {
            let socket = bind(self.part.own[family], 0)?;
            socket.connect(to)?;
            Socket::Udp(socket)
        } else {
            let port = CALLED.clone().nth(number).context("the client has too few ports")?;
            return Ok(self.callers[family].send_to(&[], (to.ip(), port)).map(drop)?);
        };
        let index = self.add(socket)?;
        if self.part.is_client {
            self.add_flow(index, true);
        }
        Ok(())
    }

    /// A record that a closed socket could not take counts as sent, so that its flow is seen to be broken.
    fn send(&mut self, flow: usize) {
        let (sent, wants_echo) = &mut self.report.sent[flow];
        let record =
            [flow as u32 | if *wants_echo { WANTS_ECHO } else { 0 }, *sent].map(u32::to_be_bytes);
        let outcome = match &mut self.sockets[self.flows[flow]] {
            Socket::Tcp(stream) => stream.write(record.as_flattened()),
            Socket::Udp(socket) => socket.send(record.as_flattened()),
            _ => Ok(0),
        };
        *sent += u32::from(!outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock));
    }

    /// Does all that a socket is ready for.
    fn serve(&mut self, index: usize, is_writable: bool) -> anyhow::Result<()> {
        if is_writable
            && let Some(flow) = self.unstarted.remove(&index)
            && self.report.sent[flow].0 == 0
        {
            self.send(flow);
        }
        let mut bytes = [0; 64 * RECORD];
        loop {
            let (socket, report) = (&mut self.sockets[index], &mut self.report);
            let outcome = match socket {
                Socket::Listener(listener) => match listener.accept() {
                    Ok((stream, _)) => {
                        stream.set_nonblocking(true)?;
                        let accepted = self.add(Socket::Tcp(stream))?;
                        if self.part.is_client {
                            self.add_flow(accepted, false);
                        }
                        Ok(())
                    }
                    Err(error) => Err(error),
                },
                Socket::Tcp(stream) => match stream.read(&mut bytes) {
                    Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
                    Ok(len) if report.note(&bytes[..len]) && !self.part.is_client => {
                        stream.write_all(&bytes[..len])
                    }
                    other => other.map(drop),
                },
                Socket::Udp(socket) => match socket.recv_from(&mut bytes) {
                    Ok((len, from)) if report.note(&bytes[..len]) && !self.part.is_client => {
                        socket.send_to(&bytes[..len], from).map(drop)
                    }
                    other => other.map(drop),
                },
                Socket::Called(called) => match called.recv_from(&mut bytes) {
                    Ok((_, from)) => {
                        called.connect(from)?;
                        if let Socket::Called(called) = std::mem::replace(socket, Socket::Closed) {
                            *socket = Socket::Udp(called);
                        }
                        self.add_flow(index, false);
                        Ok(())
                    }
                    Err(error) => Err(error),
                },
                Socket::Forbidden(socket) => {
                    socket.recv(&mut bytes).map(|_| report.forbidden_seen += 1)
                }
                Socket::Closed => return Ok(()),
            };
            match outcome {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(_) if matches!(self.sockets[index], Socket::Tcp(_)) => {
                    self.sockets[index] = Socket::Closed
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl Report {
    /// Returns whether the records are to be sent back.
    fn note(&mut self, bytes: &[u8]) -> bool {
        let (records, rest) = bytes.as_chunks::<RECORD>();
        self.corrupted += u64::from(!rest.is_empty());
        let mut wants_echo = false;
        for &[a, b, c, d, number @ ..] in records {
            let (flow, number) = (u32::from_be_bytes([a, b, c, d]), u32::from_be_bytes(number));
            wants_echo = flow & WANTS_ECHO != 0;
            let flow = (flow & 0xffff) as usize;
            self.seen.resize(self.seen.len().max(flow + 1), Seen::default());
            let seen = &mut self.seen[flow];
            seen.reordered += u32::from(number + 1 < seen.next);
            (seen.count, seen.next) = (seen.count + 1, seen.next.max(number + 1));
        }
        wants_echo
    }
}

/// What has become of a crowd.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Census {
    pub flows: usize,
    /// Those whose last record has not arrived, or has not come back.
    pub broken: usize,
    /// A record that is to come back counts for each way.
    #[serde(skip)]
    pub records: Tally,
    pub forbidden_sent: u64,
    pub forbidden_arrived: u64,
}

pub struct Crowd {
    client: Running,
    guest: Running,
}

fn tell(end: &mut Running, command: &Command) -> anyhow::Result<()> {
    end.tell(&serde_json::to_string(command)?)
}

impl Lab {
    /// Returns when there are that many `flows`. The guest opens two fifths of them.
    pub fn crowd(&self, client: &str, guest: &str, flows: usize) -> anyhow::Result<Crowd> {
        let addresses = |place| {
            anyhow::Ok([self.address(place, Family::V6)?, self.address(place, Family::V4)?])
        };
        let start = |own, other| {
            let part =
                Part { is_client: own == client, own: addresses(own)?, other: addresses(other)? };
            anyhow::Ok(self.endpoint(own, &Endpoint::Crowd(part))?.0)
        };
        let mut crowd = Crowd { client: start(client, guest)?, guest: start(guest, client)? };
        let of_guest = flows * 2 / 5;
        tell(&mut crowd.client, &Command::Open { count: flows - of_guest, at_once: false })?;
        crowd.await_flows(flows - of_guest)?;
        tell(&mut crowd.guest, &Command::Open { count: of_guest, at_once: false })?;
        crowd.await_flows(flows).map(|()| crowd)
    }
}

impl Crowd {
    fn await_flows(&mut self, count: usize) -> anyhow::Result<()> {
        crate::wait_until(&format!("{count} flows are open"), 120, || {
            std::thread::sleep(Duration::from_millis(100));
            tell(&mut self.client, &Command::Count)?;
            Ok((self.client.json::<usize>()? >= count).then_some(()))
        })
    }

    /// Returns when the client has sent the first packets of `count` further flows.
    pub fn open(&mut self, count: usize) -> anyhow::Result<()> {
        tell(&mut self.client, &Command::Open { count, at_once: true })?;
        self.client.json::<u8>().map(drop)
    }

    /// Has each flow carry a last record, and counts. The flows stay open.
    pub fn finish(&mut self) -> anyhow::Result<Census> {
        let mut report = |is_client: bool| {
            let end = if is_client { &mut self.client } else { &mut self.guest };
            tell(end, &Command::Report).and_then(|()| end.json::<Report>())
        };
        let before = report(true)?.sent;
        crate::wait_until("each flow has had its turn", 120, || {
            std::thread::sleep(Duration::from_millis(500));
            // A flow that could not be opened has no turn.
            Ok(report(true)?
                .sent
                .iter()
                .zip(&before)
                .all(|(new, old)| new.0 > old.0 || old.0 == 0)
                .then_some(()))
        })?;
        [&mut self.client, &mut self.guest]
            .into_iter()
            .try_for_each(|end| tell(end, &Command::Hush))?;
        let deadline = Instant::now() + Duration::from_secs(3);
        loop {
            std::thread::sleep(Duration::from_millis(300));
            let [client, guest] = [&mut self.client, &mut self.guest]
                .map(|end| tell(end, &Command::Report).and_then(|()| end.json()));
            let census = Census::of(client?, guest?);
            if census.broken == 0 || Instant::now() > deadline {
                return Ok(census);
            }
        }
    }
}

impl Census {
    fn of(client: Report, guest: Report) -> Self {
        let mut records =
            Tally { corrupted: client.corrupted + guest.corrupted, ..Tally::default() };
        let mut broken = 0;
        for (flow, &(sent, wants_echo)) in client.sent.iter().enumerate() {
            let [there, back] =
                [&guest, &client].map(|end| end.seen.get(flow).copied().unwrap_or_default());
            for (sent, seen) in
                [(sent, there)].into_iter().chain(wants_echo.then_some((there.count, back)))
            {
                records.sent += u64::from(sent);
                records.lost += u64::from(sent.saturating_sub(seen.count));
                records.duplicated += u64::from(seen.count.saturating_sub(sent));
                records.reordered += u64::from(seen.reordered);
            }
            broken +=
                usize::from(sent == 0 || (if wants_echo { back } else { there }).next != sent);
        }
        let (forbidden_sent, forbidden_arrived) = (
            client.forbidden_sent + guest.forbidden_sent,
            client.forbidden_seen + guest.forbidden_seen,
        );
        Self { flows: client.sent.len(), broken, records, forbidden_sent, forbidden_arrived }
    }
}
