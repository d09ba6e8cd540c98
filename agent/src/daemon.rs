//! A daemon's life: starting, serving, reloading and handing over.

use std::{
    net::TcpListener,
    os::unix::net::UnixListener,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use segue_api::{
    NetworkId,
    channel::{Replica, ToController},
    config::ConfigFile,
    report::{Problem, Upgrade},
};
use segue_forwarder::{
    commands,
    ip::Prefixes,
    srv6::{StaticRoute, Steering},
    state::{HoldLimits, Side, WorkerState},
    uplinks,
    worker::{Workers, commands::Resume},
};
use segue_transport::socket::{self, SocketFile};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{Notify, mpsc, oneshot, watch},
};

use crate::{
    Config, Context, NodeConfig, Outbox, Role, Stage,
    agent::Agent,
    config::Fixed,
    dialler::{self, Dialler},
    renewal, routes,
    status::{Reply, Request, Status},
    supervisor,
    tables::Tables,
    take_over::Predecessor,
    upgrade,
};

/// How long a daemon that has handed over waits for its last answers to go out.
const FAREWELL: Duration = Duration::from_millis(200);

/// How a daemon was started.
pub struct Launch {
    pub config: PathBuf,
    /// It is the successor in an upgrade.
    pub take_over: bool,
}

/// A forwarder's data path and sockets.
pub struct Daemon {
    pub workers: Workers,
    /// The text that is in force, and what it means on the interfaces as they are.
    pub file: ConfigFile,
    pub config: NodeConfig,
    pub fixed: Fixed,
    pub path: PathBuf,
    pub program: PathBuf,
    pub uplinks: uplinks::Handle,
    /// Told when an uplink's interface has changed.
    pub interfaces: Arc<Notify>,
    pub listener: UnixListener,
    pub socket: SocketFile,
    pub metrics: Option<TcpListener>,
}

/// What a reload may change on the workers.
#[derive(Clone)]
struct Changeable {
    error_sources: (std::net::Ipv6Addr, Option<std::net::Ipv4Addr>),
    tunnel_source: std::net::Ipv6Addr,
    steering: Steering,
    routes: Vec<StaticRoute>,
    hold: HoldLimits,
    /// A host has them from the controller.
    vm_prefixes: Option<Prefixes>,
}

commands!(
    #[derive(Clone)]
    fn Configure(state: &mut WorkerState, new: Changeable) {
        (state.settings.address, state.settings.ipv4_address) = new.error_sources;
        state.settings.tunnel_source = new.tunnel_source;
        (state.steering, state.routes) = (new.steering, new.routes);
        state.ports.set_limits(new.hold);
        if let Some(vm_prefixes) = new.vm_prefixes {
            state.vm_prefixes = vm_prefixes;
        }
    }
);

/// Does what the controller says, until SIGINT, SIGTERM or an upgrade. Forwarding goes on without
/// the controller.
pub async fn run<R: Role>(launch: &Launch) -> anyhow::Result<()> {
    let parent = rustix::process::getppid();
    let (predecessor, descriptors) = launch.take_over.then(Predecessor::greet).transpose()?.unzip();
    let death_signal = descriptors.as_ref().and_then(|descriptors| descriptors.death_signal);
    let (outbox, outgoing) = Outbox::new();
    let prepare = || {
        let file = ConfigFile::read(&launch.config)?;
        let config = Config::load::<R>(&file)?;
        let node = config.node.clone();
        let tables = Tables::new(node.tables.clone(), node.node.locator);
        // A gateway has every VM, and gets no orders about any.
        let is_host = node.node.role == segue_api::Role::Host;
        let replica = if is_host { Replica::keeping() } else { Replica::default() };
        let pipeline = || crate::pipeline::<R>(&outbox);
        let daemon = Daemon::start(file, node, &launch.config, pipeline, descriptors)?;
        let services = config.start::<R>(&Context::new(daemon.workers.clone(), outbox.clone()))?;
        let mut agent = Agent::new(services, replica, tables, outbox.clone());
        if let Some(predecessor) = &predecessor {
            predecessor.take_over(&daemon, &mut agent)?;
        } else {
            let _ = agent.restore().map_err(|error| tracing::warn!("not using {error:#}"));
            daemon.enact(&agent)?;
            agent.state.services.enter(Stage::Recover)?;
            daemon.workers.each(Resume);
        }
        anyhow::Ok((daemon, agent))
    };
    let prepared = prepare();
    if let (Err(error), Some(predecessor)) = (&prepared, &predecessor) {
        predecessor.refuse(error);
    }
    let (mut daemon, mut agent) = prepared?;
    daemon.socket.own();
    daemon.uplinks.lock().is_paused = false;
    agent.state.services.enter(Stage::Run)?;
    if let Some(signal) = death_signal {
        tokio::spawn(supervisor::inherit_death_signal(parent, signal));
    }
    match predecessor {
        Some(predecessor) => drop(predecessor),
        None => supervisor::notify("READY=1"),
    }
    daemon.serve::<R>(agent, outbox, outgoing).await
}

