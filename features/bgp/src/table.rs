//! Storage for routes. Each prefix has a numbered slot, and each RIB is a [`Column`] over the slots.
//!
//! Whoever is told of routes, be it a peer, the workers or the target of a graft, has a column of what
//! it knows and the [`Marks`] of what may have changed since. So changes never queue up, and a walk
//! over a full table can stop at any slot.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::{HashMap, HashSet};
use segue_api::Prefix;

use super::path::Path;

pub type Slot = u32;
pub type Routes = Column<Arc<Path>>;

const PAGE: usize = 256;

/// Pages without a value take no memory.
pub struct Column<T> {
    pages: Vec<Option<Box<[Option<T>; PAGE]>>>,
    len: usize,
}

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), len: 0 }
    }
}

impl<T> Column<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.pages.get(slot as usize / PAGE)?.as_ref()?[slot as usize % PAGE].as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &T)> {
        let pages = self.pages.iter().enumerate();
        pages.filter_map(|(number, page)| Some((number * PAGE, page.as_ref()?))).flat_map(
            |(first, page)| {
                (first as Slot..).zip(&**page).filter_map(|(at, it)| Some((at, it.as_ref()?)))
            },
        )
    }
}

impl<T: PartialEq> Column<T> {
    /// False if that changes nothing.
    pub fn set(&mut self, slot: Slot, value: Option<T>) -> bool {
        if self.get(slot) == value.as_ref() {
            return false;
        }
        let number = slot as usize / PAGE;
        if self.pages.len() <= number {
            self.pages.resize_with(number + 1, || None);
        }
        let page = self.pages[number].get_or_insert_with(|| Box::new([const { None }; PAGE]));
        self.len += usize::from(value.is_some());
        self.len -=
            usize::from(std::mem::replace(&mut page[slot as usize % PAGE], value).is_some());
        true
    }
}

/// A set of slots. They are taken out in turn, so busy ones do not starve the rest.
#[derive(Default)]
pub struct Marks {
    words: BTreeMap<Slot, u64>,
    next: Slot,
}

impl Marks {
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    pub fn insert(&mut self, slot: Slot) {
        *self.words.entry(slot / 64).or_default() |= 1 << (slot % 64);
    }

    pub fn add(&mut self, other: &Self) {
        for (&number, word) in &other.words {
            *self.words.entry(number).or_default() |= word;
        }
    }

    /// Takes out about `count`, or all if there are fewer.
    pub fn take(&mut self, count: usize) -> Vec<Slot> {
        let mut slots = Vec::new();
        while slots.len() < count
            && let Some((&number, &word)) =
                self.words.range(self.next..).next().or(self.words.first_key_value())
        {
            self.words.remove(&number);
            self.next = number + 1;
            slots.extend((0..64).filter(|bit| word >> bit & 1 == 1).map(|bit| 64 * number + bit));
        }
        slots
    }
}

/// The prefixes' slots, and one shared copy of each path.
#[derive(Default)]
pub struct Table {
    slots: HashMap<Prefix, Slot>,
    prefixes: Vec<Prefix>,
    free: Vec<Slot>,
    paths: HashSet<Arc<Path>>,
    /// How many prefixes and paths have been added since the last sweep, and how many that left.
    added: usize,
    kept: usize,
}

impl Table {
    pub fn find(&self, prefix: Prefix) -> Option<Slot> {
        self.slots.get(&prefix).copied()
    }

    pub fn slot(&mut self, prefix: Prefix) -> Slot {
        *self.slots.entry(prefix).or_insert_with(|| {
            self.added += 1;
            let slot = self.free.pop().unwrap_or_else(|| {
                self.prefixes.push(prefix);
                self.prefixes.len() as Slot - 1
            });
            self.prefixes[slot as usize] = prefix;
            slot
        })
    }

    pub fn prefix(&self, slot: Slot) -> Prefix {
        self.prefixes[slot as usize]
    }

    /// Every slot is below this.
    pub fn end(&self) -> Slot {
        self.prefixes.len() as Slot
    }

    pub fn all(&self) -> Marks {
        let word = |number: Slot| u64::MAX >> (64 * (number + 1)).saturating_sub(self.end());
        Marks { words: (0..self.end().div_ceil(64)).map(|it| (it, word(it))).collect(), next: 0 }
    }

    pub fn share(&mut self, path: Path) -> Arc<Path> {
        self.paths.get(&path).cloned().unwrap_or_else(|| {
            let shared = Arc::new(path);
            self.paths.insert(shared.clone());
            self.added += 1;
            shared
        })
    }

    /// Frees what is no longer used, once enough has been added to pay for the walk.
    pub fn sweep(&mut self, is_used: impl Fn(Slot) -> bool) {
        if self.added < 4096 + self.kept {
            return;
        }
        self.free.clear();
        for slot in (0..self.end()).rev().filter(|&slot| !is_used(slot)) {
            // A slot that was free already names a prefix that may have another by now.
            let prefix = self.prefixes[slot as usize];
            if self.slots.get(&prefix) == Some(&slot) {
                self.slots.remove(&prefix);
            }
            self.free.push(slot);
        }
        self.paths.retain(|path| Arc::strong_count(path) > 1);
        (self.added, self.kept) = (0, self.slots.len() + self.paths.len());
    }
}
