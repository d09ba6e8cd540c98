//! Doing what the controller says, as far as it is not stale.

use std::collections::HashMap;

use segue_api::{
    Block, Name, Network,
    config::{ConfigError, ConfigFile},
    link::{Change, Gateways, Hello, Order, Placement, Replica, ToController, ToForwarder},
};

use super::{
    NodeConfig,
    dialler::{Incoming, Outbox},
};

/// What differs between a host and a gateway.
pub trait Role {
    type Config: AsRef<NodeConfig>;

    fn load(file: &ConfigFile) -> Result<Self::Config, ConfigError>;

    /// The role's own keys that differ in `new`, of those that only a restart changes.
    fn fixed_changes(&self, _new: &Self::Config) -> Vec<&'static str> {
        Vec::new()
    }

    fn reconfigure(&mut self, _new: Self::Config) {}

    fn replica() -> Replica {
        Replica::default()
    }

    fn place(&mut self, placement: &Placement) -> anyhow::Result<()>;

    fn release(&mut self, block: Block);

    /// Returns when what was placed and released is in force.
    fn commit(&mut self) {}

    fn remove(&mut self, _vm: &Name) {}

    fn set_gateways(&mut self, _gateways: Gateways) {}

    fn set_networks(&mut self, _networks: Vec<Network>) {}

    /// `placement` is the one that the order was given for.
    fn obey(&mut self, _placement: &Placement, _order: Order, _outbox: &Outbox) {}

    fn hello(&mut self, _replica: &Replica) -> Hello {
        Hello::default()
    }

    /// Waits for something to happen on this node, and deals with it. Must be safe to cancel.
    fn attend(&mut self, _outbox: &Outbox) -> impl Future<Output = ()> {
        std::future::pending()
    }
}

pub struct Follower<R> {
    pub role: R,
    replica: Replica,
    /// Why a VM's latest location is not in force.
    failures: HashMap<Name, String>,
    outbox: Outbox,
}

impl<R: Role> Follower<R> {
    pub fn new(role: R, outbox: Outbox) -> Self {
        Self { role, replica: R::replica(), failures: HashMap::new(), outbox }
    }

    pub async fn attend(&mut self) {
        self.role.attend(&self.outbox).await;
    }

    pub async fn take(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::Connected(reply) => drop(reply.send(self.role.hello(&self.replica))),
            Incoming::Message(message, reply) => drop(reply.send(self.handle(*message).await)),
        }
    }

    async fn handle(&mut self, message: ToForwarder) -> anyhow::Result<()> {
        match message {
            ToForwarder::Heartbeat => {}
            ToForwarder::Snapshot(part) => {
                let changes = self.replica.snapshot(part)?;
                self.apply(changes).await;
            }
            ToForwarder::Place(placement) => {
                let (vm, revision) = (placement.vm.name.clone(), placement.revision);
                let changes = self.replica.place(placement);
                self.apply(changes).await;
                let error = self.failures.get(&vm).cloned();
                self.outbox.send(ToController::Placed { vm, revision, error });
            }
            ToForwarder::Remove { vm, revision } => {
                let changes = self.replica.remove(&vm, revision);
                self.apply(changes).await;
            }
            ToForwarder::Gateways(gateways) => self.role.set_gateways(gateways),
            ToForwarder::Networks { networks } => self.role.set_networks(networks),
            ToForwarder::Order { vm, revision, order } => {
                if let Some(placement) =
                    self.replica.get(&vm).filter(|placement| placement.revision == revision)
                {
                    let move_id = placement.cause.map(|id| id.0);
                    tracing::debug!(move_id, %vm, ?order, "obeying");
                    self.role.obey(placement, order, &self.outbox);
                }
            }
        }
        Ok(())
    }

    async fn apply(&mut self, changes: Vec<Change>) {
        for change in changes {
            match change {
                Change::Release(block) => self.role.release(block),
                Change::Remove(vm) => {
                    self.failures.remove(&vm);
                    self.role.remove(&vm);
                }
                Change::Place(placement) => self.place(&placement),
            }
            // Heartbeats must go on through a long snapshot.
            tokio::task::consume_budget().await;
        }
        self.role.commit();
    }

    fn place(&mut self, placement: &Placement) {
        let (vm, move_id) = (&placement.vm.name, placement.cause.map(|id| id.0));
        self.failures.remove(vm);
        if let Err(error) = self.role.place(placement) {
            tracing::warn!(move_id, %vm, "cannot place the VM: {error:#}");
            self.failures.insert(vm.clone(), format!("{error:#}"));
        } else if move_id.is_some() {
            tracing::info!(move_id, %vm, location = %placement.location, "new location");
        }
    }
}
