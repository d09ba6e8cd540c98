//! A forwarder's copy of the locations that concern it. It never goes back to an older revision.
//!
//! A gateway has every VM, so little is kept of each: its revision, its addresses, and a digest of
//! its name.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use indexmap::IndexMap;

use super::{Placement, Revision, Snapshot};
use crate::{Name, NetworkId, NetworkPrefix, Prefix};

/// What a forwarder has to put in force.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    Place(Placement),
    /// Its VM no longer has it.
    Release(NetworkPrefix),
    /// Only from a replica that keeps placements. The VM's prefixes are released next.
    Remove(Name),
}

#[derive(Debug, thiserror::Error)]
#[error("the controller is at revision {} and this node has seen {}; if its store was replaced on purpose, restart this daemon", .offered.0, .seen.0)]
pub struct StaleSnapshot {
    offered: Revision,
    seen: Revision,
}

/// 128 bits of a keyed hash.
type Digest = [u64; 2];

/// An address that the VM lacks is the unspecified one.
struct Known {
    revision: Revision,
    network: NetworkId,
    ipv4: Ipv4Addr,
    ipv6: Ipv6Addr,
    /// Boxed twice, to take one word where there are none.
    further: Option<Box<Box<[Prefix]>>>,
}

impl Known {
    fn new(Placement { vm, network, revision, .. }: &Placement) -> Self {
        Self {
            revision: *revision,
            network: *network,
            ipv4: vm.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED),
            ipv6: vm.ipv6.or(vm.port_address()).unwrap_or(Ipv6Addr::UNSPECIFIED),
            further: (!vm.addresses.is_empty()).then(|| Box::new(vm.addresses[..].into())),
        }
    }

    fn network_prefixes(&self) -> impl Iterator<Item = NetworkPrefix> {
        let first = [IpAddr::V6(self.ipv6), IpAddr::V4(self.ipv4)].into_iter();
        let further = self.further.iter().flat_map(|further| further.iter().copied());
        (first.filter(|ip| !ip.is_unspecified()).map(Prefix::from).chain(further))
            .map(|prefix| NetworkPrefix { network: self.network, prefix })
    }
}

/// A snapshot of which more parts are to come.
#[derive(Default)]
struct Partial {
    /// For each VM that was known when it began, whether it has been listed.
    listed: Vec<bool>,
    changed: Vec<Placement>,
}

#[derive(Default)]
pub struct Replica {
    known: IndexMap<Digest, Known>,
    /// Absent on a gateway.
    placements: Option<HashMap<Digest, Placement>>,
    /// When each VM that is gone since the last snapshot was removed.
    removed: HashMap<Digest, Revision>,
    partial: Partial,
    /// Whatever is older than the last snapshot and not in it is gone, or of no concern.
    floor: Revision,
    newest: Revision,
    keys: RandomState,
}

impl Replica {
    /// One whose placements can be read back.
    pub fn keeping() -> Self {
        Self { placements: Some(HashMap::new()), ..Self::default() }
    }

    pub fn get(&self, vm: &Name) -> Option<&Placement> {
        self.placements.as_ref()?.get(&self.digest(vm))
    }

    pub fn placements(&self) -> impl Iterator<Item = &Placement> {
        self.placements.iter().flat_map(HashMap::values)
    }

    fn digest(&self, vm: &Name) -> Digest {
        [0u8, 1].map(|half| self.keys.hash_one((half, vm)))
    }

    /// Makes it take a snapshot of `revision`, even if that is of another history than its own.
    pub fn yield_to(&mut self, revision: Revision) {
        if revision < self.newest {
            self.newest = revision;
            self.known.values_mut().for_each(|known| known.revision = Revision::default());
        }
    }

    pub fn snapshot(&mut self, snapshot: Snapshot) -> Result<Vec<Change>, StaleSnapshot> {
        let Snapshot { revision, placements, first, last } = snapshot;
        if revision < self.newest {
            return Err(StaleSnapshot { offered: revision, seen: self.newest });
        }
        if first {
            (self.floor, self.newest, self.removed) = (revision, revision, HashMap::new());
            self.partial = Partial { listed: vec![false; self.known.len()], changed: Vec::new() };
        }
        for placement in placements {
            if let Some((index, _, known)) = self.known.get_full(&self.digest(&placement.vm.name)) {
                self.partial.listed.get_mut(index).into_iter().for_each(|listed| *listed = true);
                if known.revision == placement.revision {
                    continue;
                }
            }
            self.partial.changed.push(placement);
        }
        // Releases go first, for another VM may have taken an address over. So changes wait for the
        // last part, unless there is nothing to release.
        if !last && !self.partial.listed.is_empty() {
            return Ok(Vec::new());
        }
        let Partial { listed, changed } = std::mem::take(&mut self.partial);
        let gone = self.known.keys().zip(listed).filter(|(_, listed)| !listed);
        let mut changes = Vec::new();
        for digest in gone.map(|(&digest, _)| digest).collect::<Vec<_>>() {
            self.forget(digest, &mut changes);
        }
        changed.iter().for_each(|placement| self.keep(placement, &mut changes));
        changes.extend(changed.into_iter().map(Change::Place));
        Ok(changes)
    }

