//! IPv4, tenants and encapsulated IPv6.

use etherparse::{IcmpEchoHeader, Icmpv6Type, Ipv4Header};
use proptest::prelude::*;
use segue_api::{Argument, Mode, NetworkId, Sid, Vm, channel::Placement};
use segue_forwarder::srv6::Steering;
use segue_testkit::{
    CallEach, HostRig, Nic, TAG, eventually, ip4, moving, packets::*, placement, running,
};

use super::*;

fn inbound4(number: u32) -> Vec<u8> {
    udp4(CLIENT_IPV4, ip4(1), number, len(number))
}

fn sid(node: u16, function: Function, network: u32) -> Ipv6Addr {
    let argument = Argument { network: NetworkId(network), ..Argument::default() };
    Sid::new(locator(node).prefix().addr(), function, argument).0
}

fn from_fabric(packet: &[u8], sids: &[Ipv6Addr]) -> Vec<u8> {
    tunnelled(packet, Rig::ADDRESS, sids, 0)
}

fn with_steering(rig: &Rig, steering: Steering) {
    rig.workers.call_each(move |forwarder| forwarder.state.steering = steering);
}

#[test]
fn ipv4_and_ipv6_that_may_not_be_inserted_into_get_a_byte_exact_tunnel() {
    let gateway = gateway();
    with_steering(&gateway, Steering::Encap);
    for (location, sids) in
        [(running(1), vec![fw(1)]), (moving(1, 2, Mode::ZeroLoss), vec![fwp(1), bfw(2)])]
    {
        gateway.steer(1, location);
        for packet in [inbound4(0), inbound(1, 0)] {
            gateway.outside.send(&packet);
            let expected = with_tag(&from_fabric(&with_hop_limit(&packet, 63), &sids), TAG);
            assert_eq!(unlabelled(&gateway.fabric.receive()), expected);
        }
    }
}

#[test]
fn in_each_steering_a_move_holds_both_families_and_the_control_loses_them() {
    for (steering, mode, overhead) in [
        (Steering::Encap, Mode::ZeroLoss, 80),
        (Steering::EncapReduced, Mode::ZeroLoss, 64),
        (Steering::Encap, Mode::NoBuffer, 80),
    ] {
        let (gateway, mut source, mut destination) = (gateway(), HostRig::new(1), HostRig::new(2));
        let location = moving(1, 2, mode);
        with_steering(&gateway, steering);
        gateway.steer(1, location);
        source.place(1, location);
        let mut guest = destination.connect(1, location, Nic::default());
        let packets: Vec<_> = (0..500).flat_map(|it| [inbound4(it), inbound(1, it)]).collect();
        for packet in &packets {
            gateway.outside.send(packet);
            let steered = gateway.fabric.receive();
            assert_eq!(steered.len(), packet.len() + overhead);
            source.fabric.send(&steered);
            destination.fabric.send(&source.fabric.receive());
        }
        let lost = destination.settle().drops("link-down");
        assert_eq!(lost, if mode == Mode::NoBuffer { 1000 } else { 0 });
        guest.start();
        for packet in packets.iter().filter(|_| lost == 0) {
            assert_eq!(guest.receive(), with_hop_limit(packet, 61));
        }
    }
}

#[test]
fn a_reduced_tunnel_to_one_sid_has_no_srh_and_still_carries_its_tag() {
    let (gateway, mut host) = (gateway(), HostRig::new(1));
    with_steering(&gateway, Steering::EncapReduced);
    gateway.steer(1, running(1));
    let mut guest = host.boot(1, running(1), Nic::default());
    gateway.outside.send(&inbound4(0));
    let steered = gateway.fabric.receive();
    assert_eq!((steered.len(), steered[6], &steered[34..36]), (1540, 4, &TAG.to_be_bytes()[..]));
    host.fabric.send(&steered);
    assert_eq!(guest.receive(), with_hop_limit(&inbound4(0), 62));
}

