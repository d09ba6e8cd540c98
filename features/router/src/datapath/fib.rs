//! A router's routes, as FRR has given them. Routes that go the same way share a slot, so a change
//! to a next-hop group is one change, however many routes use it.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::{Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, ensure};
use foldhash::HashMap;
use ipnet::Ipv6Net;
use segue_forwarder::state::PrefixTable;
use serde::{Deserialize, Serialize};

use super::{
    fpm::{Hop, MAX_HOPS, Target, Update, Way},
    table::{Change, Table},
};

const MAX_ROUTES: usize = 4_000_000;
/// Of different ways, and of next-hop objects.
const MAX_WAYS: usize = 16_384;

#[derive(Clone, Serialize, Deserialize)]
struct Slot {
    target: Target,
    way: Way,
    routes: u32,
}

/// All but the routes themselves.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ways {
    /// Each is in use by a route, or else free.
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// The slots of an earlier connection's routes. Its objects' ids mean nothing now.
    stale: Vec<bool>,
    objects: std::collections::HashMap<u32, Target>,
    /// A limit was passed, so the table lacks something.
    pub is_incomplete: bool,
}

#[derive(Default)]
pub struct Fib {
    routes: PrefixTable<u32>,
    pub ways: Ways,
    /// The slots that are not stale.
    places: HashMap<Target, u32>,
    objects_have_changed: bool,
}

impl Ways {
    /// A group's members are no groups, but a route may name one.
    fn resolve(&self, target: &Target, depth: u8) -> Way {
        let members = match target {
            Target::Way(way) => return way.clone(),
            Target::Objects(members) => members,
        };
        let mut all = Vec::new();
        for (id, weight) in members {
            match self.objects.get(id).filter(|_| depth > 0).map(|it| self.resolve(it, depth - 1)) {
                Some(Way::Hops(hops)) if all.len() + hops.len() <= MAX_HOPS => all.extend(
                    hops.iter()
                        .map(|hop| Hop { weight: hop.weight.saturating_mul(*weight), ..*hop }),
                ),
                Some(way) if members.len() == 1 => return way,
                _ => return Way::Guest,
            }
        }
        Way::Hops(all)
    }
}

impl Fib {
    pub fn count(&self) -> usize {
        self.routes.count()
    }

    /// The routes that are not stale.
    pub fn fresh(&self) -> usize {
        self.places.values().map(|&index| self.ways.slots[index as usize].routes as usize).sum()
    }

    pub fn find(&self, address: Ipv6Addr) -> Option<(Ipv6Net, &Way)> {
        self.routes
            .find(address)
            .map(|(prefix, slot)| (prefix, &self.ways.slots[slot as usize].way))
    }

    /// The routers that are next hops, each with its interface.
    pub fn next_hops(&self) -> impl Iterator<Item = (u16, Ipv6Addr)> {
        let used = self.ways.slots.iter().filter(|slot| slot.routes > 0);
        let hops =
            used.flat_map(|slot| if let Way::Hops(hops) = &slot.way { &hops[..] } else { &[] });
        hops.filter_map(|hop| Some((hop.interface, hop.router?)))
    }

    /// Call [`settle`](Self::settle) after the last.
    pub fn apply(&mut self, update: Update, changes: &mut Vec<Change>) {
        match update {
            Update::Route(prefix, target) => {
                let is_wanted = target.is_some();
                let slot = target
                    .filter(|_| self.count() < MAX_ROUTES)
                    .and_then(|it| self.acquire(it, changes));
                self.ways.is_incomplete |= is_wanted && slot.is_none();
                self.set(prefix, slot, changes);
            }
            Update::Object(id, None) => {
                self.objects_have_changed |= self.ways.objects.remove(&id).is_some()
            }
            Update::Object(id, _)
                if self.ways.objects.len() >= MAX_WAYS && !self.ways.objects.contains_key(&id) =>
            {
                self.ways.is_incomplete = true
            }
            Update::Object(id, Some(target)) => {
                self.objects_have_changed |=
                    self.ways.objects.insert(id, target.clone()) != Some(target)
            }
        }
    }

    fn acquire(&mut self, target: Target, changes: &mut Vec<Change>) -> Option<u32> {
        if let Some(&index) = self.places.get(&target) {
            self.ways.slots[index as usize].routes += 1;
            return Some(index);
        }
        let way = self.ways.resolve(&target, 2);
        let (Ways { slots, free, stale, .. }, slot) =
            (&mut self.ways, Slot { target, way, routes: 1 });
        let index = free.pop().or((slots.len() < MAX_WAYS).then_some(slots.len() as u32))?;
        let at = index as usize;
        slots.resize(slots.len().max(at + 1), slot.clone());
        stale.resize(slots.len(), false);
        self.places.insert(slot.target.clone(), index);
        changes.push(Change::Way(index, slot.way.clone()));
        (slots[at], stale[at]) = (slot, false);
        Some(index)
    }

