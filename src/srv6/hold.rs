//! The hold: a bounded first-in, first-out queue of packets.
//!
//! Packets are copied in, packed into chunks, so a full hold ties up no graph buffer and no
//! AF_XDP frame, and an empty one costs nothing. Chunks come from a [`HoldMemory`] that all holds
//! share, and which keeps some that have come back.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use crate::graph::DropReason;

const CHUNK_LEN: usize = 64 << 10;
/// Enough for 8,192 packets of 1,500 bytes.
const MAX_SPARE_CHUNKS: usize = 192;
/// Each packet is preceded by its length and its time of arrival.
const RECORD_HEADER_LEN: usize = 8;

/// Milliseconds on a clock that wraps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Millis(pub u32);

impl Millis {
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

pub struct HoldMemory {
    free: Vec<Vec<u8>>,
    /// The chunks in use here, and by all who share the limit.
    own: usize,
    used: Arc<AtomicUsize>,
    total: usize,
}

impl HoldMemory {
    pub fn new(limit_bytes: usize) -> Self {
        Self::shared(limit_bytes, Arc::default())
    }

    /// The limit holds for all that are made with the same `used`.
    pub fn shared(limit_bytes: usize, used: Arc<AtomicUsize>) -> Self {
        Self { free: Vec::with_capacity(MAX_SPARE_CHUNKS), own: 0, used, total: limit_bytes / CHUNK_LEN }
    }

    /// Lowering the limit drops nothing; memory that is in use is freed as it comes back.
    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.total = limit_bytes / CHUNK_LEN;
        self.free.truncate(self.left());
    }

    pub fn used_bytes(&self) -> usize {
        self.own * CHUNK_LEN
    }

    fn left(&self) -> usize {
        self.total.saturating_sub(self.used.load(Relaxed))
    }

    /// Less than a quarter is left.
    pub fn is_short(&self) -> bool {
        self.left() < self.total / 4
    }

    fn take(&mut self) -> Option<Vec<u8>> {
        let one_more = |used| (used < self.total).then_some(used + 1);
        self.used.try_update(Relaxed, Relaxed, one_more).ok()?;
        self.own += 1;
        Some(self.free.pop().unwrap_or_else(|| Vec::with_capacity(CHUNK_LEN)))
    }

    fn give_back(&mut self, mut chunk: Vec<u8>) {
        self.used.fetch_sub(1, Relaxed);
        self.own -= 1;
        if self.free.len() < self.left().min(MAX_SPARE_CHUNKS) {
            chunk.clear();
            self.free.push(chunk);
        }
    }
}

/// Empty it before dropping it, or its chunks are lost to the [`HoldMemory`].
pub struct Hold {
    /// None is empty.
    chunks: VecDeque<Vec<u8>>,
    /// Where the oldest record starts in the first chunk.
    head: usize,
    len: usize,
    /// Lowering it drops nothing.
    pub limit: usize,
}

impl Hold {
    pub fn new(limit_packets: usize) -> Self {
        Self { chunks: VecDeque::new(), head: 0, len: 0, limit: limit_packets }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends a packet. When the hold is full, it is the new packet that is refused.
    pub fn push(
        &mut self,
        packet: &[u8],
        now: Millis,
        memory: &mut HoldMemory,
    ) -> Result<(), DropReason> {
        let record_len = RECORD_HEADER_LEN + packet.len();
        if self.len >= self.limit {
            return Err(DropReason::HoldFull);
        }
        if record_len > CHUNK_LEN {
            return Err(DropReason::FrameTooLong);
        }
        let chunk = match self.chunks.back_mut() {
            Some(chunk) if chunk.len() + record_len <= CHUNK_LEN => chunk,
            _ => self.chunks.push_back_mut(memory.take().ok_or(DropReason::HoldMemory)?),
        };
        chunk.extend_from_slice(&(u64::from(now.0) << 32 | packet.len() as u64).to_ne_bytes());
        chunk.extend_from_slice(packet);
        self.len += 1;
        Ok(())
    }

    /// The oldest packet, and when it was pushed.
    #[inline]
    pub fn front(&self) -> Option<(&[u8], Millis)> {
        let (header, rest) = self.chunks.front()?[self.head..].split_first_chunk()?;
        let header = u64::from_ne_bytes(*header);
        Some((&rest[..header as u32 as usize], Millis((header >> 32) as u32)))
    }

    /// How long the oldest packet has waited.
    pub fn oldest_ms(&self, now: Millis) -> u64 {
        self.front().map_or(0, |(_, since)| now.since(since).into())
    }

    /// Removes the oldest packet.
    #[inline]
    pub fn pop(&mut self, memory: &mut HoldMemory) {
        let Some((packet, _)) = self.front() else { return };
        self.head += RECORD_HEADER_LEN + packet.len();
        self.len -= 1;
        if let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() == self.head) {
            memory.give_back(chunk);
            self.head = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn the_holds_of_all_workers_share_one_limit_on_memory_and_give_it_back() {
        let mut memory = HoldMemory::new(CHUNK_LEN);
        let mut other = HoldMemory::shared(CHUNK_LEN, memory.used.clone());
        let (mut first, mut second) = (Hold::new(9), Hold::new(9));
        first.push(&[1], Millis(0), &mut memory).unwrap();
        assert_eq!(second.push(&[2], Millis(0), &mut other), Err(DropReason::HoldMemory));
        first.pop(&mut memory);
        assert_eq!(second.push(&[2], Millis(0), &mut other), Ok(()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_hold_behaves_like_a_bounded_queue(
            steps in prop::collection::vec(prop::option::weighted(0.6, 0..9000usize), 0..400),
        ) {
            let (mut hold, mut memory) = (Hold::new(40), HoldMemory::new(1 << 20));
            let mut model = VecDeque::new();
            for (time, step) in (0u32..).zip(steps) {
                if let Some(len) = step {
                    let packet = vec![time as u8; len];
                    let pushed = hold.push(&packet, Millis(time), &mut memory);
                    prop_assert_eq!(pushed.err(), (model.len() == 40).then_some(DropReason::HoldFull));
                    model.extend(pushed.map(|()| (packet, time)));
                } else {
                    hold.pop(&mut memory);
                    model.pop_front();
                }
                let front = hold.front().map(|(packet, time)| (packet.to_vec(), time.0));
                prop_assert_eq!((front.as_ref(), hold.len()), (model.front(), model.len()));
            }
        }
    }
}
