//! Telling a peer what differs between the best routes and its Adj-RIB-Out.

use std::{net::Ipv6Addr, sync::Arc};

use foldhash::HashMap;
use segue_api::mapped;

use super::{
    Peer, PeerState, STEP, Speaker,
    decision::{GRACEFUL_SHUTDOWN, Source},
};
use crate::{
    path::Path,
    table::Slot,
    wire::{self, Encoder, Families},
};

/// No more is written for a peer that has this much waiting.
const BACKLOG: usize = 64 << 10;
/// RFC 1997.
const NO_EXPORT: u32 = 0xffff_ff01;
const NO_ADVERTISE: u32 = 0xffff_ff02;
const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;

/// The answer to a ROUTE-REFRESH (RFC 2918), as far as it has come.
#[derive(Clone, Copy)]
pub struct Replay {
    pub families: Families,
    next: Slot,
}

impl Replay {
    pub fn begin(replay: &mut Option<Self>, asked: Families) {
        let families = [0, 1].map(|it| asked[it] || replay.is_some_and(|old| old.families[it]));
        if asked != [false; 2] {
            *replay = Some(Self { families, next: 0 });
        }
    }
}

/// What each path has become for one peer, by its source, its address and whether it is for IPv4.
type Rewritten = HashMap<(Option<u8>, *const Path, bool), Option<Arc<Path>>>;

impl Peer {
    fn has_room(&mut self) -> bool {
        self.output().is_some_and(|output| output.len() < BACKLOG)
    }

    pub(super) fn has_work(&mut self) -> bool {
        (!self.pending.is_empty() || self.replay.is_some()) && self.has_room()
    }
}

impl Speaker {
    /// One step for one peer.
    pub(super) fn export(&mut self, index: usize) {
        let peer = &mut self.peers[index];
        if !peer.has_room() {
            return;
        }
        let (mut encoder, mut rewritten) = (Encoder::default(), Rewritten::default());
        if !peer.pending.is_empty() {
            for slot in peer.pending.take(STEP) {
                let path = self.offer(index, slot, &mut rewritten);
                let peer = &mut self.peers[index];
                if peer.set_announced(slot, path) {
                    encoder.add(self.table.prefix(slot), peer.announced.get(slot));
                }
            }
            // In messages of their own, so that a slot cannot be in both.
            self.send(index, std::mem::take(&mut encoder));
        }
        let peer = &mut self.peers[index];
        if let Some(Replay { families, next }) = peer.replay {
            let end = self.table.end().min(next + STEP as Slot);
            for (slot, path) in (next..end).filter_map(|it| Some((it, peer.announced.get(it)?))) {
                let prefix = self.table.prefix(slot);
                if families[usize::from(prefix.is_ipv4())] {
                    encoder.add(prefix, Some(path));
                }
            }
            peer.replay = (end < self.table.end()).then_some(Replay { families, next: end });
            self.send(index, encoder);
        }
        let peer = &mut self.peers[index];
        if peer.pending.is_empty() && peer.replay.is_none() {
            peer.caught_up();
        }
    }

    fn send(&mut self, index: usize, encoder: Encoder) {
        let (peer, mut count) = (&mut self.peers[index], 0);
        let wide = peer.negotiated.as_ref().is_some_and(|negotiated| negotiated.wide);
        if let Some(output) = peer.output() {
            encoder.finish(wide, |message| {
                output.extend_from_slice(message);
                count += 1;
            });
        }
        peer.counts.updates_sent += count;
    }

    /// What the peer is to have for a slot.
    fn offer(&mut self, index: usize, slot: Slot, rewritten: &mut Rewritten) -> Option<Arc<Path>> {
        let (mut best, prefix) = (self.best(slot), self.table.prefix(slot));
        let to = &self.peers[index];
        let (internal, negotiated) = (to.settings.is_internal(), to.negotiated.as_ref()?);
        // Other gateways have the routes of an arriving session from its source.
        let is_known =
            |it: &Peer| it.peer_state != PeerState::Inactive && it.awaits_source.is_none();
        if matches!(best, Source::Peer(from) if internal && !is_known(&self.peers[usize::from(from)]))
        {
            best = self.decide(slot, is_known);
        }
        let is_permitted = to.settings.permits(&to.settings.export, prefix);
        let from = match best {
            _ if !is_permitted || !negotiated.families[usize::from(prefix.is_ipv4())] => {
                return None;
            }
            Source::Nobody => return None,
            Source::Own => None,
            Source::Peer(from) => Some(from),
        };
        let learned = from.and_then(|from| {
            let from = &self.peers[usize::from(from)];
            Some((from, &**from.learned.get(slot)?))
        });
        let key = (from, learned.map_or(std::ptr::null(), |(_, path)| path), prefix.is_ipv4());
        if let Some(known) = rewritten.get(&key) {
            return known.clone();
        }
        let path = match learned {
            None if negotiated.gateway.is_some() => None,
            None => to.next_hop(&self.local, prefix.is_ipv4()).map(Path::new),
            Some((from, path)) => self.pass_on(from, path, to),
        };
        let path = path.map(|path| self.sign(path, learned.map(|(from, _)| from), to));
        let path =
            path.filter(|path| wire::fits(path, negotiated.wide)).map(|it| self.table.share(it));
        rewritten.insert(key, path.clone());
        path
    }

    /// A gateway carries nothing from the outside to the outside. So a learned route keeps its next
    /// hop, and goes to another AS only if that peer can reach the next hop itself.
    fn pass_on(&self, from: &Peer, path: &Path, to: &Peer) -> Option<Path> {
        let has = |wanted: &[u32]| wire::communities(&path.others).any(|it| wanted.contains(&it));
        let (settings, next_hop) = (&to.settings, path.next_hop);
        let is_barred = if settings.is_internal() {
            from.settings.is_internal()
                || has(&[NO_ADVERTISE])
                || (next_hop.is_unicast_link_local() && to.gateway().is_none())
        } else {
            from.id == to.id
                || has(&[NO_ADVERTISE, NO_EXPORT, NO_EXPORT_SUBCONFED])
                || path.as_path.numbers().any(|asn| asn == settings.peer_asn)
                || next_hop == mapped(settings.peer)
                || !self.are_neighbours(next_hop, mapped(settings.peer))
        };
        (!is_barred).then(|| path.clone())
    }

    /// Across families, it is only known that both are on the segment.
    fn are_neighbours(&self, one: Ipv6Addr, other: Ipv6Addr) -> bool {
        let subnets = self.local.subnet(one).zip(self.local.subnet(other));
        subnets.is_some_and(|(one, other)| one == other || one.is_ipv4() != other.is_ipv4())
    }

    /// Adds what is ours to say (RFC 4271, section 5.1).
    fn sign(&self, mut path: Path, from: Option<&Peer>, to: &Peer) -> Path {
        if to.settings.graceful_shutdown {
            path.others = wire::with_community(&path.others, GRACEFUL_SHUTDOWN);
        }
        if to.settings.is_internal() {
            path.local_pref =
                Some(from.map_or(Path::DEFAULT_LOCAL_PREF, |it| it.preference(&path)));
            path.session = to.gateway().and(from).and_then(|from| from.settings.mac());
            return path;
        }
        (0..=to.settings.prepend).for_each(|_| path.as_path.prepend(self.local.asn));
        let (med, others) = (to.settings.med, wire::without_local_communities(&path.others));
        Path { med, others, local_pref: None, originator: None, session: None, ..path }
    }
}
