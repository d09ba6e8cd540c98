//! One NIC's connections: a hash table that grows and shrinks by a bucket at a time (linear hashing), so that no
//! packet waits for a rehash.
//!
//! The entries have no gaps between them: the last takes the place of one that is removed.

use std::{io, path::Path};

use super::{
    entry::Entry,
    file::{BUCKETS_PER_ENTRY, Contents, MAX_ENTRIES, TableFile},
    key::Key,
};
use crate::rules::Policy;

/// How many entries a full table looks at for one that it can give up.
const EVICTION_SEARCH: usize = 32;

pub struct Table {
    pub(super) file: TableFile,
    /// The next entry to be looked at for its age.
    hand: usize,
    /// During a move: a bit for each entry that the destination lacks, as it is now.
    pub(super) changed: Option<Vec<u64>>,
}

impl Contents {
    #[inline(always)]
    fn bucket(&self, hash: u32) -> usize {
        let buckets = self.header.buckets;
        let mask = u32::MAX >> buckets.leading_zeros();
        (if hash & mask < buckets { hash & mask } else { hash & mask >> 1 }) as usize
    }

    fn link(&mut self, index: usize) {
        let bucket = self.bucket(self.entries[index].hash);
        self.entries[index].next = std::mem::replace(&mut self.heads[bucket], index as u32 + 1);
    }

    fn unlink(&mut self, index: usize) {
        let (number, next) = (index as u32 + 1, self.entries[index].next);
        let mut place = &mut self.heads[self.bucket(self.entries[index].hash)];
        while *place != number {
            let before = *place as usize - 1;
            place = &mut self.entries[before].next;
        }
        *place = next;
    }

    /// Changes the number of buckets by one, which moves the entries of `bucket`.
    fn resize(&mut self, buckets: u32, bucket: usize) {
        let mut number = std::mem::take(&mut self.heads[bucket]);
        self.header.buckets = buckets;
        while let Some(index) = (number as usize).checked_sub(1) {
            number = self.entries[index].next;
            self.link(index);
        }
    }

    fn fit_buckets(&mut self) {
        let len = self.header.len;
        while let buckets = self.header.buckets
            && buckets < 2 * len
        {
            self.heads[buckets as usize] = 0;
            self.resize(buckets + 1, (buckets - (1 << buckets.ilog2())) as usize);
        }
        while let buckets = self.header.buckets
            && buckets > (BUCKETS_PER_ENTRY as u32 * len).max(1)
        {
            self.resize(buckets - 1, buckets as usize - 1);
        }
    }
}

impl Table {
    pub const MAX_LEN: usize = MAX_ENTRIES;

