//! The controller's state, without sockets, store or clock: events go in, and writes and messages
//! come out.
//!
//! Decisions follow from what is stored and from what the hosts say of their ports now, never
//! from the history of messages. A new controller therefore carries on wherever the last one
//! stopped, once the hosts have introduced themselves.

mod declarations;
pub mod drain;
pub mod driver;
pub mod driving;
mod identities;
mod locations;
mod moves;
mod nodes;
mod owners;
mod port_reports;
mod remote;
pub mod stored;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod vms;

use std::{
    any::Any,
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use segue_api::{
    Event, Mac, Name, Network, NetworkId, Transfer,
    channel::{PortReport, Revision, ToController, ToForwarder},
};

pub use self::{
    drain::Claims,
    stored::{Key, Unreadable},
    vms::Tracked,
};
use self::{driver::Moves, nodes::Member, owners::Owners, stored::IdentityRecord};
use crate::{Features, Happening, Parts, Proposal, store::Write};

/// How long QEMUs get to connect again to a host that has restarted.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    TooSlow(String),
    #[error("this controller does not lead")]
    NotLeading,
    #[error(
        "the controller cannot write to its store, and its log says why; the change may or may not have been made"
    )]
    Unstored,
}

/// The writes must be durable before the rest goes out.
#[derive(Default)]
pub struct Output {
    pub writes: Vec<Write>,
    pub messages: Vec<(Name, ToForwarder)>,
    pub events: Vec<Event>,
    /// What features send by ways of their own.
    pub parts: Parts,
    /// Further writes wait, so take the next output at once.
    pub has_more: bool,
}

/// Features read its fields, and change them only as each one's comment allows.
#[derive(Default)]
pub struct Fleet {
    pub members: BTreeMap<Name, Member>,
    /// Those that are connected.
    pub gateways: BTreeSet<Name>,
    pub vms: HashMap<Name, Box<Tracked>>,
    pub networks: BTreeMap<Name, Network>,
    /// The networks that features keep for guests of their own.
    reserved: BTreeMap<Name, Reservation>,
    pub owners: Owners,
    /// How many VMs have each MAC. Only a store of 0.1 has any twice.
    macs: HashMap<(NetworkId, Mac), u32>,
    /// For each name, registered or not, the QEMUs on connected hosts.
    port_reports: HashMap<Name, BTreeMap<Name, PortReport>>,
    /// The hosts whose QEMUs may not all have connected yet, and since when.
    unsure: BTreeMap<Name, u64>,
    /// The VMs that move between sites, or lately have.
    pub remote_vms: BTreeSet<Name>,
    identities: BTreeMap<Name, IdentityRecord>,
    pub moves: Moves,
    pub revision: Revision,
    last_nonce: u64,
    /// How long a host relays for a VM that has left it.
    pub relay: Duration,
    /// For the moves that do not say otherwise.
    pub transfer: Transfer,
    /// Migrations have no TLS.
    pub is_plain: bool,
    pub now_us: u64,
    pub loaded_us: u64,

    features: Features,
    /// The features' own state.
    pub parts: Parts,
    /// What is to be stored. A feature adds its own keys.
    pub dirty: BTreeSet<Key>,
    /// A feature's writes that are not put off, and come after all others.
    pub last_writes: BTreeMap<String, Option<Vec<u8>>>,
    /// A feature sets it when what it sends must not go out before all changes are stored.
    pub must_store: bool,
    /// A feature adds its events and its parts.
    pub output: Output,
}

/// How errors speak of a network that a feature keeps for itself.
pub struct Reservation {
    /// Such as "load balancers", "a balancer's guest" and "segue balancer".
    pub purpose: &'static str,
    pub guest: &'static str,
    pub command: &'static str,
}

pub struct Census {
    pub vms: u64,
    pub moving: u64,
    pub completed: u64,
    pub failed: u64,
}

impl Fleet {
    /// A feature's state.
    ///
    /// # Panics
    /// If the feature has not [opened](crate::Feature::open) it.
    pub fn part<T: Any>(&self) -> &T {
        self.parts.get().expect("a feature opens its part")
    }

