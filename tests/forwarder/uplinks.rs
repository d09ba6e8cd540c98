//! Uplinks that share a NIC as VLANs, and one that has several as a bond.

use segue_forwarder::state::{Connection, UplinkId};
use segue_testkit::{
    Call,
    packets::{NEXT_HOP_MAC, UPLINK_MAC, frame, steered},
    running,
};

use super::*;

fn connect(rig: &Rig, uplink: u8, vlan: Option<u16>, nics: &[(u32, bool)]) {
    let connection = Connection { mac: UPLINK_MAC, mtu: 1580, vlan, nics: nics.into() };
    rig.worker()
        .call(move |forwarder| forwarder.state.uplinks.connect(UplinkId(uplink), connection));
}

fn tagged(frame: &[u8], vlan: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &vlan.to_be_bytes(), &frame[12..]].concat()
}

#[test]
fn the_tag_says_which_side_a_frame_on_a_shared_nic_is_from_and_for() {
    let gateway = gateway();
    gateway.steer(1, running(1));
    connect(&gateway, 0, Some(10), &[(0, true)]);
    connect(&gateway, 1, Some(20), &[(0, true)]);
    let arriving = |packet: &[u8], vlan| {
        gateway.fabric.send_frame(tagged(&frame(UPLINK_MAC, NEXT_HOP_MAC, packet), vlan));
    };
    let leaves = |packet: &[u8], vlan| tagged(&frame(NEXT_HOP_MAC, UPLINK_MAC, packet), vlan);

    arriving(&inbound(1, 0), 20 | 0xe000);
    assert_eq!(gateway.fabric.receive_frame(), leaves(&steered(&delivered(1, 0), &[fw(1)]), 10));
    let for_the_outside = with_srh(&outbound(1, 0), &[fw(Rig::GATEWAY)], 0);
    arriving(&for_the_outside, 10);
    assert_eq!(gateway.fabric.receive_frame(), leaves(&with_hop_limit(&outbound(1, 0), 63), 20));

    [0, 20, 30].into_iter().for_each(|vlan| arriving(&for_the_outside, vlan));
    gateway.fabric.send(&for_the_outside);
    let report = gateway.settle();
    assert_eq!((report.totals.sent, report.totals.dropped, report.drops("not-ip")), (2, 4, 3));
}

#[test]
fn a_flow_keeps_to_one_active_member_of_a_bond() {
    let (gateway, second) = (gateway(), Cable::default());
    gateway.steer(1, running(1));
    let wire = Box::new(second.clone());
    gateway.worker().call(|forwarder| forwarder.state.uplinks.open(2, wire));
    let shares = |members: &[(u32, bool)]| {
        connect(&gateway, 0, None, members);
        let of_flow = |flow: u16| {
            let client = Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 1, flow);
            for number in 0..3 {
                let mut packet = udp(client, ip(1), number, 100);
                // Every other client sets no flow label.
                packet[1..4].copy_from_slice(&[0, 0, (flow % 2 * flow) as u8]);
                gateway.outside.send(&packet);
            }
            gateway.settle();
            [gateway.fabric.take().len(), second.take().len()]
        };
        let counts: Vec<_> = (0..64).map(of_flow).collect();
        [[3, 0], [0, 3]].map(|whole| counts.iter().filter(|&&count| count == whole).count())
    };
    let [first, second] = shares(&[(0, true), (2, true)]);
    assert!(first + second == 64 && first.min(second) > 16, "{first} and {second}");
    assert_eq!(shares(&[(0, false), (2, true)]), [0, 64]);
    assert_eq!(shares(&[(0, false), (2, false)]), [0, 0]);
    assert_eq!(gateway.settle().drops("uplink-down"), 3 * 64);
}