    /// Call [`repair`](Self::repair) next, unless the last process to use it has halted in good order.
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { file: TableFile::open(path)?, hand: 0, changed: None })
    }

    /// Builds the index anew. Only an entry that a crash has caught being moved or added is lost.
    pub fn repair(&mut self) {
        let header = &mut self.file.get_mut().header;
        header.reserved = header.reserved.min(MAX_ENTRIES as u32);
        let count = header.len.min(header.reserved) as usize;
        self.forget_all();
        for index in 0..count {
            let entry = self.file.get().entries[index];
            if entry.hash == self.hash(&entry.key) && self.find(&entry.key).is_none() {
                self.push(entry);
            }
        }
    }

    fn forget_all(&mut self) {
        let contents = self.file.get_mut();
        (contents.header.len, contents.header.buckets, contents.heads[0]) = (0, 1, 0);
    }

    pub fn clear(&mut self) {
        self.forget_all();
        self.file.release(0);
    }

    /// Those that have expired and are not swept yet included.
    #[inline]
    pub fn entries(&self) -> &[Entry] {
        let contents = self.file.get();
        &contents.entries[..contents.header.len as usize]
    }

    #[inline(always)]
    fn hash(&self, key: &Key) -> u32 {
        key.hash(&self.file.get().header.secret)
    }

    #[inline(always)]
    pub(super) fn find(&self, key: &Key) -> Option<usize> {
        let contents = self.file.get();
        let mut number = contents.heads[contents.bucket(self.hash(key))];
        loop {
            let index = (number as usize).wrapping_sub(1);
            let entry = contents.entries.get(index)?;
            if entry.key.0.iter().zip(&key.0).fold(0, |differences, (a, b)| differences | (a ^ b))
                == 0
            {
                return Some(index);
            }
            number = entry.next;
        }
    }

    #[inline(always)]
    pub(super) fn find_live(&self, key: &Key, now: u32) -> Option<usize> {
        self.find(key).filter(|&index| self.file.get().entries[index].expires > now)
    }

    /// Call [`note_change`](Self::note_change) if the destination of a move must hear of it.
    #[inline(always)]
    pub(super) fn entry_mut(&mut self, index: usize) -> &mut Entry {
        &mut self.file.get_mut().entries[index]
    }

    #[inline(always)]
    pub(super) fn note_change(&mut self, index: usize) {
        if let Some(changed) = &mut self.changed {
            changed[index / 64] |= 1 << (index % 64);
        }
    }

    /// Adds an entry, or replaces the one with its key. False if there is no room, even after giving up one that `policy` no
    /// longer allows.
    pub(super) fn put(&mut self, entry: Entry, limit: usize, policy: &Policy, now: u32) -> bool {
        let entry = Entry { hash: self.hash(&entry.key), ..entry };
        if let Some(index) = self.find(&entry.key) {
            let old = self.entry_mut(index);
            *old = Entry { next: old.next, ..entry };
            self.note_change(index);
            return true;
        }
        self.sweep(2, now);
        let len = self.entries().len();
        let has_room = (len < limit.min(MAX_ENTRIES) && self.file.reserve(len + 1).is_ok())
            || self.evict(policy, now);
        if has_room {
            self.push(entry);
        }
        has_room
    }

    fn push(&mut self, entry: Entry) {
        let contents = self.file.get_mut();
        let index = contents.header.len as usize;
        contents.entries[index] = entry;
        contents.link(index);
        contents.header.len += 1;
        contents.fit_buckets();
        self.note_change(index);
    }

    fn remove(&mut self, index: usize) {
        let contents = self.file.get_mut();
        let last = contents.header.len as usize - 1;
        contents.unlink(index);
        if index != last {
            contents.unlink(last);
            contents.entries[index] = contents.entries[last];
            contents.link(index);
        }
        contents.header.len -= 1;
        contents.fit_buckets();
        if let Some(changed) = &mut self.changed {
            let moved = changed[last / 64] >> (last % 64) & 1;
            changed[index / 64] =
                changed[index / 64] & !(1 << (index % 64)) | moved << (index % 64);
            changed[last / 64] &= !(1 << (last % 64));
        }
    }

    /// The index under the hand, which moves on.
    fn advance(&mut self) -> Option<usize> {
        let len = self.entries().len();
        let index = if self.hand < len { self.hand } else { 0 };
        self.hand = index + 1;
        (len > 0).then_some(index)
    }

    /// Looks at the next `count` entries, and removes those that have expired. In a move, the destination must
    /// first hear of one that has ended early.
    pub fn sweep(&mut self, count: usize, now: u32) {
        for _ in 0..count {
            let Some(index) = self.advance() else { break };
            let is_unsent =
                self.changed.as_ref().is_some_and(|it| it[index / 64] >> (index % 64) & 1 != 0);
            if self.entries()[index].expires <= now && !is_unsent {
                self.remove(index);
                self.hand = index;
            }
        }
        self.file.release(self.entries().len() + 1);
    }

    fn evict(&mut self, policy: &Policy, now: u32) -> bool {
        for _ in 0..EVICTION_SEARCH {
            let Some(index) = self.advance() else { break };
            let entry = self.entry_mut(index);
            if entry.expires <= now || !entry.is_established() || !entry.is_allowed(policy) {
                self.remove(index);
                return true;
            }
        }
        false
    }
}
