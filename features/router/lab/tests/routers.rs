use super::{secrecy::overhear, *};

#[test]
fn the_agent_finds_what_the_data_plane_cannot_apply() {
    let lab = without_guests();
    let survey = || lab.within("fabric", segue_router::datapath::Obstacles::survey).unwrap();
    lab.sh("fabric", "sysctl -w net.ipv4.ip_forward=1; nft add table inet t");
    let chain =
        |hook| format!("nft 'add chain inet t {hook} {{ type filter hook {hook} priority 0; }}'");
    lab.sh(
        "fabric",
        &format!(
            "{}; {}; nft add rule inet t input udp dport 9 drop",
            chain("input"),
            chain("forward")
        ),
    );
    for (change, undo, words) in [
        (
            "sysctl -w net.ipv4.ip_forward=0",
            "sysctl -w net.ipv4.ip_forward=1",
            ["IPv4", "forwarding is off"],
        ),
        (
            "ip -6 rule add to 3fff::/20 prohibit pref 9",
            "ip -6 rule delete pref 9",
            ["IPv6", "policy rules"],
        ),
        (
            "nft add rule inet t forward udp dport 9 drop",
            "nft flush chain inet t forward",
            ["everything", "firewall"],
        ),
    ] {
        assert_eq!(survey().are_absent(), [true; 2]);
        lab.sh("fabric", change);
        assert_says(&survey().problems().collect::<String>(), &words);
        lab.sh("fabric", undo);
    }
}

mod ci {
    use super::*;

    #[test]
    fn a_router_forwards_through_its_moves_and_inside_its_guest_it_would_pause() {
        let (kept, outcome) = run("router");
        assert!(kept && outcome["lost"] == 0 && outcome["duplicated"] == 0, "{outcome}");
        let [ours, control] = [0, 1].map(|index| &outcome["pauses"][index]["delivered"]);
        assert!(ours.as_u64() > Some(0) && control == 0, "{outcome}");
    }
}

mod soak {
    use segue_lab::{
        routers::{EAST, WEST},
        traffic::Family,
        wait_until,
    };

    use super::*;

    #[test]
    fn a_router_outlives_an_upgrade_a_crash_a_new_link_and_a_drain() {
        let lab = up(Options::router());
        lab.start_routing(0).unwrap();
        let east = EAST.loopback(Family::V4);
        let is_whole_across = |event: &dyn Fn()| {
            let flow = lab.udp_to("west", ("east", east), 200).unwrap();
            let_traffic_flow();
            event();
            let_traffic_flow();
            let tally = flow.finish().unwrap();
            assert!(tally.is_whole() && tally.sent > 0, "{tally:?}");
        };
        is_whole_across(&|| {
            ["host1", "gw1"].into_iter().for_each(|it| drop(lab.upgrade_if_possible(it).unwrap()))
        });

        // A host that has lost its table makes FRR give it again.
        lab.start_node("host1").unwrap();
        lab.await_route("host1", east, EAST).unwrap();
        wait_until("the data plane forwards", 60, || {
            lab.shell("west", &format!("ping -c 1 -W 1 {east}")).ok();
            Ok(lab.data_plane("host1", None)?.filter(|it| it.forwarded > 0))
        })
        .unwrap();

        // East is plugged into another node.
        let mover = format!("ip link set east netns {}", lab.pid("gw1.anchor").unwrap().unwrap());
        lab.sh("host3", &mover);
        assert!(lab.sh("controller", "segue router link r1 11 gw1:east").contains("gw1:east"));
        for (setting, problem) in [
            ("down", Some("gw1: east is down")),
            ("up mtu 1400", Some("gw1: long packets do not fit; raise east's MTU to 1500")),
            ("mtu 1500", None),
        ] {
            lab.sh("gw1", &format!("ip link set east {setting}"));
            let is_it = || Ok((lab.router()?.problems == problem.as_slice()).then_some(()));
            wait_until(&format!("the router's problem is {problem:?}"), 10, is_it).unwrap();
        }
        lab.await_neighbours("host1").unwrap();
        let trace = lab.sh("west", &format!("traceroute -n -q 1 {east}"));
        assert!(trace.contains(" 1  10.0.10.1") && trace.contains(" 2  10.0.255.11"), "{trace}");

        is_whole_across(&|| drop(lab.sh("controller", "segue drain host1")));
        assert!(
            lab.data_plane("host1", None).unwrap().is_none()
                && lab.router().unwrap().data_planes.len() == 1
        );
        let plan = lab.sh("controller", "segue consolidate --apply");
        assert!(!plan.contains("r1"), "it is alone: {plan}");
        assert!(lab.complaint("controller", "segue router remove r1").contains("--force"));
        assert!(lab.sh("controller", "segue router remove r1 --force").contains("Removed"));
    }

