//! Making a daemon of a role and its features.

use std::{any::Any, time::Duration};

use segue_api::config::{ConfigError, ConfigFile};
use segue_forwarder::nodes::Pipeline;

use crate::{Context, NodeConfig, Outbox, Service, Services, services::settings_of};

/// A host or a gateway.
pub trait Role: Service {
    const FEATURES: &[Listed];
    /// How long it forwards on after it has been asked to stop.
    const LEAVING: Duration = Duration::ZERO;

    /// Reads the file, apart from the features' `tables`.
    fn load(
        file: &ConfigFile,
        tables: &[&str],
    ) -> Result<(NodeConfig, Self::Settings), ConfigError>;

    /// One worker's pipeline, with the role's own nodes and sources.
    fn pipeline(outbox: &Outbox) -> Pipeline;
}

/// A feature's part of a host or of a gateway.
pub trait Feature: Service {
    /// Its table at the top level of the configuration file.
    const TABLE: Option<&str> = None;

    /// Reads that table. It may add to the node's tunnel ends, and to the keys that only a restart changes.
    fn load(file: &ConfigFile, node: &mut NodeConfig) -> Result<Self::Settings, ConfigError>;

    /// Called for each worker.
    fn add_nodes(_pipeline: &mut Pipeline) {}
}

type Settings = Box<dyn Any>;

/// An entry in a role's list of features.
pub struct Listed {
    table: Option<&'static str>,
    load: fn(&ConfigFile, &mut NodeConfig) -> Result<Settings, ConfigError>,
    add_nodes: fn(&mut Pipeline),
    start: fn(&mut Services, &Context, Settings) -> anyhow::Result<()>,
}

impl Listed {
    pub const fn of<F: Feature>() -> Self {
        Self {
            table: F::TABLE,
            load: |file, node| Ok(Box::new(F::load(file, node)?)),
            add_nodes: F::add_nodes,
            start: start::<F>,
        }
    }
}

fn start<S: Service>(
    services: &mut Services,
    context: &Context,
    settings: Settings,
) -> anyhow::Result<()> {
    S::start(context, settings_of::<S>(settings)).map(|service| services.add(service))
}

/// One worker's pipeline, with the nodes of the role and of its features.
pub fn pipeline<R: Role>(outbox: &Outbox) -> Pipeline {
    let mut pipeline = R::pipeline(outbox);
    for feature in R::FEATURES {
        (feature.add_nodes)(&mut pipeline);
    }
    pipeline
}

/// A whole file, as checked against this machine.
pub struct Config {
    pub node: NodeConfig,
    /// The role's, and then each feature's.
    pub(crate) settings: Vec<Settings>,
}

impl Config {
    pub fn load<R: Role>(file: &ConfigFile) -> Result<Self, ConfigError> {
        let tables: Vec<_> = R::FEATURES.iter().filter_map(|feature| feature.table).collect();
        let (mut node, own) = R::load(file, &tables)?;
        let mut settings: Vec<Settings> = vec![Box::new(own)];
        for feature in R::FEATURES {
            settings.push((feature.load)(file, &mut node)?);
        }
        Ok(Self { node, settings })
    }

    /// `R` is the role that it was loaded for.
    pub(crate) fn start<R: Role>(self, context: &Context) -> anyhow::Result<Services> {
        let mut services = Services::default();
        let starts = [start::<R> as fn(&mut _, &_, _) -> _]
            .into_iter()
            .chain(R::FEATURES.iter().map(|it| it.start));
        for (start, settings) in starts.zip(self.settings) {
            start(&mut services, context, settings)?;
        }
        Ok(services)
    }
}
