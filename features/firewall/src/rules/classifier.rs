//! Finding the first of a list of rules that matches.
//!
//! Each axis is cut into intervals, and each interval has a bit for each rule that covers it. So a search
//! is two binary searches, however the rules are written.

use std::{net::Ipv6Addr, ops::RangeInclusive};

use segue_api::{Name, is_ipv4, security_groups::Rule};

use super::Opening;

struct Axis<T> {
    starts: Vec<T>,
    /// `words` for each interval.
    bits: Vec<u64>,
    words: usize,
}

impl<T: Copy + Ord + Default + Into<u128> + TryFrom<u128>> Axis<T> {
    fn new(rules: usize, ranges: impl Iterator<Item = (usize, RangeInclusive<T>)>) -> Self {
        let mut edges = Vec::new();
        for (rule, range) in ranges {
            edges.push((*range.start(), rule, 1));
            let after = (*range.end()).into().checked_add(1).and_then(|it| T::try_from(it).ok());
            edges.extend(after.map(|after| (after, rule, -1)));
        }
        edges.sort_unstable();
        let words = rules.div_ceil(64);
        let mut axis = Self { starts: vec![T::default()], bits: vec![0; words], words };
        // The ranges of one rule may overlap.
        let mut depths = vec![0; rules];
        for (at, rule, step) in edges {
            if axis.starts.last() != Some(&at) {
                axis.starts.push(at);
                axis.bits.extend_from_within(axis.bits.len() - words..);
            }
            depths[rule] += step;
            let word = &mut axis.bits[(axis.starts.len() - 1) * words + rule / 64];
            *word = *word & !(1 << (rule % 64)) | u64::from(depths[rule] > 0) << (rule % 64);
        }
        axis
    }

    fn at(&self, point: T) -> &[u64] {
        let interval = self.starts.partition_point(|&start| start <= point) - 1;
        &self.bits[interval * self.words..][..self.words]
    }
}

pub struct Classifier {
    /// The protocol, and then the port or the ICMP type.
    services: Axis<u32>,
    /// For IPv6 and for IPv4. A rule that names a group covers all addresses here.
    addresses: [Axis<u128>; 2],
    /// For each rule, the place of the group that it names among the peers.
    peers: Vec<Option<u8>>,
}

impl Classifier {
    /// `peers` are sorted, and are at most 64.
    pub fn new(rules: &[Rule], peers: &[Name]) -> Self {
        let numbered = || rules.iter().enumerate();
        let ranges = numbered()
            .flat_map(|(index, rule)| services(rule).into_iter().map(move |range| (index, range)));
        let addresses = [false, true].map(|is_ipv4| {
            let ranges = numbered().filter_map(|(index, rule)| match rule.prefix {
                None => Some((index, 0..=u128::MAX)),
                Some(prefix) => (prefix.is_ipv4() == is_ipv4)
                    .then(|| (index, prefix.first().to_bits()..=prefix.last().to_bits())),
            });
            Axis::new(rules.len(), ranges)
        });
        let place = |rule: &Rule| {
            rule.group.as_ref().map(|group| peers.partition_point(|it| it < group) as u8)
        };
        Self {
            services: Axis::new(rules.len(), ranges),
            addresses,
            peers: rules.iter().map(place).collect(),
        }
    }

    pub fn find(
        &self,
        opening: &Opening,
        is_member: impl Fn(usize, Ipv6Addr) -> bool,
    ) -> Option<usize> {
        let &Opening { protocol, service, remote, .. } = opening;
        let services = self.services.at(u32::from(protocol) << 16 | u32::from(service));
        let addresses = self.addresses[usize::from(is_ipv4(remote))].at(remote.to_bits());
        let mut asked = 0u64;
        for (word, (services, addresses)) in services.iter().zip(addresses).enumerate() {
            let mut candidates = services & addresses;
            while candidates != 0 {
                let rule = word * 64 + candidates.trailing_zeros() as usize;
                let Some(peer) = self.peers[rule] else { return Some(rule) };
                let bit = 1u64.wrapping_shl(peer.into());
                if asked & bit == 0 && is_member(peer.into(), remote) {
                    return Some(rule);
                }
                asked |= bit;
                candidates &= candidates - 1;
            }
        }
        None
    }
}

fn services(rule: &Rule) -> Vec<RangeInclusive<u32>> {
    let Some(protocol) = rule.protocol else { return vec![0..=u32::MAX] };
    let range = |first: u16, last: u16| {
        let base = u32::from(protocol.0) << 16;
        base + u32::from(first)..=base + u32::from(last)
    };
    match (&rule.ports, &rule.types) {
        (Some(ports), _) => ports.iter().map(|it| range(it.first, it.last)).collect(),
        (_, Some(types)) => types.iter().map(|&it| range(it.into(), it.into())).collect(),
        _ => vec![range(0, u16::MAX)],
    }
}
