use segue_api::{
    Capacity, FailureKind, GuestAddr, Mode, Move, MoveId, MoveRequest, NetworkId, Node, Packets,
    Phase, Vm,
    channel::{
        Hello,
        PortState::{self, *},
        QemuOutcome,
    },
};

use super::{testing::*, *};

/// A fleet with `vm1` running on `h1`.
pub fn fleet() -> Fleet {
    let mut fleet = Fleet::load(Vec::new(), &[], RELAY, 1).unwrap();
    (1..).zip(["h1", "h2", "h3", "gw"]).for_each(|(id, text)| fleet.join(node(text, id)));
    fleet.add_vm(vm("vm1", "2001:db8::1"), None).unwrap();
    fleet.reports("h1", Waiting);
    assert_eq!(fleet.sent(), ["gw R(1)", "h1 R(1)"], "a first boot needs no command");
    fleet.reports("h1", Running);
    fleet
}

pub fn transferring() -> Fleet {
    let mut fleet = fleet();
    fleet.reports("h2", Waiting);
    fleet.acknowledge(&["h2", "h1", "gw"]);
    fleet.reports("h2", Ready);
    fleet.sent();
    fleet
}

fn request(to: &str) -> MoveRequest {
    MoveRequest {
        vm: name("vm1"),
        to: name(to),
        site: None,
        mode: Mode::ZeroLoss,
        prepare_only: false,
        transfer: Default::default(),
    }
}

impl Fleet {
    fn join(&mut self, node: Node) {
        let name = node.name.clone();
        self.admit(node).unwrap();
        self.receive(&name, ToController::Hello(Hello::default()));
    }

    /// 10 ms pass before each report.
    pub fn reports(&mut self, host: &str, state: PortState) {
        self.now_us += 10_000;
        self.receive(
            &name(host),
            ToController::Port(PortReport {
                vm: name("vm1"),
                state,
                since_us: self.now_us,
                memory_mib: 0,
                keeps_vm: false,
            }),
        );
    }

    fn acknowledge(&mut self, nodes: &[&str]) {
        let message =
            ToController::Placed { vm: name("vm1"), revision: self.revision, error: None };
        nodes.iter().for_each(|node| self.receive(&name(node), message.clone()));
    }

    fn wait(&mut self, seconds: u64) {
        self.set_time(self.now_us + seconds * 1_000_000);
        self.tick();
    }

    fn last_move(&self) -> Move {
        self.moves().pop().unwrap()
    }

    fn location(&self) -> String {
        self.vm(&name("vm1"))
            .unwrap()
            .location
            .map_or("none".into(), |location| location.to_string())
    }

    /// The locations and orders sent since the last call, without the orders' details.
    pub fn sent(&mut self) -> Vec<String> {
        let describe = |(node, message)| match message {
            ToForwarder::Place(placement) => Some(format!(
                "{node} {}",
                placement.location.try_map(|host| Some(host.prefix().addr().segments()[2]))?
            )),
            ToForwarder::Order { order, .. } => {
                Some(format!("{node} {}", format!("{order:?}").split([' ', ')']).next()?))
            }
            _ => None,
        };
        std::mem::take(&mut self.output.messages).into_iter().filter_map(describe).collect()
    }
}

#[test]
fn a_qemu_is_not_answered_until_destination_source_and_gateway_have_m_in_force() {
    let mut fleet = fleet();
    fleet.reports("h2", Waiting);
    assert_eq!(fleet.sent(), ["h2 M(1,2)"]);
    fleet.acknowledge(&["h2"]);
    assert_eq!(fleet.sent(), ["gw M(1,2)", "h1 M(1,2)"], "h3 has not asked, and is not told");
    fleet.acknowledge(&["h1", "h1"]);
    fleet.receive(
        &name("gw"),
        ToController::Placed { vm: name("vm1"), revision: Revision(1), error: None },
    );
    assert!(fleet.sent().is_empty());
    fleet.acknowledge(&["gw"]);
    assert_eq!(fleet.sent(), ["h2 Admit"]);
}

#[test]
fn a_gateway_that_is_gone_holds_nothing_up_and_a_source_that_is_gone_does() {
    for (gone, admitted) in [("gw", true), ("h1", false)] {
        let mut fleet = fleet();
        fleet.reports("h2", Waiting);
        fleet.acknowledge(&["h2"]);
        fleet.disconnect(&name(gone));
        fleet.acknowledge(&["h1", "gw"]);
        fleet.wait(30);
        assert_eq!(fleet.sent().contains(&"h2 Admit".into()), admitted);
    }
}

