use std::process::Stdio;

use segue_lab::{Running, keeper, wait_until};

use super::*;

/// Removes the background lab, however the test ends.
struct Background;

impl Drop for Background {
    fn drop(&mut self) {
        let _ = segue("lab down").output();
    }
}

fn children(pid: u32) -> Vec<u32> {
    let is_child = |stat: String| {
        stat.rsplit(") ").next().unwrap().split(' ').nth(1) == Some(&pid.to_string())
    };
    let all = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(|other: &u32| {
        std::fs::read_to_string(format!("/proc/{other}/stat")).is_ok_and(is_child)
    })
    .collect()
}

/// A process that has ended has no program, even before it has been reaped.
fn is_alive(pid: u32) -> bool {
    std::fs::read_link(format!("/proc/{pid}/exe")).is_ok()
}

#[test]
fn a_lab_is_cleaned_up_after_ctrl_c_and_after_a_crash_of_its_owner_or_its_keeper() {
    let _turn = take_turn();
    for (hit_keeper, how) in [(false, Signal::INT), (false, Signal::KILL), (true, Signal::KILL)] {
        let mut demo = segue("demo").stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let directory = keeper::directory(&format!("run-{}", demo.id()).parse().unwrap());
        wait_until("QEMU runs", 120, || Ok(directory.join("host1/vm1.qmp").exists().then_some(())))
            .unwrap();
        let keeper = children(demo.id())[0];
        let processes = [children(keeper), vec![keeper]].concat();
        assert!(processes.len() > 10);

        signal(if hit_keeper { keeper } else { demo.id() }, how);
        assert!(!demo.wait().unwrap().success());
        wait_until("every process has ended", 20, || {
            Ok((!processes.iter().copied().any(is_alive)).then_some(()))
        })
        .unwrap();
        if hit_keeper {
            output(&mut segue("lab down")).unwrap();
        }
        assert!(!directory.exists());
    }
}

#[test]
fn missing_prerequisites_are_named_with_the_command_that_installs_them() {
    let nothing = tempfile::tempdir().unwrap();
    let complaint = output(segue("demo").env("PATH", nothing.path())).unwrap_err().to_string();
    assert!(
        complaint.contains("qemu-system-x86_64")
            && complaint.contains("apt-get install iproute2 ethtool"),
        "{complaint}"
    );
}

mod ci {
    use super::*;

    #[test]
    fn a_background_lab_is_entered_migrated_and_removed() {
        let (_turn, _lab) = (take_turn(), Background);
        let summary = json(&segue("lab up --hosts 3 --json").output().unwrap());
        let (vm, host) = (&summary["vms"][0], &summary["nodes"][3]);
        assert_eq!([&vm["name"], &vm["host"], &vm["ipv6"]], ["vm1", "host1", "2001:db8:1::1"]);
        assert_eq!([&host["name"], &host["sids"]["bfw"]], ["host3", "fc00:0:3:0:3::"]);
        assert!(
            !segue("lab up").output().unwrap().status.success(),
            "one lab of that name at a time"
        );

        for place in ["client", "vm1"] {
            let result = segue(&format!("lab exec {place} -- sh -c"))
                .args(["echo \"$0\"; echo bad >&2; exit 7", "a 'b' $c"])
                .output()
                .unwrap();
            assert_eq!(
                (result.status.code(), &result.stdout[..], &result.stderr[..]),
                (Some(7), &b"a 'b' $c\n"[..], &b"bad\n"[..])
            );
        }
        let mut cat = Running::spawn(&mut segue("lab exec vm1 -- cat")).unwrap();
        cat.tell("before").unwrap();
        assert_eq!(cat.line().unwrap(), "before\n");
        assert_eq!(
            json(&segue("lab migrate vm1 host3 --json").output().unwrap())["phase"],
            "completed"
        );
        cat.tell("after").unwrap();
        assert_eq!(cat.finish().unwrap(), "after\n");

        assert!(
            output(&mut segue("lab migrate vm1 host3"))
                .unwrap_err()
                .to_string()
                .contains("already on host3")
        );
        assert!(
            output(&mut segue("lab exec host1 -- segue vm list")).unwrap().contains("R(host3)")
        );
        assert_says(
            &output(&mut segue("lab exec host1 -- segue vm show vm1")).unwrap(),
            &["state running location R(host3)", "ipv6 2001:db8:1::1", "vm1 host1 host3 completed"],
        );
        assert_eq!(
            json(&segue("lab exec host3 -- segue show ports --json").output().unwrap())["ports"][0]
                ["link_up"],
            true
        );

        assert_eq!(json(&segue("lab down --json").output().unwrap())["removed"], true);
        assert!(
            !is_alive(host["pid"].as_u64().unwrap() as u32)
                && !Path::new(summary["directory"].as_str().unwrap()).exists()
        );
    }
}
