//! What a gateway's worker knows of LISP: its map cache, the VMs that cross between sites, and the
//! packets that wait for a mapping.
//!
//! While any packet waits for an address, newer ones wait behind it, so none overtakes.

use std::{hash::BuildHasher, io, net::Ipv6Addr, sync::Arc};

use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;
use segue_api::{
    NetworkId, NetworkPrefix, Prefix,
    report::WaitReport,
    sites::{Crossing, Stage},
};
use segue_forwarder::{
    graph::DropReason,
    handover::Sealed,
    ip,
    srv6::{Excerpt, Hold, HoldMemory, Millis},
    state::{Batch, Bucket, Feature, Origin},
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::Sender;

use super::senders::Senders;
use crate::{drops, senders::Claim, ways};

const MAX_UNRESOLVED: usize = 256;
const MAX_WAITING_PACKETS: usize = 8192;
const MAX_WAITING_BYTES: usize = 64 << 20;
/// The control thread gives up on the mapping system before this, and says what to do.
const MAX_WAIT_MS: u32 = 4000;
/// Notes share these slots, which keep one from being repeated for `NOTE_AGAIN_MS`.
const SLOTS: usize = 256;
const NOTE_AGAIN_MS: u32 = 250;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    /// To one of these locators, each with the sum of the weights up to and including its own.
    Tunnel(Arc<[(Ipv6Addr, usize)]>),
    Native,
    Drop,
}

/// A VM that has moved, or is moving, between this site and another.
#[derive(Clone)]
pub struct Detour {
    pub stage: Stage,
    pub relays: bool,
    /// To the other site, and all of that site's locators.
    pub way: Way,
    pub rlocs: Vec<Ipv6Addr>,
}

/// For the control thread. Each is about a packet from `source` to `destination`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub news: News,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum News {
    /// The destination's mapping is wanted.
    Unmapped,
    /// It is wanted anew, since a router that it does not name has sent from that address.
    Disputed,
    /// This xTR has sent the packet to a VM that leaves.
    Client(Ipv6Addr),
}

pub struct Mappings {
    /// This gateway's own. There is none unless it speaks LISP.
    pub rlocs: Vec<Ipv6Addr>,
    /// Those of other sites that do not answer.
    pub dead: Vec<Ipv6Addr>,
    /// The destinations that are looked up.
    pub eids: Vec<Prefix>,
    pub notes: Option<Sender<Note>>,
    pub senders: Senders,
    /// Each way, and whether its next packet is to have it renewed.
    cache: PrefixMap<Ipv6Net, (Way, bool)>,
    detours: PrefixMap<Ipv6Net, Detour>,
    waiting: foldhash::HashMap<Ipv6Addr, Hold>,
    memory: HoldMemory,
    noted: Box<[Option<(Note, Millis)>; SLOTS]>,
    note_limit: Bucket<1, 512>,
    /// When the addresses that packets wait for were last asked for.
    asked: Millis,
    stranger_limit: Bucket<10, 64>,
}

impl Default for Mappings {
    fn default() -> Self {
        let (rlocs, eids, notes, cache, detours, waiting) = Default::default();
        let (memory, noted) = (HoldMemory::new(MAX_WAITING_BYTES), Box::new([None; _]));
        let (note_limit, asked, stranger_limit) = Default::default();
        Self {
            rlocs,
            dead: Vec::new(),
            eids,
            notes,
            senders: Senders::default(),
            cache,
            detours,
            waiting,
            memory,
            noted,
            note_limit,
            asked,
            stranger_limit,
        }
    }
}

/// A short IPv6 prefix takes in the mapped addresses, but says nothing of IPv4.
pub(super) fn find<V>(table: &PrefixMap<Ipv6Net, V>, address: Ipv6Addr) -> Option<&V> {
    let (prefix, value) = table.get_lpm(&address.into())?;
    (segue_api::is_ipv4(prefix.addr()) == segue_api::is_ipv4(address)).then_some(value)
}

