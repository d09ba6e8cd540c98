//! A real controller, on its embedded store and over mutual TLS, with simulated hosts.
//!
//! The controller is a child process, and the hosts and two gateways are tasks in this one. They
//! speak the real control channel protocol, and answer at once.

use std::{
    net::Ipv6Addr,
    path::Path,
    process::{Child, Command},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use segue_api::{
    Mac, Name, NewVm, Node, Role, Vm,
    channel::{self, Hello, Order, PortReport, PortState, ToController, ToForwarder},
    config::ConfigFile,
};
use segue_controller::certificates;
use segue_transport::{
    Lines,
    client::{Client, Endpoint},
    identity::Holder,
};
use tokio::{sync::mpsc, task::JoinSet, time::timeout};

const VMS_PER_HOST: usize = 100;
const GATEWAYS: usize = 2;
const TIMED_MOVES: usize = 2000;
/// Moves under way at once, for the rate.
const PARALLEL: usize = 64;

/// What a node tells the benchmark.
enum Heard {
    Snapshot,
    Admit(Name),
    Count(Name),
}

fn name(kind: &str, number: usize) -> Name {
    format!("{kind}{number}").parse().unwrap()
}

/// A node's control channel, and the ports that it has.
struct Simulated {
    outbox: mpsc::UnboundedSender<ToController>,
    ports: Arc<Mutex<std::collections::HashMap<Name, PortReport>>>,
    clock_us: u64,
}

impl Simulated {
    fn start(
        node: Node,
        client: Client,
        heard: mpsc::UnboundedSender<Heard>,
        tasks: &mut JoinSet<()>,
    ) -> Self {
        let (outbox, mut outgoing) = mpsc::unbounded_channel();
        let simulated = Self { outbox: outbox.clone(), ports: Arc::default(), clock_us: 0 };
        let ports = simulated.ports.clone();
        tasks.spawn(async move {
            loop {
                if let Ok(stream) = client.channel(&node).await {
                    let hello = Hello {
                        ports: ports.lock().unwrap().values().cloned().collect(),
                        ..Hello::default()
                    };
                    let (reader, mut writer) = tokio::io::split(stream);
                    let write = async {
                        let mut message = ToController::Hello(hello);
                        while segue_transport::write_line(&mut writer, &message).await.is_ok() {
                            message = timeout(channel::HEARTBEAT, outgoing.recv())
                                .await
                                .ok()
                                .flatten()
                                .unwrap_or(ToController::Heartbeat);
                        }
                    };
                    tokio::select! {
                        () = write => {}
                        () = answer(Lines::new(reader, usize::MAX), &outbox, &heard) => {}
                    }
                }
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        });
        simulated
    }

    fn report(&mut self, vm: &Name, state: PortState) {
        self.clock_us += 1;
        let report = PortReport {
            vm: vm.clone(),
            state,
            since_us: self.clock_us,
            memory_mib: 0,
            keeps_vm: false,
        };
        let mut ports = self.ports.lock().unwrap();
        match state {
            PortState::Absent => ports.remove(vm),
            _ => ports.insert(vm.clone(), report.clone()),
        };
        self.outbox.send(ToController::Port(report)).unwrap();
    }
}

async fn answer(
    mut lines: Lines<impl tokio::io::AsyncRead + Unpin>,
    outbox: &mpsc::UnboundedSender<ToController>,
    heard: &mpsc::UnboundedSender<Heard>,
) {
    while let Ok(message) = lines.next().await {
        let (reply, news) = match message {
            ToForwarder::Snapshot(part) => (None, part.last.then_some(Heard::Snapshot)),
            ToForwarder::Place(placed) => (
                Some(ToController::Placed {
                    vm: placed.vm.name,
                    revision: placed.revision,
                    error: None,
                }),
                None,
            ),
            ToForwarder::Order { vm, order: Order::Admit, .. } => (None, Some(Heard::Admit(vm))),
            ToForwarder::Order { vm, order: Order::Probe { nonce }, .. } => {
                (Some(ToController::Probed { vm, nonce }), None)
            }
            ToForwarder::Order { vm, order: Order::Count { id }, .. } => (
                Some(ToController::Counted { vm: vm.clone(), id, packets: Default::default() }),
                Some(Heard::Count(vm)),
            ),
            _ => (None, None),
        };
        reply.into_iter().for_each(|reply| outbox.send(reply).unwrap());
        news.into_iter().for_each(|news| heard.send(news).unwrap());
    }
}

struct Controller(Child);

impl Controller {
    fn start(config: &Path) -> Self {
        Self(
            Command::new(std::env::current_exe().unwrap())
                .env("CONTROLLER", config)
                .spawn()
                .unwrap(),
        )
    }

    fn resident_mib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let kib = status.lines().find_map(|line| {
            line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
        });
        kib.unwrap() >> 10
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

struct Fleet {
    hosts: Vec<Simulated>,
    heard: mpsc::UnboundedReceiver<Heard>,
    /// The VMs below this number have moved, each to the host after its first.
    moved: usize,
}

impl Fleet {
    async fn next(&mut self) -> Heard {
        timeout(Duration::from_secs(120), self.heard.recv())
            .await
            .expect("the controller has stalled")
            .unwrap()
    }

    async fn await_snapshots(&mut self) {
        for _ in 0..self.hosts.len() + GATEWAYS {
            while !matches!(self.next().await, Heard::Snapshot) {}
        }
    }

    /// Makes `count` moves, `parallel` at a time. Returns how long each took from the QEMU
    /// appearing to its being admitted, sorted.
    async fn make_moves(&mut self, count: usize, parallel: usize) -> Vec<Duration> {
        let hosts = self.hosts.len();
        let (mut under_way, mut times, end) =
            (std::collections::HashMap::new(), Vec::new(), self.moved + count);
        while self.moved < end || !under_way.is_empty() {
            if self.moved < end && under_way.len() < parallel {
                let vm = name("vm", self.moved);
                self.hosts[(self.moved + 1) % hosts].report(&vm, PortState::Waiting);
                under_way.insert(vm, (self.moved, Instant::now()));
                self.moved += 1;
                continue;
            }
            match self.next().await {
                Heard::Admit(vm) => {
                    let (number, start) = under_way[&vm];
                    times.push(start.elapsed());
                    self.hosts[number % hosts].report(&vm, PortState::Absent);
                    self.hosts[(number + 1) % hosts].report(&vm, PortState::Running);
                }
                Heard::Count(vm) => _ = under_way.remove(&vm),
                Heard::Snapshot => panic!("a control channel broke"),
            }
        }
        times.sort();
        times
    }
}

async fn measure(hosts: usize) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (path, sockets) = (directory.path(), tempfile::tempdir().unwrap());
    let nodes = (0..hosts)
        .map(|number| (Holder::Host, name("host", number)))
        .chain((0..GATEWAYS).map(|number| (Holder::Gateway, name("gw", number))));
    let holders: Vec<_> = nodes.chain([(Holder::Controller, name("controller", 0))]).collect();
    let identities = certificates::issue(path, &holders, None, false).unwrap();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (config, socket) = (path.join("controller.toml"), sockets.path().join("controller.sock"));
    std::fs::write(&config, format!("socket = {socket:?}\nlisten = \"{address}\"\nidentity = \"controller0.pem\"\nstore = \"store\"")).unwrap();
    let controller = Controller::start(&config);

    let ((news, heard), mut tasks) = (mpsc::unbounded_channel(), JoinSet::new());
    let mut simulated: Vec<_> =
        (holders.iter().zip(&identities).take(hosts + GATEWAYS).enumerate())
            .map(|(index, ((holder, name), identity))| {
                let role = if *holder == Holder::Host { Role::Host } else { Role::Gateway };
                let locator = format!("fc00:0:{index:x}::/48").parse().unwrap();
                let node = Node {
                    name: name.clone(),
                    role,
                    locator,
                    capacity: Default::default(),
                    vm_prefixes: Vec::new(),
                };
                let client =
                    Client::new(vec![Endpoint::Tls(address.to_string())], Some(identity)).unwrap();
                Simulated::start(node, client, news.clone(), &mut tasks)
            })
            .collect();
    simulated.truncate(hosts);
    let mut fleet = Fleet { hosts: simulated, heard, moved: 0 };
    fleet.await_snapshots().await;

    let vms = hosts * VMS_PER_HOST;
    let mut registering = JoinSet::new();
    for lane in 0..PARALLEL {
        let client = Client::local(&socket);
        registering.spawn(async move {
            for number in (lane..vms).step_by(PARALLEL) {
                let ipv6 = Ipv6Addr::from_bits(0x2001_0db8 << 96 | number as u128);
                let [a, b, c, d] = (number as u32).to_be_bytes();
                let vm =
                    Vm { ipv6: Some(ipv6), ..Vm::new(name("vm", number), Mac([2, 2, a, b, c, d])) };
                client
                    .add_vm(&NewVm { vm, host: Some(name("host", number % hosts)), force: true })
                    .await
                    .unwrap();
            }
        });
    }
    registering.join_all().await;
    (0..vms).for_each(|number| {
        fleet.hosts[number % hosts].report(&name("vm", number), PortState::Running)
    });
    tokio::time::sleep(Duration::from_secs(3)).await;

    let times = fleet.make_moves(TIMED_MOVES, 1).await;
    let [median, p99] =
        [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1000.0);
    let start = Instant::now();
    fleet.make_moves(4 * TIMED_MOVES, PARALLEL).await;
    let rate = (4 * TIMED_MOVES) as f64 / start.elapsed().as_secs_f64();
    let memory = controller.resident_mib();

    drop(controller);
    let (start, _controller) = (Instant::now(), Controller::start(&config));
    fleet.await_snapshots().await;
    let resync = start.elapsed().as_secs_f64();
    println!(
        "{hosts:>6}{vms:>8}{median:>12.2} ms{p99:>9.2} ms{rate:>9.0}{resync:>8.2} s{memory:>6} MiB"
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )
    .unwrap();
    if let Some(config) = std::env::var_os("CONTROLLER") {
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))
            .unwrap();
        let config =
            segue_controller::Config::load(&ConfigFile::read(config.as_ref()).unwrap(), &[])
                .unwrap();
        return segue_controller::run(config).await.unwrap();
    }
    println!(
        "{:>6}{:>8}{:>15}{:>12}{:>9}{:>10}{:>10}",
        "hosts", "VMs", "prepare median", "99th", "moves/s", "resync", "memory"
    );
    for hosts in [100, 1000] {
        measure(hosts).await;
    }
}
