//! What the host and gateway daemons share: starting the data path, following the controller,
//! reloading, and answering on the status socket.

mod config;
mod dialler;
mod follower;
mod metrics;
mod routes;
mod status;

use std::{
    convert::Infallible,
    path::{Path, PathBuf},
};

use anyhow::Context;
use segue_api::{NetworkId, config::ConfigFile, socket};
use tokio::{
    net::UnixListener,
    signal::unix::{SignalKind, signal},
    sync::{mpsc, watch},
};

pub use self::{
    config::{NodeConfig, NodeSection, check_taken},
    dialler::Outbox,
    follower::Role,
    routes::RouteSection,
};
use self::{dialler::Dialler, follower::Follower, status::Status};
use crate::{
    graph::Graph,
    kernel::Mirror,
    plane::{Crew, Plane, Settings, Side, Uplink, Uplinks},
    worker::{Forwarder, Workers},
    xdp::Program,
};

/// Enough for a route of as many next hops.
const MARKERS: u8 = 16;

/// A forwarder whose data path is running.
pub struct Daemon {
    pub workers: Workers,
    config: NodeConfig,
    path: PathBuf,
    /// The program on a gateway's outside interface comes last.
    programs: Vec<Program>,
    listener: std::os::unix::net::UnixListener,
    _socket: socket::SocketFile,
}

impl Daemon {
    /// `config` was read from `path`. Each worker gets a `graph` of its own.
    pub fn start(
        config: NodeConfig,
        path: &Path,
        graph: impl Fn() -> Graph<Plane>,
    ) -> anyhow::Result<Self> {
        crate::heap::return_large_blocks();
        // First, so that a second copy of the daemon stops before it touches the interfaces.
        let (listener, _socket) = socket::listen(&config.socket)?;
        let fabric = config.uplinks.iter().map(|uplink| (Side::Fabric, uplink));
        let sides: Vec<_> =
            fabric.chain(config.outside.iter().map(|it| (Side::Outside, it))).collect();
        let mut uplinks: Vec<_> = config.cpus.iter().map(|_| Vec::new()).collect();
        let (mut programs, mut queues) = (Vec::new(), 0);
        for &(side, interface) in &sides {
            let (mut program, wires) = Program::open(interface, config.cpus.len())?;
            if side == Side::Fabric {
                program.take(vec![config.node.locator.sid_prefix()])?;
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
            let plane = Plane::new(settings.clone(), Uplinks::new(uplinks), mirror.fib(), crew);
            Forwarder { graph: graph(), plane, cpu }
        }))?;
        let indices = sides.iter().map(|&(side, interface)| (side, interface.index)).collect();
        mirror.start(workers.clone(), indices).context("cannot read the kernel's routes")?;
        let path = std::path::absolute(path)?;
        let mut daemon = Self { workers, config, path, programs, listener, _socket };
        daemon.enact()?;
        Ok(daemon)
    }

    /// Puts in force the settings that a reload may change.
    fn enact(&mut self) -> anyhow::Result<()> {
        let NodeConfig { steering, hold, ref node, ref fabric, ref outside, .. } = self.config;
        let (routes, is_gateway) = (self.config.routes.clone(), outside.is_some());
        let blocks = routes.iter().map(|route| route.block);
        let routed = blocks.filter(|it| it.network == NetworkId::DEFAULT).map(|it| it.prefix);
        let inside: Vec<_> =
            node.vm_prefixes.iter().copied().chain(routed).map(|it| it.mapped()).collect();
        let vm_prefixes = inside.iter().copied().collect();
        self.workers.each(move |Forwarder { plane, .. }| {
            (plane.steering, plane.routes) = (steering, routes);
            plane.ports.set_limits(hold);
            if is_gateway {
                plane.vm_prefixes = vm_prefixes;
            }
        });
        if let Some(program) = self.programs.last_mut().filter(|_| is_gateway) {
            // Packets for the fabric are taken too, to be dropped: the kernel might forward them.
            program.take(fabric.iter().map(|prefix| prefix.mapped()).chain(inside).collect())?;
        }
        Ok(())
    }

    /// Either all of the file is put in force, or none.
    fn reload<R: Role>(&mut self, role: &mut R) -> anyhow::Result<()> {
        let config = R::load(&ConfigFile::read(&self.path)?)?;
        let fixed = self.config.fixed_changes(config.as_ref());
        let fixed: Vec<_> = fixed.chain(role.fixed_changes(&config)).collect();
        anyhow::ensure!(
            fixed.is_empty(),
            "{}: only a restart changes {}",
            self.path.display(),
            fixed.join(", ")
        );
        self.config = config.as_ref().clone();
        role.reconfigure(config);
        self.enact()
    }

    /// Does what the controller says, until SIGINT or SIGTERM. Forwarding goes on without it.
    pub async fn serve(self, role: impl Role) -> anyhow::Result<()> {
        let NodeConfig { node, controller, metrics, .. } = self.config.clone();
        let (reload, reloads) = mpsc::channel(1);
        let status = Status::new(self.workers.clone(), reload);
        if let Some(address) = metrics {
            segue_api::metrics::listen(address, status.metrics()).await?;
        }
        let listener = UnixListener::from_std(self.listener.try_clone()?)?;
        tracing::info!(name = %node.name, locator = %node.locator, "forwarding");

        let (target, targets) = watch::channel((controller, node));
        let ((outbox, outgoing), (incoming, inbox)) = (Outbox::new(), mpsc::channel(1));
        let (follower, connected) = (Follower::new(role, outbox.clone()), status.connected.clone());
        let dialler = Dialler { targets, connected, outbox, outgoing, incoming };
        tokio::select! {
            result = axum::serve(listener, status.routes()) => Ok(result?),
            never = dialler.run() => match never {},
            result = self.control(follower, inbox, reloads, target) => match result? {},
            result = socket::terminated() => Ok(result?),
        }
    }

    async fn control(
        mut self,
        mut follower: Follower<impl Role>,
        mut inbox: mpsc::Receiver<dialler::Incoming>,
        mut reloads: mpsc::Receiver<status::Reload>,
        target: watch::Sender<dialler::Target>,
    ) -> anyhow::Result<Infallible> {
        let mut hangups = signal(SignalKind::hangup())?;
        loop {
            let reply = tokio::select! {
                () = follower.attend() => continue,
                Some(incoming) = inbox.recv() => {
                    follower.take(incoming).await;
                    continue;
                }
                Some(reply) = reloads.recv() => Some(reply),
                _ = hangups.recv() => None,
            };
            let outcome = self.reload(&mut follower.role).map_err(|error| format!("{error:#}"));
            match &outcome {
                Ok(()) => tracing::info!("reloaded the configuration"),
                Err(error) => tracing::warn!("keeping the old configuration: {error}"),
            }
            // A new certificate alone is no reason to hang up.
            target.send_if_modified(|target| {
                let new = (self.config.controller.clone(), self.config.node.clone());
                let (controller, node) = std::mem::replace(target, new);
                controller.endpoints() != target.0.endpoints() || node != target.1
            });
            let _ = reply.map(|reply| reply.send(outcome));
        }
    }
}
