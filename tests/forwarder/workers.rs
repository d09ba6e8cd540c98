//! Several workers, and guests that compete for one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use segue_api::{
    Mode,
    channel::{Placement, Tag},
};
use segue_testkit::{Call, HostRig, Nic, TAG, eventually, moving, packets::*, placement, running};

use super::*;

fn number(packet: &[u8]) -> u32 {
    u32::from_be_bytes(packet[48..52].try_into().unwrap())
}

#[test]
fn ports_are_spread_over_workers_and_each_queues_packets_keep_their_order_through_a_hold() {
    let mut host = HostRig::with_workers(2, 3);
    let mut guests =
        [1, 2, 3].map(|id| host.connect(id, moving(1, 2, Mode::ZeroLoss), Nic::default()));
    assert!(host.settle().ports.iter().map(|port| port.worker).eq(0..3));
    // A flow is the packets of one queue.
    let arrive = |numbers: std::ops::Range<u32>| {
        for (number, id) in numbers.flat_map(|number| [1, 2, 3].map(|id| (number, id))) {
            host.queues[number as usize % 3].send(&steered(&inbound(id, number), &[bfw(2)]));
        }
    };
    arrive(0..3000);
    guests.iter_mut().for_each(|guest| guest.start());
    arrive(3000..6000);
    for (id, guest) in (1..).zip(&mut guests) {
        let mut due = [0, 1, 2];
        for _ in 0..6000 {
            let packet = guest.receive();
            let due = &mut due[number(&packet) as usize % 3];
            assert_eq!(packet, delivered(id, *due));
            *due += 3;
        }
    }
    assert_eq!(host.settle().totals.sent, 18_000);
}

#[test]
fn an_end_marker_waits_for_the_packets_in_every_other_queue() {
    let (gateway, mut host) = (gateway(), HostRig::with_workers(1, 2));
    let mut guest = host.boot(1, running(1), Nic::default());
    gateway.steer(1, running(1));
    let marker = loop {
        gateway
            .switch(Placement { tag: Tag(TAG + 1), ..placement(1, moving(1, 2, Mode::ZeroLoss)) });
        gateway.outside.send(&inbound(1, 0));
        // A reorder buffer that was armed too long ago sends none.
        match gateway.fabric.receive() {
            marker if marker[40] == 59 => break marker,
            _ => gateway.steer(1, running(1)),
        }
    };
    let [own, other] = [0, 1].map(|index| host.queues[index].clone());
    host.workers.iter().nth(1).unwrap().call(move |_| {
        (0..200).for_each(|number| other.send(&steered(&inbound(1, number), &[fw(1)])));
        own.send(&marker);
        std::thread::sleep(std::time::Duration::from_millis(30));
        assert!(own.take().is_empty(), "the marker came back first");
    });
    assert_eq!(host.fabric.receive()[6], 59);
    assert!(std::iter::from_fn(|| guest.try_receive()).map(|it| number(&it)).eq(0..200));
}

#[test]
fn guests_on_different_workers_reach_each_other_in_order() {
    let mut host = HostRig::with_workers(1, 2);
    let [mut first, mut second] = [1, 2].map(|id| host.boot(id, running(1), Nic::default()));
    let packet = |number| udp(ip(1), ip(2), number, len(number));
    (0..5000).for_each(|number| first.send(&packet(number)));
    (0..5000).for_each(|number| assert_eq!(second.receive(), with_hop_limit(&packet(number), 63)));
    assert_eq!(host.settle().workers[0].handed_off, 5000);
}

#[test]
fn a_guest_with_a_full_ring_does_not_make_another_wait_for_all_of_it() {
    let mut host = HostRig::new(1);
    let mut guests = [1, 2].map(|id| host.boot(id, running(1), Nic::default()));
    let _guests = host.worker().call(move |forwarder| {
        (0..256).for_each(|number| guests[0].send(&outbound(1, number)));
        guests[1].send(&outbound(2, 0));
        let ids: Vec<_> = forwarder.state.ports.iter().map(|(id, _)| id).collect();
        ids.into_iter().for_each(|id| forwarder.state.ports.wake(id, std::time::Instant::now()));
        guests
    });
    assert!((0..65).any(|_| host.fabric.receive() == leaving(2, 0)));
}

#[test]
fn a_flood_takes_neither_the_packets_nor_the_errors_of_another_guest_nor_stops_a_move() {
    let mut host = HostRig::new(1);
    let [mut flooder, mut quiet] = [1, 2].map(|id| host.boot(id, running(1), Nic::default()));
    let (done, expired) = (AtomicBool::new(false), |id| with_hop_limit(&outbound(id, 9), 1));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let start = std::time::Instant::now();
            while !done.load(Relaxed) && start.elapsed().as_secs() < 60 {
                flooder.send(&expired(1));
            }
        });
        eventually(|| host.workers.report().drops("hop-limit") > 1000);
        for number in 0..40 {
            quiet.send(&outbound(2, number));
            assert_eq!(host.fabric.receive(), leaving(2, number));
            quiet.send(&expired(2));
            assert_eq!(quiet.receive()[40], 3);
            host.switch(placement(3, moving(2 + number as u16, 1, Mode::ZeroLoss)));
        }
        done.store(true, Relaxed);
    });
}

#[test]
fn a_packet_that_is_lost_between_workers_unbalances_the_counters() {
    let mut host = HostRig::with_workers(1, 2);
    let _guests = [1, 2].map(|id| host.boot(id, running(1), Nic::default()));
    let report = host.settle();
    let home = report.ports[0].worker;
    // For a moment, what the other worker hands off goes nowhere.
    let other = host.workers.iter().nth(1 - home).unwrap();
    let (own, stray) = other.call(move |it| {
        let mut groups = segue_forwarder::state::WorkerGroup::of(2).unwrap();
        (std::mem::replace(&mut it.state.workers, groups.remove(1 - home)), groups)
    });
    host.queues[1 - home].send(&steered(&inbound(1, 0), &[fw(1)]));
    let handed_off = other.call(move |it| {
        while it.poll(std::time::Instant::now()) > 0 {}
        let handed_off = std::mem::replace(&mut it.state.workers, own).handed_off;
        it.state.workers.handed_off += handed_off;
        handed_off
    });
    drop(stray);
    assert!(handed_off == 1 && !host.workers.report().totals.balanced());
}
