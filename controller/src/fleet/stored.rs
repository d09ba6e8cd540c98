//! The stored form of the fleet. A change to these types, other than a new key with a default, needs a
//! new [`FORMAT`] and a migration. So does one to the types of `segue_api` in them; `stored_tests` has a
//! sample of each.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use segue_api::{
    Location, Mode, Move, MoveId, Name, Network, Node, Phase, Transfer, Vm,
    channel::{Listening, QemuOrder, Revision, Tag},
    sites::Crossing,
};
use segue_transport::identity::Credential;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Fleet, Member, Reservation, Tracked, moves::Migration};
use crate::{Features, Happening, store::Write};

const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
#[error("the stored state cannot be read: {0}")]
pub struct Unreadable(pub String);

/// In the order of writing, in which any first part of a batch leaves a store that makes sense.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Format,
    Revision,
    /// A node is shut out before it is forgotten.
    Identity(Name),
    Node(Name),
    /// A network is stored before its VMs, and removed after them.
    Network(Name),
    Move(MoveId),
    /// A feature's key, whose value counts only while a VM is stored too.
    BeforeVms(String),
    Vm(Name),
    /// Any other key of a feature.
    AfterVms(String),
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
    #[serde(rename = "abroad")]
    pub remote: Option<Box<RemoteSite>>,
    /// A host that was away at the end of a move, and the order for the QEMU that is left there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub leftovers: Vec<(Name, QemuOrder)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RemoteSite {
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
    /// No administrator has asked for it: a QEMU has appeared on the destination.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unannounced: bool,
    /// The destination QEMU has been seen.
    pub appeared: bool,
    /// When the source's rings stopped, if they are stopped.
    pub paused_us: Option<u64>,
    /// The guest was not running, and is not to be told to.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stays_paused: bool,
    /// In a move to another site, which no recall reaches: the source has delivered its copies.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_resumed: bool,
    #[serde(default, skip_serializing_if = "Transfer::is_default")]
    pub transfer: Transfer,
    /// Within the site: where the source may have been told to send the VM.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub listening: Option<Listening>,
    /// That explains however it then fails.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_cancelled: bool,
    /// The nodes on the VM's path whose daemons have been started anew meanwhile.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub restarted: BTreeSet<Name>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct IdentityRecord {
    /// Certificates that were issued until then are void, and so are their renewals.
    pub revoked_us: Option<u64>,
    /// Of each kind of holder.
    pub newest: Vec<Credential>,
}

#[derive(Serialize, Deserialize)]
struct NodeRecord {
    #[serde(flatten)]
    node: Node,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_cordoned: bool,
}

pub fn decode<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T, Unreadable> {
    serde_json::from_slice(value).map_err(|error| Unreadable(format!("{key}: {error}")))
}

pub fn encode(value: impl Serialize) -> Vec<u8> {
    serde_json::to_vec(&value).expect("these types have only text keys")
}

impl Fleet {
    /// One with only the networks that always exist.
    pub(super) fn new(features: Features) -> Self {
        let mut fleet = Self { features, ..Self::default() };
        fleet.networks.insert(Network::default_name(), Network::default());
        features.iter().for_each(|feature| feature.open(&mut fleet));
        fleet
    }

    /// Adds a network that always exists, and whose VMs only a feature registers.
    pub fn reserve(&mut self, network: Network, reservation: Reservation) {
        self.reserved.insert(network.name.clone(), reservation);
        self.networks.insert(network.name.clone(), network);
    }