pub fn require_same(old: &Fixed, new: &Fixed, path: &Path) -> anyhow::Result<()> {
    let differs = |key: &&String| old.get(*key) != new.get(*key);
    let changed: Vec<_> = old.keys().filter(differs).map(String::as_str).collect();
    let path = path.display();
    anyhow::ensure!(changed.is_empty(), "{path}: only a restart changes {}", changed.join(", "));
    Ok(())
}

impl Daemon {
    /// Puts in force the settings that a reload may change, and that depend on the networks' names.
    pub fn enact(&self, agent: &Agent) -> anyhow::Result<()> {
        let NodeConfig { steering, hold, ref node, ref fabric, ref outside, .. } = self.config;
        let (routes, unknown) =
            routes::resolve(&self.config.routes, &agent.state.networks.borrow());
        let problems = unknown.into_iter().map(|network| Problem::warning(
        format!("no network called {network} is known, so its routes are not in force"),
        "add the network, or correct its name in [[routes]]; see also that this node reaches the controller",
    ));
        self.workers.problems().set("routes", "routes", problems);
        let network_prefixes = routes.iter().map(|route| route.network_prefix);
        let routed =
            network_prefixes.filter(|it| it.network == NetworkId::DEFAULT).map(|it| it.prefix);
        let inside: Vec<_> =
            node.vm_prefixes.iter().copied().chain(routed).map(|it| it.mapped()).collect();
        self.workers.each(Configure(Changeable {
            error_sources: self.config.error_sources(),
            tunnel_source: self.config.address,
            steering,
            routes,
            hold,
            vm_prefixes: outside.is_some().then(|| inside.iter().copied().collect()),
        }));
        // Packets for the fabric are taken too, to be dropped: the kernel might forward them.
        let whole = fabric.iter().map(|prefix| prefix.mapped()).chain(inside).map(|it| (it, 0));
        let tunnels = self.config.tunnel_ends.iter().map(|&(address, port)| (address.into(), port));
        self.uplinks.lock().take(Side::Outside, &whole.chain(tunnels).collect::<Vec<_>>())
    }

    /// Either all of the file is put in force, or none.
    fn reload<R: Role>(&mut self, agent: &mut Agent) -> anyhow::Result<()> {
        let file = ConfigFile::read(&self.path)?;
        let config = self.load::<R>(&file)?;
        self.file = file;
        self.adopt(agent, config)
    }

    /// Gives the text that is in force its meaning on the interfaces as they are now. While it has
    /// none, as when an interface is between two addresses, the last one stays.
    fn follow_interfaces<R: Role>(&mut self, agent: &mut Agent) {
        if let Err(error) = self.load::<R>(&self.file).and_then(|config| self.adopt(agent, config))
        {
            tracing::info!("keeping the interfaces' last addresses, because of {error:#}");
        }
    }

    fn load<R: Role>(&self, file: &ConfigFile) -> anyhow::Result<Config> {
        let config = Config::load::<R>(file)?;
        require_same(&self.fixed, &config.node.all_fixed(), &self.path).map(|()| config)
    }

    fn adopt(&mut self, agent: &mut Agent, config: Config) -> anyhow::Result<()> {
        self.config = config.node;
        agent.state.services.reconfigure(config.settings);
        self.enact(agent)
    }

