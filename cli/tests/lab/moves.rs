use segue_api::{Mode, Move, Phase};
use segue_lab::{Running, block_on, wait_until};
use serde_json::json;

use super::*;

/// The scenario keeps its promise, and without the hold it loses packets and says so.
#[track_caller]
pub fn run_with_control(scenario: &str, in_order: bool) {
    let _turn = take_turn();
    let result = segue(&format!("lab run {scenario} --json")).output().unwrap();
    let outcome = json(&result);
    assert!(result.status.success(), "{outcome}");
    assert_eq!([&outcome["lost"], &outcome["duplicated"], &outcome["corrupted"]], [0, 0, 0]);
    assert!(
        outcome["scenario"] == scenario.split(' ').next().unwrap()
            && outcome["sent"] != 0
            && (outcome["reordered"] == 0 || !in_order)
    );

    let control =
        segue(&format!("lab run {scenario} --mode no-buffer --moves 1 --json")).output().unwrap();
    assert!(json(&control)["lost"] != 0 && !control.status.success());
    assert!(String::from_utf8_lossy(&control.stderr).contains("link-down"));
}

#[test]
fn a_guest_moves_there_and_back_under_udp_and_tcp_without_loss_or_reordering() {
    run_with_control("vm", true);
}

mod ci {
    use super::*;

    #[test]
    fn virsh_migrates_without_loss_and_without_a_hook() {
        run_with_control("libvirt --backports", true);
    }

    #[test]
    fn senders_everywhere_and_a_swap_lose_and_reorder_nothing() {
        run_with_control("east-west", true);
    }

    #[test]
    fn killing_the_controller_in_each_phase_loses_nothing() {
        run_with_control("controller-failover", false);
    }

    #[test]
    fn moves_that_fail_lose_nothing() {
        run_with_control("abort", true);
    }

    #[test]
    fn tcp_flows_with_linux_in_front_of_our_host_and_behind_our_gateway() {
        let (has_held, outcome) = run("linux-srv6");
        let streams = outcome["tcp"].as_array().unwrap().clone();
        assert!(has_held && streams.len() == 7, "{streams:?}");
        assert!(
            streams.iter().all(|it| it["bytes"] != 0 && it["sent_sha256"] == it["returned_sha256"])
        );
    }

    #[test]
    fn tenants_with_the_same_addresses_stay_apart_and_each_offence_is_counted() {
        let (has_held, outcome) = run("tenants");
        let refused = outcome["refused"].as_array().unwrap();
        assert!(has_held && outcome["lost"] == 0 && refused.len() == 13, "{outcome}");
        assert!(
            refused
                .iter()
                .all(|it| it["arrived"] == 0 && it["dropped"].as_u64() >= it["sent"].as_u64())
        );
    }

    #[test]
    fn the_demo_loses_packets_in_its_first_two_modes_and_none_in_the_last() {
        let _turn = take_turn();
        let result = segue("demo --json").output().unwrap();
        let runs = json(&result)["runs"].as_array().unwrap().clone();
        let losses: Vec<_> =
            runs.iter().map(|run| (run["mode"].as_str().unwrap(), run["lost"] != 0)).collect();
        assert_eq!(
            losses,
            [("reactive", true), ("no-buffer", true), ("zero-loss", false)],
            "{runs:?}"
        );
        assert!(result.status.success() && runs.iter().all(|run| run["duplicated"] == 0));
    }

    #[test]
    fn with_no_controller_the_handshake_waits_and_the_vm_keeps_running() {
        let lab = up(Options::default());
        let flows = lab.both_ways();
        lab.kill("controller").unwrap();
        let migration = lab.start_destination("vm1", "host2", Mode::ZeroLoss).unwrap();
        let unanswered = lab.qmp("vm1", "host2", "query-status", json!({})).unwrap_err();
        assert!(unanswered.to_string().contains("timed out"), "{unanswered}");
        lab.start_controller("controller").unwrap();
        migration.send().and_then(|()| migration.complete()).unwrap();
        lab.await_rest("vm1", "host2").unwrap();
        assert_whole(flows);
    }

