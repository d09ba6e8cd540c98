//! What a listener gets of the streams between nodes, and of the fabric's addresses.

use segue_lab::{Running, wait_until};

use super::{captures::Capture, *};

/// How many bytes of TCP have passed `node`'s uplink during `work`, and whether `text` was in them.
pub fn overhear(lab: &TestLab, node: &str, text: &str, work: impl FnOnce()) -> (u64, bool) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().display();
    let command = format!("tcpdump -i {node} --immediate-mode -B 65536 -w - tcp >{path}");
    let capture = Capture::start(lab, "fabric", &command, "listening on");
    work();
    capture.finish();
    let found = Command::new("grep").args(["-qaF", text]).arg(file.path()).status().unwrap();
    (file.as_file().metadata().unwrap().len(), found.success())
}

#[test]
fn a_fabric_routers_error_about_a_steered_packet_stops_at_the_gateway() {
    let lab = without_guests();
    await_answers(&segue_lab::guest::light::LightGuest::boot(&lab, "host1").unwrap());
    let (gateway, host) = (lab.node("gw1").unwrap().link_address(2), lab.node("host1").unwrap());
    // The fabric has a way out through the gateway's kernel.
    lab.sh("gw1", "sysctl -w net.ipv6.conf.all.forwarding=1");
    let fw = host.locator().sid(segue_api::Function::Fw).0;
    lab.sh(
        "fabric",
        &format!("ip -6 route replace default via {gateway}; ip route add prohibit {fw}"),
    );
    let capture =
        Capture::start(&lab, "client", "tcpdump -l -n -i eth0 src net fc00::/16", "listening on");
    lab.sh("client", "! ping -c 3 -i 0.1 -W 1 2001:db8:1::1");
    assert_says(&capture.finish(), &["0 packets captured"]);
    assert!(lab.report("gw1").unwrap().drops("fabric-error") > 0);
}

mod ci {
    use super::*;

    const MARKER: &str = "the-guests-own-secret";

    #[test]
    fn a_guests_memory_is_not_in_a_capture_of_its_move_and_a_stranger_harms_nothing() {
        let lab = up(Options::default());
        lab.sh("vm1", &format!("yes {MARKER} | head -c 4000000 >/tmp/secret"));
        let flow = lab.udp("client", "vm1", V6, 200).unwrap();
        let [source, target] = ["host1", "host2"].map(|it| lab.node(it).unwrap().link_address(2));
        let (bytes, is_found) = overhear(&lab, "host2", MARKER, || {
            // The source's connection has to wait, so the stranger is first.
            lab.sh("host2", &format!("ip route add blackhole {source}"));
            std::thread::scope(|scope| {
                let moving = scope.spawn(|| lab.sh("controller", "segue migrate vm1 host2"));
                let ports = wait_until("the destination listens", 60, || {
                    let shown = lab.sh("host2", &format!("ss -Hltn src [{target}]"));
                    let ports = shown.split_whitespace().filter_map(|it| it.split_once("]:"));
                    let ports: Vec<_> = ports.map(|it| it.1).filter(|it| *it != "*").collect();
                    Ok((ports.len() == 2).then(|| ports.join(" ")))
                });
                let script = format!(
                    "for port in {}; do
                         printf 'QEVM\\0\\0\\0\\3%4000s' >/dev/tcp/{target}/$port
                         exec {{silent}}<>/dev/tcp/{target}/$port
                     done; echo; read -r",
                    ports.unwrap()
                );
                let mut bash = lab.command("gw1").unwrap();
                let mut stranger = Running::spawn(bash.args(["bash", "-c", &script])).unwrap();
                stranger.line().unwrap();
                lab.sh("host2", &format!("ip route delete blackhole {source}"));
                moving.join().unwrap();
            });
        });
        assert!(bytes > 20 << 20 && !is_found, "{bytes} bytes");
        assert_in_order(flow);

        lab.kill("controller").unwrap();
        let file = lab.configuration_file("controller");
        let script =
            "printf '[moves]\\nplain = true\\n' >>$0; exec segue controller --config $0 2>&1";
        let mut plain = lab.command("controller").unwrap();
        let _plain = Running::spawn(plain.args(["sh", "-c", script]).arg(file)).unwrap();
        lab.leader().unwrap();
        let control = || {
            wait_until("it has moved", 30, || {
                Ok(lab.shell("controller", "segue migrate vm1 host1").ok())
            })
            .unwrap()
        };
        assert!(overhear(&lab, "host2", MARKER, control).1);
    }
}
