//! What a feature gives the controller.

use std::{
    any::{Any, TypeId},
    collections::{BTreeMap, HashMap},
};

use axum::Router;
use segue_api::{
    Differences, DrainPlan, Move, MoveRequest, Name, Network, Vm,
    channel::{FeatureMessage, Hello},
    config::{ConfigError, ConfigFile},
};
use segue_transport::{identity::CertificateStatus, metrics::Page};

use crate::{
    fleet::{Claims, Error, Fleet, Tracked, Unreadable},
    shell::{Settings, Shell, Term},
};

/// The features of a controller, in the order in which each is called.
pub type Features = &'static [&'static dyn Feature];

/// What a feature may refuse.
pub enum Proposal<'a> {
    /// A declared network, before anything else is checked or copied.
    Network(&'a Network),
    /// A VM that is added or changed, and its network as that will be.
    Vm(&'a Vm, &'a Network),
    /// All that a declaration changes, and the networks as they will be.
    Whole(&'a Differences, &'a BTreeMap<Name, Network>),
}

/// What has just happened to the fleet.
pub enum Happening<'a> {
    /// A node has said hello. Its snapshot is sent next.
    NodeJoined(&'a Name, &'a Hello),
    NodeLeft(&'a Name),
    NodeRemoved(&'a Name),
    /// From a node that has said hello. Every feature is shown it.
    Message(&'a Name, &'a FeatureMessage),
    /// It has been added, changed or removed.
    NetworkChanged(&'a Name),
    /// A VM with these settings has come into its network, or has left that. A change is both.
    VmEntered(&'a Vm),
    VmLeft(&'a Vm),
    /// Its location, its move or its QEMU may have changed. The fleet does not list it meanwhile.
    VmUpdated(&'a Vm),
    Tick,
}

/// An implementation has no fields. Its state is in the [`Parts`] of the [`Fleet`], so it may call the
/// fleet, and be called back.
///
/// The methods that take a [`Fleet`] do no I/O, and so run in simulations too.
pub trait Feature: Sync {
    /// Adds its state to a fleet that has nothing yet.
    fn open(&self, fleet: &mut Fleet);

    /// Takes an entry of the store. False if the key is not its own.
    fn restore(&self, _fleet: &mut Fleet, _key: &str, _value: &[u8]) -> Result<bool, Unreadable> {
        Ok(false)
    }

    /// Called once the whole store has been read.
    fn resume(&self, _fleet: &mut Fleet) -> Result<(), Unreadable> {
        Ok(())
    }

    /// The value of a key that it has marked dirty. Without one, the key is deleted.
    fn stored(&self, _fleet: &Fleet, _key: &str) -> Option<Vec<u8>> {
        None
    }

    fn check(&self, _fleet: &Fleet, _proposal: &Proposal<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn notice(&self, fleet: &mut Fleet, happening: &Happening<'_>);

    /// Does what it has put off. The fleet's output is taken next.
    fn flush(&self, _fleet: &mut Fleet) {}

    /// Begins the move, if the request is for its kind.
    fn start_move(
        &self,
        _fleet: &mut Fleet,
        _request: &MoveRequest,
    ) -> Option<Result<Move, Error>> {
        None
    }

    /// Takes one step for a VM, if that is its to take. False if there is none to take.
    fn advance_vm(&self, _fleet: &mut Fleet, _vm: &mut Tracked) -> Option<bool> {
        None
    }

    /// Adds what a plan must respect.
    fn claim<'a>(&self, _fleet: &'a Fleet, _claims: &mut Claims<'a>) {}

    /// Adds the steps that take its work off a gateway.
    fn drain_gateway(
        &self,
        _fleet: &Fleet,
        _gateway: &Name,
        _plan: &mut DrainPlan,
    ) -> Result<(), Error> {
        Ok(())
    }

    /// Its key at the top level of the controller's file.
    fn table(&self) -> Option<&'static str> {
        None
    }

    /// Reads that key into the settings' parts. `listens` if the controller is on the network.
    fn configure(
        &self,
        _file: &ConfigFile,
        _listens: bool,
        _parts: &mut Parts,
    ) -> Result<(), ConfigError> {
        Ok(())
    }

    /// Its routes for operators, and their description.
    fn api(&self) -> (Router<Shell>, utoipa::openapi::OpenApi);

    /// Its routes for other daemons, which say themselves whom they serve.
    fn daemon_routes(&self) -> Router<Shell> {
        Router::new()
    }

    fn add_metrics(&self, _term: &Term, _page: &mut Page) {}

    /// Those that its settings have.
    fn certificates(&self, _settings: &Settings) -> Vec<CertificateStatus> {
        Vec::new()
    }

    /// The controller begins to lead. What is put in the term's parts is dropped when that ends.
    fn lead(&self, _shell: &Shell, _term: &mut Term) {}

    /// Sends what it has put in the parts of an output, whose writes are durable by now.
    fn deliver(&self, _shell: &Shell, _term: &mut Term, _output: &mut Parts) {}
}

/// One value of each type.
#[derive(Default)]
pub struct Parts(HashMap<TypeId, Box<dyn Any + Send + Sync>>);

impl Parts {
    pub fn get<T: Any>(&self) -> Option<&T> {
        self.0.get(&TypeId::of::<T>())?.downcast_ref()
    }

    /// The value is made if there is none.
    pub fn get_mut<T: Any + Default + Send + Sync>(&mut self) -> &mut T {
        let value = self.0.entry(TypeId::of::<T>()).or_insert_with(|| Box::new(T::default()));
        value.downcast_mut().expect("a place has its own type")
    }

    pub fn take<T: Any + Default>(&mut self) -> T {
        let value = self.0.remove(&TypeId::of::<T>()).and_then(|value| value.downcast().ok());
        value.map_or_else(T::default, |value| *value)
    }
}
