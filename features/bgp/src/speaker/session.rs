//! Bringing a session up, keeping it up, and ending it.

use std::time::{Duration, Instant};

use netgauze_bgp_pkt::notification::{
    FiniteStateMachineError as Unexpected, HoldTimerExpiredError, OpenMessageError,
};

use super::{
    Connection, Negotiated, PeerId, PeerState, Side, Speaker, connection::State, export::Replay,
};
use crate::{
    api::Session,
    wire::{self, CeaseError, Message, Notification, Open, cease},
};

/// After too many prefixes.
const LONG_REST: Duration = Duration::from_secs(60);
/// After any other end of a session.
const REST: Duration = Duration::from_secs(1);
/// More than one step of UPDATEs can come to, so only a peer that asks and does not read gets here.
const MAX_UNSENT: usize = 32 << 20;

impl Speaker {
    pub fn connection(&mut self, id: PeerId, side: Side) -> Option<&mut Connection> {
        let index = self.index(id);
        self.peers[index].connections[side as usize].as_mut()
    }

    /// Whether a new connection would be taken.
    pub fn is_open_to(&self, id: PeerId, side: Side, now: Instant) -> bool {
        let peer = &self.peers[self.index(id)];
        let would_be_second = peer.settings.passive || peer.connections.iter().any(Option::is_some);
        peer.peer_state == PeerState::Active
            && peer.negotiated.is_none()
            && peer.resting_until.is_none_or(|until| now >= until)
            && !(side == Side::We && would_be_second)
    }

    /// It takes the place of any other from that side.
    pub fn connected(&mut self, id: PeerId, side: Side, now: Instant) {
        let (index, mut connection) = (self.index(id), Connection::new(State::OpenSent, now));
        self.open(index).write(&mut connection.output);
        self.peers[index].connections[side as usize] = Some(connection);
    }

    /// The socket is gone. `why` counts unless the connection was closed from here.
    pub fn disconnected(&mut self, id: PeerId, side: Side, why: &str, now: Instant) {
        let index = self.index(id);
        self.end(index, side, None, why, now);
        self.peers[index].connections[side as usize] = None;
    }

    pub fn complain(&mut self, id: PeerId, why: String) {
        let index = self.index(id);
        let peer = &mut self.peers[index];
        if peer.last_error.as_ref() != Some(&why) {
            tracing::warn!(session = %peer.settings.name, "{why}");
            peer.last_error = Some(why);
        }
    }

    pub fn shut_down(&mut self, id: PeerId, reason: fn(Box<[u8]>) -> CeaseError, now: Instant) {
        for side in Side::BOTH {
            self.refuse(self.index(id), side, cease(reason), now);
        }
    }

    /// Takes settings that differ only in what is imported and exported.
    pub fn reconfigure(&mut self, id: PeerId, settings: Session, now: Instant) {
        let index = self.index(id);
        let peer = &mut self.peers[index];
        let old = std::mem::replace(&mut peer.settings, settings);
        peer.resting_until = None;
        let is_over = peer.learned.len() > peer.settings.max_prefixes as usize;
        let negotiated = peer.negotiated.clone().filter(|_| old.import != peer.settings.import);
        match negotiated {
            _ if is_over => self.shut_down(
                id,
                |value| CeaseError::MaximumNumberOfPrefixesReached { value },
                now,
            ),
            Some(negotiated) if negotiated.refresh => self.import_again(index),
            Some(_) => {
                self.shut_down(id, |value| CeaseError::OtherConfigurationChange { value }, now)
            }
            None => {}
        }
        self.touch_all();
    }

    pub fn tick(&mut self, now: Instant) {
        for index in 0..self.peers.len() {
            if self.peers[index].awaits_source.is_some_and(|until| now >= until) {
                self.adopt(index, None);
            }
            for side in Side::BOTH {
                let peer = &mut self.peers[index];
                if let Some(connection) = &mut peer.connections[side as usize]
                    && peer.peer_state == PeerState::Active
                    && !connection.tick(now)
                {
                    let expired =
                        HoldTimerExpiredError::Unspecific { sub_code: 0, value: [].into() };
                    self.refuse(index, side, Notification::HoldTimerExpiredError(expired), now);
                }
            }
        }
    }

    pub fn receive(&mut self, id: PeerId, side: Side, bytes: &[u8], now: Instant) {
        let index = self.index(id);
        let Some(connection) = self.live(index, side) else { return };
        let (mut input, mut used) = (std::mem::take(&mut connection.input), 0);
        input.extend_from_slice(bytes);
        while self.live(index, side).is_some() {
            let handled =
                match Message::first(&input[used..], self.peers[index].gateway().is_some()) {
                    Ok(None) => break,
                    Ok(Some((message, len))) => {
                        used += len;
                        self.handle(index, side, message, now)
                    }
                    Err(refusal) => Err(refusal),
                };
            handled.unwrap_or_else(|refusal| self.refuse(index, side, refusal, now));
        }
        input.drain(..used);
        self.live(index, side).into_iter().for_each(|it| it.input = std::mem::take(&mut input));
    }

    fn live(&mut self, index: usize, side: Side) -> Option<&mut Connection> {
        self.peers[index].connections[side as usize].as_mut().filter(|it| !it.is_closed())
    }

