//! Frames into a host and a gateway. An input is the way in, a virtio-net header, and a packet.

use std::net::{Ipv4Addr, Ipv6Addr};

use segue_agent::watch::Headers;
use segue_api::{Function, Mode};
use segue_forwarder::{
    checksum::Sum,
    state::{ROUTER_IPV4, ROUTER_MAC},
};
use segue_testkit::{
    Cable, Nic, Rig, ip, ip4, locator, moving,
    packets::{CLIENT, CLIENT_IPV4, frame, tunnelled, udp, udp4, with_extension, with_srh},
    running, vm,
};

use crate::{Bystander, Run, Target};

pub const TARGET: Target = Target { name: "packets", seeds, start };

const FROM_GUEST: u8 = 0;
const TO_HOST: u8 = 1;
pub const FROM_OUTSIDE: u8 = 2;
const TO_GATEWAY: u8 = 3;
/// With this bit, lengths and checksums are left as they are.
const RAW: u8 = 4;

fn seeds() -> Vec<Vec<u8>> {
    let sid = |node, function| locator(node).sid(function).0;
    let (inbound, inbound4) = (udp(CLIENT, ip(1), 0, 80), udp4(CLIENT_IPV4, ip4(1), 0, 60));
    let (outbound, outbound4) = (udp(ip(2), CLIENT, 0, 300), udp4(ip4(2), CLIENT_IPV4, 0, 60));
    let link_local = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);
    let on_link = |group, protocol, body: &[u8]| {
        let mut header = udp(link_local, Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, group, 2), 0, 48);
        (header[6], header[7]) = (protocol, 255);
        [&header[..40], body].concat()
    };
    let client_id = [0, 1, 0, 4, 1, 2, 3, 4];
    let solicit =
        [&[2, 34, 2, 35, 0, 0, 0, 0, 1, 9, 9, 9][..], &client_id, &[0, 3, 0, 12], &[0; 12]];
    let mut discover = udp4(Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST, 0, 28);
    discover[20..24].copy_from_slice(&[0, 68, 0, 67]);
    let options = [99, 130, 83, 99, 53, 1, 1, 61, 2, 1, 2, 255];
    discover.extend([&[1, 1, 6][..], &[0; 25], &vm(2).mac.0, &[0; 202], &options].concat());
    let arp = [
        &[0, 1, 8, 0, 6, 4, 0, 1][..],
        &vm(2).mac.0,
        &ip4(2).octets(),
        &[0; 6],
        &ROUTER_IPV4.octets(),
    ];
    let mut tcp = outbound.clone();
    (tcp[6], tcp[52]) = (6, 0x50);
    let path = [sid(1, Function::Fwp), sid(2, Function::Bfw)];
    let exit = [sid(Rig::GATEWAY, Function::Fw)];
    let plain = [
        (FROM_GUEST, with_extension(&outbound, 60, &[0, 1, 4, 0, 0, 0, 0])),
        (FROM_GUEST, udp(ip(2), ip(1), 0, 300)),
        (FROM_GUEST, on_link(0, 58, &[133, 0, 0, 0, 0, 0, 0, 0])),
        (FROM_GUEST, on_link(1, 17, &solicit.concat())),
        (FROM_GUEST, discover),
        (FROM_GUEST, arp.concat()),
        (FROM_GUEST, outbound4.clone()),
        (TO_HOST, with_srh(&inbound, &path, 0)),
        (TO_HOST, with_srh(&inbound, &[sid(1, Function::Bfw)], 0)),
        (TO_HOST, tunnelled(&inbound4, Rig::ADDRESS, &path, 0)),
        (TO_HOST, tunnelled(&inbound, Rig::ADDRESS, &[sid(1, Function::Dt6)], 0)),
        (FROM_OUTSIDE, inbound),
        (FROM_OUTSIDE, inbound4),
        (TO_GATEWAY, with_srh(&outbound, &exit, 0)),
        (TO_GATEWAY, tunnelled(&outbound4, Rig::ADDRESS, &exit, 0)),
    ];
    let segmented = [&[FROM_GUEST, 1, 4, 0, 0, 100, 0, 54, 0, 16, 0][..], &tcp].concat();
    plain
        .iter()
        .map(|(way, packet)| [&[*way][..], &[0; 10], packet].concat())
        .chain([segmented])
        .collect()
}

/// Makes lengths and checksums right, so that damage gets past their checks.
fn mend(packet: &mut [u8]) {
    let len = packet.len();
    let (addresses, protocol, start) = match packet.first() {
        Some(0x45) if len >= 20 => {
            packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
            packet[10..12].fill(0);
            let checksum = Sum::of(&packet[..20]).checksum();
            packet[10..12].copy_from_slice(&checksum);
            (12..20, packet[9], 20)
        }
        Some(0x60..0x70) if len >= 40 => {
            packet[4..6].copy_from_slice(&(len as u16 - 40).to_be_bytes());
            (8..40, packet[6], 40)
        }
        _ => return,
    };
    let pseudo_header = Sum::pseudo_header(&packet[addresses], protocol, len - start);
    let body = &mut packet[start..];
    let (sum, field) = match (protocol, body.len()) {
        (17, len @ 8..) => {
            body[4..6].copy_from_slice(&(len as u16).to_be_bytes());
            (pseudo_header, 6)
        }
        (58, 4..) => (pseudo_header, 2),
        (1, 4..) => (Sum::of(&[]), 2),
        _ => return,
    };
    body[field..field + 2].fill(0);
    let checksum = sum.and(body).checksum();
    body[field..field + 2].copy_from_slice(&checksum);
}

fn start() -> Run {
    start_with(|_| {})
}

/// `prepare` is given the gateway.
pub fn start_with(prepare: fn(&Rig)) -> Run {
    let (mut both, gateway) = (Bystander::new(), Rig::gateway(Cable::default(), Cable::default()));
    let mut sender = both.host.boot(2, running(1), Nic { offloads: true, ..Nic::default() });
    gateway.steer(1, moving(1, 2, Mode::ZeroLoss));
    prepare(&gateway);
    let mut dropped = 0;
    Box::new(move |input| {
        let Some((&[way, ref header @ ..], packet)) = input.split_first_chunk::<11>() else {
            return false;
        };
        let mut packet = packet[..packet.len().min(4000)].to_vec();
        if way & RAW == 0 {
            mend(&mut packet);
        }
        assert!(!Headers::of(&packet, false).to_string().is_empty());
        match way % RAW {
            FROM_GUEST => {
                sender.send_raw(
                    &[&header[..], &[0; 2], &frame(ROUTER_MAC, vm(2).mac, &packet)].concat(),
                );
                segue_testkit::eventually(|| {
                    both.host.settle();
                    sender.tx.outstanding() == 0
                });
            }
            TO_HOST => both.host.fabric.send(&packet),
            FROM_OUTSIDE => gateway.outside.send(&packet),
            _ => gateway.fabric.send(&packet),
        }
        let before = dropped;
        dropped = both.host.settle().totals.dropped + gateway.settle().totals.dropped;
        while let Some((_, bytes)) = both.guest.try_receive_unfinished() {
            let source = segue_forwarder::ip::source(&bytes);
            let is_own = source == ip(2) || source == ip4(2).to_ipv6_mapped();
            assert!(way % RAW != FROM_GUEST || is_own, "VM 2 has sent as {source}");
            both.guest.refill();
        }
        while sender.try_receive_unfinished().is_some() {
            sender.refill();
        }
        [&both.host.fabric, &gateway.fabric, &gateway.outside].into_iter().for_each(Cable::discard);
        dropped == before
    })
}
