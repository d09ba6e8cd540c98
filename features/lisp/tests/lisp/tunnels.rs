//! A gateway's LISP nodes.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use segue_api::{
    Location, Locator, Mode,
    channel::{Placement, Tag},
    mapped,
    sites::{Crossing, Key, Rloc, Stage},
};
use segue_lisp::mappings::{Mappings, News, Note, Way};
use segue_testkit::{Call, TAG, ip4, moving, packets::*, placement, running};
use tokio::sync::mpsc;

use super::*;

/// Locator `number`, of either family. 1 is the gateway's, and 3 the other site's.
fn rloc(number: u8, is_ipv4: bool) -> IpAddr {
    if is_ipv4 {
        [192, 0, 2, number].into()
    } else {
        [0x2001, 0xdb8, 0xf, 0, 0, 0, 0, number.into()].into()
    }
}

fn rlocs(all: &[(u8, bool, u8, u8)]) -> Vec<Rloc> {
    all.iter()
        .map(|&(number, is_ipv4, priority, weight)| Rloc {
            address: rloc(number, is_ipv4),
            priority,
            weight,
        })
        .collect()
}

struct Xtr {
    rig: Rig,
    notes: mpsc::Receiver<Note>,
}

impl Xtr {
    fn new() -> Self {
        let (rig, (sender, notes)) = (gateway(), mpsc::channel(64));
        rig.worker().call(|forwarder| {
            forwarder.state.settings.tunnel_ends =
                [true, false].map(|it| mapped(rloc(1, it))).into();
            segue_testkit::lisp::speak(forwarder);
            let mappings = forwarder.state.features.get_mut::<Mappings>();
            mappings.notes = Some(sender);
            mappings.eids = ["::/0", "0.0.0.0/0"].map(|it| it.parse().unwrap()).into();
            forwarder
                .state
                .uplinks
                .get(segue_forwarder::state::UplinkId(1))
                .unwrap()
                .connection
                .mtu = 1556;
        });
        Self { rig, notes }
    }

    fn set(&self, prefix: &str, way: Way) {
        let prefix = prefix.parse().unwrap();
        self.rig.worker().call(move |it| {
            it.state.features.get_mut::<Mappings>().set(prefix, Some((way, false)))
        });
    }

    fn map(&self, prefix: &str, to: &[(u8, bool, u8, u8)]) {
        self.set(
            prefix,
            segue_lisp::ways::way(&rlocs(to), &[true, false].map(|it| mapped(rloc(1, it)))),
        );
    }

    /// The mapping of `prefix` names this locator.
    fn locate(&self, prefix: &str, number: u8) {
        let (prefix, rlocs) = (prefix.parse().unwrap(), [mapped(rloc(number, true))].into());
        self.rig.worker().call(move |it| {
            it.state.features.get_mut::<Mappings>().senders.set(prefix, Some(rlocs))
        });
    }

    fn cross(&self, stage: Stage, location: Location<Locator>, relays: bool) {
        let (rlocs, key) = (rlocs(&[(3, true, 1, 1)]), Key(String::new()));
        let crossing = Some(Box::new(Crossing { stage, rlocs, xtrs: Vec::new(), key, relays }));
        self.rig.switch(Placement { crossing, ..placement(1, location) });
    }

    fn guest_sends(&self, packet: &[u8]) {
        self.rig.fabric.send(&tunnelled(packet, Rig::ADDRESS, &[fw(Rig::GATEWAY)], 0));
    }

    /// Where the next tunnel goes and what is in it, once its headers are found to be right.
    fn next_tunnel(&self) -> (IpAddr, Vec<u8>) {
        let packet = self.rig.outside.receive();
        let sliced = SlicedPacket::from_ip(&packet).unwrap();
        let (Some(net), Some(TransportSlice::Udp(udp))) = (sliced.net, sliced.transport) else {
            panic!()
        };
        let (header, (lisp, inner)) = (udp.to_header(), udp.payload().split_at(8));
        let to = match (net.ipv4_ref(), net.ipv6_ref()) {
            (Some(ip), _) => {
                let outer = ip.header().to_header();
                assert!(
                    outer.dont_fragment && outer.header_checksum == outer.calc_header_checksum()
                );
                assert_eq!(IpAddr::from(outer.source), rloc(1, true));
                outer.destination.into()
            }
            (_, ip) => {
                let outer = ip.unwrap().header().to_header();
                assert_eq!(
                    header.checksum,
                    header.calc_checksum_ipv6(&outer, udp.payload()).unwrap()
                );
                outer.destination.into()
            }
        };
        assert!(header.destination_port == 4341 && header.source_port >= 49152 && lisp == [0; 8]);
        assert_eq!(segue_forwarder::ip::hop_limit(&packet), segue_forwarder::ip::hop_limit(inner));
        (to, inner.into())
    }
}

