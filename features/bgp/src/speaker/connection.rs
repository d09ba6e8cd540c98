//! One TCP connection of a session: its state (RFC 4271, section 8), its timers, and its bytes.

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use segue_forwarder::srv6::Stop;
use serde::{Deserialize, Serialize};

use crate::wire::{self, Families, Notification};

/// For the peer's OPEN, and for its first KEEPALIVE if there is no hold time.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

/// Who dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    We,
    They,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::We, Self::They];
}

/// What the two OPENs have settled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Negotiated {
    pub peer_id: Ipv4Addr,
    pub hold_time: u16,
    pub families: Families,
    pub wide: bool,
    pub refresh: bool,
    pub gateway: Option<Stop>,
    /// In microseconds since 1970.
    pub since_us: u64,
}

pub(super) enum State {
    OpenSent,
    OpenConfirm(Negotiated),
    Established,
    Closed,
}

pub struct Connection {
    pub(super) state: State,
    /// The start of a message.
    pub(super) input: Vec<u8>,
    /// Whoever sends these takes them out.
    pub output: Vec<u8>,
    pub(super) hold_time: Duration,
    pub(super) heard: Instant,
    next_keepalive: Instant,
}

impl Connection {
    pub(super) fn new(state: State, now: Instant) -> Self {
        let (input, output, hold_time) = Default::default();
        Self { state, input, output, hold_time, heard: now, next_keepalive: now }
    }

    pub(super) fn is_established(&self) -> bool {
        matches!(self.state, State::Established)
    }

    /// Only its last words are left to send.
    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    pub(super) fn close(&mut self, last_words: Option<Notification>) {
        self.state = State::Closed;
        last_words.into_iter().for_each(|it| wire::write_notification(it, &mut self.output));
    }

    pub(super) fn keep_alive(&mut self, now: Instant) {
        wire::write_keepalive(&mut self.output);
        self.next_keepalive = now + self.hold_time / 3;
    }

    /// Sends a KEEPALIVE if one is due. False if the peer has been silent for too long.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        let timeout = match (self.hold_time, &self.state) {
            (_, State::Closed) | (Duration::ZERO, State::Established) => return true,
            (Duration::ZERO, _) => OPEN_TIMEOUT,
            (hold_time, _) => hold_time,
        };
        if !self.hold_time.is_zero() && now >= self.next_keepalive && self.output.is_empty() {
            self.keep_alive(now);
        }
        now.duration_since(self.heard) < timeout
    }
}
