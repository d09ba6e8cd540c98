//! A host or gateway on a real worker, without the kernel or a controller.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    ops::Deref,
    path::PathBuf,
    time::{Duration, Instant},
};

use crossbeam_channel::Receiver;
use segue_agent::{Context, Outbox, Service, Services, Stage, Update, pipeline};
use segue_api::{
    Location, Locator, Mac, Mode, NetworkId, Prefix, Vm,
    channel::{Gateways, Order, Placement, Revision, Tag, ToController},
    report::Report,
};
use segue_forwarder::{
    cpu::cycles,
    nodes::Pipeline,
    srv6::Policy,
    state::{
        Connection, Fib, HoldLimits, Neighbour, Path, PathList, PathListId, Presence, RouteChanges,
        Settings, Side, UplinkId, Uplinks, Wire, WorkerGroup, WorkerState,
    },
    vhost::SocketMode,
    worker::{Forwarder, Worker, Workers},
};
use segue_gateway::Gateway;
use segue_host::{Host, QemuSettings};
use tempfile::TempDir;

use crate::{
    Cable, Call, CallEach, FrontEnd, Nic, Replay,
    packets::{NEXT_HOP_MAC, UPLINK_MAC},
};

/// The locator of node `id`.
pub fn locator(id: u16) -> Locator {
    format!("fc00:0:{id:x}::/48").parse().unwrap()
}

/// The addresses of VM `id`.
pub fn ip(id: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, id)
}

pub fn ip4(id: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0000 | u32::from(id))
}

pub fn vm(id: u16) -> Vm {
    let [high, low] = id.to_be_bytes();
    let vm = Vm::new(format!("vm{id}").parse().unwrap(), Mac([0x52, 0x54, 0, 0, high, low]));
    Vm { ipv6: Some(ip(id)), ipv4: Some(ip4(id)), ..vm }
}

const VM_PREFIXES: [&str; 2] = ["2001:db8:1::/48", "10.0.0.0/8"];

/// The tag of every location, unless a test says otherwise.
pub const TAG: u16 = 5;

/// A location of VM `id`, for which a host that the VM has left relays for a long time.
pub fn placement(id: u16, location: Location<Locator>) -> Placement {
    Placement {
        vm: vm(id),
        network: NetworkId::DEFAULT,
        location,
        revision: Revision(1),
        tag: Tag(TAG),
        relay_ms: 3_600_000,
        cause: None,
        crossing: None,
        is_unannounced: false,
    }
}

pub fn running(host: u16) -> Location<Locator> {
    Location::Running { host: locator(host) }
}

pub fn moving(from: u16, to: u16, mode: Mode) -> Location<Locator> {
    Location::Moving { from: locator(from), to: locator(to), mode }
}

/// Waits until `check` holds.
#[track_caller]
pub fn eventually(mut check: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !check() {
        assert!(Instant::now() < deadline, "the condition never came to hold");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// A forwarder whose sides each have a default route, with a known next hop.
pub struct Rig<W = Cable> {
    pub workers: Workers,
    /// The first worker's queue of the uplink, and then those of all workers.
    pub fabric: W,
    pub queues: Vec<W>,
    pub outside: W,
    /// The neighbours that the forwarder asks the kernel for.
    pub unresolved: Receiver<Neighbour>,
}

impl Rig {
    /// The node number of every gateway.
    pub const GATEWAY: u16 = 0x101;
    pub const NEXT_HOP: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);
    /// The source of ICMPv6 errors and of tunnels.
    pub const ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfc00, 0xf, 0, 0, 0, 0, 0, 2);
}

/// A table with only the default routes: for each side none, or one with or without a router.
pub fn default_routes(routers: [Option<Option<Ipv6Addr>>; 2]) -> RouteChanges {
    let way = |uplink: u8| {
        let path = Path { uplink: UplinkId(uplink), router: routers[usize::from(uplink)]? };
        Some(PathList { paths: vec![path], mtu: u16::MAX })
    };
    let everything = ["::/0", "::ffff:0:0/96"].map(|it| (it.parse().unwrap(), Some(PathListId(0))));
    RouteChanges {
        whole: Some(Default::default()),
        ways: vec![(PathListId(0), [way(0), way(1)])],
        prefixes: everything.into(),
    }
}

