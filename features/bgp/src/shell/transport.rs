//! What carries one session: its sockets and, if it has addresses of its own, its link.

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::Context;
use ipnet::IpNet;
use segue_api::mapped;
use segue_forwarder::kernel::{Interface, Tap, tcp};
use socket2::Socket;

use super::{
    link::{Gate, Link},
    ready::{Interests, Ready},
    sockets,
};
use crate::speaker::{PeerId, PeerState, Side, Speaker};

/// The ConnectRetryTimer, less up to a quarter (RFC 4271, section 10).
const RETRY: Duration = Duration::from_secs(2);
/// For another gateway to say that it has the session.
const PROBE_WAIT: Duration = Duration::from_millis(400);

pub struct Transport {
    pub id: PeerId,
    pub link: Option<Link>,
    pub sockets: [Option<Socket>; 2],
    listener: Option<Socket>,
    dialling: Option<Socket>,
    next_attempt: Instant,
    /// Each socket has bytes that it has not taken.
    is_backed_up: [bool; 2],
}

impl Transport {
    pub fn new(id: PeerId) -> Self {
        let (link, sockets, listener, dialling, is_backed_up) = Default::default();
        Self { id, link, sockets, listener, dialling, next_attempt: Instant::now(), is_backed_up }
    }

    /// Does nothing if the session has its link, or needs none.
    pub fn open_link(
        &mut self,
        speaker: &Speaker,
        outside: &Interface,
        gate: Gate,
    ) -> anyhow::Result<()> {
        let session = speaker.settings(self.id);
        let (Some(mac), None) = (session.mac(), &self.link) else { return Ok(()) };
        let in_subnet =
            |&address| IpNet::new(address, speaker.local().subnet(mapped(address))?.length()).ok();
        let nets: Vec<_> = session.addresses().iter().filter_map(in_subnet).collect();
        let tap = Tap::open(outside, mac, &nets)
            .context("cannot make the session's device from /dev/net/tun")?;
        self.link = Some(Link::new(tap, mac, session.addresses(), gate));
        Ok(())
    }

