//! One connection, as it lies in a table's file and travels in a move.

use segue_api::security_groups::{Direction, Protocol};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::{
    key::{Key, Kind},
    tcp::Tcp,
};
use crate::rules::Policy;

/// A change to its layout, or to what a field means, needs a new one.
pub const FORMAT: u32 = 1;

/// What has passed of a fragmented packet, in bytes.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Fragments {
    pub passed: u32,
    pub headers_end: u16,
    /// 0 until the last has come.
    pub total: u16,
}

/// Any bytes are a valid one. All that UDP needs is in its first cache line.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    pub key: Key,
    pub(super) hash: u32,
    /// The number of the next entry in its bucket, from 1.
    pub(super) next: u32,
    /// The second from which it counts as gone.
    pub expires: u32,
    /// The generation of the policy that `IS_DENIED` is from.
    pub(super) checked: u32,
    pub(super) flags: u64,
    pub(super) tcp: Tcp,
    pub(super) fragments: Fragments,
}

const _: () = assert!(size_of::<Entry>() == 128 && cfg!(target_endian = "little"));

impl Entry {
    /// Its first packet came from the guest.
    pub(super) const GUEST_BEGAN: u64 = 1;
    /// It needs an egress rule, and else an ingress rule.
    pub(super) const IS_OUTBOUND: u64 = 2;
    pub(super) const IS_ANSWERED: u64 = 4;
    /// The rules no longer allow it. It stays, or a packet from its other end could open it again.
    pub(super) const IS_DENIED: u64 = 8;

    pub(super) fn new(key: Key, expires: u32) -> Self {
        Self { key, expires, ..Self::new_zeroed() }
    }

    #[inline]
    pub(super) fn has(&self, flag: u64) -> bool {
        self.flags & flag != 0
    }

    /// With the seconds that it has left in the place of its end.
    pub fn left_at(&self, now: u32) -> Self {
        Self { expires: self.expires.saturating_sub(now), ..*self }
    }

    pub fn direction(&self) -> Direction {
        if self.has(Self::IS_OUTBOUND) { Direction::Egress } else { Direction::Ingress }
    }

    pub fn state(&self) -> &'static str {
        match self.key.protocol() {
            Protocol::TCP => self.tcp.state().name(),
            _ if self.has(Self::IS_ANSWERED) => "answered",
            _ => "unanswered",
        }
    }

    #[inline(always)]
    pub(super) fn is_allowed(&mut self, policy: &Policy) -> bool {
        if self.checked != policy.generation {
            self.check_again(policy);
        }
        !self.has(Self::IS_DENIED)
    }

    #[cold]
    fn check_again(&mut self, policy: &Policy) {
        let is_allowed = policy.find(&self.key.opening(self.direction())).is_some();
        self.flags = self.flags & !Self::IS_DENIED | if is_allowed { 0 } else { Self::IS_DENIED };
        self.checked = policy.generation;
    }

    /// A full table never gives it up for a new one, while the rules allow it.
    pub(super) fn is_established(&self) -> bool {
        self.key.kind() == Kind::Flow
            && self.has(Self::IS_ANSWERED)
            && (self.key.protocol() != Protocol::TCP || self.tcp.is_alive())
    }
}
