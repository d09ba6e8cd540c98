//! Samples of format 1. The stored form is a promise: this text may only ever be added to.

use segue_controller::fleet::testing::assert_opens_whole;

#[test]
fn a_session_that_is_being_grafted_opens_whole() {
    let entries = [
        (
            "node/gw1",
            r#"{"name":"gw1","role":"gateway","locator":"fc00:0:101::/48","capacity":{"vms":null,"memory_mib":null},"vm_prefixes":["2001:db8::/48"]}"#,
        ),
        (
            "move/00000000000000000002",
            r#"{"id":2,"session":"up","from":"gw2","to":"gw1","mode":"zero-loss","phase":"completed","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"graft":{"routes":1,"bytes":2,"ownerless_us":3},"error":null}"#,
        ),
        (
            "session/up",
            r#"{"session":{"name":"up","asn":1,"peer":"192.0.2.2","peer_asn":2,"end":{"own":{"addresses":["192.0.2.1"],"mac":"02:00:00:00:00:09"}},"password":"p","hold_time":9,"passive":false,"max_prefixes":5,"local_pref":100,"med":1,"prepend":0,"import":["permit 10.0.0.0/8 ge 16 le 24"],"export":null},"gateway":"gw1","configured_on":"gw1","graft":{"record":{"id":6,"session":"up","from":"gw1","to":"gw2","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"error":null},"invitation":{"address":"[fc00::1]:9","token":[0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15]},"cancelled":false}}"#,
        ),
    ];
    assert_opens_whole(&[&super::Controller], &entries);
}
