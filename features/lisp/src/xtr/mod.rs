//! The xTR's control plane (RFC 9301), without sockets or clock: datagrams, locations and the
//! workers' notes go in, and datagrams and changes to the map cache come out.

mod cache;
mod changes;
mod database;
mod reachability;
mod registration;
mod timers;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::{IpAddr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use segue_api::Prefix;
use segue_forwarder::{srv6::Millis, state::Bucket};
use serde::{Deserialize, Serialize};

use self::{
    cache::{Cached, Question},
    changes::{Sender, Telling},
    database::{Client, Eid},
    reachability::Watched,
    registration::Registration,
    timers::{Timer, Timers},
};
use super::config::Settings;
use crate::{
    api::{CONTROL_PORT, LispReport},
    mappings::{News, Note, Way},
    wire::{Malformed, Message},
};

const MINUTE_MS: u64 = 60_000;
/// How long stored locations wait for a controller before they are registered all the same.
const UNINFORMED_MS: u64 = 10_000;

#[derive(Clone, Copy, Default)]
pub struct Time {
    /// On a clock that never steps, and that the next process has too.
    pub ms: u64,
    pub unix_us: u64,
}

#[derive(Clone, Debug)]
pub struct Datagram {
    /// The gateway's own address.
    pub local: IpAddr,
    pub remote: SocketAddr,
    pub bytes: Vec<u8>,
}

/// What a successor would otherwise have to learn again.
#[derive(Default, Serialize, Deserialize)]
pub struct SavedState {
    cache: Vec<Cached>,
    clients: Vec<(Prefix, IpAddr, Client)>,
}

/// Why a message changes nothing, as it is counted.
type Ignored = &'static str;

pub struct Xtr {
    pub datagrams: Vec<Datagram>,
    /// For [`Mappings::set`](crate::mappings::Mappings::set).
    pub ways: Vec<(Prefix, Option<(Way, bool)>)>,
    /// The locators of each mapping that has changed.
    pub senders: Vec<(Prefix, Option<Arc<[Ipv6Addr]>>)>,
    /// The locators of other sites that do not answer, when they have changed.
    pub dead: Option<Vec<Ipv6Addr>>,
    settings: Settings,
    now: Time,
    started_us: u64,
    last_nonce: u64,
    timers: Timers,

    cache: BTreeMap<Prefix, Cached>,
    questions: HashMap<IpAddr, Question>,
    question_limit: Bucket<1, 256>,
    /// The index of the resolver that answered last.
    resolver: usize,
    /// The questions in a row that have had no reply.
    unanswered: usize,
    /// The locators of other sites that are probed, and those of this one that are not to be used.
    watched: BTreeMap<IpAddr, Watched>,
    dead_here: Vec<IpAddr>,

    database: BTreeMap<Prefix, Eid>,
    clients: BTreeMap<(Prefix, IpAddr), Client>,
    /// Requesters share these by their address, so that one cannot use up the limit for all.
    requester_limits: [Bucket<10, 256>; 256],
    reply_limit: Bucket<1, 1024>,
    notice_limit: Bucket<1, 1024>,
    unregistered: BTreeSet<Prefix>,
    registrations: HashMap<u64, Registration>,

    tellings: HashMap<(Prefix, IpAddr), Telling>,
    /// The highest nonce of each sender's Change Priority, for as long as a lower one is fresh.
    seen: HashMap<(Prefix, Sender), u64>,
    /// Received, sent and ignored.
    counts: [BTreeMap<&'static str, u64>; 3],
}

impl Xtr {
    pub fn new(settings: Settings, now: Time) -> Self {
        let mut timers = Timers::default();
        timers.set(Timer::Minute, now.ms + MINUTE_MS);
        timers.set(Timer::Pace, now.ms + UNINFORMED_MS);
        let (datagrams, ways, cache, questions, question_limit, counts) = Default::default();
        let (database, clients, reply_limit, unregistered, registrations, tellings, seen) =
            Default::default();
        Self {
            datagrams,
            ways,
            senders: Vec::new(),
            settings,
            now,
            started_us: now.unix_us,
            last_nonce: 0,
            timers,
            cache,
            questions,
            question_limit,
            resolver: 0,
            unanswered: 0,
            watched: BTreeMap::new(),
            dead_here: Vec::new(),
            dead: None,
            database,
            clients,
            requester_limits: [Bucket::default(); _],
            reply_limit,
            notice_limit: Bucket::default(),
            unregistered,
            registrations,
            tellings,
            seen,
            counts,
        }
    }

    /// The locations are the controller's. A stored one may be of a VM that another site has by now.
    pub fn inform(&mut self) {
        self.timers.set(Timer::Pace, self.now.ms);
    }

    /// Its locators must be the same.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.settings = settings;
        self.database.values_mut().for_each(|eid| eid.registered = 0);
        self.register_all();
    }

