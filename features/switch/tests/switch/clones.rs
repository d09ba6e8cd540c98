//! What a tenant sees of a switch that has clones, with every message delivered by the test.

use segue_switch::{
    messages::Jack,
    openflow::ensemble::{ConnectionId, Layout, MAX_RULES, MAX_WRITES},
};
use segue_testkit::{
    clones::{Clones, host, layout},
    ip,
    openflow::*,
    packets::{frame, udp},
    vm,
};

const INSIDE: u16 = 1;
const OUTSIDE: u16 = 2;

fn between(from: u16, to: u16, number: u32) -> Vec<u8> {
    frame(vm(to).mac, vm(from).mac, &udp(ip(from), ip(to), number, 86))
}

fn simple() -> Clones {
    let mut rig = Clones::default();
    rig.reset(layout(2, &[1, 1], &[]));
    rig
}

fn kinds(messages: &[Vec<u8>]) -> Vec<u8> {
    messages.iter().map(|message| message[1]).collect()
}

/// The gateway is switch 1, the firewall 2, and the forwarding switch 3.
fn campus(naive_updates: bool) -> Layout {
    let links = [[Jack(1, 3), Jack(2, 1)], [Jack(1, 4), Jack(3, 1)]];
    Layout { naive_updates, ..layout(3, &[1, 1], &links) }
}

/// One history of the paper's section 2.3, with links that break, a controller that restarts and a
/// guest that moves. The outside host answers what reaches it. Returns whether the firewall caught it.
fn is_blacklisted(rig: &mut Clones, seed: u64, is_naive: bool) -> bool {
    let mut random = fastrand::Rng::with_seed(seed);
    let policy = |port| Flow::new(10, &[field(5, &[0x86, 0xdd])], &[output(port)]).add();
    rig.reset(campus(is_naive));
    for id in [INSIDE, OUTSIDE] {
        rig.ask(1, Flow::new(20, &[in_port(4), to_mac(vm(id).mac)], &[output(id.into())]).add());
    }
    rig.ask(2, Flow::new(1, &[field(4, &vm(OUTSIDE).mac.0)], &[output(CONTROLLER)]).add());
    rig.ask(3, Flow::new(0, &[], &[output(IN_PORT)]).add());
    rig.exchange(1, policy(3));

    rig.ask(1, policy(4));
    let (mut outside_host, mut is_connected, mut sent) = (1, [true; 3], 0);
    let (mut requests, mut answers, mut is_caught) = (Vec::new(), Vec::new(), false);
    let mut react = |rig: &mut Clones, outside_host| {
        while !rig.outcome.frames.is_empty() {
            let (to, frame) = rig.outcome.frames.remove(0);
            let number = number(&frame[62..66]) as u32;
            if to == OUTSIDE {
                requests.push(number);
                rig.send(outside_host, OUTSIDE, &between(OUTSIDE, INSIDE, number));
            } else {
                answers.push(number);
            }
        }
        // Even one that is lost with its link counts.
        is_caught |= rig
            .sites
            .iter()
            .flat_map(|site| &site.reports)
            .any(|it| matches!(it, segue_switch::messages::CloneReport::PacketIn(_)));
    };
    for _ in 0..40 {
        let site = random.usize(..3);
        match random.u8(..40) {
            0..12 => _ = rig.deliver_order(site),
            12..22 => _ = rig.deliver_report(site),
            22..32 => {
                rig.send(0, INSIDE, &between(INSIDE, OUTSIDE, sent));
                sent += 1;
            }
            32 if is_connected[site] => {
                rig.cut(site);
                is_connected[site] = false;
            }
            33..38 if !std::mem::replace(&mut is_connected[site], true) => rig.reconnect(site),
            38 if seed.is_multiple_of(2) => {
                outside_host = 2;
                rig.ensemble.set_hosts([0, 2].map(|index| (host(index), is_connected[index])));
                rig.collect();
            }
            39 if !seed.is_multiple_of(2) => {
                (0..3).for_each(|site| {
                    (rig.sites[site].orders, rig.sites[site].reports) = Default::default()
                });
                rig.start_controller(campus(is_naive), false);
                is_connected = [false; 3];
                rig.ask(1, policy(4));
            }
            _ => rig.wait(10),
        }
        react(rig, outside_host);
    }
    (0..3).filter(|&site| !is_connected[site]).for_each(|site| rig.reconnect(site));
    while (0..3).any(|site| rig.deliver_order(site) || rig.deliver_report(site)) {
        react(rig, outside_host);
    }
    rig.send(0, INSIDE, &between(INSIDE, OUTSIDE, sent));
    react(rig, outside_host);
    if !is_naive && outside_host == 1 {
        // The old policy drops some first requests, and after that each is answered.
        assert!(
            answers == requests && answers.iter().copied().eq(answers[0]..=sent),
            "seed {seed}: {answers:?}"
        );
    }
    is_caught
}

