//! A sample of each kind of record in format 1. Those of switches are in `switch_tests`.

use super::{
    tests::{RELAY, name},
    *,
};

/// The stored form is a promise: this text may only ever be added to.
const FORMAT_1: [(&str, &str); 8] = [
    ("format", "1"),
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
            RELAY,
            10,
        )
    };
    let fleet = load(&FORMAT_1).unwrap();
    let keys = [
        Key::Format,
        Key::Revision,
        Key::Network(name("red")),
        Key::Node(name("h1")),
        Key::Node(name("h2")),
        Key::Move(MoveId(1)),
        Key::Vm(name("vm1")),
        Key::Vm(name("vm2")),
    ];
    assert_eq!(
        keys.map(|key| fleet.write(&key)),
        FORMAT_1.map(|(key, value)| (key.into(), Some(value.into())))
    );

    let complaint = |entries| load(entries).err().unwrap().to_string();
    assert!(complaint(&[("format", "2")]).contains("it has format 2"));
    assert!(complaint(&[("format", "1"), ("vm/a", "{")]).contains("vm/a"));
}

/// The same promise, for a store in which a session, a network and a router are moving.
const LARGER_MOVES: [(&str, &str); 12] = [
    ("format", "1"),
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
        "network/blue",
        r#"{"name":"blue","id":1,"dns":[],"domain":null,"topology":{"switches":[{"name":"s1","datapath_id":1,"listen":null}],"links":[],"controller":"127.0.0.1:6653","naive_updates":false}}"#,
    ),
    (
        "move/00000000000000000002",
        r#"{"id":2,"session":"up","from":"gw2","to":"gw1","mode":"zero-loss","phase":"completed","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"graft":{"routes":1,"bytes":2,"ownerless_us":3},"error":null}"#,
    ),
    (
        "move/00000000000000000003",
        r#"{"id":3,"vm":"gone","from":"h1","to":"far","to_site":"west","mode":"zero-loss","phase":"failed","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"error":"cancelled"}"#,
    ),
    (
        "router/r1",
        r#"{"name":"r1","id":4,"links":{"10":"gw1:eth1"},"forward_in_guest":false,"home":"h2","second":["h1",5],"moved":[10],"moving":{"id":5,"router":"r1","from":"h2","to":"h1","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"router_step":{"step":"links","moved":1,"of":1},"error":null},"step_us":7,"stuck_on":null,"fpm_port":4000}"#,
    ),
    (
        "vm/a",
        r#"{"vm":{"name":"a","network":"blue","ipv6":null,"ipv4":null,"addresses":[],"mac":"02:00:00:00:00:01","port":"s1:1","memory_mib":0,"group":null},"location":{"state":"running","host":"h1"},"revision":2,"tag":2,"left":{"h2":99},"duplicates":["h2"],"moving":null}"#,
    ),
    (
        "vm/r1",
        r#"{"vm":{"name":"r1","network":"routers","ipv6":null,"ipv4":null,"addresses":[],"mac":"02:00:00:00:00:01","memory_mib":0,"group":null},"location":{"state":"running","host":"h1"},"revision":2,"tag":2,"left":{"h2":99},"duplicates":["h2"],"moving":null}"#,
    ),
    (
        "session/up",
        r#"{"session":{"name":"up","asn":1,"peer":"192.0.2.2","peer_asn":2,"end":{"own":{"addresses":["192.0.2.1"],"mac":"02:00:00:00:00:09"}},"password":"p","hold_time":9,"passive":false,"max_prefixes":5,"local_pref":100,"med":1,"prepend":0,"import":["permit 10.0.0.0/8 ge 16 le 24"],"export":null},"gateway":"gw1","configured_on":"gw1","graft":{"record":{"id":6,"session":"up","from":"gw1","to":"gw2","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"error":null},"invitation":{"address":"[fc00::1]:9","token":[0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15]},"cancelled":false}}"#,
    ),
    (
        "network-move/blue",
        r#"{"id":7,"network":"blue","from":"h1","to":"h2","mode":"zero-loss","phase":"transferring","phases":[],"pause_ms":null,"packets":{"held":0,"released":0,"dropped":0},"progress":null,"plan":{"steps":[{"vm":"a","from":"h1","to":"h2","crossing_bytes_per_s":5,"id":null,"moved":false}],"parallel":1},"error":null}"#,
    ),
];

#[test]
fn sessions_routers_and_the_moves_of_networks_open_whole() {
    let entries = LARGER_MOVES.map(|(key, value)| (key.into(), value.into()));
    let fleet = Fleet::load(entries.into(), RELAY, 10).unwrap();
    let keys = [
        Key::Format,
        Key::Node(name("gw1")),
        Key::Node(name("h1")),
        Key::Node(name("h2")),
        Key::Network(name("blue")),
        Key::Move(MoveId(2)),
        Key::Move(MoveId(3)),
        Key::Router(name("r1")),
        Key::Vm(name("a")),
        Key::Vm(name("r1")),
        Key::Session(name("up")),
        Key::NetworkMove(name("blue")),
    ];
    for (key, sample) in keys.iter().zip(LARGER_MOVES) {
        let (key, value) = fleet.write(key);
        assert_eq!((&*key, str::from_utf8(&value.unwrap()).unwrap()), sample);
    }
}
