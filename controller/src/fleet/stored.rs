//! The stored form of the fleet. A change to these types needs a new [`FORMAT`] and a migration.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use segue_api::{
    Location, Move, MoveId, Name, Network, Node, Vm,
    bgp::{Invitation, Session},
    link::{Revision, Tag},
    lisp::Crossing,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Fleet, Member, Tracked};
use crate::store::Write;

const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
#[error("the stored state cannot be read: {0}")]
pub struct Unreadable(String);

/// In the order of writing, in which any first part of a batch leaves a store that makes sense.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Format,
    Revision,
    Node(Name),
    /// A network is stored before its VMs, and removed after them.
    Network(Name),
    Move(MoveId),
    Vm(Name),
    Session(Name),
    FormerNetwork(Name),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub vm: Vm,
    pub location: Option<Location<Name>>,
    pub revision: Revision,
    pub tag: Tag,
    /// The hosts that the VM has left, and until when each relays, in microseconds since 1970.
    pub left: BTreeMap<Name, u64>,
    pub duplicates: BTreeSet<Name>,
    pub moving: Option<Box<Moving>>,
    /// From a move between sites until its relay ends, or the next move begins.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub abroad: Option<Box<Abroad>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Abroad {
    pub site: Name,
    /// The id that the move has in its source site.
    pub id: MoveId,
    /// It stands for that site in the location.
    pub gateway: Name,
    pub crossing: Crossing,
    /// When the relay ends.
    pub until_us: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Moving {
    pub record: Move,
    /// Segue drives QEMU.
    pub driven: bool,
    /// The destination QEMU has been seen.
    pub appeared: bool,
    /// When the source's rings stopped, if they are stopped.
    pub paused_us: Option<u64>,
    /// Between sites: the guest was not running, and is not to be told to.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stays_paused: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SessionRecord {
    pub session: Session,
    pub gateway: Name,
    pub configured_on: Option<Name>,
    pub graft: Option<Box<Grafting>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Grafting {
    pub record: Move,
    pub invitation: Option<Invitation>,
    /// The gateways are told to give up if they still can.
    pub cancelled: bool,
}

fn decode<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T, Unreadable> {
    serde_json::from_slice(value).map_err(|error| Unreadable(format!("{key}: {error}")))
}

fn encode(value: impl Serialize) -> Vec<u8> {
    serde_json::to_vec(&value).expect("these types have only text keys")
}

impl Fleet {
    pub fn load(
        entries: Vec<(String, Vec<u8>)>,
        relay: Duration,
        now_us: u64,
    ) -> Result<Self, Unreadable> {
        let mut fleet = Self { relay, now_us, last_nonce: now_us, ..Self::default() };
        match entries
            .iter()
            .find(|(key, _)| key == "format")
            .map(|(key, value)| decode(key, value))
            .transpose()?
        {
            Some(FORMAT) => {}
            Some(other) => {
                return Err(Unreadable(format!(
                    "it has format {other}, and this version knows {FORMAT}; upgrade Segue"
                )));
            }
            None if entries.is_empty() => drop(fleet.dirty.insert(Key::Format)),
            None => return Err(Unreadable("it has entries, but no format".into())),
        }

        fleet.networks.insert(Network::default_name(), Network::default());
        let mut records = Vec::new();
        for (key, value) in entries {
            match key.split('/').next() {
                Some("format") => {}
                Some("revision") => fleet.revision = decode(&key, &value)?,
                Some("node") => {
                    let node: Node = decode(&key, &value)?;
                    fleet.members.insert(node.name.clone(), Member::new(node, now_us));
                }
                Some("network") => {
                    let network: Network = decode(&key, &value)?;
                    fleet.networks.insert(network.name.clone(), network);
                }
                Some("move") => {
                    let record: Move = decode(&key, &value)?;
                    fleet.history.insert(record.id, record);
                }
                Some("session") => {
                    let record: SessionRecord = decode(&key, &value)?;
                    fleet.sessions.insert(record.session.name.clone(), record);
                }
                Some("vm") => records.push(decode::<Record>(&key, &value)?),
                _ => return Err(Unreadable(format!("{key} is not a known key"))),
            }
        }
        for record in records {
            let (name, mut vm) = (record.vm.name.clone(), Tracked::new(record));
            if !fleet.networks.contains_key(&vm.stored.vm.network) {
                return Err(Unreadable(format!("the network of {name} is missing")));
            }
            fleet.blocks(&vm.stored.vm).into_iter().for_each(|it| fleet.owners.claim(it, &name));
            fleet.index(&vm.stored, true);
            fleet.resume(&mut vm);
            fleet.vms.insert(name, vm);
        }
        // A node's removal may have been stored without that of its VMs.
        let orphans: Vec<_> = fleet
            .vms
            .values()
            .flat_map(|vm| vm.stored.hosts())
            .filter(|host| !fleet.members.contains_key(host))
            .cloned()
            .collect();
        orphans.iter().for_each(|host| fleet.evict(host));
        Ok(fleet)
    }

    pub(super) fn write(&self, key: &Key) -> Write {
        match key {
            Key::Format => ("format".into(), Some(encode(FORMAT))),
            Key::Revision => ("revision".into(), Some(encode(self.revision))),
            Key::Node(name) => {
                (format!("node/{name}"), self.members.get(name).map(|member| encode(&member.node)))
            }
            Key::Network(name) | Key::FormerNetwork(name) => {
                (format!("network/{name}"), self.networks.get(name).map(encode))
            }
            Key::Move(id) => (format!("move/{:020}", id.0), self.history.get(id).map(encode)),
            Key::Session(name) => (format!("session/{name}"), self.sessions.get(name).map(encode)),
            Key::Vm(name) => {
                (format!("vm/{name}"), self.vms.get(name).map(|vm| encode(&vm.stored)))
            }
        }
    }
}

impl Moving {
    /// Those of this site.
    pub fn hosts(&self) -> impl Iterator<Item = &Name> {
        let Move { from, from_site, to, to_site, .. } = &self.record;
        [(from, from_site), (to, to_site)]
            .into_iter()
            .filter(|(_, site)| site.is_none())
            .map(|(host, _)| host)
    }
}

impl Record {
    /// The hosts that need the VM's location whether or not they ask for it.
    pub fn hosts(&self) -> impl Iterator<Item = &Name> {
        let from = self.location.iter().filter_map(|location| match location {
            Location::Moving { from, .. } => Some(from),
            Location::Running { .. } => None,
        });
        from.chain(self.location.iter().map(Location::last_host)).chain(self.left.keys())
    }
}
