//! Destination Unreachable, and when it is not sent.

use std::time::{Duration, Instant};

use segue_api::Mode;
use segue_testkit::{CallEach, default_routes, ip4, moving, packets::*};

use super::*;

fn hear_controller(gateway: &Rig) {
    gateway.workers.call_each(|it| {
        it.state.set_time(Instant::now());
        it.state.absences.confirmed = Some(it.state.millis);
    });
}

/// The type and code of each error that has left by the outside.
fn errors(gateway: &Rig, packets: &[Vec<u8>]) -> Vec<[u8; 2]> {
    packets.iter().for_each(|packet| gateway.outside.send(packet));
    gateway.settle();
    let kind = |error: Vec<u8>| error[if error[0] == 0x45 { 20 } else { 40 }..].as_chunks().0[0];
    gateway.outside.take().into_iter().map(kind).collect()
}

#[test]
fn an_address_that_no_vm_has_is_unreachable_once_the_controller_has_had_time_to_say_otherwise() {
    let gateway = gateway();
    gateway.steer(2, moving(1, 2, Mode::ZeroLoss));
    let packets = [inbound(1, 1), inbound(2, 1), udp4(CLIENT_IPV4, ip4(1), 0, 100)];
    hear_controller(&gateway);
    assert!(errors(&gateway, &packets).is_empty(), "its location may be on its way");
    std::thread::sleep(Duration::from_millis(600));
    assert!(errors(&gateway, &packets).is_empty(), "the controller may be out of reach");
    hear_controller(&gateway);
    let mut kinds = errors(&gateway, &packets);
    kinds.sort();
    assert_eq!(kinds, [[1, 3], [3, 1]]);
}

#[test]
fn a_guest_is_told_that_there_is_no_route_unless_another_gateway_is_to_take_over() {
    for has_link in [true, false] {
        let gateway = gateway();
        gateway.steer(1, segue_testkit::running(1));
        let mut routes = default_routes([Some(Some(Rig::NEXT_HOP)), has_link.then_some(None)]);
        routes.prefixes = vec![("fc00::/16".parse().unwrap(), Some(routes.ways[0].0))];
        gateway.workers.call_each(move |it| it.state.fib.change_routes(routes));
        gateway.fabric.send(&leaving(1, 1));
        assert_eq!(gateway.settle().drops("no-route"), 1);
        let errors = gateway.fabric.take();
        assert_eq!(errors.len(), usize::from(has_link));
        assert!(errors.iter().all(|it| it[40 + 8 * usize::from(1 + it[41])..][..2] == [1, 0]));
    }
}
