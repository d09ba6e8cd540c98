//! Security groups in the form in which packets are matched against them. Rules only allow, so neither their
//! order nor that of a NIC's groups changes a verdict.

mod classifier;

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use segue_api::{
    Name, NetworkId,
    security_groups::{Direction, SecurityGroup},
};

use self::classifier::Classifier;
use crate::messages::Member;

/// What rules look at in the first packet of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub direction: Direction,
    pub protocol: u8,
    /// The destination port or the ICMP type, and else 0.
    pub service: u16,
    pub remote: Ipv6Addr,
}

pub struct Group {
    pub declared: SecurityGroup,
    /// The groups that its rules name, sorted.
    pub peers: Vec<Name>,
    /// These two are by direction.
    classifiers: [Classifier; 2],
    hits: [Vec<Arc<AtomicU64>>; 2],
}

impl Group {
    pub const MAX_PEERS: usize = 64;

    /// A rule that `former` had too keeps its count.
    pub fn new(declared: SecurityGroup, former: Option<&Self>) -> Self {
        let peers = Vec::from_iter(BTreeSet::from_iter(declared.peers().cloned()));
        let hits = Direction::BOTH.map(|direction| {
            let old = former.iter().flat_map(|it| {
                it.declared.rules(direction).iter().zip(&it.hits[direction as usize]).rev()
            });
            let mut old: HashMap<_, _> = old.collect();
            declared
                .rules(direction)
                .iter()
                .map(|rule| old.remove(rule).cloned().unwrap_or_default())
                .collect()
        });
        let classifiers = Direction::BOTH.map(|it| Classifier::new(declared.rules(it), &peers));
        Self { declared, peers, classifiers, hits }
    }

    /// For each rule, how many connections it has allowed.
    pub fn hits(&self, direction: Direction) -> impl Iterator<Item = u64> {
        self.hits[direction as usize].iter().map(|count| count.load(Relaxed))
    }
}

/// The addresses of a group's NICs. Those of one network never overlap.
#[derive(Default)]
pub struct Members(Vec<Member>);

impl Members {
    pub fn new(sorted: &BTreeSet<Member>) -> Self {
        Self(sorted.iter().copied().collect())
    }

    fn contains(&self, network: NetworkId, address: Ipv6Addr) -> bool {
        let after = self
            .0
            .partition_point(|&(other, prefix)| (other, prefix.first()) <= (network, address));
        self.0[..after]
            .last()
            .is_some_and(|&(other, prefix)| other == network && prefix.contains(address))
    }
}

/// All that one NIC's packets are matched against.
#[derive(Default)]
pub struct Policy {
    network: NetworkId,
    /// Each with the members of its peers.
    pub groups: Vec<(Arc<Group>, Vec<Arc<Members>>)>,
    /// Differs from that of each earlier policy of the NIC, and from 0. A connection that has been checked against
    /// another is checked again.
    pub generation: u32,
}

/// A rule that has matched.
#[derive(Clone, Copy)]
pub struct Match<'a> {
    group: &'a Group,
    direction: Direction,
    index: usize,
}

impl Policy {
    pub fn new(
        network: NetworkId,
        groups: impl IntoIterator<Item = Arc<Group>>,
        members: impl Fn(&Name) -> Arc<Members>,
        generation: u32,
    ) -> Self {
        let with_members = |group: Arc<Group>| {
            let members = group.peers.iter().map(&members).collect();
            (group, members)
        };
        Self { network, groups: groups.into_iter().map(with_members).collect(), generation }
    }

    pub fn find(&self, opening: &Opening) -> Option<Match<'_>> {
        let direction = opening.direction;
        self.groups.iter().find_map(|(group, members)| {
            let is_member = |peer: usize, address| members[peer].contains(self.network, address);
            let index = group.classifiers[direction as usize].find(opening, is_member)?;
            Some(Match { group, direction, index })
        })
    }
}

impl Match<'_> {
    pub fn count(self) -> Self {
        self.group.hits[self.direction as usize][self.index].fetch_add(1, Relaxed);
        self
    }
}

/// Such as `web, ingress rule 2: tcp 443 with anyone`.
impl fmt::Display for Match<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { group: Group { declared, .. }, direction, index } = *self;
        if direction == Direction::Egress && declared.egress.is_none() {
            return write!(f, "{}, which has no egress key", declared.name);
        }
        write!(
            f,
            "{}, {direction} rule {}: {}",
            declared.name,
            index + 1,
            declared.rules(direction)[index]
        )
    }
}

#[cfg(test)]
mod tests;