    #[test]
    fn segue_migrate_shows_progress_can_be_cancelled_and_leaves_records_and_events() {
        let lab = up(Options::default());
        let flows = lab.both_ways();
        let command = |words: &str| {
            let mut command = lab.command("controller").unwrap();
            command.args(["sh", "-c", &format!("exec segue {words} 2>&1")]);
            Running::spawn(&mut command).unwrap()
        };
        let mut events = command("events");
        let limit = |bytes: u64| {
            lab.qmp("vm1", "host1", "migrate-set-parameters", json!({"max-bandwidth": bytes}))
                .unwrap()
        };
        limit(1 << 20);
        let mut cancelled = command("migrate vm1 host2");
        while !cancelled.line().unwrap().contains("% of memory copied") {}
        // The new process must take up the watch on QEMU.
        lab.upgrade_if_possible("host1").unwrap();
        signal(cancelled.id(), Signal::INT);
        let said = cancelled.finish().unwrap();
        assert!(said.contains("vm1 stays on host1: the move was cancelled"), "{said}");
        wait_until("the destination has gone", 20, || {
            Ok(lab.pid("vm1@host2")?.is_none().then_some(()))
        })
        .unwrap();

        limit(128 << 20);
        let moving = command("migrate vm1 host2 --bandwidth-mbps 400");
        let has_begun = || Ok(lab.latest_move("vm1").and_then(|it| it.progress));
        wait_until("memory is being copied", 30, has_begun).unwrap();
        // The new process must wait for the source's word.
        lab.upgrade_if_possible("host2").unwrap();
        let said = moving.finish().unwrap();
        assert!(said.contains("vm1 moved from host1 to host2"), "{said}");
        assert_whole(flows);
        assert_eq!(lab.pid("vm1@host1").unwrap(), None);

        let records = block_on(lab.controller().moves()).unwrap();
        assert_eq!(
            records.iter().map(|record| record.phase).collect::<Vec<_>>(),
            [Phase::Failed, Phase::Completed]
        );
        let Move { packets, pause_ms, phases, .. } = &records[1];
        assert!(
            packets.held > 0 && packets.released == packets.held && packets.dropped == 0,
            "{packets:?}"
        );
        assert!(pause_ms.is_some() && phases.len() == 4);
        while events.json::<Value>().unwrap()["phase"] != "completed" {}
    }
}

mod soak {
    use super::*;

    #[test]
    fn debian_12s_own_libvirt_migrates_without_loss() {
        run_with_control("libvirt", true);
    }

    #[test]
    fn a_drain_moves_every_vm_off_a_host_without_loss_and_a_dry_run_moves_none() {
        // vm1 and vm4 are on host1.
        let lab = up(Options { hosts: 3, vms: 4, ..Options::default() });
        ["vm2@host2", "vm3@host3"].iter().for_each(|qemu| lab.kill(qemu).unwrap());
        let flows =
            [lab.udp("client", "vm1", V6, 500).unwrap(), lab.udp("vm1", "vm4", V6, 500).unwrap()];
        let plan: Value =
            serde_json::from_str(&lab.sh("controller", "segue drain host1 --dry-run --json"))
                .unwrap();
        assert_eq!(
            plan["steps"],
            json!([{"vm": "vm1", "to": "host2"}, {"vm": "vm4", "to": "host3"}])
        );
        assert_eq!(lab.latest_move("vm1"), None);

        lab.sh("controller", "segue drain host1");
        assert_eq!(
            [("vm1", "host2"), ("vm4", "host3")]
                .map(|(vm, host)| lab.await_rest(vm, host).unwrap().phase),
            [Phase::Completed; 2]
        );
        assert_whole(flows);
        assert_eq!(lab.sh("controller", "segue drain host1"), "host1 has nothing to move\n");
    }

    #[test]
    fn a_silent_guest_is_reachable_on_a_fresh_host_with_empty_neighbour_caches() {
        // Without guest_announce, QEMU sends SEND_RARP. The other tests have it on, and Segue dialling.
        let lab = up(Options {
            nic: vec!["guest_announce=off".into()],
            segue_listens: true,
            ..Options::default()
        });
        let flow = lab.udp("client", "vm1", V6, 2000).unwrap();
        // A guest that has just booted repeats its multicast listener reports, up to a second apart.
        let spoken = || lab.report("host1").unwrap().ports[0].from_guest;
        wait_until("the guest is silent", 60, || {
            let before = spoken();
            std::thread::sleep(Duration::from_secs(2));
            Ok((spoken() == before).then_some(()))
        })
        .unwrap();
        lab.kill("host2").unwrap();
        lab.sh("host2", "ip neighbour flush dev eth0");
        lab.start_node("host2").unwrap();
        lab.sh("fabric", "ip neighbour flush dev host2");
        lab.migrate("vm1", "host2", Mode::ZeroLoss).unwrap();
        assert_whole([flow]);
        let port = &lab.report("host2").unwrap().ports[0];
        assert!(port.to_guest > 0 && port.from_guest == 0, "{port:?}");
    }

    #[test]
    fn a_second_copy_is_reported_and_the_first_keeps_the_traffic() {
        let lab = up(Options::default());
        // The copies share an address on the lab's own bridge too, so no command runs in the guest.
        let flows = [lab.ping("client", "vm1", 1000).unwrap()];
        lab.start_qemu("vm1", "host2", false).unwrap();
        let reported = || {
            lab.sh("controller", "segue vm list").contains("R(host1), and a second copy on host2")
        };
        wait_until("the copy is reported", 120, || Ok(reported().then_some(()))).unwrap();
        assert!(lab.await_rest("vm1", "host1").unwrap().error.unwrap().contains("second copy"));
        assert_eq!(lab.report("host2").unwrap().ports[0].to_guest, 0);
        lab.kill("vm1@host2").unwrap();
        wait_until("the report is withdrawn", 20, || Ok((!reported()).then_some(()))).unwrap();
        assert_whole(flows);
    }
}
