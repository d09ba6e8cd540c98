//! What a router's guest says over FPM. The table that results must forward, and be fit to clone.

use std::time::Instant;

use segue_router::datapath::{FibAgent, MANAGEMENT};
use segue_testkit::{
    fpm::*,
    ip, ip4,
    packets::{CLIENT, CLIENT_IPV4, frame, udp, udp4},
    vm,
};

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "fpm", seeds, start };

fn seeds() -> Vec<Vec<u8>> {
    let objects = [next_hop(1, 10, "192.168.10.2"), next_hop(2, 11, "fe80::2"), group(3, &[1, 2])];
    vec![
        [objects.concat(), via_object("10.0.0.0/8", 3), group(3, &[2]), via_object("::/0", 2)]
            .concat(),
        [
            via("2001:db8::/32", &[(10, "fe80::1", 1), (11, "fe80::2", 9)]),
            withdraw("2001:db8::/32"),
        ]
        .concat(),
        [connected("10.0.0.0/24", 10), route("0.0.0.0/0", BLACKHOLE, &[])].concat(),
        via("10.0.0.1/32", &[(10, "192.168.10.2", 255), (11, "192.168.11.2", 1)]),
    ]
}

fn start() -> Run {
    Box::new(|input| {
        let (mac, now) = (vm(1).mac, Instant::now());
        let (mut fib_agent, (mut zebra, syn)) = (FibAgent::new(mac), Zebra::connect(mac, 4000));
        let mut table = fib_agent.table();
        // The same bytes also come as a frame, from the guest and from a neighbour.
        fib_agent.receive(MANAGEMENT, input, false, now);
        fib_agent.receive(10, input, false, now);
        for frame in [vec![syn], zebra.say(input)].concat() {
            fib_agent.receive(MANAGEMENT, &frame, false, now);
            fib_agent.take_changes().iter().for_each(|change| table.apply(change));
        }
        fib_agent.tick(|_| true, now);

        let (snapshot, routes) = fib_agent.snapshot();
        let clone = FibAgent::restore(mac, snapshot, &routes, now).unwrap();
        assert_eq!(clone.fib.digest(), fib_agent.fib.digest());
        for packet in [udp(CLIENT, ip(1), 0, 100), udp4(CLIENT_IPV4, ip4(1), 0, 100)] {
            let frame = frame(mac, mac, &packet);
            assert_eq!(table.decide(&frame, 1500), clone.table().decide(&frame, 1500));
        }
        fib_agent.port().is_some()
    })
}

#[test]
fn a_damaged_fpm_message_leaves_a_table_that_forwards_and_clones() {
    crate::tests::damage(TARGET, 10_000);
}
