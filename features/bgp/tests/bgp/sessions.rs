use std::time::Duration;

use super::*;

#[test]
fn the_vm_prefixes_are_announced_only_while_the_gateway_serves() {
    let mut bench = Bench::new(1);
    let peer = bench.establish(Session { prepend: 1, med: Some(7), ..session(2, 65002) });
    let routes = &bench.heard(peer).routes;
    let seen: Vec<_> = routes
        .iter()
        .map(|(prefix, it)| {
            format!("{prefix} {} {} {:?}", it.next_hop.to_canonical(), it.as_path, it.med)
        })
        .collect();
    assert_eq!(
        seen,
        [
            "198.51.100.0/24 203.0.113.102 65000 65000 Some(7)",
            "2001:db8:1::/48 2001:db8:c::66 65000 65000 Some(7)"
        ]
    );
    bench.speaker.set_serving(false);
    bench.settle();
    assert!(bench.heard(peer).routes.is_empty());
}

#[test]
fn a_bad_open_is_refused_with_its_reason() {
    let (id, good) = (Ipv4Addr::new(1, 1, 1, 1), raw::capabilities(65002));
    let mut old = raw::open(65002, 9, id, &good);
    old[19] = 3;
    let cases = [
        (old, [2, 1]),
        (raw::open(65002, 9, id, &raw::capabilities(65003)), [2, 2]),
        (raw::open(65002, 9, Ipv4Addr::UNSPECIFIED, &good), [2, 3]),
        (raw::message(1, &[4, 0xfd, 0xea, 0, 9, 1, 1, 1, 1, 2, 1, 0]), [2, 4]),
        (raw::open(65002, 2, id, &good), [2, 6]),
        (raw::open(65002, 9, id, &[1, 4, 0, 25, 0, 70]), [2, 7]),
        (raw::open(65002, 9, id, &[65, 9, 0]), [2, 0]),
        (raw::keepalive(), [5, 1]),
        (vec![0; 19], [1, 1]),
        (raw::message(4, &[0]), [1, 2]),
        (raw::message(239, &[3]), [1, 3]),
    ];
    for (bytes, expected) in cases {
        let mut bench = Bench::new(1);
        let peer = bench.greet(session(2, 65002));
        bench.say(peer, &bytes);
        assert_eq!(bench.heard(peer).notification, Some(expected));
    }
}

#[test]
fn capabilities_that_are_not_understood_are_ignored_in_either_length_format() {
    let asn = 4_200_000_001;
    let list = [&[200, 2, 9, 9, 73, 1, 99, 1, 4, 9, 9, 0, 9][..], &raw::capabilities(asn)].concat();
    let len = list.len() as u8;
    let extended =
        [&[4, 0x5b, 0xa0, 0, 9, 1, 1, 1, 1, 255, 255, 0, len + 3, 2, 0, len][..], &list].concat();
    for open in [raw::open(asn, 9, Ipv4Addr::new(1, 1, 1, 1), &list), raw::message(1, &extended)] {
        let mut bench = Bench::new(1);
        let peer = bench.greet(session(2, asn));
        [open, raw::keepalive()].concat().chunks(1).for_each(|byte| bench.say(peer, byte));
        assert_eq!(bench.heard(peer).routes.len(), 2);
    }
}

#[test]
fn a_silent_peer_gets_keepalives_and_loses_its_routes_after_the_hold_time() {
    let mut bench = Bench::new(1);
    let peer = bench.establish(session(2, 65002));
    bench.say(peer, &raw::announce(&[net("8.0.0.0/8")], ipv4(2), &raw::path(&[65002])));
    for second in 1..=9 {
        assert_eq!(bench.next_hop("8.0.0.0/8"), Some(ipv4(2)));
        bench.speaker.tick(bench.now + Duration::from_secs(second));
        bench.settle();
    }
    assert_eq!((bench.heard(peer).keepalives, bench.heard(peer).notification), (4, Some([4, 0])));
    assert!(bench.installed.is_empty());
}

