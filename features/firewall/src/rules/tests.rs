use std::net::IpAddr;

use fastrand::Rng;
use segue_api::{
    Prefix, mapped,
    security_groups::{PortRange, Protocol, Rule},
};

use super::*;

const PREFIXES: [&str; 7] =
    ["0.0.0.0/0", "10.0.0.0/30", "10.0.0.2", "255.255.255.255", "::/0", "fd00::/126", "ff00::/8"];
const ADDRESSES: [&str; 7] =
    ["10.0.0.1", "10.0.0.2", "10.0.0.4", "255.255.255.255", "fd00::3", "fd00::4", "::"];
const NUMBERS: [u16; 6] = [0, 1, 8, 255, 256, u16::MAX];

fn pick<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

fn random_rule(random: &mut Rng) -> Rule {
    let protocol = pick(random, &[1, 6, 17, 255]);
    let mut ends = [(); 4].map(|()| pick(random, &NUMBERS));
    ends.sort_unstable();
    let ports =
        [[0, 2], [1, 3]].map(|[first, last]| PortRange { first: ends[first], last: ends[last] });
    let prefix = random.bool().then(|| pick(random, &PREFIXES).parse().unwrap());
    Rule {
        protocol: Some(Protocol(protocol)).filter(|_| protocol != 255 || random.u8(..8) > 0),
        ports: matches!(protocol, 6 | 17).then(|| ports[..random.usize(1..=2)].into()),
        types: (protocol == 1).then(|| vec![ends[0] as u8]),
        group: prefix.is_none().then(|| pick(random, &["a", "b", "c"]).parse().unwrap()),
        prefix,
    }
}

#[test]
fn the_rule_that_is_found_is_the_first_that_matches_by_a_plain_reading() {
    let prefix = |text: &str| text.parse::<Prefix>().unwrap();
    let (own, other) = (NetworkId(1), NetworkId(2));
    let members = |name: &Name| match name.as_str() {
        "a" => vec![
            (own, prefix("10.0.0.0/31")),
            (own, prefix("fd00::3")),
            (other, prefix("10.0.0.2")),
        ],
        "b" => vec![(NetworkId(0), prefix("10.0.0.1")), (own, prefix("10.0.0.4"))],
        _ => Vec::new(),
    };
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let ingress: Vec<_> = (0..pick(&mut random, &[0, 1, 5, 64, 65, 200]))
            .map(|_| random_rule(&mut random))
            .collect();
        let group = Group::new(
            SecurityGroup { name: "g".parse().unwrap(), ingress: ingress.clone(), egress: None },
            None,
        );
        let policy = Policy::new(
            own,
            [Arc::new(group)],
            |name| Arc::new(Members::new(&members(name).into_iter().collect())),
            1,
        );
        for _ in 0..200 {
            let remote = mapped(pick(&mut random, &ADDRESSES).parse::<IpAddr>().unwrap());
            let (protocol, service) =
                (pick(&mut random, &[1, 6, 17, 254, 255]), pick(&mut random, &NUMBERS));
            let matches = |rule: &Rule| {
                rule.protocol.is_none_or(|it| it.0 == protocol)
                    && rule
                        .ports
                        .iter()
                        .all(|all| all.iter().any(|it| (it.first..=it.last).contains(&service)))
                    && rule.types.iter().all(|all| all.iter().any(|&it| u16::from(it) == service))
                    && rule.prefix.is_none_or(|it| it.contains(remote))
                    && rule.group.iter().all(|group| {
                        members(group)
                            .iter()
                            .any(|(network, it)| *network == own && it.contains(remote))
                    })
            };
            let opening = Opening { direction: Direction::Ingress, protocol, service, remote };
            assert_eq!(
                policy.find(&opening).map(|it| it.index),
                ingress.iter().position(matches),
                "seed {seed}: {opening:?}"
            );
            assert!(policy.find(&Opening { direction: Direction::Egress, ..opening }).is_some());
        }
    }
}

#[test]
fn a_rule_keeps_its_hits_when_others_come_and_go() {
    let group = |protocols: &[u8]| {
        let ingress = protocols
            .iter()
            .map(|&it| Rule { protocol: Some(Protocol(it)), ..Rule::default() })
            .collect();
        SecurityGroup { name: "g".parse().unwrap(), ingress, egress: None }
    };
    let old = Group::new(group(&[6, 17]), None);
    Match { group: &old, direction: Direction::Ingress, index: 1 }.count();
    let new = Group::new(group(&[17, 1, 17]), Some(&old));
    assert_eq!(Vec::from_iter(new.hits(Direction::Ingress)), [1, 0, 0]);
}
