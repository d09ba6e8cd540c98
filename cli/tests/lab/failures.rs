//! Failures and routine work around VMs that run.

use segue_api::{Mode, Phase};
use segue_lab::{Running, guest::light::LightGuest, wait_until};
use serde_json::json;

use super::*;

fn is_running(lab: &Lab, host: &str) -> bool {
    lab.qmp("vm1", host, "query-status", json!({})).unwrap()["running"] == true
}

#[test]
fn a_daemon_that_is_killed_or_stopped_comes_back_on_the_same_connection() {
    let lab = without_guests();
    // It takes no second connection.
    let mut guest = LightGuest::boot(&lab, "host1").unwrap();
    for how in [Signal::KILL, Signal::TERM, Signal::KILL] {
        let flow = guest.probe(1000, Duration::from_millis(300)).unwrap();
        let_traffic_flow();
        signal(lab.pid("host1").unwrap().unwrap(), how);
        wait_until("host1 has ended", 10, || Ok(lab.pid("host1")?.is_none().then_some(())))
            .unwrap();
        lab.start_node("host1").unwrap();
        await_answers(&guest);
        let tally = flow.finish().unwrap();
        println!("{how:?}: a gap of {} ms", tally.longest_gap_ms);
        assert!(
            tally.lost > 0 && tally.duplicated + tally.corrupted + tally.reordered == 0,
            "{tally:?}"
        );
        lab.upgrade_if_possible("host1").unwrap();
    }
    moves_there_and_back(&mut guest);
    assert_eq!(guest.unreturned(), 0);
}

#[test]
fn the_controller_outlives_sighup_and_nothing_outlives_the_lab() {
    let lab = without_guests();
    let controller = lab.pid("controller").unwrap().unwrap();
    signal(controller, Signal::HUP);
    segue_testkit::eventually(|| lab.log_tail("controller").contains("ignoring SIGHUP"));
    assert_eq!(lab.pid("controller").unwrap(), Some(controller));
    let daemon = lab.sh("host1", "setsid sleep 600 </dev/null >/dev/null 2>&1 & echo $!");
    drop(lab);
    segue_testkit::eventually(|| {
        std::fs::read_link(format!("/proc/{}/exe", daemon.trim())).is_err()
    });
}

mod ci {
    use super::*;

    #[test]
    fn a_sample_of_faults_at_the_steps_of_a_move_leaves_one_guest_that_runs() {
        let (has_held, outcome) = run("faults --moves 6");
        assert!(has_held && outcome["sent"] != 0, "{outcome}");
    }

    #[test]
    fn a_guest_keeps_its_carrier_through_a_crash_and_runs_on_with_a_nic_that_is_unknown() {
        let lab = up(Options::default());
        let changes = || lab.sh("vm1", "cat /sys/class/net/eth0/carrier_changes");
        let before = changes();
        lab.kill("host1").unwrap();
        let_traffic_flow();
        lab.start_node("host1").unwrap();
        assert_whole(lab.both_ways());
        assert_eq!(changes(), before);

        assert_says(
            &lab.complaint("controller", "segue vm remove vm1"),
            &["may be running", "--force"],
        );
        lab.sh("controller", "segue vm remove vm1 --force");
        lab.await_problem("host1", &["vm1: this host knows no VM of that name"]);
        for command in ["stop", "cont"] {
            lab.qmp("vm1", "host1", command, json!({})).unwrap();
        }
        lab.upgrade_if_possible("host1").unwrap();
        let vm = lab.guest("vm1").unwrap().vm.clone();
        segue_lab::block_on(lab.controller().add_vm(&segue_api::NewVm {
            vm,
            host: None,
            force: false,
        }))
        .unwrap();
        assert_whole(lab.both_ways());
        assert_says(&lab.sh("controller", "segue vm list"), &["running R(host1)"]);

        // With the controller's word, and without.
        for name in ["stray1", "stray2"] {
            let path = lab.sockets_of("host1").join(format!("{name}.sock"));
            let address = json!({"type": "unix", "data": {"path": path}});
            let backend =
                json!({"type": "socket", "data": {"addr": address, "server": true, "wait": false}});
            lab.qmp("vm1", "host1", "chardev-add", json!({"id": name, "backend": backend}))
                .unwrap();
            let netdev = json!({"type": "vhost-user", "id": name, "chardev": name});
            lab.qmp("vm1", "host1", "netdev_add", netdev).unwrap();
            assert!(is_running(&lab, "host1"));
            lab.kill("controller").unwrap();
        }
        assert_eq!(changes(), before);
    }

