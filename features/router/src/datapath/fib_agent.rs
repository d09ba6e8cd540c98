//! The FIB agent: it turns what a router's guest says, and what its neighbours say, into
//! changes to the workers' tables. It has no I/O and no clock.
//!
//! In a move two hosts have one each. The second begins from a [`Snapshot`], and from then on each
//! gets the frames that have told the other something. So they stay alike, and either can answer the
//! guest.

use std::{
    collections::BTreeSet,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use segue_api::Mac;
use segue_forwarder::state::{ROUTER_IPV4, ROUTER_MAC};
use serde::{Deserialize, Serialize};

use super::{
    fib::{Fib, Ways},
    fpm,
    links::Links,
    neighbours::{self, Neighbour, Neighbours},
    obstacles::Obstacles,
    stream::{self, Connection, Event},
    table::{Change, Table},
};

/// The number of the guest's untagged link.
pub const MANAGEMENT: u16 = 0;
/// Bytes that the other host has acknowledged and that have not come in this time never will.
const GAP_TIMEOUT: Duration = Duration::from_secs(3);
/// FPM does not mark the end of the table. It is taken to be whole when it has not grown for a while,
/// or else after the longest wait. FRR pauses for a second when its buffer is full.
const SETTLED: Duration = Duration::from_secs(3);
const QUIET: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// A guest that has answered this many keepalives since its agent's last word has lost the agent.
/// One that is paused answers none.
const MAX_UNREPORTED: u8 = 10;
const MAX_PROBES: usize = 1024;

/// All but the routes themselves.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    ways: Ways,
    connection: Option<Connection>,
    partial: Vec<u8>,
    neighbours: Vec<(Neighbour, Mac)>,
    addresses: BTreeSet<(u16, Ipv4Addr)>,
    down: Vec<u16>,
    obstacles: Obstacles,
    is_fed: bool,
    is_catching_up: bool,
    must_sweep: bool,
}

#[derive(Default)]
pub struct FibAgent {
    mac: Mac,
    pub fib: Fib,
    pub neighbours: Neighbours,
    links: Links,
    pub obstacles: Obstacles,
    /// The ticks since the agent's last word in which the guest has been heard, and whether it has in this one.
    unreported: (u8, bool),
    connection: Option<Connection>,
    /// The start of a frame whose rest has not come.
    partial: Vec<u8>,
    /// FRR has given a route since this table was made.
    is_fed: bool,
    /// The guest had routes that this table lacks, and has not yet given them all.
    is_catching_up: bool,
    /// The most routes that this connection has had.
    most: usize,
    gap_since: Option<Instant>,
    /// When FRR connected and when its table last grew, until the old routes are swept.
    sweep: Option<[Instant; 2]>,
    changes: Vec<Change>,
    /// For the guest. Only the last acknowledgement is worth sending.
    pub answers: Vec<Vec<u8>>,
    acknowledgement: Option<Vec<u8>>,
}

impl FibAgent {
    pub fn new(mac: Mac) -> Self {
        Self { mac, ..Self::default() }
    }

    pub fn snapshot(&self) -> (Snapshot, Vec<u8>) {
        let snapshot = Snapshot {
            ways: self.fib.ways.clone(),
            connection: self.connection,
            partial: self.partial.clone(),
            neighbours: self.neighbours.iter().collect(),
            addresses: self.neighbours.own.clone(),
            down: self.links.down(),
            obstacles: self.obstacles,
            is_fed: self.is_fed,
            is_catching_up: self.is_catching_up,
            must_sweep: self.sweep.is_some(),
        };
        (snapshot, self.fib.encode_routes())
    }

    pub fn restore(
        mac: Mac,
        snapshot: Snapshot,
        routes: &[u8],
        now: Instant,
    ) -> anyhow::Result<Self> {
        let Snapshot {
            ways,
            connection,
            partial,
            neighbours,
            addresses,
            down,
            obstacles,
            is_fed,
            is_catching_up,
            must_sweep,
        } = snapshot;
        let (fib, sweep) = (Fib::decode(ways, routes)?, must_sweep.then_some([now; 2]));
        let mut new = Self {
            fib,
            connection,
            partial,
            obstacles,
            is_fed,
            is_catching_up,
            sweep,
            ..Self::new(mac)
        };
        neighbours
            .into_iter()
            .for_each(|(neighbour, mac)| drop(new.neighbours.insert(neighbour, mac, now)));
        (new.neighbours.own, new.links) = (addresses, Links::new(down, now));
        Ok(new)
    }

    /// A copy for a worker. Call it when there is no change to take.
    pub fn table(&self) -> Table {
        let mut table = self.fib.table();
        let neighbours = self.neighbours.iter().map(|(it, mac)| Change::Neighbour(it, Some(mac)));
        neighbours
            .chain([Change::Trusted(self.is_trusted()), Change::Down(self.links.down())])
            .for_each(|change| table.apply(&change));
        table
    }

    /// Otherwise the guest forwards.
    fn is_trusted(&self) -> [bool; 2] {
        let is_whole = self.is_fed && !self.is_catching_up && !self.fib.ways.is_incomplete;
        self.obstacles.are_absent().map(|is_plain| is_plain && is_whole)
    }

    fn set_obstacles(&mut self, obstacles: Obstacles) {
        self.unreported = (0, false);
        if std::mem::replace(&mut self.obstacles, obstacles) != obstacles {
            self.changes.push(Change::Trusted(self.is_trusted()));
        }
    }

    pub fn is_incomplete(&self) -> bool {
        self.fib.ways.is_incomplete
    }

