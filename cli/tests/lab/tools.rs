//! What an operator does at night: show, trace, capture, top, doctor, metrics, reload and apply.

use segue_api::Mode;
use segue_lab::wait_until;
use serde_json::json;

use super::*;

impl TestLab {
    #[track_caller]
    fn json(&self, place: &str, script: &str) -> Value {
        serde_json::from_str(&self.sh(place, script)).unwrap()
    }
}

fn configured_itself(lab: &TestLab) {
    let state = lab.sh("vm1", "ip address show eth0; /usr/bin/ip route; /usr/bin/ip -6 route; cat /etc/resolv.conf; ethtool -k eth0");
    assert_says(
        &state,
        &[
            "inet 198.51.100.1/32",
            "inet6 2001:db8:1::1/128",
            "default via 169.254.0.1 dev eth0 proto dhcp",
            "default via fe80::1 dev eth0 proto ra",
            "nameserver 203.0.113.53 nameserver 2001:db8:c::35",
            "tcp-segmentation-offload: on",
        ],
    );
    lab.sh("vm1", "ping -c 1 -W 10 169.254.0.1; ping -c 1 -W 10 -s 4000 203.0.113.2");
}

fn shown(lab: &TestLab) {
    for (topic, key, says) in [
        ("ports", "ports", "vm1 up"),
        ("locations", "locations", "default 198.51.100.1 VM here"),
        ("sids", "sids", "fc00:0:1:0:5:: dt4 0 0"),
        ("holds", "holds", "vm1 hold"),
        ("runtime", "workers", "worker cpu received handed off 0 any"),
        ("drops", "drops", "guest-router not-for-router"),
        ("graph", "nodes", r#""fwp" -> "fw" [label="end"];"#),
    ] {
        assert_says(&lab.sh("host1", &format!("segue show {topic}")), &[says]);
        assert!(lab.json("host1", &format!("segue show {topic} --json"))[key][0].is_object());
    }
    assert_says(&lab.sh("gw1", "segue show graph | dot -Tsvg"), &[">exit</text>"]);
    assert_says(&lab.sh("host1", "segue top -c 1 --interval-ms 100"), &["Controller connected"]);
    let view = lab.json("host1", "segue top -c 1 --json");
    assert!(view["ports"].as_array().unwrap().iter().all(|port| port["sent_per_s"] != 0), "{view}");
}

fn traced(lab: &TestLab) {
    let traces = lab
        .sh("gw1", "timeout 20 segue trace -c 3 --address 198.51.100.0/24 --protocol udp --json");
    assert_eq!(traces.lines().count(), 3);
    for line in traces.lines() {
        let trace: segue_api::watch::Trace = serde_json::from_str(line).unwrap();
        let nodes: Vec<_> = trace.steps.iter().map(|step| step.node.as_str()).collect();
        let way = "outside-input ethernet-input ipv4-input edge locate steer h-encaps lookup rewrite uplink-output";
        assert_eq!(nodes.join(" "), way);
    }
    let text = lab.sh("host1", "timeout 20 segue trace --vm vm1 --address 203.0.113.2");
    assert_says(
        &text,
        &["srh (fc00:0:1:0:1::) left 0 | 203.0.113.2 > 198.51.100.1 udp", "port-output"],
    );
    assert_says(&lab.complaint("host1", "segue trace --vm vm9"), &["vm9 has no port here"]);

    // One that is given up makes way for the next.
    lab.sh("gw1", "timeout 0.3 segue trace --port 1 || true");
    let _stray = knock(lab);
    assert_says(
        &lab.sh("gw1", "timeout 20 segue trace --address 198.51.100.99"),
        &["exit DROP no-location"],
    );
}

fn knock(lab: &TestLab) -> segue_lab::Running {
    let mut ping = lab.command("client").unwrap();
    segue_lab::Running::spawn(ping.args("ping -q -i 0.05 -w 60 198.51.100.99".split(' '))).unwrap()
}

fn captured(lab: &TestLab) {
    let fields =
        "tshark -r - -T fields -e frame.interface_name -e ipv6.dst -e ip.dst -e frame.comment";
    let both = lab
        .sh("gw1", &format!("timeout 20 segue capture -c 200 --address 198.51.100.1 | {fields}"));
    assert_eq!(both.lines().count(), 200);
    assert_says(
        &both,
        &["outside-input 198.51.100.1", "uplink-output fc00:0:1:0:1:: 198.51.100.1"],
    );
    let _stray = knock(lab);
    let drops = lab.sh("gw1", &format!("segue capture --drops --seconds 1 | {fields} | sort -u"));
    assert_eq!(drops, "exit\t\t198.51.100.99\tdropped: no-location\n");
}

fn reloaded(lab: &TestLab) {
    let file = lab.directory.join("host1.toml").display().to_string();
    let limit = || lab.report("host1").unwrap().ports[0].hold_limit;
    lab.sh(
        "host1",
        &format!("printf 'advertise_s = 4\\n[hold]\\npackets = 70000\\n' >> {file}; segue reload"),
    );
    assert_eq!(limit(), 70_000);
    lab.sh("vm1", "timeout 20 tcpdump -n -c 1 -i eth0 'icmp6 and ip6[40] == 134'");

    let edit = |how: &str| format!("sed -i '{how}' {file}; segue reload");
    let said = lab.complaint("host1", &edit("s/70000/80000/; s/mtu = 1500/mtu = 1400/"));
    assert_says(&said, &["only a restart changes mtu"]);
    assert_says(
        &lab.complaint("host1", &edit("s/mtu = 1400/mut = 1500/")),
        &["host1.toml:6: unknown field `mut`"],
    );
    assert_eq!(limit(), 70_000);

    lab.sh(
        "host1",
        &format!("sed -i 's/mut = /mtu = /' {file}; printf '[capacity]\\nvms = 7\\n' >> {file}"),
    );
    signal(lab.pid("host1").unwrap().unwrap(), Signal::HUP);
    wait_until("the controller knows the new capacity", 20, || {
        let host = &lab.json("controller", "segue node list --json")["nodes"][1];
        Ok((host["capacity"]["vms"] == 7 && host["connected"] == true).then_some(()))
    })
    .unwrap();
    assert_eq!(limit(), 80_000);
}

fn scraped(lab: &TestLab) {
    let local = format!("--unix-socket {}/controller.sock http://segue", lab.directory.display());
    for (place, from, says) in [
        ("host2", "http://[::1]:9464", r#"segue_port_up{vm="vm1"} 1"#),
        (
            "gw1",
            "http://[::1]:9464",
            r#"segue_dropped_packets_total{node="exit",reason="no-location"}"#,
        ),
        ("controller", &local, r#"segue_moves_total{outcome="completed"} 1"#),
    ] {
        let scrape = format!("curl --silent --fail --globoff --noproxy '*' {from}/metrics");
        assert_says(&lab.sh(place, &scrape), &[says]);
        assert_eq!(lab.sh(place, &format!("{scrape} | promtool check metrics 2>&1")), "");
    }
}

#[test]
fn apply_shows_what_differs_changes_only_that_and_points_at_a_mistake() {
    let lab = without_guests();
    let file = lab.directory.join("fleet.toml");
    let example = include_str!("../../../examples/fleet.toml");
    let apply = |text: String, flags: &str| {
        std::fs::write(&file, text).unwrap();
        lab.sh("controller", &format!("segue apply {} {flags} 2>&1 || true", file.display()))
    };
    assert_says(
        &apply(example.into(), "--dry-run"),
        &["+ network red id: 1", "+ vm web", "a dry run"],
    );
    assert_eq!(lab.json("controller", "segue vm list --json"), json!({"vms": []}));
    assert_says(&apply(example.into(), ""), &["4 changed"]);

    let respelt = (example.replace("52:54:00:00:00:1a", "5254.0000.001A"))
        .replace("\"2001:db8:1::10\"", "\"[2001:0DB8:1:0:0:0:0:0010]\"")
        .replace('\n', "\r\n");
    assert_eq!(apply(format!("\u{feff}{respelt}"), ""), "Nothing to change\n");
    let changed = apply(example.replace("198.51.100.10", "198.51.100.11"), "");
    assert_eq!(changed, "~ vm web\n    ipv4: \"198.51.100.10\" -> \"198.51.100.11\"\n1 changed\n");

    let line = |start: &str| 1 + example.lines().position(|line| line.starts_with(start)).unwrap();
    for (from, to, at, complaint) in [
        ("\"red\"", "\"rde\"", "[vms.db]", "VM db: there is no network called rde"),
        ("ipv6 =", "ipv5 =", "ipv6", "unknown field `ipv5`"),
        ("198.51.100.10", "198.51.100.256", "ipv4", "\"198.51.100.256\" is not a valid address"),
    ] {
        let said = apply(example.replace(from, to), "");
        assert_says(&said, &[&format!("fleet.toml:{}: {complaint}", line(at))]);
    }
    let twice =
        format!("{example}[vms.twin]\nmac = \"52:54:00:00:00:1c\"\nipv6 = \"2001:db8:1::10\"");
    let check = format!("segue check {}", file.display());
    for refusal in [apply(twice, ""), lab.complaint("controller", &check)] {
        assert_says(&refusal, &["fleet.toml:", "2001:db8:1::10 already belongs to"]);
    }
    assert_says(&apply(String::new(), "--prune"), &["it declares nothing"]);
    assert_says(&apply("[networks.red]\nid = 1".into(), "--prune"), &["- vm db - vm web"]);
    lab.sh("controller", "segue network add blue --id 2 --dns 10.0.0.53; segue network remove red");
    assert_says(
        &lab.sh("controller", "segue network list"),
        &["domain blue 2 routed 10.0.0.53 - default 0"],
    );
    let chosen = "for name in green pink blue; do segue network add $name; done";
    assert_says(
        &lab.sh("controller", chosen),
        &["green 1 routed", "pink 3 routed", "blue 2 routed"],
    );
}

#[test]
fn the_examples_are_valid_with_and_without_their_commented_keys() {
    let lab = without_guests();
    lab.sh("gw1", "ip link set eth1 mtu 1556");
    for (role, example) in [
        ("host", include_str!("../../../examples/host.toml")),
        ("gateway", include_str!("../../../examples/gateway.toml")),
        ("controller", include_str!("../../../examples/controller.toml")),
    ] {
        let is_setting = |line: &&str| !line.starts_with(' ') && !line.is_empty();
        let all =
            example.lines().map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line));
        for text in [example.to_owned(), all.collect::<Vec<_>>().join("\n")] {
            let file = lab.identity("gw1").with_file_name("example.toml");
            std::fs::write(
                &file,
                text.replace("ctl.pem", "controller.pem").replace("west.pem", "admin.pem"),
            )
            .unwrap();
            assert_eq!(
                lab.json("gw1", &format!("segue check --json {}", file.display()))["role"],
                role
            );
        }
    }
}

#[test]
fn the_doctor_passes_a_sound_host_and_says_how_to_mend_a_broken_one() {
    let lab = without_guests();
    let doctor = format!("segue doctor --config {}/host1.toml", lab.directory.display());
    assert_says(&lab.sh("host1", &doctor), &["ok controller: answers", "ok daemon: running"]);
    let powerless = format!("setpriv --bounding-set -net_raw {doctor}");
    assert_says(&lab.complaint("host1", &powerless), &["FAIL capabilities: CAP_NET_RAW missing"]);
    lab.kill("controller").unwrap();
    lab.sh("fabric", "ip link set host1 down");
    let said = lab.complaint("host1", &doctor);
    assert_says(
        &said,
        &["FAIL eth0: down -> ip link set eth0 up", "FAIL controller: cannot reach"],
    );
    lab.kill("host1").unwrap();
    lab.sh("host1", "ip link set eth0 mtu 1500");
    assert_says(&lab.complaint("host1", &doctor), &["ip link set eth0 mtu 1580"]);
}

#[test]
fn workers_are_pinned_and_logs_can_be_json() {
    let lab = without_guests();
    lab.kill("host1").unwrap();
    let file = lab.directory.join("host1.toml").display().to_string();
    lab.sh("host1", &format!("sed -i 's/workers = 1/cpus = [0]/' {file}"));
    let script = format!("exec segue host --config {file} --log-format json 2>&1");
    let mut host =
        segue_lab::Running::spawn(lab.command("host1").unwrap().args(["sh", "-c", &script]))
            .unwrap();
    let mut lines = std::iter::repeat_with(|| host.json::<Value>().unwrap());
    let line = lines.find(|line| line["message"] == "forwarding").unwrap();
    assert_eq!([&line["name"], &line["level"]], ["host1", "INFO"]);
    let status =
        format!("grep -h -e ^Name -e ^Cpus_allowed_list /proc/{}/task/*/status", host.id());
    assert_says(&lab.sh("host1", &status), &["worker-0 Cpus_allowed_list: 0 "]);
}

mod soak {
    use super::*;

    #[test]
    fn the_tools_show_a_stock_guests_traffic_and_disturb_none_of_it() {
        let lab = up(Options { workers: 2, ..Options::default() });
        let flows = [
            lab.udp("client", "vm1", V4, 500).unwrap(),
            lab.udp("vm1", "client", V6, 500).unwrap(),
        ];
        configured_itself(&lab);
        shown(&lab);
        traced(&lab);
        captured(&lab);
        reloaded(&lab);
        let id = lab.migrate("vm1", "host2", Mode::ZeroLoss).unwrap().id.0;
        for daemon in ["controller", "gw1", "host1", "host2"] {
            assert_says(&lab.log_tail(daemon), &[&format!("move_id={id} vm=vm1")]);
        }
        scraped(&lab);
        assert_whole(flows);

        // Duplicate address detection has succeeded at boot, and does so again on the new host.
        lab.sh(
        "vm1",
        "ip address delete 2001:db8:1::1/128 dev eth0; ip address add 2001:db8:1::1/128 dev eth0",
    );
        wait_until("the address is in use again", 20, || {
            Ok((!lab.sh("vm1", "ip -6 address show eth0").contains("tentative")).then_some(()))
        })
        .unwrap();
        lab.sh("vm1", "arping -D -c 1 -w 1 -I eth0 198.51.100.1");
    }
}
