//! The LISP control plane, on virtual time.

use segue_api::sites::Stage;
use segue_lisp::{
    mappings::Way,
    wire::{Action, Change, ChangeKind::*, Mapping, Message, Request, Seal},
};
use segue_testkit::lisp::*;

/// What has been sent since the last call: to which locator, and what kind of message.
fn sent(rig: &mut XtrRig) -> Vec<String> {
    let describe = |datagram: segue_lisp::xtr::Datagram| {
        let kind = match Message::read(&datagram.bytes) {
            Ok(Message::Request(it)) if it.solicits => "solicit".into(),
            Ok(Message::Request(_)) => "request".into(),
            Ok(Message::Reply { .. }) => "reply".into(),
            Ok(Message::Change(it)) if it.is_acknowledgement => "ack".into(),
            Ok(Message::Change(it)) => format!("{:?}", it.kind),
            _ => "register".into(),
        };
        format!("{} {kind}", datagram.remote.ip().to_string().rsplit('.').next().unwrap())
    };
    rig.xtr.datagrams.drain(..).map(describe).collect()
}

fn reply(nonce: u64, mapping: Mapping) -> Vec<u8> {
    Message::reply(nonce, &[mapping], &[], None)
}

fn cached(rig: &XtrRig) -> Vec<String> {
    let all = rig.xtr.report(rig.now).cache.into_iter();
    all.map(|it| {
        format!("{} {}", it.prefix, it.rlocs.first().map_or(it.action, |it| it.address.to_string()))
    })
    .collect()
}

/// The VM is registered and about to leave, both clients have asked for it, and the peer's EID is cached.
fn leaving() -> XtrRig {
    let mut rig = XtrRig::default();
    rig.place(None);
    rig.wait(1);
    let register = rig.xtr.datagrams.pop().unwrap().bytes;
    assert!(rig.receive(MAPPER, &notify(&register, &key(MAPPER))));
    [PLAIN_CLIENT, PEER]
        .into_iter()
        .for_each(|it| assert!(rig.receive(MAPPER, &request(VM, it).write())));
    assert_eq!(sent(&mut rig), ["2 reply", "5 reply"]);
    let nonce = rig.ask().nonce;
    assert!(rig.receive(PEER, &reply(nonce, Mapping::new(prefix(REMOTE), 5, rlocs(PEER)))));
    rig.place(Some(Stage::Leaving));
    rig
}

#[test]
fn a_prefix_is_registered_until_a_genuine_notify_comes_and_again_each_minute() {
    let mut rig = XtrRig::default();
    rig.place(None);
    rig.wait(7500);
    assert_eq!(rig.xtr.datagrams.len(), 4, "after 0, 1, 3 and 7 s");
    let [first, last] = [0, 3].map(|index| rig.xtr.datagrams[index].bytes.clone());
    assert!(Seal::from(&key(MAPPER)).is_on(&last) && first[4..12] < last[4..12]);
    assert!(
        !rig.receive(MAPPER, &notify(&last, &key(PEER)))
            && !rig.xtr.report(rig.now).database[0].registered
    );
    assert!(
        rig.receive(MAPPER, &notify(&last, &key(MAPPER)))
            && rig.xtr.report(rig.now).database[0].registered
    );
    sent(&mut rig);
    rig.wait(53_000);
    assert_eq!(sent(&mut rig), ["4 register"]);
    rig.xtr.release(prefix(VM));
    rig.wait(120_000);
    assert_eq!(sent(&mut rig), [""; 0]);
}

#[test]
fn many_prefixes_are_registered_in_paced_messages_that_fit_any_link() {
    let mut rig = XtrRig::default();
    (0..5000).for_each(|number| rig.xtr.place(prefix(&format!("2001:db8::{number:x}")), None));
    rig.wait(5);
    assert_eq!(rig.xtr.datagrams.len(), 16);
    rig.wait(500);
    assert!(rig.xtr.datagrams.iter().all(|it| it.bytes.len() <= 1232));
    assert_eq!(rig.xtr.datagrams.iter().map(|it| usize::from(it.bytes[3])).sum::<usize>(), 5000);
}

