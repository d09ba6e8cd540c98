use std::ops::Range;

use segue_testkit::{Call, FrontEnd, HostRig, Layout, Nic, eventually, request::*, running};

use super::*;

/// Every way that a guest's driver can use the rings. The indices wrap almost at once.
pub fn every_nic() -> Vec<Nic> {
    let mut nics = Vec::new();
    for layout in [Layout::Single, Layout::Chained, Layout::Indirect] {
        for (version_1, mergeable, receive_len) in [
            (true, true, 1536),
            (true, true, 200),
            (true, false, 1526),
            (false, false, 1524),
            (false, true, 700),
        ] {
            nics.extend([true, false].map(|event_index| Nic {
                version_1,
                mergeable,
                event_index,
                offloads: false,
                layout,
                receive_len,
                first_index: 65_500,
                ..Nic::default()
            }));
        }
    }
    nics
}

/// Puts `numbers` under way in both directions, disturbs the port, and checks that all arrive.
#[track_caller]
pub fn exchange(
    host: &HostRig,
    guest: &mut FrontEnd,
    numbers: Range<u32>,
    disturb: impl FnOnce(&mut FrontEnd),
) {
    for number in numbers.clone() {
        host.fabric.send(&with_srh(&inbound(1, number), &[fw(1)], 0));
        guest.send(&outbound(1, number));
    }
    disturb(guest);
    for number in numbers {
        assert_eq!(guest.receive(), delivered(1, number), "packet {number} to the guest");
        assert_eq!(host.fabric.receive(), leaving(1, number), "packet {number} from the guest");
    }
}

#[test]
fn every_kind_of_ring_carries_traffic_both_ways() {
    for nic in every_nic() {
        let mut host = HostRig::new(1);
        let mut guest = host.boot(1, running(1), nic);
        exchange(&host, &mut guest, 0..1500, |_| {});
        assert_eq!(host.settle().totals.dropped, 0, "{nic:?}");
    }
}

#[test]
fn a_worker_that_keeps_falling_asleep_misses_no_kick() {
    for event_index in [true, false] {
        let mut host = HostRig::new(1);
        let mut guest = host.boot(1, running(1), Nic { event_index, ..Nic::default() });
        for number in 0..5000 {
            // The pauses sweep across the moment at which the worker stops polling.
            let start = std::time::Instant::now();
            while start.elapsed().as_nanos() < u128::from(number % 500) * 300 {}
            guest.send(&outbound(1, number));
            assert_eq!(host.fabric.receive(), leaving(1, number));
        }
    }
}

#[test]
fn pausing_and_resuming_under_load_loses_nothing_across_the_index_wrap() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    for round in 0..230 {
        exchange(&host, &mut guest, round * 300..(round + 1) * 300, |guest| {
            guest.stop();
            guest.start();
        });
    }
}

#[test]
fn a_new_connection_resumes_from_the_used_index_under_load() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    for round in 0..50 {
        exchange(&host, &mut guest, round * 300..(round + 1) * 300, |guest| {
            guest.reconnect(&host.socket(1));
            guest.start();
        });
    }
}

#[test]
fn the_memory_table_can_be_replaced_under_load() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    for round in 0..100 {
        exchange(&host, &mut guest, round * 300..(round + 1) * 300, |guest| {
            guest.set_memory(0x5000 + 0x1001 * u64::from(round))
        });
    }
}

#[test]
fn stopped_and_disabled_rings_are_left_untouched() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    let disable = |guest: &mut FrontEnd| {
        (0..2).for_each(|index| guest.socket.order(SET_VRING_ENABLE, &[index], &[]))
    };
    let enable = |guest: &mut FrontEnd| {
        (0..2).for_each(|index| guest.socket.order(SET_VRING_ENABLE, &[index | 1 << 32], &[]))
    };
    let ways: [[fn(&mut FrontEnd); 2]; 2] = [[FrontEnd::stop, FrontEnd::start], [disable, enable]];
    for [halt, resume] in ways {
        halt(&mut guest);
        let used = (guest.rx.used_index(), guest.tx.used_index());
        exchange(&host, &mut guest, 0..100, |guest| {
            let before = guest.snapshot();
            guest.tx.force_kick();
            assert_eq!(host.settle().totals.held, 100);
            assert!(
                before == guest.snapshot()
                    && used == (guest.rx.used_index(), guest.tx.used_index())
            );
            resume(guest);
        });
    }
}

#[test]
fn a_frame_that_the_guest_can_never_take_is_dropped_and_blocks_nothing() {
    let small = udp(CLIENT, ip(1), 0, 60);
    let unmergeable = Nic { mergeable: false, receive_len: 200, ..Nic::default() };
    let tiny_ring = Nic { layout: Layout::Single, receive_len: 12, ..Nic::default() };
    for (nic, len) in [(unmergeable, 1500), (tiny_ring, 3500)] {
        let mut host = HostRig::new(1);
        host.worker().call(|forwarder| forwarder.state.settings.mtu = 3500);
        let mut guest = host.boot(1, running(1), nic);
        host.fabric.send(&with_srh(&udp(CLIENT, ip(1), 0, len), &[fw(1)], 0));
        host.fabric.send(&with_srh(&small, &[fw(1)], 0));
        assert_eq!(guest.receive(), with_hop_limit(&small, 63));
        assert_eq!(host.settle().drops("frame-too-long"), 1);
    }
}

#[test]
fn one_vm_dying_under_load_costs_another_nothing() {
    let mut host = HostRig::new(1);
    let mut survivor = host.boot(1, running(1), Nic::default());
    for round in 0..30 {
        let mut victim = host.boot(2, running(1), Nic::default());
        for number in 0..200 {
            victim.send(&udp(ip(2), ip(2), number, 1000));
        }
        exchange(&host, &mut survivor, round * 300..(round + 1) * 300, |_| drop(victim));
        eventually(|| !host.settle().ports[1].link_up);
    }
}
