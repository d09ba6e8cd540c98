//! Virtual routers' data planes, fed as FRR would.

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use segue_forwarder::{arp::Arp, ndp};
use segue_router::{
    datapath::{FibAgent, MANAGEMENT},
    messages::{Far, RouterId, RouterView, Twinning, WireEnd},
};
use segue_testkit::{
    Cable, eventually,
    fpm::{self, Zebra},
    ip, locator,
    packets::{CLIENT, CLIENT_IPV4, frame, udp, udp4, with_hop_limit, with_ipv4},
    routers::{RouterRig, arriving, neighbour_mac, on_wire, report, view},
    vm,
};

const GUEST: u16 = 0;

fn rig(routes: &[Vec<u8>]) -> (RouterRig, Zebra) {
    let rig = RouterRig::new(1, Cable::default());
    rig.set(&[view(1, 1)]);
    rig.introduce(1);
    let zebra = rig.feed(1, 4000, routes);
    (rig, zebra)
}

fn towards(prefix: &str, number: u32) -> Vec<u8> {
    fpm::via(prefix, &[(number, &format!("192.168.{number}.2"), 1)])
}

fn to(address: &str) -> Vec<u8> {
    udp4(CLIENT_IPV4, address.parse().unwrap(), 0, 100)
}

/// The interface by which a packet leaves router `id` on `host`, or [`GUEST`].
fn exit_on(rig: &RouterRig, (host, id): (u16, u16), packet: &[u8]) -> Option<u16> {
    rig.fabric.send(&arriving(host, (id, 10), packet));
    let mut left = rig.departures();
    assert!(left.len() <= 1, "{left:?}");
    left.pop().map(|(end, _)| match WireEnd::at(end) {
        Some(WireEnd::Attachment(_, number)) => number,
        _ if end == vm(id).mac.port_address() => GUEST,
        other => panic!("it went to {other:?}"),
    })
}

fn exit(rig: &RouterRig, address: &str) -> Option<u16> {
    exit_on(rig, (1, 1), &to(address))
}

#[test]
fn transit_takes_the_longest_prefix_in_order_and_only_its_hop_limit_and_macs_change() {
    let ipv6 = fpm::route(
        "2001:db8:1::/48",
        fpm::UNICAST,
        &[fpm::attribute(18, &[2, 0, 192, 168, 12, 2]), fpm::attribute(4, &[12, 0, 0, 0])].concat(),
    );
    let (rig, _) = rig(&[
        towards("0.0.0.0/0", 10),
        towards("20.0.0.0/8", 11),
        towards("20.1.0.0/16", 12),
        ipv6,
    ]);
    assert_eq!(
        ["9.9.9.9", "20.2.0.1", "20.1.0.1"].map(|it| exit(&rig, it)),
        [10, 11, 12].map(Some)
    );

    let packets = (0..300).map(|number| match number % 2 {
        0 => udp(CLIENT, ip(1), number, crate::len(number).min(1400)),
        _ => udp4(CLIENT_IPV4, Ipv4Addr::new(20, 1, 0, 1), number, crate::len(number).min(1400)),
    });
    let packets: Vec<_> = packets.collect();
    packets.iter().for_each(|it| rig.fabric.send(&arriving(1, (1, 10), it)));
    let end = WireEnd::Attachment(RouterId(1), 12).address();
    let expected = packets
        .iter()
        .map(|it| (end, frame(neighbour_mac(12), vm(1).mac, &with_hop_limit(it, 63))));
    assert_eq!(rig.departures(), expected.collect::<Vec<_>>());
    assert_eq!((rig.planes()[0].forwarded, rig.planes()[0].to_guest), (303, 0));
    assert_eq!(
        exit_on(&rig, (1, 1), &udp(ip(1), CLIENT, 0, 100)),
        Some(GUEST),
        "an IPv4 default is no IPv6 route"
    );
}

