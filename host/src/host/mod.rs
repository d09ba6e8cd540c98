//! The control side of a host: it keeps ports, sockets and locations in step, and tells the
//! controller what the QEMUs do.

mod ports;
mod upgrade;

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use segue_agent::{Context, Outbox, Readiness, Service, Stage, Update};
use segue_api::{
    Location, Locator, MoveId, Name, Network, NetworkId, NetworkPrefix,
    channel::{COUNTING, Gateways, Hello, Order, Placement, Replica, ToController},
};
use segue_forwarder::{
    gateway_probe::{self, Prober},
    ip::Prefixes,
    state::{HoldCounts, PortId, WorkerId},
    vhost::{PortStates, SocketMode, Vhost},
    worker::{Workers, commands::GetSettings},
};
use tokio::sync::{Notify, broadcast};

use self::upgrade::SavedState;
use crate::{
    QemuSettings,
    commands::{
        Advertise, ExpectRate, GetRate, Release, SetExits, SetReceiveOffloads, SetVmPrefixes, Tick,
    },
    gateways::{Chosen, GatewayChoice},
    qemu::{self, Driver},
    strays::Strays,
};

/// How often rates are measured and timers looked at, and how often while gateways are probed.
const TICK: Duration = Duration::from_millis(250);
/// How long a running guest is kept waiting for the controller's word on its NIC.
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a move's count waits for a guest to take the next of the packets that were held.
const COUNT_TIMEOUT: Duration = Duration::from_secs(2);

/// A VM with a port here.
struct Local {
    placement: Placement,
    port: PortId,
    /// Its QEMU may be answered.
    admitted: bool,
}

pub struct Host {
    workers: Workers,
    vhost: Vhost,
    driver: Driver,
    outbox: Outbox,
    started: broadcast::Sender<Placement>,
    /// Told when a QEMU has changed its state.
    ports_changed: Arc<Notify>,
    here: Locator,
    fabric: Prefixes,
    networks: HashMap<NetworkId, Network>,
    gateways: GatewayChoice,
    locals: HashMap<Name, Local>,
    strays: Strays,
    /// Since when each QEMU that is held back has waited.
    waiting: HashMap<Name, Instant>,
    /// Of each VM's last move from or to here.
    counts: HashMap<Name, Arc<HoldCounts>>,
    /// The worker of each VM that has had a port here. It does not change, so that no packet passes
    /// another on its way from one worker to the next.
    homes: HashMap<Name, WorkerId>,
    relaying_until: HashMap<Name, (Instant, Vec<NetworkPrefix>)>,
    last_tick: Instant,
    last_probe: Instant,
    /// The number of the period in which the routers last advertised themselves.
    advertised: u64,
    /// What of a [`SavedState`] waits for the tables.
    restored: (HashSet<Name>, Chosen),

    /// And what waits for the work to begin.
    saved_qemus: qemu::SavedState,
}

impl Host {
    /// One without a custodian, which probes no gateway.
    pub fn new(context: &Context, qemu: QemuSettings) -> std::io::Result<Self> {
        let (workers, ports_changed) = (context.workers.clone(), Arc::new(Notify::new()));
        let (settings, told) = (workers.first().run(GetSettings), ports_changed.clone());
        let states = PortStates::new(move || told.notify_one());
        let vhost = Vhost::spawn(workers.clone(), qemu.directory.clone(), qemu.mode, states)?;
        let host = Self {
            driver: Driver::new(qemu, vhost.states.clone()),
            vhost,
            outbox: context.outbox.clone(),
            started: context.started.clone(),
            ports_changed,
            strays: Strays::new(workers.clone()),
            waiting: HashMap::new(),
            here: settings.locator,
            fabric: settings.fabric,
            workers,
            networks: HashMap::new(),
            gateways: GatewayChoice::default(),
            locals: HashMap::new(),
            saved_qemus: Default::default(),
            counts: HashMap::new(),
            homes: HashMap::new(),
            relaying_until: HashMap::new(),
            last_tick: Instant::now(),
            last_probe: Instant::now(),
            advertised: 0,
            restored: Default::default(),
        };
        host.configure_ports();
        Ok(host)
    }

    fn configure_ports(&self) {
        let QemuSettings { features, receive_offloads, .. } = *self.driver.qemu;
        self.vhost.offer(features);
        self.workers.each(SetReceiveOffloads(receive_offloads));
    }

    fn set_gateways(&mut self, Gateways { locators, vm_prefixes, .. }: &Gateways) {
        self.gateways.connected = locators.clone();
        self.review_gateway();
        let prefixes = vm_prefixes.iter().map(|prefix| prefix.mapped()).collect();
        self.workers.each(SetVmPrefixes(prefixes));
    }

    fn obey(&mut self, placement: &Placement, order: Order) {
        let vm = placement.vm.name.clone();
        let port = self.locals.get(&vm).map(|local| local.port);
        match (order, port) {
            (Order::Admit, ..) => {
                self.locals.entry(vm.clone()).and_modify(|local| local.admitted = true);
                self.admit(&vm);
            }
            (Order::Probe { nonce }, ..) => {
                self.vhost.catch_up();
                self.report_ports();
                self.outbox.send(ToController::Probed { vm, nonce });
            }
            (Order::Expect { rate }, Some(port)) => {
                self.workers.home(port).run(ExpectRate(port, rate))
            }
            (Order::Expect { .. }, None) => {}
            (Order::Count { id }, ..) => self.count(vm, id, self.outbox.clone()),
            (Order::Qemu(order), ..) => {
                self.driver.start(
                    vm.clone(),
                    order,
                    placement.crossing.is_none(),
                    self.outbox.clone(),
                );
                if self.driver.is_ending(&vm) {
                    self.serve_anyway(&vm);
                }
            }
        }
    }

