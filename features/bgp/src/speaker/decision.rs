//! The decision process (RFC 4271, section 9.1.2). Every next hop costs the same.

use std::{cmp::Reverse, net::Ipv6Addr};

use arrayvec::ArrayVec;

use super::{Peer, PeerState, Speaker};
use crate::{
    api::{MAX_SESSIONS, Session},
    path::Path,
    table::Slot,
    wire,
};

/// The session that a route has come by is about to end (RFC 8326).
pub const GRACEFUL_SHUTDOWN: u32 = 0xffff_0000;

/// Whose route is the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Nobody,
    Own,
    /// By its index.
    Peer(u8),
}

/// The degree of preference of a route that has come by `session`.
pub fn preference(session: &Session, path: &Path) -> u32 {
    let is_ending = session.graceful_shutdown
        || wire::communities(&path.others).any(|it| it == GRACEFUL_SHUTDOWN);
    if is_ending { 0 } else { path.local_pref.unwrap_or(session.local_pref) }
}

impl Peer {
    pub(super) fn preference(&self, path: &Path) -> u32 {
        preference(&self.settings, path)
    }
}

impl Speaker {
    pub(super) fn best(&mut self, slot: Slot) -> Source {
        if self.best.len() <= slot as usize {
            self.best.resize(self.table.end() as usize, None);
        }
        let best = self.best[slot as usize].unwrap_or_else(|| self.decide(slot, |_| true));
        self.best[slot as usize] = Some(best);
        best
    }

    /// Among the routes of the peers that `count`.
    pub(super) fn decide(&self, slot: Slot, counts: impl Fn(&Peer) -> bool) -> Source {
        if self.own.get(slot).is_some() {
            return if self.serving { Source::Own } else { Source::Nobody };
        }
        let mut routes = ArrayVec::<(u8, &Peer, &Path), MAX_SESSIONS>::new();
        for (index, peer) in (0..).zip(&self.peers) {
            if let Some(path) = peer.learned.get(slot)
                && counts(peer)
                && !self.is_echo(path)
                && (peer.gateway().is_some() || self.reaches(path.next_hop))
            {
                routes.push((index, peer, path));
            }
        }
        if routes.len() > 1 {
            let rank = |&(_, peer, path): &(u8, &Peer, &Path)| {
                (Reverse(peer.preference(path)), path.as_path.hops(), path.origin)
            };
            let top = routes.iter().map(rank).min();
            routes.retain(|route| Some(rank(route)) == top);
            let rivals = routes.clone();
            routes.retain(|(.., path)| {
                !rivals.iter().any(|(.., rival)| {
                    rival.as_path.neighbour() == path.as_path.neighbour()
                        && rival.med.unwrap_or(0) < path.med.unwrap_or(0)
                })
            });
        }
        let best = routes.iter().min_by_key(|(_, Peer { settings, negotiated, .. }, path)| {
            let id = path.originator.or(negotiated.as_ref().map(|negotiated| negotiated.peer_id));
            (settings.is_internal(), id, settings.peer, &settings.name)
        });
        best.map_or(Source::Nobody, |&(index, ..)| Source::Peer(index))
    }

    /// Section 9.1.2.1.
    fn reaches(&self, next_hop: Ipv6Addr) -> bool {
        self.local.subnet(next_hop).is_some()
            || next_hop.is_unicast_link_local()
            || self.underlay.reaches(next_hop)
    }

    /// Another gateway's copy of a route whose session is here now, and knows better.
    fn is_echo(&self, path: &Path) -> bool {
        let runs_it = |peer: &Peer| {
            peer.settings.mac() == path.session
                && matches!(peer.peer_state, PeerState::Active | PeerState::Frozen)
        };
        path.session.is_some() && self.peers.iter().any(runs_it)
    }
}
