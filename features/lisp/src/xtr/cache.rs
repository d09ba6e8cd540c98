//! The ITR's side: asking for mappings, and keeping them for as long as they hold.

use std::net::IpAddr;

use ipnet::IpNet;
use segue_api::{Prefix, sites::Rloc};
use serde::{Deserialize, Serialize};

use super::{Ignored, MINUTE_MS, Timer, Xtr, random_nonce};
use crate::{
    api::{CONTROL_PORT, CacheReport, MAX_RLOCS},
    mappings::Way,
    wire::{Action, Mapping, Request},
};

const MAX_CACHED: usize = 65_536;
const MAX_QUESTIONS: usize = 1024;
/// One request a second for an address, as section 5.3 asks.
const ASK_AGAIN_MS: u64 = 1000;
const TRIES: usize = 3;
/// After this many questions in a row without a reply, no packet waits for the next.
const RESOLVERS_ARE_DOWN: usize = 2;
/// For how much longer an address that nobody answers for keeps its way, or is taken to be no EID.
const UNANSWERED_MS: u64 = 15_000;
/// Long enough for the packets that have waited to leave, and for a second between requests.
const SHORTEST_MS: u64 = 1500;
/// The shortest prefixes, of IPv4 and IPv6, that an ETR is believed for. It could claim all there is.
const WIDEST: [u8; 2] = [24, 48];
const LONGEST_MINUTES: u32 = 1440;
/// A mapping that is used this shortly before its end is renewed, so that no packet has to wait.
const RENEW_MS: u64 = 10_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Cached {
    pub(super) mapping: Mapping,
    renew_ms: u64,
    until_ms: u64,
    /// No solicitation is followed before this.
    deaf_until_ms: u64,
}

pub struct Question {
    request: Request,
    tries: usize,
    resolver: usize,
}

fn native(address: IpAddr) -> Mapping {
    Mapping { action: Action::Native, ..Mapping::new(address.into(), 0, Vec::new()) }
}

impl Xtr {
    fn cached(&self, address: IpAddr) -> Option<Prefix> {
        let nets = (0..=128).rev().filter_map(|len| IpNet::new(address, len).ok());
        nets.map(Prefix::from).find(|prefix| self.cache.contains_key(prefix))
    }

    /// A worker whose packets still wait asks again, so a question beyond the limits is only put off.
    pub(super) fn ask(&mut self, source: IpAddr, address: IpAddr, is_solicited: bool) {
        let is_known = |prefix| self.now.ms < self.cache[&prefix].renew_ms;
        if self.questions.contains_key(&address)
            || self.questions.len() >= MAX_QUESTIONS
            || (!is_solicited && self.cached(address).is_some_and(is_known))
            || !self.question_limit.take(self.millis())
        {
            return;
        }
        let request = Request {
            nonce: random_nonce(),
            is_solicited,
            source_eid: Some(source),
            rlocs: self.settings.own.clone(),
            prefixes: vec![address.into()],
            inner_port: Some(CONTROL_PORT),
            ..Request::default()
        };
        self.questions.insert(address, Question { request, tries: 0, resolver: self.resolver });
        self.ask_again(address);
        // The reply still counts. A VM's address would get nowhere without one.
        if self.unanswered >= RESOLVERS_ARE_DOWN
            && self.cached(address).is_none()
            && !self.settings.is_inside(address)
        {
            self.keep(native(address), UNANSWERED_MS);
        }
    }

    /// Asks even for a mapping that is cached, once a second.
    pub(super) fn ask_anew(&mut self, source: IpAddr, address: IpAddr) {
        match self.cached(address) {
            Some(prefix) => _ = self.refresh(prefix, source, address),
            None => self.ask(source, address, false),
        }
    }

