//! One flow table, searched by tuple space: a hash table for each mask, tried in the order of their
//! highest priorities until none can have a better rule. A [`Cache`] spares tables with many masks
//! the search.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, Hasher},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use arrayvec::ArrayVec;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::{
    messages::RuleId,
    openflow::{Key, Pattern},
};

/// With up to this many masks, searching is as quick as the cache.
const UNCACHED_MASKS: usize = 2;
const CACHE_SETS: usize = 8192;
const SLOT_BITS: u32 = 24;
const NO_SLOT: u64 = (1 << SLOT_BITS) - 1;

/// Of overlapping rules with one priority the oldest wins, so that all clones agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub priority: u16,
    pub age: Reverse<RuleId>,
    /// Where the caller keeps the rule; below 2²⁴ − 1.
    pub slot: u32,
}

/// The words of a mask that are not zero, and their places.
#[derive(Clone, Default)]
struct Mask(ArrayVec<(usize, u64), { Key::WORDS }>);

type Words = ArrayVec<u64, { Key::WORDS }>;

impl Mask {
    fn of(word: impl Fn(usize) -> u64) -> Self {
        Self((0..Key::WORDS).map(|at| (at, word(at))).filter(|&(_, bits)| bits != 0).collect())
    }

    fn key(&self) -> Key {
        let mut key = Key::ZERO;
        self.0.iter().for_each(|&(at, bits)| key.0[at] = bits.to_ne_bytes());
        key
    }

    #[inline(always)]
    fn apply(&self, key: &Key) -> impl Iterator<Item = u64> {
        self.0.iter().map(|&(at, bits)| key.word(at) & bits)
    }

    #[inline(always)]
    fn gives(&self, key: &Key, words: &[u64]) -> bool {
        self.apply(key).zip(words).all(|(found, &wanted)| found == wanted)
    }
}

#[inline(always)]
fn hash(seed: &RandomState, words: impl Iterator<Item = u64>) -> u64 {
    let mut hasher = seed.build_hasher();
    words.for_each(|word| hasher.write_u64(word));
    hasher.finish()
}

/// The rules that have one pattern.
#[derive(Clone)]
struct Entry {
    best: Rank,
    words: Words,
    others: BTreeSet<Rank>,
}

#[derive(Clone, Default)]
struct Subtable {
    mask: Mask,
    entries: HashTable<Entry>,
    /// How many rules have each priority, and the highest.
    priorities: BTreeMap<u16, u32>,
    top: u16,
}

#[derive(Clone, Default)]
pub struct Classifier {
    /// Highest priority first.
    subtables: Vec<Subtable>,
    /// Of each mask among them.
    places: foldhash::HashMap<Key, usize>,
    /// Every bit that a rule looks at.
    union: Mask,
    /// Stands for these rules in the cache.
    stamp: u64,
    seed: RandomState,
}

impl Classifier {
    pub fn masks(&self) -> usize {
        self.subtables.len()
    }

    fn position(&self, pattern: &Pattern) -> Option<usize> {
        self.places.get(&pattern.mask).copied()
    }

    /// Call [`settle`](Self::settle) after the last change.
    pub fn insert(&mut self, pattern: &Pattern, rank: Rank) {
        let index = self.position(pattern).unwrap_or_else(|| {
            let mask = Mask::of(|at| pattern.mask.word(at));
            self.places.insert(pattern.mask, self.subtables.len());
            self.subtables.push(Subtable { mask, ..Subtable::default() });
            self.subtables.len() - 1
        });
        let (Subtable { mask, entries, priorities, .. }, seed) =
            (&mut self.subtables[index], &self.seed);
        *priorities.entry(rank.priority).or_default() += 1;
        let (words, rehash): (Words, _) = (mask.apply(&pattern.value).collect(), |it: &Entry| {
            hash(seed, it.words.iter().copied())
        });
        (entries.entry(hash(seed, words.iter().copied()), |it| it.words == words, rehash))
            .and_modify(|entry| {
                entry.others.insert(rank.min(entry.best));
                entry.best = rank.max(entry.best);
            })
            .or_insert(Entry { best: rank, words, others: BTreeSet::new() });
    }

    pub fn remove(&mut self, pattern: &Pattern, rank: Rank) {
        let Some(index) = self.position(pattern) else { return };
        let Subtable { mask, entries, priorities, .. } = &mut self.subtables[index];
        let hash = hash(&self.seed, mask.apply(&pattern.value));
        let Ok(mut found) = entries.find_entry(hash, |it| mask.gives(&pattern.value, &it.words))
        else {
            return;
        };
        let Entry { best, others, .. } = found.get_mut();
        others.insert(*best);
        others.remove(&rank);
        match others.pop_last() {
            Some(next) => *best = next,
            None => drop(found.remove()),
        }
        priorities.entry(rank.priority).and_modify(|count| *count -= 1);
        if priorities.get(&rank.priority) == Some(&0) {
            priorities.remove(&rank.priority);
        }
    }

