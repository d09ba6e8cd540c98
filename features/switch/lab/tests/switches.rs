//! Virtual switches under os-ken and ovs-ofctl.

use segue_api::Network;
use segue_lab::{switches, wait_until};
use segue_testkit::{
    FrontEnd, ip,
    openflow::{self, Flow},
    packets::{frame, udp},
    vm,
};

use super::*;

#[test]
fn only_naive_updates_blacklist_an_innocent_host() {
    let (kept, outcome) = run("firewall");
    let blacklisted = [0, 1].map(|trial| &outcome["controllers"][trial]["blacklisted"]);
    assert!(kept && blacklisted == [1, 0], "{outcome}");
}

/// One switch, with `vm1`, `vm3`, … on `host1`, and `vm2`, `vm4`, … on `host2`.
pub fn one_switch<const VMS: usize>(workers: u16) -> (TestLab, Network, [FrontEnd; VMS]) {
    let lab = up(Options { vms: 0, segue_listens: true, workers, ..Options::default() });
    let network = switches::network("blue", 1, 1, &[]);
    lab.declare(&network).unwrap();
    let guests = std::array::from_fn(|index| {
        let id = index as u16 + 1;
        let vm = switches::plugged(&vm(id), &network, &format!("s1:{id}")).unwrap();
        lab.attach(vm, &format!("host{}", 1 + index % 2)).unwrap()
    });
    lab.openflow(&network, 1).unwrap();
    (lab, network, guests)
}

pub fn ofctl(lab: &TestLab, command: &str, arguments: &str) -> String {
    let switch = switches::listener(1, 1);
    lab.sh(
        "controller",
        &format!("ovs-ofctl 2>&1 -O OpenFlow13 {command} tcp:{switch} {arguments}"),
    )
}

#[test]
fn ovs_ofctl_manages_flows_which_outlast_upgrades_and_restarts_with_their_counts() {
    let (lab, network, [mut one, mut two]) = one_switch(2);
    assert!(ofctl(&lab, "show", "").contains("2(vm2)"));
    assert_eq!(ofctl(&lab, "add-flow", "priority=7,udp6,in_port=vm1,actions=goto_table:3"), "");
    assert_eq!(ofctl(&lab, "add-flow", "table=3,actions=vm2"), "");
    assert!(ofctl(&lab, "dump-table-features", "").contains("max_entries=65536"));
    assert!(ofctl(&lab, "add-flow", "actions=normal || :").contains("OFPBAC_BAD_OUT_PORT"));

    let (frame, mut sent) = (frame(vm(2).mac, vm(1).mac, &udp(ip(1), ip(2), 0, 86)), 0);
    let mut check = |one: &mut FrontEnd, while_held: &dyn Fn()| {
        one.send_frame(&frame);
        while_held();
        assert_eq!(two.receive_frame(), frame);
        sent += 1;
        let counts = format!("n_packets={sent}, n_bytes={sent}00, priority=7,udp6,in_port=1 ");
        let flows = ofctl(&lab, "dump-flows", "");
        assert!(flows.contains(&counts), "{flows}");
        assert!(
            ofctl(&lab, "dump-ports", "2").contains(&format!("tx pkts={sent}, bytes={sent}00"))
        );
    };
    check(&mut one, &|| drop(lab.upgrade_if_possible("host1").unwrap()));
    check(&mut one, &|| {
        lab.start_controller("controller").unwrap();
        lab.openflow(&network, 1).unwrap();
    });

    // An upgrade between the two phases of an update takes the held frame along.
    lab.cut_off("host2", true).unwrap();
    let change = Flow { table: 3, ..Flow::new(50_000, &[], &[openflow::output(2)]) }.add();
    let stream = lab.openflow(&network, 1).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| openflow::converse(stream, &[change]).unwrap());
        let_traffic_flow();
        check(&mut one, &|| {
            wait_until("it is held", 3, || Ok(lab.report("host1")?.waits.pop())).unwrap();
            assert!(lab.upgrade_if_possible("host1").unwrap().is_none_or(|it| it.held == 1));
            lab.cut_off("host2", false).unwrap();
        });
    });

    // A host that starts again has its rules, and its new counts add to those last read.
    lab.kill("controller").unwrap();
    lab.launch_node("host1").unwrap();
    wait_until("host1 is back", 20, || Ok(lab.report("host1").ok())).unwrap();
    one.reconnect(&lab.sockets_of("host1").join("vm1.sock"));
    one.start();
    one.send_frame(&frame);
    assert_eq!(two.receive_frame(), frame);

    lab.start_controller("controller").unwrap();
    lab.openflow(&network, 1).unwrap();
    assert_eq!(ofctl(&lab, "del-flows", "table=3"), "");
    assert!(ofctl(&lab, "dump-aggregate", "").contains("flow_count=1"));
    assert!(lab.sh("controller", "segue switches").contains("host1, host2"));
    let plan = lab.sh("controller", "segue migrate --network blue host2 --dry-run");
    assert!(plan.contains("vm1  host1  host2") && !plan.contains("vm2"), "{plan}");
}