#[test]
fn rings_starting_commit_and_the_record_has_phases_pause_and_packets() {
    let mut fleet = transferring();
    let address = GuestAddr { network: NetworkId::DEFAULT, ip: "2001:db8::1".parse().unwrap() };
    fleet.receive(&name("h3"), ToController::Follow { address });
    fleet.reports("h1", Stopped);
    fleet.reports("h2", Running);
    assert_eq!(
        fleet.sent(),
        ["h3 M(1,2)", "gw R(2)", "h1 R(2)", "h2 R(2)", "h3 R(2)", "h1 Count", "h2 Count"]
    );
    fleet.acknowledge(&["h2", "gw"]);
    let (id, packets) = (fleet.last_move().id, Packets { held: 9, released: 8, dropped: 1 });
    for host in ["h3", "h2", "h2", "h1"] {
        fleet.receive(&name(host), ToController::Counted { vm: name("vm1"), id, packets });
    }
    let record = fleet.last_move();
    let phases: Vec<_> = record.phases.iter().map(|entry| entry.phase).collect();
    assert_eq!(
        phases,
        [Phase::Preparing, Phase::Transferring, Phase::Committing, Phase::Completed]
    );
    assert_eq!(
        (record.pause_ms, record.packets),
        (Some(10), Packets { held: 18, released: 16, dropped: 2 })
    );
}

#[test]
fn a_move_waits_longer_for_the_count_of_a_connected_host_than_for_one_that_is_away() {
    for (is_connected, answers) in [(true, true), (true, false), (false, false)] {
        let mut fleet = transferring();
        fleet.reports("h1", Stopped);
        fleet.reports("h2", Running);
        fleet.acknowledge(&["h1", "h2", "gw"]);
        let (id, packets) = (fleet.last_move().id, Packets { held: 9, released: 9, dropped: 0 });
        let counted = |packets| ToController::Counted { vm: name("vm1"), id, packets };
        fleet.receive(&name("h1"), counted(Packets::default()));
        if !is_connected {
            fleet.disconnect(&name("h2"));
        }
        fleet.wait(11);
        assert_eq!(fleet.last_move().phase == Phase::Committing, is_connected);
        match answers {
            true => fleet.receive(&name("h2"), counted(packets)),
            false => fleet.wait(5),
        }
        let record = fleet.last_move();
        assert_eq!((record.phase, record.packets == packets), (Phase::Completed, answers));
    }
}

#[test]
fn a_source_that_resumes_leaves_the_move_open_and_a_destination_that_leaves_aborts() {
    let mut fleet = transferring();
    fleet.reports("h1", Stopped);
    fleet.reports("h1", Running);
    assert_eq!((fleet.sent(), fleet.location()), (vec![], "M(h1,h2)".into()));
    fleet.reports("h2", Absent);
    fleet.wait(16);
    assert_eq!((fleet.last_move().phase, fleet.location()), (Phase::Failed, "R(h1)".into()));
}

#[test]
fn a_late_report_of_the_pause_is_not_taken_for_a_second_copy_and_a_second_copy_gets_nothing() {
    for late in [true, false] {
        let mut fleet = transferring();
        fleet.reports("h2", Running);
        assert_eq!(fleet.sent(), ["h1 Probe"]);
        if late {
            fleet.reports("h1", Stopped);
        }
        fleet.receive(
            &name("h1"),
            ToController::Probed { vm: name("vm1"), nonce: fleet.last_nonce },
        );
        fleet.wait(16);
        let duplicates = fleet.vm(&name("vm1")).unwrap().duplicates;
        assert_eq!(
            (fleet.location(), duplicates),
            if late { ("R(h2)".into(), vec![]) } else { ("R(h1)".into(), vec![name("h2")]) }
        );
        if !late {
            fleet.reports("h1", Stopped);
            assert_eq!(fleet.location(), "R(h1)", "the first copy is only paused");
            fleet.reports("h1", Absent);
            assert_eq!(fleet.location(), "R(h2)");
        }
    }
}

/// A move that was noticed, and that Segue has then been asked to drive.
fn driven() -> (Fleet, MoveId) {
    let mut fleet = transferring();
    let id = fleet.start_move(request("h2")).unwrap().id;
    fleet.acknowledge(&["h2", "h1", "gw"]);
    fleet.output.messages.retain(|(_, it)| matches!(it, ToForwarder::Order { .. }));
    (fleet, id)
}

