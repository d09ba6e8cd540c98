//! A NIC's table: its limits, its file, and its copy in a move.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::{FileExt, MetadataExt},
};

use segue_firewall::tracker::Table;

use super::*;

/// The guest's end of flow `number`, and its peer's.
fn flow(number: u32) -> [SocketAddr; 2] {
    [
        at("10.0.0.1:80"),
        (std::net::Ipv4Addr::from_bits(0xc000_0000 + number / 1000), 1024 + (number % 1000) as u16)
            .into(),
    ]
}

fn memory(nic: &GuardedNic) -> u64 {
    fs::metadata(nic.path()).unwrap().blocks() * 512
}

#[test]
fn connections_take_under_200_bytes_each_and_give_them_back() {
    let mut nic = server();
    let empty = memory(&nic);
    assert!(empty <= 64 << 10, "{empty} bytes");
    for number in 1..=100_000 {
        let [guest, peer] = flow(number);
        assert_eq!(nic.judge(Ingress, &udp(peer, guest, 0)), "passes");
        if number % 1000 == 0 {
            assert!(
                memory(&nic) - empty <= 200 * u64::from(number),
                "{} bytes for {number}",
                memory(&nic)
            );
        }
    }
    nic.table.sweep(100_000, nic.now + 30);
    assert_eq!(nic.table.entries().len(), 0);
    assert!(memory(&nic) <= 128 << 10, "{} bytes", memory(&nic));
}

#[test]
fn a_flood_pushes_out_no_established_connection_and_lets_new_ones_in() {
    let mut nic = server();
    nic.limit = 1000;
    (0..500).for_each(|number| shake_hands(&mut nic, flow(number)));
    for number in 1000..50_000 {
        let [guest, peer] = flow(number);
        nic.judge(Ingress, &segment(SYN, 0, 0).between(peer, guest));
        nic.judge(Egress, &segment(SYN | ACK, 0, 1).between(guest, peer));
    }
    assert_eq!(nic.table.entries().len(), 1000);
    nic.change(group("web", r#"[{"protocol": "tcp"}]"#, "[]"));
    for [guest, peer] in (0..500).map(flow) {
        assert_eq!(nic.judge(Egress, &segment(ACK, 501, 1).between(guest, peer)), "passes");
    }
    let opens = |nic: &mut GuardedNic, [guest, peer]: [SocketAddr; 2]| {
        nic.judge(Ingress, &segment(SYN, 0, 0).between(peer, guest))
    };
    assert!(
        (60_000..60_100).filter(|&number| opens(&mut nic, flow(number)) == "passes").count() > 80
    );

    let mut full = server();
    full.limit = 10;
    (0..10).for_each(|number| shake_hands(&mut full, flow(number)));
    assert_eq!(opens(&mut full, flow(10)), "connection-limit");
    let [guest, peer] = flow(0);
    let large = Segment { len: 100, ..segment(ACK, 1, 501) }.between(peer, guest);
    assert!(fragments(&large, 1, 64).iter().all(|it| full.judge(Ingress, it) == "passes"));

    let mut revoked = server();
    revoked.limit = 10;
    (0..10).for_each(|number| shake_hands(&mut revoked, flow(number)));
    revoked.change(group("web", r#"[{"prefix": "192.0.0.1"}]"#, "[]"));
    assert_eq!(opens(&mut revoked, flow(1000)), "passes", "ended connections make room");
}

#[test]
fn a_move_in_a_flood_loses_no_established_connection() {
    let (mut source, mut destination) = (server(), server());
    source.limit = 400;
    source.table.track_changes(true);
    for number in 0..390 {
        while source.judge(Ingress, &segment(SYN, 0, 0).between(flow(number)[1], flow(number)[0]))
            != "passes"
        {}
        shake_hands(&mut source, flow(number));
        for [guest, peer] in (1..50).map(|it| flow(1000 * it + number)) {
            source.judge(Ingress, &udp(peer, guest, 0));
        }
        let (entries, _) = source.table.take_changes(0, usize::MAX, source.now);
        destination.table.import(&entries, false, 400, &destination.policy, destination.now);
    }
    assert_eq!(
        destination.table.entries().iter().filter(|it| it.state() == "established").count(),
        390
    );
}

#[test]
fn a_file_opens_with_its_connections_whatever_a_crash_has_done_to_its_index() {
    let mut nic = server();
    (0..300).for_each(|number| shake_hands(&mut nic, flow(number)));
    // The number of buckets, and their heads.
    let file = fs::File::options().write(true).open(nic.path()).unwrap();
    [(12, 4), (4096, 2048)]
        .into_iter()
        .for_each(|(at, len)| file.write_all_at(&vec![0xee; len], at).unwrap());
    nic.table = Table::open(&nic.path()).unwrap();
    nic.table.repair();
    nic.change(group("web", r#"[{"protocol": "tcp"}]"#, "[]"));
    for [guest, peer] in (0..300).map(flow) {
        assert_eq!(nic.judge(Egress, &segment(ACK, 501, 1).between(guest, peer)), "passes");
    }
    file.write_all_at(&[9], 0).unwrap();
    assert_eq!(Table::open(&nic.path()).err().unwrap().kind(), std::io::ErrorKind::InvalidData);
}

#[test]
fn after_rounds_of_changes_the_destination_has_exactly_the_sources_connections() {
    let live = |nic: &GuardedNic| {
        let entries = nic.table.entries().iter().filter(|it| it.expires > nic.now);
        BTreeMap::from_iter(
            entries.map(|it| (format!("{:?}", it.key), (it.state(), it.expires - nic.now))),
        )
    };
    for seed in 0..30 {
        let (mut random, mut source, mut destination) =
            (fastrand::Rng::with_seed(seed), server(), server());
        destination.now = 77;
        let mut copy = |source: &mut GuardedNic, start| {
            let (entries, next) = source.table.take_changes(start, 20, source.now);
            destination.now = source.now - 923;
            destination.table.import(
                &entries,
                false,
                Table::MAX_LEN,
                &destination.policy,
                destination.now,
            );
            next
        };
        let mut next = 0;
        for step in 0..6000 {
            let [guest, peer] = flow(random.u32(..400));
            match random.u8(..12) {
                _ if step == 1000 => source.table.track_changes(true),
                0 => next = copy(&mut source, next).unwrap_or(0),
                1 => source.table.sweep(random.usize(..100), source.now),
                2 => source.now += random.u32(..2),
                3 => _ = source.judge(Egress, &segment(RST | ACK, 0, 1).between(guest, peer)),
                4 => _ = source.judge(Egress, &segment(SYN | ACK, 0, 1).between(guest, peer)),
                5 => _ = source.judge(Ingress, &segment(ACK, 1, 1).between(peer, guest)),
                6 | 7 => _ = source.judge(Ingress, &segment(SYN, 0, 0).between(peer, guest)),
                8 => _ = source.judge(Egress, &udp(guest, peer, 0)),
                _ => _ = source.judge(Ingress, &udp(peer, guest, 0)),
            }
        }
        let mut next = Some(0);
        while let Some(start) = next {
            next = copy(&mut source, start);
        }
        assert!(live(&source).len() > 100);
        assert_eq!(live(&source), live(&destination), "seed {seed}");
    }
}