impl Mappings {
    pub fn set(&mut self, prefix: Prefix, entry: Option<(Way, bool)>) {
        match entry {
            Some(entry) => self.cache.insert(prefix.mapped(), entry),
            None => self.cache.remove(&prefix.mapped()),
        };
    }

    pub fn set_detour(&mut self, prefix: Prefix, detour: Option<Detour>) {
        match detour {
            Some(detour) => self.detours.insert(prefix.mapped(), detour),
            None => self.detours.remove(&prefix.mapped()),
        };
    }

    #[inline]
    pub fn may_be_eid(&self, address: Ipv6Addr) -> bool {
        self.eids.iter().any(|prefix| prefix.contains(address))
    }

    #[inline]
    pub fn detour(&self, address: Ipv6Addr) -> Option<&Detour> {
        (!self.detours.is_empty()).then(|| find(&self.detours, address))?
    }

    /// The locator to use in the place of `chosen`, which may be a dead one of a detour.
    #[inline]
    pub fn alive(&self, chosen: Ipv6Addr, destination: Ipv6Addr) -> Ipv6Addr {
        let detour = self.dead.contains(&chosen).then(|| self.detour(destination)).flatten();
        let fits = |rloc: &&Ipv6Addr| {
            let is_alike = |&own: &Ipv6Addr| segue_api::is_ipv4(own) == segue_api::is_ipv4(**rloc);
            !self.dead.contains(rloc) && self.rlocs.iter().any(is_alike)
        };
        *detour.and_then(|detour| detour.rlocs.iter().find(fits)).unwrap_or(&chosen)
    }

    /// Asks for the mapping if there is none, or if it is about to expire.
    #[inline]
    pub fn way(&mut self, source: Ipv6Addr, destination: Ipv6Addr, now: Millis) -> Option<&Way> {
        if find(&self.cache, destination).is_none_or(|&(_, is_due)| is_due) {
            self.note(Note { source, destination, news: News::Unmapped }, now);
        }
        find(&self.cache, destination).map(|(way, _)| way)
    }

    #[cold]
    pub fn note(&mut self, note: Note, now: Millis) {
        let hash = foldhash::fast::FixedState::default().hash_one((note.destination, note.news));
        let slot = &mut self.noted[hash as usize % SLOTS];
        let is_repeated = |(old, at): (Note, Millis)| {
            (old.destination, old.news) == (note.destination, note.news)
                && now.since(at) < NOTE_AGAIN_MS
        };
        if !slot.is_some_and(is_repeated)
            && self.note_limit.take(now)
            && self.notes.iter().all(|it| it.try_send(note).is_ok())
        {
            *slot = Some((note, now));
        }
    }

    #[inline]
    pub fn is_awaited(&self, destination: Ipv6Addr) -> bool {
        !self.waiting.is_empty() && self.waiting.contains_key(&destination)
    }

    /// Whether a packet that no guest has sent may go on. A scan from the outside must leave room
    /// for the guests' questions.
    pub fn admits_stranger(&mut self, destination: Ipv6Addr, now: Millis) -> bool {
        self.is_known(destination)
            || self.is_awaited(destination)
            || (self.waiting.len() < MAX_UNRESOLVED / 4 && self.stranger_limit.take(now))
    }

    fn is_known(&self, destination: Ipv6Addr) -> bool {
        find(&self.cache, destination).is_some()
            || self.detour(destination).is_some_and(|it| it.stage != Stage::Here)
    }

