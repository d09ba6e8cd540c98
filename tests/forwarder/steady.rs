//! Once traffic flows, a worker allocates nothing.

use std::time::Instant;

use segue_forwarder::{
    srv6::Steering,
    state::{HoldLimits, PortId, ROUTER_MAC},
    worker::Forwarder,
};
use segue_testkit::{Call, HostRig, Nic, Replay, ip4, packets::*, running};

use super::*;

const ROUNDS: u64 = 200;
const BURST: usize = 100;

/// The allocations that the worker makes in its first round of `work`, and in all later ones.
fn allocations(rig: &Rig<Replay>, mut work: impl FnMut() + Send + 'static) -> [u64; 2] {
    rig.worker().call(move |forwarder: &mut Forwarder| {
        let mut round = || {
            work();
            (0..2).for_each(|port| forwarder.state.ports.wake(PortId(port), Instant::now()));
            while forwarder.poll(Instant::now()) > 0 {}
        };
        let first = allocation_counter::measure(&mut round);
        let later = allocation_counter::measure(|| (1..ROUNDS).for_each(|_| round()));
        [first.count_total, later.count_total]
    })
}

#[test]
fn a_gateway_allocates_nothing() {
    for (steering, inward) in [
        (Steering::Insert, udp(CLIENT, ip(1), 0, 64)),
        (Steering::Encap, udp(CLIENT, ip(1), 0, 1500)),
        (Steering::EncapReduced, udp4(CLIENT_IPV4, ip4(1), 0, 1500)),
    ] {
        let rig = Rig::gateway(Replay::new(&leaving(1, 0)), Replay::new(&inward));
        rig.worker().call(move |forwarder| forwarder.state.steering = steering);
        rig.steer(1, running(1));
        let wires = [rig.fabric.clone(), rig.outside.clone()];
        assert_eq!(allocations(&rig, move || wires.iter().for_each(|it| it.offer(BURST))), [0, 0]);
        assert_eq!(rig.settle().totals.sent, 2 * ROUNDS * BURST as u64);
    }
}

/// VM 2 gets more in each round than its ring takes, so its queue fills and drains. The memory for
/// that, and the lists for frames of several buffers, are allocated in the first round.
#[test]
fn a_host_allocates_nothing_with_or_without_logging_and_a_backlog() {
    for (logging, receive_len) in [(false, 1536), (true, 1536), (true, 1000)] {
        let from_fabric = Replay::new(&with_srh(&inbound(2, 0), &[fw(1)], 0));
        let mut host = HostRig::with(1, HoldLimits::default(), from_fabric.clone());
        let nic = Nic { receive_len, ..Nic::default() };
        let [mut sender, mut receiver] = [1, 2].map(|id| host.boot(id, running(1), nic));
        [&mut sender, &mut receiver].into_iter().for_each(|guest| guest.set_logging(logging));
        let frames = [udp(ip(1), ip(2), 0, 1500), udp(ip(1), ip(2), 0, 64), outbound(1, 0)]
            .map(|packet| [&[0; 12][..], &frame(ROUTER_MAC, vm(1).mac, &packet)].concat());

        let (mut round, mut tx, mut rx) = (0, sender.tx, receiver.rx);
        let [first, later] = allocations(&host, move || {
            rx.recycle(|_| true);
            if round % 4 == 0 {
                from_fabric.offer(2 * BURST);
                frames.iter().for_each(|bytes| assert_eq!(tx.send_copies(bytes, 50), 50));
            }
            round += 1;
        });
        assert!(first > 0, "allocations are not counted");
        assert_eq!(later, 0);
        assert_eq!(host.settle().totals.sent, ROUNDS / 4 * (2 * BURST as u64 + 150));
    }
}
