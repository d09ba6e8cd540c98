//! The edge of the datacenter: it steers packets from the outside to each VM's location, and lets
//! the guests' packets out. It may speak BGP.
#![forbid(unsafe_code)]

pub mod bgp;
mod config;
mod exit;

use std::sync::Arc;

use segue_api::{
    Block,
    bgp::Assignment,
    config::{ConfigError, ConfigFile},
    link::{Hello, Placement, Replica, Tag},
};
use segue_forwarder::{
    daemon::{self, Additions, Launch, Outbox, Role},
    graph::Graph,
    nodes::Router,
    plane::{Plane, Presence},
    srv6::Policy,
    worker::{Forwarder, Workers},
};

use self::bgp::Bgp;
pub use self::config::Config;

/// The most changes that a worker makes between two vectors.
const BATCH: usize = 256;

pub fn graph() -> Graph<Plane> {
    Router::new(exit::Exit).with_outside()
}

/// Runs the daemon until SIGINT, SIGTERM or an upgrade.
pub async fn run(launch: &Launch) -> anyhow::Result<()> {
    let role = |workers: Workers, config| {
        Ok(Gateway { bgp: Some(Bgp::start(config, workers.clone())?), ..Gateway::new(workers) })
    };
    daemon::run(launch, graph, role).await
}

pub struct Gateway {
    workers: Workers,
    /// Each block, with the way to it if it still has one.
    changes: Vec<(Block, Option<(Policy, Tag)>)>,
    /// Only a daemon has one.
    bgp: Option<Bgp>,
    completes_snapshot: bool,
}

impl Gateway {
    pub fn new(workers: Workers) -> Self {
        Self { workers, changes: Vec::new(), bgp: None, completes_snapshot: false }
    }

    fn change(&mut self, block: Block, way: Option<(Policy, Tag)>) {
        self.changes.push((block, way));
        if self.changes.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if self.changes.is_empty() {
            return;
        }
        let changes: Arc<[_]> = self.changes.drain(..).collect();
        self.workers.each(move |Forwarder { plane, .. }| {
            for &(block, way) in changes.iter() {
                match way {
                    Some((policy, tag)) => {
                        plane.steer(block, Some(policy), tag, Presence::Relayed, None)
                    }
                    None => plane.locations.remove(block),
                }
            }
        });
    }
}

impl Role for Gateway {
    type Config = Config;
    type Legacy = Option<bgp::Legacy>;

    fn load(file: &ConfigFile) -> Result<Config, ConfigError> {
        Config::load(file)
    }

    fn place(&mut self, placement: &Placement) -> anyhow::Result<()> {
        let way = (Policy::towards(&placement.location), placement.tag);
        placement.blocks().for_each(|block| self.change(block, Some(way)));
        Ok(())
    }

    fn release(&mut self, block: Block) {
        self.change(block, None);
    }

    fn commit(&mut self) {
        self.flush();
        if std::mem::take(&mut self.completes_snapshot) {
            self.bgp.iter().for_each(Bgp::inform);
        }
    }

    fn complete_snapshot(&mut self) {
        self.completes_snapshot = true;
    }

    fn reconfigure(&mut self, new: Config) {
        if let Some(bgp) = &mut self.bgp {
            bgp.reconfigure(new);
        }
    }

    fn set_sessions(&mut self, sessions: Vec<Assignment>) {
        if let Some(bgp) = &mut self.bgp {
            bgp.assign(sessions);
        }
    }

    fn additions(&self) -> Additions {
        self.bgp.as_ref().map(Bgp::additions).unwrap_or_default()
    }

    fn hello(&mut self, _replica: &Replica) -> Hello {
        let bgp = self.bgp.as_ref().map(|bgp| bgp.declared.clone()).unwrap_or_default();
        Hello { bgp, ..Hello::default() }
    }

    async fn attend(&mut self, outbox: &Outbox) {
        match &mut self.bgp {
            Some(bgp) => bgp.next_report().await.into_iter().for_each(|it| outbox.send(it)),
            None => std::future::pending().await,
        }
    }

    fn proceed(&mut self) {
        self.bgp.iter_mut().for_each(Bgp::proceed);
    }

    fn is_settled(&self) -> bool {
        self.bgp.as_ref().is_none_or(|bgp| !bgp.is_grafting)
    }

    fn suspend(&mut self) -> anyhow::Result<Self::Legacy> {
        self.bgp.as_ref().map(Bgp::bequeath).transpose()
    }

    fn inherit(&mut self, legacy: Self::Legacy) -> anyhow::Result<()> {
        if let Some((bgp, legacy)) = self.bgp.as_mut().zip(legacy) {
            bgp.inherit(legacy);
        }
        Ok(())
    }

    fn reopen(&mut self) -> anyhow::Result<()> {
        self.bgp.iter().try_for_each(Bgp::await_routes)
    }

    fn confirm(&self) -> anyhow::Result<()> {
        self.bgp.iter().try_for_each(Bgp::require_following)
    }

    fn retire(&mut self) {
        self.bgp.iter().for_each(Bgp::await_end);
    }
}