#[test]
fn dt4_and_dt6_take_only_their_own_family_and_only_as_the_last_segment() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    let [dt4, dt6] = [Function::Dt4, Function::Dt6].map(|function| sid(1, function, 0));
    for (packet, own, other) in [(inbound4(9), dt4, dt6), (inbound(1, 9), dt6, dt4)] {
        // RFC 8986, sections 4.1.1 and 4.6: the code, and the field that is wrong.
        for (sids, problem) in [(&[other][..], [4, 4, 64]), (&[own, fw(2)], [4, 0, 43])] {
            host.fabric.send(&from_fabric(&packet, sids));
            let error = host.fabric.receive();
            assert_eq!([error[40], error[41], error[47]], problem);
        }
        host.fabric.send(&from_fabric(&packet, &[own]));
        assert_eq!(guest.receive(), with_hop_limit(&packet, 63));
    }
}

#[test]
fn two_networks_with_the_same_addresses_on_one_host_get_only_their_own_packets() {
    let mut host = HostRig::new(1);
    let [mut red, mut red_peer, mut blue] =
        [(1, 1, 7), (2, 2, 7), (3, 1, 8)].map(|(id, like, network)| {
            let vm = Vm { ipv6: Some(ip(like)), ipv4: Some(ip4(like)), ..vm(id) };
            host.boot_as(Placement { vm, network: NetworkId(network), ..placement(id, running(1)) })
        });
    for (network, number) in [(0, 0), (7, 1), (8, 2), (9, 3)] {
        host.fabric.send(&from_fabric(&inbound4(number), &[sid(1, Function::Fw, network)]));
    }
    assert_eq!([red.receive(), blue.receive()], [1, 2].map(|it| with_hop_limit(&inbound4(it), 63)));
    assert_eq!(host.settle().drops("no-location"), 2);

    let packet = udp(ip(1), ip(2), 0, 100);
    blue.send(&packet);
    let turned = from_fabric(&with_hop_limit(&packet, 63), &[sid(Rig::GATEWAY, Function::Fw, 8)]);
    assert_eq!(unlabelled(&host.fabric.receive()), turned);
    assert_eq!(red_peer.try_receive(), None);
    red.send(&packet);
    assert_eq!(red_peer.receive(), with_hop_limit(&packet, 63));
}

#[test]
fn a_routed_prefix_is_reached_and_may_be_sent_from_up_to_its_last_address() {
    let (gateway, mut host) = (gateway(), HostRig::new(1));
    let addresses = ["2001:db8:1:5::/64", "10.5.0.0/24"].map(|text| text.parse().unwrap()).into();
    let placement = Placement { vm: Vm { addresses, ..vm(1) }, ..placement(1, running(1)) };
    gateway.switch(placement.clone());
    let mut guest = host.boot_as(placement);
    let [last, next] = [255, 256].map(|low| ip4(0).to_bits() + (5 << 16) + low).map(Into::into);
    let inside = "2001:db8:1:5:ffff::9".parse().unwrap();
    gateway.outside.send(&udp4(CLIENT_IPV4, next, 0, 100));
    for packet in [udp4(CLIENT_IPV4, last, 0, 100), udp(CLIENT, inside, 0, 100)] {
        gateway.outside.send(&packet);
        host.fabric.send(&gateway.fabric.receive());
        assert_eq!(guest.receive(), with_hop_limit(&packet, 62));
    }
    [next, last].into_iter().for_each(|from| guest.send(&udp4(from, CLIENT_IPV4, 0, 100)));
    gateway.fabric.send(&host.fabric.receive());
    assert_eq!(gateway.outside.receive(), with_hop_limit(&udp4(last, CLIENT_IPV4, 0, 100), 62));
    assert_eq!(
        (gateway.settle().drops("no-location"), host.settle().drops("spoofed-source")),
        (1, 1)
    );
}

#[test]
fn ipv4_that_is_too_large_is_fragmented_if_it_may_be_and_else_its_sender_is_told_the_mtu() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    let large = udp4(ip4(1), CLIENT_IPV4, 0, 3500);
    guest.send(&large);
    let error = guest.receive();
    assert_eq!(
        (&error[20..22], &error[26..28], &error[28..]),
        (&[3, 4][..], &1500u16.to_be_bytes()[..], &large[..548])
    );

    guest.send(&with_ipv4(&large, |header| header.dont_fragment = false));
    let mut whole = Vec::<u8>::new();
    for more in [true, true, false] {
        let piece = host.fabric.receive();
        let (header, part) = Ipv4Header::from_slice(&piece[64..]).unwrap();
        assert_eq!(usize::from(u16::from_be_bytes([piece[4], piece[5]])), piece.len() - 40);
        assert_eq!(header.header_checksum, header.calc_header_checksum());
        assert_eq!(
            (header.more_fragments, usize::from(header.fragment_offset.value()) * 8),
            (more, whole.len())
        );
        assert!(header.total_len <= 1500 && usize::from(header.total_len) == 20 + part.len());
        whole.extend(part);
    }
    assert_eq!(whole, large[20..]);
    host.settle();
}