    async fn serve<R: Role>(
        mut self,
        mut agent: Agent,
        outbox: Outbox,
        outgoing: mpsc::Receiver<ToController>,
    ) -> anyhow::Result<()> {
        let NodeConfig { node, controller, .. } = self.config.clone();
        let ((ask, requests), (leave, left)) = (mpsc::channel(1), oneshot::channel::<()>());
        tracing::info!(name = %node.name, locator = %node.locator, "forwarding");
        let (target, targets) = watch::channel((controller, node));
        let status = Status::new(
            self.workers.clone(),
            self.uplinks.clone(),
            ask,
            outbox.connected.clone(),
            agent.state.networks.subscribe(),
            agent.state.services.additions().and(renewal::additions(targets.clone())),
        );
        if let Some(listener) = &self.metrics {
            segue_transport::metrics::serve(listener.try_clone()?, status.metrics())?;
        }
        let listener = tokio::net::UnixListener::from_std(self.listener.try_clone()?)?;
        let server = axum::serve(listener, status.routes());
        let server =
            tokio::spawn(server.with_graceful_shutdown(async { drop(left.await) }).into_future());

        let (incoming, inbox) = mpsc::channel(1);
        let renewal = renewal::run(targets.clone(), outbox.clone());
        let (check_identity, connected) = (outbox.check_identity.clone(), outbox.connected.clone());
        let dialler = Dialler { targets, outbox, outgoing, incoming };
        let (upgrade, reply) = tokio::select! {
            never = dialler.run() => match never {},
            never = renewal => match never {},
            result = self.control::<R>(&mut agent, inbox, requests, target, &check_identity) => result?,
            result = socket::terminated() => {
                connected.store(false, Relaxed);
                agent.state.services.enter(Stage::Leave)?;
                attend_for(R::LEAVING, &mut agent).await;
                return Ok(result?);
            }
        };
        let _ = agent.state.services.enter(Stage::Retire);
        match &upgrade {
            Ok(Upgrade { pid, version, gap_us, held }) => {
                tracing::info!(pid, version, gap_us, held, "handed over");
                supervisor::notify(&format!("MAINPID={pid}"));
            }
            Err(why) => tracing::error!("{why}"),
        }
        let status = upgrade.is_err().into();
        drop((leave, reply.send(upgrade)));
        let _ = tokio::time::timeout(FAREWELL, server).await;
        // Nothing may be dropped: the sockets' files and the guests are the successor's.
        std::process::exit(status)
    }

    /// Returns once it has handed over, with whoever asked for that.
    async fn control<R: Role>(
        &mut self,
        agent: &mut Agent,
        mut inbox: mpsc::Receiver<dialler::Incoming>,
        mut requests: mpsc::Receiver<Request>,
        target: watch::Sender<dialler::Target>,
        check_identity: &Notify,
    ) -> anyhow::Result<(upgrade::Answer<Upgrade>, Reply<Upgrade>)> {
        let mut hangups = signal(SignalKind::hangup())?;
        let (interfaces, mut networks) =
            (self.interfaces.clone(), agent.state.networks.subscribe());
        loop {
            let request = tokio::select! {
                () = interfaces.notified() => {
                    self.follow_interfaces::<R>(agent);
                    continue;
                }
                () = agent.state.services.attend() => continue,
                Some(incoming) = inbox.recv() => {
                    agent.take(incoming).await;
                    if networks.borrow_and_update().has_changed() && let Err(error) = self.enact(agent) {
                        tracing::warn!("cannot follow the networks: {error:#}");
                    }
                    continue;
                }
                Some(request) = requests.recv() => request,
                _ = hangups.recv() => Request::Reload(oneshot::channel().0),
            };
            match request {
                Request::Upgrade(reply) => match self.upgrade(agent).await {
                    Ok(upgrade) => return Ok((upgrade, reply)),
                    Err(error) => {
                        let why = format!("{error:#}; the old process carries on");
                        tracing::warn!("{why}");
                        let _ = reply.send(Err(why));
                    }
                },
                Request::Reload(reply) => {
                    let outcome = self.reload::<R>(agent).map_err(|it| format!("{it:#}"));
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
                    check_identity.notify_one();
                    let _ = reply.send(outcome);
                }
            }
        }
    }
}

async fn attend_for(time: Duration, agent: &mut Agent) {
    let go_on = async {
        loop {
            agent.state.services.attend().await;
        }
    };
    if !time.is_zero() {
        let _: Result<(), _> = tokio::time::timeout(time, go_on).await;
    }
}