impl<W: Wire + Clone + 'static> Rig<W> {
    /// It has a worker for each of `queues`.
    fn new(id: u16, pipeline: impl Fn() -> Pipeline, queues: Vec<W>, outside: W) -> Self {
        let (resolver, unresolved) = crossbeam_channel::bounded(16);
        let settings = Settings {
            locator: locator(id),
            fabric: ["fc00::/16".parse().unwrap()].into_iter().collect(),
            address: Rig::ADDRESS,
            ipv4_address: None,
            tunnel_source: Rig::ADDRESS,
            tunnel_ends: Vec::new(),
            mtu: 1500,
            several_queues: queues.len() > 1,
            markers: 1,
        };
        let workers = WorkerGroup::of(queues.len()).unwrap();
        let forwarders = workers.into_iter().zip(&queues).map(|(workers, fabric)| {
            let mut fib = Fib::new(resolver.clone());
            fib.change_routes(default_routes([Some(Rig::NEXT_HOP); 2].map(Some)));
            for uplink in [0, 1].map(UplinkId) {
                fib.set_neighbour(Neighbour { uplink, ip: Rig::NEXT_HOP }, Some(NEXT_HOP_MAC));
            }
            let names = Side::BOTH.into_iter().zip(["fabric", "outside"].map(String::from));
            let mut state = WorkerState::new(settings.clone(), Uplinks::new(names), fib, workers);
            for (id, mtu, wire) in [(0, 1580, fabric), (1, 1500, &outside)] {
                state.uplinks.open(id.into(), Box::new(wire.clone()));
                let nics = vec![(id.into(), true)];
                state
                    .uplinks
                    .connect(UplinkId(id), Connection { mac: UPLINK_MAC, mtu, vlan: None, nics });
            }
            Forwarder::new(pipeline(), state, None)
        });
        let workers = Workers::spawn(forwarders).unwrap();
        Self { workers, fabric: queues[0].clone(), queues, outside, unresolved }
    }

    pub fn gateway(fabric: W, outside: W) -> Self {
        Self::gateway_with(fabric, outside, |_| {})
    }

    /// With the further nodes that `add` gives it.
    pub fn gateway_with(fabric: W, outside: W, add: fn(&mut Pipeline)) -> Self {
        let extended = || {
            let mut pipeline = pipeline::<Gateway>(&Outbox::new().0);
            add(&mut pipeline);
            pipeline
        };
        let rig = Self::new(Rig::GATEWAY, extended, vec![fabric], outside);
        let prefixes =
            VM_PREFIXES.iter().map(|text| text.parse::<Prefix>().unwrap().mapped()).collect();
        rig.worker().call(|forwarder| forwarder.state.vm_prefixes = prefixes);
        rig
    }

    pub fn worker(&self) -> &Worker {
        self.workers.first()
    }

    /// Gives a gateway a location, as if it had had it all along.
    pub fn steer(&self, id: u16, location: Location<Locator>) {
        let policy = Some(Policy::towards(&location));
        self.workers.call_each(move |Forwarder { state, .. }| {
            for network_prefix in vm(id).network_prefixes(NetworkId::DEFAULT) {
                state.steer(network_prefix, policy, Tag(TAG), Presence::Relayed, None);
                state.locations.entry(network_prefix).has_reorder_buffer = false;
            }
        });
    }

    /// Gives a gateway a location, as the controller would.
    pub fn switch(&self, placement: Placement) {
        let mut gateway = Gateway::new(&Context::new(self.workers.clone(), Outbox::new().0));
        for update in [Update::Place(&placement), Update::Commit { completes_snapshot: false }] {
            gateway.follow(&update).unwrap();
        }
    }

    pub fn forget_old_paths(&self) {
        self.workers.call_each(|Forwarder { state, .. }| {
            let network_prefixes: Vec<_> =
                state.locations.iter_from(0).map(|(network_prefix, _)| network_prefix).collect();
            network_prefixes.into_iter().for_each(|network_prefix| {
                state.locations.entry(network_prefix).has_reorder_buffer = false
            });
        });
    }

    /// Lets the forwarder do all it can, and returns its counters, which must add up.
    pub fn settle(&self) -> Report {
        for _ in self.workers.iter() {
            self.workers.call_each(|forwarder| while forwarder.poll(Instant::now()) > 0 {});
        }
        let report = self.workers.report();
        assert!(report.totals.balanced(), "{report:#?}");
        report
    }
}

impl Rig<Replay> {
    /// Offers `count` packets on `side`, and returns the cycles until nothing is left to do.
    pub fn time(&self, side: Side, count: usize) -> u64 {
        let wire = if side == Side::Fabric { self.fabric.clone() } else { self.outside.clone() };
        self.worker().call(move |forwarder| {
            wire.offer(count);
            let start = cycles();
            while forwarder.poll(Instant::now()) > 0 {}
            cycles() - start
        })
    }
}

type Command = Box<dyn FnOnce(&mut Services, &Context) + Send>;

/// A host that knows the gateway. It listens on its vhost-user sockets, unless made otherwise.
pub struct HostRig<W = Cable> {
    commands: tokio::sync::mpsc::UnboundedSender<Command>,
    reports: tokio::sync::mpsc::Receiver<ToController>,
    rig: Rig<W>,
    directory: TempDir,
}

impl<W> Deref for HostRig<W> {
    type Target = Rig<W>;

    fn deref(&self) -> &Rig<W> {
        &self.rig
    }
}

impl HostRig {
    pub fn new(id: u16) -> Self {
        Self::with(id, HoldLimits::default(), Cable::default())
    }

    pub fn with_workers(id: u16, count: usize) -> Self {
        let queues = (0..count).map(|_| Cable::default()).collect();
        Self::in_mode(id, HoldLimits::default(), queues, SocketMode::Server)
    }
}

