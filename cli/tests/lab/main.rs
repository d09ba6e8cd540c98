//! Segue against its real peers: QEMU, Linux, DPDK and tshark. These tests need root.
//!
//! `make test` runs those at the top of each file, `make scenarios` those in modules called `ci`, and
//! `make soak` those in modules called `soak`.

mod access;
mod bench;
mod captures;
mod certificates;
mod commands;
mod confinement;
mod dpdk;
mod fabric;
mod failures;
mod gateways;
mod guests;
mod hypervisors;
mod light;
mod limits;
mod machines;
mod moves;
mod scale;
mod secrecy;
mod shipping;
mod soak;
mod stores;
mod tools;
mod tutorial;
mod underlay;
mod upgrades;
mod uplinks;
mod xsk;

#[path = "../../../features/bgp/lab/tests/bgp.rs"]
mod bgp;
#[path = "../../../features/bgp/lab/tests/grafts.rs"]
mod grafts;
#[path = "../../../features/router/lab/tests/routers.rs"]
mod routers;
#[path = "../../../features/lisp/lab/tests/sites.rs"]
mod sites;
#[path = "../../../features/switch/lab/tests/switches.rs"]
mod switches;
#[path = "../../../features/switch/lab/tests/verdicts.rs"]
mod verdicts;

use std::{
    fs::File,
    ops::Deref,
    path::Path,
    process::{Command, Output},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use segue_lab::{
    Lab, Options, Owned, output,
    traffic::{
        Family::{V4, V6},
        Flow,
    },
};
use serde_json::Value;

use self::light::*;

const SEGUE: &str = env!("CARGO_BIN_EXE_segue");

/// Emulated guests need the whole machine, so one lab runs at a time.
fn take_turn() -> File {
    let lock = File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join("lab.lock")).unwrap();
    lock.lock().unwrap();
    lock
}

/// Whether a scenario kept its promise, and its outcome.
#[track_caller]
fn run(arguments: &str) -> (bool, Value) {
    let _turn = take_turn();
    let result = segue(&format!("lab run {arguments} --json")).output().unwrap();
    (result.status.success(), json(&result))
}

struct TestLab {
    lab: Owned,
    _turn: File,
}

impl Deref for TestLab {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Drop for TestLab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for process in [
                "controller",
                "controller1",
                "controller2",
                "controller3",
                "gw1",
                "gw2",
                "host1",
                "host2",
                "vm1@host1",
                "vm1@host2",
            ] {
                eprintln!("--- {process}\n{}", self.log_tail(process));
            }
        }
    }
}

impl TestLab {
    /// Runs a shell script in a place, and returns what it printed.
    #[track_caller]
    fn sh(&self, place: &str, script: &str) -> String {
        output(self.command(place).unwrap().args(["sh", "-ec", script])).unwrap()
    }

    /// What a script that must fail has printed.
    #[track_caller]
    fn complaint(&self, place: &str, script: &str) -> String {
        self.sh(place, &format!("if {{ {script}; }} 2>&1; then exit 1; fi"))
    }

    fn log(&self, process: &str) -> String {
        std::fs::read_to_string(self.directory.join(format!("{process}.log"))).unwrap()
    }

    /// Issues identities from the lab's authority.
    #[track_caller]
    fn certs(&self, arguments: &str) {
        output(segue(&format!("certs {arguments}")).arg(self.certificates(0))).unwrap();
    }

    /// Waits until `show ports` names a problem in these words. The log and `doctor` must too.
    #[track_caller]
    fn await_problem(&self, node: &str, words: &[&str]) {
        let mut shown = String::new();
        let _ = segue_lab::wait_until("the problem is shown", 30, || {
            shown = self.sh(node, "segue show ports");
            Ok(words.iter().all(|it| shown.contains(it)).then_some(()))
        });
        assert_says(&shown, words);
        assert_says(&self.log(node), words);
        let doctor =
            format!("segue doctor --config {} || true", self.configuration_file(node).display());
        assert_says(&self.sh(node, &doctor), words);
    }

    /// Numbered UDP between the client and vm1, in both directions.
    fn both_ways(&self) -> [Flow; 2] {
        let flows = [
            self.udp("client", "vm1", V6, 2000).unwrap(),
            self.udp("vm1", "client", V6, 2000).unwrap(),
        ];
        let_traffic_flow();
        flows
    }
}

fn up(options: Options) -> TestLab {
    let turn = take_turn();
    let name = format!("test-{}", std::process::id()).parse().unwrap();
    TestLab { lab: Lab::up(&name, Path::new(SEGUE), options, &|_| {}).unwrap(), _turn: turn }
}

fn without_guests() -> TestLab {
    up(Options { vms: 0, ..Options::default() })
}

fn let_traffic_flow() {
    std::thread::sleep(Duration::from_millis(400));
}

#[track_caller]
fn assert_whole(flows: impl IntoIterator<Item = Flow>) {
    let_traffic_flow();
    for flow in flows {
        let tally = flow.finish().unwrap();
        assert!(tally.is_whole(), "{tally:?}");
    }
}

/// `vm1` moves under UDP both ways.
#[track_caller]
fn moves_without_loss(lab: &TestLab, to: &str) {
    let flows = lab.both_ways();
    assert!(lab.migrate("vm1", to, segue_api::Mode::ZeroLoss).unwrap().packets.held > 0);
    flows.into_iter().for_each(assert_in_order);
}

#[track_caller]
fn control_of_move_loses(lab: &TestLab, to: &str) {
    let flow = lab.udp("client", "vm1", V6, 2000).unwrap();
    lab.migrate("vm1", to, segue_api::Mode::NoBuffer).unwrap();
    assert!(flow.finish().unwrap().lost > 0);
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    parts.iter().for_each(|part| assert!(words.contains(part), "no {part:?} in:\n{text}"));
}

fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

fn segue(arguments: &str) -> Command {
    let mut command = Command::new(SEGUE);
    command.args(arguments.split(' ')).env("SEGUE_LAB", format!("test-{}", std::process::id()));
    command
}

#[track_caller]
fn json(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|error| panic!("{error}: {}", String::from_utf8_lossy(&output.stderr)))
}

fn two_gateways() -> TestLab {
    up(Options { gateways: 2, hosts: 1, vms: 0, ..Options::default() })
}

fn with_etcd() -> TestLab {
    up(Options { vms: 0, etcd: true, ..Options::default() })
}
