//! Which LISP routers may tunnel packets from which sources, and the tunnels that wait until that is known.
//!
//! A mapping that does not name the sender may only be out of date, as after a VM's move between two
//! other sites. So such a tunnel waits for a new one too. Later ones of the same sender and source wait
//! behind it.

use std::{net::Ipv6Addr, sync::Arc};

use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;
use segue_api::Prefix;
use segue_forwarder::{
    graph::DropReason,
    srv6::{Excerpt, Hold, HoldMemory, Millis},
    state::{Batch, Origin},
};

use super::mappings::find;

const MAX_CLAIMS: usize = 256;
/// So that one sender leaves room for others.
const MAX_CLAIMS_OF_A_SENDER: usize = 64;
const MAX_WAITING_PACKETS: usize = 8192;
const MAX_WAITING_BYTES: usize = 32 << 20;
const MAX_WAIT_MS: u32 = 3000;

/// A tunnel's outer source, and its inner one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Claim {
    pub rloc: Ipv6Addr,
    pub source: Ipv6Addr,
}

pub struct Senders {
    /// The locators of each cached mapping. A negative one has none.
    mapped: PrefixMap<Ipv6Net, Arc<[Ipv6Addr]>>,
    /// The locators of the configured peers, which also pass on the packets of others.
    pub peers: Vec<Ipv6Addr>,
    waiting: foldhash::HashMap<Claim, Hold>,
    memory: HoldMemory,
}

impl Default for Senders {
    fn default() -> Self {
        let (mapped, peers, waiting) = Default::default();
        Self { mapped, peers, waiting, memory: HoldMemory::new(MAX_WAITING_BYTES) }
    }
}

impl Senders {
    pub fn set(&mut self, prefix: Prefix, rlocs: Option<Arc<[Ipv6Addr]>>) {
        match rlocs {
            Some(rlocs) => self.mapped.insert(prefix.mapped(), rlocs),
            None => self.mapped.remove(&prefix.mapped()),
        };
    }

    /// Whether the source's mapping names the sender. `None` if the source is behind no known router.
    #[inline]
    pub fn covers(&self, Claim { rloc, source }: Claim) -> Option<bool> {
        let rlocs = find(&self.mapped, source).filter(|rlocs| !rlocs.is_empty())?;
        Some(rlocs.contains(&rloc))
    }

    #[inline]
    pub fn is_awaited(&self, claim: Claim) -> bool {
        !self.waiting.is_empty() && self.waiting.contains_key(&claim)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    #[cold]
    pub fn wait(&mut self, claim: Claim, tunnel: &[u8], now: Millis) -> Result<(), DropReason> {
        let of_sender = || self.waiting.keys().filter(|other| other.rloc == claim.rloc).count();
        if !self.is_awaited(claim)
            && (self.waiting.len() >= MAX_CLAIMS || of_sender() >= MAX_CLAIMS_OF_A_SENDER)
        {
            return Err(DropReason::SPOOFED_SOURCE);
        }
        let queue = self.waiting.entry(claim).or_insert_with(|| Hold::new(MAX_WAITING_PACKETS));
        queue.push(tunnel, now, &mut self.memory).or(Err(DropReason::SPOOFED_SOURCE))
    }

    pub fn claims(&self) -> impl Iterator<Item = Claim> {
        self.waiting.keys().copied()
    }

    /// Pushes up to `room` tunnels whose senders are now known, and drops those that waited too long.
    pub fn release(&mut self, batch: &mut Batch<'_>, mut room: usize, now: Millis) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|&claim, queue| {
            let is_covered = self.covers(claim) == Some(true);
            while batch.room() > 0
                && let Some((bytes, since)) = queue.front()
            {
                if is_covered && room > 0 {
                    room -= 1;
                    batch.push(|packet| {
                        packet.meta_mut().origin = Origin::Released;
                        packet.copy_from(bytes)
                    });
                } else if now.since(since) > MAX_WAIT_MS {
                    batch.discard(bytes, DropReason::SPOOFED_SOURCE);
                } else {
                    break;
                }
                queue.pop(&mut self.memory);
            }
            !queue.is_empty()
        });
        self.waiting = waiting;
    }

    pub(super) fn held(&self) -> usize {
        self.waiting.values().map(Hold::len).sum()
    }

    pub(super) fn queues(&self) -> impl Iterator<Item = (&Ipv6Addr, &Hold)> {
        self.waiting.iter().map(|(claim, queue)| (&claim.source, queue))
    }

    pub(super) fn excerpts(&mut self, now: Millis) -> Vec<(Claim, Excerpt)> {
        let queues = self.waiting.iter_mut();
        queues.map(|(&claim, queue)| (claim, queue.excerpt(true, usize::MAX, now))).collect()
    }

    pub(super) fn catch_up(
        &mut self,
        claim: Claim,
        excerpt: &Excerpt,
        now: Millis,
    ) -> anyhow::Result<()> {
        let queue = self.waiting.entry(claim).or_insert_with(|| Hold::new(MAX_WAITING_PACKETS));
        queue.catch_up(excerpt, now, &mut self.memory)
    }
}
