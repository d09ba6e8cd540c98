//! Checksums and TCP segmentation that a guest leaves undone.

use proptest::prelude::*;
use segue_api::Mode;
use segue_testkit::{Call, HostRig, Nic, eventually, moving, offloads::*, packets::*, running};

use super::*;

#[test]
fn tcp_is_segmented_for_the_uplink_and_for_a_guest_that_cannot_take_it_whole() {
    for (ipv4, location) in
        [true, false].map(|it| [(it, running(1)), (it, moving(2, 3, Mode::ZeroLoss))]).concat()
    {
        let (mut host, mut far) = (HostRig::new(1), HostRig::new(2));
        let mut sender = host.boot(1, running(1), offloading());
        host.place(2, location);
        let is_local = location == running(1);
        let mut receiver =
            if is_local { &mut host } else { &mut far }.boot(2, location, Nic::default());
        send_whole(&mut sender, ipv4, MSS);
        for segment in segments(ipv4) {
            if !is_local {
                far.fabric.send(&host.fabric.receive());
            }
            assert_eq!(
                receiver.receive(),
                with_hop_limit(&segment, if is_local { 63 } else { 62 })
            );
        }
        assert_eq!(host.settle().totals.generated, 3);
    }
}

pub fn with_receive_offloads() -> HostRig {
    let host = HostRig::new(1);
    host.worker().call(|forwarder| forwarder.state.ports.receive_offloads = true);
    host
}

#[test]
fn by_default_a_guest_gets_finished_packets_whatever_it_has_negotiated() {
    let mut host = HostRig::new(1);
    let [mut sender, mut receiver] = [1, 2].map(|id| host.boot(id, running(1), offloading()));
    send_whole(&mut sender, true, MSS);
    segments(true).for_each(|segment| assert_eq!(receiver.receive(), segment));
}

#[test]
fn congestion_window_reduced_is_in_the_first_segment_only_or_named_in_the_header() {
    const FLAGS_AT: usize = 40 + 13;
    const CWR: u8 = 0x80;
    for ecn in [false, true] {
        let mut host = with_receive_offloads();
        let mut sender = host.boot(1, running(1), Nic { ecn: true, ..offloading() });
        let mut receiver = host.boot(2, running(1), Nic { ecn, ..offloading() });
        let (mut packet, sent) = (tcp(false, 0, DATA_LEN), header(0x84, MSS, 54, 16));
        packet[FLAGS_AT] |= CWR;
        send(&mut sender, sent, &packet);
        if ecn {
            eventually(|| host.settle().totals.sent == 1);
            assert_eq!(receiver.try_receive_unfinished().unwrap().0, sent);
        } else {
            assert_eq!([(); 4].map(|()| receiver.receive()[FLAGS_AT] & CWR), [CWR, 0, 0, 0]);
        }
    }
}

#[test]
fn with_receive_offloads_a_guest_takes_it_whole_unless_it_has_been_held() {
    for ipv4 in [true, false] {
        let mut host = with_receive_offloads();
        let [mut sender, mut receiver] = [1, 2].map(|id| host.boot(id, running(1), offloading()));
        let sent = send_whole(&mut sender, ipv4, MSS);
        eventually(|| host.settle().totals.sent == 1);
        let (header, packet) = receiver.try_receive_unfinished().unwrap();
        assert_eq!((header, &packet[packet.len() - DATA_LEN..]), (sent, &payload(1, DATA_LEN)[..]));

        receiver.stop();
        send_whole(&mut sender, ipv4, MSS);
        eventually(|| host.settle().totals.held == 4);
        receiver.start();
        segments(ipv4).for_each(|segment| assert_eq!(receiver.receive(), segment));
    }
}

#[test]
fn a_checksum_is_finished_and_segments_larger_than_the_mtu_are_refused() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), offloading());
    let mut packet = outbound(1, 7);
    let pseudo = etherparse::checksum::Sum16BitWords::new()
        .add_slice(&packet[8..40])
        .add_2bytes([0, 17])
        .add_slice(&packet[44..46]);
    packet[46..48].copy_from_slice(&(!pseudo.ones_complement()).to_ne_bytes());
    send(&mut guest, header(0, 0, 54, 6), &packet);
    assert_eq!(host.fabric.receive(), leaving(1, 7));

    send_whole(&mut guest, false, 1441);
    let error = guest.receive();
    assert_eq!((error[40], &error[44..48]), (2, &1500u32.to_be_bytes()[..]));
}

#[test]
fn no_request_for_an_offload_panics_or_changes_an_address() {
    let mut host = HostRig::new(1);
    let guest = std::cell::RefCell::new(host.boot(1, running(1), offloading()));
    let mut receiver = host.boot(2, running(1), Nic::default());
    let receiver = std::cell::RefCell::new(&mut receiver);
    let kind = prop::sample::select(vec![0, 1, 3, 4, 0x81]);
    let start = prop_oneof![Just(34), Just(54), 0..200usize];
    proptest!(seeded(5000), |(ipv4: bool, kind in kind, mss in 0..50usize, start in start, field in 0..120u16, offset: u8, len in 0..100usize)| {
        let (mut packet, addresses) = (tcp(ipv4, 0, len), if ipv4 { 12..20 } else { 8..40 });
        packet[addresses.end + 12] = offset;
        let before = host.settle().totals.received;
        send(&mut guest.borrow_mut(), header(kind, mss, start, field), &packet);
        eventually(|| host.settle().totals.received > before);
        let mut receiver = receiver.borrow_mut();
        while let Some(piece) = receiver.try_receive() {
            prop_assert_eq!(&piece[addresses.clone()], &packet[addresses.clone()]);
        }
        receiver.refill();
    });
    let report = host.settle();
    assert!(
        report.drops("guest-offload") > 500 && report.totals.generated > 500,
        "{:?}",
        report.totals
    );
}

#[test]
fn a_guests_turn_is_counted_in_segments() {
    let mut host = HostRig::new(1);
    let mut guests = [1, 3].map(|id| host.boot(id, running(1), offloading()));
    let _guests = host.worker().call(move |forwarder| {
        (0..7).for_each(|_| _ = send_whole(&mut guests[0], false, 100));
        guests[1].send(&outbound(3, 0));
        let ids: Vec<_> = forwarder.state.ports.iter().map(|(id, _)| id).collect();
        ids.into_iter().for_each(|id| forwarder.state.ports.wake(id, std::time::Instant::now()));
        guests
    });
    assert!((0..=DATA_LEN / 100).any(|_| host.fabric.receive() == leaving(3, 0)));
}