#[test]
fn a_mapping_is_renewed_if_it_is_used_near_its_end_and_else_expires() {
    let mut rig = XtrRig::default();
    let mapping = Mapping::new(prefix("192.0.2.0/24"), 1, rlocs(PEER));
    let nonce = rig.ask().nonce;
    assert!(rig.receive(PEER, &reply(nonce, mapping.clone())));
    rig.note(VM, "192.0.2.9", None);
    rig.wait(55_000);
    assert!(matches!(rig.xtr.ways[..], [(_, Some((Way::Tunnel(_), false))), (_, Some((_, true)))]));
    assert_eq!(sent(&mut rig), [""; 0]);
    let nonce = rig.ask().nonce;
    assert!(rig.receive(PEER, &reply(nonce, mapping)));
    rig.wait(59_000);
    assert_eq!(cached(&rig), ["192.0.2.0/24 203.0.113.5"]);
    rig.wait(1000);
    assert!(cached(&rig).is_empty() && rig.xtr.ways.pop().unwrap().1.is_none());
}

#[test]
fn negative_replies_are_cached_and_silence_is_tried_at_each_resolver_and_then_taken_for_one() {
    for (action, expected) in [
        (Action::Native, "192.0.0.0/8 native"),
        (Action::Drop, "192.0.0.0/8 drop"),
        (Action::Ask, "192.0.2.2 drop"),
    ] {
        let mut rig = XtrRig::default();
        let nonce = rig.ask().nonce;
        rig.receive(
            MAPPER,
            &reply(
                nonce,
                Mapping { action, ..Mapping::new(prefix("192.0.0.0/8"), 15, Vec::new()) },
            ),
        );
        assert_eq!(cached(&rig), [expected]);
    }
    let mut rig = XtrRig::default();
    (0..3).for_each(|_| rig.note(VM, REMOTE, None));
    rig.wait(3000);
    assert_eq!(sent(&mut rig), ["4 request", "14 request", "4 request"]);
    for _ in 0..60 {
        assert_eq!(cached(&rig), ["192.0.2.2 native"], "no packet waits again");
        rig.note(VM, REMOTE, None);
        rig.wait(1000);
    }
    assert!(sent(&mut rig).len() < 15);
}

#[test]
fn an_etr_that_claims_everything_is_believed_only_near_the_address_and_replaces_nothing_else() {
    let mut rig = leaving();
    rig.note(VM, "192.0.2.77", None);
    let Ok(Message::Request(asked)) = Message::read(&rig.xtr.datagrams.pop().unwrap().bytes) else {
        panic!()
    };
    let claims = ["0.0.0.0/0", REMOTE, "8.8.8.8"].map(|it| Mapping::new(prefix(it), 5, rlocs(9)));
    assert!(rig.receive(9, &Message::reply(asked.nonce, &claims, &[], None)));
    assert_eq!(cached(&rig), ["192.0.2.0/24 203.0.113.9", "192.0.2.2 203.0.113.5"]);
}

#[test]
fn one_requester_cannot_use_up_the_replies_and_none_goes_inside() {
    let mut rig = leaving();
    assert!((0..2000).filter(|_| rig.receive(MAPPER, &request(VM, 9).write())).count() <= 256);
    // Two addresses may share a limit.
    assert!((20..30).filter(|&it| rig.receive(MAPPER, &request(VM, it).write())).count() > 5);
    assert!(
        !rig.receive(
            MAPPER,
            &Request { rlocs: vec![VM.parse().unwrap()], ..request(VM, 0) }.write()
        )
    );
}

#[test]
fn the_new_site_registers_and_tells_the_old_when_its_host_says_so_or_else_by_itself() {
    for is_announced in [true, false] {
        let mut rig = XtrRig::default();
        rig.place(Some(Stage::Coming));
        rig.wait(5000);
        rig.place(Some(Stage::Here));
        rig.wait(1900);
        assert_eq!(sent(&mut rig), [""; 0]);
        match is_announced {
            true => assert!(rig.receive(99, &rig.change(Hypervisor, VM).write(&key(OTHER_SITE)))),
            false => rig.wait(100),
        }
        assert_eq!(sent(&mut rig)[..2], ["4 register", "3 Group"]);
        rig.wait(999);
        assert_eq!(sent(&mut rig), ["3 Group"; 2], "a lost one is repeated");
    }
}

