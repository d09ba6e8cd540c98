//! Opening the interfaces and starting the workers, which stay halted.

use std::{net::TcpListener, path::Path};

use anyhow::Context;
use segue_api::{
    metrics,
    socket::{self, SocketFile},
};

use super::{
    Daemon, Fixed, NodeConfig,
    upgrade::{self, Fixtures},
};
use crate::{
    graph::Graph,
    kernel::Mirror,
    plane::{Crew, Plane, Settings, Side, Uplink, Uplinks},
    worker::{Forwarder, Workers},
    xdp::Program,
};

/// Enough for a route of as many next hops.
const MARKERS: u8 = 16;

impl Daemon {
    /// `config` was read from `path`. Each worker gets a `graph` of its own.
    pub(super) fn start(
        (config, fixed): (NodeConfig, Fixed),
        path: &Path,
        graph: impl Fn() -> Graph<Plane>,
        inherited: Option<Fixtures>,
    ) -> anyhow::Result<Self> {
        crate::heap::return_large_blocks();
        // First, so that a second copy of the daemon stops before it touches the interfaces.
        let ((listener, socket), metrics, interfaces) = match inherited {
            None => {
                let status = socket::listen(&config.socket)?;
                (status, config.metrics.map(metrics::bind).transpose()?, Vec::new())
            }
            Some(Fixtures { fixed: old, status, metrics, interfaces, .. }) => {
                super::require_same(&old, &fixed, path)?;
                let metrics = metrics.map(|fd| fd.open::<TcpListener>()).transpose()?;
                ((status.open()?, SocketFile::borrowed(&config.socket)), metrics, interfaces)
            }
        };

        let fabric = config.uplinks.iter().map(|uplink| (Side::Fabric, uplink));
        let sides: Vec<_> =
            fabric.chain(config.outside.iter().map(|it| (Side::Outside, it))).collect();
        let mut uplinks: Vec<_> = config.cpus.iter().map(|_| Vec::new()).collect();
        let (mut programs, mut queues, mut interfaces) = (Vec::new(), 0, interfaces.into_iter());
        for &(side, interface) in &sides {
            let (mut program, wires) =
                Program::open(interface, config.cpus.len(), interfaces.next())?;
            if side == Side::Fabric {
                program.take(vec![config.node.locator.sid_prefix()], &[])?;
                queues += interface.receive_queues()?;
            }
            programs.push(program);
            for (own, wire) in uplinks.iter_mut().zip(wires) {
                own.push(Uplink::new(&interface.name, side, interface.mac, interface.mtu, wire));
            }
        }
        let outside = config.outside.as_ref();
        let settings = Settings {
            locator: config.node.locator,
            fabric: config.fabric.iter().map(|prefix| prefix.mapped()).collect(),
            address: outside.and_then(|it| it.addresses.first().copied()).unwrap_or(config.address),
            ipv4_address: outside.and_then(|it| it.ipv4_address),
            tunnel_source: config.address,
            mtu: config.mtu,
            several_queues: queues > 1,
            markers: MARKERS,
        };

        let mirror = Mirror::default();
        let members = Crew::of(config.cpus.len())?.into_iter().zip(uplinks).zip(&config.cpus);
        let workers = Workers::spawn(members.map(|((crew, uplinks), &cpu)| {
            let mut plane = Plane::new(settings.clone(), Uplinks::new(uplinks), mirror.fib(), crew);
            plane.halted = true;
            Forwarder { graph: graph(), plane, cpu }
        }))?;
        let indices = sides.iter().map(|&(side, interface)| (side, interface.index)).collect();
        mirror.start(workers.clone(), indices).context("cannot read the kernel's routes")?;
        let (path, program) = (std::path::absolute(path)?, upgrade::program()?);
        let mut daemon =
            Self { workers, config, fixed, path, program, programs, listener, socket, metrics };
        daemon.enact()?;
        Ok(daemon)
    }
}
