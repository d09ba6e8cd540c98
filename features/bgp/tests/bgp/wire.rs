use std::sync::Arc;

use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};
use segue_bgp::{
    path::{AsPath, Segment},
    wire::Encoder,
};
use segue_testkit::bgp::attribute;

use super::*;

#[test]
fn a_peer_with_two_byte_numbers_gets_and_gives_the_true_ones_beside_them() {
    let mut bench = Bench::new(1);
    let (old, new) = (bench.greet(transit(2, 2)), bench.establish(transit(3, 3)));
    bench.heard.remove(&old);
    bench.say(old, &[raw::open(2, 9, Ipv4Addr::new(2, 2, 2, 2), &[]), raw::keepalive()].concat());
    let narrow = |first: u8| {
        [
            attribute(0x40, 1, &[0]),
            attribute(0x40, 2, &[2, 3, 0, first, 0x5b, 0xa0, 0, 9]),
            attribute(0xc0, 7, &[0x5b, 0xa0, 1, 1, 1, 1]),
            attribute(0xc0, 17, &[3, 1, 0, 0, 0, 7, 2, 2, 0, 1, 0, 0, 0, 0, 0, 9]),
            attribute(0xc0, 18, &[0, 1, 0, 0, 1, 1, 1, 1]),
        ]
    };
    bench.say(old, &raw::announce(&[net("8.0.0.0/8")], ipv4(2), &narrow(2).concat()));
    let path = bench.heard(new).routes[&prefix("8.0.0.0/8")].clone();
    assert_eq!(path.as_path.to_string(), "65000 2 65536 9");
    assert_eq!(path.others, attribute(0xc0, 7, &[0, 1, 0, 0, 1, 1, 1, 1]));

    bench.speaker.connection(old, Side::They).unwrap().output.clear();
    bench.say(
        new,
        &raw::announce(
            &[net("9.0.0.0/8")],
            ipv4(3),
            &[raw::path(&[3, 65536]), path.others].concat(),
        ),
    );
    let sent = &bench.speaker.connection(old, Side::They).unwrap().output;
    let expected = [
        attribute(0x40, 2, &[2, 3, 0xfd, 0xe8, 0, 3, 0x5b, 0xa0]),
        attribute(0xc0, 17, &[2, 3, 0, 0, 0xfd, 0xe8, 0, 0, 0, 3, 0, 1, 0, 0]),
        narrow(0)[2].clone(),
        narrow(0)[4].clone(),
    ];
    assert!(expected.iter().all(|part| sent.windows(part.len()).any(|it| it == part)), "{sent:?}");
}

fn path() -> impl Strategy<Value = Path> {
    let segment = (any::<bool>(), vec(prop_oneof![1..999u32, 70_000..99_000u32], 1..70));
    let segments = vec(segment.prop_map(|(is_set, numbers)| Segment { is_set, numbers }), 0..4);
    (segments, 0..3u8, option::of(any::<u32>()), option::of(any::<u32>()), vec(any::<u8>(), 0..300))
        .prop_map(|(segments, origin, med, local_pref, value)| Path {
            origin,
            as_path: AsPath(segments),
            med,
            local_pref,
            others: attribute(0xe0, 99, &value),
            ..Path::new(Ipv6Addr::UNSPECIFIED)
        })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 64, ..Default::default() })]

    #[test]
    fn what_is_written_reads_back_from_messages_of_legal_length(
        path in path(),
        wide: bool,
        prefixes in vec((any::<IpAddr>(), 0..=32u8), 1..1500),
    ) {
        let paths = [ipv6(2), ipv4(2)].map(|hop| Arc::new(Path { next_hop: segue_api::mapped(hop), ..path.clone() }));
        let prefixes = prefixes.into_iter().map(|(address, len)| {
            Prefix::from(IpNet::new(address, if address.is_ipv4() { len } else { 4 * len }).unwrap())
        });
        let expected: BTreeMap<_, _> = prefixes.map(|it| (it, Path::clone(&paths[usize::from(it.is_ipv4())]))).collect();
        let mut heard = Heard::default();
        for is_announced in [true, false] {
            let mut encoder = Encoder::default();
            expected.keys().for_each(|&it| encoder.add(it, is_announced.then(|| &paths[usize::from(it.is_ipv4())])));
            encoder.finish(wide, |message| heard.hear(message, Dialect { wide, ..Dialect::FULL }));
            prop_assert_eq!(heard.routes == expected, is_announced);
        }
        prop_assert!(heard.routes.is_empty());
    }
}
