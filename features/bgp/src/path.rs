//! The attributes of a route, in one form whatever the session, so that equal paths compare equal.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
};

use segue_api::Mac;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub origin: u8,
    pub as_path: AsPath,
    /// Of the route's family; IPv4 is in its mapped form.
    pub next_hop: Ipv6Addr,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub originator: Option<Ipv4Addr>,
    /// Between gateways, the MAC of the session that the route came from, if that can be grafted.
    pub session: Option<Mac>,
    /// The other transitive attributes, encoded, in the order of their codes.
    pub others: Vec<u8>,
}

impl Path {
    pub const DEFAULT_LOCAL_PREF: u32 = 100;

    pub fn new(next_hop: Ipv6Addr) -> Self {
        let (origin, as_path, med, local_pref, originator, session, others) = Default::default();
        Self { origin, as_path, next_hop, med, local_pref, originator, session, others }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Segment {
    pub is_set: bool,
    /// 1 to 255 of them.
    pub numbers: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AsPath(pub Vec<Segment>);

impl Path {
    /// It is the same in every build and on every machine.
    pub fn checksum(&self) -> u32 {
        let Self { origin, as_path, next_hop, med, local_pref, originator, session, others } = self;
        let mut crc = crc32fast::Hasher::new();
        let mut number =
            |it: Option<u32>| crc.update(&it.map_or(u64::MAX, u64::from).to_be_bytes());
        [Some((*origin).into()), *med, *local_pref, originator.map(Ipv4Addr::to_bits)]
            .into_iter()
            .for_each(&mut number);
        for Segment { is_set, numbers } in &as_path.0 {
            [None, Some((*is_set).into())]
                .into_iter()
                .chain(numbers.iter().copied().map(Some))
                .for_each(&mut number);
        }
        [&next_hop.octets()[..], &session.unwrap_or_default().0, others]
            .into_iter()
            .for_each(|it| crc.update(it));
        crc.finalize()
    }
}

impl AsPath {
    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|segment| segment.numbers.iter().copied())
    }

    /// A set counts as one (RFC 4271, section 9.1.2.2).
    pub fn hops(&self) -> usize {
        self.0.iter().map(|segment| if segment.is_set { 1 } else { segment.numbers.len() }).sum()
    }

    /// The AS that the route was learned from, unless that is ours.
    pub fn neighbour(&self) -> Option<u32> {
        self.0.first().filter(|segment| !segment.is_set)?.numbers.first().copied()
    }

    pub fn prepend(&mut self, asn: u32) {
        match self.0.first_mut() {
            Some(Segment { is_set: false, numbers }) if numbers.len() < 255 => {
                numbers.insert(0, asn)
            }
            _ => self.0.insert(0, Segment { is_set: false, numbers: vec![asn] }),
        }
    }

    /// Puts the true numbers of AS4_PATH in the place of the last ones (RFC 6793, section 4.2.3).
    pub fn end_with(&mut self, tail: Self) {
        let Some(mut kept) = self.hops().checked_sub(tail.hops()) else { return };
        self.0.retain_mut(|Segment { is_set, numbers }| {
            let is_kept = kept > 0;
            if !*is_set {
                numbers.truncate(kept);
            }
            kept = kept.saturating_sub(if *is_set { 1 } else { numbers.len() });
            is_kept
        });
        self.0.extend(tail.0);
    }
}

impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.0.iter().map(|Segment { is_set, numbers }| {
            let numbers = numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
            if *is_set { format!("{{{numbers}}}") } else { numbers }
        });
        f.pad(&segments.collect::<Vec<_>>().join(" "))
    }
}
