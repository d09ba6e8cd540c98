//! A pooled packet buffer, with headroom for the headers that nodes prepend.
#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};

use super::DropReason;

/// Bytes that can be prepended to a received frame.
pub const HEADROOM: usize = 192;
/// The longest frame: the largest IPv6 packet, which a guest may leave to be segmented.
pub const MAX_FRAME: usize = 14 + 40 + 65_535;

/// `start <= end`, and `end + deferred <= bytes.len()`.
#[repr(C, align(64))]
struct Buffer<M> {
    start: u32,
    end: u32,
    /// Position in the vector in which the packet arrived.
    arrival: u16,
    /// How many bytes after `end` are the packet's, and have yet to be copied in.
    deferred: u16,
    meta: M,
    bytes: Bytes,
}

#[repr(align(64))]
struct Bytes([u8; HEADROOM + MAX_FRAME]);

/// The bytes of one packet, as a slice, and its metadata `M`.
///
/// While the copy of its payload is deferred, the slice is the headers alone. What an earlier packet
/// has left behind them is out of every node's reach.
///
/// A buffer is an odd number of cache lines long, so the headers of a vector spread over the cache.
pub struct Packet<M>(Box<Buffer<M>>);

impl<M: Default> Default for Packet<M> {
    fn default() -> Self {
        let at = HEADROOM as u32;
        let bytes = Bytes([0; _]);
        let meta = M::default();
        Self(Box::new(Buffer { start: at, end: at, arrival: 0, deferred: 0, meta, bytes }))
    }
}

impl<M> Packet<M> {
    #[inline]
    pub fn meta(&self) -> &M {
        &self.0.meta
    }

    #[inline]
    pub fn meta_mut(&mut self) -> &mut M {
        &mut self.0.meta
    }

    /// Replaces the contents with what `write` puts in the space it is given; it returns the length.
    #[inline]
    pub fn fill(
        &mut self,
        write: impl FnOnce(&mut [u8]) -> Result<usize, DropReason>,
    ) -> Result<(), DropReason> {
        let len = write(&mut self.0.bytes.0[HEADROOM..HEADROOM + MAX_FRAME])?;
        self.resize(len);
        Ok(())
    }

    /// Replaces the contents with `len` stale bytes, at most a frame's worth: write each.
    #[inline]
    pub fn resize(&mut self, len: usize) -> &mut [u8] {
        (self.0.start, self.0.end) = (HEADROOM as u32, (HEADROOM + len.min(MAX_FRAME)) as u32);
        self.0.deferred = 0;
        self
    }

    /// Hides all but the first `head_len` bytes until [`complete`](Self::complete).
    #[inline]
    pub fn defer(&mut self, head_len: usize) {
        self.0.deferred = self.len().saturating_sub(head_len).min(u16::MAX.into()) as u16;
        self.0.end -= u32::from(self.0.deferred);
    }

    /// Has `write` fill in all the deferred bytes.
    #[inline]
    pub fn complete(&mut self, write: impl FnOnce(&mut [u8])) {
        let head_len = self.len();
        self.0.end += u32::from(std::mem::take(&mut self.0.deferred));
        write(&mut self[head_len..]);
    }

    /// With the deferred bytes.
    #[inline]
    pub fn whole_len(&self) -> usize {
        self.len() + usize::from(self.0.deferred)
    }

    /// Replaces the contents with a copy of `bytes`.
    #[inline]
    pub fn copy_from(&mut self, bytes: &[u8]) -> Result<(), DropReason> {
        self.fill(|space| {
            space.get_mut(..bytes.len()).ok_or(DropReason::FRAME_TOO_LONG)?.copy_from_slice(bytes);
            Ok(bytes.len())
        })
    }

    /// Grows the packet at the front and returns all of it. The new bytes are stale: write each.
    #[inline]
    pub fn prepend(&mut self, len: usize) -> Result<&mut [u8], DropReason> {
        let start = (self.0.start as usize).checked_sub(len).ok_or(DropReason::NO_HEADROOM)?;
        self.0.start = start as u32;
        Ok(self)
    }

    /// Removes up to `len` bytes from the front.
    #[inline]
    pub fn strip(&mut self, len: usize) {
        self.0.start += len.min(self.len()) as u32;
    }

    /// Keeps at most the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.0.end = self.0.start + len.min(self.len()) as u32;
    }

    pub(super) fn arrival(&self) -> u16 {
        self.0.arrival
    }

    #[inline]
    pub(super) fn reuse(&mut self, arrival: u16)
    where
        M: Default,
    {
        self.0.end = self.0.start;
        (self.0.arrival, self.0.deferred) = (arrival, 0);
        self.0.meta = M::default();
    }
}

impl<M> Deref for Packet<M> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: every method in this file keeps the range within the buffer.
        unsafe { self.0.bytes.0.get_unchecked(self.0.start as usize..self.0.end as usize) }
    }
}

impl<M> DerefMut for Packet<M> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let buffer = &mut *self.0;
        // SAFETY: as for `deref`.
        unsafe { buffer.bytes.0.get_unchecked_mut(buffer.start as usize..buffer.end as usize) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deferred_packet_shows_nothing_of_an_earlier_one() {
        let mut packet = Packet::<()>::default();
        packet.copy_from(&[0xee; 1000]).unwrap();
        packet.reuse(0);
        packet.resize(1000)[..128].fill(1);
        packet.defer(128);
        packet.strip(14);
        packet.truncate(986);
        assert_eq!((&packet[..], packet.whole_len()), (&[1; 114][..], 986));
        packet.complete(|rest| rest.fill(2));
        assert_eq!(packet[..], [vec![1; 114], vec![2; 872]].concat());
    }
}