fn wrapped(inner: &[u8], from: IpAddr, hops: u8, lisp: [u8; 8]) -> Vec<u8> {
    let builder = match (from, rloc(1, from.is_ipv4())) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), hops),
        (from, to) => PacketBuilder::ipv6(mapped(from).octets(), mapped(to).octets(), hops),
    };
    let mut packet = Vec::new();
    builder.udp(50_000, 4341).write(&mut packet, &[&lisp, inner].concat()).unwrap();
    packet
}

fn from_site(number: u8, inner: &[u8]) -> Vec<u8> {
    wrapped(inner, rloc(number, true), 64, [0; 8])
}

#[test]
fn either_family_goes_into_and_comes_out_of_a_tunnel_of_either_family() {
    for is_ipv4 in [true, false] {
        let xtr = Xtr::new();
        xtr.rig.steer(1, running(1));
        ["2001:db8:c::/64", "203.0.113.0/24"]
            .iter()
            .for_each(|it| xtr.map(it, &[(5, is_ipv4, 1, 1)]));
        for packet in [outbound(1, 0), udp4(ip4(1), CLIENT_IPV4, 0, 1500)] {
            xtr.guest_sends(&packet);
            assert_eq!(xtr.next_tunnel(), (rloc(5, is_ipv4), with_hop_limit(&packet, 63)));
        }
        // The lower hop limit holds, and a nonce or status bits do no harm.
        for packet in [inbound(1, 0), udp4(CLIENT_IPV4, ip4(1), 0, 1500)] {
            xtr.rig.outside.send(&wrapped(
                &packet,
                rloc(5, is_ipv4),
                9,
                [0xc0, 1, 2, 3, 0, 0, 0, 1],
            ));
            let (sent, expected) = (xtr.rig.fabric.receive(), with_hop_limit(&packet, 8));
            assert!(sent == steered(&expected, &[fw(1)]) || sent.ends_with(&expected));
        }
    }
}

#[test]
fn flows_go_to_the_best_priority_by_weight_and_each_stays_with_its_locator() {
    let xtr = Xtr::new();
    xtr.map(
        "203.0.113.0/24",
        &[(1, true, 0, 9), (5, true, 1, 75), (6, false, 1, 25), (7, true, 1, 0), (8, true, 2, 99)],
    );
    let chosen = |host: u32| {
        xtr.guest_sends(&udp4(Ipv4Addr::from_bits(0x0a00_0000 + host), CLIENT_IPV4, 0, 100));
        xtr.next_tunnel().0
    };
    let all: Vec<_> = (0..2000).map(chosen).collect();
    let counts =
        [rloc(5, true), rloc(6, false)].map(|rloc| all.iter().filter(|&&it| it == rloc).count());
    assert!(counts[0].abs_diff(1500) < 80 && counts[0] + counts[1] == 2000, "{counts:?}");
    assert!((0..100).map(chosen).eq(all[..100].iter().copied()));
}

#[test]
fn first_packets_wait_for_their_mapping_in_order_and_up_to_a_limit() {
    let mut xtr = Xtr::new();
    // A short IPv6 prefix says nothing of IPv4.
    xtr.set("::/3", Way::Native);
    let packet = |number| udp4(ip4(1), CLIENT_IPV4, number, 100);
    (0..8200).for_each(|number| xtr.guest_sends(&packet(number)));
    let report = xtr.rig.settle();
    assert_eq!((report.totals.held, report.drops("no-mapping")), (8192, 8));
    let wanted = Note {
        source: ip4(1).to_ipv6_mapped(),
        destination: CLIENT_IPV4.to_ipv6_mapped(),
        news: News::Unmapped,
    };
    assert_eq!(xtr.notes.try_recv(), Ok(wanted));
    xtr.map("203.0.113.0/24", &[(5, true, 1, 1)]);
    assert_eq!(xtr.next_tunnel().1, with_hop_limit(&packet(0), 63));
    xtr.guest_sends(&packet(8192));
    (1..=8192)
        .for_each(|number| assert_eq!(xtr.next_tunnel().1, with_hop_limit(&packet(number), 63)));
    assert_eq!(xtr.rig.settle().totals.held, 0);
}