    pub fn settle(&mut self) {
        static STAMPS: AtomicU64 = AtomicU64::new(1);
        self.subtables.retain_mut(|it| {
            it.priorities.last_key_value().map(|(&top, _)| it.top = top).is_some()
        });
        self.subtables.sort_by_key(|subtable| Reverse(subtable.top));
        self.places = self.subtables.iter().map(|it| it.mask.key()).zip(0..).collect();
        let mut union = [0; Key::WORDS];
        self.subtables.iter().flat_map(|it| &it.mask.0).for_each(|&(at, bits)| union[at] |= bits);
        (self.union, self.stamp) = (Mask::of(|at| union[at]), STAMPS.fetch_add(1, Relaxed));
    }

    #[inline]
    pub fn search(&self, key: &Key) -> Option<Rank> {
        let mut best = None::<Rank>;
        for Subtable { mask, entries, top, .. } in &self.subtables {
            if best.is_some_and(|best| best.priority > *top) {
                break;
            }
            let found =
                entries.find(hash(&self.seed, mask.apply(key)), |it| mask.gives(key, &it.words));
            best = best.max(found.map(|entry| entry.best));
        }
        best
    }

    /// The slot of the best rule.
    #[inline]
    pub fn find(&self, key: &Key, cache: &mut Cache) -> Option<u32> {
        if self.subtables.len() <= UNCACHED_MASKS {
            return self.search(key).map(|rank| rank.slot);
        }
        let set = &mut cache.0[hash(&self.seed, self.union.apply(key)) as usize % CACHE_SETS];
        let is_it = |line: &&Line| {
            line.head >> SLOT_BITS == self.stamp && self.union.gives(key, &line.words)
        };
        let head = match set.iter().find(is_it) {
            Some(line) => line.head,
            None => self.remember(key, set),
        };
        (head & NO_SLOT != NO_SLOT).then_some((head & NO_SLOT) as u32)
    }

    #[inline(never)]
    fn remember(&self, key: &Key, set: &mut [Line; 2]) -> u64 {
        set[1] = set[0];
        set[0].head =
            self.stamp << SLOT_BITS | self.search(key).map_or(NO_SLOT, |it| it.slot.into());
        set[0].words.iter_mut().zip(self.union.apply(key)).for_each(|(word, new)| *word = new);
        set[0].head
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Line {
    /// A table's stamp, and the slot that it gave.
    head: u64,
    words: [u64; Key::WORDS],
}

/// The latest answers of all tables on one worker, by the bits that each table looks at.
pub struct Cache(Box<[[Line; 2]]>);

impl Default for Cache {
    fn default() -> Self {
        Self(segue_forwarder::heap::in_huge_pages([Line::default(); 2], CACHE_SETS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::openflow::Field;

    #[test]
    fn it_finds_what_a_search_of_every_rule_finds_while_rules_come_and_go() {
        let (mut random, mut cache) = (fastrand::Rng::with_seed(1), Cache::default());
        let (mut table, mut rules) = (Classifier::default(), Vec::<(Pattern, Rank)>::new());
        let key = |random: &mut fastrand::Rng| {
            let mut key = Key::ZERO;
            for field in [Field::InPort, Field::Ipv4Dst, Field::NdTarget] {
                key.put(field, &[random.u8(..4); 16]);
            }
            key
        };
        let mut hits = 0;
        for slot in 0..3000 {
            if random.usize(..80) < rules.len() {
                let (pattern, rank) = rules.swap_remove(random.usize(..rules.len()));
                table.remove(&pattern, rank);
            } else {
                let (mask, mut value) = (key(&mut random), key(&mut random));
                let bits = value.0.as_flattened_mut().iter_mut().zip(mask.0.as_flattened());
                bits.for_each(|(value, mask)| *value &= mask);
                let rank =
                    Rank { priority: random.u16(..5), age: Reverse(RuleId(slot.into())), slot };
                table.insert(&Pattern { value, mask }, rank);
                rules.push((Pattern { value, mask }, rank));
            }
            table.settle();
            for key in [key(&mut random); 2] {
                let fits = |it: &Pattern| {
                    (0..Key::WORDS).all(|at| key.word(at) & it.mask.word(at) == it.value.word(at))
                };
                let best =
                    rules.iter().filter(|(pattern, _)| fits(pattern)).map(|&(_, rank)| rank).max();
                assert_eq!(table.find(&key, &mut cache), best.map(|rank| rank.slot));
                hits += usize::from(best.is_some());
            }
        }
        assert!((3000..6000).contains(&hits), "{hits}");
    }
}
