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

use serde::{Deserialize, Serialize};

use crate::{
    cpu::{self, CACHE_LINE},
    graph::DropReason,
    handover::Blob,
};

const CHUNK_LEN: usize = 64 << 10;
/// Enough for 8,192 packets of 1,500 bytes.
const MAX_SPARE_CHUNKS: usize = 192;
/// Each packet is preceded by its length and its time of arrival.
const RECORD_HEADER_LEN: usize = 8;
/// How far beyond the oldest packet a hold is loaded while it is released.
const AHEAD: usize = 6144;

/// Milliseconds on a clock that wraps.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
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
        Self {
            free: Vec::with_capacity(MAX_SPARE_CHUNKS),
            own: 0,
            used,
            total: limit_bytes / CHUNK_LEN,
        }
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

    /// Whether less is left than one of so many equal `parts`.
    pub fn has_less_than(&self, parts: usize) -> bool {
        self.left() < self.total / parts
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
    /// How many of the oldest packets have been [passed](Self::pass), and the chunk and the offset
    /// at which the last of those ends.
    passed: usize,
    cursor: (usize, usize),
    /// Counted in the bytes of all records there have been: where the first chunk begins, and where
    /// the last [`Excerpt`] ended.
    base: u64,
    excerpted: u64,
    /// Lowering it drops nothing.
    pub limit: usize,
}

/// What keeps a copy of a hold in step with it.
#[derive(Serialize, Deserialize)]
pub struct Excerpt {
    /// Where the hold's oldest record begins, and where the first of `records` does.
    front: u64,
    start: u64,
    records: Blob,
    now: Millis,
}

impl Excerpt {
    pub fn bytes(&self) -> usize {
        self.records.0.len()
    }
}

/// The first packet of `records`, when it was pushed, and the rest.
#[inline]
fn split(records: &[u8]) -> Option<(&[u8], Millis, &[u8])> {
    let (header, rest) = records.split_first_chunk()?;
    let header = u64::from_le_bytes(*header);
    let (packet, rest) = rest.split_at_checked(header as u32 as usize)?;
    Some((packet, Millis((header >> 32) as u32), rest))
}

impl Hold {
    pub fn new(limit_packets: usize) -> Self {
        Self {
            chunks: VecDeque::new(),
            head: 0,
            len: 0,
            passed: 0,
            cursor: (0, 0),
            base: 0,
            excerpted: 0,
            limit: limit_packets,
        }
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
        if self.len >= self.limit {
            return Err(DropReason::HOLD_FULL);
        }
        self.append(packet, now, memory)
    }

    /// The same, whatever its limit.
    #[inline]
    pub fn append(
        &mut self,
        packet: &[u8],
        now: Millis,
        memory: &mut HoldMemory,
    ) -> Result<(), DropReason> {
        let record_len = RECORD_HEADER_LEN + packet.len();
        if record_len > CHUNK_LEN {
            return Err(DropReason::FRAME_TOO_LONG);
        }
        let chunk = match self.chunks.back_mut() {
            Some(chunk) if chunk.len() + record_len <= CHUNK_LEN => chunk,
            _ => self.chunks.push_back_mut(memory.take().ok_or(DropReason::HOLD_MEMORY)?),
        };
        chunk.extend_from_slice(&(u64::from(now.0) << 32 | packet.len() as u64).to_le_bytes());
        chunk.extend_from_slice(packet);
        self.len += 1;
        Ok(())
    }

    /// The oldest packet, and when it was pushed.
    #[inline]
    pub fn front(&self) -> Option<(&[u8], Millis)> {
        split(&self.chunks.front()?[self.head..]).map(|(packet, since, _)| (packet, since))
    }

    #[inline]
    pub fn passed(&self) -> usize {
        self.passed
    }

    /// Where the oldest record begins that has not been passed.
    #[inline]
    fn next_place(&self) -> (usize, usize) {
        match self.cursor {
            _ if self.passed == 0 => (0, self.head),
            (chunk, offset) if offset == self.chunks[chunk].len() => (chunk + 1, 0),
            place => place,
        }
    }

    /// The oldest packet that has not been passed, and when it was pushed.
    #[inline]
    pub fn next(&self) -> Option<(&[u8], Millis)> {
        let (chunk, offset) = self.next_place();
        split(&self.chunks.get(chunk)?[offset..]).map(|(packet, since, _)| (packet, since))
    }

    /// Goes on to the packet after the [`next`](Self::next), which stays in the hold.
    pub fn pass(&mut self) {
        let Some((packet, _)) = self.next() else { return };
        let (chunk, offset) = self.next_place();
        self.cursor = (chunk, offset + RECORD_HEADER_LEN + packet.len());
        self.passed += 1;
    }

    /// Makes the oldest packet the next.
    pub fn rewind(&mut self) {
        self.passed = 0;
    }