/// A driven move whose source has been told to send, and a way for hosts to answer.
fn sending() -> (Fleet, MoveId, impl Fn(&mut Fleet, &str, QemuOutcome)) {
    let (mut fleet, id) = driven();
    let report = move |fleet: &mut Fleet, host: &str, outcome| {
        fleet.receive(&name(host), ToController::Qemu { vm: name("vm1"), id, outcome })
    };
    ["h3", "h2"].into_iter().for_each(|host| report(&mut fleet, host, listening()));
    assert_eq!(fleet.sent(), ["h2 Admit", "h2 Qemu(Listen", "h1 Qemu(Send"]);
    (fleet, id, report)
}

#[test]
fn a_cancelled_moves_spare_qemu_is_ended_even_if_its_daemon_crashes_on_the_order() {
    let (mut fleet, id) = driven();
    fleet.cancel_move(id).unwrap();
    fleet.acknowledge(&["h2", "h1", "gw"]);
    assert!(fleet.sent().contains(&"h2 Qemu(End".into()));
    fleet.disconnect(&name("h2"));
    fleet.wait(60);
    assert_eq!(fleet.last_move().phase, Phase::Failed);

    fleet.admit(node("h2", 2)).unwrap();
    let (vm, since_us) = (name("vm1"), fleet.now_us);
    let ports = vec![PortReport { vm, state: Waiting, since_us, memory_mib: 0, keeps_vm: false }];
    fleet.receive(&name("h2"), ToController::Hello(Hello { ports, ..Hello::default() }));
    assert!(fleet.sent().contains(&"h2 Qemu(End".into()));
    assert_eq!((fleet.last_move().id, fleet.location()), (id, "R(h1)".into()));
}

#[test]
fn once_the_source_may_be_sending_only_its_word_ends_the_move() {
    let (mut fleet, id, report) = sending();
    let failed = || QemuOutcome::Failed { error: "no".into(), kind: Default::default() };
    ["h2", "h3"].into_iter().for_each(|host| report(&mut fleet, host, failed()));
    fleet.reports("h2", Absent);
    fleet.cancel_move(id).unwrap();
    fleet.wait(1000);
    assert_eq!(
        (fleet.sent(), fleet.location()),
        (vec!["h1 Qemu(Cancel".into()], "M(h1,h2)".into())
    );
    report(&mut fleet, "h1", failed());
    assert_eq!(
        (fleet.sent().pop(), fleet.location()),
        (Some("h2 Qemu(End".into()), "R(h1)".into())
    );
}

#[test]
fn a_driven_move_ends_only_when_the_old_qemu_has_gone_and_says_if_it_may_have_lost_packets() {
    let (mut fleet, id, report) = sending();
    fleet.reports("h1", Stopped);
    report(&mut fleet, "h1", QemuOutcome::Sent);
    assert_eq!(fleet.sent(), ["h2 Qemu(Keep"]);
    fleet.disconnect(&name("h2"));
    fleet.admit(node("h2", 2)).unwrap();
    let ports = vec![PortReport {
        vm: name("vm1"),
        state: Ready,
        since_us: 1,
        memory_mib: 0,
        keeps_vm: false,
    }];
    let hello = Hello { ports, is_fresh: true, ..Hello::default() };
    fleet.receive(&name("h2"), ToController::Hello(hello));
    assert_eq!(fleet.sent(), ["h2 Admit", "h2 Qemu(Keep"]);
    report(&mut fleet, "h2", QemuOutcome::Settled { error: None });
    assert_eq!(
        (fleet.sent().pop(), fleet.location()),
        (Some("h1 Qemu(End".into()), "R(h2)".into())
    );
    fleet.wait(100);
    assert_eq!(fleet.record(id).unwrap().phase, Phase::Committing);
    report(&mut fleet, "h1", QemuOutcome::Settled { error: None });
    let Move { phase, doubt, .. } = fleet.last_move();
    assert_eq!((phase, &*doubt.unwrap()), (Phase::Completed, "the daemon on h2 was restarted"));
}

#[test]
fn a_cordon_is_stored_and_keeps_plans_away_and_a_vm_takes_the_memory_that_it_has() {
    let mut fleet = fleet();
    let target = |fleet: &Fleet| fleet.drain_plan(&name("h1")).map(|plan| plan.steps[0].to.clone());
    assert_eq!(target(&fleet), Ok(name("h2")));
    fleet.cordon(&name("h2"), true).unwrap();
    assert_eq!(target(&fleet), Ok(name("h3")));
    let stored = fleet.take_output(true).writes.into_iter().map(|(key, it)| (key, it.unwrap()));
    let nodes = Fleet::load(stored.collect(), &[], RELAY, 1).unwrap().nodes();
    assert_eq!(nodes.iter().map(|it| it.cordoned).collect::<Vec<_>>(), [false, false, true, false]);

    fleet.members.get_mut(&name("h3")).unwrap().node.capacity.memory_mib = Some(1000);
    let report = PortReport {
        vm: name("vm1"),
        state: Running,
        since_us: 1 << 40,
        memory_mib: 1024,
        keeps_vm: false,
    };
    fleet.receive(&name("h1"), ToController::Port(report));
    assert!(target(&fleet).unwrap_err().to_string().ends_with("another VM of 1024 MiB"));
    fleet.cordon(&name("h2"), false).unwrap();
    assert_eq!(target(&fleet), Ok(name("h2")));
}