#[test]
fn a_negative_mapping_sends_natively_or_drops_and_never_sends_a_vm_prefix_out() {
    let xtr = Xtr::new();
    xtr.guest_sends(&outbound(1, 0));
    xtr.guest_sends(&udp(ip(1), ip(2), 0, 100));
    xtr.rig.settle();
    xtr.set("2001:db8::/32", Way::Native);
    xtr.set("203.0.113.0/24", Way::Drop);
    xtr.guest_sends(&udp4(ip4(1), CLIENT_IPV4, 0, 100));
    let report = xtr.rig.settle();
    assert_eq!(xtr.rig.outside.take(), [with_hop_limit(&outbound(1, 0), 63)]);
    assert_eq!([report.drops("no-location"), report.drops("no-mapping")], [1, 1]);
}

#[test]
fn a_tunnel_that_is_malformed_forged_or_for_no_vm_is_dropped_by_name() {
    let xtr = Xtr::new();
    [1, 2].into_iter().for_each(|id| xtr.rig.steer(id, running(1)));
    let (good, with) = (inbound(1, 9), |lisp| wrapped(&inbound(1, 9), rloc(5, true), 64, lisp));
    let congested = |inner: &[u8]| {
        with_ipv4(&from_site(5, inner), |it| it.ecn = etherparse::IpEcn::CongestionExperienced)
    };
    for (packet, reason) in [
        (with([8, 0, 0, 0, 0, 0, 1, 0]), "bad-lisp"),
        (with([1, 0, 0, 0, 0, 0, 0, 0]), "bad-lisp"),
        (from_site(5, &good[..60]), "truncated"),
        (from_site(5, &udp(ip(2), ip(1), 0, 100)), "spoofed-source"),
        (from_site(5, &udp(fw(9), ip(1), 0, 100)), "spoofed-source"),
        (from_site(5, &udp(CLIENT_IPV4.to_ipv6_mapped(), ip(1), 0, 100)), "bad-address"),
        (from_site(5, &udp(CLIENT, fw(1), 0, 100)), "fabric-address"),
        (from_site(5, &steered(&good, &[ip(1)])), "routing-header"),
        (from_site(5, &udp(CLIENT, ip(7), 0, 100)), "no-location"),
        (from_site(5, &udp(CLIENT, CLIENT, 0, 100)), "no-location"),
        (congested(&good), "congestion"),
    ] {
        let before = xtr.rig.settle().drops(reason);
        xtr.rig.outside.send(&packet);
        assert_eq!(xtr.rig.settle().drops(reason), before + 1, "{reason}");
    }
    assert!(xtr.rig.fabric.take().is_empty() && xtr.rig.outside.take().is_empty());
    // A VM of another site may be in the same prefix.
    xtr.locate("2001:db8:1::7/128", 5);
    let mut capable = udp(ip(7), ip(1), 0, 100);
    capable[1] |= 0x20;
    xtr.rig.outside.send(&congested(&capable));
    assert_eq!(xtr.rig.fabric.receive()[1] & 0x30, 0x30);
}

#[test]
fn a_tunnel_carries_only_the_sources_that_its_senders_mapping_covers() {
    let xtr = Xtr::new();
    xtr.rig.steer(1, running(1));
    let from = |site, source, number| from_site(site, &udp(source, ip(1), number, 100));
    xtr.locate("2001:db8:c::/48", 5);
    // One is behind another router, and of two in the VMs' prefix no mapping is known yet.
    for packet in [from(6, CLIENT, 0), from(6, ip(7), 1), from(3, ip(7), 2), from(3, ip(7), 3)] {
        xtr.rig.outside.send(&packet);
    }
    assert_eq!(xtr.rig.settle().totals.sent, 0);
    xtr.locate("2001:db8:1::7/128", 3);
    for number in [2, 3] {
        assert!(xtr.rig.fabric.receive().ends_with(&udp(ip(7), ip(1), number, 100)[40..]));
    }
    xtr.rig.outside.send(&from(5, CLIENT, 4));
    segue_testkit::eventually(|| xtr.rig.settle().drops("spoofed-source") == 2);
    assert_eq!(xtr.rig.fabric.take().len(), 1);
}