#[test]
fn ipv4_with_a_source_route_a_bad_checksum_or_no_time_to_live_is_dropped_by_name() {
    let gateway = gateway();
    gateway.steer(1, running(1));
    let good = inbound4(9);
    let routed = with_ipv4(&good, |header| header.options = [1, 131, 7, 4, 10, 0, 0, 2].into());
    for (reason, packet) in [
        ("routing-header", routed),
        ("bad-ipv4-header", [&good[..4], &[9], &good[5..]].concat()),
        ("truncated", good[..good.len() - 1].to_vec()),
        ("bad-address", udp4([127, 0, 0, 1].into(), ip4(1), 0, 100)),
        ("spoofed-source", udp4(ip4(2), ip4(1), 0, 100)),
        ("hop-limit", with_hop_limit(&good, 1)),
    ] {
        gateway.outside.send(&packet);
        assert_eq!(gateway.settle().drops(reason), 1, "{reason}");
    }
    let errors = gateway.outside.take();
    assert_eq!((errors.len(), errors[0][20], gateway.fabric.take().len()), (1, 11, 0));
}

#[test]
fn the_flow_label_follows_the_inner_flow_and_one_that_was_added_is_taken_off_again() {
    let (gateway, mut host) = (gateway(), HostRig::new(1));
    gateway.steer(1, running(1));
    let mut guest = host.boot(1, running(1), Nic::default());
    let label = |packet: Vec<u8>| {
        gateway.outside.send(&packet);
        gateway.fabric.receive()[1..4].to_vec()
    };
    assert_eq!(label(inbound4(1)), label(inbound4(2)));
    let from_port = |port| [&inbound4(1)[..21], &[port], &inbound4(1)[22..]].concat();
    let labels: std::collections::BTreeSet<_> = (0..100).map(from_port).map(label).collect();
    assert_eq!(labels.len(), 100);

    let plain = unlabelled(&inbound(1, 1));
    gateway.outside.send(&plain);
    let steered = gateway.fabric.receive();
    assert_ne!(unlabelled(&steered), steered);
    host.fabric.send(&steered);
    assert_eq!(guest.receive(), with_hop_limit(&plain, 62));
}

#[test]
fn every_sid_answers_a_ping_and_a_traceroute_from_the_fabric_alone() {
    let (host, echo) = (HostRig::new(1), IcmpEchoHeader { id: 1, seq: 2 });
    for sid in Function::ALL.map(|function| sid(1, function, 0)) {
        host.fabric.send(&icmp(CLIENT, sid, Icmpv6Type::EchoRequest(echo), b"abc"));
        host.settle();
        assert!(
            host.fabric.take().iter().all(|packet| !packet.windows(2).any(|it| it == [129, 0]))
        );
        host.fabric.send(&icmp(fw(9), sid, Icmpv6Type::EchoRequest(echo), b"abc"));
        let reply = icmp(sid, fw(9), Icmpv6Type::EchoReply(echo), b"abc");
        assert_eq!(host.fabric.receive(), with_hop_limit(&reply, 64));
        host.fabric.send(&udp(fw(9), sid, 0, 60));
        let error = host.fabric.receive();
        assert_eq!((&error[8..24], &error[40..42]), (&sid.octets()[..], &[1, 4][..]));
    }
}