#[test]
fn of_two_connections_the_one_stays_that_the_higher_identifier_dialled() {
    for (their_id, winner) in [(1, Side::We), (255, Side::They)] {
        let mut bench = Bench::new(1);
        let peer = bench.greet(session(2, 65002));
        bench.speaker.connected(peer, Side::We, bench.now);
        let open = raw::open(65002, 9, Ipv4Addr::new(their_id, 0, 0, 1), &raw::capabilities(65002));
        for bytes in [open, raw::keepalive()] {
            Side::BOTH
                .into_iter()
                .for_each(|side| bench.speaker.receive(peer, side, &bytes, bench.now));
        }
        let open =
            Side::BOTH.map(|side| !bench.speaker.connection(peer, side).unwrap().is_closed());
        assert!(bench.is_up(peer) && open == Side::BOTH.map(|side| side == winner));
        assert!(!bench.speaker.is_open_to(peer, Side::They, bench.now));
    }
}

#[test]
fn a_peer_with_too_many_prefixes_is_dropped_and_kept_out_for_a_minute() {
    let mut bench = Bench::new(1);
    let peer = bench.establish(Session { max_prefixes: 2, ..session(2, 65002) });
    for (prefix, is_up) in
        [("8.0.0.0/8", true), ("9.0.0.0/8", true), ("9.0.0.0/8", true), ("11.0.0.0/8", false)]
    {
        bench.say(peer, &raw::announce(&[net(prefix)], ipv4(2), &raw::path(&[65002])));
        assert_eq!(bench.is_up(peer), is_up);
    }
    assert_eq!((bench.heard(peer).notification, bench.installed.len()), (Some([6, 1]), 0));
    let is_open = |seconds| {
        bench.speaker.is_open_to(peer, Side::They, bench.now + Duration::from_secs(seconds))
    };
    assert_eq!([59, 60].map(is_open), [false, true]);
}

#[test]
fn a_route_refresh_is_answered_for_its_family_only() {
    let mut bench = Bench::new(1);
    let peer = bench.establish(session(2, 65002));
    bench.heard.get_mut(&peer).unwrap().0.routes.clear();
    bench.say(peer, &[raw::message(5, &[0, 25, 0, 70]), raw::message(5, &[0, 2, 9, 1])].concat());
    assert!(bench.heard(peer).routes.keys().eq([&prefix("2001:db8:1::/48")]));
}

#[test]
fn new_filters_take_effect_without_a_reset() {
    let mut bench = Bench::new(1);
    let peer = bench.establish(session(2, 65002));
    bench.say(
        peer,
        &raw::announce(&[net("8.0.0.0/8"), net("8.1.1.0/25")], ipv4(2), &raw::path(&[65002])),
    );
    let (import, export) = (rules(&["permit 0.0.0.0/0 le 24"]), rules(&["permit ::/0 le 48"]));
    bench.speaker.reconfigure(peer, Session { import, export, ..session(2, 65002) }, bench.now);
    bench.settle();
    assert!(bench.installed.keys().eq([&prefix("8.0.0.0/8")]));
    assert!(bench.heard(peer).routes.keys().eq([&prefix("2001:db8:1::/48")]));
    assert!(bench.is_up(peer) && bench.heard(peer).refreshes == 2);
}

#[test]
fn prefixes_that_come_and_go_leave_nothing_behind() {
    let mut bench = Bench::new(1);
    let (peer, other) = (bench.establish(session(2, 65002)), bench.establish(transit(3, 65003)));
    let table = raw::Table { number: 0, asn: 65002, next_hops: [ipv6(2), ipv4(2)] };
    let mut random = fastrand::Rng::with_seed(1);
    for group in 0..10_000 {
        bench.say(peer, &table.announce(group, &mut random));
        group
            .checked_sub(100)
            .into_iter()
            .for_each(|old| bench.say(peer, &raw::withdraw(&table.prefixes(old))));
    }
    let expected: Vec<_> =
        (9900..10_000).flat_map(|group| table.prefixes(group)).map(Prefix::from).collect();
    assert!(
        expected.iter().all(
            |it| bench.installed.contains_key(it) && bench.heard(other).routes.contains_key(it)
        )
    );
    assert_eq!((bench.installed.len(), bench.heard(other).routes.len()), (500, 502));
}