#[test]
fn beyond_loopback_only_its_own_tenant_gets_a_switch_unless_the_file_says_plain() {
    let lab = without_guests();
    lab.certs("--tenant blue,red");
    let mut network = switches::network("blue", 1, 1, &[]);
    let address = std::net::SocketAddr::from((segue_lab::Plan::controller_address(0, 2), 6663));
    let topology = network.topology.as_mut().unwrap();
    topology.switches[0].listen = Some(segue_api::topology::OpenFlowAddress(address));
    lab.declare(&network).unwrap();
    let show = |how: &str| {
        lab.shell("host1", &format!("ovs-ofctl -t 9 -O OpenFlow13 show {how}:{address}"))
    };
    let show_as = |name| show(&format!("-p {0} -c {0} -C {0} ssl", lab.identity(name).display()));
    wait_until("its tenant gets in", 10, || Ok(show_as("blue").ok())).unwrap();
    assert!(
        show("tcp").is_err()
            && ["red", "host1", "admin"].into_iter().all(|it| show_as(it).is_err())
    );
    lab.sh("controller", "segue certs revoke blue");
    assert!(show_as("blue").is_err());

    network.topology.as_mut().unwrap().plain_openflow = true;
    lab.declare(&network).unwrap();
    wait_until("anyone gets in", 10, || Ok(show("tcp").ok())).unwrap();
}

mod ci {
    use super::*;

    #[test]
    fn a_network_moves_with_its_guests_and_neither_they_nor_os_ken_can_tell() {
        let (kept, outcome) = run("ensemble --moves 1");
        assert!(kept && outcome["lost"] == 0 && outcome["duplicated"] == 0, "{outcome}");
        assert!(outcome["controllers"][0]["rule_changes"].as_u64() > Some(50), "{outcome}");
    }
}

mod soak {
    use super::*;

    #[test]
    fn a_network_moves_there_and_back_and_without_the_hold_it_loses_packets() {
        let (kept, outcome) = run("ensemble");
        assert!(kept && outcome["lost"] == 0, "{outcome}");
        let (kept, control) = run("ensemble --moves 1 --mode no-buffer");
        assert!(!kept && control["lost"] != 0, "{control}");
    }

    #[test]
    fn a_tenants_largest_rules_are_loaded_again_from_either_store() {
        for etcd in [false, true] {
            let lab = up(Options { vms: 0, etcd, ..Options::default() });
            let network = switches::network("blue", 1, 1, &[]);
            lab.declare(&network).unwrap();
            let outputs: Vec<_> = (1..=256).map(openflow::output).collect();
            let rules: Vec<_> = (0..800).map(|it| Flow::new(it, &[], &outputs).add()).collect();
            let converse = |requests: &[Vec<u8>]| {
                openflow::converse(lab.openflow(&network, 1).unwrap(), requests).unwrap()
            };
            assert_eq!(converse(&rules).len(), 0);
            lab.start_controller(lab.leader().unwrap()).unwrap();
            lab.leader().unwrap();
            assert_eq!(openflow::flow_counts(&converse(&[openflow::all_flows()])).len(), 800);
        }
    }
}
