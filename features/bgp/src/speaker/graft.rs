//! Handing a session over, and sparing the other routers the news (section 6 of the grafting paper).
//!
//! The source goes on announcing the routes of a session that has left. The target has each other
//! gateway copy them, then sends what differs, and waits until that has been read. Only then does the
//! source drop them. So nobody is ever without a route, and no UPDATE repeats one.
//!
//! A gateway whose routes are not those that the target takes them for copies nothing, and asks for
//! a route refresh. Timing therefore decides only what a graft costs, never its outcome.

use std::{
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use segue_api::Mac;
use serde::{Deserialize, Serialize};

use super::{
    Connection, Negotiated, Peer, PeerId, PeerState, Side, Speaker, connection::State,
    export::Replay,
};
use crate::{
    path::Path,
    table::{Routes, Slot},
    wire::{self, Families, Notice, Notification},
};

/// For the source's last routes to come over iBGP.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(5);

/// An established connection, but for its bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Frozen {
    pub side: Side,
    negotiated: Negotiated,
    /// The families of a route refresh that has not been answered in full.
    replay: Families,
}

/// What an internal peer is owed once it has been sent all that is due.
#[derive(Default)]
pub struct Sync {
    exported: Vec<Mac>,
    /// It must be known to have read all that.
    is_due: bool,
    unanswered: u32,
}

impl Peer {
    pub(super) fn caught_up(&mut self) {
        let (is_gateway, mut sync) = (self.gateway().is_some(), std::mem::take(&mut self.sync));
        let Some(output) = self.output() else { return };
        sync.exported.drain(..).for_each(|session| Notice::Exported(session).write(output));
        if sync.is_due && is_gateway {
            Notice::Sync.write(output);
            sync.unanswered += 1;
        }
        sync.is_due &= !is_gateway && !output.is_empty();
        self.sync = sync;
    }
}

/// The source.
impl Speaker {
    /// Stops the session. If it is established, returns its connection, with the start of a message
    /// that has been read and the bytes that are to be sent.
    pub fn freeze(&mut self, id: PeerId) -> Option<(Frozen, [Vec<u8>; 2])> {
        let index = self.index(id);
        let peer = &mut self.peers[index];
        peer.peer_state = PeerState::Frozen;
        let (side, connection) = Side::BOTH.into_iter().find_map(|side| {
            let connection = peer.connections[side as usize].as_ref()?;
            connection.is_established().then_some((side, connection))
        })?;
        let replay = peer.replay.map(|replay| replay.families).unwrap_or_default();
        let frozen = Frozen { side, negotiated: peer.negotiated.clone()?, replay };
        Some((frozen, [connection.input.clone(), connection.output.clone()]))
    }

    pub fn thaw(&mut self, id: PeerId) {
        let index = self.index(id);
        self.peers[index].peer_state = PeerState::Active;
    }

    /// The frozen session is another gateway's now.
    pub fn export_session(&mut self, id: PeerId) {
        let index = self.index(id);
        let peer = &mut self.peers[index];
        (peer.peer_state, peer.connections) = (PeerState::Exported, [None, None]);
        (peer.copier, peer.announced) = Default::default();
        let session = peer.settings.mac();
        for gateway in self.peers.iter_mut().filter(|peer| peer.gateway().is_some()) {
            gateway.sync.exported.extend(session);
        }
    }

    /// Whether an internal peer is no gateway, and so cannot say when it has the target's routes.
    pub fn has_other_routers(&self) -> bool {
        let is_other =
            |peer: &Peer| peer.negotiated.as_ref().is_some_and(|it| it.gateway.is_none());
        self.peers.iter().any(|peer| peer.settings.is_internal() && is_other(peer))
    }

    pub(super) fn drop_exported(&mut self, id: PeerId) {
        let peer = &self.peers[self.index(id)];
        let Some(session) = peer.settings.mac().filter(|_| peer.peer_state == PeerState::Exported)
        else {
            return;
        };
        for gateway in self.peers.iter_mut().filter(|peer| peer.gateway().is_some()) {
            if let Some(output) = gateway.output() {
                Notice::Drop(session).write(output);
                for slot in slots_of(&gateway.announced, session) {
                    gateway.set_announced(slot, None);
                }
            }
        }
    }
}

/// The target.
impl Speaker {
    /// Makes an inactive session go on where [`freeze`](Self::freeze) stopped it. `source` is the
    /// identifier of the gateway that it comes from, if that is another.
    pub fn activate(
        &mut self,
        id: PeerId,
        connection: Option<(Frozen, [Vec<u8>; 2])>,
        source: Option<Ipv4Addr>,
        now: Instant,
    ) {
        let index = self.index(id);
        self.set_negotiated(id, connection.as_ref().map(|(frozen, _)| frozen.negotiated.clone()));
        let is_awaited = source.and_then(|source| self.gateway(source)).is_some();
        let peer = &mut self.peers[index];
        peer.peer_state = PeerState::Active;
        if is_awaited {
            peer.awaits_source = Some(now + SOURCE_TIMEOUT);
        } else {
            self.adopt(index, None);
        }
        let Some((Frozen { side, negotiated, replay }, [input, output])) = connection else {
            return;
        };
        let (peer, mut connection) =
            (&mut self.peers[index], Connection::new(State::Established, now));
        (connection.hold_time, connection.output) =
            (Duration::from_secs(negotiated.hold_time.into()), output);
        (peer.connections[side as usize], peer.pending) = (Some(connection), self.table.all());
        Replay::begin(&mut peer.replay, replay);
        self.receive(id, side, &input, now);
    }

