//! What the host and gateway daemons share: starting the data path, following the controller,
//! reloading, upgrading, tracing, and answering on the status socket.
//!
//! A daemon is a [`Role`] and the [`Feature`]s that it lists. Each of them is a [`Service`].

#![forbid(unsafe_code)]

mod agent;
mod config;
mod daemon;
mod dialler;
mod metrics;
mod renewal;
mod role;
mod routes;
mod service;
mod services;
mod start;
mod status;
mod supervisor;
mod tables;
mod take_over;
mod upgrade;
pub mod watch;

pub use self::{
    config::{NodeConfig, NodeSection, check_taken},
    daemon::{Launch, run},
    dialler::Outbox,
    role::{Config, Feature, Listed, Role, pipeline},
    routes::RouteSection,
    service::{Context, Effect, Fitness, Readiness, Service, Stage, Update},
    services::Services,
    status::{Additions, Refused, refused},
};
