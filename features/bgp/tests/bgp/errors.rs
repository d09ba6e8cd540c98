//! RFC 7606.

use segue_testkit::bgp::attribute;

use super::*;

#[derive(Debug, PartialEq)]
enum Outcome {
    Kept,
    Withdrawn,
    Reset([u8; 2]),
}

use Outcome::*;

/// What becomes of a route to 8/8 when `update` follows it.
fn outcome(asn: u32, update: &[u8]) -> Outcome {
    let mut bench = Bench::new(1);
    let peer = bench.establish(session(2, asn));
    bench.say(peer, &raw::announce(&[net("8.0.0.0/8")], ipv4(2), &raw::path(&[2])));
    bench.say(peer, update);
    match (bench.heard(peer).notification, bench.next_hop("8.0.0.0/8")) {
        (Some(notification), _) => Reset(notification),
        (_, Some(_)) => Kept,
        _ => Withdrawn,
    }
}

fn with(more: &[u8]) -> Vec<u8> {
    raw::announce(&[net("8.0.0.0/8")], ipv4(2), &[&raw::path(&[2]), more].concat())
}

#[test]
fn a_malformed_optional_attribute_costs_itself_or_the_route() {
    let cases = [
        (0x80, 4, 3, Withdrawn),
        (0xc0, 4, 4, Withdrawn),
        (0x40, 6, 1, Kept),
        (0xc0, 7, 6, Kept),
        (0xc0, 8, 0, Withdrawn),
        (0xc0, 8, 6, Withdrawn),
        (0xe0, 8, 8, Kept),
        (0xc0, 16, 12, Withdrawn),
        (0xc0, 17, 3, Kept),
        (0xc0, 25, 8, Withdrawn),
        (0xc0, 32, 8, Withdrawn),
        (0xc0, 40, 3, Kept),
        (0x40, 99, 1, Reset([3, 2])),
    ];
    for (flags, code, len, expected) in cases {
        assert_eq!(
            outcome(2, &with(&attribute(flags, code, &vec![1; len]))),
            expected,
            "{code} of {len}"
        );
    }
}

#[test]
fn internal_attributes_are_checked_only_from_internal_peers() {
    for (flags, code) in [(0x40, 5), (0x80, 9), (0x80, 10)] {
        let update = with(&attribute(flags, code, &[1; 5]));
        assert_eq!([outcome(2, &update), outcome(ASN, &update)], [Kept, Withdrawn], "{code}");
    }
}

#[test]
fn a_bad_or_missing_mandatory_attribute_withdraws_the_route() {
    let good = [
        attribute(0x40, 1, &[0]),
        attribute(0x40, 2, &[2, 1, 0, 0, 0, 2]),
        attribute(0x40, 3, &[203, 0, 113, 2]),
    ];
    let paths: [&[u8]; 5] = [
        &[2, 0],
        &[2, 2, 0, 0, 0, 2],
        &[9, 1, 0, 0, 0, 2],
        &[2, 1, 0, 0, 0, 0],
        &[2, 1, 0, 0, 0, 2, 2],
    ];
    let others = [
        (0, attribute(0x40, 1, &[3])),
        (0, attribute(0xc0, 1, &[0])),
        (2, attribute(0x40, 3, &[1; 5])),
    ];
    let missing = [0, 1, 2].map(|position| (position, Vec::new()));
    assert_eq!(outcome(2, &raw::update(&[], &good.concat(), &[8, 8])), Kept);
    for (position, bad) in
        paths.map(|it| (1, attribute(0x40, 2, it))).into_iter().chain(others).chain(missing)
    {
        let mut attributes = good.clone();
        attributes[position] = bad;
        assert_eq!(
            outcome(2, &raw::update(&[], &attributes.concat(), &[8, 8])),
            Withdrawn,
            "{attributes:?}"
        );
    }
}

#[test]
fn a_repeated_attribute_is_discarded_and_one_that_overruns_withdraws() {
    assert_eq!(outcome(2, &with(&attribute(0x40, 1, &[9]))), Kept);
    assert_eq!(outcome(2, &with(&[0xc0, 8, 9, 0])), Withdrawn);
    assert_eq!(outcome(2, &with(&[0xc0])), Withdrawn);
}

#[test]
fn the_session_is_reset_only_when_the_prefixes_cannot_be_found() {
    let unreach = attribute(0x80, 15, &[0, 2, 1]);
    let cases = [
        (raw::message(2, &[0, 9, 0, 0]), Reset([3, 1])),
        (raw::message(2, &[0, 0, 0, 9]), Reset([3, 1])),
        (raw::update(&[33, 8, 0, 0, 0, 0], &[], &[]), Reset([3, 10])),
        (raw::update(&[], &raw::path(&[2]), &[24, 8]), Reset([3, 10])),
        (with(&[&unreach[..], &unreach].concat()), Reset([3, 1])),
        (with(&attribute(0x80, 14, &[0, 2, 1, 4, 1, 1, 1, 1, 0])), Reset([3, 9])),
        (with(&attribute(0x80, 15, &[0, 2, 1, 129])), Reset([3, 9])),
        (with(&[0x80, 14, 99, 0]), Reset([3, 1])),
        (raw::update(&[], &attribute(0x40, 1, &[9]), &[]), Reset([3, 1])),
        (with(&attribute(0x80, 14, &[0, 25, 70, 9, 9])), Kept),
        (raw::update(&[], &[], &[]), Kept),
        (raw::update(&[], &unreach, &[]), Kept),
    ];
    for (update, expected) in cases {
        assert_eq!(outcome(2, &update), expected, "{:?}", &update[19..]);
    }
}

#[test]
fn damage_withdraws_ipv6_routes_too_and_is_counted() {
    let mut bench = Bench::new(1);
    let peer = bench.establish(session(2, 2));
    for (more, count) in [(Vec::new(), 1), (attribute(0xc0, 8, &[1]), 0)] {
        bench.say(
            peer,
            &raw::announce(&[net("3000::/8")], ipv6(2), &[raw::path(&[2]), more].concat()),
        );
        assert_eq!(bench.installed.len(), count);
    }
    assert!(bench.is_up(peer) && bench.speaker.report(bench.now).sessions[0].counts.malformed == 1);
}
