//! An edge to a part that a role lacks leads to a named drop, and not out of the graph.

use segue_agent::{Outbox, Role};

/// Without any feature.
fn dead_edges<R: Role>() -> Vec<String> {
    let (graph, _) = R::pipeline(&Outbox::new().0).build();
    let mut found = Vec::new();
    for node in graph.layout() {
        let dead = node.edges.iter().filter(|(_, to)| to.as_deref() == Some("dead-end"));
        found.extend(dead.map(|(edge, _)| format!("{} {edge}", node.name)));
    }
    found.sort();
    found
}

#[test]
fn a_gateway_has_no_guests_and_only_features_take_frames_and_tunnels() {
    assert_eq!(
        dead_edges::<segue_gateway::Gateway>(),
        [
            "ethernet-input arp",
            "ethernet-input frame",
            "ipv4-input link-local",
            "ipv4-input tunnel",
            "ipv6-input link-local",
            "ipv6-input tunnel"
        ]
    );
    assert_eq!(
        dead_edges::<segue_host::Host>(),
        ["ethernet-input frame", "ipv4-input tunnel", "ipv6-input tunnel"]
    );
}
