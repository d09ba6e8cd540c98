//! Uplinks as operators have them, and as they change them while Segue runs.

use segue_api::report::UplinkReport;
use segue_forwarder::xdp::has_multi_buffer;
use segue_lab::{guest::light::LightGuest, wait_until};
use segue_testkit::packets::{CLIENT, udp};

use super::*;

#[track_caller]
fn await_uplink(lab: &Lab, node: &str, index: usize, holds: impl Fn(&UplinkReport) -> bool) {
    let mut last = UplinkReport::default();
    let found = wait_until("the uplink is as it should be", 30, || {
        last = lab.report(node)?.uplinks.remove(index);
        Ok(holds(&last).then_some(()))
    });
    assert!(found.is_ok(), "{last:?}");
}

/// Gives `host1` another veth in the place of its `eth0`, which has been deleted.
fn new_uplink(lab: &TestLab, queues: u32, mtu: u32) {
    let fabric = lab.pid("fabric.anchor").unwrap().unwrap();
    let shape = format!("numrxqueues {queues} numtxqueues {queues} mtu {mtu}");
    lab.sh(
        "host1",
        &format!("ip link add eth0 {shape} type veth peer host1 {shape} netns {fabric}"),
    );
    for (place, name, own, to, router) in
        [("fabric", "host1", 1, "fc00:0:1::/48", 2), ("host1", "eth0", 2, "fc00::/16", 1)]
    {
        let script = format!(
            "ethtool -L {name} rx {queues} tx {queues}; ip link set {name} up
             ip address add fc00:f:1::{own}/64 dev {name}; ip route add {to} via fc00:f:1::{router}"
        );
        lab.sh(place, &script);
    }
}

/// Sends 200 flows from the client to the guest, and sees them all arrive.
#[track_caller]
fn assert_all_flows_arrive(lab: &TestLab) {
    let delivered = || lab.report("host1").unwrap().ports[0].to_guest;
    let before = delivered();
    lab.sh(
        "client",
        "bash -c 'for port in {1..200}; do echo > /dev/udp/2001:db8:1::1/$port; done'",
    );
    wait_until("all have arrived", 20, || Ok((delivered() >= before + 200).then_some(()))).unwrap();
}

#[test]
fn any_change_to_a_running_uplink_is_followed() {
    let lab = without_guests();
    let mut guest = LightGuest::boot(&lab, "host1").unwrap();
    let pids = || ["gw1", "host1"].map(|node| lab.pid(node).unwrap());
    let before = pids();

    lab.sh("host1", "ip link delete eth0");
    lab.await_problem("host1", &["eth0: it does not exist", "create eth0"]);
    new_uplink(&lab, 1, 1580);
    await_answers(&guest);
    assert!(lab.report("host1").unwrap().problems.is_empty());

    lab.sh("gw1", "ethtool -L eth1 rx 4 tx 4");
    lab.sh("outside", "ethtool -L gw1 rx 4 tx 4");
    await_uplink(&lab, "gw1", 1, |it| it.nics.iter().any(|nic| nic.queues == 4));
    assert_all_flows_arrive(&lab);

    lab.sh("gw1", "ip link set eth1 address 02:00:00:00:00:77");
    lab.sh("client", "ip neighbour flush dev eth0");
    await_answers(&guest);

    lab.sh("host1", "ip link set eth0 mtu 1500");
    lab.await_problem("host1", &["its MTU is 1500", "ip link set eth0 mtu 1580"]);
    lab.sh("host1", "ip link set eth0 mtu 3000");
    lab.sh("fabric", "ip link set host1 mtu 3000");
    await_uplink(&lab, "host1", 0, |it| it.mtu == 3000);

    lab.sh(
        "gw1",
        "ip address add 2001:db8:c::9/64 dev eth1 nodad; ip address del 2001:db8:c::1/64 dev eth1",
    );
    lab.sh("client", "ip route replace default via 2001:db8:c::9");
    wait_until("errors come from the new address", 20, || {
        let said = lab.sh("client", "ping -n -c 1 -W 1 -t 1 2001:db8:1::1 || true");
        Ok(said.contains("From 2001:db8:c::9 ").then_some(()))
    })
    .unwrap();

    moves_there_and_back(&mut guest);
    assert_eq!(pids(), before);
}

