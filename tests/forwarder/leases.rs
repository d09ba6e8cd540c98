//! What a guest learns from ARP, router advertisements, DHCP and DHCPv6.

use std::net::Ipv4Addr;

use etherparse::{Icmpv6Type, PacketBuilder};
use proptest::prelude::*;
use segue_agent::Update;
use segue_api::{Network, Vm, channel::Placement};
use segue_forwarder::state::{ROUTER_ADDRESS, ROUTER_IPV4, ROUTER_MAC};
use segue_testkit::{FrontEnd, HostRig, eventually, ip4, packets::*, placement, running};

use super::*;

const LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x77);
const NAME_SERVER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x53);
const DELEGATED: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 5, 0, 0, 0, 0);
const DOMAIN: &[u8] = b"\x07example\x03org\0";

fn host(id: u16) -> (HostRig, FrontEnd) {
    let mut host = HostRig::new(id);
    let addresses = vec![format!("{DELEGATED}/64").parse().unwrap()];
    let guest =
        host.boot_as(Placement { vm: Vm { addresses, ..vm(1) }, ..placement(1, running(id)) });
    let dns = vec![NAME_SERVER.into(), [192, 0, 2, 53].into()];
    let network = Network { dns, domain: "example.org".parse().ok(), ..Network::default() };
    host.follow(|tell| tell(Update::Networks(&[network])));
    (host, guest)
}

#[track_caller]
fn assert_has(packet: &[u8], parts: &[&[u8]]) {
    let wanted = parts.concat();
    assert!(packet.windows(wanted.len()).any(|it| it == wanted), "no {wanted:x?} in {packet:x?}");
}

fn arp(kind: u8, from: ([u8; 6], Ipv4Addr), to: ([u8; 6], Ipv4Addr)) -> Vec<u8> {
    [&[0, 1, 8, 0, 6, 4, 0, kind][..], &from.0, &from.1.octets(), &to.0, &to.1.octets()].concat()
}

fn dhcp(kind: u8, current: Ipv4Addr, options: &[u8]) -> Vec<u8> {
    let fixed =
        [&[1, 1, 6, 0, 9, 8, 7, 6, 0, 0, 0, 0][..], &current.octets(), &[0; 12], &vm(1).mac.0];
    let message =
        [&fixed.concat()[..], &[0; 202], &[99, 130, 83, 99, 53, 1, kind], options, &[255]];
    let (to, mut packet) =
        (if current.is_unspecified() { Ipv4Addr::BROADCAST } else { ROUTER_IPV4 }, Vec::new());
    let headers = PacketBuilder::ipv4(current.octets(), to.octets(), 64).udp(68, 67);
    headers.write(&mut packet, &message.concat()).unwrap();
    packet
}

fn option(code: u8, parts: &[&[u8]]) -> Vec<u8> {
    [&[0, code, 0, parts.concat().len() as u8][..], &parts.concat()].concat()
}

fn datagram6(message: &[u8]) -> Vec<u8> {
    let (servers, mut packet) = (Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2), Vec::new());
    let headers = PacketBuilder::ipv6(LINK_LOCAL.octets(), servers.octets(), 1).udp(546, 547);
    headers.write(&mut packet, message).unwrap();
    packet
}

/// With one association for addresses, in which `held` is, and one for prefixes.
fn dhcp6(kind: u8, held: Ipv6Addr, more: &[u8]) -> Vec<u8> {
    let addresses = option(3, &[&[1; 12], &option(5, &[&held.octets(), &[0; 8]])]);
    datagram6(
        &[
            &[kind, 7, 8, 9][..],
            &option(1, &[b"client"]),
            &addresses,
            &option(25, &[&[2; 12]]),
            more,
        ]
        .concat(),
    )
}

#[test]
fn arp_is_answered_for_all_but_the_guests_own_address_and_probes_hear_nothing() {
    let ((host, mut guest), own) = (host(1), (vm(1).mac.0, ip4(1)));
    guest.send(&arp(1, (own.0, Ipv4Addr::UNSPECIFIED), ([0; 6], own.1)));
    guest.send(&arp(1, own, ([0; 6], own.1)));
    guest.send(&arp(1, (own.0, ip4(2)), ([0; 6], ROUTER_IPV4)));
    guest.send(&arp(1, (vm(2).mac.0, own.1), ([0; 6], ROUTER_IPV4)));
    for target in [ROUTER_IPV4, ip4(9)] {
        guest.send(&arp(1, own, ([0; 6], target)));
        assert_eq!(guest.receive(), arp(2, (ROUTER_MAC.0, target), own));
    }
    let drops =
        ["not-for-router", "spoofed-source", "spoofed-mac"].map(|it| host.settle().drops(it));
    assert_eq!(drops, [2, 1, 1]);
}

#[test]
fn an_advertisement_names_the_router_the_mtu_and_dns_and_points_to_dhcpv6() {
    let (_host, mut guest) = host(1);
    guest.send(&icmp(LINK_LOCAL, "ff02::2".parse().unwrap(), Icmpv6Type::RouterSolicitation, &[]));
    let packet = guest.receive();
    assert_eq!(
        (&packet[8..24], packet[7], packet[40], packet[45]),
        (&ROUTER_ADDRESS.octets()[..], 255, 134, 0xc0)
    );
    let lifetime = &9000u32.to_be_bytes();
    assert_has(&packet, &[&[5, 1, 0, 0], &1500u32.to_be_bytes()]);
    assert_has(&packet, &[&[25, 3, 0, 0], lifetime, &NAME_SERVER.octets()]);
    assert_has(&packet, &[&[31, 3, 0, 0], lifetime, DOMAIN]);
}

