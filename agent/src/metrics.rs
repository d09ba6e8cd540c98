//! A forwarder's counters as Prometheus metrics.

use segue_api::report::{NodeReport, PortReport, Report};
use segue_transport::metrics::Page;

type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_PORTS: [Metric<PortReport>; 6] = [
    ("port_up", "Whether the guest's rings are running.", |port| port.link_up.into()),
    ("port_faulty", "Whether the guest has broken its rings.", |port| port.fault.is_some().into()),
    ("port_from_guest_packets_total", "Packets from the guest.", |port| port.from_guest),
    ("port_to_guest_packets_total", "Packets to the guest.", |port| port.to_guest),
    ("port_held_packets", "Packets in the port's queue.", |port| port.held),
    ("port_hold_limit_packets", "What the port's queue takes.", |port| port.hold_limit),
];

const OF_NODES: [Metric<NodeReport>; 3] = [
    ("graph_packets_total", "Packets through a node of the graph.", |node| node.packets),
    ("graph_vectors_total", "Vectors through a node of the graph.", |node| node.vectors),
    ("graph_cycles_total", "CPU cycles in a node of the graph.", |node| node.cycles),
];

pub fn page(report: &Report) -> Page {
    let (mut page, Report { totals, ports, nodes, uplinks, sids, .. }) = (Page::default(), report);
    page.one("received_packets_total", "Packets from uplinks and guests.", totals.received);
    page.one("generated_packets_total", "Packets made here.", totals.generated);
    page.one("sent_packets_total", "Packets to uplinks and guests.", totals.sent);
    page.one("held_packets", "Packets in any queue.", totals.held);
    page.one("hold_bytes", "Memory in the ports' queues.", report.hold_bytes);
    page.one("locations", "Addresses and prefixes whose VM is known.", report.locations);
    page.one("marker_timeouts_total", "End markers that did not return.", report.marker_timeouts);
    page.one("controller_connected", "Whether the control channel is up.", report.connected.into());
    page.one("problems", "What `segue show ports` lists as wrong.", report.problems.len() as u64);
    let drops = report.all_drops().map(|(place, reason, count)| ([place, reason], count));
    page.add("dropped_packets_total", "Packets dropped.", ["node", "reason"], drops);
    for (name, help, value) in OF_PORTS {
        page.add(name, help, ["vm"], ports.iter().map(|port| ([port.vm.as_str()], value(port))));
    }
    for (name, help, value) in OF_NODES {
        page.add(name, help, ["node"], nodes.iter().map(|node| ([&*node.name], value(node))));
    }
    let own = nodes
        .iter()
        .flat_map(|node| node.counters.iter().map(|(name, &count)| ([&*node.name, name], count)));
    page.add(
        "graph_events_total",
        "What a node of the graph counts of its own.",
        ["node", "counter"],
        own,
    );
    let both = uplinks.iter().flat_map(|uplink| {
        [([&*uplink.name, "in"], uplink.received), ([&*uplink.name, "out"], uplink.sent)]
    });
    page.add("uplink_packets_total", "Packets on an interface.", ["uplink", "direction"], both);
    let counts = sids.iter().map(|sid| ([&*sid.function], sid.packets));
    page.add("sid_packets_total", "Packets to this node's SIDs.", ["function"], counts);
    page
}
