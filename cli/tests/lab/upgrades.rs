//! Upgrades, and coming back from a crash.

use std::{fs, os::unix::fs::PermissionsExt};

use segue_api::NewVm;
use segue_lab::{block_on, wait_until};
use segue_testkit::{FrontEnd, Nic, Socket, eventually};

use super::*;

/// Puts a script in the place of the daemons' program.
pub fn install(lab: &Lab, script: &str) {
    let program = lab.directory.join("bin/segue");
    fs::remove_file(&program).unwrap();
    fs::write(&program, format!("#!/bin/sh\n{script}\n")).unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
}

/// Upgrades a node, and finds which of the new process's calls of `sendto` are its answers. On a
/// kernel that refuses upgrades there are none.
pub fn answers(lab: &Lab, node: &str) -> Vec<usize> {
    let log = lab.directory.join("calls");
    install(lab, &format!("exec strace -o {} -s 99 -e trace=sendto {SEGUE} \"$@\"", log.display()));
    if lab.upgrade_if_possible(node).unwrap().is_none() {
        return Vec::new();
    }
    let find = || -> Vec<_> {
        let calls = fs::read_to_string(&log).unwrap();
        let calls = (1..).zip(calls.lines().filter(|line| line.starts_with("sendto")));
        calls.filter(|(_, line)| line.contains(r#"{\"Ok\""#)).map(|(number, _)| number).collect()
    };
    eventually(|| find().len() == 6);
    find()
}

pub fn killed_at_call(number: usize) -> String {
    let inject = format!("-e trace=sendto -e inject=sendto:signal=KILL:when={number}");
    format!("exec strace -D -o /dev/null {inject} {SEGUE} \"$@\"")
}

#[test]
fn an_upgrade_gets_past_truncated_memory_and_removed_tables_and_tells_of_a_late_end() {
    let lab = up(Options { vms: 0, segue_listens: true, ..Options::default() });
    let _guests = [1, 2].map(|number| {
        let vm = NewVm { vm: segue_testkit::vm(number), host: "host1".parse().ok(), force: true };
        block_on(lab.controller().add_vm(&vm)).unwrap();
        let path = lab.directory.join(format!("host1/vm{number}.sock"));
        eventually(|| path.exists());
        let mut guest = FrontEnd::new(Socket::connect(&path), vm.vm.mac, Nic::default());
        guest.start();
        // A signal that no access has caused must leave the handler as it is.
        signal(lab.pid("host1").unwrap().unwrap(), Signal::BUS);
        let_traffic_flow();
        (number == 1).then(|| guest.memory.set_len(0).unwrap());
        guest
    });
    lab.sh("host1", &format!("rm {}/host1.sock.tables", lab.directory.display()));
    assert!(lab.upgrade("host1").unwrap_err().to_string().contains("has been removed"));
    eventually(|| lab.upgrade_if_possible("host1").is_ok());
    if !Lab::can_upgrade() {
        return;
    }
    let ports = lab.report("host1").unwrap().ports;
    let up: Vec<_> = ports.iter().filter(|it| it.link_up).map(|it| it.vm.as_str()).collect();
    assert_eq!(up, ["vm2"]);

    install(&lab, &killed_at_call(answers(&lab, "host2")[5]));
    let config = lab.directory.join("host1.toml");
    let script = format!("! {SEGUE} upgrade --socket /none --config {} 2>&1", config.display());
    assert!(lab.sh("host1", &script).contains("took over and ended"));
    eventually(|| lab.pid("host1").unwrap().is_none());
}

mod ci {
    use super::*;

    #[test]
    fn upgrades_lose_nothing_even_in_the_middle_of_a_move_and_a_restart_does() {
        let (has_held, outcome) = run("upgrade");
        assert!(has_held, "{outcome}");
        assert_eq!([&outcome["lost"], &outcome["duplicated"], &outcome["reordered"]], [0, 0, 0]);
        assert_eq!(
            outcome["upgrades"].as_array().unwrap().len(),
            if Lab::can_upgrade() { 9 } else { 0 }
        );

        let (has_held, control) = run("upgrade --mode no-buffer");
        assert!(control["lost"] != 0 && !has_held);
    }

    #[test]
    fn the_old_process_carries_on_after_any_failure_of_the_new_one_and_a_crash_needs_no_controller()
    {
        let lab = up(Options { segue_listens: true, ..Options::default() });
        let answers = answers(&lab, "host2");
        let (flows, pid) = (lab.both_ways(), lab.pid("host1").unwrap());
        let config = lab.directory.join("host1.toml");
        let install = |script: &str| install(&lab, script);
        let refused = |complaint: &str| {
            let said = lab.upgrade("host1").unwrap_err().to_string();
            assert!(said.contains(complaint) && said.contains("carries on"), "{said}");
            assert_eq!(lab.pid("host1").unwrap(), pid);
        };
        install("exit 1");
        refused("has ended");
        let greeting = r#"{"Ok":{"formats":[99],"version":"9.0"}}"#;
        let len = greeting.len();
        install(&format!(
            r"printf '\0\0\0\0\0\0\0\0\{len:o}\0\0\0%s' '{greeting}' >&0; exec sleep 9"
        ));
        refused("version 9.0 reads hand-over formats [99]");
        // It is killed in place of each of its answers, the last of which the halted workers wait for.
        for &call in answers.iter().take(5).skip(1) {
            install(&killed_at_call(call));
            refused("has ended");
        }
        install(&format!("exec {SEGUE} \"$@\""));
        let text = fs::read_to_string(&config).unwrap();
        fs::write(&config, text.replace("mtu = 1500", "mtu = 1400")).unwrap();
        refused("only a restart changes mtu");
        fs::write(&config, text).unwrap();

        lab.kill("controller").unwrap();
        for node in ["host1", "gw1", "host1"] {
            lab.upgrade_if_possible(node).unwrap();
        }
        assert_whole(flows);
        let log = std::fs::read_to_string(lab.directory.join("host1.log")).unwrap();
        assert_eq!(log.matches("front end disconnected").count(), 0);

        ["host1", "gw1"].into_iter().for_each(|node| lab.launch_node(node).unwrap());
        let is_up = || lab.report("host1").is_ok_and(|it| it.ports.iter().any(|port| port.link_up));
        wait_until("the guest is back", 20, || Ok(is_up().then_some(()))).unwrap();
        lab.sh("client", "ping -c 1 -w 20 2001:db8:1::1");
        assert_whole(lab.both_ways());
    }
}

mod soak {
    use super::*;

    #[test]
    fn each_kind_of_fault_heals_unaided() {
        let (has_held, outcome) = run("faults --moves 9");
        assert!(has_held, "{}", outcome["broken"]);
        assert_eq!(outcome["moves"].as_array().unwrap().len(), 9 + 12);
    }

    #[test]
    fn a_light_guest_moves_often_without_loss_and_no_daemon_grows() {
        let (has_held, outcome) = run("shuttle --moves 30");
        assert!(has_held && outcome["sent"] != 0, "{}", outcome["broken"]);
        let (has_held, control) = run("shuttle --mode no-buffer");
        assert!(control["lost"] != 0 && !has_held);
    }
}
