//! Slows a release down, for guests whose sockets cannot take it at once.
//!
//! It limits how fast the queue shrinks, and not how fast packets leave it. So a release ends however
//! busy the VM is.

use crate::srv6::Millis;

/// A worker that was kept from its turn makes up for no more than this.
const MAX_STEP_MS: u32 = 4;

#[derive(Default)]
pub struct Pace {
    /// The thousandths of a packet that stay in the queue for now.
    kept: u64,
    at: Millis,
}

impl Pace {
    pub fn keep(&mut self, packets: usize, now: Millis) {
        *self = Self { kept: packets as u64 * 1000, at: now };
    }

    pub fn is_running(&self) -> bool {
        self.kept > 0
    }

    /// The packets that still stay, if the queue shrinks by `rate` a second.
    pub fn advance(&mut self, rate: u32, now: Millis) -> usize {
        let step_ms = now.since(std::mem::replace(&mut self.at, now)).min(MAX_STEP_MS);
        self.kept = self.kept.saturating_sub(u64::from(rate) * u64::from(step_ms));
        (self.kept / 1000) as usize
    }
}