#[test]
fn over_10000_interleavings_only_naive_updates_blacklist_an_innocent_host() {
    let mut rig = Clones::default();
    assert_eq!((0..10_000).find(|&seed| is_blacklisted(&mut rig, seed, false)), None);
    let wronged = (0..1000).filter(|&seed| is_blacklisted(&mut rig, seed, true)).count();
    assert!(wronged > 100, "{wronged}");
}

#[test]
fn an_update_holds_only_the_frames_whose_rule_it_could_change_and_a_barrier_waits_for_it() {
    let mut rig = simple();
    rig.ask(1, Flow::new(9, &[in_port(2)], &[output(1)]).add());
    rig.exchange(1, Flow::new(1, &[], &[output(FLOOD)]).add());
    rig.ask(1, Flow::new(5, &[], &[set(4, &[2; 6]), output(FLOOD)]).add());
    rig.ask(1, barrier());
    assert!(rig.deliver_order(0) && rig.deliver_report(0) && !rig.deliver_order(0));
    rig.send(0, 1, &between(1, 2, 0));
    rig.send(0, 2, &between(2, 1, 0));
    assert_eq!((rig.outcome.frames.pop(), rig.store.len()), (Some((1, between(2, 1, 0))), 2));
    assert!(rig.outcome.frames.is_empty() && rig.heard.is_empty());
    assert_eq!((kinds(&rig.settle()), rig.store.len()), (vec![21], 3));
    assert!(matches!(&rig.outcome.frames[..], [(2, frame)] if frame[6..12] == [2; 6]));
}

#[test]
fn a_host_that_stays_away_is_waited_for_five_seconds_and_catches_up_on_its_return() {
    let mut rig = simple();
    rig.cut(1);
    rig.ask(1, Flow::new(1, &[], &[output(2)]).add());
    rig.ask(1, barrier());
    rig.wait(4900);
    assert!(rig.sites[0].orders.is_empty(), "nothing is held meanwhile");
    rig.wait(100);
    assert_eq!(kinds(&rig.settle()), [21]);
    rig.reconnect(1);
    rig.settle();
    rig.send(1, 1, &between(1, 2, 0));
    assert_eq!(rig.outcome.frames.len(), 1);
}

#[test]
fn counters_are_summed_and_outlast_clones_hosts_and_the_controller() {
    let mut rig = simple();
    rig.exchange(1, Flow::new(7, &[], &[output(2)]).add());
    let count = |rig: &mut Clones, site, expected| {
        rig.send(site, 1, &between(1, 2, 0));
        assert_eq!(flow_counts(&rig.exchange(1, all_flows())), [(7, expected)]);
        rig.exchange(1, all_ports()).remove(0)
    };
    count(&mut rig, 0, 1);
    count(&mut rig, 1, 2);
    rig.send(1, 1, &between(1, 2, 0));
    rig.ensemble.set_hosts([0, 2].map(|index| (host(index), true)));
    assert!(rig.settle().is_empty(), "a move makes no event");
    count(&mut rig, 2, 4);
    rig.cut(0);
    rig.crash(0);
    rig.reconnect(0);
    rig.settle();
    let ports = count(&mut rig, 0, 5);
    // Port 1 has received, and port 2 sent, five frames of 100 bytes.
    let counts = [24, 40, 144, 160].map(|at| number(&ports[at..at + 8]));
    assert_eq!(counts, [5, 500, 5, 500]);

    rig.exchange(1, Flow::new(7, &[], &[output(FLOOD)]).modify());
    rig.exchange(1, Flow::new(7, &[], &[output(2)]).add());
    rig.start_controller(layout(2, &[1, 1], &[]), true);
    rig.reconnect(2);
    rig.settle();
    count(&mut rig, 1, 6);
    rig.exchange(1, Flow { flags: 4, ..Flow::new(7, &[], &[output(2)]) }.add());
    count(&mut rig, 0, 1);
}

