//! When each thing is next due. A thing has one time at most.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use segue_api::Prefix;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The Map-Request for this address is unanswered.
    Ask(IpAddr),
    /// The cached mapping is to be renewed, or has expired.
    Cached(Prefix),
    /// The next Map-Registers may go.
    Pace,
    /// The Map-Register with this nonce is unanswered.
    Register(u64),
    /// No Change Priority has followed the controller's word.
    Follow(Prefix),
    Tell(Prefix, IpAddr),
    Probe(IpAddr),
    Minute,
}

#[derive(Default)]
pub struct Timers {
    order: BTreeSet<(u64, Timer)>,
    times: BTreeMap<Timer, u64>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, ms: u64) {
        self.cancel(timer);
        self.times.insert(timer, ms);
        self.order.insert((ms, timer));
    }

    pub fn set_unless_set(&mut self, timer: Timer, ms: u64) {
        if !self.times.contains_key(&timer) {
            self.set(timer, ms);
        }
    }

    pub fn cancel(&mut self, timer: Timer) {
        self.times.remove(&timer).into_iter().for_each(|ms| _ = self.order.remove(&(ms, timer)));
    }

    /// The soonest first.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Timer)> {
        self.order.iter().copied()
    }
}