    /// Sets the time, and does what is due.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
        while let Some((_, timer)) = self.next_timer().filter(|&(ms, _)| ms <= now.ms) {
            self.timers.cancel(timer);
            match timer {
                Timer::Ask(address) => self.ask_again(address),
                Timer::Cached(prefix) => self.age(prefix),
                Timer::Pace => self.register_some(),
                Timer::Register(nonce) => self.register_again(nonce),
                Timer::Follow(prefix) => self.follow_controller(prefix),
                Timer::Tell(prefix, to) => self.tell_again(prefix, to),
                Timer::Probe(rloc) => self.probe(rloc),
                Timer::Minute => {
                    self.timers.set(Timer::Minute, now.ms + MINUTE_MS);
                    self.clients.retain(|_, client| client.until_ms > now.ms);
                    self.seen.retain(|_, &mut nonce| changes::is_fresh(nonce, now));
                    self.register_all();
                }
            }
        }
    }

    fn next_timer(&self) -> Option<(u64, Timer)> {
        self.timers.iter().next()
    }

    pub fn next_due_ms(&self) -> u64 {
        self.next_timer().map_or(u64::MAX, |(ms, _)| ms)
    }

    /// Says whether the message was accepted.
    pub fn receive(&mut self, datagram: &Datagram) -> bool {
        let (from, bytes) = (datagram.remote.ip(), &datagram.bytes);
        let (kind, outcome) = match Message::read(bytes) {
            Ok(Message::Change(it)) if it.is_acknowledgement => {
                ("change-priority-ack", self.acknowledged(&it, from, bytes))
            }
            Ok(Message::Change(it)) => ("change-priority", self.changed(it, datagram)),
            Ok(Message::Request(it)) if it.solicits => ("solicit-map-request", self.solicited(&it)),
            Ok(Message::Request(it)) => ("map-request", self.asked(&it, datagram)),
            Ok(Message::Reply { nonce, mappings }) if self.is_probe(from, nonce) => {
                self.probed(from, &mappings);
                ("probe-reply", Ok(()))
            }
            Ok(Message::Reply { nonce, mappings }) => {
                ("map-reply", self.answered(nonce, mappings, from))
            }
            Ok(Message::Notify { nonce, mappings }) => {
                ("map-notify", self.notified(nonce, &mappings, bytes))
            }
            Err(Malformed::Unsupported(_)) => ("", Err("unsupported")),
            Err(_) => ("", Err("malformed")),
        };
        let [received, _, ignored] = &mut self.counts;
        *outcome.map_or_else(|why| ignored.entry(why), |()| received.entry(kind)).or_default() += 1;
        outcome.is_ok()
    }

    pub fn note(&mut self, Note { source, destination, news }: Note) {
        let (source, destination) = (source.to_canonical(), destination.to_canonical());
        match news {
            News::Unmapped => self.ask(source, destination, false),
            News::Disputed => self.ask_anew(source, destination),
            News::Client(client) => self.still_sends(client.to_canonical(), source, destination),
        }
    }

    fn send(&mut self, kind: &'static str, to: IpAddr, bytes: Vec<u8>) {
        if let Some(local) = self.settings.source_for(to) {
            self.send_datagram(kind, Datagram { local, remote: (to, CONTROL_PORT).into(), bytes });
        }
    }

    fn send_datagram(&mut self, kind: &'static str, datagram: Datagram) {
        *self.counts[1].entry(kind).or_default() += 1;
        self.datagrams.push(datagram);
    }

    /// It rises across restarts too, so that the receiver can tell a replay.
    fn rising_nonce(&mut self) -> u64 {
        self.last_nonce = self.now.unix_us.max(self.last_nonce + 1);
        self.last_nonce
    }

    fn millis(&self) -> Millis {
        Millis(self.now.ms as u32)
    }

    pub fn counts(&self) -> [BTreeMap<String, u64>; 3] {
        self.counts
            .each_ref()
            .map(|all| all.iter().map(|(&name, &count)| (name.into(), count)).collect())
    }

    pub fn report(&self, now: Time) -> LispReport {
        let [received, sent, ignored] = self.counts();
        let (rlocs, database, cache) =
            (self.settings.rlocs.clone(), self.eid_reports(), self.cache_reports(now.ms));
        LispReport { rlocs, database, cache, received, sent, ignored }
    }

    pub fn memory(&self) -> SavedState {
        let clients = self.clients.iter().map(|(&(prefix, rloc), &client)| (prefix, rloc, client));
        SavedState { cache: self.cache.values().cloned().collect(), clients: clients.collect() }
    }

    pub fn recall(&mut self, SavedState { cache, clients }: SavedState) {
        cache.into_iter().for_each(|cached| self.install(cached));
        self.clients = clients.into_iter().map(|(prefix, rloc, it)| ((prefix, rloc), it)).collect();
    }
}

/// A Map-Reply is believed on its nonce alone, so that must not be guessed.
fn random_nonce() -> u64 {
    u64::from_ne_bytes(segue_api::random().expect("a short read of random bytes does not fail"))
}
