//! Grafts, and their failures, with FRR and BIRD as the peers.

use std::{fs, thread::sleep};

use segue_api::{Mode, Phase};
use segue_lab::{
    Running,
    bgp::{Router, Routers, SESSION},
    guest::light::LightGuest,
    wait_until,
};
use segue_testkit::eventually;

use super::{
    gateways::{cut_outside, until},
    secrecy::overhear,
    *,
};

/// What the target logs as it ends each step. After the last, it alone has the session.
const STEPS: [&str; 7] = [
    "the session is configured",
    "the source has connected",
    "the routes have been copied",
    "the routes are in force",
    "the connection has come",
    "the connection is restored",
    "the address is announced",
];

/// Gives gw2 a signal as it ends a step of its next graft.
fn ambush(lab: &Lab, step: usize, signal: &str) -> Running {
    let tasks = fs::read_dir(format!("/proc/{}/task", lab.pid("gw2").unwrap().unwrap())).unwrap();
    let is_speaker = |task: &std::path::PathBuf| {
        fs::read_to_string(task.join("comm")).is_ok_and(|it| it == "bgp\n")
    };
    let task = tasks.map(|task| task.unwrap().path()).find(is_speaker).unwrap();
    let mut strace = Command::new("strace");
    strace.args(["-qq", "-o", "/dev/null", "-e", "trace=write", "-e"]);
    strace.arg(format!("inject=write:signal={signal}:when={}", step + 1));
    strace.arg("-P").arg(lab.directory.join("gw2.log")).arg("-p").arg(task.file_name().unwrap());
    let strace = Running::spawn(&mut strace).unwrap();
    let is_traced =
        || Ok((!fs::read_to_string(task.join("status"))?.contains("TracerPid:\t0")).then_some(()));
    wait_until("strace has attached", 10, is_traced).unwrap();
    sleep(Duration::from_millis(100));
    strace
}

#[track_caller]
fn assert_never_down(routers: &Routers<'_>) {
    let account = routers.account(routers.peerings[0]).unwrap();
    assert!(account.is_up && account.times_established == 1, "{account:?}");
}

/// The gateways have the peer's routes, and the peer theirs, as a new session would.
#[track_caller]
fn assert_as_fresh(lab: &Lab, routers: &Routers<'_>) {
    routers.churn(false).and_then(|()| routers.settle()).unwrap();
    assert_never_down(routers);
    let tables = || {
        (
            routers.table(routers.peerings[0]).unwrap(),
            ["gw1", "gw2"].map(|it| lab.routes(it).unwrap()),
        )
    };
    let before = tables();
    routers.reset(routers.peerings[0]).unwrap();
    assert!(before == tables() && before.0.len() > 100);
}

mod ci {
    use super::*;

    #[test]
    fn a_session_moves_there_and_back_unseen_by_frr_and_by_bird() {
        let (has_held, outcome) = run("graft");
        assert!(has_held, "{outcome}");
        assert!(outcome["sent"].as_u64() > Some(8000) && outcome["lost"] == 0, "{outcome}");
        assert_eq!(outcome["moves"].as_array().unwrap().len(), 8);
        assert_eq!(
            [&outcome["routers"][0]["router"], &outcome["routers"][1]["router"]],
            ["FRR", "BIRD"]
        );
    }

    #[test]
    fn bfd_outlasts_a_graft_and_an_upgrade_and_ends_the_session_on_a_dead_link() {
        let lab = two_gateways();
        for router in [Router::Frr, Router::Bird] {
            let routers = lab.start_routers(router, 200).unwrap();
            let peering = routers.peerings[0];
            routers.use_bfd(peering).unwrap();
            for gateway in ["gw2", "gw1"] {
                assert_eq!(lab.graft(gateway, Mode::ZeroLoss).unwrap().phase, Phase::Completed);
                let_traffic_flow();
                lab.upgrade_if_possible(gateway).unwrap();
                let_traffic_flow();
            }
            let account = routers.account(peering).unwrap();
            assert!(account.is_up && account.times_established == 1, "{router}: {account:?}");

            // The hold time is 90 s.
            cut_outside(&lab, "client", true);
            until(&format!("{router} and the gateway have ended the session"), 2, || {
                lab.bgp_session("gw1", segue_lab::bgp::SESSION).unwrap().state != "established"
                    && !routers.account(peering).unwrap().is_up
            });
            cut_outside(&lab, "client", false);
        }
    }
}

mod soak {
    use super::*;

