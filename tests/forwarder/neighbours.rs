use segue_forwarder::state::{Neighbour, UplinkId};
use segue_testkit::{Call, default_routes, eventually, packets::NEXT_HOP_MAC, running};

use super::*;

const ROUTER: Neighbour = Neighbour { uplink: UplinkId(0), ip: Rig::NEXT_HOP };

/// A gateway that has used its next hop, and has then been told to forget it.
fn forgetful_gateway() -> Rig {
    let gateway = gateway();
    gateway.steer(1, running(1));
    gateway.outside.send(&inbound(1, 0));
    gateway.fabric.receive();
    gateway.worker().call(|forwarder| forwarder.state.fib.set_neighbour(ROUTER, None));
    gateway
}

#[test]
fn packets_wait_for_their_next_hop_and_leave_before_newer_ones() {
    let gateway = forgetful_gateway();
    (0..500).for_each(|number| gateway.outside.send(&inbound(1, number)));
    assert_eq!((gateway.settle().totals.held, gateway.unresolved.try_recv()), (500, Ok(ROUTER)));
    let outside = gateway.outside.clone();
    gateway.worker().call(move |forwarder| {
        (500..1000).for_each(|number| outside.send(&inbound(1, number)));
        forwarder.state.fib.set_neighbour(ROUTER, Some(NEXT_HOP_MAC));
    });
    for number in 0..1000 {
        assert_eq!(gateway.fabric.receive(), steered(&delivered(1, number), &[fw(1)]));
    }
}

#[test]
fn a_next_hop_that_never_answers_is_asked_again_and_then_given_up() {
    let gateway = forgetful_gateway();
    gateway.outside.send(&inbound(1, 0));
    eventually(|| gateway.settle().drops("no-neighbour") == 1);
    assert!(gateway.unresolved.len() > 1);
}

#[test]
fn a_withdrawn_route_is_not_used_again() {
    let gateway = forgetful_gateway();
    gateway.worker().call(|it| it.state.fib.change_routes(default_routes([None, None])));
    gateway.outside.send(&inbound(1, 0));
    assert_eq!(gateway.settle().drops("no-route"), 1);
}

#[test]
fn a_scan_of_one_subnet_does_not_keep_packets_from_waiting_for_a_router() {
    let gateway = forgetful_gateway();
    let routes = default_routes([Some(Some(Rig::NEXT_HOP)), Some(None)]);
    gateway.worker().call(|forwarder| forwarder.state.fib.change_routes(routes));
    for last in 0..1000 {
        let packet = udp(ip(1), Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 1, last), 0, 100);
        gateway.fabric.send(&with_srh(&packet, &[fw(Rig::GATEWAY)], 0));
    }
    assert_eq!(gateway.settle().totals.held, 128);
    gateway.outside.send(&inbound(1, 0));
    assert_eq!(gateway.settle().totals.held, 129);
}