#[test]
fn what_the_table_cannot_do_goes_to_the_guest_on_its_vlan_or_is_counted() {
    let labelled = [fpm::attribute(4, &[11, 0, 0, 0]), fpm::attribute(22, &[0; 8])].concat();
    let (rig, _) = rig(&[
        fpm::connected("192.168.11.0/24", 11),
        fpm::route("30.0.0.0/8", fpm::BLACKHOLE, &[]),
        fpm::route("31.0.0.0/8", fpm::UNREACHABLE, &[]),
        fpm::route("32.0.0.0/8", fpm::UNICAST, &labelled),
    ]);
    assert_eq!(exit(&rig, "192.168.11.2"), Some(11));
    for address in ["192.168.11.1", "224.0.0.5", "31.0.0.1", "32.0.0.1", "33.0.0.1"] {
        assert_eq!(exit(&rig, address), Some(GUEST), "{address}");
    }
    assert_eq!((exit(&rig, "30.0.0.1"), rig.settle().drops("blackhole")), (None, 1));

    let dying = with_ipv4(&to("192.168.11.2"), |header| header.time_to_live = 1);
    rig.fabric.send(&arriving(1, (1, 10), &dying));
    let plain = frame(vm(1).mac, neighbour_mac(10), &dying);
    let tagged = [&plain[..12], &[0x81, 0, 0, 10], &plain[12..]].concat();
    assert_eq!(rig.departures(), [(vm(1).mac.port_address(), tagged.clone())]);
    rig.fabric.send(&on_wire(1, WireEnd::Guest(RouterId(1)), &tagged));
    assert_eq!(rig.departures(), [(WireEnd::Attachment(RouterId(1), 10).address(), plain)]);

    (0..2000).for_each(|_| rig.fabric.send(&arriving(1, (1, 10), &dying)));
    let (passed, dropped) = (rig.departures().len() as u64, rig.settle().drops("hop-limit"));
    assert!(passed + dropped == 2000 && dropped > 0, "{passed} and {dropped}");
    rig.fabric.send(&arriving(1, (1, 13), &dying));
    rig.fabric.send(&arriving(1, (2, 10), &dying));
    assert_eq!(rig.settle().drops("no-wire"), 2);
}

#[test]
fn flows_spread_by_weight_and_follow_a_change_to_their_group() {
    let (rig, mut zebra) = rig(&[
        fpm::next_hop(1, 11, "192.168.11.2"),
        fpm::next_hop(2, 12, "192.168.12.2"),
        fpm::group(3, &[1, 2]),
        fpm::via_object("20.0.0.0/8", 3),
        fpm::via("21.0.0.0/8", &[(11, "192.168.11.2", 1), (12, "192.168.12.2", 3)]),
    ]);
    let exits = |first| {
        Vec::from_iter((0..200).map(|host| exit(&rig, &format!("{first}.0.0.{host}")).unwrap()))
    };
    let count = |first, number| exits(first).into_iter().filter(|&it| it == number).count();
    assert_eq!(exits(20), exits(20));
    assert!((75..125).contains(&count(20, 11)) && (125..175).contains(&count(21, 12)));
    rig.hear(1, MANAGEMENT, zebra.say(&fpm::group(3, &[2])));
    assert_eq!(count(20, 12), 200);
    rig.hear(1, MANAGEMENT, zebra.say(&fpm::next_hop(2, 10, "192.168.10.2")));
    assert_eq!(count(20, 10), 200);
}

#[test]
fn routers_in_a_row_do_not_choose_alike() {
    let route = [fpm::via("20.0.0.0/8", &[(11, "192.168.11.2", 1), (12, "192.168.12.2", 1)])];
    let (rig, _) = rig(&route);
    rig.set(&[view(1, 1), view(2, 1)]);
    rig.introduce(2);
    rig.feed(2, 4000, &route);
    let packets = (0..200).map(|host| to(&format!("20.0.0.{host}")));
    let alike = packets.filter(|it| exit_on(&rig, (1, 1), it) == exit_on(&rig, (1, 2), it)).count();
    assert!((75..125).contains(&alike), "{alike}");
}

#[test]
fn an_address_that_the_guest_takes_over_from_a_neighbour_is_its_own_at_once() {
    let (rig, _) = rig(&[fpm::connected("192.168.11.0/24", 11)]);
    assert_eq!(exit(&rig, "192.168.11.2"), Some(11));
    let address = Ipv4Addr::new(192, 168, 11, 2);
    let plain = Arp::request((vm(1).mac, address), address).frame();
    let tagged = [&plain[..12], &[0x81, 0, 0, 11], &plain[12..]].concat();
    rig.fabric.send(&on_wire(1, WireEnd::Guest(RouterId(1)), &tagged));
    rig.settle();
    rig.hear(1, 11, Vec::new());
    assert_eq!(exit(&rig, "192.168.11.2"), Some(GUEST));
}

