//! The controller's stores.

use segue_api::{Mac, NewVm, Vm};
use segue_lab::{Running, block_on, wait_until};
use segue_transport::client::ClientError;

use super::*;

fn add(lab: &TestLab, number: u16) -> Result<(), ClientError> {
    let (name, ipv6) =
        (format!("v{number}").parse().unwrap(), format!("2001:db8:1::{number}").parse().ok());
    let [high, low] = number.to_be_bytes();
    let vm = Vm { ipv6, ..Vm::new(name, Mac([2, 2, 2, 2, high, low])) };
    block_on(lab.controller().add_vm(&NewVm { vm, host: None, force: false })).map(drop)
}

fn register(lab: &TestLab, numbers: std::ops::Range<u16>) {
    numbers.for_each(|number| add(lab, number).unwrap());
}

#[test]
fn a_full_disk_and_a_damaged_store_are_reported_and_lose_nothing_that_was_acknowledged() {
    let (lab, disk) = (without_guests(), tempfile::tempdir().unwrap());
    let disk = disk.path().display();
    lab.kill("controller").unwrap();
    lab.sh("controller", &format!("mount -t tmpfs -o size=4m disk {disk}"));
    let (store, script) = (format!("{disk}/store"), "exec segue controller --config $0 2>&1");
    let config = lab.directory.join("controller.toml");
    let text = std::fs::read_to_string(&config).unwrap();
    std::fs::write(&config, text.replace("controller.redb", &store)).unwrap();
    let start = || {
        Running::spawn(lab.command("controller").unwrap().args(["sh", "-c", script]).arg(&config))
            .unwrap()
    };

    let controller = start();
    lab.leader().unwrap();
    register(&lab, 0..10);
    lab.sh("controller", &format!("cat /dev/zero > {disk}/filler || true"));
    let refusal = (10..9999).find_map(|number| Some((number, add(&lab, number).err()?)));
    let (acknowledged, refusal) = refusal.unwrap();
    assert!(refusal.to_string().contains("cannot write to its store"), "{refusal}");
    assert!(controller.finish().unwrap().contains("No space left on device"));

    lab.sh("controller", &format!("rm {disk}/filler"));
    let controller = start();
    lab.leader().unwrap();
    let known = block_on(lab.controller().vms()).unwrap().len();
    assert!((0..=1).contains(&(known - usize::from(acknowledged))));
    drop(controller);

    lab.sh("controller", &format!("sed -i s/2001:db8:1::3/2001:db8:1::4/g {store}"));
    let said = start().finish().unwrap();
    assert!(said.contains(&format!("cannot open the store {store}: it is damaged")), "{said}");
}

mod ci {
    use super::*;

    #[test]
    fn a_leader_that_was_frozen_and_replaced_stands_down() {
        let lab = up(Options { vms: 0, etcd: true, ..Options::default() });
        let frozen = lab.leader().unwrap();
        let pid = lab.pid(frozen).unwrap().unwrap();
        let list = |controller: &str| {
            output(
                segue("vm list --controller").arg(lab.directory.join(format!("{controller}.sock"))),
            )
        };
        signal(pid, Signal::STOP);
        let others = || lab.plan.controllers().iter().filter(|&&other| other != frozen);
        let successor =
            wait_until("another leads", 60, || Ok(others().find(|other| list(other).is_ok())))
                .unwrap();
        signal(pid, Signal::CONT);
        let add = format!(
            "vm add late --ipv6 2001:db8:1::9 --mac 02:00:00:00:00:09 --controller {}/{frozen}.sock",
            lab.directory.display()
        );
        assert!(output(&mut segue(&add)).is_err());
        assert!(!list(successor).unwrap().contains("late"));
        assert!(list(frozen).unwrap_err().to_string().contains("does not lead"));
    }
}

mod soak {

    use serde_json::json;

    use super::*;

    #[test]
    fn a_member_of_etcd_that_is_cut_off_keeps_no_controller_from_leading() {
        let lab = with_etcd();
        // The first member still answers its clients.
        let cut = format!(
            "own=$(ss -Htnp 'dport = 2390 or dport = 2391' | awk '/pid={},/ {{ print $4 }}' | cut -d: -f2 | paste -sd,)
             nft 'add table ip t; add chain ip t c {{ type filter hook input priority 0; }}'
             nft \"add rule ip t c tcp dport 2389 drop; add rule ip t c tcp sport {{ $own }} drop\"
             nft 'add rule ip t c tcp dport {{ 2390, 2391 }} tcp flags == syn drop'",
            lab.pid("etcd1").unwrap().unwrap()
        );
        lab.sh("controller", &cut);
        for number in 0..5 {
            lab.plan.controllers().iter().for_each(|it| lab.start_controller(it).unwrap());
            lab.leader().unwrap();
            add(&lab, number).unwrap();
        }
        // Nor does it cost the leader its lease, in any of 40 renewals.
        let losses = || {
            lab.plan
                .controllers()
                .iter()
                .map(|it| lab.log(it).matches("not leading").count())
                .sum::<usize>()
        };
        let before = losses();
        std::thread::sleep(Duration::from_secs(20));
        assert_eq!(losses(), before);
    }

    #[test]
    fn keys_that_were_copied_from_another_cluster_are_a_store_like_any_other() {
        let lab = with_etcd();
        register(&lab, 0..3);
        let call = |what: &str, body: Value| -> Value {
            let curl = format!("curl -sf --noproxy '*' 127.0.0.1:2379/v3/kv/{what} -d '{body}'");
            serde_json::from_str(&lab.sh("controller", &curl)).unwrap()
        };
        let everything = json!({"key": "AA==", "range_end": "AA=="});
        let all = call("range", everything.clone());
        lab.plan.controllers().iter().for_each(|it| lab.kill(it).unwrap());
        call("deleterange", everything);
        // A copy has no lease. The last is `segue/sequence`, as 0.1 leaves it in an older cluster.
        let released = json!({"key": "c2VndWUvc2VxdWVuY2U=", "value": "OTk5OTk5"});
        for entry in all["kvs"].as_array().unwrap().iter().chain([&released]) {
            call("put", json!({"key": entry["key"], "value": entry["value"]}));
        }
        lab.start_controller("controller1").unwrap();
        lab.leader().unwrap();
        register(&lab, 3..5);
        assert_eq!(block_on(lab.controller().vms()).unwrap().len(), 5);
    }

    #[test]
    fn what_was_acknowledged_survives_the_loss_of_the_leader_and_of_an_etcd_member() {
        for etcd in [false, true] {
            let lab = up(Options { vms: 0, etcd, ..Options::default() });
            register(&lab, 0..1000);
            lab.kill("etcd1").unwrap();
            // If that was etcd's own leader, the controllers' lease may not outlast the election.
            std::thread::sleep(Duration::from_secs(if etcd { 6 } else { 0 }));
            register(&lab, 1000..1100);
            let before = block_on(lab.controller().vms()).unwrap();
            lab.start_controller(lab.leader().unwrap()).unwrap();
            let after =
                wait_until("a controller leads", 60, || Ok(block_on(lab.controller().vms()).ok()))
                    .unwrap();
            assert!(before.len() == 1100 && after == before);
        }
    }
}
