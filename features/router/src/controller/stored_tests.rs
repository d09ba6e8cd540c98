//! Samples of format 1. The stored form is a promise: this text may only ever be added to.

use segue_controller::fleet::testing::assert_opens_whole;

#[test]
fn a_router_that_is_moving_opens_whole() {
    let entries = [
        (
            "node/gw1",
            r#"{"name":"gw1","role":"gateway","locator":"fc00:0:101::/48","capacity":{"vms":null,"memory_mib":null},"vm_prefixes":["2001:db8::/48"]}"#,
        ),
        (
            "node/h1",
            r#"{"name":"h1","role":"host","locator":"fc00:0:1::/48","capacity":{"vms":null,"memory_mib":null,"routers":2,"mbps":1000},"vm_prefixes":[]}"#,
        ),
        (
            "node/h2",
            r#"{"name":"h2","role":"host","locator":"fc00:0:2::/48","capacity":{"vms":null,"memory_mib":null},"vm_prefixes":[]}"#,
        ),
        (
            "router/r1",
            r#"{"name":"r1","id":4,"links":{"10":"gw1:eth1"},"forward_in_guest":false,"home":"h2","second":["h1",5],"moved":[10],"moving":{"id":5,"router":"r1","from":"h2","to":"h1","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"router_step":{"step":"links","moved":1,"of":1},"error":null},"step_us":7,"stuck_on":null,"fpm_port":4000}"#,
        ),
        (
            "vm/r1",
            r#"{"vm":{"name":"r1","network":"routers","ipv6":null,"ipv4":null,"addresses":[],"mac":"02:00:00:00:00:01","memory_mib":0,"group":null},"location":{"state":"running","host":"h1"},"revision":2,"tag":2,"left":{"h2":99},"duplicates":["h2"],"moving":null}"#,
        ),
    ];
    assert_opens_whole(&[&super::Controller], &entries);
}
