//! Samples of format 1. The stored form is a promise: this text may only ever be added to.

use segue_controller::fleet::testing::assert_opens_whole;

#[test]
fn a_network_that_is_moving_opens_whole() {
    let entries = [
        (
            "node/h1",
            r#"{"name":"h1","role":"host","locator":"fc00:0:1::/48","capacity":{"vms":null,"memory_mib":null,"routers":2,"mbps":1000},"vm_prefixes":[]}"#,
        ),
        (
            "node/h2",
            r#"{"name":"h2","role":"host","locator":"fc00:0:2::/48","capacity":{"vms":null,"memory_mib":null},"vm_prefixes":[]}"#,
        ),
        (
            "network/blue",
            r#"{"name":"blue","id":1,"dns":[],"domain":null,"topology":{"switches":[{"name":"s1","datapath_id":1,"listen":null}],"links":[],"controller":"127.0.0.1:6653","naive_updates":false}}"#,
        ),
        (
            "vm/a",
            r#"{"vm":{"name":"a","network":"blue","ipv6":null,"ipv4":null,"addresses":[],"mac":"02:00:00:00:00:01","port":"s1:1","memory_mib":0,"group":null},"location":{"state":"running","host":"h1"},"revision":2,"tag":2,"left":{"h2":99},"duplicates":["h2"],"moving":null}"#,
        ),
        (
            "network-move/blue",
            r#"{"id":7,"network":"blue","from":"h1","to":"h2","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"plan":{"steps":[{"vm":"a","from":"h1","to":"h2","crossing_bytes_per_s":5,"id":null,"moved":false}],"parallel":1},"error":null}"#,
        ),
    ];
    assert_opens_whole(&[&super::Controller], &entries);
}