    fn tick(&mut self) {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.last_tick, now);
        self.review_gateway();
        self.advertise();

        let overdue = self.waiting.extract_if(|_, since| now - *since > ADMISSION_TIMEOUT);
        for (vm, _) in overdue.collect::<Vec<_>>() {
            if self.vhost.blocks_a_guest(&vm) {
                self.serve_anyway(&vm);
            }
        }
        let expired = self.relaying_until.extract_if(|_, (until, _)| *until <= now);
        let expired: Vec<_> =
            expired.flat_map(|(_, (_, network_prefixes))| network_prefixes).collect();
        self.workers.each(Tick(expired, elapsed));
        for (vm, &Local { port, ref placement, .. }) in &self.locals {
            if matches!(placement.location, Location::Moving { from, .. } if from == self.here) {
                let rate = self.workers.home(port).run(GetRate(port));
                self.outbox.send(ToController::Rate { vm: vm.clone(), rate });
            }
        }
    }

    fn review_gateway(&mut self) {
        if let Some(exits) = self.gateways.review(self.here, Instant::now()) {
            self.workers.each(SetExits(exits));
        }
    }

    /// All hosts do so by the time of day, so a VM that keeps moving hears its router too.
    fn advertise(&mut self) {
        let seconds = segue_api::unix_micros() / 1_000_000;
        let period = seconds.checked_div(self.driver.qemu.advertise_s).unwrap_or(0);
        if std::mem::replace(&mut self.advertised, period) != period {
            self.workers.each(Advertise);
        }
    }

    fn count(&self, vm: Name, id: MoveId, outbox: Outbox) {
        let (counts, start) = (self.counts.get(&vm).cloned().unwrap_or_default(), Instant::now());
        tokio::spawn(async move {
            let (mut released, mut since) = (0, start);
            while !counts.is_settled()
                && since.elapsed() < COUNT_TIMEOUT
                && start.elapsed() < COUNTING
            {
                tokio::time::sleep(Duration::from_millis(5)).await;
                let latest = counts.packets().released;
                if latest != released {
                    (released, since) = (latest, Instant::now());
                }
            }
            outbox.send(ToController::Counted { vm, id, packets: counts.packets() });
        });
    }
}

impl Service for Host {
    const NAME: &str = "host";
    /// With the path of the custodian's socket.
    type Settings = (QemuSettings, PathBuf);
    type SavedState = SavedState;

    fn start(context: &Context, (qemu, custodian): Self::Settings) -> anyhow::Result<Self> {
        let mut host = Self::new(context, qemu)?;
        host.vhost.entrust(custodian);
        host.gateways.prober = Some(Prober::open()?);
        Ok(host)
    }

    fn reconfigure(&mut self, (qemu, _): Self::Settings) {
        self.driver.qemu = qemu.into();
        self.configure_ports();
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        match *update {
            Update::Place(placement) => self.place(placement)?,
            Update::Release(network_prefix) => _ = self.workers.each(Release(network_prefix)),
            Update::Remove(vm) => self.remove(vm),
            Update::Disown(vm) => self.serve_anyway(vm),
            Update::Gateways(gateways) => self.set_gateways(gateways),
            Update::Networks(networks) => self.set_networks(networks),
            Update::Order(placement, order) => self.obey(placement, order.clone()),
            Update::Commit { .. } => {}
        }
        Ok(())
    }

    fn greet(&self, hello: &mut Hello, replica: &Replica) {
        let known = replica.placements().filter_map(|it| it.network_prefixes().next());
        hello.following = known.map(NetworkPrefix::key).collect();
        hello.incomplete = self.driver.qemu.mode == SocketMode::Server;
        hello.ports = self.vhost.states.present();
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        match stage {
            Stage::Recover => {
                _ = self
                    .recover()
                    .map_err(|error| tracing::warn!("the QEMUs must reconnect: {error:#}"))
            }
            Stage::Reopen => self.reopen()?,
            Stage::Run => {
                self.vhost.proceed();
                self.driver.restore(std::mem::take(&mut self.saved_qemus), &self.outbox);
            }
            Stage::Retire => {
                self.driver.retire();
                self.vhost.retire();
            }
            Stage::Confirm | Stage::Leave => {}
        }
        Ok(())
    }

    fn readiness(&self) -> Readiness {
        if self.driver.is_launching() {
            Readiness::Busy
        } else if self
            .locals
            .values()
            .any(|it| matches!(it.placement.location, Location::Moving { .. }))
        {
            Readiness::Urgent
        } else {
            Readiness::Ready
        }
    }

    fn save(&mut self) -> anyhow::Result<SavedState> {
        self.suspend()
    }

    fn restore(&mut self, saved: SavedState) -> anyhow::Result<()> {
        self.take_over(saved)
    }

    async fn attend(&mut self) {
        tokio::select! {
            () = self.ports_changed.notified() => self.report_ports(),

            () = tokio::time::sleep_until((self.last_tick + TICK).into()) => self.tick(),
            () = tokio::time::sleep_until((self.last_probe + gateway_probe::INTERVAL).into()), if self.gateways.has_choice() => {
                self.last_probe = Instant::now();
                self.gateways.probe();
                self.review_gateway();
            }
        }
    }
}
