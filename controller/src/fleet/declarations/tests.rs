use serde_json::{Value, json};

use super::super::{
    Fleet,
    testing::name,
    tests::{fleet, transferring},
};

/// The names of what changed, or the complaint.
fn apply(fleet: &mut Fleet, declaration: Value) -> String {
    match fleet.apply(serde_json::from_value(declaration).unwrap()) {
        Ok(done) => {
            let networks = done.networks.iter().map(|it| it.name.as_str());
            networks.chain(done.vms.iter().map(|it| it.name.as_str())).collect::<Vec<_>>().join(" ")
        }
        Err(error) => error.to_string(),
    }
}

fn vm(name: &str, network: &str, addresses: &[&str]) -> Value {
    let mac = super::super::testing::vm(name, "").mac;
    json!({"name": name, "network": network, "addresses": addresses, "mac": mac})
}

#[test]
fn networks_may_share_addresses_and_only_what_differs_is_touched() {
    let mut fleet = fleet();
    let networks = json!([{"name": "red", "id": 1}, {"name": "blue", "id": 2}]);
    let vms = [vm("a", "red", &["2001:db8::/64"]), vm("b", "blue", &["2001:db8::/64"])];
    assert_eq!(
        apply(&mut fleet, json!({"networks": networks, "vms": vms, "dry_run": true})),
        "red blue a b"
    );
    assert_eq!((fleet.vms().len(), fleet.networks().len()), (1, 1));
    assert_eq!(apply(&mut fleet, json!({"networks": networks, "vms": vms})), "red blue a b");
    assert_eq!(apply(&mut fleet, json!({"networks": networks, "vms": vms})), "");
    assert!(fleet.sent().is_empty(), "vm1's host has nothing to do");

    let forced = json!({"vms": [vm("vm1", "red", &["10.0.0.1"])], "force": true});
    assert_eq!(apply(&mut fleet, forced), "vm1");
    assert_eq!(fleet.sent(), ["gw R(1)", "h1 R(1)"], "it keeps its location");
    let only_b = json!({"networks": [networks[1]], "vms": [vms[1]], "prune": true, "force": true});
    assert_eq!(apply(&mut fleet, only_b), "red a vm1");
    assert_eq!(
        fleet.remove_network(&name("blue")).unwrap_err().to_string(),
        "network blue: b is in it"
    );
}

#[test]
fn a_running_vm_is_cut_off_only_by_force_and_can_change_its_address_in_two_steps() {
    let mut fleet = fleet();
    let with = |ipv6: &str, addresses: &[&str]| {
        let mut vm = vm("vm1", "default", addresses);
        vm["ipv6"] = ipv6.into();
        json!({"vms": [vm]})
    };
    for mut harmful in [with("2001:db8::2", &[]), json!({"prune": true})] {
        assert!(apply(&mut fleet, harmful.clone()).contains("VM vm1: it may be running"));
        harmful["dry_run"] = true.into();
        let marked = fleet.apply(serde_json::from_value(harmful).unwrap()).unwrap().cut_off;
        assert_eq!(marked, [name("vm1")]);
    }
    assert!(fleet.remove_vm(&name("vm1"), false).unwrap_err().to_string().contains("--force"));
    assert_eq!(apply(&mut fleet, with("2001:db8::2", &["2001:db8::1"])), "vm1");
    assert_eq!(apply(&mut fleet, with("2001:db8::2", &[])), "vm1");
    fleet.reports("h1", segue_api::channel::PortState::Absent);
    assert_eq!(apply(&mut fleet, json!({"prune": true})), "vm1");
}

#[test]
fn a_mac_is_had_once_in_a_network_and_an_address_needs_a_gateway() {
    let mut fleet = fleet();
    let mut twin = vm("a", "default", &["2001:db8::2"]);
    twin["mac"] = vm("vm1", "", &[])["mac"].clone();
    assert!(apply(&mut fleet, json!({"vms": [twin]})).ends_with("already belongs to vm1"));
    twin["network"] = "red".into();
    let elsewhere = json!({"networks": [{"name": "red", "id": 1}], "vms": [twin]});
    assert_eq!(apply(&mut fleet, elsewhere), "red a");

    let gateway = fleet.members.get_mut(&name("gw")).unwrap();
    gateway.node.vm_prefixes = vec!["2001:db8::/48".parse().unwrap()];
    let mut stray = json!({"vms": [vm("b", "default", &["2001:db8::3", "10.0.0.1"])]});
    assert!(apply(&mut fleet, stray.clone()).contains("10.0.0.1 is in no gateway's"));
    stray["force"] = true.into();
    assert_eq!(apply(&mut fleet, stray), "b");
}

#[test]
fn a_file_is_checked_without_a_controller_as_it_would_be_with_one() {
    let check = |vms| Fleet::check_alone(serde_json::from_value(json!({"vms": vms})).unwrap(), &[]);
    let [a, b, c] = [("a", "red"), ("b", "blue"), ("c", "red")]
        .map(|(it, network)| vm(it, network, &["10.0.0.1"]));
    assert_eq!(check([a.clone(), b]), Ok(()));
    assert_eq!(check([a, c]).unwrap_err().to_string(), "VM c: 10.0.0.1 already belongs to a");
}

#[test]
fn a_declaration_with_one_mistake_changes_nothing() {
    let good = vm("good", "default", &["10.0.0.0/24"]);
    for (networks, bad, complaint) in [
        (
            json!([]),
            vm("a", "default", &["10.0.0.7"]),
            "VM a: 10.0.0.7 overlaps 10.0.0.0/24 of good",
        ),
        (json!([]), vm("a", "default", &["2001:db8::/32"]), "overlaps 2001:db8::1 of vm1"),
        (json!([]), vm("a", "default", &["169.254.0.1"]), "VM a: 169.254.0.1 is not a global"),
        (json!([]), vm("a", "default", &[]), "VM a: it needs an address"),
        (json!([]), vm("a", "red", &["10.0.0.7"]), "VM a: there is no network called red"),
        (json!([]), vm("vm1", "default", &["10.9.0.7"]), "vm1 is moving"),
        (json!([]), good.clone(), "VM good: it is declared twice"),
        (
            json!([{"name": "red", "id": 0}]),
            vm("a", "red", &["10.0.0.7"]),
            "network red: the default",
        ),
        (
            json!([{"name": "x", "id": 1}, {"name": "y", "id": 1}]),
            vm("a", "x", &["10.0.0.7"]),
            "id 1 is that of",
        ),
    ] {
        let mut fleet = transferring();
        let said = apply(&mut fleet, json!({"networks": networks, "vms": [good, bad]}));
        assert!(said.contains(complaint), "{said}");
        assert_eq!((fleet.vms().len(), fleet.networks().len()), (1, 1));
    }
}