#[test]
fn the_old_site_stops_registering_and_tells_each_client_in_its_own_way() {
    let mut rig = leaving();
    assert!(rig.receive(OTHER_SITE, &rig.change(Group, VM).write(&key(OTHER_SITE))));
    let [Ok(Message::Request(solicitation)), Ok(Message::Change(change))] =
        [0, 1].map(|it| Message::read(&rig.xtr.datagrams[it].bytes))
    else {
        panic!()
    };
    assert_eq!(
        (solicitation.source_eid, solicitation.prefixes),
        (VM.parse().ok(), vec![prefix(REMOTE)])
    );
    let priorities: Vec<_> =
        change.mapping.rlocs.iter().map(|it| (it.address, it.priority)).collect();
    assert_eq!(priorities, [(address(OWN), 255), (address(OTHER_SITE), 1)]);
    assert_eq!(sent(&mut rig), ["2 solicit", "5 Cache", "3 ack"]);

    assert!(
        rig.receive(PEER, &Change { is_acknowledgement: true, ..change.clone() }.write(&key(PEER)))
    );
    rig.note(REMOTE, VM, Some(PEER));
    rig.wait(120_000);
    assert_eq!(sent(&mut rig), ["2 solicit"; 2]);
    // A request that the Map-Server sends the old way gets the new mapping.
    rig.receive(MAPPER, &request(VM, PLAIN_CLIENT).write());
    assert_eq!(
        rig.xtr.datagrams.pop().unwrap().bytes,
        Message::reply(7, &[change.mapping], &[address(OWN)], None)
    );
    // Whoever still sends here is told, though it has never asked.
    (0..3).for_each(|_| rig.note(REMOTE, VM, Some(9)));
    assert_eq!(sent(&mut rig), ["9 solicit"]);
}

#[test]
fn a_peer_that_does_not_acknowledge_is_solicited_and_a_successor_knows_the_clients() {
    let mut rig = XtrRig::default();
    rig.xtr.recall(leaving().xtr.memory());
    assert_eq!(cached(&rig), ["192.0.2.2 203.0.113.5"]);
    rig.place(Some(Stage::Leaving));
    rig.place(Some(Stage::Away));
    rig.wait(10_000);
    let to_peer: Vec<_> = sent(&mut rig).into_iter().filter(|it| !it.starts_with('2')).collect();
    assert_eq!(to_peer, [["5 Cache"; 4].as_slice(), &["5 solicit"; 3]].concat());
}

#[test]
fn a_client_takes_a_change_priority_at_once_and_checks_a_solicitation_with_the_resolver() {
    let mut rig = leaving();
    assert!(rig.receive(PEER, &rig.change(Cache, REMOTE).write(&key(PEER))));
    assert_eq!(
        (cached(&rig), sent(&mut rig)),
        (vec!["192.0.2.2 203.0.113.3".into()], vec!["5 ack".into()])
    );
    let solicitation = Request { solicits: true, inner_port: None, ..request(VM, 9) }.write();
    assert!(rig.receive(9, &solicitation) && !rig.receive(9, &solicitation));
    let asked = rig.xtr.datagrams.pop().unwrap();
    let Ok(Message::Request(request)) = Message::read(&asked.bytes) else { panic!() };
    assert!(
        asked.remote.ip() == address(MAPPER)
            && request.is_solicited
            && request.prefixes == [prefix(REMOTE)]
    );
    assert_eq!(cached(&rig), ["192.0.2.2 203.0.113.3"]);
}

#[test]
fn forged_replayed_and_malformed_messages_change_nothing_and_are_counted() {
    let mut rig = leaving();
    let signed = |change: Change, by| change.write(&key(by));
    let aged =
        |change: Change, us: i64| Change { nonce: change.nonce.strict_add_signed(us), ..change };
    let before_start = signed(aged(rig.change(Cache, REMOTE), -10_000), PEER);
    rig.wait(40_000);
    let (moved, group) = (rig.change(Cache, REMOTE), rig.change(Group, VM));
    let back =
        Change { mapping: Mapping::new(prefix(REMOTE), 5, rlocs(PEER)), ..aged(moved.clone(), 1) };
    assert!(
        rig.receive(PEER, &signed(moved.clone(), PEER)) && rig.receive(PEER, &signed(back, PEER))
    );
    rig.note(VM, "192.0.2.77", None);
    let Ok(Message::Request(Request { nonce, .. })) =
        Message::read(&rig.xtr.datagrams.pop().unwrap().bytes)
    else {
        panic!()
    };
    let stolen = Mapping::new(prefix(REMOTE), 5, rlocs(9));
    let fresh = aged(moved.clone(), 9);

    (rig.xtr.datagrams, rig.xtr.ways) = Default::default();
    let state = |rig: &XtrRig| (cached(rig), format!("{:?}", rig.xtr.report(rig.now).database));
    let before = state(&rig);
    for (from, bytes, reason) in [
        (PEER, signed(moved.clone(), PEER), "replayed"),
        (PEER, before_start, "replayed"),
        (PEER, signed(aged(moved, 31_000_000), PEER), "replayed"),
        (OTHER_SITE, signed(aged(group.clone(), -31_000_000), OTHER_SITE), "replayed"),
        (PEER, signed(fresh.clone(), MAPPER), "bad-hmac"),
        (PEER, signed(group.clone(), PEER), "bad-hmac"),
        (9, signed(fresh.clone(), PEER), "no-key"),
        (OTHER_SITE, signed(rig.change(Group, "198.51.100.2"), OTHER_SITE), "no-key"),
        (PEER, signed(rig.change(Cache, "192.0.0.0/16"), PEER), "not-allowed"),
        (OTHER_SITE, signed(rig.change(Hypervisor, VM), OTHER_SITE), "not-allowed"),
        (PEER, signed(Change { is_acknowledgement: true, ..fresh.clone() }, PEER), "unknown-nonce"),
        (9, reply(nonce ^ 1, stolen.clone()), "unknown-nonce"),
        (9, reply(nonce, stolen), "not-asked-for"),
        (MAPPER, request("198.51.100.2", 9).write(), "unknown-eid"),
        (PEER, signed(fresh, PEER)[..60].into(), "malformed"),
        (PEER, Vec::new(), "malformed"),
        (PEER, [0x50; 40].into(), "unsupported"),
    ] {
        let count = |rig: &XtrRig| rig.xtr.counts()[2].get(reason).copied().unwrap_or(0);
        let counted = count(&rig);
        assert!(
            !rig.receive(from, &bytes) && count(&rig) == counted + 1,
            "{reason}: {:?}",
            rig.xtr.counts()
        );
        assert!(state(&rig) == before && rig.xtr.datagrams.is_empty() && rig.xtr.ways.is_empty());
    }
    let genuine = signed(group, OTHER_SITE);
    assert!(rig.receive(OTHER_SITE, &genuine) && !rig.receive(9, &genuine));
}