#[test]
fn a_rule_idles_only_when_it_does_on_every_clone_and_is_reported_with_its_counts() {
    let mut rig = simple();
    let rule = |priority, from| Flow {
        flags: 1,
        ..Flow::new(priority, &[in_port(from)], &[output(FLOOD)])
    };
    rig.ask(1, Flow { idle_s: 2, ..rule(1, 1) }.add());
    rig.ask(1, Flow { hard_s: 3, ..rule(2, 2) }.add());
    rig.ask(1, Flow { hard_s: 1, flags: 0, ..rule(3, 3) }.add());
    rig.exchange(1, rule(4, 4).add());
    let mut removals = Vec::new();
    for second in 1..=9 {
        if second <= 4 {
            [1, 2].into_iter().for_each(|from| rig.send(second % 2, from, &between(from, 9, 0)));
        } else if second == 8 {
            rig.ask(1, Flow::default().delete());
        }
        rig.wait(1000);
        // When, priority, reason and packets.
        removals
            .extend(rig.settle().iter().map(|it| (second, it[17], it[18], number(&it[32..40]))));
    }
    assert_eq!(removals, [(3, 2, 1, 3), (6, 1, 0, 4), (8, 4, 2, 0)]);
    assert!(rig.store.is_empty());
}

#[test]
fn packet_ins_of_all_clones_are_merged_and_a_packet_out_is_sent_once() {
    let mut rig = simple();
    rig.ask(1, Flow { cookie: 5, ..Flow::new(0, &[], &[output(CONTROLLER)]) }.add());
    rig.exchange(1, Flow::new(1, &[in_port(2)], &[output(CONTROLLER)]).add());
    (0..2).for_each(|site| rig.send(site, site as u16 + 1, &between(1, 2, 0)));
    // Reason, cookie, port and frame.
    let read = |it: &Vec<u8>| (it[14], it[23], it[35], it[42..] == between(1, 2, 0));
    assert_eq!(
        rig.settle().iter().map(read).collect::<Vec<_>>(),
        [(0, 5, 1, true), (1, 0, 2, true)]
    );
    rig.exchange(1, packet_out(1, &[output(FLOOD), output(1), output(77)], &between(1, 2, 0)));
    assert_eq!(rig.outcome.frames, [(2, between(1, 2, 0))]);
}

#[test]
fn ports_are_reported_when_they_come_change_and_go() {
    let (mut rig, mut changed) = (simple(), layout(2, &[1, 2, 1], &[]));
    changed.vms[0].is_up = Some(false);
    rig.ensemble.set_layout(changed);
    // Reason, port and state.
    let events: Vec<_> = rig.settle().iter().map(|it| (it[8], it[19], it[55])).collect();
    assert_eq!(events, [(2, 1, 1), (0, 2, 4), (0, 3, 4), (1, 2, 4)]);
}

#[test]
fn what_is_not_supported_gets_the_error_that_the_specification_names() {
    let mut rig = simple();
    let rule = |fields: &[Vec<u8>], actions: &[Vec<u8>]| Flow::new(1, fields, actions).add();
    let frame = between(1, 2, 0);
    rig.exchange(1, rule(&[in_port(1)], &[]));
    for (message, error) in [
        ([&[1], &barrier()[1..]].concat(), (1, 0)),
        (message(15, &[0; 8]), (1, 1)),
        (message(29, &[0; 8]), (1, 1)),
        (multipart(6, &[0; 8]), (1, 2)),
        (message(4, &[0; 8]), (1, 3)),
        (message(20, &[0]), (1, 6)),
        (message(13, &[0; 30]), (1, 8)),
        (multipart(4, &[0, 0, 0, 9, 0, 0, 0, 0]), (1, 11)),
        (packet_out(1, &[], &frame[..13]), (1, 12)),
        (rule(&[], &[vec![0, 22, 0, 8, 0, 0, 0, 1]]), (2, 0)),
        (rule(&[], &[output(0xffff_fffa)]), (2, 4)),
        (rule(&[], &[output(TABLE)]), (2, 4)),
        (rule(&[], &vec![output(1); 257]), (2, 7)),
        (rule(&[], &[set(11, &[1; 4])]), (2, 10)),
        (rule(&[], &[set(5, &[8, 0])]), (2, 13)),
        (Flow { table: 3, goto: Some(3), ..Flow::default() }.add(), (3, 2)),
        (rule(&[field(34, &[0; 4])], &[]), (4, 6)),
        (rule(&[field(6, &[0xff; 2])], &[]), (4, 7)),
        (rule(&[masked(5, &[8, 0], &[8, 0])], &[]), (4, 8)),
        (rule(&[field(13, &[0, 80])], &[]), (4, 9)),
        (rule(&[in_port(1), in_port(1)], &[]), (4, 10)),
        (Flow { table: 254, ..Flow::default() }.add(), (5, 2)),
        (Flow { flags: 2, ..Flow::new(1, &[], &[]) }.add(), (5, 3)),
        (message(9, &[0, 1, 0, 0]), (10, 0)),
    ] {
        let answers = rig.exchange(1, message.clone());
        assert!(
            answers.len() == 1 && answers[0][4..8] == message[4..8] && answers[0][12..] == message
        );
        assert_eq!((answers[0][1], (answers[0][9], answers[0][11])), (1, error));
    }
    assert_eq!(rig.store.len(), 1);
    assert!(flow_counts(&rig.exchange(2, all_flows())).is_empty(), "a connection is to one switch");

    rig.ensemble.connect(ConnectionId(9), 1, false);
    let answers = rig.exchange(9, vec![1, 0, 0, 8, 0, 0, 0, 0]);
    assert_eq!((answers[1][..2].to_vec(), number(&answers[1][8..12])), (vec![1, 1], 0));
    assert!(rig.exchange(9, barrier()).is_empty());
}