    fn announce(&mut self, happening: &Happening<'_>) {
        for feature in self.features {
            feature.notice(self, happening);
        }
    }

    fn propose(&self, proposal: &Proposal<'_>) -> Result<(), Error> {
        self.features.iter().try_for_each(|feature| feature.check(self, proposal))
    }

    pub fn census(&self) -> Census {
        let Moves { completed, failed, .. } = self.moves;
        let moving = self.moves.subjects().len() as u64;
        Census { vms: self.vms.len() as u64, moving, completed, failed }
    }

    pub fn set_time(&mut self, now_us: u64) {
        self.now_us = now_us;
    }

    /// Lets the moves look at their deadlines.
    pub fn tick(&mut self) {
        let until_us = self.now_us.saturating_sub(RECONNECT_TIMEOUT.as_micros() as u64);
        let sure = self.unsure.extract_if(.., |_, since_us| *since_us <= until_us);
        let residents =
            sure.filter_map(|(host, _)| self.members.get(&host)).flat_map(|host| &host.residents);
        for vm in residents.cloned().collect::<Vec<_>>() {
            self.update(&vm, |_, _| {});
        }
        self.advance_moves();
        self.announce(&Happening::Tick);
    }

    /// Writes that no message depends on are put off, unless `all` is asked for.
    pub fn take_output(&mut self, all: bool) -> Output {
        for feature in self.features {
            feature.flush(self);
        }
        let is_due = std::mem::take(&mut self.must_store) || !self.last_writes.is_empty();
        if all || is_due || self.dirty.contains(&Key::Revision) {
            self.output.writes =
                std::mem::take(&mut self.dirty).iter().map(|key| self.write(key)).collect();
            // If only a first part is stored, nothing is gone whose successor is missing.
            let mut last = Vec::from_iter(std::mem::take(&mut self.last_writes));
            last.sort_by_key(|(_, value)| value.is_none());
            self.output.writes.extend(last);
        }
        std::mem::take(&mut self.output)
    }

    pub fn receive(&mut self, from: &Name, message: ToController) {
        let introduced = self.is_connected(from);
        match message {
            ToController::Hello(hello) if !introduced => self.welcome(from, hello),
            ToController::Heartbeat | ToController::Hello(_) => {}
            _ if !introduced => {}
            ToController::Resend => self.resend(from),
            ToController::Feature(message) => self.announce(&Happening::Message(from, &message)),
            ToController::Port(report) => self.port_reported(from, report),
            ToController::Follow { address } => self.follow(from, address),
            ToController::Placed { vm, revision, error } => {
                self.update(&vm, |_, vm| vm.placed(from, revision, error))
            }
            ToController::Probed { vm, nonce } => self.update(&vm, |_, vm| vm.probed(from, nonce)),
            ToController::Rate { vm, rate } => {
                self.update(&vm, |fleet, vm| fleet.rate_reported(vm, from, rate))
            }
            ToController::Counted { vm, id, packets } => {
                self.update(&vm, |_, vm| vm.counted(from, id, packets))
            }
            ToController::Qemu { vm, id, outcome } => {
                self.update(&vm, |fleet, vm| fleet.qemu_reported(vm, from, id, outcome))
            }
        }
    }

    pub fn next_revision(&mut self) -> Revision {
        self.revision.0 += 1;
        self.dirty.insert(Key::Revision);
        self.revision
    }

    pub fn send(&mut self, to: &Name, message: impl Into<ToForwarder>) {
        if self.is_connected(to) {
            self.output.messages.push((to.clone(), message.into()));
        }
    }

    pub fn has_passed(&self, since_us: u64, time: Duration) -> bool {
        self.now_us.saturating_sub(since_us) >= time.as_micros() as u64
    }
}

/// The first few, for an error that says what there is.
pub fn some_of<'a>(names: impl Iterator<Item = &'a Name>) -> String {
    let names: Vec<_> = names.take(10).map(Name::as_str).collect();
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

/// What a node says goes into the store, so its length is limited.
pub fn shortened(error: &str) -> String {
    error[..error.floor_char_boundary(1024)].to_owned()
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod stored_tests;

#[cfg(test)]
mod tests;