#[test]
fn an_advertisement_replaces_a_known_mac_only_if_it_says_to() {
    let mut fib_agent = FibAgent::new(vm(1).mac);
    for (sender, overrides, known) in [(2, false, 2), (3, false, 2), (3, true, 3)] {
        let mut frame = ndp::announcement(vm(sender).mac, ip(9));
        if !overrides {
            // The flag moves to a reserved word, which keeps the checksum right.
            frame.swap(58, 60);
        }
        fib_agent.receive(10, &frame, false, Instant::now());
        assert_eq!(Vec::from_iter(fib_agent.neighbours.iter()), [((10, ip(9)), vm(known).mac)]);
    }
}

#[test]
fn routers_have_their_own_routes_and_neighbours_and_can_be_wired_together_while_running() {
    let (rig, _) = rig(&[towards("20.0.0.0/8", 11)]);
    let [mut first, mut second] = [view(1, 1), view(2, 1)];
    rig.set(&[first.clone(), second.clone()]);
    rig.feed(2, 4000, &[towards("20.0.0.0/8", 12)]);
    assert_eq!(exit_on(&rig, (1, 2), &to("20.0.0.1")), Some(GUEST), "it knows no neighbour");
    rig.introduce(2);
    assert_eq!([1, 2].map(|id| exit_on(&rig, (1, id), &to("20.0.0.1"))), [Some(11), Some(12)]);

    let far = |id, number| Some(Far::Router { node: locator(1), id: RouterId(id), number });
    (first.links[1].far, second.links[0].far) = (far(2, 10), far(1, 11));
    rig.set(&[first, second]);
    assert_eq!(exit(&rig, "20.0.0.1"), Some(GUEST), "the old neighbour is forgotten");
    let arp = [&[0, 1, 8, 0, 6, 4, 0, 2][..], &vm(2).mac.0, &[192, 168, 11, 2], &[0; 10]].concat();
    rig.hear(1, 11, vec![frame(vm(1).mac, vm(2).mac, &arp)]);
    rig.fabric.send(&arriving(1, (1, 10), &to("20.0.0.1")));
    let twice = frame(neighbour_mac(12), vm(2).mac, &with_hop_limit(&to("20.0.0.1"), 62));
    assert_eq!(rig.departures(), [(WireEnd::Attachment(RouterId(2), 12).address(), twice)]);
}

#[test]
fn a_clone_has_the_table_follows_it_and_takes_the_connection_over_in_mid_message() {
    let routes =
        (0..2000).map(|it| towards(&format!("20.{}.{}.0/24", it / 256, it % 256), 10 + it % 3));
    let (old, mut zebra) = rig(&routes.collect::<Vec<_>>());
    let mut new = RouterRig::new(2, Cable::default());
    let change = towards("20.0.1.0/24", 12);
    old.hear(1, MANAGEMENT, zebra.say(&change[..30]));
    old.clone_to(&view(1, 1), (2, &mut new), 1);
    let exits = |new: &RouterRig| [exit(&old, "20.0.1.1"), exit_on(new, (2, 1), &to("20.0.1.1"))];
    assert_eq!((exits(&new), new.planes()[0].routes), ([Some(11); 2], 2000));

    old.hear(1, MANAGEMENT, zebra.say(&change[30..]));
    eventually(|| exits(&new) == [Some(12); 2]);
    new.hear(1, MANAGEMENT, zebra.say(&towards("20.0.1.0/24", 10)));
    eventually(|| exits(&new) == [Some(10); 2]);
    assert_eq!(old.planes()[0].digest, new.planes()[0].digest);

    old.set(&[]);
    assert!(matches!(new.await_twinning(Some(&Twinning::Ready)), Twinning::Broken { .. }));
    new.set(&[view(1, 2)]);
    new.hear(1, MANAGEMENT, zebra.say(&change));
    assert_eq!((exit_on(&new, (2, 1), &to("20.0.1.1")), old.planes().len()), (Some(12), 0));
}

