//! What the speaker tells of itself. Routes are only gathered here, and put in words elsewhere.

use std::{sync::Arc, time::Instant};

use segue_api::{Name, Prefix};

use super::{Peer, PeerState, Speaker, connection::State, decision::Source};
use crate::{
    api::{BgpReport, RouteQuery, Session, SessionReport},
    path::Path,
    table::Routes,
};

/// The routes of one session.
pub struct Listed {
    pub session: Session,
    /// With whether each is the best.
    pub learned: Vec<(Prefix, Arc<Path>, bool)>,
    pub announced: Vec<(Prefix, Arc<Path>, bool)>,
}

impl Peer {
    fn state(&self, now: Instant) -> &'static str {
        let has = |wanted: fn(&State) -> bool| {
            self.connections.iter().flatten().any(|it| wanted(&it.state))
        };
        match self.peer_state {
            PeerState::Inactive => "inactive",
            PeerState::Exported => "exported",
            _ if self.negotiated.is_some() => "established",
            _ if has(|state| matches!(state, State::OpenConfirm(_))) => "open-confirm",
            _ if has(|state| matches!(state, State::OpenSent)) => "open-sent",
            _ if self.resting_until.is_some_and(|until| now < until) => "idle",
            _ if self.settings.passive => "active",
            _ => "connect",
        }
    }
}

impl Speaker {
    pub fn report(&self, now: Instant) -> BgpReport {
        let sessions = self.peers.iter().map(|peer| SessionReport {
            name: peer.settings.name.clone(),
            peer: peer.settings.peer,
            peer_asn: peer.settings.peer_asn,
            addresses: peer.settings.addresses().to_vec(),
            mac: peer.settings.mac(),
            state: peer.state(now).into(),
            since_us: peer.negotiated.as_ref().map(|negotiated| negotiated.since_us),
            accepted: peer.learned.len() as u64,
            announced: peer.announced.len() as u64,
            counts: peer.counts,
            last_error: peer.last_error.clone(),
        });
        let mut sessions: Vec<_> = sessions.collect();
        sessions.sort_by(|one, other| one.name.cmp(&other.name));
        let (asn, router_id, installed) =
            (self.local.asn, self.local.router_id, self.installed.len());
        BgpReport { asn, router_id, serving: self.serving, installed: installed as u64, sessions }
    }

    pub fn list(&self, RouteQuery { session, prefix }: &RouteQuery) -> Result<Vec<Listed>, String> {
        let is_asked = |name: &Name| session.as_ref().is_none_or(|wanted| wanted == name);
        let asked = (0..).zip(&self.peers).filter(|(_, peer)| is_asked(&peer.settings.name));
        let listed = asked.map(|(index, peer)| {
            let gather = |routes: &Routes| {
                let all = routes.iter().map(|(slot, path)| (slot, self.table.prefix(slot), path));
                let found = all.filter(|&(_, own, _)| prefix.is_none_or(|it| it.overlaps(own)));
                let is_best = |slot| self.decide(slot, |_| true) == Source::Peer(index);
                found.map(|(slot, prefix, path)| (prefix, path.clone(), is_best(slot))).collect()
            };
            let (learned, announced) = (gather(&peer.learned), gather(&peer.announced));
            Listed { session: peer.settings.clone(), learned, announced }
        });
        let listed: Vec<_> = listed.collect();
        match session {
            Some(name) if listed.is_empty() => {
                Err(format!("no session called {name} is on this gateway"))
            }
            _ => Ok(listed),
        }
    }
}
