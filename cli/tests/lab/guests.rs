use segue_api::Mode;
use segue_lab::Running;
use serde_json::json;

use super::*;

mod soak {
    use super::*;

    #[test]
    fn a_driver_without_offloads_mergeable_buffers_event_index_or_virtio_1_moves_without_loss() {
        let nic = [
            "mrg_rxbuf=off",
            "event_idx=off",
            "indirect_desc=off",
            "disable-modern=on",
            "csum=off",
            "guest_csum=off",
        ];
        let lab = up(Options { nic: nic.map(String::from).into(), ..Options::default() });
        let flows = lab.both_ways();
        lab.migrate("vm1", "host2", Mode::ZeroLoss).unwrap();
        assert_whole(flows);
    }

    #[test]
    fn guests_talk_across_hosts_and_one_being_killed_costs_the_other_nothing() {
        let lab = up(Options { vms: 2, ..Options::default() });
        let between =
            [lab.udp("vm1", "vm2", V6, 500).unwrap(), lab.udp("vm2", "vm1", V4, 500).unwrap()];
        lab.migrate("vm2", "host1", Mode::ZeroLoss).unwrap();
        assert_whole(between);

        let (flows, _load) = (lab.both_ways(), lab.ping("client", "vm2", 1000).unwrap());
        let_traffic_flow();
        lab.kill("vm2@host1").unwrap();
        assert_whole(flows);
    }

    #[test]
    fn a_small_udp_socket_loses_part_of_a_release_unless_that_is_paced() {
        let lab = up(Options::default());
        let spawn = |place, script| {
            Running::spawn(lab.command(place).unwrap().args(["sh", "-c", script])).unwrap()
        };
        // Without root it cannot enlarge its socket by much.
        let mut reflector =
            spawn("vm1", "exec su www -c 'exec /usr/bin/segue probe --serve 7777' 2>&1");
        reflector.line().unwrap();
        let loses = [0, 500].map(|rate| {
            lab.reconfigure("host1", &format!("[hold]\nrelease_rate = {rate}\n")).unwrap();
            lab.qmp("vm1", "host1", "stop", json!({})).unwrap();
            let script =
                "segue probe 198.51.100.1 --udp 7777 --size 1400 --rate 1000 --seconds 1 --json";
            let mut probe = spawn("client", script);
            segue_testkit::eventually(|| lab.report("host1").unwrap().totals.held >= 900);
            lab.qmp("vm1", "host1", "cont", json!({})).unwrap();
            probe.json::<Value>().unwrap()["lost"] != 0
        });
        assert_eq!(loses, [true, false]);
    }
}
