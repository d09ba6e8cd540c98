use segue_lab::wait_until;

use super::*;

fn await_drops(lab: &TestLab, node: &str, reason: &str) {
    wait_until(&format!("{node} counts {reason}"), 20, || {
        Ok((lab.report(node)?.drops(reason) > 0).then_some(()))
    })
    .unwrap();
}

#[test]
fn packets_to_sids_from_the_client_and_from_a_guest_are_dropped_and_counted() {
    let lab = up(Options::default());
    for (place, node) in [("client", "gw1"), ("vm1", "host1")] {
        lab.sh(place, "! busybox ping6 -c 1 -W 1 fc00:0:2:0:3::");
        let shown = lab.sh(node, "segue show drops");
        assert!(
            shown.lines().any(|line| line.split_whitespace().take(3).eq([
                "locate",
                "fabric-address",
                "1"
            ])),
            "{shown}"
        );
    }
    assert_eq!(lab.report("host2").unwrap().totals.received, 0);
}

#[test]
fn linux_understands_our_hop_limit_errors_and_fragments_pass_both_ways() {
    let lab = up(Options::default());
    let route = lab.sh("client", "busybox traceroute6 -n -q 1 -w 2 -m 6 2001:db8:1::1");
    let hops: Vec<_> =
        route.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
    // The fabric's own error cannot reach the client: it has no route to the outside.
    assert_eq!(hops, ["2001:db8:c::1", "*", "fc00:f:1::2", "2001:db8:1::1"], "{route}");
    lab.sh("client", "busybox ping6 -c 1 -W 10 -s 9000 2001:db8:1::1");
    lab.sh("vm1", "ping6 -c 1 -W 10 fe80::1%eth0");
}

#[test]
fn the_kernel_keeps_the_uplink_and_its_routes_and_neighbours_are_followed() {
    let lab = up(Options::default());
    lab.sh("gw1", "busybox ping6 -c 1 -W 10 fc00:f:1::2");
    assert_eq!(lab.report("host1").unwrap().uplinks[0].received, 0);

    lab.sh("gw1", "ip route add blackhole fc00:0:1::/48");
    let knocking = lab.ping("client", "vm1", 100).unwrap();
    await_drops(&lab, "gw1", "no-route");
    lab.sh("gw1", "ip route replace fc00:0:1::/48 via fc00:f:101::77");
    await_drops(&lab, "gw1", "no-neighbour");
    let reached = lab.report("host1").unwrap().uplinks[0].received;
    lab.sh("fabric", "ip address add fc00:f:101::77/64 dev gw1");
    wait_until("packets arrive again", 20, || {
        Ok((lab.report("host1")?.uplinks[0].received > reached).then_some(()))
    })
    .unwrap();
    drop(knocking);

    // Entries that the kernel forgets are resolved again, and packets wait for that.
    let flows = lab.both_ways();
    for (node, interface) in [("gw1", "eth0"), ("gw1", "eth1"), ("host1", "eth0")] {
        lab.sh(node, &format!("ip neighbour flush dev {interface}"));
    }
    assert_whole(flows);
}

#[test]
fn every_receive_queue_is_served() {
    let lab = without_guests();
    lab.kill("gw1").unwrap();
    lab.sh("gw1", "ethtool -L eth1 rx 2 tx 2");
    lab.sh("outside", "ethtool -L gw1 rx 2 tx 2");
    lab.start_node("gw1").unwrap();
    // A veth picks the queue by the hash of the flow.
    lab.sh("client", "bash -c 'for port in {1..64}; do echo > /dev/udp/2001:db8:1::5/$port; done'");
    wait_until("all have arrived", 20, || {
        Ok((lab.report("gw1")?.drops("no-location") == 64).then_some(()))
    })
    .unwrap();
    let counts = lab.sh("gw1", "ethtool -S eth1");
    assert!(!counts.contains("_xdp_redirect: 0\n"), "{counts}");
}

#[test]
fn mistakes_in_a_configuration_are_reported_with_file_line_and_remedy() {
    let lab = without_guests();
    let (good, file) = (
        std::fs::read_to_string(lab.directory.join("host1.toml")).unwrap(),
        lab.directory.join("x.toml"),
    );
    let check = |text: String| {
        std::fs::write(&file, text).unwrap();
        lab.command("host1").unwrap().args(["segue", "check"]).arg(&file).output().unwrap()
    };
    assert!(check(good.clone()).status.success());
    for (from, to, complaint) in [
        ("eth0", "eht0", "x.toml:5: uplink \"eht0\" does not exist (found: lo, eth0)"),
        (
            "mtu = 1500",
            "mtu = 1501",
            "x.toml:5: uplink \"eth0\" has MTU 1580; it needs at least 1581",
        ),
        ("mtu = 1500", "mtu = 9000", "x.toml:6: mtu is 9000; it must be from 1280 to 3746"),
        ("mtu = 1500", "mut = 1500", "x.toml:6: unknown field `mut`"),
        (
            "fc00::/16",
            "fd00::/16",
            "x.toml:3: locator fc00:0:1::/48 is in none of the fabric prefixes",
        ),
        (
            "[ports]",
            "[hold]\npackets = 0\n[ports]",
            "x.toml:14: packets is 0; it must be from 1 to",
        ),
    ] {
        let result = check(good.replace(from, to));
        let said = String::from_utf8_lossy(&result.stderr);
        assert!(!result.status.success() && said.contains(complaint), "{said}");
    }
}