#[test]
fn the_guest_forwards_until_it_has_given_routes_or_when_it_is_told_to() {
    let (rig, mut zebra) = rig(&[]);
    (0..500).for_each(|_| rig.fabric.send(&arriving(1, (1, 10), &to("20.0.0.1"))));
    assert_eq!(rig.departures().len(), 500);
    rig.hear(1, MANAGEMENT, zebra.say(&towards("20.0.0.0/8", 11)));
    assert_eq!(exit(&rig, "20.0.0.1"), Some(11));
    rig.set(&[RouterView { forward_in_guest: true, ..view(1, 1) }]);
    assert_eq!(exit(&rig, "20.0.0.1"), Some(GUEST));
}

#[test]
fn the_guest_forwards_each_family_in_which_its_agent_finds_more_than_routes() {
    let (rig, _zebra) = rig(&[towards("20.0.0.0/8", 11)]);
    for (obstacles, expected) in [([4, 0], GUEST), ([0, 4], 11), ([1, 1], GUEST), ([0, 0], 11)] {
        rig.hear(1, MANAGEMENT, vec![report(1, obstacles)]);
        assert_eq!(exit(&rig, "20.0.0.1"), Some(expected));
    }
}

#[test]
fn segments_that_are_lost_or_repeated_give_the_same_table_as_a_model() {
    let (mut random, now) = (fastrand::Rng::with_seed(1), Instant::now());
    let (mut fib_agent, mut model) = (FibAgent::new(vm(1).mac), BTreeMap::new());
    let ((mut zebra, syn), mut said) = (Zebra::connect(vm(1).mac, 4000), Vec::new());
    for _ in 0..5000 {
        let prefix = format!("20.{}.0.0/{}", random.u8(..), random.u8(16..20));
        let route = (random.u8(..3) > 0).then(|| towards(&prefix, random.u32(10..13)));
        said.extend(route.clone().unwrap_or(fpm::withdraw(&prefix)));
        model.insert(prefix, route);
    }
    let frames = [vec![syn], zebra.say(&said)].concat();
    for (index, frame) in frames.iter().enumerate() {
        for frame in
            [frame, &frames[random.usize(..=index)], &frames[random.usize(1..frames.len())]]
        {
            // A SYN this late would be a new connection's.
            if index < 40 || frame != &frames[0] {
                fib_agent.receive(MANAGEMENT, frame, false, now);
            }
        }
    }
    let (mut direct, (mut zebra, syn)) =
        (FibAgent::new(vm(1).mac), Zebra::connect(vm(1).mac, 4001));
    for frame in
        [vec![syn], zebra.say(&model.into_values().flatten().flatten().collect::<Vec<_>>())]
            .concat()
    {
        direct.receive(MANAGEMENT, &frame, false, now);
    }
    assert!(direct.fib.count() > 500);
    assert_eq!(fib_agent.fib.digest(), direct.fib.digest());
}

#[test]
fn routes_outlive_a_connection_until_the_next_has_fallen_quiet_without_them() {
    let (mut fib_agent, now) = (FibAgent::new(vm(1).mac), Instant::now());
    let mut connect = |port, said: &[Vec<u8>]| {
        let (mut zebra, syn) = Zebra::connect(vm(1).mac, port);
        for frame in [vec![report(1, [0; 2]), syn], zebra.say(&said.concat())].concat() {
            fib_agent.receive(MANAGEMENT, &frame, false, now);
        }
        (fib_agent.fib.count(), fib_agent.port())
    };
    assert_eq!(
        connect(1, &[towards("20.0.0.0/8", 10), towards("21.0.0.0/8", 10), b"junk".into()]),
        (2, None)
    );
    assert_eq!(connect(2, &[towards("20.0.0.0/8", 10)]), (2, Some(2)));
    for (seconds, routes) in [(0, 2), (29, 2), (31, 1)] {
        fib_agent.tick(|_| true, now + Duration::from_secs(seconds));
        assert_eq!(fib_agent.fib.count(), routes);
    }
}