    #[cold]
    pub fn wait(&mut self, packet: &[u8], now: Millis) -> Result<(), DropReason> {
        let destination = ip::destination(packet);
        if self.waiting.len() >= MAX_UNRESOLVED && !self.is_awaited(destination) {
            return Err(drops::NO_MAPPING);
        }
        let queue =
            self.waiting.entry(destination).or_insert_with(|| Hold::new(MAX_WAITING_PACKETS));
        queue.push(packet, now, &mut self.memory).or(Err(drops::NO_MAPPING))
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Pushes up to `room` packets whose mapping is now known, and drops those that waited too long.
    pub fn release(&mut self, batch: &mut Batch<'_>, mut room: usize, now: Millis) {
        let (mut waiting, asks) =
            (std::mem::take(&mut self.waiting), now.since(self.asked) >= NOTE_AGAIN_MS);
        self.asked = if asks { now } else { self.asked };
        waiting.retain(|&destination, queue| {
            let is_known = self.is_known(destination);
            if let Some((bytes, _)) = queue.front().filter(|_| asks && !is_known) {
                self.note(
                    Note { source: ip::source(bytes), destination, news: News::Unmapped },
                    now,
                );
            }
            while batch.room() > 0
                && let Some((bytes, since)) = queue.front()
            {
                if now.since(since) > MAX_WAIT_MS {
                    batch.discard(bytes, drops::NO_MAPPING);
                } else if is_known && room > 0 {
                    room -= 1;
                    batch.push(|packet| {
                        packet.meta_mut().origin = Origin::Released;
                        packet.copy_from(bytes)
                    });
                } else {
                    break;
                }
                queue.pop(&mut self.memory);
            }
            !queue.is_empty()
        });
        self.waiting = waiting;
    }
}

/// The packets that wait, for a successor.
#[derive(Serialize, Deserialize)]
struct SavedState {
    unmapped: Vec<(Ipv6Addr, Excerpt)>,
    unchecked: Vec<(Claim, Excerpt)>,
}

impl Feature for Mappings {
    fn name(&self) -> &'static str {
        "lisp"
    }

    fn held(&self) -> usize {
        self.waiting.values().map(Hold::len).sum::<usize>() + self.senders.held()
    }

    fn waits(&self, now: Millis) -> Vec<WaitReport> {
        self.waiting
            .iter()
            .chain(self.senders.queues())
            .map(move |(address, packets)| WaitReport {
                waiting_for: "mapping".into(),
                address: address.to_canonical(),
                held: packets.len() as u64,
                oldest_ms: packets.oldest_ms(now),
            })
            .collect()
    }

    fn relocate(
        &mut self,
        NetworkPrefix { network, prefix }: NetworkPrefix,
        crossing: Option<&Crossing>,
    ) {
        if network == NetworkId::DEFAULT && !self.rlocs.is_empty() {
            self.set_detour(prefix, crossing.map(|crossing| ways::detour(crossing, &self.rlocs)));
        }
    }

    fn save(&mut self, now: Millis) -> io::Result<Option<Sealed>> {
        let unmapped = self
            .waiting
            .iter_mut()
            .map(|(&address, queue)| (address, queue.excerpt(true, usize::MAX, now)))
            .collect();
        Sealed::new(&SavedState { unmapped, unchecked: self.senders.excerpts(now) }).map(Some)
    }

    fn restore(&mut self, saved: Sealed, now: Millis) -> anyhow::Result<()> {
        let SavedState { unmapped, unchecked } = saved.open()?;
        for (address, excerpt) in unmapped {
            let queue =
                self.waiting.entry(address).or_insert_with(|| Hold::new(MAX_WAITING_PACKETS));
            queue.catch_up(&excerpt, now, &mut self.memory)?;
        }
        unchecked
            .iter()
            .try_for_each(|(claim, excerpt)| self.senders.catch_up(*claim, excerpt, now))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn its_part_of_a_hand_over_is_read() {
        segue_forwarder::handover::assert_reads::<super::SavedState>(
            r#"{"unmapped":[["2001:db8::1",{"front":0,"start":0,"records":0,"now":3}]],
        "unchecked":[[{"rloc":"2001:db8:c::2","source":"2001:db8:e::2"},{"front":0,"start":0,"records":1,"now":3}]]}"#,
        );
    }
}
