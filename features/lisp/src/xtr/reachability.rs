//! Which locators work (RFC 9301, section 7): this site's, by what its gateways say to each other, and
//! those of other sites, by RLOC probes wherever there is a choice.

use std::{
    collections::{BTreeSet, VecDeque},
    net::IpAddr,
    ops::Bound::{Excluded, Included, Unbounded},
};

use segue_api::{
    Prefix,
    sites::{Rloc, Stage},
};
use segue_forwarder::gateway_probe::{INTERVAL, MISSES};

use super::{Timer, Xtr, random_nonce};
use crate::wire::{Mapping, Request};

const MAX_WATCHED: usize = 256;
/// A reply may be this many probes late.
const MAX_NONCES: usize = 20;
/// For an xTR that has not agreed to more (section 5.3).
const STRANGERS_INTERVAL_MS: u64 = 1000;

#[derive(Default)]
pub struct Watched {
    /// The prefixes that it has been a locator of. After a miss, the next is asked for.
    prefixes: BTreeSet<Prefix>,
    last: Option<Prefix>,
    /// Of the latest probes, and how many have gone since the last reply.
    nonces: VecDeque<u64>,
    missed: u8,
    has_replied: bool,
    is_dead: bool,
}

impl Xtr {
    /// `dead` has a bit for each of this site's locators.
    pub fn set_dead_rlocs(&mut self, dead: u16) {
        let all = self.settings.bits().filter(|(_, bit)| dead & bit != 0);
        let dead: Vec<_> = all.map(|(address, _)| address).collect();
        if dead != self.dead_here {
            tracing::info!(?dead, "the site's usable RLOCs have changed");
            self.dead_here = dead;
            self.register_all();
            self.solicit_all();
        }
    }

    /// The locators that packets for `prefix` could go to, and whether they are those of a move.
    fn choices(&self, prefix: Prefix) -> (Vec<IpAddr>, bool) {
        let crossing = self.database.get(&prefix).and_then(|eid| eid.crossing.as_ref());
        let crossing = crossing.filter(|it| it.stage != Stage::Here).map(|it| &it.rlocs);
        let rlocs = crossing.or(self.cache.get(&prefix).map(|cached| &cached.mapping.rlocs));
        let usable = rlocs.into_iter().flatten().filter(|rloc| rloc.priority != Rloc::UNUSABLE);
        let mut all: Vec<_> =
            usable.map(|rloc| rloc.address).filter(|&it| self.settings.may_be_client(it)).collect();
        all.truncate(if all.len() > 1 { all.len() } else { 0 });
        (all, crossing.is_some())
    }

    pub(super) fn watch(&mut self, prefix: Prefix) {
        for rloc in self.choices(prefix).0 {
            if self.watched.len() < MAX_WATCHED || self.watched.contains_key(&rloc) {
                self.watched.entry(rloc).or_default().prefixes.insert(prefix);
                self.timers.set_unless_set(Timer::Probe(rloc), self.now.ms);
            }
        }
    }

    pub(super) fn is_dead(&self, rloc: IpAddr) -> bool {
        self.watched.get(&rloc).is_some_and(|watched| watched.is_dead)
    }

    /// Forgets the prefixes that no longer have this locator, as far as the next that has.
    fn next_prefix(&mut self, rloc: IpAddr) -> Option<Prefix> {
        loop {
            let watched = self.watched.get_mut(&rloc)?;
            let later = watched.prefixes.range((
                watched.last.map_or(
                    Unbounded,
                    if watched.missed > 0 || !watched.has_replied { Excluded } else { Included },
                ),
                Unbounded,
            ));
            let prefix = *later.chain(&watched.prefixes).next()?;
            watched.last = Some(prefix);
            if self.choices(prefix).0.contains(&rloc) {
                return Some(prefix);
            }
            self.watched.get_mut(&rloc)?.prefixes.remove(&prefix);
        }
    }

    pub(super) fn probe(&mut self, rloc: IpAddr) {
        let Some(prefix) = self.next_prefix(rloc) else {
            self.set_dead(rloc, false);
            return drop(self.watched.remove(&rloc));
        };
        let (choices, is_of_a_move) = self.choices(prefix);
        let is_known = is_of_a_move || self.settings.peer(rloc).is_some();
        let interval_ms =
            if is_known { INTERVAL.as_millis() as u64 } else { STRANGERS_INTERVAL_MS };
        // Not every site answers probes, and the first reply takes a round trip.
        let answers =
            choices.iter().any(|it| self.watched.get(it).is_some_and(|it| it.has_replied));
        let (nonce, watched) = (random_nonce(), self.watched.entry(rloc).or_default());
        let is_dead = watched.missed >= MISSES;
        watched.missed = watched.missed.saturating_add(answers.into());
        watched.nonces.push_front(nonce);
        watched.nonces.truncate(MAX_NONCES);
        let (rlocs, prefixes) = (self.settings.own.clone(), vec![prefix]);
        let request = Request { nonce, is_probe: true, rlocs, prefixes, ..Request::default() };
        self.send("rloc-probe", rloc, request.write());
        self.timers.set(Timer::Probe(rloc), self.now.ms + interval_ms);
        self.set_dead(rloc, is_dead);
    }

    pub(super) fn is_probe(&self, from: IpAddr, nonce: u64) -> bool {
        self.watched.get(&from).is_some_and(|watched| watched.nonces.contains(&nonce))
    }

    /// Nothing in the reply is believed: if it bars its own locator, the mapping system is asked.
    pub(super) fn probed(&mut self, rloc: IpAddr, mappings: &[Mapping]) {
        let watched = self.watched.entry(rloc).or_default();
        (watched.missed, watched.has_replied) = (0, true);
        for Mapping { prefix, rlocs, .. } in mappings {
            let known = self.choices(*prefix).0;
            let mut usable = rlocs.iter().filter(|it| it.priority != Rloc::UNUSABLE);
            // New locators are those of a move, which has signals of its own.
            if known.contains(&rloc)
                && usable.all(|it| it.address != rloc && known.contains(&it.address))
            {
                let _ = self.refresh(*prefix, self.settings.own[0], prefix.first().to_canonical());
            }
        }
        self.set_dead(rloc, false);
    }

    fn set_dead(&mut self, rloc: IpAddr, is_dead: bool) {
        let Some(watched) = self.watched.get_mut(&rloc).filter(|it| it.is_dead != is_dead) else {
            return;
        };
        watched.is_dead = is_dead;
        tracing::info!(%rloc, is_dead, "another site's RLOC has changed");
        watched.prefixes.clone().into_iter().for_each(|prefix| self.age(prefix));
        let dead = self.watched.iter().filter(|(_, watched)| watched.is_dead);
        self.dead = Some(dead.map(|(&rloc, _)| segue_api::mapped(rloc)).collect());
    }
}
