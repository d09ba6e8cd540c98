//! What zebra says over FPM, written from the netlink headers of Linux, and its TCP connection.

use std::net::IpAddr;

use etherparse::PacketBuilder;
use segue_api::Mac;

pub const UNICAST: u8 = 1;
pub const BLACKHOLE: u8 = 6;
pub const UNREACHABLE: u8 = 7;

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_le_bytes(), &kind.to_le_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn message(kind: u16, body: &[u8]) -> Vec<u8> {
    let len = 16 + body.len() as u16;
    let (frame, netlink) = ((4 + len).to_be_bytes(), u32::from(len).to_le_bytes());
    [&[1, 1][..], &frame, &netlink, &kind.to_le_bytes(), &[0; 10], body].concat()
}

fn octets(address: &str) -> Vec<u8> {
    match address.parse().unwrap() {
        IpAddr::V4(it) => it.octets().into(),
        IpAddr::V6(it) => it.octets().into(),
    }
}

fn about_route(message_kind: u16, prefix: &str, kind: u8, attributes: &[u8]) -> Vec<u8> {
    let (address, len) = prefix.split_once('/').unwrap();
    let (address, len) = (octets(address), len.parse().unwrap());
    let header =
        [if address.len() == 4 { 2 } else { 10 }, len, 0, 0, 254, 186, 0, kind, 0, 0, 0, 0];
    message(message_kind, &[&header, &attribute(1, &address)[..], attributes].concat())
}

pub fn route(prefix: &str, kind: u8, attributes: &[u8]) -> Vec<u8> {
    about_route(24, prefix, kind, attributes)
}

pub fn withdraw(prefix: &str) -> Vec<u8> {
    about_route(25, prefix, UNICAST, &[])
}

pub fn connected(prefix: &str, interface: u32) -> Vec<u8> {
    route(prefix, UNICAST, &attribute(4, &interface.to_le_bytes()))
}

/// A route with its next hops in it. Each is an interface, a router and a weight.
pub fn via(prefix: &str, hops: &[(u32, &str, u8)]) -> Vec<u8> {
    let hop = |&(interface, router, weight): &(u32, &str, u8)| {
        let gateway = attribute(5, &octets(router));
        [&[8 + gateway.len() as u8, 0, 0, weight - 1][..], &interface.to_le_bytes(), &gateway]
            .concat()
    };
    route(prefix, UNICAST, &attribute(9, &hops.iter().flat_map(hop).collect::<Vec<_>>()))
}

pub fn via_object(prefix: &str, id: u32) -> Vec<u8> {
    route(prefix, UNICAST, &attribute(30, &id.to_le_bytes()))
}

fn object(id: u32, attributes: &[u8]) -> Vec<u8> {
    message(104, &[&[0; 8], &attribute(1, &id.to_le_bytes())[..], attributes].concat())
}

pub fn next_hop(id: u32, interface: u32, router: &str) -> Vec<u8> {
    object(id, &[attribute(6, &octets(router)), attribute(5, &interface.to_le_bytes())].concat())
}

pub fn group(id: u32, members: &[u32]) -> Vec<u8> {
    let members = members.iter().flat_map(|&member| u64::from(member).to_le_bytes());
    object(id, &attribute(2, &members.collect::<Vec<_>>()))
}

/// The guest's end of a connection. It never looks at an answer.
pub struct Zebra {
    pub mac: Mac,
    pub port: u16,
    pub next: u32,
}

impl Zebra {
    /// Also returns its first frame. Its sequence numbers soon wrap.
    pub fn connect(mac: Mac, port: u16) -> (Self, Vec<u8>) {
        let mut zebra = Self { mac, port, next: u32::MAX - 100 };
        let syn = zebra.segment(true, &[]);
        (zebra, syn)
    }

    fn segment(&mut self, is_first: bool, payload: &[u8]) -> Vec<u8> {
        let ip = PacketBuilder::ethernet2(self.mac.0, [2; 6]).ipv4(
            [169, 254, 0, 2],
            [169, 254, 0, 1],
            64,
        );
        let (tcp, mut frame) = (ip.tcp(self.port, 2620, self.next, 1000), Vec::new());
        if is_first { tcp.syn() } else { tcp.ack(1) }.write(&mut frame, payload).unwrap();
        self.next = self.next.wrapping_add(payload.len() as u32 + u32::from(is_first));
        frame
    }

    /// The frames that carry these bytes, cut with no regard for messages.
    pub fn say(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        bytes.chunks(1237).map(|payload| self.segment(false, payload)).collect()
    }
}
