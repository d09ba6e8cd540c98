//! Security groups with real guests and daemons.

use segue_api::Mode;
use segue_lab::{guest::light::LightGuest, traffic::crowd::Crowd};

use super::*;

#[track_caller]
fn assert_unbroken(mut crowd: Crowd, may_lose: bool) {
    let census = crowd.finish().unwrap();
    assert!(
        census.broken == 0 && census.forbidden_sent > 0 && census.forbidden_arrived == 0,
        "{census:?}"
    );
    assert!(may_lose || (census.records.is_whole() && census.records.reordered == 0), "{census:?}");
}

#[test]
fn the_commands_change_a_running_nics_rules_and_show_what_they_do() {
    let lab = without_guests();
    let guest = LightGuest::boot(&lab, "host1").unwrap();
    let lost = || {
        let flow = guest.probe(200, Duration::from_millis(300)).unwrap();
        let_traffic_flow();
        let tally = flow.finish().unwrap();
        [tally.lost > 0, tally.lost == tally.sent]
    };
    let group = |words: &str| lab.sh("controller", &format!("segue security-group {words}"));
    await_answers(&guest);
    group("add echo --no-egress");
    group("attach echo vm1");
    assert_eq!(lost(), [true; 2]);
    let check = "segue security-group check 2001:db8:c::2 vm1 udp 7";
    assert_says(&lab.complaint("controller", check), &["vm1 ingress dropped no rule allows it"]);

    let rule = "echo --protocol udp --ports 7,8000-8099 --prefix 2001:db8:c::/64";
    assert_says(&group(&format!("allow {rule}")), &["egress - nothing", "Members of echo: vm1"]);
    assert_eq!(lost(), [false; 2]);
    let named = "echo, ingress rule 1: udp 7,8000-8099 with 2001:db8:c::/64";
    assert_says(&lab.sh("controller", check), &["passes", named]);
    let flow = light_flow(&guest);
    assert_says(
        &lab.sh("host1", "segue trace --count 4"),
        &["groups-ingress", "groups-egress", &format!("in a connection, by {named}")],
    );
    assert_says(
        &lab.sh("host1", "segue show connections vm1"),
        &["vm1 ingress udp [2001:db8:1::1]:7 [2001:db8:c::2]:", "answered"],
    );
    assert_says(
        &lab.sh("host1", "segue show security-groups"),
        &["echo ingress 1 2 udp 7", "ingress no-rule"],
    );
    group(&format!("revoke {rule}"));
    let_traffic_flow();
    assert!(
        flow.finish().unwrap().lost > 0
            && lab.report("host1").unwrap().drops("connection-ended") > 0
    );
    assert!(!lab.sh("host1", "segue show connections").contains("udp"));

    assert_says(
        &lab.complaint("controller", "segue security-group remove echo"),
        &["vm1 is in it"],
    );
    group("detach echo vm1");
    assert_eq!(lost(), [false; 2]);
    group("remove echo");
}

#[test]
fn the_example_applies_and_a_mistake_in_a_rule_is_refused_with_its_line() {
    let lab = without_guests();
    let (example, file) =
        (include_str!("../../../../examples/three-tier.toml"), lab.directory.join("fleet.toml"));
    let apply = format!("segue apply {}", file.display());
    for (right, wrong, words) in [
        ("[5432]", "[54320000]", "not a valid port"),
        (r#"protocol = "tcp", ports = [5432]"#, "ports = [5432]", "ports need protocol"),
        (r#"group = "app""#, r#"group = "ap""#, "no security group called ap"),
        (r#"group = "app""#, r#"gruop = "app""#, "unknown field"),
    ] {
        std::fs::write(&file, example.replacen(right, wrong, 1)).unwrap();
        let line = 1 + example.lines().position(|line| line.contains(right)).unwrap();
        assert_says(
            &lab.complaint("controller", &apply),
            &[&format!("fleet.toml:{line}: "), words],
        );
    }
    std::fs::write(&file, example).unwrap();
    assert_says(&lab.sh("controller", &apply), &["+ security group db", "+ vm web1"]);
    assert_says(&lab.sh("controller", &apply), &["Nothing to change"]);
    lab.sh("controller", "segue security-group check app1 db1 tcp 5432");
    lab.complaint("controller", "segue security-group check web1@inside db1 tcp 5432");
}

mod ci {
    use super::*;

    #[test]
    fn ten_thousand_connections_cross_two_moves() {
        let (is_kept, outcome) = run("security-groups --moves 2");
        assert!(is_kept && outcome["connections"][0]["flows"] == 10_040, "{outcome:#}");
    }

    #[test]
    fn connections_outlast_an_aborted_move_upgrades_and_a_crash_but_not_a_move_without_them() {
        let lab = up(Options { workers: 2, ..Options::default() });
        lab.guard_for_crowd("vm1").unwrap();
        let mut crowd = lab.crowd("client", "vm1", 400).unwrap();
        let migration = lab.start_destination("vm1", "host2", Mode::ZeroLoss).unwrap();
        migration.send_until_paused().unwrap();
        crowd.open(8).unwrap();
        migration.cancel().unwrap();
        lab.await_rest("vm1", "host1").unwrap();

        let migration = lab.start_destination("vm1", "host2", Mode::ZeroLoss).unwrap();
        migration.send_until_paused().unwrap();
        crowd.open(8).unwrap();
        ["host2", "host1"]
            .into_iter()
            .for_each(|host| drop(lab.upgrade_if_possible(host).unwrap()));
        migration.resume().and_then(|()| migration.complete()).unwrap();
        lab.await_rest("vm1", "host2").unwrap();
        lab.upgrade_if_possible("host2").unwrap();
        assert_unbroken(crowd, false);

        let crowd = lab.crowd("client", "vm1", 400).unwrap();
        lab.start_node("host2").unwrap();
        assert_unbroken(crowd, true);

        let mut crowd = lab.crowd("client", "vm1", 400).unwrap();
        lab.reconfigure("host1", "[connections]\ntransfer = false\n").unwrap();
        lab.migrate("vm1", "host1", Mode::ZeroLoss).unwrap();
        let census = crowd.finish().unwrap();
        assert!(census.broken >= 160 && census.forbidden_arrived == 0, "{census:?}");
    }
}

mod soak {
    use super::*;

    #[test]
    fn connections_cross_a_hundred_moves_and_the_control_breaks_them() {
        let (is_kept, outcome) = run("security-groups --moves 100");
        assert!(is_kept, "{:#}", outcome["broken"]);
        let (is_kept, outcome) = run("security-groups --moves 1 --mode no-buffer");
        assert!(
            !is_kept && outcome["connections"][0]["broken"].as_u64() >= Some(4000),
            "{outcome:#}"
        );
    }

    #[test]
    fn connections_cross_to_another_site_and_back() {
        let lab = up(Options::sites());
        lab.guard_for_crowd("vm1").unwrap();
        let crowd = lab.crowd("client", "vm1", 400).unwrap();
        for site in [0, 1] {
            lab.cross("vm1", site, Mode::ZeroLoss).unwrap();
            let_traffic_flow();
        }
        // The way through two sites reorders.
        assert_unbroken(crowd, true);
    }
}