    #[test]
    fn the_session_survives_the_targets_death_or_stall_at_each_step() {
        let lab = two_gateways();
        let routers = lab.start_routers(Router::Bird, 2000).unwrap();
        routers.churn(true).unwrap();
        let stalls = [(3, "STOP"), (6, "STOP")];
        for (step, how) in (0..STEPS.len()).map(|step| (step, "KILL")).chain(stalls) {
            let log = || fs::read_to_string(lab.directory.join("gw2.log")).unwrap();
            let (pid, strace, start) =
                (lab.pid("gw2").unwrap().unwrap(), ambush(&lab, step, how), log().len());
            let record = lab.graft("gw2", Mode::ZeroLoss).unwrap();
            let said = log().split_off(start);
            let reached = STEPS.iter().take_while(|it| said.contains(*it)).count();
            assert!(
                record.phase == Phase::Failed && [step, step + 1].contains(&reached),
                "{how} {step}: {record:?}\n{said}"
            );
            drop(strace);
            match how {
                "KILL" => lab.start_node("gw2").unwrap(),
                _ => signal(pid, Signal::CONT),
            }
            // So that it logs nothing else during the next.
            wait_until("gw2 has just its own sessions", 20, || {
                let report = lab.bgp("gw2")?;
                Ok((report.serving
                    && report.sessions.iter().map(|it| &*it.state).eq(["established"; 2]))
                .then_some(()))
            })
            .unwrap();
            assert_eq!(lab.bgp_session("gw1", SESSION).unwrap().state, "established");
            assert_never_down(&routers);
        }
        assert_eq!(lab.graft("gw2", Mode::ZeroLoss).unwrap().phase, Phase::Completed);
        assert_as_fresh(&lab, &routers);
    }

    #[test]
    fn a_stranger_that_connects_before_the_source_does_not_spoil_a_graft() {
        let lab = two_gateways();
        let routers = lab.start_routers(Router::Bird, 100).unwrap();
        let listeners = || lab.sh("gw2", "ss -Hltn6 | awk '{print $4}'");
        let (before, source) = (listeners(), lab.pid("gw1").unwrap().unwrap());
        signal(source, Signal::STOP);
        std::thread::scope(|scope| {
            let graft = scope.spawn(|| lab.graft("gw2", Mode::ZeroLoss).unwrap());
            let invitation = || {
                Ok(listeners()
                    .lines()
                    .find(|it| !before.contains(it) && !it.ends_with(":179"))
                    .map(String::from))
            };
            let address = wait_until("the target listens", 3, invitation).unwrap();
            let path = address.replace('[', "").replace("]:", "/");
            lab.sh(
                "gw1",
                &format!(
                    "bash -c 'echo not the token at all > /dev/tcp/{path}; : > /dev/tcp/{path}'"
                ),
            );
            signal(source, Signal::CONT);
            assert_eq!(graft.join().unwrap().error, None);
        });
        assert_never_down(&routers);
    }

    #[test]
    fn a_shutdown_in_the_place_of_a_graft_is_seen_by_both_routers_and_loses_packets() {
        let (has_held, outcome) = run("graft --mode reactive");
        assert!(!has_held && outcome["lost"].as_u64() > Some(0), "{outcome}");
        assert_eq!([&outcome["routers"][0]["drops"], &outcome["routers"][1]["drops"]], [2, 2]);
    }

    #[test]
    fn two_hundred_grafts_while_the_peer_sends_its_table_again_and_again() {
        let lab = two_gateways();
        let routers = lab.start_routers(Router::Bird, 20_000).unwrap();
        routers.churn(true).unwrap();
        for to in ["gw2", "gw1"].into_iter().cycle().take(200) {
            lab.sh("client", "birdc reload upstream");
            assert_eq!(lab.graft(to, Mode::ZeroLoss).unwrap().error, None);
        }
        assert_as_fresh(&lab, &routers);
    }

