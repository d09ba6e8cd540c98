use segue_testkit::bgp::attribute;

use super::*;

const TARGET: &str = "8.0.0.0/8";

fn med(value: u32) -> Vec<u8> {
    attribute(0x80, 4, &value.to_be_bytes())
}

fn local_pref(value: u32) -> Vec<u8> {
    attribute(0x40, 5, &value.to_be_bytes())
}

/// The number of the peer whose route wins, in whichever order they are heard. Each has its AS and
/// attributes, and they are numbered from 2, which is also the order of their identifiers.
fn winner(offers: &[(u32, Vec<u8>)]) -> u8 {
    let [forwards, backwards] = [false, true].map(|is_reversed| {
        let (mut bench, mut offers) = (Bench::new(1), (2..).zip(offers).collect::<Vec<_>>());
        offers.sort_by_key(|&(number, _)| if is_reversed { 255 - number } else { number });
        for (number, (asn, attributes)) in offers {
            let peer = bench.establish(session(number, *asn));
            bench.say(peer, &raw::announce(&[net(TARGET)], ipv4(number), attributes));
        }
        (2..9).find(|&number| bench.next_hop(TARGET) == Some(ipv4(number))).unwrap()
    });
    assert_eq!(forwards, backwards);
    forwards
}

#[test]
fn each_step_of_the_decision_outranks_the_later_ones() {
    let with = |path: &[u32], more: Vec<u8>| [raw::path(path), more].concat();
    let incomplete = |mut attributes: Vec<u8>| {
        attributes[3] = 2;
        attributes
    };
    let set = [
        attribute(0x40, 1, &[0]),
        attribute(0x40, 2, &[2, 1, 0, 0, 0, 3, 1, 3, 0, 0, 0, 7, 0, 0, 0, 8, 0, 0, 0, 9]),
    ];
    assert_eq!(winner(&[(2, raw::path(&[2])), (ASN, with(&[3, 4], local_pref(101)))]), 3);
    assert_eq!(winner(&[(2, raw::path(&[2])), (3, with(&[3, 4], local_pref(101)))]), 2);
    assert_eq!(winner(&[(2, raw::path(&[2, 4])), (3, incomplete(raw::path(&[3])))]), 3);
    assert_eq!(winner(&[(2, raw::path(&[2, 4, 5])), (3, set.concat())]), 3);
    assert_eq!(winner(&[(2, incomplete(raw::path(&[2]))), (2, with(&[2], med(9)))]), 3);
    assert_eq!(winner(&[(2, with(&[2], med(9))), (ASN, with(&[2], med(8)))]), 3);
    assert_eq!(winner(&[(2, with(&[2], med(9))), (3, with(&[3], med(8)))]), 2);
    assert_eq!(
        winner(&[(2, with(&[2], med(9))), (3, raw::path(&[3])), (2, with(&[2], med(8)))]),
        3
    );
    assert_eq!(winner(&[(ASN, raw::path(&[2])), (3, raw::path(&[3]))]), 3);
}

#[test]
fn the_next_best_route_takes_over_when_the_best_is_withdrawn() {
    let mut bench = Bench::new(1);
    let preferred = bench.establish(Session { local_pref: 200, ..session(3, 3) });
    let other = bench.establish(session(2, 2));
    bench.say(other, &raw::announce(&[net("::/0")], ipv6(2), &raw::path(&[2])));
    bench.say(preferred, &raw::announce(&[net("::/0")], ipv6(3), &raw::path(&[3, 4, 5])));
    assert_eq!(bench.next_hop("::/0"), Some(ipv6(3)));
    bench.say(preferred, &raw::withdraw(&[net("::/0")]));
    assert_eq!(bench.next_hop("::/0"), Some(ipv6(2)));
}

#[test]
fn routes_that_loop_or_lead_nowhere_or_inside_are_rejected_and_counted() {
    let mut bench = Bench::new(1);
    let (peer, good) = (bench.establish(session(2, 2)), raw::path(&[2]));
    let cases = [
        (TARGET, ipv4(2), raw::path(&[2, ASN, 3])),
        (TARGET, ipv4(2), raw::path(&[])),
        (TARGET, ipv4(1), good.clone()),
        (TARGET, ipv4(102), good.clone()),
        (TARGET, "9.9.9.9".parse().unwrap(), good.clone()),
        ("3000::/8", "::ffff:203.0.113.2".parse().unwrap(), good.clone()),
        ("198.51.100.128/25", ipv4(2), good.clone()),
        ("fc00:0:1::/48", ipv6(2), good.clone()),
        ("224.0.0.0/8", ipv4(2), good.clone()),
    ];
    for (count, (prefix, next_hop, attributes)) in (1..).zip(cases) {
        bench.say(peer, &raw::announce(&[net(TARGET)], ipv4(2), &good));
        bench.say(peer, &raw::announce(&[net(prefix)], next_hop, &attributes));
        assert_eq!(bench.next_hop(prefix), None, "{prefix} {next_hop}");
        assert_eq!(bench.speaker.report(bench.now).sessions[0].counts.rejected, count);
    }
}

