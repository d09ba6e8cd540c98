//! All of a gateway's sessions and routes, without sockets or a clock. Bytes and the time go in;
//! bytes for the peers and routes for the workers come out.
//!
//! Nothing is done for a change when it happens, but to mark its slot. [`Speaker::work`] then does a
//! bounded part of what is due.

mod connection;
mod copy;
mod decision;
mod export;
mod graft;
mod import;
mod report;
mod session;
mod underlay;

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Instant,
};

use ipnet::Ipv6Net;
use segue_api::{Prefix, mapped};
use segue_forwarder::{srv6::Stop, state::Via};
use serde::{Deserialize, Serialize};

use crate::api::{End, Session, SessionCounts};

pub use self::decision::preference;
pub use self::{
    connection::{Connection, Negotiated, Side},
    graft::Frozen,
    report::Listed,
    underlay::Underlay,
};
use self::{copy::Copier, decision::Source, export::Replay, graft::Sync};
use super::{
    path::Path,
    table::{Column, Marks, Routes, Slot, Table},
};

/// The slots that one step of work takes, for each who is told of them.
const STEP: usize = 2048;

/// The gateway, as its speaker sees it. IPv4 addresses are in their mapped form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Local {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub locator: Stop,
    /// Of the outside interface.
    pub addresses: Vec<Ipv6Addr>,
    pub subnets: Vec<Prefix>,
    pub vm_prefixes: Vec<Prefix>,
    pub fabric: Vec<Prefix>,
}