    #[test]
    fn a_gateway_is_drained_and_replaced_and_upgraded_and_only_a_shutdown_loses_packets() {
        let lab = two_gateways();
        let (guest, routers) = (
            LightGuest::boot(&lab, "host1").unwrap(),
            lab.start_routers(Router::Bird, 2000).unwrap(),
        );
        let probe = || guest.probe(1000, Duration::from_millis(500)).unwrap();
        let flow = probe();
        routers.churn(true).unwrap();
        let tables = lab.directory.join("gw1.sock.tables");
        let stale = fs::read(&tables).unwrap();
        assert!(lab.sh("gw1", "segue drain gw1 --dry-run").contains("upstream  gw2"));
        // The switch is slow to learn where the MAC has gone.
        let mac = lab.bgp_session("gw1", SESSION).unwrap().mac.unwrap();
        let pin = |to: &str| lab.sh("outside", &format!("bridge fdb replace {mac} dev {to}"));
        pin("gw1 master static sticky");
        let drained: Value =
            serde_json::from_str(&lab.sh("gw1", "segue drain gw1 --json")).unwrap();
        assert_eq!(
            [&drained["moves"][0]["session"], &drained["moves"][0]["phase"]],
            [SESSION, "completed"]
        );
        let received = || lab.report("gw1").unwrap().uplinks[1].received;
        let before = received();
        eventually(|| received() > before + 100);
        pin("gw2 master dynamic");
        assert_eq!(drained["staying"], serde_json::json!(["neighbour"]));
        for gateway in ["gw2", "gw1", "gw2"] {
            let since = |gateway| {
                lab.bgp(gateway)
                    .unwrap()
                    .sessions
                    .iter()
                    .map(|it| it.since_us.unwrap())
                    .collect::<Vec<_>>()
            };
            let before = since(gateway);
            lab.upgrade_if_possible(gateway).unwrap();
            assert_eq!(since(gateway), before);
        }
        for call in upgrades::answers(&lab, "gw1").iter().take(5).skip(2) {
            upgrades::install(&lab, &upgrades::killed_at_call(*call));
            assert!(
                lab.upgrade("gw2").unwrap_err().to_string().contains("the old process carries on")
            );
        }
        upgrades::install(&lab, &format!("exec {SEGUE} \"$@\""));
        assert_whole([flow]);

        // It starts anew without the controller, and both its file and its tables still have the session.
        lab.kill("controller").and_then(|()| lab.kill("gw1")).unwrap();
        fs::write(&tables, stale).unwrap();
        lab.launch_node("gw1").unwrap();
        let complaint = || Ok(lab.bgp_session("gw1", SESSION).ok().and_then(|it| it.last_error));
        assert!(
            wait_until("gw1 holds back", 10, complaint).unwrap().contains("another gateway has")
        );
        lab.start_controller("controller").unwrap();
        wait_until("gw1 is told", 20, || Ok(lab.bgp_session("gw1", SESSION).err())).unwrap();
        let listed = lab.sh("gw1", "segue sessions");
        assert!(
            listed.lines().last().unwrap().split_whitespace().skip(3).eq(["gw2", "gw1"]),
            "{listed}"
        );
        assert!(lab.routes("gw2").unwrap().len() > 1000);
        assert_as_fresh(&lab, &routers);

        lab.sh("gw1", "segue node release gw1");
        eventually(|| lab.bgp("gw1").unwrap().serving);
        let flow = probe();
        assert!(
            lab.sh("gw1", "segue graft upstream gw1 --mode reactive")
                .contains("it was set up anew")
        );
        routers.settle().unwrap();
        let (tally, account) =
            (flow.finish().unwrap(), routers.account(routers.peerings[0]).unwrap());
        assert!(tally.lost > 0 && account.times_established == 3, "{tally:?} {account:?}");

        lab.sh("gw1", "ip -o link | grep -o 'segue[0-9]*' | xargs -n 1 ip link delete");
        wait_until("the device is made again", 30, || {
            Ok((lab.bgp_session("gw1", SESSION)?.counts.drops == 1).then_some(()))
        })
        .unwrap();
        routers.settle().unwrap();
    }

    #[test]
    fn a_gateway_withdraws_when_it_alone_is_cut_off_from_the_controller_or_the_fabric() {
        let lab = two_gateways();
        let _routers = lab.start_routers(Router::Bird, 200).unwrap();
        let serving = || ["gw1", "gw2"].map(|gateway| lab.bgp(gateway).unwrap().serving);
        for (cut, seconds) in [(Lab::silence as fn(&Lab, &str, bool) -> _, 1), (Lab::cut_off, 12)] {
            cut(&lab, "gw2", true).unwrap();
            until("gw2 alone has withdrawn", seconds, || serving() == [true, false]);
            cut(&lab, "gw2", false).unwrap();
            until("both announce", 20, || serving() == [true; 2]);
        }
        lab.kill("controller").unwrap();
        for _ in 0..100 {
            std::thread::sleep(Duration::from_millis(100));
            assert_eq!(serving(), [true; 2]);
        }
    }

    #[test]
    fn a_grafts_routes_and_state_are_not_in_a_capture() {
        let lab = two_gateways();
        let _routers = lab.start_routers(Router::Bird, 10_000).unwrap();
        let graft = || assert_eq!(lab.graft("gw2", Mode::ZeroLoss).unwrap().error, None);
        let (bytes, is_found) = overhear(&lab, "gw2", "router_id", graft);
        assert!(bytes > 100_000 && !is_found, "{bytes} bytes");
    }
}