#[test]
fn sixty_four_queues_take_under_128_mib() {
    let lab = without_guests();
    let guest = LightGuest::boot(&lab, "host1").unwrap();
    for mtu in [1580, 9000] {
        lab.sh("host1", "ip link delete eth0");
        new_uplink(&lab, 64, mtu);
        let is_open = |it: &UplinkReport| it.nics.iter().any(|nic| nic.queues == 64);
        await_uplink(&lab, "host1", 0, |it| it.mtu == mtu as usize && is_open(it));
        await_answers(&guest);
        assert_all_flows_arrive(&lab);
        let pid = lab.pid("host1").unwrap().unwrap();
        let shared =
            lab.sh("host1", &format!("sed -n 's/^RssShmem:\\(.*\\)kB/\\1/p' /proc/{pid}/status"));
        let stated = lab.report("host1").unwrap().uplinks[0].nics[0].memory_bytes >> 10;
        assert!((stated..128 << 10).contains(&shared.trim().parse().unwrap()), "{shared} {stated}");
    }
}

#[test]
fn any_uplink_mtu_works_and_a_longer_packet_is_answered() {
    let lab = without_guests();
    let guest = LightGuest::boot(&lab, "host1").unwrap();
    for mtu in [3600, 3826, 9216] {
        lab.kill("gw1").unwrap();
        for (place, names) in
            [("gw1", "eth0 eth1"), ("fabric", "gw1"), ("outside", "gw1 client"), ("client", "eth0")]
        {
            lab.sh(place, &format!("for name in {names}; do ip link set $name mtu {mtu}; done"));
        }
        lab.start_node("gw1").unwrap();
        await_answers(&guest);
        let said = lab.sh("gw1", "segue show ports");
        let mode = if has_multi_buffer() { "native" } else { "generic" };
        assert!(said.contains(&format!("eth1 ({mode}, copy")), "{said}");

        // Each address is new to the client, which would otherwise remember the MTU.
        for to in [format!("2001:db8:1::{mtu}"), format!("198.51.100.{}", mtu % 251)] {
            let ping = format!("ping -c 1 -W 2 -M do -s {} {to}", mtu - 48);
            let route = lab.sh("client", &format!("{ping} && exit 1; ip route get {to}"));
            assert!(route.contains(" mtu 1500"), "{route}");
        }
    }
}

#[test]
fn guests_get_jumbo_frames_or_check_says_why_not() {
    if has_multi_buffer() {
        let lab = up(Options { vms: 0, mtu: 9000, workers: 2, ..Options::default() });
        let mut guest = LightGuest::boot(&lab, "host1").unwrap();
        moves_there_and_back(&mut guest);
        let flow = light_flow(&guest);
        ["gw1", "host1"].into_iter().for_each(|node| drop(lab.upgrade(node).unwrap()));
        assert_in_order(flow);
        return control_loses(&mut guest);
    }
    let lab = without_guests();
    lab.kill("host1").unwrap();
    let file = lab.configuration_file("host1").display().to_string();
    let said = lab.sh("host1", &format!("ip link set eth0 mtu 9216; segue check {file}"));
    assert_says(&said, &["eth0 has MTU 9216, and on this kernel allows guests up to 3746"]);
    let jumbo = format!("sed -i 's/mtu = 1500/mtu = 9000/' {file}; segue check {file}");
    assert_says(&lab.complaint("host1", &jumbo), &["an mtu of 3746", "from Linux 6.6"]);
}