impl Local {
    pub fn subnet(&self, address: Ipv6Addr) -> Option<Prefix> {
        self.subnets.iter().copied().find(|subnet| subnet.contains(address))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerState {
    Active,
    /// Its routes are being copied from where it is active.
    Inactive,
    /// Its connection has been read, and must stay as it is.
    Frozen,
    /// It has left. Its routes stay in use until the other gateway has announced them.
    Exported,
}

struct Peer {
    id: PeerId,
    settings: Session,
    peer_state: PeerState,
    connections: [Option<Connection>; 2],
    /// Known while it is established, here or where it is copied from.
    negotiated: Option<Negotiated>,
    /// No connection is made or taken before this.
    resting_until: Option<Instant>,
    /// Adj-RIB-In, after the filter, and Adj-RIB-Out.
    learned: Routes,
    announced: Routes,
    pending: Marks,
    replay: Option<Replay>,
    copier: Option<Copier>,
    /// It has just arrived. Its routes are kept from iBGP until the source has spoken, or until then.
    awaits_source: Option<Instant>,
    sync: Sync,
    counts: SessionCounts,
    last_error: Option<String>,
}

pub struct Speaker {
    local: Local,
    serving: bool,
    /// The kernel's routes to the outside, which lead to next hops that are in none of its subnets.
    underlay: Underlay,
    table: Table,
    /// The VM prefixes.
    own: Column<()>,
    peers: Vec<Peer>,
    last_id: u32,
    /// The outcome of the decision process, where that has run since the last change.
    best: Vec<Option<Source>>,
    /// What nobody's marks have yet.
    changed: Marks,
    installed: Column<Via>,
    uninstalled: Marks,
}

impl Speaker {
    pub fn new(local: Local) -> Self {
        let (table, own, peers, best, changed, installed, uninstalled) = Default::default();
        let mut speaker = Self {
            local: local.clone(),
            serving: false,
            underlay: Underlay::default(),
            table,
            own,
            peers,
            last_id: 0,
            best,
            changed,
            installed,
            uninstalled,
        };
        speaker.set_local(local);
        speaker
    }

    pub fn local(&self) -> &Local {
        &self.local
    }

    /// The AS number and the identifier may change only while there is no session.
    pub fn set_local(&mut self, local: Local) {
        self.own = Column::default();
        for &prefix in &local.vm_prefixes {
            self.own.set(self.table.slot(prefix), Some(()));
        }
        self.local = local;
        (0..self.peers.len()).for_each(|index| self.import_again(index));
        self.touch_all();
    }

    pub fn set_underlay(&mut self, underlay: Underlay) {
        self.underlay = underlay;
        self.touch_all();
    }

    /// Call it when the kernel's routes have changed.
    pub fn review_underlay(&mut self) {
        if self.underlay.review() {
            self.touch_all();
        }
    }

    pub fn is_serving(&self) -> bool {
        self.serving
    }

    pub fn set_serving(&mut self, serving: bool) {
        if std::mem::replace(&mut self.serving, serving) != serving {
            let own: Vec<_> = self.own.iter().map(|(slot, ())| slot).collect();
            own.into_iter().for_each(|slot| self.touch(slot));
        }
    }

    pub fn add(&mut self, settings: Session, peer_state: PeerState) -> PeerId {
        self.last_id += 1;
        self.peers.push(Peer {
            id: PeerId(self.last_id),
            settings,
            peer_state,
            connections: [None, None],
            negotiated: None,
            resting_until: None,
            learned: Routes::default(),
            announced: Routes::default(),
            pending: Marks::default(),
            replay: None,
            copier: None,
            awaits_source: None,
            sync: Sync::default(),
            counts: SessionCounts::default(),
            last_error: None,
        });
        PeerId(self.last_id)
    }

    pub fn remove(&mut self, id: PeerId) {
        self.drop_exported(id);
        self.peers.retain(|peer| peer.id != id);
        self.touch_all();
    }

    pub fn settings(&self, id: PeerId) -> &Session {
        &self.peers[self.index(id)].settings
    }

    pub fn peer_state(&self, id: PeerId) -> PeerState {
        self.peers[self.index(id)].peer_state
    }

    fn index(&self, id: PeerId) -> usize {
        self.peers.binary_search_by_key(&id, |peer| peer.id).expect("its id outlives no session")
    }

    fn touch(&mut self, slot: Slot) {
        self.best.get_mut(slot as usize).map(Option::take);
        self.changed.insert(slot);
    }

    fn touch_all(&mut self) {
        self.best.clear();
        self.changed = self.table.all();
    }

    fn spread(&mut self) {
        let changed = std::mem::take(&mut self.changed);
        self.uninstalled.add(&changed);
        for peer in &mut self.peers {
            peer.copier.iter_mut().for_each(|copier| copier.pending.add(&changed));
            if peer.negotiated.is_some() {
                peer.pending.add(&changed);
            }
        }
    }

    /// Whether [`work`](Self::work) would get on without anything else happening first.
    pub fn has_work(&mut self) -> bool {
        !self.changed.is_empty() || self.peers.iter_mut().any(Peer::has_work)
    }

    /// Writes some of the UPDATEs that are due.
    pub fn work(&mut self) {
        self.spread();
        (0..self.peers.len()).for_each(|index| self.export(index));
        let Self { table, own, peers, installed, .. } = self;
        table.sweep(|slot| {
            let has = |peer: &Peer| {
                let copies = peer.copier.iter().flat_map(|copier| &copier.told);
                [&peer.learned, &peer.announced]
                    .into_iter()
                    .chain(copies)
                    .any(|it| it.get(slot).is_some())
            };
            installed.get(slot).is_some() || own.get(slot).is_some() || peers.iter().any(has)
        });
    }

    /// Whether the workers have been given every route.
    pub fn is_installed(&self) -> bool {
        self.uninstalled.is_empty() && self.changed.is_empty()
    }

    /// Some of the changes that the workers have yet to get.
    pub fn install(&mut self) -> Vec<(Ipv6Net, Option<Via>)> {
        self.spread();
        let mut changes = Vec::new();
        for slot in self.uninstalled.take(STEP) {
            let via = match self.best(slot) {
                Source::Peer(index) => self.via(index.into(), slot),
                Source::Own | Source::Nobody => None,
            };
            if self.installed.set(slot, via) {
                changes.push((self.table.prefix(slot).mapped(), via));
            }
        }
        changes
    }

    /// A next hop on another gateway's segment is reached through that gateway.
    fn via(&self, index: usize, slot: Slot) -> Option<Via> {
        let peer = &self.peers[index];
        let next_hop = peer.learned.get(slot)?.next_hop;
        let gateway = peer.gateway().filter(|_| self.local.subnet(next_hop).is_none());
        Some(gateway.map_or(Via::Router(next_hop), Via::Gateway))
    }
}

impl Peer {
    /// Where the peer is, if it is a Segue gateway.
    fn gateway(&self) -> Option<Stop> {
        self.negotiated.as_ref()?.gateway
    }

    /// What is to be sent on the established connection.
    fn output(&mut self) -> Option<&mut Vec<u8>> {
        let mut all = self.connections.iter_mut().flatten();
        let found = all.find(|connection| connection.is_established());
        found
            .filter(|_| self.peer_state == PeerState::Active)
            .map(|connection| &mut connection.output)
    }

    /// False if that changes nothing.
    fn set_announced(&mut self, slot: Slot, path: Option<Arc<Path>>) -> bool {
        let differs = self.announced.set(slot, path);
        self.copier.iter_mut().filter(|_| differs).for_each(|copier| copier.pending.insert(slot));
        differs
    }

    /// Our next hop for one family. Of the gateway's addresses, the one nearest to the peer.
    fn next_hop(&self, local: &Local, is_ipv4: bool) -> Option<Ipv6Addr> {
        let is_of_family = |address: &Ipv6Addr| segue_api::is_ipv4(*address) == is_ipv4;
        match &self.settings.end {
            End::Own { addresses, .. } => addresses.iter().copied().map(mapped).find(is_of_family),
            End::Gateway { source } => {
                let subnet = local.subnet(mapped(self.settings.peer));
                let rank =
                    |&it: &Ipv6Addr| (source.map(mapped) != Some(it), local.subnet(it) != subnet);
                local.addresses.iter().copied().filter(is_of_family).min_by_key(rank)
            }
        }
    }
}
