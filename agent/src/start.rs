//! Opening the interfaces and starting the workers, which stay halted.

use std::{net::TcpListener, path::Path, sync::Arc};

use anyhow::Context;
use ipnet::Ipv6Net;
use segue_api::config::ConfigFile;
use segue_forwarder::{
    mirror::Mirror,
    nodes::Pipeline,
    path_mtu,
    srv6::Policy,
    state::{Fib, Settings, Side, Uplinks, WorkerGroup, WorkerState},
    uplinks::{Supervisor, Wanted},
    worker::{Forwarder, Workers},
    xdp::{TAKE_ERRORS, TAKE_NOTHING},
};
use segue_transport::{
    metrics,
    socket::{self, SocketFile},
};
use tokio::sync::Notify;

use super::{
    NodeConfig,
    daemon::Daemon,
    upgrade::{self, InheritedDescriptors},
};

/// Enough for a route of as many next hops.
const MARKERS: u8 = 16;

impl Daemon {
    /// `config` was read from `path`. Each worker gets a `pipeline` of its own.
    pub(super) fn start(
        file: ConfigFile,
        config: NodeConfig,
        path: &Path,
        pipeline: impl Fn() -> Pipeline,
        inherited: Option<InheritedDescriptors>,
    ) -> anyhow::Result<Self> {
        segue_forwarder::heap::return_large_blocks();
        let fixed = config.all_fixed();
        // First, so that a second copy of the daemon stops before it touches the interfaces.
        let ((listener, socket), metrics, interfaces) = match inherited {
            None => {
                let status = socket::listen(&config.socket)?;
                (status, config.metrics.map(metrics::bind).transpose()?, None)
            }
            Some(InheritedDescriptors { fixed: old, status, metrics, interfaces, .. }) => {
                super::daemon::require_same(&old, &fixed, path)?;
                let metrics = metrics.map(|fd| fd.open::<TcpListener>()).transpose()?;
                ((status.open()?, SocketFile::borrowed(&config.socket)), metrics, Some(interfaces))
            }
        };

        let mtu = usize::from(config.mtu);
        let fabric = config.uplinks.iter().map(|it| (Side::Fabric, it, mtu + Policy::MAX_OVERHEAD));
        let wanted: Vec<_> = (fabric
            .chain(config.outside.iter().map(|it| (Side::Outside, it, mtu))))
        .map(|(side, it, least_mtu)| Wanted { name: it.name.clone(), side, least_mtu })
        .collect();
        let names: Vec<_> = wanted.iter().map(|it| (it.side, it.name.clone())).collect();
        let (address, ipv4_address) = config.error_sources();
        let settings = Settings {
            locator: config.node.locator,
            fabric: config.fabric.iter().map(|prefix| prefix.mapped()).collect(),
            address,
            ipv4_address,
            tunnel_source: config.address,
            tunnel_ends: config.tunnel_ends.iter().map(|&(address, _)| address).collect(),
            mtu: config.mtu,
            several_queues: false,
            markers: MARKERS,
        };

        let mirror = Mirror::default();
        let members = WorkerGroup::of(config.cpus.len())?.into_iter().zip(&config.cpus);
        let workers = Workers::spawn(members.map(|(workers, &cpu)| {
            let (uplinks, fib) = (Uplinks::new(names.clone()), Fib::new(mirror.resolver.clone()));
            let mut state = WorkerState::new(settings.clone(), uplinks, fib, workers);
            state.halted = true;
            Forwarder::new(pipeline(), state, cpu)
        }))?;
        let changed = Arc::new(Notify::new());
        let told = changed.clone();
        let uplinks =
            Supervisor::start(workers.clone(), wanted, interfaces, move || told.notify_one())?;
        // A router's error about a steered packet shows SIDs, so the kernel must not forward it.
        let mut taken = vec![(Ipv6Net::default(), TAKE_ERRORS)];
        taken.extend(config.fabric.iter().map(|prefix| (prefix.mapped(), TAKE_NOTHING)));
        taken.push((config.node.locator.sid_prefix(), 0));
        uplinks.lock().take(Side::Fabric, &taken)?;
        mirror.start(workers.clone(), names).context("cannot read the kernel's routes")?;
        path_mtu::start(workers.clone(), &settings).context("cannot open a socket for ICMPv6")?;
        let (path, program) = (std::path::absolute(path)?, upgrade::program()?);
        Ok(Self {
            workers,
            file,
            config,
            fixed,
            path,
            program,
            uplinks,
            interfaces: changed,
            listener,
            socket,
            metrics,
        })
    }
}
