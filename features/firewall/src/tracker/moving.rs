//! A table's part in a move. The source sends all entries, and then those that change, as QEMU does with pages.
//! An entry travels with the seconds that it has left, since the hosts' clocks differ.

use super::{Entry, Table};
use crate::rules::Policy;

/// How far the connections of a VM that moves here have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The table is this host's own.
    Settled,
    /// The source may still change it.
    Awaited,
    /// The source has stopped, and has sent its last changes. It may yet resume.
    Complete,
}

impl Table {
    pub fn arrival(&self) -> Arrival {
        match self.file.get().header.arrival {
            1 => Arrival::Awaited,
            2 => Arrival::Complete,
            _ => Arrival::Settled,
        }
    }

    pub fn set_arrival(&mut self, arrival: Arrival) {
        self.file.get_mut().header.arrival = arrival as u64;
    }

    /// Forgets what the VM has left here earlier, unless this move has begun already.
    pub fn begin_arrival(&mut self, move_id: u64, arrival: Arrival) {
        if self.file.get().header.move_id != move_id {
            self.clear();
            self.set_arrival(arrival);
            self.file.get_mut().header.move_id = move_id;
        }
    }

    /// Begins with all entries, or else stops.
    pub fn track_changes(&mut self, is_wanted: bool) {
        self.changed = is_wanted.then(|| vec![0; Self::MAX_LEN / 64]);
        (0..self.entries().len()).for_each(|index| self.note_change(index));
    }

    /// Takes about `count` of the changed entries from index `start` on. Returns where to go on, if there may be more.
    pub fn take_changes(
        &mut self,
        start: usize,
        count: usize,
        now: u32,
    ) -> (Vec<Entry>, Option<usize>) {
        let (mut taken, contents) = (Vec::new(), self.file.get());
        let words = self
            .changed
            .iter_mut()
            .flatten()
            .enumerate()
            .take((contents.header.len as usize).div_ceil(64));
        for (word, bits) in words.skip(start / 64) {
            if taken.len() >= count {
                return (taken, Some(word * 64));
            }
            while *bits != 0 {
                taken.push(
                    contents.entries[word * 64 + bits.trailing_zeros() as usize].left_at(now),
                );
                *bits &= *bits - 1;
            }
        }
        (taken, None)
    }

    /// Once the VM `runs_here`, what this host knows of a connection is newer.
    ///
    /// The source does not say which entries it has given up in a flood. Those may fill this table, so its limit
    /// keeps no established connection out.
    pub fn import(
        &mut self,
        entries: &[Entry],
        runs_here: bool,
        limit: usize,
        policy: &Policy,
        now: u32,
    ) {
        for entry in entries {
            let is_known = self.find_live(&entry.key, now).is_some();
            let is_news = if is_known { !runs_here } else { entry.expires > 0 };
            if is_news {
                let limit = if entry.is_established() { Self::MAX_LEN } else { limit };
                self.put(
                    Entry { expires: entry.expires.saturating_add(now), checked: 0, ..*entry },
                    limit,
                    policy,
                    now,
                );
            }
        }
    }
}