impl<W: Wire + Clone + Default + 'static> HostRig<W> {
    pub fn with(id: u16, hold: HoldLimits, fabric: W) -> Self {
        Self::in_mode(id, hold, vec![fabric], SocketMode::Server)
    }

    pub fn in_mode(id: u16, hold: HoldLimits, queues: Vec<W>, mode: SocketMode) -> Self {
        let (outbox, reports) = Outbox::new();
        let rig = Rig::new(id, || pipeline::<Host>(&outbox), queues, W::default());
        rig.workers.call_each(move |forwarder| forwarder.state.ports.set_limits(hold));
        let directory = tempfile::tempdir().unwrap();
        let qemu = QemuSettings {
            directory: directory.path().to_owned(),
            mode,
            address: Rig::ADDRESS,
            launch: Vec::new(),
            launch_user: Default::default(),
            launch_groups: Vec::new(),
            advertise_s: 0,
            features: Default::default(),
            receive_offloads: false,
        };
        let context = Context::new(rig.workers.clone(), outbox);
        let mut host = Host::new(&context, qemu).unwrap();
        host.enter(Stage::Run).unwrap();
        host.follow(&Update::Gateways(&Gateways {
            locators: vec![locator(Rig::GATEWAY)],
            vm_prefixes: VM_PREFIXES.map(|text| text.parse().unwrap()).into(),
            ..Gateways::default()
        }))
        .unwrap();

        let (commands, mut inbox) = tokio::sync::mpsc::unbounded_channel::<Command>();
        let serve = async move || {
            let mut services = Services::default();
            services.add(host);
            loop {
                tokio::select! {
                    () = services.attend() => {}
                    command = inbox.recv() => match command {
                        Some(command) => command(&mut services, &context),
                        None => return,
                    }
                }
            }
        };
        std::thread::spawn(|| {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(serve())
        });
        Self { commands, reports, rig, directory }
    }

    /// Runs `command` on the host's control thread.
    pub fn control<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Services, &Context) -> T + Send + 'static,
    ) -> T {
        let (reply, done) = crossbeam_channel::bounded(1);
        self.commands
            .send(Box::new(move |services, context| drop(reply.send(command(services, context)))))
            .unwrap();
        done.recv().unwrap()
    }

    /// Gives the host a feature's service. Its nodes are there in any case.
    pub fn start<S: Service<Settings = ()>>(&self) {
        self.control(|services, context| {
            let mut service = S::start(context, ()).unwrap();
            service.enter(Stage::Run).unwrap();
            services.add(service);
        });
    }

    /// Tells the host's services, as the controller would.
    pub fn follow(&self, update: impl FnOnce(&mut dyn FnMut(Update<'_>)) + Send + 'static) {
        self.control(|services, _| update(&mut |it| services.follow(&it).unwrap()));
    }

    /// Gives the host a location, as the controller would.
    pub fn switch(&self, placement: Placement) {
        self.control(move |services, _| services.follow(&Update::Place(&placement)).unwrap());
    }

    /// Gives the host a location, as if it had had it all along, and admits the VM's QEMU.
    pub fn place(&mut self, id: u16, location: Location<Locator>) {
        self.switch(placement(id, location));
        self.forget_old_paths();
        self.order(id, location, Order::Admit);
    }

    pub fn order(&self, id: u16, location: Location<Locator>, order: Order) {
        self.control(move |services, _| {
            services.follow(&Update::Order(&placement(id, location), &order)).unwrap()
        });
    }

    /// Keeps the messages to the controller from piling up.
    pub fn ignore_reports(&mut self) {
        self.reports.close();
    }

    /// Waits for the next message to the controller in which `pick` finds something.
    pub fn await_report<T>(&mut self, pick: impl Fn(ToController) -> Option<T>) -> T {
        let mut found = None;
        eventually(|| {
            found = std::iter::from_fn(|| self.reports.try_recv().ok()).find_map(&pick);
            found.is_some()
        });
        found.unwrap()
    }

    pub fn socket(&self, id: u16) -> PathBuf {
        self.directory.path().join(format!("vm{id}.sock"))
    }

    /// Places VM `id` and connects its front end, whose rings are filled but not started.
    pub fn connect(&mut self, id: u16, location: Location<Locator>, nic: Nic) -> FrontEnd {
        self.place(id, location);
        FrontEnd::connect(&self.socket(id), vm(id).mac, nic)
    }

    /// Boots a VM that is not as [`vm`] makes it.
    pub fn boot_as(&mut self, placement: Placement) -> FrontEnd {
        let path = self.directory.path().join(format!("{}.sock", placement.vm.name));
        let mac = placement.vm.mac;
        self.switch(placement);
        self.forget_old_paths();
        let mut guest = FrontEnd::connect(&path, mac, Nic::default());
        guest.start();
        guest
    }

    /// Like [`connect`](Self::connect), with the link up.
    pub fn boot(&mut self, id: u16, location: Location<Locator>, nic: Nic) -> FrontEnd {
        let mut guest = self.connect(id, location, nic);
        guest.start();
        guest
    }
}
