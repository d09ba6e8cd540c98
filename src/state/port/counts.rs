//! What became of the packets that found a port's link down.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use segue_api::Packets;

/// It may outlive the port.
#[derive(Default)]
pub struct HoldCounts {
    held: AtomicU64,
    released: AtomicU64,
    dropped: AtomicU64,
    /// Of those held, how many are still queued.
    owed: AtomicU64,
}

/// Only the worker writes, so this needs no locked instruction.
fn add(count: &AtomicU64, amount: i64) {
    count.store(count.load(Relaxed).wrapping_add_signed(amount), Relaxed);
}

impl HoldCounts {
    pub fn packets(&self) -> Packets {
        let [held, released, dropped] =
            [&self.held, &self.released, &self.dropped].map(|count| count.load(Relaxed));
        Packets { held, released, dropped }
    }

    pub fn is_settled(&self) -> bool {
        self.owed.load(Relaxed) == 0
    }

    pub(super) fn all(&self) -> [&AtomicU64; 4] {
        [&self.held, &self.released, &self.dropped, &self.owed]
    }

    pub(super) fn hold(&self, packets: usize) {
        [&self.held, &self.owed].into_iter().for_each(|count| add(count, packets as i64));
    }

    /// A held packet is not this port's to count: the source delivers it, or it is a marker.
    pub(super) fn disown(&self) {
        let owed = i64::from(!self.is_settled());
        [&self.held, &self.owed].into_iter().for_each(|count| add(count, -owed));
    }

    pub(super) fn lose(&self, packets: usize) {
        add(&self.dropped, packets as i64);
    }

    pub(super) fn left_queue(&self, safely: bool) {
        let owed = !self.is_settled();
        add(if safely { &self.released } else { &self.dropped }, (owed || !safely).into());
        add(&self.owed, -i64::from(owed));
    }
}