    #[test]
    fn an_attachments_link_state_reaches_frr_and_its_mtu_reaches_the_sender() {
        let lab = up(Options::router());
        lab.start_routing(0).unwrap();
        // No timer would make FRR take back the route to the link itself.
        let await_link = |is_up: bool| {
            let routes = || lab.sh("host1", "segue show routers --prefix 10.0.11.2");
            let is_so = || Ok((routes().contains("10.0.11.0/24") == is_up).then_some(()));
            wait_until(&format!("FRR has the link: {is_up}"), 10, is_so).unwrap()
        };
        await_link(true);
        lab.sh("host3", "ip link set east down");
        await_link(false);
        // Or a ping could pass by routes that are about to be withdrawn.
        wait_until("OSPF has told west", 30, || {
            let east = EAST.loopback(Family::V4);
            let known = lab.sh("host1", &format!("segue show routers --prefix {east}"));
            let is_gone = !known.contains(&format!("{east}/32"))
                && lab.sh("west", &format!("ip route show {east}")).is_empty();
            Ok(is_gone.then_some(()))
        })
        .unwrap();
        lab.sh("host3", "ip link set east up mtu 1400");
        await_link(true);
        lab.await_neighbours("host1").unwrap();
        for family in Family::BOTH {
            let east = EAST.loopback(family);
            lab.await_route("host1", east, EAST).unwrap();
            wait_until("east answers", 30, || {
                Ok(lab.shell("west", &format!("ping -c 1 -W 1 {east}")).ok())
            })
            .unwrap();
            if family == Family::V4 {
                // By a route, which leaves OSPF alone.
                let ([_, west], [_, router]) = (WEST.on_link(2), EAST.on_link(1));
                lab.sh("east", &format!("ip route add {west} via {router} mtu 1400"));
                lab.sh("west", &format!("ping -c 1 -W 2 -M dont -s 1450 {east}"));
            }
            let said = lab.sh("west", &format!("ping -c 1 -W 2 -M do -s 1450 {east} || :"));
            assert!(said.replace(' ', "").contains("mtu=1400"), "{said}");
        }
    }

    #[test]
    fn a_guests_policy_rule_and_its_ip_forward_hold_for_transit_packets() {
        let lab = up(Options::router());
        lab.start_routing(0).unwrap();
        let east = EAST.loopback(Family::V4);
        let passes = || lab.shell("west", &format!("ping -c 1 -W 1 {east}")).is_ok();
        let await_problem = |words: &str| {
            let is_it = |it: String| it.contains(words) && it.is_empty() == words.is_empty();
            wait_until(words, 10, || Ok(is_it(lab.router()?.problems.concat()).then_some(())))
                .unwrap()
        };
        let forward = |value| format!("echo {value} >/proc/sys/net/ipv4/ip_forward");
        for (change, undo, words) in [
            (
                format!(
                    "ip route add unreachable {east} table 9; ip rule add iif ge10 table 9 pref 9"
                ),
                "ip rule delete pref 9".into(),
                "policy rules",
            ),
            (forward(0), forward(1), "forwarding is off"),
        ] {
            assert!(passes());
            lab.sh("r1", &change);
            await_problem(words);
            assert!(!passes());
            lab.sh("r1", &undo);
            await_problem("");
        }
    }

    #[test]
    fn no_upgrade_breaks_a_routers_move_and_a_consolidation_moves_it() {
        let lab = up(Options::router());
        lab.start_routing(0).unwrap();
        let flow = lab.udp_to("west", ("east", EAST.loopback(Family::V4)), 200).unwrap();
        let controller = lab.pid("controller").unwrap().unwrap();
        std::thread::scope(|scope| {
            let moving = scope.spawn(|| lab.sh("controller", "segue migrate r1 host2"));
            let has_two = || Ok(lab.data_plane("host2", None)?.map(drop));
            wait_until("the data plane is cloned", 120, has_two).unwrap();
            signal(controller, Signal::STOP);
            let refusals = ["host1", "host2"].map(|host| lab.upgrade(host).err());
            signal(controller, Signal::CONT);
            assert!(
                refusals.iter().all(|it| format!("{it:?}").contains("r1 is moving")),
                "{refusals:?}"
            );
            moving.join().unwrap();
        });

        // The host of an attachment is in use.
        let moves = lab.sh("controller", "segue consolidate --apply");
        assert!(lab.data_plane("host3", None).unwrap().is_some(), "{moves}");
        assert!(lab.data_plane("host2", None).unwrap().is_none(), "{moves}");
        let tally = flow.finish().unwrap();
        assert!(tally.is_whole() && tally.sent > 0, "{tally:?}");
    }

    #[test]
    fn a_router_that_forwards_in_its_guest_without_the_hold_loses_packets() {
        let (kept, control) = run("router --moves 1 --mode no-buffer");
        assert!(!kept && control["lost"].as_u64() > Some(0), "{control}");
    }

    #[test]
    fn a_routers_clone_is_not_in_a_capture() {
        let lab = up(Options::router());
        lab.start_routing(0).unwrap();
        let mut said = String::new();
        let (bytes, is_found) = overhear(&lab, "host2", "is_catching_up", || {
            said = lab.sh("controller", "segue migrate r1 host2");
        });
        assert_says(&said, &["r1 moved from host1 to host2"]);
        assert!(bytes > 20 << 20 && !is_found, "{bytes} bytes");
    }
}
