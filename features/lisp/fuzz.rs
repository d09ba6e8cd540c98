//! LISP control messages for an xTR whose VM is about to leave. The first byte says from whom.

use segue_api::sites::Stage;
use segue_lisp::wire::{ChangeKind, Mapping, Message, Request};
use segue_testkit::lisp::*;

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "lisp", seeds, start };

/// With a Map-Register and a Map-Request unanswered; returns the first, and the nonce of the second.
fn rig() -> (XtrRig, Vec<u8>, u64) {
    let mut rig = XtrRig::default();
    rig.place(Some(Stage::Leaving));
    rig.wait(1);
    let register = rig.xtr.datagrams.remove(0).bytes;
    rig.note(VM, "192.0.2.99", None);
    let nonce = rig.ask().nonce;
    (rig, register, nonce)
}

fn seeds() -> Vec<Vec<u8>> {
    let (rig, register, _) = rig();
    let mappings = ["192.0.2.0/24", "192.0.2.4/30", "2001:db8::/32"]
        .map(|it| Mapping::new(prefix(it), 1, rlocs(PEER)));
    let seeds = [
        (MAPPER, request(VM, PEER).write()),
        (PEER, Request { is_probe: true, inner_port: None, ..request(VM, PEER) }.write()),
        (PEER, Message::reply(0, &mappings, &[], None)),
        (MAPPER, notify(&register, &key(MAPPER))),
        (OTHER_SITE, rig.change(ChangeKind::Group, VM).write(&key(OTHER_SITE))),
        (PEER, rig.change(ChangeKind::Cache, REMOTE).write(&key(PEER))),
    ];
    seeds.map(|(from, bytes)| [&[from][..], &bytes].concat()).into()
}

fn start() -> Run {
    let genuine = seeds();
    Box::new(move |input| {
        let Some((&from, bytes)) = input.split_first() else { return false };
        let ((mut rig, _, nonce), mut bytes) = (rig(), bytes.to_vec());
        // Or no Map-Reply would get past its nonce.
        if let [0x20..0x30, _, _, _, rest @ ..] = &mut bytes[..] {
            rest.iter_mut().zip(nonce.to_be_bytes()).for_each(|(byte, own)| *byte ^= own);
        }
        let state = |rig: &XtrRig| {
            let report = rig.xtr.report(rig.now);
            (format!("{:?} {:?}", report.database, report.cache), rig.xtr.datagrams.len())
        };
        let (before, is_accepted) = (state(&rig), rig.receive(from, &bytes));
        assert!(is_accepted || state(&rig) == before);
        let has_left = !rig.xtr.report(rig.now).database[0].here;
        assert!(!has_left || genuine.iter().any(|seed| seed[1..] == bytes));
        rig.receive(PEER, &Request { solicits: true, ..request(VM, PEER) }.write());
        rig.wait(70_000);
        // A Map-Register is the one message that an xTR does not read.
        assert!(
            rig.xtr
                .datagrams
                .iter()
                .all(|it| it.bytes[0] == 0x30 || Message::read(&it.bytes).is_ok())
        );
        is_accepted
    })
}

#[test]
fn a_damaged_lisp_message_is_accepted_or_changes_nothing() {
    crate::tests::damage(TARGET, 10_000);
}
