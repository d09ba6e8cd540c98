//! Senders that change their path to a VM, and hosts that relay for those that have not.

use segue_api::{
    Location, Locator, Mode,
    channel::{Placement, Tag, ToController},
};
use segue_forwarder::{srv6::Policy, state::Presence};
use segue_testkit::{
    Call, HostRig, Nic, TAG, eventually, moving, packets::with_tag, placement, running,
};

use super::*;

/// The location after the one that a rig starts with.
fn next(location: Location<Locator>) -> Placement {
    Placement { tag: Tag(TAG + 1), ..placement(1, location) }
}

fn numbers(packets: impl Iterator<Item = Vec<u8>>) -> Vec<u32> {
    packets.map(|packet| u32::from_be_bytes(packet[48..52].try_into().unwrap())).collect()
}

/// Commits a move while packets are still on their way through the source, which is slow.
fn order_of_arrival(with_marker: bool) -> Vec<u32> {
    let location = moving(1, 2, Mode::ZeroLoss);
    let (gateway, mut source, mut destination) = (gateway(), HostRig::new(1), HostRig::new(2));
    gateway.steer(1, location);
    source.place(1, location);
    let mut guest = destination.boot(1, location, Nic::default());
    (0..50).for_each(|number| gateway.outside.send(&inbound(1, number)));
    gateway.settle();

    destination.place(1, running(2));
    if with_marker {
        gateway.switch(next(running(2)))
    } else {
        gateway.steer(1, running(2))
    }
    (50..100).for_each(|number| gateway.outside.send(&inbound(1, number)));
    // The fabric delivers for the source last.
    for _ in 0..3 {
        gateway.settle();
        let (detour, direct): (Vec<_>, Vec<_>) =
            gateway.fabric.take().into_iter().partition(|packet| packet[24..40] == fwp(1).octets());
        direct.iter().for_each(|packet| destination.fabric.send(packet));
        detour.iter().for_each(|packet| source.fabric.send(packet));
        source.settle();
        source.fabric.take().iter().for_each(|packet| destination.fabric.send(packet));
        destination.settle();
        destination.fabric.take().iter().for_each(|packet| gateway.fabric.send(packet));
    }
    let arrived = numbers((0..100).map(|_| guest.receive()));
    assert_eq!(guest.try_receive(), None, "the guest never sees a marker");
    arrived
}

#[test]
fn the_end_marker_keeps_direct_packets_behind_those_on_the_old_path() {
    assert_eq!(order_of_arrival(true), (0..100).collect::<Vec<_>>());
    assert_eq!(order_of_arrival(false), (50..100).chain(0..50).collect::<Vec<_>>());
}

#[test]
fn a_marker_that_is_lost_delays_packets_and_loses_none() {
    let gateway = gateway();
    gateway.steer(1, running(1));
    let (outside, network_prefix) =
        (gateway.outside.clone(), next(running(2)).network_prefixes().next().unwrap());
    gateway.worker().call(move |forwarder| {
        let policy = Some(Policy::towards(&running(2)));
        forwarder.state.steer(network_prefix, policy, Tag(TAG + 1), Presence::Relayed, None);
        (0..500).for_each(|number| outside.send(&inbound(1, number)));
    });
    let marker = gateway.fabric.receive();
    assert_eq!((&marker[24..40], marker[40]), (&fw(1).octets()[..], 59));
    for number in 0..500 {
        assert_eq!(
            gateway.fabric.receive(),
            with_tag(&steered(&delivered(1, number), &[fw(2)]), TAG + 1)
        );
    }
    assert_eq!(gateway.settle().marker_timeouts, 1);
}

#[test]
fn no_marker_is_sent_for_an_idle_vm() {
    let gateway = gateway();
    gateway.steer(1, running(1));
    gateway.switch(next(running(2)));
    std::thread::sleep(std::time::Duration::from_millis(300));
    gateway.outside.send(&inbound(1, 0));
    assert_eq!(
        (&gateway.fabric.receive()[24..40], gateway.settle().totals.generated),
        (&fw(2).octets()[..], 0)
    );
}

#[test]
fn a_guest_reaches_an_unknown_vm_through_the_gateway_while_its_host_asks_for_the_location() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(2, running(1), Nic::default());
    let packet = udp(ip(2), ip(1), 0, 100);
    guest.send(&outbound(2, 0));
    guest.send(&packet);
    assert_eq!(host.fabric.receive(), leaving(2, 0));
    assert_eq!(
        host.fabric.receive(),
        with_srh(&with_hop_limit(&packet, 63), &[fw(Rig::GATEWAY)], 0)
    );
    let asked = host.await_report(|report| {
        if let ToController::Follow { address } = report { Some(address) } else { None }
    });
    assert_eq!(asked.ip, ip(1));

    host.place(1, moving(2, 3, Mode::ZeroLoss));
    guest.send(&packet);
    assert_eq!(host.fabric.receive(), steered(&with_hop_limit(&packet, 63), &[fwp(2), bfw(3)]));
}

/// The gateway's marker would wait with them, and the host's own at the gateway.
#[test]
fn packets_from_the_fabric_do_not_wait_for_the_way_that_guests_took_before_the_first_location() {
    let host = HostRig::new(1);
    host.switch(placement(1, running(1)));
    host.switch(next(moving(1, 2, Mode::ZeroLoss)));
    host.fabric.send(&steered(&inbound(1, 0), &[fw(1)]));
    let relayed = with_tag(&steered(&delivered(1, 0), &[bfw(2)]), TAG + 1);
    assert_eq!(host.fabric.receive(), copied(relayed));
    assert_eq!(host.settle().totals.generated, 0);
}

#[test]
fn the_old_host_relays_for_its_stated_time_and_no_longer() {
    let mut host = HostRig::new(1);
    host.place(1, running(1));
    host.switch(Placement { relay_ms: 2000, ..next(running(2)) });
    let stale = steered(&inbound(1, 0), &[fw(1)]);
    host.fabric.send(&stale);
    assert_eq!(host.fabric.receive(), with_tag(&steered(&delivered(1, 0), &[bfw(2)]), TAG + 1));
    eventually(|| {
        host.fabric.send(&stale);
        host.settle().drops("stale-location") > 0
    });
}

#[test]
fn two_hosts_that_point_at_each_other_never_pass_a_packet_back() {
    for tag in [TAG - 1, TAG] {
        let (mut first, second) = (HostRig::new(1), HostRig::new(2));
        first.place(1, running(2));
        second.worker().call(|forwarder| forwarder.state.gateways = Default::default());
        second.switch(Placement { tag: Tag(tag), ..placement(1, running(1)) });
        first.fabric.send(&with_srh(&inbound(1, 0), &[fw(1)], 0));
        second.fabric.send(&first.fabric.receive());
        assert_eq!((second.settle().drops("stale-location"), second.fabric.take().len()), (1, 0));
    }
}

#[test]
fn a_source_that_has_not_heard_of_the_abort_holds_what_comes_back() {
    let mut source = HostRig::new(1);
    let mut guest = source.connect(1, moving(1, 2, Mode::ZeroLoss), Nic::default());
    source.fabric.send(&with_tag(&steered(&inbound(1, 0), &[bfw(1)]), TAG + 1));
    assert_eq!((source.settle().totals.held, source.fabric.take().len()), (1, 0));
    guest.start();
    assert_eq!(guest.receive(), delivered(1, 0));
}
