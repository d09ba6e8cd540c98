use segue_api::Mode;
use segue_lab::wait_until;

use super::*;

fn await_drops(lab: &TestLab, node: &str, reason: &str) {
    wait_until(&format!("{node} counts {reason}"), 20, || {
        Ok((lab.report(node)?.drops(reason) > 0).then_some(()))
    })
    .unwrap();
}

/// The addresses that answered a traceroute, in order.
fn hops(lab: &TestLab, place: &str, arguments: &str) -> Vec<String> {
    let route = lab.sh(place, &format!("traceroute -n -q 1 -w 1 -m 6 {arguments}"));
    route.lines().skip(1).filter_map(|line| Some(line.split_whitespace().nth(1)?.into())).collect()
}

#[test]
fn sids_answer_ping_and_traceroute_inside_the_fabric_only() {
    let lab = without_guests();
    for function in segue_api::Function::ALL {
        let sid = lab.node("host1").unwrap().locator().sid(function).0.to_string();
        lab.sh("controller", &format!("ping -c 1 -W 10 {sid}"));
        assert_eq!(hops(&lab, "controller", &sid), ["fc00:f:200::1", &sid]);
    }
    lab.sh("client", "! ping -c 1 -W 1 fc00:0:2:0:3::");
    assert_eq!(lab.report("gw1").unwrap().drops("fabric-address"), 1);
    assert_eq!(lab.report("host2").unwrap().totals.received, 0);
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
    assert!(
        counts.matches("_xdp_redirect: ").count() > 1 && !counts.contains("_xdp_redirect: 0\n"),
        "{counts}"
    );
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
        ("mtu = 1500", "mtu = 9001", "x.toml:6: mtu is 9001; it must be from 1280 to 9000"),
        (
            "[ports]",
            "[ports]\nfeatures = '0.9'",
            "x.toml:15: unknown variant `0.9`, expected `0.1` or `0.2`",
        ),
        ("mtu = 1500", "mut = 1500", "x.toml:6: unknown field `mut`"),
        (
            "fc00::/16",
            "fd00::/16",
            "x.toml:3: locator fc00:0:1::/48 is in none of the fabric prefixes",
        ),
        (
            "[ports]",
            "[hold]\npackets = 0\n[ports]",
            "x.toml:15: packets is 0; it must be from 1 to",
        ),
    ] {
        let result = check(good.replace(from, to));
        let said = String::from_utf8_lossy(&result.stderr);
        assert!(!result.status.success() && said.contains(complaint), "{said}");
    }
    let route = "[[routes]]\nprefix = '::/0'\nsegments = ['fc00:0:9::']";
    let said = String::from_utf8(check(format!("{good}\n{route}\nnetwork = 1")).stderr).unwrap();
    assert!(said.contains("a tenant's routes belong on the gateways"), "{said}");
    let said = lab.reconfigure("gw1", route).unwrap_err().to_string();
    assert!(said.contains("::/0 contains 2001:db8:c::1, the address of eth1"), "{said}");

    lab.kill("host1").unwrap();
    lab.sh("host1", "ip link set eth0 mtu 9217");
    let said = String::from_utf8(check(good).stderr).unwrap();
    assert!(
        said.contains("has MTU 9217; it needs at least 1580") && said.contains("at most 9216"),
        "{said}"
    );
}

mod ci {
    use super::*;

    #[test]
    fn linux_understands_our_errors_and_fragments_pass_both_ways() {
        let lab = up(Options::default());
        // The host answers in the VM's name.
        assert_eq!(
            hops(&lab, "client", "2001:db8:1::1"),
            ["2001:db8:c::1", "2001:db8:1::1", "2001:db8:1::1"]
        );
        // A tunnel hides the fabric, and the host has no IPv4 address.
        assert_eq!(
            hops(&lab, "client", "198.51.100.1"),
            ["203.0.113.1", "192.0.0.8", "198.51.100.1"]
        );
        lab.sh("client", "ping -c 1 -W 10 -s 9000 2001:db8:1::1");
        lab.sh("vm1", "ping6 -c 1 -W 10 fe80::1%eth0");

        for (place, interface) in
            [("client", "eth0"), ("outside", "client"), ("outside", "gw1"), ("gw1", "eth1")]
        {
            lab.sh(place, &format!("ip link set {interface} mtu 1560"));
        }
        lab.sh("client", "ping -c 1 -W 10 -M dont -s 1510 198.51.100.1");
        for vm in ["2001:db8:1::1", "198.51.100.1"] {
            let route = lab.sh(
                "client",
                &format!("ping -c 1 -W 1 -M do -s 1510 {vm} && exit 1; ip route get {vm}"),
            );
            assert!(route.contains(" mtu 1500"), "{route}");
        }
    }
}

mod soak {
    use super::*;

    #[test]
    fn flows_spread_over_uplinks_and_gateways_keep_their_order_in_a_move_and_leave_a_dead_link() {
        let lab = up(Options { uplinks: 2, gateways: 2, workers: 2, ..Options::default() });
        let counts = |node: &str| lab.report(node).unwrap().uplinks;
        let spray = |place: &str, to: &str| {
            lab.sh(
                place,
                &format!("bash -c 'for port in {{1..64}}; do echo > /dev/udp/{to}/$port; done'"),
            )
        };
        // The guest's answers are flows of their own.
        spray("client", "198.51.100.1");
        lab.sh("vm1", "for port in $(seq 32); do nc -w 5 203.0.113.2 $port 2>&1 || true; done");
        for node in ["host1", "gw1"] {
            assert!(
                counts(node)[..2].iter().all(|it| it.sent > 0 && it.received > 0),
                "{:?}",
                counts(node)
            );
        }
        assert!(counts("gw2")[2].sent > 0);

        let ways = [("client", "vm1"), ("client2", "vm1"), ("vm1", "client")];
        let flows =
            [V4, V6].map(|family| ways.map(|(from, to)| lab.udp(from, to, family, 500).unwrap()));
        lab.migrate("vm1", "host2", Mode::ZeroLoss).unwrap();
        lab.migrate("vm1", "host1", Mode::ZeroLoss).unwrap();
        assert_whole(flows.into_iter().flatten());

        lab.sh("fabric", "ip link set gw1-2 down");
        let_traffic_flow();
        let delivered = || lab.report("host1").unwrap().ports[0].to_guest;
        let before = delivered();
        spray("client", "198.51.100.1");
        wait_until("all have come by the other uplink", 20, || {
            Ok((delivered() >= before + 64).then_some(()))
        })
        .unwrap();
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
}