#[test]
fn a_learned_route_is_passed_on_only_where_it_may_go() {
    let mut bench = Bench::new(1);
    let [from, by_default, transit, in_path, inside, second_inside] = [
        transit(2, 2),
        session(3, 3),
        transit(4, 4),
        transit(5, 5),
        session(6, ASN),
        session(7, ASN),
    ]
    .map(|it| bench.establish(it));
    let communities = |low| attribute(0xc0, 8, &[255, 255, 255, low]);
    let more = [
        med(9),
        attribute(0xc0, 16, &[0, 2, 0, 0, 0, 0, 0, 1, 0x40, 4, 0, 0, 0, 0, 0, 1]),
        attribute(0xc0, 99, &[1]),
        attribute(0x80, 98, &[1]),
        attribute(0xc0, 255, &[1; 6]),
    ];
    for (prefix, more) in
        [(TARGET, more.concat()), ("9.0.0.0/8", communities(1)), ("11.0.0.0/8", communities(2))]
    {
        bench.say(
            from,
            &raw::announce(&[net(prefix)], ipv4(2), &[raw::path(&[2, 5]), more].concat()),
        );
    }
    bench.say(inside, &raw::announce(&[net("12.0.0.0/8")], ipv4(6), &raw::path(&[8])));
    let firsts = |peer| -> Vec<_> {
        let all = bench.heard(peer).routes.keys().map(|it| it.first().octets()[12]);
        all.filter(|first| (1..100).contains(first)).collect()
    };
    let expected: [&[u8]; 6] = [&[12], &[], &[8, 12], &[12], &[8, 9], &[8, 9]];
    assert_eq!([from, by_default, transit, in_path, inside, second_inside].map(firsts), expected);

    let [external, internal] =
        [transit, inside].map(|peer| &bench.heard(peer).routes[&prefix(TARGET)]);
    assert_eq!(
        (external.as_path.to_string(), external.med, external.local_pref),
        ("65000 2 5".into(), None, None)
    );
    assert_eq!(
        (internal.as_path.to_string(), internal.med, internal.local_pref),
        ("2 5".into(), Some(9), Some(100))
    );
    assert_eq!(
        external.others,
        [attribute(0xc0, 16, &[0, 2, 0, 0, 0, 0, 0, 1]), attribute(0xe0, 99, &[1])].concat()
    );
    assert!(
        [external, internal]
            .iter()
            .all(|path| path.next_hop.to_canonical() == ipv4(2) && path.session.is_none())
    );
}

#[test]
fn a_path_that_no_longer_fits_a_message_is_withdrawn() {
    let mut bench = Bench::new(1);
    let (from, to) = (bench.establish(session(2, 2)), bench.establish(transit(3, 3)));
    for (len, is_passed_on) in [(3900, true), (4045, false)] {
        let attributes = [raw::path(&[2]), attribute(0xc0, 99, &vec![0; len])].concat();
        bench.say(from, &raw::announce(&[net(TARGET)], ipv4(2), &attributes));
        assert_eq!(bench.next_hop(TARGET), Some(ipv4(2)));
        assert_eq!(bench.heard(to).routes.contains_key(&prefix(TARGET)), is_passed_on);
    }
}

#[test]
fn a_route_counts_only_while_the_kernel_reaches_its_next_hop() {
    let (mut bench, far) = (Bench::new(1), "192.0.2.1".parse().unwrap());
    let (external, internal) = (bench.establish(session(2, 2)), bench.establish(session(3, ASN)));
    bench.say(external, &raw::announce(&[net(TARGET)], ipv4(2), &raw::path(&[2])));
    bench.say(
        internal,
        &raw::announce(&[net(TARGET)], far, &[raw::path(&[3]), local_pref(200)].concat()),
    );
    assert_eq!(bench.next_hop(TARGET), Some(ipv4(2)));
    let routed = prefix("192.0.2.0/24");
    bench.speaker.set_underlay(segue_bgp::speaker::Underlay::new(move |next_hops| {
        next_hops.iter().map(|&next_hop| routed.contains(next_hop)).collect()
    }));
    bench.settle();
    assert_eq!(bench.next_hop(TARGET), Some(far));
}

#[test]
fn a_peer_in_a_second_subnet_gets_next_hops_of_that_only() {
    let (mut bench, mut two) = (Bench::new(1), local(1));
    two.addresses.push(prefix("192.0.2.1").first());
    two.subnets.push(prefix("192.0.2.0/24"));
    bench.speaker.set_local(two);
    let end = segue_bgp::api::End::Gateway { source: None };
    let (from, to) = (
        bench.establish(session(2, 2)),
        bench.establish(Session { peer: [192, 0, 2, 3].into(), end, ..transit(3, 3) }),
    );
    bench.say(from, &raw::announce(&[net(TARGET)], ipv4(2), &raw::path(&[2])));
    let hops = bench.heard(to).routes.values().map(|path| path.next_hop.to_canonical().to_string());
    assert!(hops.eq(["192.0.2.1", "2001:db8:c::1"]));
}

#[test]
fn new_vm_prefixes_are_announced_and_shut_out_learned_routes() {
    let mut bench = Bench::new(1);
    let export = Some(vec![format!("permit {TARGET}").parse().unwrap()]);
    let peer = bench.establish(segue_bgp::api::Session { export, ..session(2, 2) });
    bench.say(peer, &raw::announce(&[net("8.8.0.0/16")], ipv4(2), &raw::path(&[2])));
    bench
        .speaker
        .set_local(segue_bgp::speaker::Local { vm_prefixes: vec![prefix(TARGET)], ..local(1) });
    bench.settle();
    assert!(bench.installed.is_empty() && bench.heard(peer).refreshes == 2);
    assert!(bench.heard(peer).routes.keys().eq([&prefix(TARGET)]));
}

#[test]
fn an_ebgp_session_without_rules_carries_no_route() {
    let mut bench = Bench::new(1);
    let peer =
        bench.establish(segue_bgp::api::Session { import: None, export: None, ..session(2, 2) });
    bench.say(peer, &raw::announce(&[net("8.8.0.0/16")], ipv4(2), &raw::path(&[2])));
    assert!(bench.installed.is_empty() && bench.heard(peer).routes.is_empty());
}
