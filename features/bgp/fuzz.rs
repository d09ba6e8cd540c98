//! Bytes from a BGP peer, or from the source of a graft. The first byte says from whom.

use std::{net::Ipv4Addr, time::Instant};

use segue_api::Mac;
use segue_bgp::{
    api::Session,
    speaker::{PeerId, PeerState, Side, Speaker},
    wire::{Dialect, Message, Notice, Open, Update, mrt::Record},
};
use segue_testkit::{
    bgp::{self as raw, Table, attribute},
    speaker::{ASN, local, session},
};

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "bgp", seeds, start };

const NEW: u8 = 0;
const EXTERNAL: u8 = 1;
/// Its AS numbers have two bytes.
const OLD: u8 = 2;
const GATEWAY: u8 = 3;
const SOURCE: u8 = 4;

fn open(kind: u8, asn: u32) -> Vec<u8> {
    let (id, gateway) =
        (Ipv4Addr::new(1, 1, 1, kind), (kind == GATEWAY).then_some(local(9).locator));
    let mut bytes = Vec::new();
    Open { asn, hold_time: 9, id, families: [true; 2], wide: kind != OLD, refresh: true, gateway }
        .write(&mut bytes);
    [bytes, raw::keepalive()].concat()
}

fn updates() -> Vec<u8> {
    let next_hops = ["2001:db8:c::2", "203.0.113.2"].map(|text| text.parse().unwrap());
    let (table, mut random) = (Table { number: 0, asn: 2, next_hops }, fastrand::Rng::with_seed(1));
    let groups = [0, 1].map(|group| {
        [table.announce(group, &mut random), raw::withdraw(&table.prefixes(group)[..2])]
    });
    groups.concat().concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let route = |path: Vec<u8>, more: &[(u8, u8, &[u8])]| {
        let more = more.iter().flat_map(|&(flags, code, value)| attribute(flags, code, value));
        raw::announce(
            &["8.0.0.0/8".parse().unwrap()],
            [203, 0, 113, 2].into(),
            &path.into_iter().chain(more).collect::<Vec<_>>(),
        )
    };
    let optional = [
        (0x80, 4, &[1; 4][..]),
        (0x40, 6, &[]),
        (0xc0, 7, &[1; 8]),
        (0xc0, 16, &[0x40; 8]),
        (0xc0, 25, &[1; 20]),
        (0xc0, 32, &[1; 12]),
        (0xc0, 99, &[1]),
    ];
    let narrow = [
        (0x40, 2, &[2, 2, 0, 2, 0x5b, 0xa0][..]),
        (0xc0, 7, &[0x5b, 0xa0, 1, 1, 1, 1]),
        (0xc0, 17, &[2, 1, 0, 1, 0, 0]),
        (0xc0, 18, &[1; 8]),
    ];
    let mut internal = route(
        raw::path(&[]),
        &[(0x40, 5, &[1; 4]), (0x80, 9, &[1; 4]), (0x80, 10, &[1; 4]), (0x80, 255, &[2; 6])],
    );
    let (session, from) = (Mac([2; 6]), local(1).router_id);
    for notice in [
        Notice::Exported(session),
        Notice::Copy { session, from, digest: 0 },
        Notice::Sync,
        Notice::Synced,
        Notice::Drop(session),
    ] {
        notice.write(&mut internal);
    }
    let (mut speaker, mut records) = (Speaker::new(local(1)), Vec::new());
    let id = join(&mut speaker, 2, 2, &[open(EXTERNAL, 2), updates()].concat());
    speaker.begin_copy(id);
    while speaker.copy(id, &mut records) {}
    let inputs = [
        (NEW, [open(EXTERNAL, 2), raw::message(5, &[0, 1, 0, 1])].concat()),
        (EXTERNAL, updates()),
        (EXTERNAL, route(raw::path(&[2, 70_000]), &optional)),
        (OLD, route(attribute(0x40, 1, &[0]), &narrow)),
        (GATEWAY, internal),
        (SOURCE, records),
    ];
    inputs.map(|(kind, bytes)| [vec![kind], bytes].concat()).into()
}

fn join(speaker: &mut Speaker, number: u8, asn: u32, bytes: &[u8]) -> PeerId {
    let export =
        Some(["permit ::/0 le 128", "permit 0.0.0.0/0 le 32"].map(|it| it.parse().unwrap()).into());
    let id = speaker.add(Session { export, ..session(number, asn) }, PeerState::Active);
    speaker.connected(id, Side::They, Instant::now());
    speaker.receive(id, Side::They, bytes, Instant::now());
    id
}

fn start() -> Run {
    Box::new(|input| {
        let Some((kind, mut bytes)) = input.split_first().map(|(kind, rest)| (kind % 5, rest))
        else {
            return false;
        };
        let (mut speaker, asn) = (Speaker::new(local(1)), if kind == GATEWAY { ASN } else { 2 });
        speaker.set_serving(true);
        let bystanders = [(EXTERNAL, 3), (OLD, 4), (GATEWAY, ASN)]
            .map(|(kind, asn)| (kind, join(&mut speaker, 10 + kind, asn, &open(kind, asn))));
        let id =
            join(&mut speaker, 2, asn, &if kind == NEW { Vec::new() } else { open(kind, asn) });
        if kind == SOURCE {
            while let Ok(Some((Record::Routes(rib, update), len))) = Record::first(bytes) {
                speaker.mirror(id, rib, update);
                bytes = &bytes[len..];
            }
        } else {
            speaker.receive(id, Side::They, std::mem::take(&mut bytes), Instant::now());
        }
        while speaker.has_work() || !speaker.is_installed() {
            speaker.work();
            speaker.install();
        }

        // Whatever was taken is passed on in good form, and can be grafted.
        for (other, id) in bystanders {
            let mut sent = &speaker.connection(id, Side::They).unwrap().output[..];
            while let Some((message, len)) = Message::first(sent, true).unwrap() {
                if let Message::Update(body) = message {
                    let update =
                        Update::read(body, Dialect { wide: other != OLD, ..Dialect::FULL });
                    assert!(kind == SOURCE || update.unwrap().damage.is_none());
                }
                sent = &sent[len..];
            }
            assert!(sent.is_empty() && speaker.negotiated(id).is_some());
        }
        let mut records = Vec::new();
        for id in bystanders.map(|(_, id)| id).into_iter().chain([id]).filter(|_| kind != SOURCE) {
            speaker.begin_copy(id);
            while speaker.copy(id, &mut records) {}
        }
        while let Some((_, len)) = Record::first(&records).unwrap() {
            records.drain(..len);
        }
        bytes.is_empty() && speaker.negotiated(id).is_some()
    })
}

#[test]
fn a_damaged_bgp_message_harms_no_other_session() {
    crate::tests::damage(TARGET, 10_000);
}