#[test]
fn a_table_that_was_lost_is_not_used_until_frr_has_given_it_all_again() {
    let (mut fib_agent, now) = (FibAgent::new(vm(1).mac), Instant::now());
    fib_agent.check_connection(3999);
    let (mut zebra, syn) = Zebra::connect(vm(1).mac, 4000);
    for frame in
        [vec![report(1, [0; 2]), syn], zebra.say(&fpm::route("0.0.0.0/0", fpm::BLACKHOLE, &[]))]
            .concat()
    {
        fib_agent.receive(MANAGEMENT, &frame, false, now);
    }
    for (seconds, is_used) in [(0, false), (2, false), (4, true)] {
        fib_agent.tick(|_| true, now + Duration::from_secs(seconds));
        let verdict = fib_agent.table().decide(&frame(vm(1).mac, vm(2).mac, &to("20.0.0.1")), 1500);
        assert_eq!(verdict.is_err(), is_used, "after {seconds} s");
    }
}

#[test]
fn the_guest_forwards_once_its_agent_has_died_but_not_because_it_is_paused() {
    for (is_paused, is_used) in [(true, true), (false, false)] {
        let (mut fib_agent, now) = (FibAgent::new(vm(1).mac), Instant::now());
        let (mut zebra, syn) = Zebra::connect(vm(1).mac, 4000);
        let route = fpm::route("0.0.0.0/0", fpm::BLACKHOLE, &[]);
        for frame in [vec![report(1, [0; 2]), syn], zebra.say(&route)].concat() {
            fib_agent.receive(MANAGEMENT, &frame, false, now);
        }
        for seconds in 0..12 {
            // FRR is still there, so a guest that runs is heard from.
            for frame in if is_paused { Vec::new() } else { zebra.say(&route) } {
                fib_agent.receive(MANAGEMENT, &frame, false, now);
            }
            fib_agent.tick(|_| true, now + Duration::from_secs(seconds));
        }
        let verdict = fib_agent.table().decide(&frame(vm(1).mac, vm(2).mac, &to("20.0.0.1")), 1500);
        assert_eq!(verdict.is_err(), is_used, "paused: {is_paused}");
    }
}

#[test]
fn a_next_hop_is_asked_for_in_the_guests_name_and_never_from_no_address() {
    let (mac, now) = (vm(1).mac, Instant::now());
    let mut fib_agent = FibAgent::new(mac);
    let (mut zebra, syn) = Zebra::connect(mac, 4000);
    for frame in [vec![report(1, [0; 2]), syn], zebra.say(&towards("20.0.0.0/8", 11))].concat() {
        fib_agent.receive(MANAGEMENT, &frame, false, now);
    }
    let (own, far) = (Ipv4Addr::new(192, 168, 11, 1), Ipv4Addr::new(10, 0, 0, 1));
    let mut sender_after = |arps: &[Arp]| {
        arps.iter().for_each(|arp| _ = fib_agent.receive(11, &arp.frame(), false, now));
        fib_agent.take_changes();
        Arp::read(&fib_agent.tick(|_| true, now)[0][18..]).unwrap().sender.1
    };
    assert_eq!(sender_after(&[]), Ipv4Addr::new(192, 0, 0, 8));
    assert_eq!(sender_after(&[own, far].map(|it| Arp::request((mac, it), it))), own);
    let claim = Arp::request((neighbour_mac(11), Ipv4Addr::UNSPECIFIED), own);
    assert_eq!(sender_after(&[claim]), far, "another may be taking that address over");
}

#[test]
fn flows_leave_an_interface_that_is_down_and_the_guest_is_told() {
    let (rig, _) =
        rig(&[fpm::via("20.0.0.0/8", &[(11, "192.168.11.2", 1), (12, "192.168.12.2", 1)])]);
    for (is_up, told, ways) in [(0, &[0, 11][..], &[12][..]), (1, &[], &[11, 12])] {
        let notice = [&vm(1).mac.0[..], &[2; 6], b"\x88\xb5LINK", &[is_up]].concat();
        rig.departures();
        rig.hear(1, 11, vec![notice]);
        rig.settle();
        let is_it = |frame: &[u8]| frame[12..14] == [8, 0] && frame[42..] == *told;
        assert!(rig.fabric.take().iter().any(|it| is_it(&it[48 + 8 * usize::from(it[41])..])));
        let exits = (0..50).filter_map(|host| exit(&rig, &format!("20.0.0.{host}")));
        assert!(std::collections::BTreeSet::from_iter(exits).iter().eq(ways));
    }
}