#[test]
fn a_locator_that_stops_answering_probes_is_out_of_use_within_half_a_second() {
    let mut rig = XtrRig::default();
    let nonce = rig.ask().nonce;
    let spare = segue_api::sites::Rloc { priority: 2, ..rlocs(PLAIN_CLIENT)[0] };
    let mapping = Mapping::new(prefix(REMOTE), 5, vec![rlocs(PEER)[0], spare]);
    assert!(rig.receive(PEER, &reply(nonce, mapping.clone())));
    let mut in_use_after = |ms: u64, alive: &[u8]| {
        for _ in 0..ms / 50 {
            rig.wait(50);
            for probe in std::mem::take(&mut rig.xtr.datagrams) {
                let Ok(Message::Request(request)) = Message::read(&probe.bytes) else { panic!() };
                let from = alive.iter().filter(|&&it| address(it) == probe.remote.ip());
                from.for_each(|&it| {
                    assert!(rig.receive(it, &reply(request.nonce, mapping.clone())))
                });
            }
        }
        let Some((_, Some((Way::Tunnel(rlocs), _)))) = rig.xtr.ways.last() else { panic!() };
        rlocs[0].0.octets()[15]
    };
    assert_eq!(in_use_after(5000, &[]), PEER, "the site may not answer probes at all");
    assert_eq!(in_use_after(1000, &[PEER, PLAIN_CLIENT]), PEER);
    assert_eq!(in_use_after(450, &[PLAIN_CLIENT]), PLAIN_CLIENT);
    assert_eq!(in_use_after(200, &[PEER, PLAIN_CLIENT]), PEER);
}

#[test]
fn a_dead_locator_of_this_site_is_registered_as_unreachable_and_the_clients_are_solicited() {
    let mut rig = leaving();
    rig.wait(100);
    rig.xtr.set_dead_rlocs(1);
    rig.wait(1);
    let flags = rig.xtr.datagrams.last().unwrap().bytes.iter().nth_back(6).copied();
    assert_eq!(sent(&mut rig), ["2 solicit", "5 solicit", "4 register"]);
    assert_eq!(flags, Some(4), "it is local, and not reachable");
}

#[test]
fn with_the_resolvers_down_only_the_first_two_destinations_wait_and_no_vm_is_given_up() {
    let mut rig = XtrRig::default();
    ["192.0.2.8", "192.0.2.9"].into_iter().for_each(|address| rig.note(VM, address, None));
    rig.wait(3000);
    rig.note(VM, "198.51.100.7", None);
    let nonce = rig.ask().nonce;
    assert_eq!(cached(&rig), ["192.0.2.2 native", "192.0.2.8 native", "192.0.2.9 native"]);
    assert!(rig.receive(PEER, &reply(nonce, Mapping::new(prefix(REMOTE), 5, rlocs(PEER)))));
    rig.note(VM, "192.0.2.10", None);
    assert_eq!(cached(&rig), ["192.0.2.2 203.0.113.5", "192.0.2.8 native", "192.0.2.9 native"]);
}
