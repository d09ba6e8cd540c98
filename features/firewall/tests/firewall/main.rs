//! Security groups on their own, and on real hosts with wires in memory.

mod hosts;
mod tables;
mod verdicts;

use std::net::SocketAddr;

use segue_api::security_groups::Direction::{Egress, Ingress};
use segue_testkit::firewall::*;

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn on(end: SocketAddr, port: u16) -> SocketAddr {
    (end.ip(), port).into()
}

fn segment(flags: u8, seq: u32, ack: u32) -> Segment {
    Segment { flags, seq, ack, ..Segment::default() }
}

/// A guest's port 80 and its peer, in each family.
fn pairs() -> [[SocketAddr; 2]; 2] {
    [["10.0.0.1:80", "192.0.2.1:40000"], ["[fd00::1]:80", "[2001:db8::1]:40000"]]
        .map(|pair| pair.map(at))
}

/// It takes TCP and UDP on port 80, and may send anything.
fn server() -> GuardedNic {
    GuardedNic::new(group(
        "web",
        r#"[{"protocol": "tcp", "ports": [80]}, {"protocol": "udp", "ports": [80]}]"#,
        "null",
    ))
}

#[track_caller]
fn shake_hands(nic: &mut GuardedNic, [guest, peer]: [SocketAddr; 2]) {
    assert_eq!(nic.judge(Ingress, &segment(SYN, 0, 0).between(peer, guest)), "passes");
    assert_eq!(nic.judge(Egress, &segment(SYN | ACK, 500, 1).between(guest, peer)), "passes");
    assert_eq!(nic.judge(Ingress, &segment(ACK, 1, 501).between(peer, guest)), "passes");
}