    pub(super) fn ask_again(&mut self, address: IpAddr) {
        let Some(question) = self.questions.get_mut(&address) else { return };
        if question.tries == TRIES {
            self.questions.remove(&address);
            *self.counts[2].entry("unanswered").or_default() += 1;
            self.unanswered += 1;
            match self.cached(address).map(|prefix| &self.cache[&prefix]) {
                Some(old) if old.until_ms > self.now.ms + UNANSWERED_MS => {}
                old => {
                    self.keep(old.map_or(native(address), |old| old.mapping.clone()), UNANSWERED_MS)
                }
            }
            return;
        }
        question.resolver += usize::from(question.tries > 0);
        question.resolver %= self.settings.resolvers.len();
        question.tries += 1;
        let (to, bytes) = (self.settings.resolvers[question.resolver], question.request.write());
        self.send("map-request", to, bytes);
        self.timers.set(Timer::Ask(address), self.now.ms + ASK_AGAIN_MS);
    }

    /// Takes the longest mapping that covers the address, and those within it (section 5.5).
    pub(super) fn answered(
        &mut self,
        nonce: u64,
        mut mappings: Vec<Mapping>,
        from: IpAddr,
    ) -> Result<(), Ignored> {
        let mut questions = self.questions.iter();
        let (&address, question) =
            questions.find(|(_, it)| it.request.nonce == nonce).ok_or("unknown-nonce")?;
        let covering = mappings.iter().filter(|it| it.prefix.contains(segue_api::mapped(address)));
        let mut best = covering.max_by_key(|it| it.prefix.length()).ok_or("not-asked-for")?.clone();
        (self.resolver, self.unanswered) = (question.resolver, 0);
        self.questions.remove(&address);
        self.timers.cancel(Timer::Ask(address));

        let widest = WIDEST[usize::from(address.is_ipv6())];
        if best.action == Action::Ask {
            (best.prefix, best.ttl_minutes) = (address.into(), 0);
        } else if best.prefix.length() < widest
            && !(best.rlocs.is_empty() && self.settings.resolvers.contains(&from))
        {
            best.prefix = IpNet::new_assert(address, widest).into();
        }
        let prefix = best.prefix;
        while let Some(old) = self.cached(address).filter(|old| old.length() > prefix.length()) {
            self.evict(old);
        }
        mappings.retain(|it| {
            prefix.overlaps(it.prefix)
                && it.prefix.length() > prefix.length()
                && it.action != Action::Ask
                && !self.cache.contains_key(&it.prefix)
        });
        mappings.into_iter().chain([best]).for_each(|mapping| self.learn(mapping));
        Ok(())
    }

    /// Routers differ in which field names the EID that has changed. Nothing in the message is
    /// believed: the mapping system is asked (section 6.1).
    pub(super) fn solicited(&mut self, request: &Request) -> Result<(), Ignored> {
        let named = request.prefixes[0].first().to_canonical();
        let both =
            request.source_eid.into_iter().flat_map(|source| [(source, named), (named, source)]);
        let mut candidates = both.chain([(named, self.settings.own[0])]);
        let found =
            candidates.find_map(|(changed, ours)| Some((changed, ours, self.cached(changed)?)));
        let (changed, ours, prefix) = found.ok_or("unknown-eid")?;
        self.refresh(prefix, ours, changed)
    }

    pub(super) fn refresh(
        &mut self,
        prefix: Prefix,
        ours: IpAddr,
        changed: IpAddr,
    ) -> Result<(), Ignored> {
        let cached = self.cache.get_mut(&prefix).filter(|it| it.deaf_until_ms <= self.now.ms);
        cached.ok_or("rate-limited")?.deaf_until_ms = self.now.ms + ASK_AGAIN_MS;
        self.ask(ours, changed, true);
        Ok(())
    }

    /// Replaces a mapping that is cached, as a Change Priority with the C bit does.
    pub(super) fn redirect(&mut self, mapping: Mapping) {
        let address = mapping.prefix.first().to_canonical();
        // Its answer may be older.
        let was_asked = self.questions.remove(&address).is_some();
        let later = self.cache.range(mapping.prefix..).map(|(&prefix, _)| prefix);
        let within: Vec<_> = later.take_while(|it| mapping.prefix.contains(it.first())).collect();
        if was_asked || self.cached(address).is_some() || !within.is_empty() {
            within.into_iter().for_each(|prefix| self.evict(prefix));
            self.learn(mapping);
        }
    }