    /// Starts loading as much of the later packets as the oldest, of `len` bytes, takes. They have
    /// waited too long to be in any cache.
    #[inline]
    pub fn prefetch(&self, len: usize) {
        let Some(first) = self.chunks.front() else { return };
        let (chunk, start) = match (self.head + AHEAD).checked_sub(first.len()) {
            None => (first, self.head + AHEAD),
            Some(start) => (self.chunks.get(1).unwrap_or(first), start),
        };
        let lines = (start..start + RECORD_HEADER_LEN + len).step_by(CACHE_LINE);
        lines.for_each(|offset| cpu::prefetch(chunk.as_ptr().wrapping_add(offset)));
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
        self.passed = self.passed.saturating_sub(1);
        if let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() == self.head) {
            memory.give_back(chunk);
            self.cursor.0 = self.cursor.0.saturating_sub(1);
            self.base += std::mem::take(&mut self.head) as u64;
        }
    }

    fn position(&self) -> u64 {
        self.base + self.head as u64
    }

    /// The packets that no excerpt since the last first one has had, up to about `budget` bytes.
    pub fn excerpt(&mut self, is_first: bool, budget: usize, now: Millis) -> Excerpt {
        let front = self.position();
        let start = if is_first { front } else { front.max(self.excerpted) };
        let (mut records, mut skip) = (Vec::new(), (start - self.base) as usize);
        for chunk in &self.chunks {
            if records.len() < budget {
                records.extend_from_slice(chunk.get(skip..).unwrap_or_default());
            }
            skip = skip.saturating_sub(chunk.len());
        }
        self.excerpted = start + records.len() as u64;
        Excerpt { front, start, records: Blob(Arc::new(records)), now }
    }

    /// Takes the next excerpt of another hold, whatever this one's limit. Packets keep their age.
    pub fn catch_up(
        &mut self,
        excerpt: &Excerpt,
        now: Millis,
        memory: &mut HoldMemory,
    ) -> anyhow::Result<()> {
        while !self.is_empty() && self.position() < excerpt.front {
            self.pop(memory);
        }
        if self.is_empty() {
            self.base = excerpt.start;
        }
        let mut records = &excerpt.records.0[..];
        while let Some((packet, since, rest)) = split(records) {
            let since = Millis(now.0.wrapping_sub(excerpt.now.since(since)));
            let appended = self.append(packet, since, memory);
            anyhow::ensure!(appended.is_ok(), "the held packets need more than hold.memory_mib");
            records = rest;
        }
        Ok(())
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
        assert_eq!(second.push(&[2], Millis(0), &mut other), Err(DropReason::HOLD_MEMORY));
        first.pop(&mut memory);
        assert_eq!(second.push(&[2], Millis(0), &mut other), Ok(()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_copy_that_takes_every_excerpt_ends_up_the_same(
            steps in prop::collection::vec((0..10u8, 0..9000usize), 0..400),
        ) {
            let ([mut hold, mut copy], mut memory) = ([999, 1].map(Hold::new), HoldMemory::new(1 << 23));
            for (time, (action, len)) in (0u32..).zip(steps).chain([(400, (9, usize::MAX))]) {
                match action {
                    0..6 => hold.push(&vec![time as u8; len], Millis(time), &mut memory).unwrap(),
                    6..9 => hold.pop(&mut memory),
                    _ => copy.catch_up(&hold.excerpt(false, len, Millis(time)), Millis(time + 7), &mut memory).unwrap(),
                }
            }
            prop_assert_eq!(copy.len(), hold.len());
            while let Some(((packet, since), (copied, later))) = hold.front().zip(copy.front()) {
                prop_assert_eq!((packet, since.0 + 7), (copied, later.0));
                [&mut hold, &mut copy].into_iter().for_each(|it| it.pop(&mut memory));
            }
        }

        #[test]
        fn packets_that_are_passed_stay_until_they_are_popped(
            steps in prop::collection::vec((0..20u8, 0..30_000usize), 0..400),
        ) {
            let (mut hold, mut memory) = (Hold::new(999), HoldMemory::new(1 << 24));
            let (mut model, mut passed) = (VecDeque::new(), 0);
            for (time, (action, len)) in (0u32..).zip(steps) {
                match action {
                    0..8 => hold.push(model.push_back_mut(vec![time as u8; len]), Millis(time), &mut memory).unwrap(),
                    8..14 => {
                        hold.pass();
                        passed = model.len().min(passed + 1);
                    }
                    14..19 => {
                        hold.pop(&mut memory);
                        model.pop_front();
                        passed = passed.saturating_sub(1);
                    }
                    _ => {
                        hold.rewind();
                        passed = 0;
                    }
                }
                prop_assert_eq!(hold.passed(), passed);
                prop_assert!(hold.next().map(|it| it.0) == model.get(passed).map(|it| &it[..]));
            }
        }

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
                    prop_assert_eq!(pushed.err(), (model.len() == 40).then_some(DropReason::HOLD_FULL));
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