    fn set(&mut self, prefix: Ipv6Net, slot: Option<u32>, changes: &mut Vec<Change>) {
        changes.push(Change::Route(prefix, slot));
        let Some(old) = self.routes.set(prefix, slot) else { return };
        let Slot { target, routes, .. } = &mut self.ways.slots[old as usize];
        *routes -= 1;
        if *routes == 0 {
            self.ways.free.push(old);
            if !self.ways.stale[old as usize] {
                self.places.remove(target);
            }
        }
    }

    /// Has the routes follow the objects that have changed.
    pub fn settle(&mut self, changes: &mut Vec<Change>) {
        if !std::mem::take(&mut self.objects_have_changed) {
            return;
        }
        for (target, &index) in
            self.places.iter().filter(|(it, _)| matches!(it, Target::Objects(_)))
        {
            let way = self.ways.resolve(target, 2);
            if way != self.ways.slots[index as usize].way {
                changes.push(Change::Way(index, way.clone()));
                self.ways.slots[index as usize].way = way;
            }
        }
    }

    /// FRR is about to give all its routes again. Until it has, the old ones stay as they are.
    pub fn age(&mut self) {
        self.ways.stale.fill(true);
        (self.places, self.ways.objects, self.ways.is_incomplete) = Default::default();
    }

    /// Removes the routes that it has not repeated.
    pub fn sweep(&mut self, changes: &mut Vec<Change>) {
        let stale = self.routes.iter().filter(|&(_, slot)| self.ways.stale[slot as usize]);
        stale
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|(prefix, _)| self.set(prefix, None, changes));
    }

    pub fn digest(&self) -> u64 {
        fn hash(value: impl Hash) -> u64 {
            let mut hasher = DefaultHasher::new();
            value.hash(&mut hasher);
            hasher.finish()
        }
        let ways: Vec<_> = self.ways.slots.iter().map(|slot| hash(&slot.way)).collect();
        self.routes
            .iter()
            .fold(0, |sum, (prefix, slot)| sum.wrapping_add(hash((prefix, ways[slot as usize]))))
    }

    /// A copy for a worker.
    pub fn table(&self) -> Table {
        Table::new(
            self.routes.clone(),
            self.ways.slots.iter().map(|slot| slot.way.clone()).collect(),
        )
    }

    /// Each route is its length, a slot of two bytes, and the 4 or 16 bytes of its address. An IPv4
    /// prefix's length is given above 128.
    pub fn encode_routes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(8 * self.count());
        for (prefix, slot) in self.routes.iter() {
            let is_ipv4 = segue_api::is_ipv4(prefix.addr());
            let [high, low] = (slot as u16).to_be_bytes();
            out.extend([prefix.prefix_len() + if is_ipv4 { 33 } else { 0 }, high, low]);
            out.extend(&prefix.addr().octets()[if is_ipv4 { 12 } else { 0 }..]);
        }
        out
    }

    pub fn decode(mut ways: Ways, mut bytes: &[u8]) -> anyhow::Result<Self> {
        let mut routes = PrefixTable::default();
        ensure!(ways.stale.len() == ways.slots.len(), "the routes are damaged");
        ways.slots.iter_mut().for_each(|slot| slot.routes = 0);
        let mut is_done = bytes.is_empty();
        let mut next = || {
            let &[len, high, low] = bytes.split_off(..3)? else { return None };
            let prefix = match len {
                129.. => Ipv6Net::new(
                    Ipv4Addr::from_octets(*bytes.split_off(..4)?.first_chunk()?).to_ipv6_mapped(),
                    len - 33,
                ),
                _ => {
                    Ipv6Net::new(Ipv6Addr::from_octets(*bytes.split_off(..16)?.first_chunk()?), len)
                }
            };
            let slot = u16::from_be_bytes([high, low]);
            ways.slots.get_mut(usize::from(slot))?.routes += 1;
            routes.set(prefix.ok()?, Some(slot.into())).is_none().then_some(bytes.is_empty())
        };
        while !is_done {
            is_done = next().context("the routes are damaged")?;
        }
        let live = (0..)
            .zip(&ways.slots)
            .filter(|&(index, slot)| slot.routes > 0 && !ways.stale[index as usize]);
        let places = live.map(|(index, slot)| (slot.target.clone(), index)).collect();
        Ok(Self { routes, ways, places, objects_have_changed: false })
    }
}
