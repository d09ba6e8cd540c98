//! The ETR's side: the prefixes of this site's VMs, the answers about them, and who has asked.

use std::{
    hash::BuildHasher,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use segue_api::{
    Prefix,
    sites::{Crossing, Rloc, Stage},
};
use serde::{Deserialize, Serialize};

use super::{Datagram, Ignored, MINUTE_MS, Timer, Xtr};
use crate::{
    api::EidReport,
    wire::{Mapping, Message, Request},
};

const MAX_CLIENTS: usize = 65_536;
const MAX_CLIENTS_OF_A_PREFIX: usize = 1024;
/// How long Change Priority gets to follow the controller's word, before that alone decides.
const FOLLOW_MS: u64 = 2000;
/// A longer reply would make the gateway an amplifier.
const MAX_RECORDS: usize = 4;

pub struct Eid {
    pub crossing: Option<Arc<Crossing>>,
    /// Where clients are told to send, if not here.
    pub elsewhere: Option<Vec<Rloc>>,
    /// A bit for each Map-Server that has acknowledged it.
    pub registered: u8,
}

impl Eid {
    pub fn stage(&self) -> Stage {
        self.crossing.as_ref().map_or(Stage::Here, |crossing| crossing.stage)
    }

    pub fn is_to_be_registered(&self) -> bool {
        self.elsewhere.is_none() && self.stage() != Stage::Away
    }

    /// By the controller's word.
    fn other_site(&self) -> Option<Vec<Rloc>> {
        let crossing = self.crossing.as_ref();
        crossing
            .filter(|it| matches!(it.stage, Stage::Away | Stage::Coming))
            .map(|it| it.rlocs.clone())
    }
}

/// An xTR that may have a prefix in its cache.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Client {
    /// One behind it, which a solicitation must name.
    pub eid: Option<IpAddr>,
    pub until_ms: u64,
    /// What it sends before this was on its way when it was told.
    pub told_until_ms: u64,
}

impl Xtr {
    pub fn place(&mut self, prefix: Prefix, crossing: Option<Arc<Crossing>>) {
        let mut new = Eid { crossing, elsewhere: None, registered: 0 };
        let Some(eid) = self.database.get_mut(&prefix) else {
            new.elsewhere = new.other_site();
            self.database.insert(prefix, new);
            self.watch(prefix);
            return self.register_soon(prefix);
        };
        let key = |eid: &Eid| eid.crossing.as_ref().map(|crossing| crossing.key.clone());
        let is_same_move = key(eid) == key(&new);
        eid.crossing = new.crossing;
        match (eid.stage(), is_same_move) {
            (Stage::Here | Stage::Away, true) => {
                self.timers.set(Timer::Follow(prefix), self.now.ms + FOLLOW_MS)
            }
            // A Change Priority may be ahead of the controller.
            (_, true) => {}
            (_, false) => self.follow_controller(prefix),
        }
        self.watch(prefix);
    }

    pub fn release(&mut self, prefix: Prefix) {
        self.database.remove(&prefix);
        self.timers.cancel(Timer::Follow(prefix));
    }

    pub(super) fn follow_controller(&mut self, prefix: Prefix) {
        match self.database.get(&prefix).map(Eid::other_site) {
            Some(Some(rlocs)) => self.departed(prefix, rlocs),
            Some(None) => self.arrived(prefix),
            None => {}
        }
    }

    pub(super) fn owner(&self, address: Ipv6Addr) -> Option<Prefix> {
        let (&prefix, _) = self.database.range(..=Prefix::from(IpAddr::V6(address))).next_back()?;
        prefix.contains(address).then_some(prefix)
    }

    /// Once a VM has left, this site's locators stay in its mapping with the priority that bars them.
    pub(super) fn mapping(&self, prefix: Prefix) -> Mapping {
        let mut rlocs = self.settings.rlocs.clone();
        let dead = rlocs.iter_mut().filter(|rloc| self.dead_here.contains(&rloc.address));
        dead.for_each(|rloc| rloc.priority = Rloc::UNUSABLE);
        if let Some(others) = self.database.get(&prefix).and_then(|eid| eid.elsewhere.as_ref()) {
            rlocs.iter_mut().for_each(|rloc| rloc.priority = Rloc::UNUSABLE);
            rlocs.extend(others);
        }
        Mapping::new(prefix, self.settings.ttl_minutes, rlocs)
    }

    pub(super) fn asked(&mut self, request: &Request, datagram: &Datagram) -> Result<(), Ignored> {
        let owners = request.prefixes.iter().filter_map(|prefix| self.owner(prefix.first()));
        let mut prefixes: Vec<_> = owners.take(MAX_RECORDS).collect();
        prefixes.dedup();
        if prefixes.is_empty() {
            return Err("unknown-eid");
        }
        let is_direct = request.is_probe && request.inner_port.is_none();
        let candidates = if is_direct { &[datagram.remote.ip()][..] } else { &request.rlocs };
        let to =
            *candidates.iter().find(|&&to| self.settings.may_be_client(to)).ok_or("no-way-back")?;
        let local = self.settings.source_for(to).filter(|_| !is_direct).unwrap_or(datagram.local);
        let remote = SocketAddr::new(to, request.inner_port.unwrap_or(datagram.remote.port()));
        let (share, now) = (self.questions.hasher().hash_one(to) as u8, self.millis());
        if !(self.requester_limits[usize::from(share)].take(now) && self.reply_limit.take(now)) {
            return Err("rate-limited");
        }
        prefixes.iter().for_each(|&prefix| self.remember(prefix, remote.ip(), request.source_eid));
        let mappings: Vec<_> = prefixes.into_iter().map(|prefix| self.mapping(prefix)).collect();
        let probed = request.is_probe.then_some(datagram.local);
        let bytes = Message::reply(request.nonce, &mappings, &self.settings.own, probed);
        self.send_datagram("map-reply", Datagram { local, remote, bytes });
        Ok(())
    }

    /// One that finds no room is told when its packets come to the old site.
    pub(super) fn remember(&mut self, prefix: Prefix, rloc: IpAddr, eid: Option<IpAddr>) {
        let has_room = || {
            self.clients.len() < MAX_CLIENTS
                && self.clients_of(prefix).count() < MAX_CLIENTS_OF_A_PREFIX
        };
        if self.clients.contains_key(&(prefix, rloc)) || has_room() {
            let until_ms = self.now.ms + u64::from(self.settings.ttl_minutes) * MINUTE_MS;
            let client = self.clients.entry((prefix, rloc)).or_insert(Client {
                eid,
                until_ms,
                told_until_ms: 0,
            });
            (client.eid, client.until_ms) = (eid.or(client.eid), until_ms);
        }
    }

    pub(super) fn clients_of(&self, prefix: Prefix) -> impl Iterator<Item = IpAddr> {
        let all = self.clients.range((prefix, Ipv4Addr::UNSPECIFIED.into())..).map(|(&key, _)| key);
        all.take_while(move |&(of, _)| of == prefix).map(|(_, rloc)| rloc)
    }

    pub(super) fn eid_reports(&self) -> Vec<EidReport> {
        let report = |(&prefix, eid): (&Prefix, &Eid)| EidReport {
            prefix,
            rlocs: self.mapping(prefix).rlocs,
            here: eid.elsewhere.is_none(),
            registered: eid.is_to_be_registered()
                && eid.registered.count_ones() as usize == self.settings.servers.len(),
            clients: self.clients_of(prefix).collect(),
        };
        self.database.iter().map(report).collect()
    }
}