    fn handle(
        &mut self,
        index: usize,
        side: Side,
        message: Message<'_>,
        now: Instant,
    ) -> Result<(), Notification> {
        let Some(connection) = self.live(index, side) else { return Ok(()) };
        connection.heard = now;
        if connection.output.len() > MAX_UNSENT {
            return Err(cease(|value| CeaseError::OutOfResources { value }));
        }
        let unexpected = |error| Err(Notification::FiniteStateMachineError(error));
        let value = Box::default();
        match (&connection.state, message) {
            (_, Message::Notification(what)) => {
                self.end(index, side, None, &format!("the peer sent {what}"), now)
            }
            (State::OpenSent, Message::Open(open)) => self.agree(index, side, &open, now)?,
            (State::OpenConfirm(negotiated), Message::Keepalive) => {
                let negotiated =
                    Negotiated { since_us: segue_api::unix_micros(), ..negotiated.clone() };
                connection.state = State::Established;
                let peer = &mut self.peers[index];
                (peer.negotiated, peer.pending, peer.last_error) =
                    (Some(negotiated), self.table.all(), None);
                tracing::info!(session = %peer.settings.name, "established");
                let other = Side::BOTH[1 - side as usize];
                self.refuse(index, other, collision(), now);
            }
            (State::Established, Message::Keepalive) => {}
            (State::Established, Message::Update(body)) => self.import(index, body)?,
            (State::Established, Message::Notice(notice)) => self.notice(index, notice)?,
            (State::Established, Message::Refresh(families)) => {
                Replay::begin(&mut self.peers[index].replay, families)
            }
            (State::OpenSent, _) => {
                return unexpected(Unexpected::ReceiveUnexpectedMessageInOpenSentState { value });
            }
            (State::OpenConfirm(_), _) => {
                return unexpected(Unexpected::ReceiveUnexpectedMessageInOpenConfirmState {
                    value,
                });
            }
            _ => {
                return unexpected(Unexpected::ReceiveUnexpectedMessageInEstablishedState {
                    value,
                });
            }
        }
        Ok(())
    }

    fn open(&self, index: usize) -> Open {
        let (peer, local) = (&self.peers[index], &self.local);
        let internal = peer.settings.is_internal();
        Open {
            asn: local.asn,
            hold_time: peer.settings.hold_time,
            id: local.router_id,
            families: [false, true].map(|it| internal || peer.next_hop(local, it).is_some()),
            wide: true,
            refresh: true,
            gateway: internal.then_some(local.locator),
        }
    }

    fn agree(
        &mut self,
        index: usize,
        side: Side,
        theirs: &Open,
        now: Instant,
    ) -> Result<(), Notification> {
        let (ours, settings) = (self.open(index), &self.peers[index].settings);
        let families = [0, 1].map(|family| ours.families[family] && theirs.families[family]);
        let (value, refuse) = (Box::default(), |error| Err(Notification::OpenMessageError(error)));
        if theirs.asn != settings.peer_asn {
            return refuse(OpenMessageError::BadPeerAs { value });
        } else if theirs.id.is_unspecified() || (settings.is_internal() && theirs.id == ours.id) {
            return refuse(OpenMessageError::BadBgpIdentifier { value });
        } else if matches!(theirs.hold_time, 1 | 2) {
            return refuse(OpenMessageError::UnacceptableHoldTime { value });
        } else if families == [false; 2] {
            let value = [1, 4, 0, if ours.families[1] { 1 } else { 2 }, 0, 1].into();
            return refuse(OpenMessageError::UnsupportedCapability { value });
        }

        // Of two connections, the one stays that the higher identifier dialled (RFC 6286).
        if self.live(index, Side::BOTH[1 - side as usize]).is_some() {
            let loser =
                if (ours.id, ours.asn) > (theirs.id, theirs.asn) { Side::They } else { Side::We };
            self.refuse(index, loser, collision(), now);
        }
        // A locator outside the fabric would let a peer send guests' packets anywhere.
        let is_in_fabric = |stop: &segue_forwarder::srv6::Stop| {
            let sid = stop.sid(segue_api::Function::Fw, Default::default());
            ours.gateway.is_some() && self.local.fabric.iter().any(|it| it.contains(sid.0))
        };
        let negotiated = Negotiated {
            peer_id: theirs.id,
            hold_time: ours.hold_time.min(theirs.hold_time),
            families,
            wide: theirs.wide,
            refresh: theirs.refresh,
            gateway: theirs.gateway.filter(is_in_fabric),
            since_us: 0,
        };
        if let Some(connection) = self.live(index, side) {
            connection.hold_time = Duration::from_secs(negotiated.hold_time.into());
            connection.state = State::OpenConfirm(negotiated);
            connection.keep_alive(now);
        }
        Ok(())
    }

    fn refuse(&mut self, index: usize, side: Side, refusal: Notification, now: Instant) {
        let why = format!("sent {}", wire::describe(&refusal));
        self.end(index, side, Some(refusal), &why, now);
    }

    fn end(
        &mut self,
        index: usize,
        side: Side,
        last_words: Option<Notification>,
        why: &str,
        now: Instant,
    ) {
        let Some(connection) = self.live(index, side) else { return };
        let rest = match last_words {
            Some(Notification::CeaseError(CeaseError::MaximumNumberOfPrefixesReached {
                ..
            })) => LONG_REST,
            _ => REST,
        };
        let was_established = connection.is_established();
        connection.close(last_words);
        if was_established {
            let peer = &mut self.peers[index];
            (peer.negotiated, peer.replay, peer.sync, peer.pending) = Default::default();
            (peer.learned, peer.announced) = Default::default();
            peer.resting_until = Some(now + rest);
            peer.counts.drops += 1;
            self.touch_all();
        }
        // The loser of a collision is no failure of the session.
        if Side::BOTH.into_iter().all(|side| self.live(index, side).is_none()) {
            self.complain(self.peers[index].id, why.into());
        }
    }
}

fn collision() -> Notification {
    cease(|value| CeaseError::ConnectionCollisionResolution { value })
}
