//! The probe and the package.

use std::fs;

use segue_lab::Running;

use super::*;

#[test]
fn a_probe_counts_over_icmp_and_udp_in_both_families_and_fails_on_a_loss() {
    let lab = without_guests();
    let mut serve = lab.command("gw1").unwrap();
    let mut reflector =
        Running::spawn(serve.args(["sh", "-c", "exec segue probe --serve 7 2>&1"])).unwrap();
    reflector.line().unwrap();
    lab.sh("client", "echo 0 65535 > /proc/sys/net/ipv4/ping_group_range");
    let unprivileged = "setpriv --bounding-set=-all segue";
    let probes = ["203.0.113.1", "2001:db8:c::1"].map(|to| {
        [("segue", ""), (unprivileged, ""), (unprivileged, "--udp 7 --size 1400")].map(
            |(segue, more)| {
                let script =
                    format!("{segue} probe {to} {more} --seconds 1 --rate 200 --json 2>/dev/null");
                Running::spawn(lab.command("client").unwrap().args(["sh", "-c", &script])).unwrap()
            },
        )
    });
    for mut probe in probes.into_iter().flatten() {
        let tally: Value = probe.json().unwrap();
        assert!(
            tally["sent"].as_u64() > Some(100) && tally["longest_delay_ms"].is_f64(),
            "{tally}"
        );
        assert_eq!(["lost", "duplicated", "reordered", "corrupted"].map(|it| &tally[it]), [0; 4]);
    }

    let cut = "(sleep 0.5; ip route add blackhole 203.0.113.1) & exec segue probe 203.0.113.1 --seconds 1 --json";
    let result = lab.command("client").unwrap().args(["sh", "-c", cut]).output().unwrap();
    assert!(json(&result)["lost"] != 0 && !result.status.success());
}

#[test]
fn the_package_has_the_program_its_units_and_its_manuals() {
    let (directory, top) =
        (tempfile::tempdir().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    let mut build = Command::new("packaging/deb.sh");
    let package =
        output(build.current_dir(top).arg(SEGUE).arg(directory.path()).arg("iproute2")).unwrap();
    let root = directory.path().join("root");
    output(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(&root)).unwrap();
    assert_eq!(
        output(Command::new(root.join("usr/bin/segue")).arg("-V")).unwrap(),
        output(&mut segue("-V")).unwrap()
    );
    let page = output(Command::new("zcat").arg(root.join("usr/share/man/man1/segue-lab-up.1.gz")))
        .unwrap();
    assert!(page.contains(r"\-\-hosts"), "{page}");
    let complete =
        "source usr/share/bash-completion/completions/segue; COMP_WORDS=(segue upg) COMP_CWORD=1
        _segue segue upg segue; echo $COMPREPLY";
    assert_eq!(
        output(Command::new("bash").current_dir(&root).args(["-c", complete])).unwrap(),
        "upgrade\n"
    );
    for role in ["host", "gateway", "controller"] {
        let unit =
            fs::read_to_string(root.join(format!("lib/systemd/system/segue-{role}.service")))
                .unwrap();
        assert!(
            unit.contains("User=segue")
                && root.join(format!("usr/share/doc/segue/examples/{role}.toml")).exists()
        );
    }
}