#[test]
fn dhcp_leases_the_vms_address_which_any_host_renews_and_refuses_another() {
    let ((_first, mut guest), (_second, mut moved)) = (host(1), host(2));
    let wish = |address: Ipv4Addr| [&[50, 4][..], &address.octets()].concat();
    for (request, kind) in [(1, 2), (3, 5)] {
        guest.send(&dhcp(request, Ipv4Addr::UNSPECIFIED, &wish(ip4(1))));
        let reply = &guest.receive()[28..];
        assert_eq!((&reply[4..8], &reply[16..20]), (&[9, 8, 7, 6][..], &ip4(1).octets()[..]));
        let routes = [121, 14, 32, 169, 254, 0, 1, 0, 0, 0, 0, 0, 169, 254, 0, 1];
        for part in [
            &[53, 1, kind][..],
            &routes,
            &[26, 2, 5, 220],
            &[6, 4, 192, 0, 2, 53],
            b"\x0f\x0bexample.org",
        ] {
            assert_has(reply, &[part]);
        }
    }
    moved.send(&dhcp(3, ip4(1), &[]));
    let reply = moved.receive();
    assert_eq!((&reply[16..20], &reply[268..271]), (&ip4(1).octets()[..], &[53, 1, 5][..]));
    moved.send(&dhcp(3, Ipv4Addr::UNSPECIFIED, &wish(ip4(2))));
    assert_eq!(moved.receive()[268..271], [53, 1, 6]);
    moved.send(&dhcp(3, ip4(2), &[]));
    assert_eq!(moved.receive()[268..271], [53, 1, 6]);
}

#[test]
fn a_further_address_is_leased_if_there_is_no_other_and_a_giant_ping_is_not_answered() {
    let mut host = HostRig::new(1);
    let vm = Vm { ipv4: None, addresses: vec!["10.0.0.7".parse().unwrap()], ..vm(1) };
    let mut guest = host.boot_as(Placement { vm, ..placement(1, running(1)) });
    let echo = Icmpv6Type::EchoRequest(etherparse::IcmpEchoHeader { id: 1, seq: 1 });
    guest.send(&icmp(LINK_LOCAL, ROUTER_ADDRESS, echo, &[0; 1453]));
    guest.send(&dhcp(1, Ipv4Addr::UNSPECIFIED, &[]));
    assert_eq!(guest.receive()[44..48], ip4(7).octets());
    assert_eq!(host.settle().drops("too-big"), 1);
}

#[test]
fn dhcpv6_gives_address_prefix_and_dns_which_any_host_renews_and_withdraws_another() {
    let ((_first, mut guest), (_second, mut moved)) = (host(1), host(2));
    let (day, server) = (&86_400u32.to_be_bytes(), option(2, &[&[0, 3, 0, 1], &ROUTER_MAC.0]));
    for (request, more, kind) in
        [(1, &[][..], 2), (1, &option(14, &[]), 7), (3, &server, 7), (5, &server, 7)]
    {
        let guest = if request == 5 { &mut moved } else { &mut guest };
        guest.send(&dhcp6(request, ip(2), more));
        let reply = &guest.receive()[48..];
        assert_eq!(reply[..4], [kind, 7, 8, 9]);
        assert_has(reply, &[&server, &option(1, &[b"client"])]);
        assert_has(reply, &[&option(5, &[&ip(1).octets(), day, day])]);
        assert_has(reply, &[&option(26, &[day, day, &[64], &DELEGATED.octets()])]);
        assert_has(reply, &[&option(23, &[&NAME_SERVER.octets()]), &option(24, &[DOMAIN])]);
        if request == 5 {
            assert_has(reply, &[&option(5, &[&ip(2).octets(), &[0; 8]])]);
        }
    }
    for (held, status) in [(ip(1), 0), (ip(2), 4)] {
        guest.send(&dhcp6(4, held, &[]));
        assert!(guest.receive().ends_with(&option(13, &[&[0, status]])));
    }
}

#[test]
fn no_damage_to_a_request_panics_or_gets_an_answer_larger_than_the_smallest_mtu() {
    let (host, guest) = host(1);
    let guest = std::cell::RefCell::new(guest);
    let (four, six) =
        (dhcp(3, ip4(1), &[61, 3, 1, 2, 3, 50, 4, 10, 0, 0, 1]), dhcp6(6, ip(2), &[]));
    let byte = prop_oneof![any::<u8>(), 0..12u8];
    let edits = prop::collection::vec((0..100usize, byte), 0..4);
    proptest!(seeded(10_000), |(kind in 0..3, edits in edits, cut in 0..300usize)| {
        let mut part = match kind {
            0 => four[268..].to_vec(),
            1 => six[48..].to_vec(),
            _ => arp(1, (vm(1).mac.0, ip4(1)), ([0; 6], ROUTER_IPV4)),
        };
        for (at, value) in edits {
            let at = at % part.len();
            part[at] = value;
        }
        part.truncate(cut);
        let length = (part.len() as u16 + 248).to_be_bytes();
        let packet = match kind {
            0 => with_ipv4(&[&four[..24], &length, &[0, 0], &four[28..268], &part].concat(), |_| {}),
            1 => datagram6(&part),
            _ => part,
        };
        let mut guest = guest.borrow_mut();
        guest.send(&packet);
        host.settle();
        while let Some(reply) = guest.try_receive() {
            prop_assert!(reply.len() <= 1280);
        }
        guest.refill();
    });
    eventually(|| host.settle().totals.received == 10_000);
    let report = host.settle();
    assert!(report.drops("bad-dhcp") > 1000 && report.totals.sent > 1000, "{:?}", report.totals);
}
