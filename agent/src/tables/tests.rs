use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

/// What format 1 stores. Every later release must read it.
const FORMAT_1: [&str; 7] = [
    r#"{"format":1,"locator":"fc00:0:1::/48"}"#,
    r#"{"type":"gateways","locators":["fc00:0:101::/48"],"vm_prefixes":["2001:db8:1::/48"]}"#,
    r#"{"type":"networks","networks":[{"name":"red","id":7,"dns":["192.0.2.53"],"domain":"example"}]}"#,
    r#"{"type":"snapshot","revision":2,"first":true,"last":true,"placements":[A,B]}"#,
    r#"{"type":"remove","vm":"a","revision":3}"#,
    r#"{"type":"place",M}"#,
    r#"{"type":"order","vm":"b","revision":4,"order":{"do":"admit"}}"#,
];

fn format_1() -> Vec<u8> {
    let placement = |name: &str, revision: u8, location: &str| {
        format!(
            r#""vm":{{"name":"{name}","mac":"02:00:00:00:00:01","network":"red","ipv6":"2001:db8:1::{name}"}},"network":7,"location":{location},"revision":{revision},"tag":1,"relay_ms":0,"cause":null"#
        )
    };
    let running = r#"{"state":"running","host":"fc00:0:2::/48"}"#;
    let moving =
        r#"{"state":"moving","from":"fc00:0:2::/48","to":"fc00:0:1::/48","mode":"zero-loss"}"#;
    let both = format!("{{{}}},{{{}}}", placement("a", 1, running), placement("b", 2, running));
    let texts =
        FORMAT_1.map(|it| it.replace("A,B", &both).replace('M', &placement("b", 4, moving)));
    texts.map(|text| format!("{:08x} {text}\n", crc32fast::hash(text.as_bytes()))).concat().into()
}

fn open(path: &Path) -> (Tables, anyhow::Result<()>, Vec<ToForwarder>) {
    let (mut tables, mut messages) =
        (Tables::new(path.into(), "fc00:0:1::/48".parse().unwrap()), Vec::new());
    let outcome = tables.restore(|message| {
        messages.push(message);
        Ok(())
    });
    (tables, outcome, messages)
}

fn restore(bytes: &[u8]) -> (anyhow::Result<()>, Vec<ToForwarder>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let (_, outcome, messages) = open(file.path());
    (outcome, messages)
}

#[test]
fn format_1_gives_each_vm_its_last_location_alone() {
    let (outcome, messages) = restore(&format_1());
    outcome.unwrap();
    use ToForwarder::*;
    let [
        Networks { networks },
        Snapshot(part),
        Remove { .. },
        Place(last),
        Order { .. },
        Gateways(_),
    ] = &messages[..]
    else {
        panic!("{messages:#?}")
    };
    assert_eq!((networks[0].id.0, part.placements.len(), last.revision.0), (7, 0, 4));
}

#[test]
fn format_1_has_sessions_routers_and_clones_too() {
    let invitation = r#"{"address":"[fc00::1]:9","token":[0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15]}"#;
    let samples = [
        r#"{"type":"sessions","sessions":[{"duty":{"do":"send","id":1,"to":INVITATION,"mode":"zero-loss","cancelled":false},
        "session":{"name":"up","asn":1,"peer":"192.0.2.2","peer_asn":2,"end":{"gateway":{"source":null}},"password":null,
          "hold_time":9,"passive":false,"max_prefixes":5,"local_pref":100,"med":null,"prepend":0,"import":null,"export":null}}]}"#,
        r#"{"type":"routers","revision":1,"routers":[{"name":"r1","id":1,"mac":"02:00:00:00:00:01","home":"fc00:0:1::/48",
        "second":["fc00:0:2::/48",5],"is_cloning":true,"feed":INVITATION,"forward_in_guest":false,"fpm_port":4000,"links":[
          {"number":10,"near":"fc00:0:1::/48","far":{"Attachment":{"node":"fc00:0:3::/48","interface":"eth1"}}},
          {"number":11,"near":"fc00:0:1::/48","far":{"Router":{"node":"fc00:0:3::/48","id":2,"number":10}}}]}]}"#,
        r#"{"type":"clone","network":7,"serial":1,"order":{"do":"wire","vms":[[[1,1],"02:00:00:00:00:01"]],"links":[[[1,2],[2,2]]]}}"#,
        r#"{"type":"clone","network":7,"serial":2,"order":{"do":"load","rules":""}}"#,
        r#"{"type":"clone","network":7,"serial":3,"order":{"do":"freeze","rules":"","removed":[4]}}"#,
        r#"{"type":"clone","network":7,"serial":4,"order":{"do":"commit"}}"#,
        r#"{"type":"clone","network":7,"serial":5,"order":{"do":"remove"}}"#,
    ];
    for sample in samples {
        segue_forwarder::handover::assert_reads::<ToForwarder>(
            &sample.replace("INVITATION", invitation),
        );
    }
}

#[test]
fn what_is_noted_after_a_line_that_broke_off_is_read_back_and_a_new_snapshot_replaces_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, [&format_1()[..], b"0123"].concat()).unwrap();
    let (mut tables, _, before) = open(file.path());
    tables.note(&before[4], Vec::new);
    assert_eq!(open(file.path()).2.len(), before.len() + 1);
    tables.note(&before[1], Vec::new);
    assert_eq!(open(file.path()).2, [0, 1, 5].map(|index| before[index].clone()));
    assert_eq!(
        std::iter::repeat_with(|| {
            tables.note(&before[2], Vec::new);
            tables.takes_snapshot()
        })
        .position(|due| due),
        Some(MIN_CHANGES)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_file_gives_nothing(at in 0..format_1().len() - 1, bits in 1..=255u8) {
        let mut bytes = format_1();
        bytes[at] ^= bits;
        let (outcome, messages) = restore(&bytes);
        prop_assert!(outcome.is_err() && messages.is_empty());
    }
}
