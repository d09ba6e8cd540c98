//! The edge of the datacenter: it steers packets from the outside to each VM's location, and lets
//! the guests' packets out.
#![forbid(unsafe_code)]

mod config;
mod exit;

use std::sync::Arc;

use segue_api::{
    Block,
    config::{ConfigError, ConfigFile},
    link::{Placement, Tag},
};
use segue_forwarder::{
    daemon::{self, Launch, Role},
    graph::Graph,
    nodes::Router,
    plane::{Plane, Presence},
    srv6::Policy,
    worker::{Forwarder, Workers},
};

pub use self::config::Config;

/// The most changes that a worker makes between two vectors.
const BATCH: usize = 256;

pub fn graph() -> Graph<Plane> {
    Router::new(exit::Exit).with_outside()
}

/// Runs the daemon until SIGINT, SIGTERM or an upgrade.
pub async fn run(launch: &Launch) -> anyhow::Result<()> {
    daemon::run(launch, graph, |workers, _| Ok(Gateway::new(workers))).await
}

pub struct Gateway {
    workers: Workers,
    /// Each block, with the way to it if it still has one.
    changes: Vec<(Block, Option<(Policy, Tag)>)>,
}

impl Gateway {
    pub fn new(workers: Workers) -> Self {
        Self { workers, changes: Vec::new() }
    }

    fn change(&mut self, block: Block, way: Option<(Policy, Tag)>) {
        self.changes.push((block, way));
        if self.changes.len() == BATCH {
            self.commit();
        }
    }
}

impl Role for Gateway {
    type Config = Config;
    type Legacy = ();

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

    fn suspend(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    fn commit(&mut self) {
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
