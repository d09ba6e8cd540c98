use std::ops::Range;

use segue_agent::Update;
use segue_api::{
    Mode, MoveId, Packets,
    channel::{Order, ToController},
};
use segue_forwarder::state::HoldLimits;
use segue_testkit::{
    Call, FrontEnd, HostRig, Nic, eventually, moving, request::SEND_RARP, running,
};

use super::*;

/// Host 2, to which VM 1 is moving.
fn destination(mode: Mode, hold: HoldLimits) -> (HostRig, FrontEnd) {
    let mut host = HostRig::with(2, hold, Cable::default());
    let guest = host.connect(1, moving(1, 2, mode), Nic::default());
    (host, guest)
}

fn arrive(host: &HostRig, numbers: Range<u32>) {
    numbers
        .for_each(|number| host.fabric.send(&with_srh(&inbound(1, number), &[fwp(1), bfw(2)], 1)));
}

#[track_caller]
fn expect(guest: &mut FrontEnd, numbers: Range<u32>) {
    numbers.for_each(|number| assert_eq!(guest.receive(), delivered(1, number), "packet {number}"));
}

#[test]
fn link_up_releases_100_000_packets_into_a_ring_of_256_with_no_further_packet() {
    let limits = HoldLimits { packets: 100_000, ..HoldLimits::default() };
    let (host, mut guest) = destination(Mode::ZeroLoss, limits);
    arrive(&host, 0..100_000);
    assert_eq!(host.settle().totals.held, 100_000);
    guest.start();
    expect(&mut guest, 0..100_000);
    let totals = host.settle().totals;
    assert_eq!((totals.sent, totals.held, totals.dropped), (100_000, 0, 0));
}

#[test]
fn a_paced_release_keeps_order_takes_its_time_and_ends_under_a_higher_load() {
    let limits = HoldLimits { release_rate: Some(1000), ..HoldLimits::default() };
    let (host, mut guest) = destination(Mode::ZeroLoss, limits);
    arrive(&host, 0..500);
    assert_eq!(host.settle().totals.held, 500);
    let start = std::time::Instant::now();
    guest.start();
    for round in 0..200 {
        arrive(&host, 500 + round * 100..600 + round * 100);
        expect(&mut guest, round * 100..(round + 1) * 100);
    }
    expect(&mut guest, 20_000..20_500);
    assert!(start.elapsed().as_millis() >= 498);
    assert_eq!(host.settle().totals.held, 0);
}

#[test]
fn without_the_hold_the_same_packets_are_lost() {
    let (host, mut guest) = destination(Mode::NoBuffer, HoldLimits::default());
    arrive(&host, 0..1000);
    assert_eq!(host.settle().drops("link-down"), 1000);
    guest.start();
    arrive(&host, 1000..1001);
    expect(&mut guest, 1000..1001);
}

#[test]
fn held_packets_leave_before_new_ones() {
    let (mut host, mut guest) = destination(Mode::ZeroLoss, HoldLimits::default());
    arrive(&host, 0..2000);
    guest.start();
    host.place(1, running(2));
    (2000..4000).for_each(|number| host.fabric.send(&with_srh(&inbound(1, number), &[fw(2)], 0)));
    expect(&mut guest, 0..4000);
}

#[test]
fn packets_for_different_functions_in_one_vector_keep_their_order() {
    let mut host = HostRig::new(2);
    let mut guest = host.boot(1, running(2), Nic::default());
    let fabric = host.fabric.clone();
    host.worker().call(move |_| {
        for (number, sid) in (0..200).zip([bfw(2), fw(2), fwp(2)].into_iter().cycle()) {
            fabric.send(&with_srh(&inbound(1, number), &[sid], 0));
        }
    });
    expect(&mut guest, 0..200);
}

#[test]
fn another_hosts_claim_gets_no_packet_of_a_guest_that_is_paused_and_not_migrating() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    guest.stop();
    let claimed = segue_testkit::placement(1, moving(1, 2, Mode::ZeroLoss));
    host.switch(segue_api::channel::Placement { is_unannounced: true, ..claimed });
    (0..5)
        .for_each(|number| host.fabric.send(&with_srh(&inbound(1, number), &[fwp(1), bfw(2)], 0)));
    assert_eq!((host.settle().totals.held, host.fabric.take().len()), (5, 0));
    guest.start();
    expect(&mut guest, 0..5);
}

#[test]
fn an_announcement_does_not_bring_the_link_up() {
    let (host, mut guest) = destination(Mode::ZeroLoss, HoldLimits::default());
    arrive(&host, 0..10);
    guest.socket.order(SEND_RARP, &[0], &[]);
    assert_eq!(host.settle().totals.held, 10);
    guest.start();
    expect(&mut guest, 0..10);
}