    /// That of FRR's connection.
    pub fn port(&self) -> Option<u16> {
        self.connection.map(|connection| connection.port)
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        self.answers.extend(self.acknowledgement.take());
        self.fib.settle(&mut self.changes);
        if !self.changes.is_empty() {
            self.changes.push(Change::Trusted(self.is_trusted()));
        }
        std::mem::take(&mut self.changes)
    }

    /// Takes an untagged frame from an interface or from the guest, which is answered unless it came by
    /// way of the other host. Returns whether that host needs it too.
    pub fn receive(
        &mut self,
        interface: u16,
        frame: &[u8],
        is_relayed: bool,
        now: Instant,
    ) -> bool {
        if interface != MANAGEMENT {
            self.changes.extend(self.neighbours.hear(interface, frame, self.mac, now));
            if let Some(datagram) = self.links.hear(interface, frame, self.mac, now) {
                self.changes.push(Change::Down(self.links.down()));
                self.answers.extend((!is_relayed).then_some(datagram));
            }
            return true;
        }
        self.answers.extend(neighbours::arp_reply(frame, ROUTER_IPV4, ROUTER_MAC));
        if let Some(obstacles) = Obstacles::read(frame) {
            self.set_obstacles(obstacles);
            return true;
        }
        self.unreported.1 = true;
        let port = self.port();
        let Some(event) = stream::receive(&mut self.connection, frame) else { return false };
        let is_news = matches!(event, Event::Opened | Event::Data(_) | Event::Closed);
        match event {
            Event::Opened => {
                self.fib.settle(&mut self.changes);
                (self.is_catching_up, self.most) = (self.is_catching_up || self.is_incomplete(), 0);
                self.fib.age();
                (self.partial, self.sweep, self.gap_since) = (Vec::new(), Some([now; 2]), None);
            }
            Event::Data(bytes) => {
                self.gap_since = None;

                if let Err(error) = self.read(bytes) {
                    tracing::warn!(mac = %self.mac, "hanging up on FRR: {error}");
                    self.hang_up();
                }
            }
            Event::Gap => _ = self.gap_since.get_or_insert(now),
            Event::Closed => {
                self.answers.extend(port.map(|port| stream::reset(self.mac, port)));
                self.sweep = None;
            }
            Event::Stranger(port) if !is_relayed => self.refuse(port),
            Event::Stranger(_) | Event::Repeated => {}
        }
        if let Some(connection) = self.connection.filter(|_| !is_relayed) {
            self.acknowledgement = Some(stream::acknowledgement(self.mac, connection, frame));
        }
        is_news
    }

    fn read(&mut self, bytes: &[u8]) -> Result<(), fpm::Malformed> {
        self.partial.extend_from_slice(bytes);
        let mut rest = &self.partial[..];
        while let Some(updates) = fpm::read_frame(&mut rest)? {
            self.is_fed |= updates.iter().any(|update| matches!(update, fpm::Update::Route(..)));
            updates.into_iter().for_each(|update| self.fib.apply(update, &mut self.changes));
        }
        self.partial = rest.to_vec();
        Ok(())
    }

    fn hang_up(&mut self) {
        self.answers.extend(self.connection.take().map(|it| stream::reset(self.mac, it.port)));
        (self.sweep, self.gap_since, self.acknowledgement) = (None, None, None);
    }

    fn refuse(&mut self, port: u16) {
        self.answers.push(stream::reset(self.mac, port));
        self.is_catching_up |= !self.is_fed;
    }

    /// Asks the guest how far it has got, since another host may have acknowledged what never came here.
    /// Without a connection, it ends the one on `port` that FRR may think it still has.
    pub fn check_connection(&mut self, port: u16) {
        match self.connection {
            Some(connection) => self.answers.push(stream::keepalive(self.mac, connection)),
            None if !self.is_fed => self.refuse(port),
            None => {}
        }
    }

    /// An interface has been wired to something else.
    pub fn forget_neighbours(&mut self, interface: u16) {
        self.neighbours.forget(|(other, _), _| other == interface, &mut self.changes);
        self.neighbours.own.retain(|&(other, _)| other != interface);
    }

    /// Call it once a second. Returns the probes to send on the interfaces that are `wired`.
    pub fn tick(&mut self, wired: impl Fn(u16) -> bool, now: Instant) -> Vec<Vec<u8>> {
        if self.gap_since.is_some_and(|since| now - since > GAP_TIMEOUT) {
            self.hang_up();
        }
        if let Some([opened, grew]) = &mut self.sweep {
            if self.fib.fresh() > self.most {
                (self.most, *grew) = (self.fib.fresh(), now);
            }
            let has_rested = |time| now - *grew > time || now - *opened > LONGEST_WAIT;
            let [is_settled, is_quiet] = [SETTLED, QUIET].map(has_rested);
            if is_settled && std::mem::take(&mut self.is_catching_up) {
                self.changes.push(Change::Trusted(self.is_trusted()));
            }
            if is_quiet {
                self.sweep = None;
                self.fib.sweep(&mut self.changes);
            }
        }
        self.unreported = (self.unreported.0 + u8::from(self.unreported.1), false);
        if self.unreported.0 >= MAX_UNREPORTED {
            self.set_obstacles(Obstacles::default());
        }
        if self.links.forget(now) {
            self.changes.push(Change::Down(self.links.down()));
        }
        let due = self.neighbours.review(self.fib.next_hops(), now, &mut self.changes);
        let due = due.into_iter().filter(|&(interface, _)| wired(interface)).take(MAX_PROBES);
        due.map(|neighbour| self.neighbours.probe(self.mac, neighbour)).collect()
    }
}
