//! Virtual routers: a guest runs the routing protocols, and a host's graph forwards.

#![forbid(unsafe_code)]

pub mod api;
pub mod cli;
mod controller;
pub mod datapath;
pub mod drops;
pub mod messages;
mod nodes;
mod service;

use segue_api::{Network, NetworkId};

pub use self::{controller::Controller, service::RouterService};

/// That of the routers' guests and pseudowires.
pub const NETWORK: NetworkId = NetworkId::RESERVED;

pub fn network() -> Network {
    Network { name: "routers".parse().expect("this is a name"), id: NETWORK, ..Network::default() }
}