#[test]
fn an_overflow_of_the_receive_ring_is_counted_to_the_frame() {
    const SENT: u64 = 20_000;
    let lab = without_guests();
    lab.sh("client", "ping -c 1 -W 10 2001:db8:c::1");
    let gateway = lab.pid("gw1").unwrap().unwrap();
    signal(gateway, Signal::STOP);
    // In parts, so that the veth's own short ring keeps up.
    for _ in 0..SENT / 2000 {
        lab.inject("client", &udp(CLIENT, segue_testkit::ip(5), 0, 100), 2000).unwrap();
    }
    signal(gateway, Signal::CONT);
    let refused = lab.sh("outside", "cat /sys/class/net/gw1/statistics/tx_dropped");
    let arrived = SENT - refused.trim().parse::<u64>().unwrap();
    await_uplink(&lab, "gw1", 1, |it| {
        it.received == 16_384 && it.socket_drops["rx-ring-full"] == arrived - 16_384
    });
    let doctor =
        format!("segue doctor --config {} || true", lab.configuration_file("gw1").display());
    assert_says(&lab.sh("gw1", &doctor), &[&format!("{} as rx-ring-full", arrived - 16_384)]);
}

#[test]
fn workers_beyond_the_last_queue_still_send() {
    let lab = up(Options { vms: 0, workers: 3, ..Options::default() });
    // The guest's port is then at home on the second worker.
    let other =
        segue_api::NewVm { vm: segue_testkit::vm(2), host: "host1".parse().ok(), force: true };
    segue_lab::block_on(lab.controller().add_vm(&other)).unwrap();
    let mut guest = LightGuest::boot(&lab, "host1").unwrap();
    // A kill during a request ends the connection, and unlike QEMU this guest does not connect again.
    await_answers(&guest);
    lab.kill("host1").unwrap();
    lab.sh("fabric", "ethtool -L host1 tx 1");
    lab.sh("host1", "ethtool -L eth0 rx 1 tx 1");
    lab.sh("fabric", "ethtool -L host1 rx 1");
    lab.start_node("host1").unwrap();
    lab.await_problem("host1", &["not all 3 workers receive", "ethtool -L eth0 rx 3 tx 3"]);
    moves_there_and_back(&mut guest);
    let report = lab.report("host1").unwrap();
    assert!(report.workers[1..].iter().any(|worker| worker.received > 0), "{:?}", report.workers);
}

mod ci {
    use super::*;

    #[test]
    fn offloads_on_a_veths_peer_are_made_up_for_or_else_named() {
        let lab = up(Options::default());
        let doctor = format!("segue doctor --config {}", lab.configuration_file("gw1").display());
        assert!(!lab.sh("gw1", &doctor).contains("PEER"));
        lab.sh("client", "ethtool -K eth0 tx on tso on gso on");
        lab.sh("outside", "ethtool -K gw1 tx on tso on gso on || true");
        for family in [V4, V6] {
            let stream = lab.tcp("client", "vm1", family).unwrap();
            assert_whole([lab.udp("client", "vm1", family, 500).unwrap()]);
            assert!(stream.finish().unwrap().is_whole());
        }
        lab.await_problem("gw1", &["unfinished checksums", "ethtool -K PEER tx off"]);

        // Behind a bridge, XDP runs too late for the peer to be made to segment.
        lab.sh(
            "gw1",
            &format!(
                "ip link set eth1 down; ip link set eth1 name port; ip address flush port
                 ip link add eth1 up type bridge mcast_snooping 0; ip link set port master eth1 up
                 {OUTSIDE_ADDRESSES}"
            ),
        );
        await_uplink(&lab, "gw1", 1, |it| it.nics.iter().any(|nic| !nic.native));
        lab.sh("outside", "ethtool -K gw1 tso on gso on");
        lab.sh("client", "ip neighbour flush dev eth0; ping -c 1 -w 20 198.51.100.1");
        let stream = lab.tcp("client", "vm1", V4).unwrap();
        lab.await_problem("gw1", &["longer than its MTU", "tso off gso off` on the peer of port"]);
        lab.sh("outside", "ethtool -K gw1 tso off gso off");
        assert!(
            stream.finish().unwrap().is_whole() && socket_drops(&lab, "gw1", "rx-oversized") > 0
        );
    }

    #[test]
    fn a_real_guest_moves_with_9000_byte_packets_where_the_kernel_has_them() {
        let mtu = if has_multi_buffer() { 9000 } else { 3746 };
        let lab = up(Options { mtu, ..Options::default() });
        lab.sh("client", &format!("ping -c 1 -W 10 -M do -s {} 198.51.100.1", mtu - 28));
        moves_without_loss(&lab, "host2");
        control_of_move_loses(&lab, "host1");
    }
}
