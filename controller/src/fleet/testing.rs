//! What tests of a fleet have in common, those of features included.

use std::{collections::BTreeMap, time::Duration};

use segue_api::{
    Capacity, Mac, Name, Node, Phase, Role, Vm,
    channel::{Listening, QemuOutcome},
};

use super::{Error, Fleet, Key};
use crate::{Features, store::Write};

pub const RELAY: Duration = Duration::from_secs(600);

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn node(text: &str, id: u16) -> Node {
    let role = if text.starts_with("gw") { Role::Gateway } else { Role::Host };
    let locator = format!("fc00:0:{id}::/48").parse().unwrap();
    Node { name: name(text), role, locator, capacity: Capacity::default(), vm_prefixes: Vec::new() }
}

pub fn vm(text: &str, address: &str) -> Vm {
    let [a, b, c, d] =
        text.bytes().fold(0u32, |sum, it| sum.wrapping_mul(131) ^ u32::from(it)).to_be_bytes();
    Vm { ipv6: address.parse().ok(), ..Vm::new(name(text), Mac([2, 2, a, b, c, d])) }
}

pub fn listening() -> QemuOutcome {
    QemuOutcome::Listening(Listening {
        address: "[fc00::1]:1".parse().unwrap(),
        invitation: None,
        key: Some(Default::default()),
    })
}

#[derive(Clone, Default)]
pub struct Store(pub BTreeMap<String, Vec<u8>>);

impl Store {
    pub fn of(entries: &[(&str, &str)]) -> Self {
        Self(entries.iter().map(|&(key, value)| (key.into(), value.into())).collect())
    }

    pub fn write(&mut self, writes: impl IntoIterator<Item = Write>) {
        for (key, value) in writes {
            match value {
                Some(value) => self.0.insert(key, value),
                None => self.0.remove(&key),
            };
        }
    }

    pub fn load(&self, features: Features, now_us: u64) -> Fleet {
        Fleet::load(self.0.clone().into_iter().collect(), features, RELAY, now_us).unwrap()
    }
}

/// Loads the entries of a store in format 1, and writes each back unchanged.
#[track_caller]
pub fn assert_opens_whole(features: Features, entries: &[(&str, &str)]) {
    let mut store = Store::of(entries);
    store.write([("format".into(), Some(b"1".into()))]);
    let fleet = store.load(features, 10);
    for &(text, value) in entries {
        let key = match text.split_once('/') {
            None => Key::Revision,
            Some(("node", it)) => Key::Node(name(it)),
            Some(("network", it)) => Key::Network(name(it)),
            Some(("vm", it)) => Key::Vm(name(it)),
            Some(("move", id)) => Key::Move(segue_api::MoveId(id.parse().unwrap())),
            Some(_) => Key::AfterVms(text.into()),
        };
        let (key, written) = fleet.write(&key);
        assert_eq!((&*key, str::from_utf8(&written.unwrap()).unwrap()), (text, value));
    }
}

impl Fleet {
    pub fn add_vm(&mut self, vm: Vm, host: Option<Name>) -> Result<(), Error> {
        self.add(segue_api::NewVm { vm, host, force: false })
    }

    /// As if every host's QEMUs had had their time to connect.
    pub fn trust_hosts(&mut self) {
        self.unsure.clear();
    }

    /// What holds for every kind of move at the end of a simulated history.
    #[track_caller]
    pub fn assert_moves_have_ended(&self, seed: u64) {
        assert_eq!(self.census().moving, 0, "seed {seed}: {:?}", self.moves().last());
        for record in self.moves() {
            let has_failed = record.phase == Phase::Failed;
            let phases: Vec<_> = record.phases.iter().map(|it| it.phase).collect();
            let is_sound = record.phase.is_final()
                && phases.last() == Some(&record.phase)
                && record.phases.is_sorted_by_key(|it| it.at_us)
                && [record.error.is_some(), record.error_kind.is_some()] == [has_failed; 2]
                && (has_failed || !phases.contains(&Phase::Aborting));
            assert!(is_sound, "seed {seed}: {record:?}");
        }
    }
}
