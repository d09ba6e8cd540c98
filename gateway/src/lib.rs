//! The edge of the datacenter: it steers packets from the outside to each VM's location, and lets
//! the guests' packets out.

#![forbid(unsafe_code)]

mod config;
mod exit;
mod health;

use std::{sync::Arc, time::Duration};

use segue_agent::{Context, Listed, NodeConfig, Outbox, Role, Service, Stage, Update};
use segue_api::{
    Function, Locator, NetworkId, NetworkPrefix,
    channel::Tag,
    config::{ConfigError, ConfigFile},
    sites::{self, Crossing},
};
use segue_forwarder::{
    commands,
    nodes::Pipeline,
    srv6::Policy,
    state::{Presence, WorkerState},
};

use self::{exit::Exit, health::Health};

/// The most changes that a worker makes between two vectors.
const BATCH: usize = 256;

type Way = (Policy, Tag, Option<Arc<Crossing>>);
/// A prefix, with the way to it if it still has one.
type Change = (NetworkPrefix, Option<Way>);

commands!(
    #[derive(Clone)]
    fn Steer(state: &mut WorkerState, changes: Arc<[Change]>) {
        changes
            .iter()
            .for_each(|(network_prefix, way)| steer(state, *network_prefix, way.as_ref()));
    }
);

/// A gateway that ends no tunnels steers a VM that crosses to the one that its location names.
fn steer(state: &mut WorkerState, network_prefix: NetworkPrefix, way: Option<&Way>) {
    let has_tunnels =
        network_prefix.network == NetworkId::DEFAULT && !state.settings.tunnel_ends.is_empty();
    let crossing = way.and_then(|(.., crossing)| crossing.as_deref()).filter(|_| has_tunnels);
    state.features.iter_mut().for_each(|feature| feature.relocate(network_prefix, crossing));
    let Some(&(policy, mut tag, _)) = way else { return state.locations.remove(network_prefix) };
    let (policy, presence) = match (crossing.map(|crossing| crossing.stage), policy) {
        (Some(sites::Stage::Leaving), _) => (Some(policy), Presence::Leaving),
        (Some(sites::Stage::Away), _) => (None, Presence::Away),
        (Some(sites::Stage::Coming), Policy::Move(_, host)) => {
            // All that is let through has been relayed by the source, which keeps a copy.
            tag = tag.of_a_copy();
            (Some(Policy::One(host, Function::Bfw)), Presence::Coming)
        }
        (Some(sites::Stage::Coming), _) => (None, Presence::Away),
        (Some(sites::Stage::Here) | None, _) => (Some(policy), Presence::Relayed),
    };
    state.steer(network_prefix, policy, tag, presence, None);
}

pub struct Gateway {
    context: Context,
    changes: Vec<Change>,
    /// Only a daemon has it.
    health: Option<Health>,
}

impl Gateway {
    pub fn new(context: &Context) -> Self {
        Self { context: context.clone(), changes: Vec::new(), health: None }
    }

    fn change(&mut self, network_prefix: NetworkPrefix, way: Option<Way>) {
        self.changes.push((network_prefix, way));
        if self.changes.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if !self.changes.is_empty() {
            self.context.workers.each(Steer(self.changes.drain(..).collect()));
        }
    }
}

impl Role for Gateway {
    const FEATURES: &[Listed] = &[
        Listed::of::<segue_router::RouterService>(),
        Listed::of::<segue_bgp::Bgp>(),
        Listed::of::<segue_lisp::Lisp>(),
    ];
    /// For the hosts and the routers outside to turn to other gateways.
    const LEAVING: Duration = Duration::from_secs(1);

    fn load(
        file: &ConfigFile,
        tables: &[&str],
    ) -> Result<(NodeConfig, Self::Settings), ConfigError> {
        let config = config::load(file, tables)?;
        let settings =
            (config.node.locator, config.outside.iter().map(|it| it.name.as_str()).collect());
        Ok((config, settings))
    }

    fn pipeline(_outbox: &Outbox) -> Pipeline {
        let mut pipeline = Pipeline::new(Exit);
        pipeline.add_outside();
        pipeline
    }
}

impl Service for Gateway {
    const NAME: &str = "gateway";
    /// With the name of the outside interface.
    type Settings = (Locator, String);
    type SavedState = ();

    fn start(context: &Context, (here, outside): Self::Settings) -> anyhow::Result<Self> {
        Ok(Self { health: Some(Health::new(context, here, outside)?), ..Self::new(context) })
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        match *update {
            Update::Place(placement) => {
                let way = (
                    Policy::towards(&placement.location),
                    placement.tag,
                    placement.crossing.clone().map(Arc::from),
                );
                placement
                    .network_prefixes()
                    .for_each(|network_prefix| self.change(network_prefix, Some(way.clone())));
            }
            Update::Release(network_prefix) => self.change(network_prefix, None),
            Update::Commit { .. } => self.flush(),
            Update::Gateways(gateways) => {
                self.health.iter_mut().for_each(|health| health.set_gateways(gateways.clone()))
            }
            _ => {}
        }
        Ok(())
    }

    async fn attend(&mut self) {
        match &mut self.health {
            Some(health) => health.attend(&self.context.outbox).await,
            None => std::future::pending().await,
        }
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        self.health.iter_mut().filter(|_| stage == Stage::Leave).for_each(Health::stop);
        Ok(())
    }

    fn save(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    fn restore(&mut self, (): ()) -> anyhow::Result<()> {
        Ok(())
    }
}