    pub fn register<'a>(&'a self, speaker: &Speaker, interests: &mut Interests<'a>) {
        self.link.iter().for_each(|link| link.register(interests));
        if speaker.peer_state(self.id) == PeerState::Active {
            self.listener.iter().for_each(|listener| interests.read(listener));
            self.dialling.iter().for_each(|socket| interests.write(socket));
            for (socket, is_backed_up) in self.sockets.iter().zip(self.is_backed_up) {
                socket.iter().for_each(|socket| interests.read(socket));
                socket.iter().filter(|_| is_backed_up).for_each(|socket| interests.write(socket));
            }
        }
    }

    pub fn take_in(&mut self, speaker: &mut Speaker, ready: &Ready, now: Instant) {
        self.link.iter_mut().for_each(|link| link.take_in(ready));
        if speaker.peer_state(self.id) != PeerState::Active {
            return;
        }
        if let Some(socket) = self.dialling.take_if(|socket| ready.has(socket)) {
            match socket.take_error().and_then(|error| error.map_or(socket.peer_addr(), Err)) {
                Ok(_) => self.adopt(speaker, Side::We, socket, now),
                Err(error) => self.complain(speaker, format!("cannot connect: {error}"), now),
            }
        }
        let listener = self.listener.as_ref().filter(|listener| ready.has(*listener));
        if let Some((socket, from)) = listener.and_then(sockets::accept)
            && from == speaker.settings(self.id).peer
        {
            self.adopt(speaker, Side::They, socket, now);
        }
        for side in Side::BOTH {
            let Some(socket) = self.sockets[side as usize].as_ref().filter(|it| ready.has(*it))
            else {
                continue;
            };
            let mut bytes = Vec::new();
            match sockets::receive(socket, &mut bytes) {
                Ok(()) => speaker.receive(self.id, side, &bytes, now),
                Err(error) => self.hang_up(speaker, side, &error, now),
            }
        }
    }

    pub fn adopt(&mut self, speaker: &mut Speaker, side: Side, socket: Socket, now: Instant) {
        let least_ttl = speaker.settings(self.id).least_ttl();
        if speaker.is_open_to(self.id, side, now) && tcp::require_ttl(&socket, least_ttl).is_ok() {
            speaker.connected(self.id, side, now);
            self.sockets[side as usize] = Some(socket);
        }
    }

    /// Opens what is missing, and dials, each time that the timer has run out.
    pub fn attempt(&mut self, speaker: &mut Speaker, outside: &Interface, now: Instant) {
        if now < self.next_attempt || speaker.peer_state(self.id) != PeerState::Active {
            return;
        }
        self.next_attempt = now + RETRY.mul_f32(1.0 - fastrand::f32() / 4.0);
        if let Some(link) = self.link.take_if(|it| it.is_broken || it.tap.beside != outside.index) {
            self.abandon();
            Side::BOTH
                .into_iter()
                .for_each(|it| speaker.disconnected(self.id, it, "its device was deleted", now));
            link.close();
        }
        if self.dialling.take().is_some() {
            let hint = match speaker.settings(self.id).max_hops {
                Some(hops) => {
                    format!(", and does it use TTL security from at most {hops} hop(s) away")
                }
                None => String::new(),
            };
            let why =
                format!("the peer does not answer; are its address and password right{hint}?");
            self.complain(speaker, why, now);
        }
        if let Err(error) = self.open(speaker, outside, now) {
            speaker.complain(self.id, format!("{error:#}"));
        }
    }

    /// Whether the session has its addresses. A gateway that starts from its stored tables may take a
    /// session for its own that has since been given to another.
    fn claim(
        &mut self,
        speaker: &Speaker,
        outside: &Interface,
        now: Instant,
    ) -> anyhow::Result<bool> {
        let is_new = self.link.is_none();
        self.open_link(speaker, outside, Gate::Probing)?;
        let Some(link) = self.link.as_mut().filter(|link| link.gate() == Gate::Probing) else {
            return Ok(true);
        };
        let has_twin = link.twin_heard.is_some();
        if is_new || has_twin {
            link.probe(outside.mac);
            anyhow::ensure!(!has_twin, "another gateway has the session's addresses");
            self.next_attempt = now + PROBE_WAIT;
            return Ok(false);
        }
        link.set_gate(Gate::Open);
        link.announce();
        Ok(true)
    }

    fn open(&mut self, speaker: &Speaker, outside: &Interface, now: Instant) -> anyhow::Result<()> {
        if !self.claim(speaker, outside, now)? {
            return Ok(());
        }
        let (session, tap) = (speaker.settings(self.id), self.link.as_ref().map(|link| &link.tap));
        if speaker.is_open_to(self.id, Side::We, now) {
            self.dialling = Some(sockets::dial(session, tap).context("cannot connect")?);
        }
        if let (Some(tap), None) = (tap, &self.listener) {
            self.listener =
                Some(sockets::listen_on_link(session, tap).context(super::CANNOT_LISTEN)?);
        }
        Ok(())
    }

    /// A failure to dial is of no account once the peer has got through.
    fn complain(&self, speaker: &mut Speaker, why: String, now: Instant) {
        if speaker.is_open_to(self.id, Side::We, now) {
            speaker.complain(self.id, why);
        }
    }

    pub fn let_out(&mut self, speaker: &mut Speaker, now: Instant) {
        let is_active = speaker.peer_state(self.id) == PeerState::Active;
        for side in Side::BOTH {
            let (Some(socket), Some(connection)) =
                (&self.sockets[side as usize], speaker.connection(self.id, side))
            else {
                continue;
            };
            if !is_active && !connection.is_closed() {
                continue;
            }
            let sent = sockets::send(socket, &mut connection.output);
            self.is_backed_up[side as usize] = !connection.output.is_empty();
            match sent {
                Ok(_) if connection.is_closed() => {
                    self.hang_up(speaker, side, &io::ErrorKind::Other.into(), now)
                }
                Ok(_) => {}
                Err(error) => self.hang_up(speaker, side, &error, now),
            }
        }
        self.link.iter_mut().for_each(Link::let_out);
    }

    fn hang_up(&mut self, speaker: &mut Speaker, side: Side, why: &io::Error, now: Instant) {
        self.sockets[side as usize] = None;
        speaker.disconnected(self.id, side, &why.to_string(), now);
    }

    /// Forgets the sockets at once. The gate is not open, so the peer does not learn of it.
    pub fn abandon(&mut self) {
        for socket in self.sockets.iter_mut().filter_map(Option::take) {
            let _ = socket.set_linger(Some(Duration::ZERO));
        }
        (self.listener, self.dialling) = (None, None);
    }
}