    fn learn(&mut self, mut mapping: Mapping) {
        // Packets for this site's own locators would come back to it.
        let ours =
            |rloc: &&mut Rloc| self.settings.rlocs.iter().any(|own| own.address == rloc.address);
        mapping.rlocs.iter_mut().filter(ours).for_each(|rloc| rloc.priority = Rloc::UNUSABLE);
        mapping.rlocs.sort_by_key(|rloc| rloc.priority);
        mapping.rlocs.truncate(2 * MAX_RLOCS);
        let lifetime_ms = u64::from(mapping.ttl_minutes.min(LONGEST_MINUTES)) * MINUTE_MS;
        self.keep(mapping, lifetime_ms.max(SHORTEST_MS));
    }

    fn keep(&mut self, mapping: Mapping, lifetime_ms: u64) {
        let deaf_until_ms = self.cache.get(&mapping.prefix).map_or(0, |old| old.deaf_until_ms);
        let until_ms = self.now.ms + lifetime_ms;
        let renew_ms = until_ms - RENEW_MS.min(lifetime_ms / 4);
        self.install(Cached { mapping, renew_ms, until_ms, deaf_until_ms });
    }

    pub(super) fn install(&mut self, cached: Cached) {
        let prefix = cached.mapping.prefix;
        let rlocs = cached.mapping.rlocs.iter().map(|rloc| segue_api::mapped(rloc.address));
        self.senders.push((prefix, Some(rlocs.collect())));
        self.cache.insert(prefix, cached);
        self.watch(prefix);
        let of_cache =
            |(_, timer)| if let Timer::Cached(prefix) = timer { Some(prefix) } else { None };
        let soonest =
            (self.cache.len() > MAX_CACHED).then(|| self.timers.iter().find_map(of_cache));
        soonest.flatten().into_iter().for_each(|prefix| self.evict(prefix));
        self.age(prefix);
    }

    pub(super) fn age(&mut self, prefix: Prefix) {
        let Some(cached) = self.cache.get(&prefix) else { return };
        if cached.until_ms <= self.now.ms {
            return self.evict(prefix);
        }
        let is_due = cached.renew_ms <= self.now.ms;
        self.timers
            .set(Timer::Cached(prefix), if is_due { cached.until_ms } else { cached.renew_ms });
        self.ways.push((prefix, Some((self.way(&cached.mapping), is_due))));
    }

    fn evict(&mut self, prefix: Prefix) {
        self.timers.cancel(Timer::Cached(prefix));
        if self.cache.remove(&prefix).is_some() {
            self.ways.push((prefix, None));
            self.senders.push((prefix, None));
        }
    }

    fn way(&self, mapping: &Mapping) -> Way {
        match (&mapping.rlocs[..], mapping.action) {
            ([], Action::None | Action::Native) => Way::Native,
            (rlocs, _) => {
                let alive = rlocs.iter().filter(|rloc| !self.is_dead(rloc.address)).copied();
                let own = self.settings.own_mapped();
                match crate::ways::way(&alive.collect::<Vec<_>>(), &own) {
                    Way::Drop => crate::ways::way(rlocs, &own),
                    way => way,
                }
            }
        }
    }

    pub(super) fn cache_reports(&self, now_ms: u64) -> Vec<CacheReport> {
        let report = |Cached { mapping, until_ms, .. }: &Cached| CacheReport {
            prefix: mapping.prefix,
            rlocs: mapping.rlocs.clone(),
            action: match self.way(mapping) {
                Way::Tunnel(_) => "encapsulate".into(),
                Way::Native => "native".into(),
                Way::Drop => "drop".into(),
            },
            expires_in_s: until_ms.saturating_sub(now_ms) / 1000,
        };
        self.cache.values().map(report).collect()
    }
}