    pub fn place(&mut self, placement: Placement) -> Vec<Change> {
        let (digest, mut changes) = (self.digest(&placement.vm.name), Vec::new());
        let known = self.known.get(&digest).map(|known| &known.revision);
        if known.or(self.removed.get(&digest)).is_none_or(|&known| known < placement.revision) {
            self.newest = self.newest.max(placement.revision);
            self.removed.remove(&digest);
            self.keep(&placement, &mut changes);
            changes.push(Change::Place(placement));
        }
        changes
    }

    pub fn remove(&mut self, vm: &Name, revision: Revision) -> Vec<Change> {
        let (digest, mut changes) = (self.digest(vm), Vec::new());
        let is_current = self.known.get(&digest).is_none_or(|known| known.revision <= revision);
        if revision > self.floor && is_current {
            self.newest = self.newest.max(revision);
            self.removed.insert(digest, revision);
            self.forget(digest, &mut changes);
        }
        changes
    }

    /// Releases the prefixes that the VM had and has no longer.
    fn keep(&mut self, placement: &Placement, changes: &mut Vec<Change>) {
        let digest = self.digest(&placement.vm.name);
        if let Some(placements) = &mut self.placements {
            placements.insert(digest, placement.clone());
        }
        if let Some(old) = self.known.insert(digest, Known::new(placement)) {
            let lost = old.network_prefixes().filter(|&network_prefix| {
                placement.network_prefixes().all(|kept| kept != network_prefix)
            });
            changes.extend(lost.map(Change::Release));
        }
    }

    fn forget(&mut self, digest: Digest, changes: &mut Vec<Change>) {
        let placement = self.placements.as_mut().and_then(|placements| placements.remove(&digest));
        changes.extend(placement.map(|placement| Change::Remove(placement.vm.name)));
        let known = self.known.swap_remove(&digest);
        changes.extend(known.iter().flat_map(Known::network_prefixes).map(Change::Release));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Location, Mac, Vm, channel::Tag};

    fn placement(name: &str, revision: u64) -> Placement {
        let vm = Vm::new(name.parse().unwrap(), Mac([2; 6]));
        Placement {
            vm: Vm { ipv6: "2001:db8::1".parse().ok(), ..vm },
            network: NetworkId(7),
            location: Location::Running { host: "fc00::/48".parse().unwrap() },
            revision: Revision(revision),
            tag: Tag(1),
            relay_ms: 0,
            cause: None,
            crossing: None,
            is_unannounced: false,
        }
    }

    fn whole(revision: u64, placements: Vec<Placement>) -> Snapshot {
        Snapshot { revision: Revision(revision), placements, first: true, last: true }
    }

    fn release() -> Change {
        Change::Release(placement("any", 0).network_prefixes().next().unwrap())
    }

    #[test]
    fn nothing_older_than_what_is_known_is_applied() {
        let at = |revision| placement("vm1", revision);
        let (mut replica, vm) = (Replica::keeping(), at(0).vm.name);
        assert_eq!(replica.place(at(5)), [Change::Place(at(5))]);
        assert!(replica.place(at(4)).is_empty() && replica.place(at(5)).is_empty());
        assert!(replica.remove(&vm, Revision(3)).is_empty());
        assert!(replica.snapshot(whole(4, Vec::new())).is_err());
        assert!(replica.snapshot(whole(6, vec![at(5)])).unwrap().is_empty());
        assert_eq!(replica.remove(&vm, Revision(7)), [Change::Remove(vm), release()]);
        assert!(replica.place(at(5)).is_empty());
    }

    #[test]
    fn an_address_that_changed_hands_is_released_before_it_is_placed_however_the_parts_fall() {
        let mut replica = Replica::default();
        replica.place(placement("old", 1));
        let begun = Snapshot { last: false, ..whole(3, vec![placement("new", 3)]) };
        // The first attempt is broken off.
        (0..2).for_each(|_| assert!(replica.snapshot(begun.clone()).unwrap().is_empty()));
        let changes = replica.snapshot(Snapshot { first: false, ..whole(3, Vec::new()) }).unwrap();
        assert_eq!(changes, [release(), Change::Place(placement("new", 3))]);
    }

    #[test]
    fn tags_are_compared_across_their_wrap_and_zero_is_oldest() {
        assert!(Tag::MAX.next().is_newer_than(Tag::MAX) && Tag(20_000).is_newer_than(Tag(0)));
        assert!(!Tag(0).is_newer_than(Tag(20_000)) && !Tag(7).is_newer_than(Tag(7)));
        assert!(!Tag::MAX.is_newer_than(Tag(1)));
    }
}