    /// Whether the internal peers have the routes of a session that has arrived from this gateway.
    pub fn is_settled(&self, id: PeerId) -> bool {
        let is_synced = |peer: &Peer| !peer.sync.is_due && peer.sync.unanswered == 0;
        self.peers[self.index(id)].awaits_source.is_none() && self.peers.iter().all(is_synced)
    }

    /// Begins to announce an arrived session's routes. `source` has announced all that it will.
    pub(super) fn adopt(&mut self, index: usize, source: Option<usize>) {
        self.peers[index].awaits_source = None;
        let from = source.and_then(|source| Some(self.peers[source].negotiated.as_ref()?.peer_id));
        let copy = source.zip(from).zip(self.peers[index].settings.mac());
        for other in 0..self.peers.len() {
            let peer = &mut self.peers[other];
            peer.sync.is_due |= peer.settings.is_internal() && peer.output().is_some();
            let Some(((source, from), session)) = copy.filter(|_| {
                peer.gateway().is_some()
                    && peer.settings.export.is_none()
                    && peer.output().is_some()
            }) else {
                continue;
            };
            let (routes, digest) =
                self.copyable(&self.peers[source].learned, session, &self.peers[other].announced);
            let peer = &mut self.peers[other];
            if let Some(output) = peer.output().filter(|_| !routes.is_empty()) {
                Notice::Copy { session, from, digest }.write(output);
                routes
                    .into_iter()
                    .for_each(|(slot, path)| _ = peer.set_announced(slot, Some(path)));
            }
        }
        self.touch_all();
    }
}

/// Gateways of different builds compare sums of these.
fn route_checksum(path: u32, prefix: segue_api::Prefix) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(path);
    crc.update(&prefix.first().octets());
    crc.update(&[prefix.length()]);
    crc.finalize()
}

/// Any gateway.
impl Speaker {
    fn gateway(&self, id: Ipv4Addr) -> Option<usize> {
        let is_it =
            |negotiated: &Negotiated| negotiated.gateway.is_some() && negotiated.peer_id == id;
        self.peers.iter().position(|peer| peer.negotiated.as_ref().is_some_and(is_it))
    }

    /// The routes of a session in `from` for which `to` has none, and a digest of them.
    fn copyable(&self, from: &Routes, session: Mac, to: &Routes) -> (Vec<(Slot, Arc<Path>)>, u64) {
        let routes: Vec<_> = (from.iter())
            .filter(|(slot, path)| path.session == Some(session) && to.get(*slot).is_none())
            .map(|(slot, path)| (slot, path.clone()))
            .collect();
        let runs = routes.chunk_by(|one, next| Arc::ptr_eq(&one.1, &next.1));
        let checksums = runs.flat_map(|run| {
            let path = run[0].1.checksum();
            run.iter().map(move |&(slot, _)| route_checksum(path, self.table.prefix(slot)))
        });
        let digest = checksums.map(u64::from).fold(0, u64::wrapping_add);
        (routes, digest)
    }

    pub(super) fn notice(&mut self, index: usize, notice: Notice) -> Result<(), Notification> {
        let peer = &mut self.peers[index];
        match notice {
            Notice::Sync => peer.output().into_iter().for_each(|it| Notice::Synced.write(it)),
            Notice::Synced => {
                peer.sync.is_due |= peer.replay.is_some() && peer.sync.unanswered > 0;
                peer.sync.unanswered = peer.sync.unanswered.saturating_sub(1);
            }
            Notice::Drop(session) => {
                let slots = slots_of(&peer.learned, session);
                slots.into_iter().for_each(|slot| self.set_learned(index, slot, None));
            }
            Notice::Exported(session) => {
                let awaits =
                    |it: &Peer| it.awaits_source.is_some() && it.settings.mac() == Some(session);
                if let Some(arrived) = self.peers.iter().position(awaits) {
                    self.adopt(arrived, Some(index));
                }
            }
            Notice::Copy { session, from, digest } => {
                let peer = &self.peers[index];
                let original = match from == self.local.router_id {
                    true => Some(&peer.announced),
                    false => self.gateway(from).map(|source| &self.peers[source].learned),
                };
                let found = original.map(|routes| self.copyable(routes, session, &peer.learned));
                let Some((routes, _)) = found.filter(|(_, own)| *own == digest) else {
                    let peer = &mut self.peers[index];
                    tracing::info!(session = %peer.settings.name, "out of step after a graft; asking for its routes");
                    peer.output().into_iter().for_each(|it| wire::write_refresh([true; 2], it));
                    return Ok(());
                };
                for (slot, path) in routes {
                    if self.peers[index].accepts(&self.local, self.table.prefix(slot)) {
                        self.set_learned(index, slot, Some(path));
                    }
                }
                return self.require_limit(index);
            }
        }
        Ok(())
    }
}

fn slots_of(routes: &Routes, session: Mac) -> Vec<Slot> {
    routes.iter().filter(|(_, path)| path.session == Some(session)).map(|(slot, _)| slot).collect()
}
