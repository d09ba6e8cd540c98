//! The virtual switch of a compute node: VM ports, the guests' router, and the way to a gateway.

#![forbid(unsafe_code)]

mod commands;
mod config;
pub mod drops;
mod gateways;
mod guest_router;
mod host;
pub mod launch;
mod placement;
mod qemu;
pub mod qmp;
mod strays;
mod to_gateway;

use segue_agent::{Listed, NodeConfig, Outbox, Role};
use segue_api::config::{ConfigError, ConfigFile};
use segue_forwarder::nodes::Pipeline;

use self::to_gateway::ToGateway;
pub use self::{
    config::{LaunchUser, QemuSettings},
    host::Host,
};

impl Role for Host {
    const FEATURES: &[Listed] = &[
        Listed::of::<segue_switch::Clones>(),
        Listed::of::<segue_router::RouterService>(),
        Listed::of::<segue_lisp::Arrivals>(),
    ];

    fn load(
        file: &ConfigFile,
        tables: &[&str],
    ) -> Result<(NodeConfig, Self::Settings), ConfigError> {
        let (node, qemu) = config::load(file, tables)?;
        let custodian = node.socket.with_added_extension("custodian");
        Ok((node, (qemu, custodian)))
    }

    fn pipeline(outbox: &Outbox) -> Pipeline {
        let mut pipeline = Pipeline::new(ToGateway::new(outbox.clone()));
        pipeline.add_ports(guest_router::add);
        pipeline
    }
}
