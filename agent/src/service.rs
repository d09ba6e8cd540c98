//! The control side of a role or of a feature.

use segue_api::{
    Name, Network, NetworkPrefix,
    channel::{FeatureMessage, Gateways, Hello, Order, Placement, Replica, ToForwarder},
};
use segue_forwarder::worker::Workers;
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{broadcast, watch};

use crate::{Additions, Outbox};

/// How many VMs may have started before a service hears of the first.
const MAX_STARTED: usize = 4096;

/// What the services of one daemon share.
#[derive(Clone)]
pub struct Context {
    pub workers: Workers,
    pub outbox: Outbox,
    /// On a gateway.
    pub fitness: watch::Sender<Fitness>,
    /// On a host: each VM whose rings have started here.
    pub started: broadcast::Sender<Placement>,
}

impl Context {
    pub fn new(workers: Workers, outbox: Outbox) -> Self {
        Self {
            workers,
            outbox,
            fitness: watch::Sender::default(),
            started: broadcast::Sender::new(MAX_STARTED),
        }
    }
}

/// What a gateway and the features that announce it tell each other. A set of the site's tunnel ends has
/// a bit for each, from the lowest address up.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Fitness {
    /// The gateway is not to be announced.
    pub is_withdrawn: bool,
    pub own_tunnel_ends: u16,
    /// Those that are not to be used, as far as that is known.
    pub dead_tunnel_ends: Option<u16>,
}

/// What follows from the controller's messages, once the stale ones are left out.
pub enum Update<'a> {
    Place(&'a Placement),
    /// Its VM no longer has this prefix.
    Release(NetworkPrefix),
    /// Only on a host.
    Remove(&'a Name),
    /// The controller has no location for a VM of this name.
    Disown(&'a Name),
    Gateways(&'a Gateways),
    Networks(&'a [Network]),
    /// With the placement that the order was given for.
    Order(&'a Placement, &'a Order),
    /// All updates so far must be in force when this returns.
    Commit {
        completes_snapshot: bool,
    },
}

/// Whether a daemon that starts again needs a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Passing,
    Lasting,
}

/// The steps of a daemon's life.
///
/// A first daemon gets the stored tables, `Recover` and `Run`. The successor in an upgrade gets
/// [`Service::restore`], the tables, `Reopen`, `Confirm` and `Run`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Recover,
    Reopen,
    /// The last moment at which an error gives the upgrade up.
    Confirm,
    /// Also after an upgrade has failed, when [`Service::save`] has been called.
    Run,
    /// The daemon has been asked to stop.
    Leave,
    /// The successor forwards. Return once it has whatever is handed over only now.
    Retire,
}

/// Whether the daemon can hand over. The last in this order counts.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Readiness {
    Ready,
    /// It must not take long, since a paused VM may be waiting for an answer.
    Urgent,
    /// Something is under way that a successor would begin again, and that ends soon.
    Busy,
    Refused(String),
}

/// All services of a daemon run on one thread, the role first.
pub trait Service: Sized + 'static {
    /// Names it in an upgrade.
    const NAME: &str;
    /// Its part of the configuration file, as checked.
    type Settings: 'static;
    /// What its successor in an upgrade needs beyond the controller's tables.
    type SavedState: Serialize + DeserializeOwned;

    /// It touches no guest and no peer before [`Stage::Run`].
    fn start(context: &Context, settings: Self::Settings) -> anyhow::Result<Self>;

    fn reconfigure(&mut self, _settings: Self::Settings) {}

    /// The controller is told of an error with [`Update::Place`]. Other updates cannot fail.
    fn follow(&mut self, _update: &Update<'_>) -> anyhow::Result<()> {
        Ok(())
    }

    /// `None` if the message is another service's. An error ends the control channel.
    fn receive(&mut self, _message: &FeatureMessage) -> anyhow::Result<Option<Effect>> {
        Ok(None)
    }

    /// Its lasting messages, as the controller would say them now. They begin a new file of tables.
    fn restate(&self) -> Vec<ToForwarder> {
        Vec::new()
    }

    /// Adds to the first message of a control channel.
    fn greet(&self, _hello: &mut Hello, _replica: &Replica) {}

    fn additions(&self) -> Additions {
        Additions::default()
    }

    /// Waits for something to happen on this node, and deals with it. Must be safe to cancel.
    fn attend(&mut self) -> impl Future<Output = ()> {
        std::future::pending()
    }

    fn enter(&mut self, _stage: Stage) -> anyhow::Result<()> {
        Ok(())
    }

    fn readiness(&self) -> Readiness {
        Readiness::Ready
    }

    /// It changes nothing from now on, until [`Stage::Run`].
    fn save(&mut self) -> anyhow::Result<Self::SavedState>;

    fn restore(&mut self, saved: Self::SavedState) -> anyhow::Result<()>;
}
