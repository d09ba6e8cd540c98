//! Gateways that come and go, as the hosts, BGP routers and LISP sites see them.

use std::time::Instant;

use segue_lab::wait_until;

use super::*;

/// Has the outside's switch drop all frames of a place, whose link stays up.
pub fn cut_outside(lab: &TestLab, place: &str, is_cut: bool) {
    lab.sh("outside", &format!("bridge link set dev {place} state {}", if is_cut { 0 } else { 3 }));
}

pub fn until(what: &str, seconds: u64, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    wait_until(what, seconds, || Ok(holds().then_some(()))).unwrap();
    println!("{what}: after {:?}", start.elapsed());
}

#[test]
fn an_address_without_a_vm_is_unreachable_but_not_while_the_controller_is_away() {
    let lab = without_guests();
    let ping = |address: &str| lab.sh("client", &format!("ping -n -i 0.2 -w 3 {address} || :"));
    assert_says(&ping("198.51.100.77"), &["Destination Host Unreachable"]);
    assert_says(&ping("2001:db8:1::77"), &["Address unreachable"]);
    lab.kill("controller").unwrap();
    assert!(!ping("198.51.100.78").contains("Unreachable"));
}

mod ci {
    use super::*;

    #[test]
    fn hosts_use_only_gateways_that_can_forward() {
        let lab = up(Options { gateways: 2, ..Options::default() });
        let outbound = || [(); 8].map(|()| lab.udp("vm1", "client", V4, 50).unwrap());
        let sent = || lab.report("gw2").unwrap().uplinks[1].sent;
        let await_use = |flows: &mut Vec<Flow>| {
            let before = sent();
            wait_until("gw2 is in use", 20, || {
                flows.push(lab.udp("vm1", "client", V4, 50)?);
                let_traffic_flow();
                Ok((sent() > before + 10).then_some(()))
            })
            .unwrap();
        };
        let mut flows = Vec::new();
        await_use(&mut flows);
        lab.sh("controller", "segue drain gw2");
        assert_says(&lab.sh("controller", "segue node list"), &["connected, cordoned"]);
        lab.start_node("gw2").unwrap();
        lab.sh("controller", "segue node release gw2");
        await_use(&mut flows);
        signal(lab.pid("gw2").unwrap().unwrap(), Signal::TERM);
        wait_until("gw2 has ended", 10, || Ok(lab.pid("gw2")?.is_none().then_some(()))).unwrap();
        assert_whole(flows);

        for fault in ["kill", "silence", "ip link set eth1 down"] {
            lab.start_node("gw2").unwrap();
            let mut flows = Vec::new();
            await_use(&mut flows);
            match fault {
                "kill" => lab.kill("gw2").unwrap(),
                "silence" => cut_outside(&lab, "gw2", true),
                script => drop(lab.sh("gw2", script)),
            }
            std::thread::sleep(Duration::from_secs(2));
            // Half a second's worth.
            let lost: Vec<_> = flows.into_iter().map(|flow| flow.finish().unwrap().lost).collect();
            assert!(lost.iter().all(|&lost| lost <= 25), "{fault}: {lost:?}");
            if fault == "silence" {
                cut_outside(&lab, "gw2", false);
            }
        }
        assert_whole(outbound());
    }
}