#[test]
fn a_full_hold_counts_its_overflow_and_costs_its_neighbour_nothing() {
    let (mut host, mut guest) = destination(
        Mode::ZeroLoss,
        HoldLimits { pause_ms: 0, grows: false, ..HoldLimits::default() },
    );
    let mut neighbour = host.boot(2, running(2), Nic::default());
    for round in 0..100 {
        arrive(&host, round * 100..(round + 1) * 100);
        host.fabric.send(&with_srh(&inbound(2, round), &[fw(2)], 0));
        assert_eq!(neighbour.receive(), delivered(2, round));
    }
    let report = host.settle();
    assert_eq!((report.totals.held, report.drops("hold-full")), (8192, 10_000 - 8192));
    guest.start();
    expect(&mut guest, 0..8192);
}

#[test]
fn holds_stop_at_their_memory_limit_and_expire() {
    let (host, _guest) = destination(
        Mode::ZeroLoss,
        HoldLimits { bytes: 1 << 20, expiry_ms: Some(2000), ..HoldLimits::default() },
    );
    arrive(&host, 0..3000);
    assert!(host.settle().drops("hold-memory") > 1000);
    eventually(|| host.settle().totals.held == 0);
    let report = host.settle();
    assert_eq!(report.drops("hold-memory") + report.drops("hold-expired"), 3000);
}

#[test]
fn what_is_queued_at_the_source_goes_on_ahead_of_newer_packets() {
    let mut source = HostRig::new(1);
    let mut guest = source.boot(1, running(1), Nic::default());
    // These came before the move was prepared, so their SRH does not name the destination.
    (0..3000).for_each(|number| source.fabric.send(&with_srh(&inbound(1, number), &[fw(1)], 0)));
    source.place(1, moving(1, 2, Mode::ZeroLoss));
    assert_eq!(source.settle().totals.held, 3000 - 256);

    let (destination, _) = destination(Mode::ZeroLoss, HoldLimits::default());
    let fabric = source.fabric.clone();
    let newer = std::thread::spawn(move || {
        (3000..6000)
            .for_each(|number| fabric.send(&with_srh(&inbound(1, number), &[fwp(1), bfw(2)], 0)));
    });
    guest.stop();
    newer.join().unwrap();
    (256..6000).for_each(|_| destination.fabric.send(&source.fabric.receive()));

    guest.reconnect(&destination.socket(1));
    guest.start();
    expect(&mut guest, 0..256);
    (256..6000)
        .for_each(|number| assert_eq!(guest.receive(), with_hop_limit(&inbound(1, number), 62)));
}

#[test]
fn the_routers_own_answer_stays_behind_and_the_packets_round_it_go_on() {
    let mut source = HostRig::new(1);
    let mut guest = source.boot(1, running(1), Nic::default());
    source.place(1, moving(1, 2, Mode::ZeroLoss));
    let packet = |number| with_srh(&inbound(1, number), &[fwp(1), bfw(2)], 0);
    (0..300).for_each(|number| source.fabric.send(&packet(number)));
    source.settle();
    guest.send(&guest_router::solicitation(ip(1), "fe80::1"));
    eventually(|| source.settle().totals.held == 300 - 256 + 1);
    (300..310).for_each(|number| source.fabric.send(&packet(number)));
    source.settle();
    guest.stop();
    for number in 256..310 {
        assert!(source.fabric.receive().ends_with(&inbound(1, number)[40..]), "packet {number}");
    }
    let report = source.settle();
    assert_eq!((report.drops("stale-answer"), report.totals.dropped), (1, 1));
}

#[test]
fn the_routers_own_answer_goes_ahead_of_a_backlog() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    (0..3000).for_each(|number| host.fabric.send(&with_srh(&inbound(1, number), &[fw(1)], 0)));
    host.settle();
    guest.send(&guest_router::solicitation(ip(1), "fe80::1"));
    eventually(|| host.settle().totals.held == 3000 - 256 + 1);
    expect(&mut guest, 0..256);
    assert_eq!(guest.receive()[40], 136, "a neighbour advertisement");
    expect(&mut guest, 256..3000);
    assert!(host.settle().totals.balanced());
}

#[test]
fn an_aborted_move_sends_back_what_its_source_has_not_kept_and_then_frees_the_port() {
    let (mut host, guest) = destination(Mode::ZeroLoss, HoldLimits::default());
    arrive(&host, 0..1000);
    host.settle();
    host.place(1, running(1));
    arrive(&host, 1000..2000);
    for number in 0..2000 {
        assert_eq!(host.fabric.receive(), steered(&delivered(1, number), &[bfw(1)]));
    }
    drop(guest);
    eventually(|| host.settle().ports.is_empty());
}

