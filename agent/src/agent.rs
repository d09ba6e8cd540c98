//! Doing what the controller says, as far as it is not stale.

use std::collections::{BTreeMap, HashMap};

use segue_api::{
    Name, NetworkId,
    channel::{Change, Order, Placement, Replica, ToController, ToForwarder},
};
use tokio::sync::watch;

use crate::{
    Effect, Services, Update,
    dialler::{Incoming, Outbox},
    tables::Tables,
};

/// The networks that the controller has named.
pub type NetworkIds = BTreeMap<Name, NetworkId>;

pub struct Agent {
    pub tables: Tables,
    /// The tables are the controller's, and not only those that were stored.
    pub confirmed: bool,
    pub state: State,
}

pub struct State {
    pub services: Services,
    pub networks: watch::Sender<NetworkIds>,
    replica: Replica,
    /// Why a VM's latest location is not in force.
    failures: HashMap<Name, String>,
    outbox: Outbox,
}

impl Agent {
    pub fn new(services: Services, replica: Replica, tables: Tables, outbox: Outbox) -> Self {
        let state = State {
            services,
            networks: watch::Sender::default(),
            replica,
            failures: HashMap::new(),
            outbox,
        };
        Self { tables, confirmed: false, state }
    }

    /// Puts the stored tables in force.
    pub fn restore(&mut self) -> anyhow::Result<()> {
        let state = &mut self.state;
        self.tables.restore(|message| {
            let changes = state.obey(&message)?;
            changes.into_iter().flatten().try_for_each(|change| state.apply(change))?;
            state.commit(&message)
        })
    }

    pub async fn take(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::Connected(reply) => {
                let mut hello = self.state.services.hello(&self.state.replica);
                hello.incomplete &= !self.confirmed;
                hello.is_fresh = !self.confirmed;
                let _ = reply.send(hello);
            }
            Incoming::Message(message, reply) => drop(reply.send(self.handle(&message).await)),
        }
    }

    async fn handle(&mut self, message: &ToForwarder) -> anyhow::Result<()> {
        let state = &mut self.state;
        if let ToForwarder::Snapshot(part) = message
            && !self.confirmed
        {
            state.replica.yield_to(part.revision);
        }
        if let Some(changes) = state.obey(message)? {
            for change in changes {
                state.apply(change)?;
                // Heartbeats must go on through a long snapshot.
                tokio::task::consume_budget().await;
            }
            state.commit(message)?;
            self.tables.note(message, || state.services.restate());
        }
        match message {
            ToForwarder::Snapshot(part) => self.confirmed |= part.last,
            ToForwarder::Remove { vm, .. } if state.replica.get(vm).is_none() => {
                state.services.follow(&Update::Disown(vm))?;
            }
            ToForwarder::Place(Placement { vm, revision, .. }) => {
                let (vm, error) = (vm.name.clone(), state.failures.get(&vm.name).cloned());
                state.outbox.send(ToController::Placed { vm, revision: *revision, error });
            }
            _ => {}
        }
        self.renew_tables();
        Ok(())
    }

    pub fn renew_tables(&mut self) {
        if self.tables.takes_snapshot() {
            self.state.outbox.send(ToController::Resend);
        }
    }
}

impl State {
    /// Returns what is still to be applied, if the message has a lasting effect.
    fn obey(&mut self, message: &ToForwarder) -> anyhow::Result<Option<Vec<Change>>> {
        let if_any = |changes: Vec<Change>| (!changes.is_empty()).then_some(changes);
        Ok(match message {
            ToForwarder::Heartbeat => None,
            ToForwarder::Snapshot(part) => Some(self.replica.snapshot(part.clone())?),
            ToForwarder::Place(placement) => if_any(self.replica.place(placement.clone())),
            ToForwarder::Remove { vm, revision } => if_any(self.replica.remove(vm, *revision)),
            ToForwarder::Gateways(gateways) => {
                self.services.follow(&Update::Gateways(gateways))?;
                Some(Vec::new())
            }
            ToForwarder::Networks { networks } => {
                self.networks
                    .send_replace(networks.iter().map(|it| (it.name.clone(), it.id)).collect());
                self.services.follow(&Update::Networks(networks))?;
                Some(Vec::new())
            }
            ToForwarder::Order { vm, revision, order } => {
                let current = self.replica.get(vm).filter(|it| it.revision == *revision);
                let Some(placement) = current else { return Ok(None) };
                tracing::debug!(move_id = placement.cause.map(|id| id.0), %vm, ?order, "obeying");
                self.services.follow(&Update::Order(placement, order))?;
                (*order == Order::Admit).then(Vec::new)
            }
            ToForwarder::Feature(message) => {
                (self.services.receive(message)? == Effect::Lasting).then(Vec::new)
            }
        })
    }

    fn apply(&mut self, change: Change) -> anyhow::Result<()> {
        match change {
            Change::Release(network_prefix) => {
                self.services.follow(&Update::Release(network_prefix))
            }
            Change::Remove(vm) => {
                self.failures.remove(&vm);
                self.services.follow(&Update::Remove(&vm))
            }
            Change::Place(placement) => {
                self.place(&placement);
                Ok(())
            }
        }
    }

    fn place(&mut self, placement: &Placement) {
        let (vm, move_id) = (&placement.vm.name, placement.cause.map(|id| id.0));
        self.failures.remove(vm);
        if let Err(error) = self.services.follow(&Update::Place(placement)) {
            tracing::warn!(move_id, %vm, "cannot place the VM: {error:#}");
            self.failures.insert(vm.clone(), format!("{error:#}"));
        } else if move_id.is_some() {
            tracing::info!(move_id, %vm, location = %placement.location, "new location");
        }
    }

    fn commit(&mut self, message: &ToForwarder) -> anyhow::Result<()> {
        let completes_snapshot = matches!(message, ToForwarder::Snapshot(part) if part.last);
        self.services.follow(&Update::Commit { completes_snapshot })
    }
}
