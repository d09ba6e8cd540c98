use std::net::IpAddr;

use proptest::{prelude::*, test_runner::RngSeed};
use segue_api::{
    Prefix,
    sites::{Key, Rloc},
};

use super::*;

fn address() -> impl Strategy<Value = IpAddr> {
    any::<IpAddr>().prop_map(|address| address.to_canonical())
}

fn prefix() -> impl Strategy<Value = Prefix> {
    (address(), 0..=128u8).prop_map(|(address, len)| {
        ipnet::IpNet::new(address, if address.is_ipv4() { len / 4 } else { len }).unwrap().into()
    })
}

fn mapping() -> impl Strategy<Value = Mapping> {
    let rlocs = prop::collection::btree_map(address(), any::<(u8, u8)>(), 0..5);
    (prefix(), any::<u32>(), rlocs).prop_map(|(prefix, ttl, rlocs)| {
        let rloc = |(address, (priority, weight))| Rloc { address, priority, weight };
        Mapping::new(prefix, ttl, rlocs.into_iter().map(rloc).collect())
    })
}

fn sample() -> Change {
    let rloc = Rloc { address: [203, 0, 113, 3].into(), priority: 1, weight: 100 };
    let mapping = Mapping::new("198.51.100.1".parse().unwrap(), 5, vec![rloc]);
    Change { kind: ChangeKind::Cache, is_acknowledgement: false, nonce: 7, mapping }
}

#[test]
fn change_priority_has_the_documented_bytes() {
    let bytes = sample().write(&Key("secret".into()));
    assert_eq!(bytes[..16], [0xfc, 0x50, 0x40, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0, 2, 0, 32]);
    let record = [0, 0, 0, 5, 1, 32, 0x10, 0, 0, 0, 0, 1, 198, 51, 100, 1];
    assert_eq!(bytes[48..], [&record[..], &[1, 100, 255, 0, 0, 1, 0, 1, 203, 0, 113, 3]].concat());
}

#[test]
fn a_seal_breaks_with_any_bit_another_key_or_a_shorter_hmac() {
    let key = Key("secret".into());
    let (seal, bytes) = (Seal::from(&key), sample().write(&key));
    assert!(seal.is_on(&bytes) && !Seal::from(&Key("secreT".into())).is_on(&bytes));
    for bit in 0..8 * bytes.len() {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(!seal.is_on(&damaged), "{bit}");
    }
    assert!(!seal.is_on(&[&bytes[..15], &[0], &bytes[48..]].concat()));
    assert!((0..bytes.len()).all(|len| !seal.is_on(&bytes[..len])));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_request_reads_back_and_no_part_of_it_does(
        (nonce, is_probe, solicits, is_solicited, inner_port) in any::<(u64, bool, bool, bool, Option<u16>)>(),
        source_eid in prop::option::of(address()),
        rlocs in prop::collection::vec(address(), 1..=32),
        prefixes in prop::collection::vec(prefix(), 1..4),
    ) {
        let request = Request { nonce, is_probe, solicits, is_solicited, source_eid, rlocs, prefixes, inner_port };
        let bytes = request.write();
        prop_assert_eq!(Message::read(&bytes), Ok(Message::Request(request)));
        prop_assert!((0..bytes.len()).all(|len| Message::read(&bytes[..len]).is_err()));
    }

    #[test]
    fn mappings_read_back(nonce: u64, mappings in prop::collection::vec(mapping(), 1..4)) {
        let change = Change { mapping: mappings[0].clone(), nonce, ..sample() };
        prop_assert_eq!(Message::read(&change.write(&Key("k".into()))), Ok(Message::Change(change)));
        let bytes = Message::reply(nonce, &mappings, &[], None);
        prop_assert!(bytes.len() <= 12 + mappings.iter().map(Mapping::wire_len).sum::<usize>());
        prop_assert_eq!(Message::read(&bytes), Ok(Message::Reply { nonce, mappings }));
    }
}
