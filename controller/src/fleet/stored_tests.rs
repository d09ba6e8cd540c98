//! A sample of each kind of record in format 1. Each feature has samples of its own.

use super::{
    testing::{RELAY, assert_opens_whole},
    *,
};

/// The stored form is a promise: this text may only ever be added to.
const FORMAT_1: [(&str, &str); 8] = [
    ("revision", "3"),
    ("network/red", r#"{"name":"red","id":7,"dns":["10.0.0.53"],"domain":"example.org"}"#),
    (
        "node/h1",
        r#"{"name":"h1","role":"host","locator":"fc00:0:1::/48","capacity":{"vms":null,"memory_mib":8},"vm_prefixes":[]}"#,
    ),
    (
        "node/h2",
        r#"{"name":"h2","role":"host","locator":"fc00:0:2::/48","capacity":{"vms":4,"memory_mib":null},"vm_prefixes":[]}"#,
    ),
    (
        "move/00000000000000000001",
        r#"{"id":1,"vm":"vm1","from":"h2","to":"h1","mode":"zero-loss","phase":"completed","phases":[{"phase":"completed","at_us":5}],"pause_ms":7,"packets":{"held":2,"released":1,"dropped":1},"progress":null,"error":null}"#,
    ),
    (
        "move/00000000000000000003",
        r#"{"id":3,"vm":"gone","from":"h1","to":"far","to_site":"west","mode":"zero-loss","phase":"failed","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"error":"cancelled"}"#,
    ),
    (
        "vm/vm1",
        r#"{"vm":{"name":"vm1","network":"red","ipv6":"2001:db8::1","ipv4":"10.0.0.1","addresses":["10.1.0.0/16"],"mac":"02:02:02:02:02:02","memory_mib":3,"group":"db"},"location":{"state":"moving","from":"h1","to":"h2","mode":"zero-loss"},"revision":3,"tag":3,"left":{},"duplicates":[],"moving":{"record":{"id":3,"vm":"vm1","from":"h1","to":"h2","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"error":null},"driven":true,"appeared":true,"paused_us":9}}"#,
    ),
    (
        "vm/vm2",
        r#"{"vm":{"name":"vm2","network":"default","ipv6":"2001:db8::2","ipv4":null,"addresses":[],"mac":"02:02:02:02:02:02","memory_mib":0,"group":null},"location":{"state":"running","host":"h1"},"revision":2,"tag":2,"left":{},"duplicates":[],"moving":{"record":{"id":2,"vm":"vm2","from":"far","to":"h1","from_site":"west","source_id":9,"mode":"zero-loss","phase":"committing","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"error":null},"driven":false,"appeared":true,"paused_us":null,"stays_paused":true},"abroad":{"site":"west","id":9,"gateway":"gw","crossing":{"stage":"here","rlocs":[{"address":"203.0.113.1","priority":1,"weight":100}],"xtrs":["fc00::1"],"key":"k","relays":true},"until_us":99}}"#,
    ),
];

#[test]
fn format_1_opens_whole_and_a_newer_or_damaged_store_is_refused() {
    let load = |entries: &[(&str, &str)]| {
        Fleet::load(
            entries.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
            &[],
            RELAY,
            10,
        )
    };
    assert_opens_whole(&[], &FORMAT_1);

    let complaint = |entries| load(entries).err().unwrap().to_string();
    assert!(complaint(&[("format", "2")]).contains("it has format 2"));
    assert!(complaint(&[("format", "1"), ("vm/a", "{")]).contains("vm/a"));
}