#[test]
fn a_network_has_a_limit_of_rules_and_of_masks() {
    let mut rig = simple();
    let mut refused = |rules: &mut dyn Iterator<Item = Flow>| {
        rig.exchange(1, Flow::default().delete());
        rules.for_each(|rule| rig.ensemble.receive_from_tenant(ConnectionId(1), rule.add()));
        let errors: Vec<_> = (0..10).flat_map(|_| (rig.wait(100), rig.settle()).1).collect();
        (rig.store.len(), errors.iter().map(|it| (it[9], it[11])).collect::<Vec<_>>())
    };
    let mut many = (0..=MAX_RULES as u32).map(|port| Flow::new(1, &[in_port(port)], &[]));
    assert_eq!(refused(&mut many), (MAX_RULES, vec![(5, 1)]));
    let mut varied =
        (0..=1024u64).map(|mask| Flow::new(1, &[masked(2, &[0; 8], &mask.to_be_bytes())], &[]));
    assert_eq!(refused(&mut varied), (1024, vec![(5, 1)]));
}

#[test]
fn a_large_change_is_stored_in_pieces_before_anyone_hears_of_it_and_no_rule_is_ever_missing() {
    let (mut rig, count) = (simple(), 3 * MAX_WRITES);
    // The second round resets the counters, which replaces each rule by one with a new id.
    for flags in [0, 4] {
        let rules = (0..count as u32).map(|port| Flow::new(1, &[in_port(port)], &[]));
        for message in rules.map(|rule| Flow { flags, ..rule }.add()).chain([barrier()]) {
            rig.ensemble.receive_from_tenant(ConnectionId(1), message);
        }
        rig.wait(100);
        assert!(rig.deliver_order(0) && rig.deliver_order(1) && rig.deliver_report(0));
        let (frozen, mut pieces) = (rig.sites[1].reports.pop_front().unwrap(), 1);
        rig.ensemble.receive_from_host(&host(1), frozen);
        while rig.collect_once() {
            assert!(rig.sites[0].orders.is_empty() && rig.heard.is_empty());
            assert!(flags == 0 || rig.store.len() >= count);
            pieces += 1;
        }
        assert_eq!((pieces, rig.store.len()), (if flags == 0 { 3 } else { 6 }, count));
        assert_eq!(kinds(&rig.settle()), [21]);
    }
}

#[test]
fn packet_outs_wait_for_a_host_that_does_not_keep_up() {
    let (mut rig, frame) = (simple(), [between(1, 2, 0), vec![0; 8092]].concat());
    (0..100).for_each(|_| rig.ask(1, packet_out(1, &[output(2)], &frame)));
    assert!(rig.sites[0].orders.len() < 10, "{}", rig.sites[0].orders.len());
    assert!(rig.settle().is_empty());
    assert_eq!(rig.outcome.frames.len(), 100);
}

#[test]
fn a_tenant_that_only_echoes_is_read_no_faster_than_one_that_asks() {
    let (mut rig, mut read) = (simple(), 0);
    rig.wait(100);
    while rig.ensemble.has_room_for(ConnectionId(1)) && read < 2000 {
        rig.ask(1, message(2, &[]));
        read += 1;
    }
    assert_eq!((read, rig.heard.len()), (1000, 1000));
    rig.wait(100);
    assert!(rig.ensemble.has_room_for(ConnectionId(1)));
}
