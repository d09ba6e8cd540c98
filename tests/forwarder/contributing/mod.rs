//! The example in CONTRIBUTING.md, in a gateway.

mod no_telnet;

use etherparse::PacketBuilder;
use segue_forwarder::nodes::Pipeline;
use segue_testkit::running;

use super::*;

fn add(pipeline: &mut Pipeline) {
    pipeline.filter(segue_forwarder::nodes::Point::Ingress, no_telnet::NoTelnet::default());
}

#[test]
fn the_example_node_drops_and_counts_under_its_own_names() {
    let guide = include_str!("../../../CONTRIBUTING.md");
    let line =
        include_str!("mod.rs").lines().find(|line| line.contains("pipeline.filter")).unwrap();
    assert!(guide.contains(include_str!("no_telnet.rs")) && guide.contains(line.trim()));

    let gateway = Rig::gateway_with(Cable::default(), Cable::default(), add);
    gateway.steer(1, running(1));
    for port in [22, 23, 22, 80] {
        let mut packet = Vec::new();
        PacketBuilder::ipv6(CLIENT.octets(), ip(1).octets(), 64)
            .tcp(4000, port, 0, 0)
            .write(&mut packet, &[])
            .unwrap();
        gateway.outside.send(&packet);
    }
    let report = gateway.settle();
    let node = report.nodes.iter().find(|node| node.name == "no-telnet").unwrap();
    assert_eq!((report.totals.sent, node.drops["telnet"], node.counters["ssh"]), (3, 1, 2));
}