    #[test]
    fn a_move_ends_by_its_deadline_or_by_post_copy_and_can_be_undone_at_once() {
        let lab = up(Options::default());
        let flow = lab.udp("client", "vm1", V6, 500).unwrap();
        let too_slow = "segue migrate vm1 host2 --bandwidth-mbps 8 --deadline-s 2";
        assert_says(
            &lab.complaint("controller", too_slow),
            &["stays on host1", "not converged in 2 s"],
        );
        // It ends by itself, since its stream has broken.
        segue_testkit::eventually(|| lab.pid("vm1@host2").unwrap().is_none());
        lab.sh(
            "controller",
            "for _ in 1 2; do segue migrate vm1 host2; segue migrate vm1 host1; done",
        );

        let rewrite =
            "while :; do dd if=/dev/urandom of=/tmp/dirt bs=1M count=32 conv=notrunc; done 2>&-";
        let _dirtying =
            Running::spawn(lab.command("vm1").unwrap().args(["sh", "-c", rewrite])).unwrap();
        lab.sh(
            "controller",
            "segue migrate vm1 host2 --post-copy --bandwidth-mbps 400 --downtime-ms 1",
        );
        assert_eq!((lab.pid("vm1@host1").unwrap(), is_running(&lab, "host2")), (None, true));
        assert_in_order(flow);
    }

    #[test]
    fn a_socket_of_default_size_loses_nothing_of_a_release_unless_that_is_unpaced() {
        let lab = up(Options::default());
        let loses = ["[hold]\nrelease_rate = 0\n", ""].map(|settings| {
            lab.reconfigure("host1", settings).unwrap();
            let flow = lab.udp_to_slow_reader("client", "vm1", 300).unwrap();
            let_traffic_flow();
            lab.qmp("vm1", "host1", "stop", json!({})).unwrap();
            std::thread::sleep(Duration::from_secs(2));
            lab.qmp("vm1", "host1", "cont", json!({})).unwrap();
            segue_testkit::eventually(|| lab.report("host1").unwrap().totals.held == 0);
            flow.finish().unwrap().lost > 0
        });
        assert_eq!(loses, [true, false]);
    }
}

mod soak {
    use super::*;

    #[test]
    fn a_crash_of_the_destinations_daemon_in_another_tools_pause_is_recorded_and_heals() {
        let lab = up(Options::default());
        let migration = lab.start_destination("vm1", "host2", Mode::ZeroLoss).unwrap();
        migration.send_until_paused().unwrap();
        lab.kill("host2").unwrap();
        migration.resume().unwrap();
        let_traffic_flow();
        lab.start_node("host2").unwrap();
        migration.complete().unwrap();
        let record = lab.await_rest("vm1", "host2").unwrap();
        assert!(record.phase == Phase::Completed && record.doubt.is_some(), "{record:?}");
        assert_whole(lab.both_ways());
    }

    #[test]
    fn a_guest_that_keeps_rewriting_its_memory_is_slowed_until_it_moves() {
        let lab = up(Options::default());
        let rewrite = "dd if=/dev/urandom of=/tmp/dirt bs=1M count=32; echo
            while :; do dd if=/tmp/dirt of=/tmp/more bs=1M conv=notrunc; done 2>&-";
        let mut dirtying =
            Running::spawn(lab.command("vm1").unwrap().args(["sh", "-c", rewrite])).unwrap();
        dirtying.line().unwrap();
        lab.sh("controller", "segue migrate vm1 host2 --bandwidth-mbps 400 --deadline-s 200");
        assert!(is_running(&lab, "host2"));
    }

    #[test]
    fn a_pause_of_fifteen_seconds_loses_nothing() {
        let lab = up(Options::default());
        let flow = lab.udp("client", "vm1", V6, 1000).unwrap();
        lab.qmp("vm1", "host1", "stop", json!({})).unwrap();
        std::thread::sleep(Duration::from_secs(15));
        lab.qmp("vm1", "host1", "cont", json!({})).unwrap();
        segue_testkit::eventually(|| lab.report("host1").unwrap().totals.held == 0);
        assert_in_order(flow);
    }
}