#[test]
fn the_old_site_relays_behind_what_its_host_still_has_and_the_control_drops() {
    let (mut xtr, here) = (Xtr::new(), Rig::GATEWAY);
    xtr.cross(Stage::Leaving, moving(1, here, Mode::ZeroLoss), true);
    xtr.rig.outside.send(&from_site(5, &inbound(1, 0)));
    let first = xtr.rig.fabric.receive();
    assert_eq!(first, steered(&delivered(1, 0), &[fwp(1), bfw(here)]));
    let news = [(); 2].map(|()| xtr.notes.try_recv().unwrap().news);
    assert_eq!(news, [News::Unmapped, News::Client(mapped(rloc(5, true)))]);

    // The host has the first packet and then the marker, and acts as End for both.
    let past_host = |packet: &[u8]| {
        let mut packet = packet.to_vec();
        (packet[43], packet[7]) = (1, packet[7] - 1);
        packet[24..40].copy_from_slice(&bfw(here).octets());
        packet
    };
    xtr.cross(Stage::Away, running(here), true);
    xtr.rig.outside.send(&from_site(5, &inbound(1, 1)));
    xtr.rig.fabric.send(&past_host(&first));
    assert_eq!(xtr.next_tunnel(), (rloc(3, true), with_hop_limit(&inbound(1, 0), 61)));
    // A reorder buffer that was armed too long ago sends none.
    xtr.rig.settle();
    xtr.rig.fabric.take().iter().for_each(|marker| {
        xtr.rig.fabric.send(&past_host(marker));
        xtr.rig.fabric.send(&xtr.rig.fabric.receive());
    });
    assert_eq!(xtr.next_tunnel(), (rloc(3, true), delivered(1, 1)));
    assert_eq!(xtr.rig.settle().marker_timeouts, 0);

    xtr.cross(Stage::Away, running(here), false);
    xtr.rig.outside.send(&from_site(5, &inbound(1, 2)));
    assert_eq!(xtr.rig.settle().drops("stale-location"), 1);
}

#[test]
fn the_new_site_holds_what_is_relayed_and_sends_all_else_by_way_of_the_old() {
    let (xtr, here) = (Xtr::new(), Rig::GATEWAY);
    xtr.rig.steer(2, running(1));
    xtr.cross(Stage::Coming, moving(here, 2, Mode::ZeroLoss), true);
    let local = udp(ip(2), ip(1), 0, 100);
    xtr.rig.fabric.send(&with_tag(&with_srh(&local, &[fwp(here), bfw(2)], 0), Tag(TAG).0));
    let (to, relayed) = xtr.next_tunnel();
    assert_eq!((to, &relayed), (rloc(3, true), &with_hop_limit(&local, 63)));
    xtr.rig.outside.send(&inbound(1, 0));
    assert_eq!(xtr.next_tunnel(), (rloc(3, true), delivered(1, 0)));
    xtr.rig.outside.send(&from_site(5, &inbound(1, 1)));
    assert_eq!(xtr.next_tunnel(), (rloc(3, true), delivered(1, 1)));
    // Only the old site may send a packet of our own VM back.
    [5, 3].into_iter().for_each(|site| xtr.rig.outside.send(&from_site(site, &relayed)));
    assert_eq!(xtr.rig.fabric.receive(), copied(steered(&with_hop_limit(&local, 62), &[bfw(2)])));
    assert_eq!(xtr.rig.settle().drops("spoofed-source"), 1);
}

#[test]
fn a_scan_from_the_outside_leaves_room_for_the_guests_and_what_is_too_large_is_fragmented() {
    let xtr = Xtr::new();
    (100..1100).for_each(|id| xtr.rig.outside.send(&inbound(id, 9)));
    assert_eq!(xtr.rig.settle().totals.held, 64);
    xtr.guest_sends(&outbound(1, 0));
    assert_eq!(xtr.rig.settle().totals.held, 65);

    xtr.cross(Stage::Away, running(Rig::GATEWAY), true);
    let large =
        with_ipv4(&udp4(CLIENT_IPV4, ip4(1), 0, 1520), |header| header.dont_fragment = false);
    xtr.rig.outside.send(&large);
    let pieces = [xtr.next_tunnel().1, xtr.next_tunnel().1];
    assert_eq!([&pieces[0][20..], &pieces[1][20..]].concat(), large[20..]);
}
