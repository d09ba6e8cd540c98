//! Sequences of packets through one NIC's tracker, whose table is small and is moved on the way.
//!
//! Each packet comes after two bytes: its direction with the seconds that pass before it, and its length.

use std::net::SocketAddr;

use segue_api::security_groups::Direction;
use segue_testkit::firewall::{
    ACK, FIN, GuardedNic, RST, SYN, Segment, error_about, fragments, group, icmp, udp,
};

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "tracker", seeds, start };

const LIMIT: usize = 4;

fn seeds() -> Vec<Vec<u8>> {
    let conversation = |[guest, peer]: [&str; 2]| {
        let [guest, peer] = [guest, peer].map(|it| it.parse::<SocketAddr>().unwrap());
        let syn = Segment { options: vec![3, 3, 7, 4, 2, 1, 1, 1], ..Segment::default() };
        let segment = |flags, seq, ack| Segment { flags, seq, ack, ..Segment::default() };
        let sack = Segment {
            options: vec![1, 1, 5, 10, 0, 0, 0, 0, 0, 0, 0, 1],
            len: 3,
            ..segment(ACK, 1, 1)
        };
        let tcp = vec![
            (0, syn.between(peer, guest)),
            (1, Segment { flags: SYN | ACK, ack: 1, ..syn }.between(guest, peer)),
            (0, sack.between(peer, guest)),
            (1, segment(FIN | ACK, 1, 4).between(guest, peer)),
            (0, segment(RST, 4, 0).between(peer, guest)),
        ];
        let (datagram, [request, reply]) =
            (udp(guest, peer, 24), if guest.is_ipv4() { [8, 0] } else { [128, 129] });
        let mut others: Vec<_> =
            fragments(&datagram, 1, 16).into_iter().map(|it| (1, it)).collect();
        others.extend([
            (0, error_about(&datagram, peer.ip())),
            (1, icmp(guest.ip(), peer.ip(), request, 1, &[])),
            (0, icmp(peer.ip(), guest.ip(), reply, 1, &[])),
        ]);
        [tcp, others].map(|packets| {
            packets
                .into_iter()
                .flat_map(|(way, it)| [vec![way, it.len() as u8], it])
                .flatten()
                .collect()
        })
    };
    [["10.0.0.1:80", "10.0.0.2:53"], ["[fd00::1]:80", "[fd00::2]:53"]]
        .into_iter()
        .flat_map(conversation)
        .collect()
}

fn start() -> Run {
    let rules = || {
        group(
            "g",
            r#"[{"protocol": "tcp", "ports": [80]}]"#,
            r#"[{"protocol": "udp", "ports": [53]}, {"protocol": "icmp"}, {"protocol": "icmp6"}]"#,
        )
    };
    let [mut nic, mut other] = [(); 2].map(|()| GuardedNic::new(rules()));
    Box::new(move |mut input| {
        for it in [&mut nic, &mut other] {
            it.table.clear();
            (it.limit, it.now) = (LIMIT, 1000);
        }
        let mut have_passed = true;
        while let [head, len, rest @ ..] = input
            && let Some((packet, after)) = rest.split_at_checked((*len).into())
        {
            nic.now += u32::from(head >> 2);
            have_passed &= nic.judge(Direction::BOTH[usize::from(head & 1)], packet) == "passes";

            if head & 2 != 0 {
                nic.table.track_changes(true);
                other.table.clear();
                other.table.import(
                    &nic.table.take_changes(0, usize::MAX, nic.now).0,
                    false,
                    LIMIT,
                    &other.policy,
                    other.now,
                );
                nic.table.track_changes(false);
                std::mem::swap(&mut nic, &mut other);
            }
            input = after;
        }
        let count = nic.table.entries().len();
        nic.table.repair();
        assert_eq!(
            nic.table.entries().len(),
            count,
            "an entry was there twice, or under a wrong hash"
        );
        have_passed
    })
}

#[test]
fn damaged_packets_get_a_verdict_and_the_table_stays_sound() {
    crate::tests::damage(TARGET, 20_000);
}
