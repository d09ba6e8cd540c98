use segue_api::{
    Declaration, MoveRequest, Nic,
    channel::{Hello, ToController, ToForwarder},
    security_groups::{Direction, Rule},
};
use segue_controller::fleet::testing::{Store, assert_opens_whole, name, node, vm};
use segue_testkit::firewall::group;

use super::*;
use crate::{
    api::GroupChange,
    messages::{Item, ToHost},
};

fn join(fleet: &mut Fleet, text: &str, id: u16, has_0_2: bool) {
    fleet.admit(node(text, id)).unwrap();
    fleet.receive(&name(text), ToController::Hello(Hello { has_0_2, ..Hello::default() }));
}

fn member(text: &str, address: &str, group: &str) -> Vm {
    Vm { security_groups: vec![name(group)], ..vm(text, address) }
}

/// `db1` runs on `h1`, and takes connections from the group `web`.
fn fleet() -> Fleet {
    let mut fleet = Store::default().load(&[&Controller], 1);
    (1..).zip(["h1", "h2"]).for_each(|(id, host)| join(&mut fleet, host, id, true));
    let security_groups =
        vec![group("web", "[]", "null"), group("db", r#"[{"group": "web"}]"#, "[]")];
    fleet.apply(Declaration { security_groups, ..Declaration::default() }).unwrap();
    fleet.add_vm(member("db1", "2001:db8::1", "db"), Some(name("h1"))).unwrap();
    fleet
}

/// The items and the placements that have been sent since the last call.
fn sent(fleet: &mut Fleet) -> Vec<String> {
    let describe = |(host, message)| match message {
        ToForwarder::Place(placement) => vec![format!("{host} place {}", placement.vm.name)],
        ToForwarder::Feature(message) => {
            let ToHost::SecurityGroups { items, .. } = message.read().unwrap().unwrap();
            let each = items.iter().map(|item| match item {
                Item::Group(group) => format!("{host} group {}", group.name),
                Item::Members { group, added, removed } => {
                    format!("{host} {group} +{} -{}", added.len(), removed.len())
                }
                Item::Nic { name, binding } => {
                    format!("{host} {} {name}", if binding.is_some() { "bind" } else { "unbind" })
                }
            });
            each.collect()
        }
        _ => Vec::new(),
    };
    fleet.take_output(true).messages.into_iter().flat_map(describe).collect()
}

#[test]
fn a_host_hears_of_its_own_nics_groups_first_and_then_only_of_what_changes() {
    let mut fleet = fleet();
    assert_eq!(sent(&mut fleet), ["h1 bind db1", "h1 group db", "h1 place db1"]);
    let web = member("web1", "2001:db8::2", "web");
    fleet.add_vm(web.clone(), None).unwrap();
    assert_eq!(sent(&mut fleet), ["h1 web +1 -0"]);
    fleet
        .apply(Declaration { vms: vec![Vm { memory_mib: 9, ..web }], ..Declaration::default() })
        .unwrap();
    http::change(
        &mut fleet,
        &name("web"),
        GroupChange::Allow { direction: Direction::Ingress, rule: Rule::default() },
    )
    .unwrap();
    assert!(sent(&mut fleet).is_empty(), "no host has a NIC in that group");

    fleet
        .start_move(MoveRequest { prepare_only: true, ..MoveRequest::new(name("db1"), name("h2")) })
        .unwrap();
    assert_eq!(sent(&mut fleet), ["h2 bind db1", "h2 group db", "h2 web +1 -0", "h2 place db1"]);
    fleet.remove_vm(&name("web1"), false).unwrap();
    assert_eq!(sent(&mut fleet), ["h1 web +0 -1", "h2 web +0 -1"]);
    fleet.disconnect(&name("h1"));
    join(&mut fleet, "h1", 1, true);
    assert_eq!(sent(&mut fleet), ["h1 bind db1", "h1 group db"]);
}

#[test]
fn a_change_is_in_force_once_the_hosts_that_it_concerns_have_said_so() {
    let mut fleet = fleet();
    sent(&mut fleet);
    let revision = fleet.revision;
    for host in ["h1", "h2"] {
        assert!(!Controller.is_in_force(&fleet, revision));
        fleet.receive(&name(host), FromHost::SecurityGroupsInForce { revision }.into());
    }
    assert!(Controller.is_in_force(&fleet, revision));
}

#[test]
fn each_mistake_is_refused_with_the_thing_that_it_is_about() {
    let mut fleet = fleet();
    let mut complaint = |security_groups, vms, prune| {
        fleet
            .apply(Declaration { security_groups, vms, prune, ..Declaration::default() })
            .unwrap_err()
            .to_string()
    };
    for (rule, words) in [
        (r#"{"ports": [80]}"#, "ports need protocol"),
        (r#"{"protocol": "tcp", "ports": []}"#, "ports has 0 entries"),
        (r#"{"protocol": "udp", "types": [8]}"#, "types need protocol"),
        (r#"{"protocol": "icmp", "prefix": "::/0"}"#, "with an IPv6 prefix"),
        (r#"{"prefix": "::/0", "group": "web"}"#, "it has both"),
        (r#"{"group": "wbe"}"#, "there is no security group called wbe"),
    ] {
        let said = complaint(vec![group("x", "[]", &format!("[{{}}, {rule}]"))], Vec::new(), false);
        assert!(said.starts_with(&format!("security group x, egress rule 2: {words}")), "{said}");
    }
    let many = format!("[{}{{}}]", "{},".repeat(1024));
    assert_eq!(
        complaint(vec![group("x", &many, "[]")], Vec::new(), false),
        "security group x: the limit is 1024 ingress rules"
    );
    let further = Nic::from(member("other", "2001:db8::3", "wbe"));
    let two = Vm { nics: [(name("b"), further)].into(), ..vm("a", "2001:db8::2") };
    assert!(
        complaint(Vec::new(), vec![two], false)
            .starts_with("VM a@b: there is no security group called wbe (found: db, web)")
    );
    let kept = vec![member("db1", "2001:db8::1", "db")];
    assert_eq!(
        complaint(vec![group("web", "[]", "null")], kept, true),
        "security group db: db1 is in it"
    );
    assert_eq!(
        http::remove(&mut fleet, &name("web")).unwrap_err().to_string(),
        "security group web: a rule of db names it"
    );
}

#[test]
fn a_host_that_would_leave_a_nic_open_gets_no_vm_with_groups() {
    let mut fleet = fleet();
    join(&mut fleet, "old", 3, false);
    let moved = fleet.start_move(MoveRequest::new(name("db1"), name("old")));
    fleet.disconnect(&name("old"));
    let added = fleet.add_vm(member("db2", "2001:db8::2", "db"), None);
    for error in [moved.unwrap_err(), added.unwrap_err()] {
        assert!(
            error.to_string().contains("which old does not know; upgrade that first"),
            "{error}"
        );
    }
}

#[test]
fn any_first_part_of_a_write_leaves_no_vm_in_a_group_that_is_missing() {
    let (mut fleet, mut store) = (fleet(), Store::default());
    let mut writes = fleet.take_output(true).writes;
    fleet.apply(Declaration { prune: true, force: true, ..Declaration::default() }).unwrap();
    writes.extend(fleet.take_output(true).writes);
    let mut most = 0;
    for write in writes {
        store.write([write]);
        let loaded = store.load(&[&Controller], 2);
        let Groups { declared, members, .. } = own(&loaded);
        assert!(members.keys().all(|group| declared.contains_key(group)));
        most = most.max(declared.len() + members.len());
    }
    assert_eq!((most, own(&store.load(&[&Controller], 2)).declared.len()), (3, 0));
}

/// The stored form is a promise: this text may only ever be added to.
#[test]
fn stored_groups_and_nics_open_whole() {
    let entries = [
        (
            "security-group/web",
            r#"{"name":"web","ingress":[{"protocol":"tcp","ports":[22,"8000-8099"],"prefix":"0.0.0.0/0"},{"protocol":"icmp","types":[8],"group":"web"},{"protocol":253}],"egress":null}"#,
        ),
        (
            "vm/a",
            r#"{"vm":{"name":"a","network":"default","ipv6":null,"ipv4":"10.0.0.1","addresses":[],"mac":"02:00:00:00:00:01","security_groups":["web"],"nics":{"b":{"network":"default","ipv6":"fd00::2","ipv4":null,"addresses":[],"mac":"02:00:00:00:00:02","security_groups":["web"]}},"memory_mib":0,"group":null},"location":null,"revision":0,"tag":0,"left":{},"duplicates":[],"moving":null}"#,
        ),
    ];
    assert_opens_whole(&[&Controller], &entries);
}