#[test]
fn no_damage_to_ipv4_or_a_tunnel_panics_or_unbalances_the_counters() {
    let (gateway, mut host) = (gateway(), HostRig::new(1));
    let guest = std::cell::RefCell::new(host.boot(1, moving(1, 2, Mode::ZeroLoss), Nic::default()));
    gateway.steer(1, running(1));
    let (four, six) = (udp4(CLIENT_IPV4, ip4(1), 0, 40), udp(CLIENT, ip(1), 0, 60));
    let originals = vec![
        from_fabric(&four, &[fw(1)]),
        from_fabric(&six, &[fwp(1), bfw(2)]),
        from_fabric(&four, &[sid(1, Function::Dt4, 0)]),
        from_fabric(&six, &[fw(Rig::GATEWAY)]),
        with_ipv4(&udp4(ip4(1), CLIENT_IPV4, 0, 1600), |header| header.dont_fragment = false),
        with_ipv4(&four, |header| header.options = [1, 7, 3, 4].into()),
    ];
    let byte = prop_oneof![any::<u8>(), prop::sample::select(vec![0, 1, 4, 41, 43, 44, 58, 0x46])];
    let edits =
        prop::collection::vec((prop_oneof![0..10usize, 40..48usize, 0..130usize], byte), 0..4);
    proptest!(seeded(10_000), |(mut packet in prop::sample::select(originals), edits in edits, cut in 0..4000usize)| {
        for (at, value) in edits {
            let at = at % packet.len();
            packet[at] = value;
        }
        packet.truncate(cut);
        if Ipv4Header::from_slice(&packet).is_ok() {
            packet = with_ipv4(&packet, |_| {});
        }
        let mut guest = guest.borrow_mut();
        guest.send(&packet);
        [&host.fabric, &gateway.fabric, &gateway.outside].iter().for_each(|cable| cable.send(&packet));
        host.settle();
        gateway.settle();
        while guest.try_receive().is_some() {}
        guest.refill();
    });
    eventually(|| host.settle().ports[0].from_guest == 10_000);
}

#[test]
fn a_guests_own_tunnel_enters_no_network_even_if_its_host_has_let_it_into_the_fabric() {
    let mut host = HostRig::new(1);
    let mut guest = host.boot(1, running(1), Nic::default());
    host.fabric.send(&tunnelled(&inbound4(0), ip(2), &[sid(1, Function::Dt4, 0)], 0));
    host.fabric.send(&steered(&udp(ip(2), Rig::ADDRESS, 0, 100), &[fw(1)]));
    let report = host.settle();
    assert_eq!((report.drops("spoofed-source"), report.drops("fabric-address")), (1, 1));
    assert_eq!((guest.try_receive(), host.fabric.take().len()), (None, 0));
}

#[test]
fn what_another_router_sends_above_the_mtu_is_refused_with_that_mtu() {
    let gateway = gateway();
    gateway.steer(1, running(1));
    let (exit, large) = ([fw(Rig::GATEWAY)], udp(ip(1), CLIENT, 0, 1501));
    for packet in [from_fabric(&large, &exit), steered(&large, &exit)] {
        gateway.fabric.send(&packet);
        let error = gateway.fabric.receive();
        assert_eq!((error[80], &error[84..88]), (2, &1500u32.to_be_bytes()[..]));
    }
    gateway.fabric.send(&from_fabric(&udp4(ip4(1), CLIENT_IPV4, 0, 1501), &exit));
    let error = &gateway.fabric.receive()[64..];
    assert_eq!((&error[20..22], &error[26..28]), (&[3, 4][..], &1500u16.to_be_bytes()[..]));
}

#[test]
fn ecn_is_copied_to_a_tunnel_and_its_marks_are_copied_back() {
    use segue_forwarder::ip::{set_ecn, traffic_class};

    let (gateway, mut host) = (gateway(), HostRig::new(1));
    let mut guest = host.boot(1, running(1), Nic::default());
    with_steering(&gateway, Steering::Encap);
    gateway.steer(1, running(1));
    // Figure 4 of RFC 6040, by the inner field and the outer. 9 is a drop.
    let table = [[0, 0, 0, 9], [1, 1, 1, 3], [2, 1, 2, 3], [3, 3, 3, 3]];
    for (inner, row) in (0..).zip(table) {
        for (outer, expected) in (0..).zip(row) {
            for mut packet in [inbound4(1), inbound(1, 1)] {
                set_ecn(&mut packet, inner);
                gateway.outside.send(&packet);
                let mut tunnel = gateway.fabric.receive();
                assert_eq!(traffic_class(&tunnel), inner);
                set_ecn(&mut tunnel, outer);
                host.fabric.send(&tunnel);
                if expected != 9 {
                    set_ecn(&mut packet, expected);
                    assert_eq!(guest.receive(), with_hop_limit(&packet, 62));
                }
            }
        }
    }
    assert_eq!(host.settle().drops("congestion"), 2);
}