#[test]
fn removing_a_vm_accounts_for_its_hold_and_leaves_its_qemu_a_nic_that_carries_nothing() {
    let (mut host, mut guest) = destination(Mode::ZeroLoss, HoldLimits::default());
    arrive(&host, 0..1000);
    host.settle();
    host.follow(|tell| {
        tell(Update::Remove(&vm(1).name));
        vm(1)
            .network_prefixes(Default::default())
            .for_each(|network_prefix| tell(Update::Release(network_prefix)));
    });
    host.settle();
    arrive(&host, 0..1);
    let report = host.settle();
    assert_eq!((report.drops("link-down"), report.drops("no-location")), (1000, 1));
    guest.start();
    guest.send(&outbound(1, 0));
    eventually(|| host.settle().drops("unregistered") == 1);

    host.place(1, running(2));
    guest.send(&outbound(1, 1));
    assert_eq!(host.fabric.receive(), leaving(1, 1));
    host.follow(|tell| tell(Update::Remove(&vm(1).name)));
    drop(guest);
    eventually(|| host.settle().ports.is_empty() && !host.socket(1).exists());
}

#[test]
fn a_pause_is_held_beyond_the_limits_in_packets_and_in_time_unless_the_guest_is_gone() {
    let mut host = HostRig::with(1, HoldLimits::default(), Cable::default());
    let [mut paused, gone] = [1, 2].map(|id| host.boot(id, running(1), Nic::default()));
    paused.stop();
    drop(gone);
    eventually(|| host.settle().ports.iter().all(|port| !port.link_up));
    for (id, number) in [1, 2].into_iter().flat_map(|id| (0..15_000).map(move |it| (id, it))) {
        host.fabric.send(&with_srh(&inbound(id, number), &[fw(1)], 0));
    }
    eventually(|| host.settle().ports[1].held == 0);
    assert_eq!(host.settle().ports[0].held, 15_000);
    paused.start();
    expect(&mut paused, 0..15_000);
}

#[test]
fn a_moves_count_waits_for_a_slow_guest_and_not_for_a_paused_one() {
    let (mut host, mut guest) = destination(Mode::ZeroLoss, HoldLimits::default());
    let location = moving(1, 2, Mode::ZeroLoss);
    let counted = |report| match report {
        ToController::Counted { packets, .. } => Some(packets),
        _ => None,
    };
    arrive(&host, 0..2000);
    host.settle();
    host.order(1, location, Order::Count { id: MoveId(1) });
    assert_eq!(host.await_report(counted), Packets { held: 2000, released: 0, dropped: 0 });

    guest.start();
    host.order(1, location, Order::Count { id: MoveId(1) });
    for first in (0..2000).step_by(200) {
        std::thread::sleep(std::time::Duration::from_millis(300));
        expect(&mut guest, first..first + 200);
    }
    assert_eq!(host.await_report(counted), Packets { held: 2000, released: 2000, dropped: 0 });
}

#[test]
fn the_source_measures_a_rate_and_the_destination_sizes_its_hold_by_it() {
    let location = moving(1, 2, Mode::ZeroLoss);
    let mut source = HostRig::new(1);
    let _guest = source.boot(1, location, Nic::default());
    (0..5000)
        .for_each(|number| source.fabric.send(&steered(&inbound(1, number), &[fwp(1), bfw(2)])));
    source.await_report(|report| {
        matches!(report, ToController::Rate { rate: 1.., .. }).then_some(())
    });

    let (host, _guest) =
        destination(Mode::ZeroLoss, HoldLimits { packets: 100, ..HoldLimits::default() });
    host.order(1, location, Order::Expect { rate: 10_000 });
    assert_eq!(host.settle().ports[0].hold_limit, 20_000);
    arrive(&host, 0..20_000);
    assert_eq!(host.settle().totals.held, 20_000);
}

#[test]
fn a_hold_that_grows_with_its_rate_leaves_memory_for_the_others() {
    let (mut host, _guest) = destination(
        Mode::ZeroLoss,
        HoldLimits { packets: 100, bytes: 4 << 20, ..HoldLimits::default() },
    );
    host.order(1, moving(1, 2, Mode::ZeroLoss), Order::Expect { rate: 1_000_000 });
    arrive(&host, 0..10_000);
    let before = host.settle();
    assert!(before.drops("hold-memory") > 0);
    host.place(2, running(2));
    (0..100).for_each(|number| host.fabric.send(&steered(&inbound(2, number), &[fw(2)])));
    assert_eq!(host.settle().totals.held, before.totals.held + 100);
}