#[test]
fn a_vm_is_running_paused_or_shut_down_and_then_cannot_be_migrated() {
    let mut fleet = fleet();
    for (port, state) in [(Running, "running"), (Stopped, "paused"), (Absent, "shut down")] {
        fleet.reports("h1", port);
        assert_eq!(fleet.vms()[0].state.unwrap().to_string(), state);
    }
    assert!(fleet.start_move(request("h2")).unwrap_err().to_string().contains("is shut down"));
}

#[test]
fn the_vms_of_a_dead_host_start_elsewhere_only_once_it_has_been_removed() {
    let mut fleet = fleet();
    fleet.disconnect(&name("h1"));
    fleet.reports("h2", Waiting);
    fleet.wait(1000);
    assert_eq!(fleet.location(), "R(h1)");
    fleet.remove_node(&name("h1")).unwrap();
    assert_eq!(fleet.location(), "R(h2)");
}

#[test]
fn a_drain_respects_capacity_and_groups_and_says_why_it_cannot() {
    let mut fleet = Fleet::load(Vec::new(), &[], RELAY, 1).unwrap();
    for (id, memory_mib) in [(1, 9000), (2, 4096), (3, 3000)] {
        fleet.join(Node {
            capacity: Capacity {
                vms: Some(3),
                memory_mib: Some(memory_mib),
                ..Capacity::default()
            },
            ..node(&format!("h{id}"), id)
        });
    }
    let add = |fleet: &mut Fleet, text: &str, memory_mib, group: Option<&str>, host| {
        let vm = Vm {
            memory_mib,
            group: group.map(name),
            ..vm(text, &format!("2001:db8::{}", fleet.vms.len()))
        };
        fleet.add_vm(vm, Some(name(host))).unwrap();
        fleet.now_us += 1;
        let report = PortReport {
            vm: name(text),
            state: Running,
            since_us: fleet.now_us,
            memory_mib: 0,
            keeps_vm: false,
        };
        fleet.receive(&name(host), ToController::Port(report));
    };
    add(&mut fleet, "db1", 512, Some("db"), "h2");
    add(&mut fleet, "db2", 512, Some("db"), "h1");
    add(&mut fleet, "big", 3000, None, "h1");
    add(&mut fleet, "small", 100, None, "h1");
    let steps = fleet.drain_plan(&name("h1")).unwrap().steps;
    assert_eq!(
        steps.iter().map(|step| format!("{} {}", step.subject, step.to)).collect::<Vec<_>>(),
        ["db2 h3", "big h2", "small h3"]
    );

    add(&mut fleet, "huge", 5000, None, "h1");
    assert!(
        fleet
            .drain_plan(&name("h1"))
            .unwrap_err()
            .to_string()
            .starts_with("huge has nowhere to go: no host has room")
    );
    add(&mut fleet, "db3", 1, Some("db"), "h1");
    assert!(
        fleet.drain_plan(&name("h1")).unwrap_err().to_string().ends_with("has a VM of group db")
    );
}

