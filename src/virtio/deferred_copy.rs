//! Payloads that stay in their sender's memory while the headers cross the graph, so that a packet
//! from guest to guest is copied once.
//!
//! The copy is deferred only for plain TCP and UDP, whose headers all lie in the part that is copied at
//! once. The sender can change the rest meanwhile, but nothing is decided by it. Until a packet is
//! completed, nodes see only its head. Every deferred copy ends with its vector, and only then does
//! the sender get its buffers back.

use arrayvec::ArrayVec;

use super::window::Window;
use crate::{
    cpu::CACHE_LINE,
    ethernet,
    graph::VECTOR_SIZE,
    ip::{TCP, UDP},
    ipv6,
    meta::{DeferredCopyId, Packet},
};

/// The bytes of a frame that are always copied.
pub const HEAD_LEN: usize = 128;
/// Shorter frames are cheaper to copy twice.
pub const MIN_LEN: usize = 256;
/// The most that is loaded of a tail before its turn.
const AHEAD: usize = 1536;

const _: () = assert!(VECTOR_SIZE <= 256);

struct DeferredCopy {
    window: usize,
    offset: usize,
    len: usize,
}

/// The last bytes of a packet, where they lie.
#[derive(Clone, Copy)]
pub struct Tail<'a> {
    pub(crate) window: &'a Window,
    pub(crate) offset: usize,
    pub(crate) len: usize,
}

#[derive(Default)]
pub struct DeferredCopies {
    windows: Box<ArrayVec<Window, VECTOR_SIZE>>,
    copies: Box<ArrayVec<DeferredCopy, VECTOR_SIZE>>,
}

/// Whether a frame of `len` bytes is TCP or UDP without IP options, extension headers or padding.
#[inline]
pub fn is_plain(head: &[u8; HEAD_LEN], len: usize) -> bool {
    let (ip, len) = (&head[ethernet::HEADER_LEN..], len - ethernet::HEADER_LEN);
    let number = |at: usize| usize::from(u16::from_be_bytes([ip[at], ip[at + 1]]));
    match ip[0] {
        0x60..0x70 => matches!(ip[6], TCP | UDP) && ipv6::HEADER_LEN + number(4) == len,
        0x45 => matches!(ip[9], TCP | UDP) && number(2) == len,
        _ => false,
    }
}

impl DeferredCopies {
    #[inline]
    pub fn count(&self) -> usize {
        self.copies.len()
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, Tail { window, offset, len }: Tail<'_>) -> DeferredCopyId {
        if self.windows.last().is_none_or(|last| !last.is(window)) {
            self.windows.push(window.clone());
        }
        self.copies.push(DeferredCopy { window: self.windows.len() - 1, offset, len });
        DeferredCopyId((self.copies.len() - 1) as u8)
    }

    #[inline]
    pub fn tail(&self, packet: &Packet) -> Option<Tail<'_>> {
        let DeferredCopy { window, offset, len } =
            self.copies[usize::from(packet.meta().deferred_copy?.0)];
        Some(Tail { window: &self.windows[window], offset, len })
    }

    /// The same for a tail that is about to be copied. Meanwhile the next one is loaded.
    #[inline(always)]
    pub fn tail_in_turn(&self, packet: &Packet) -> Option<Tail<'_>> {
        if let Some(next) = self.copies.get(usize::from(packet.meta().deferred_copy?.0) + 1) {
            let lines = (next.offset..).step_by(CACHE_LINE).take(next.len.min(AHEAD) / CACHE_LINE);
            lines.for_each(|offset| self.windows[next.window].prefetch(offset, false));
        }
        self.tail(packet)
    }

    /// Copies in what the packet lacks.
    #[inline]
    pub fn complete(&self, packet: &mut Packet) {
        if let Some(Tail { window, offset, .. }) = self.tail(packet) {
            packet
                .complete(|rest| window.read(offset, rest).expect("a tail lies within its window"));
            packet.meta_mut().deferred_copy = None;
        }
    }

    pub fn clear(&mut self) {
        self.copies.clear();
        self.windows.clear();
    }
}