    pub fn load(
        entries: Vec<(String, Vec<u8>)>,
        features: Features,
        relay: Duration,
        now_us: u64,
    ) -> Result<Self, Unreadable> {
        let mut fleet =
            Self { relay, now_us, loaded_us: now_us, last_nonce: now_us, ..Self::new(features) };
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

        let mut records = Vec::new();
        for (key, value) in entries {
            match key.split('/').next() {
                Some("format") => {}
                Some("revision") => fleet.revision = decode(&key, &value)?,
                Some("node") => {
                    let NodeRecord { node, is_cordoned } = decode(&key, &value)?;
                    let mut member = Member::new(node, now_us);
                    member.is_cordoned = is_cordoned;
                    fleet.members.insert(member.node.name.clone(), member);
                }
                Some("identity") => {
                    let name = key.strip_prefix("identity/").and_then(|name| name.parse().ok());
                    let name =
                        name.ok_or_else(|| Unreadable(format!("{key} is not a known key")))?;
                    fleet.identities.insert(name, decode(&key, &value)?);
                }
                Some("network") => {
                    let network: Network = decode(&key, &value)?;
                    let name = network.name.clone();
                    fleet.networks.insert(name.clone(), network);
                    fleet.announce(&Happening::NetworkChanged(&name));
                }
                Some("move") => {
                    let record: Move = decode(&key, &value)?;
                    fleet.moves.history.insert(record.id, record);
                }

                Some("vm") => records.push(decode::<Record>(&key, &value)?),
                _ => fleet.give_to_feature(&key, &value)?,
            }
        }
        for record in records {
            let (name, mut vm) = (record.vm.name.clone(), Tracked::new(record));
            if !fleet.networks.contains_key(&vm.stored.vm.network) {
                return Err(Unreadable(format!("the network of {name} is missing")));
            }
            fleet.claim(&vm.stored.vm);
            fleet.index(&vm.stored, true);
            vm.record().into_iter().for_each(|record| fleet.resume_move(&Migration, record));
            fleet.resume(&mut vm);
            fleet.vms.insert(name, vm);
        }
        features.iter().try_for_each(|feature| feature.resume(&mut fleet))?;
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

    fn give_to_feature(&mut self, key: &str, value: &[u8]) -> Result<(), Unreadable> {
        for feature in self.features {
            if feature.restore(self, key, value)? {
                return Ok(());
            }
        }
        Err(Unreadable(format!("{key} is not a known key")))
    }

    pub fn write(&self, key: &Key) -> Write {
        match key {
            Key::Format => ("format".into(), Some(encode(FORMAT))),
            Key::Revision => ("revision".into(), Some(encode(self.revision))),
            Key::Identity(name) => {
                (format!("identity/{name}"), self.identities.get(name).map(encode))
            }
            Key::Node(name) => {
                let record =
                    |it: &Member| NodeRecord { node: it.node.clone(), is_cordoned: it.is_cordoned };
                (format!("node/{name}"), self.members.get(name).map(record).map(encode))
            }
            Key::Network(name) | Key::FormerNetwork(name) => {
                (format!("network/{name}"), self.networks.get(name).map(encode))
            }
            Key::Move(id) => (format!("move/{:020}", id.0), self.moves.history.get(id).map(encode)),
            Key::BeforeVms(key) | Key::AfterVms(key) => {
                (key.clone(), self.features.iter().find_map(|feature| feature.stored(self, key)))
            }
            Key::Vm(name) => {
                (format!("vm/{name}"), self.vms.get(name).map(|vm| encode(&vm.stored)))
            }
        }
    }
}

impl Moving {
    pub fn new(record: Move, paused_us: Option<u64>) -> Self {
        let [driven, appeared, stays_paused, has_resumed, is_cancelled] = [false; 5];
        let (transfer, listening, restarted) = Default::default();
        Self {
            record,
            driven,
            is_unannounced: false,
            appeared,
            paused_us,
            stays_paused,
            has_resumed,
            transfer,
            listening,
            is_cancelled,
            restarted,
        }
    }

    /// Why its count of packets may not be whole, if some hosts are `uncounted` at its end.
    pub fn doubt(&self, uncounted: &BTreeSet<Name>) -> Option<String> {
        let Move { to, phase, mode, from_site, .. } = &self.record;
        let has_copies =
            *phase == Phase::Aborting && *mode == Mode::ZeroLoss && from_site.is_none();
        let matters = |node: &&Name| !(has_copies && *node == to);
        let restarted = self.restarted.iter().find(matters);
        (restarted.map(|node| format!("the daemon on {node} was restarted"))).or_else(|| {
            Some(format!("{} has not counted its packets", uncounted.iter().find(matters)?))
        })
    }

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
    /// The hosts of its location.
    pub fn homes(&self) -> impl Iterator<Item = &Name> {
        self.location.iter().flat_map(Location::hosts)
    }

    /// The hosts that need the VM's location whether or not they ask for it.
    pub fn hosts(&self) -> impl Iterator<Item = &Name> {
        self.homes().chain(self.left.keys())
    }
}