#[test]
fn conflicting_requests_are_refused_with_the_reason() {
    let mut fleet = transferring();
    let refusals = [
        (fleet.start_move(request("h3")).map(drop), "vm1 is moving to h2"),
        (fleet.remove_vm(&name("vm1"), true).map(drop), "vm1 is moving"),
        (fleet.drain_plan(&name("h1")).map(drop), "vm1 is moving"),
        (fleet.remove_node(&name("h1")).map(drop), "h1 is connected"),
        (fleet.add_vm(vm("vm1", "2001:db8::2"), None), "already registered"),
        (fleet.add_vm(vm("vm2", "2001:db8::1"), None), "already belongs to vm1"),
        (fleet.add_vm(vm("vm2", "ff02::1"), None), "not a global"),
        (fleet.add_vm(vm("vm2", "fc00:0:2:0:1::"), None), "in the locator of h2"),
        (fleet.add_vm(vm("vm2", "2001:db8::2"), Some(name("gw"))), "(found: h1, h2, h3)"),
        (fleet.admit(node("h1", 9)), "already connected"),
        (fleet.admit(node("h9", 1)), "overlaps"),
    ];
    for (result, reason) in refusals {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn a_paused_guest_whose_source_crashes_is_not_taken_to_have_moved() {
    let mut fleet = fleet();
    fleet.reports("h1", Stopped);
    fleet.wait(60);
    fleet.reports("h2", Waiting);
    fleet.acknowledge(&["h2", "h1", "gw"]);
    [("h2", Ready), ("h1", Absent)]
        .into_iter()
        .for_each(|(host, state)| fleet.reports(host, state));
    assert_eq!(fleet.location(), "M(h1,h2)");
    fleet.reports("h2", Absent);
    assert_eq!(
        fleet.last_move().failure(),
        Some(FailureKind::Qemu.because("the QEMU on h2 went away"))
    );
}

#[test]
fn a_vm_that_is_shut_down_is_named_in_a_drain_and_not_moved() {
    let mut fleet = fleet();
    assert_eq!(fleet.drain_plan(&name("h1")).unwrap().steps.len(), 1);
    fleet.reports("h1", Absent);
    let plan = fleet.drain_plan(&name("h1")).unwrap();
    assert_eq!((plan.steps, plan.shut_down), (vec![], vec![name("vm1")]));
}

#[test]
fn a_source_that_has_restarted_is_given_time_to_find_its_qemu() {
    let mut fleet = transferring();
    fleet.wait(30);
    fleet.disconnect(&name("h1"));
    fleet.admit(node("h1", 1)).unwrap();
    fleet.receive(&name("h1"), ToController::Hello(Hello { incomplete: true, ..Hello::default() }));
    fleet.wait(2);
    assert_eq!(fleet.location(), "M(h1,h2)");
    fleet.wait(4);
    assert_eq!(fleet.location(), "M(h1,h2)", "only now is the QEMU known to have gone");
    fleet.wait(6);
    assert_eq!(fleet.location(), "R(h2)");
}

#[test]
fn a_destination_that_already_runs_is_not_told_to_listen_again_and_errors_are_cut_short() {
    let (mut fleet, id) = driven();
    ["h1", "h2"].iter().for_each(|host| fleet.disconnect(&name(host)));
    fleet.sent();
    fleet.admit(node("h2", 2)).unwrap();
    let ports = vec![PortReport {
        vm: name("vm1"),
        state: Running,
        since_us: 1,
        memory_mib: 0,
        keeps_vm: false,
    }];
    fleet.receive(&name("h2"), ToController::Hello(Hello { ports, ..Hello::default() }));
    assert_eq!(fleet.sent(), ["h2 Admit"]);

    let outcome = QemuOutcome::Failed { error: "é".repeat(1 << 20), kind: Default::default() };
    fleet.receive(&name("h2"), ToController::Qemu { vm: name("vm1"), id, outcome });
    assert_eq!(fleet.last_move().error.unwrap().len(), 1024);
}

#[test]
fn no_host_takes_a_paused_vm_from_a_live_one_that_has_not_given_it_up() {
    let mut fleet = fleet();
    let (vm, since_us) = (name("vm1"), fleet.now_us + 1);
    let paused = PortReport { vm, state: Stopped, since_us, memory_mib: 0, keeps_vm: true };
    fleet.receive(&name("h1"), ToController::Port(paused));
    for claims in [&[Running][..], &[Absent, Waiting, Ready, Running]] {
        for &state in claims {
            fleet.reports("h2", state);
            fleet.acknowledge(&["h2", "h1", "gw"]);
        }
        fleet.wait(60);
        assert!(fleet.location().contains("h1"), "{}", fleet.location());
    }
    assert!(fleet.moves().iter().all(|it| it.phase != Phase::Completed));
}

#[test]
fn a_vm_that_stays_paused_after_a_failed_migration_goes_only_to_that_destination() {
    for (claimant, location) in [("h3", "h1"), ("h2", "R(h2)")] {
        let mut fleet = transferring();
        fleet.reports("h1", Stopped);
        fleet.reports("h2", Absent);
        fleet.acknowledge(&["h2", "h1", "gw"]);
        fleet.wait(60);
        for claims in [&[Running][..], &[Absent, Waiting, Ready, Running]] {
            for &state in claims {
                fleet.reports(claimant, state);
                fleet.acknowledge(&[claimant, "h1", "gw"]);
            }
            fleet.wait(60);
            assert!(fleet.location().contains(location), "{claimant}: {}", fleet.location());
        }
    }
}
