//! The fleet against modelled hosts, QEMUs, control channels and a store, all of which misbehave.
//!
//! Forwarders use the real [`Replica`]. A control channel delivers in order, as TCP does, but at any pace,
//! repeats messages, and loses what is in flight when it breaks; its two ends notice at different
//! times. Messages of earlier controllers also turn up again, long afterwards.

mod fence;

use std::collections::VecDeque;

use fastrand::Rng;
use segue_api::{
    Location, Mode, MoveId, MoveRequest, Node, Role, VmStatus,
    channel::{Change, Hello, Order, PortState, Replica},
};

use super::{testing::*, *};

const HOSTS: usize = 3;
const NODES: usize = HOSTS + 2;
const VMS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Guest {
    Running,
    Paused,
    Incoming,
    /// Has received the VM, and waits to be told to run it.
    Loaded,
    /// Has migrated away.
    Left,
}

#[derive(Clone, Copy, Debug)]
struct Qemu {
    guest: Guest,
    served: bool,
    has_run: bool,
}

#[derive(Default)]
struct ControlChannel {
    up: VecDeque<ToController>,
    down: VecDeque<ToForwarder>,
    at_node: bool,
    at_controller: bool,
}

#[derive(Default)]
struct Machine {
    replica: Replica,
    channel: ControlChannel,
    qemus: [Option<Qemu>; VMS],
    admitted: [bool; VMS],
    reported: [(PortState, u64); VMS],
    /// The newest location that it has ever had in force, through its own crashes.
    ever: [Revision; VMS],
    heard: Vec<ToForwarder>,
    jobs: [Option<fence::Job>; VMS],
    /// The host that each QEMU is migrating to, and the move whose word each waits for.
    streams: [Option<usize>; VMS],
    listeners: [Option<MoveId>; VMS],
    /// The last move that it has answered with a failure.
    failed: [Option<MoveId>; VMS],
}

struct World {
    random: Rng,
    /// Only Segue touches the QEMUs.
    is_driven: bool,
    now_us: u64,
    store: BTreeMap<String, Vec<u8>>,
    fleet: Option<Fleet>,
    nodes: [Node; NODES],
    vms: [Name; VMS],
    machines: [Machine; NODES],
}

impl World {
    fn new(seed: u64) -> Self {
        let nodes = std::array::from_fn(|index| {
            node(&format!("{}{index}", if index < HOSTS { "h" } else { "gw" }), index as u16)
        });
        let vms = std::array::from_fn(|index| name(&format!("vm{index}")));
        let mut world = Self {
            random: Rng::with_seed(seed),
            is_driven: false,
            now_us: 1,
            store: BTreeMap::new(),
            fleet: None,
            nodes,
            vms,
            machines: std::array::from_fn(|_| Machine {
                replica: Replica::keeping(),
                ..Machine::default()
            }),
        };
        world.elect();
        for index in 0..VMS {
            world
                .fleet
                .as_mut()
                .unwrap()
                .add_vm(vm(&format!("vm{index}"), &format!("2001:db8::{index}")), None)
                .unwrap();
        }
        world.flush(true);
        world
    }

    fn elect(&mut self) {
        if self.fleet.is_none() {
            self.fleet = Some(
                Fleet::load(self.store.clone().into_iter().collect(), &[], RELAY, self.now_us)
                    .unwrap(),
            );
        }
    }

    fn store(&mut self, writes: impl IntoIterator<Item = Write>) {
        for (key, value) in writes {
            match value {
                Some(value) => self.store.insert(key, value),
                None => self.store.remove(&key),
            };
        }
    }

    /// The controller dies, perhaps partway through a write.
    fn crash_controller(&mut self) {
        if let Some(mut fleet) = self.fleet.take() {
            let writes = fleet.take_output(true).writes;
            let done = self.random.usize(0..=writes.len());
            self.store(writes.into_iter().take(done));
            self.machines.iter_mut().for_each(|machine| machine.channel.at_controller = false);
        }
    }

    fn flush(&mut self, all: bool) {
        let Some(Output { writes, messages, .. }) =
            self.fleet.as_mut().map(|fleet| fleet.take_output(all))
        else {
            return;
        };
        self.store(writes);
        for (to, message) in messages {
            let channel = &mut self.machines
                [self.nodes.iter().position(|node| node.name == to).unwrap()]
            .channel;
            if channel.at_controller && channel.at_node {
                channel.down.push_back(message);
            }
        }
    }

    fn pass_time(&mut self, ms: u64) {
        self.now_us += 1000 * ms;
        if let Some(fleet) = &mut self.fleet {
            fleet.set_time(self.now_us);
            fleet.tick();
        }
    }

    /// Mends a broken control channel by one step: an end notices, or the node dials.
    fn mend(&mut self, index: usize) {
        let (channel, node) = (&mut self.machines[index].channel, &self.nodes[index]);
        match (channel.at_node, channel.at_controller, &mut self.fleet) {
            (true, false, _) => *channel = ControlChannel::default(),
            (false, true, Some(fleet)) => {
                *channel = ControlChannel::default();
                fleet.disconnect(&node.name);
            }
            (false, false, Some(fleet)) => {
                fleet.admit(node.clone()).unwrap();
                let machine = &mut self.machines[index];
                let ports = machine
                    .reported
                    .iter()
                    .zip(&self.vms)
                    .filter(|((state, _), _)| *state != PortState::Absent);
                let ports = ports
                    .map(|(&(state, since_us), vm)| PortReport {
                        vm: vm.clone(),
                        state,
                        since_us,
                        memory_mib: 0,
                        keeps_vm: false,
                    })
                    .collect();
                let following = machine
                    .replica
                    .placements()
                    .map(|placement| placement.network_prefixes().next().unwrap().key())
                    .collect();
                let up = [ToController::Hello(Hello {
                    ports,
                    incomplete: self.random.bool(),
                    following,
                    ..Hello::default()
                })]
                .into();
                machine.channel = ControlChannel {
                    up,
                    down: VecDeque::new(),
                    at_node: true,
                    at_controller: true,
                };
            }
            _ => {}
        }
    }

    fn deliver_up(&mut self, index: usize, repeat: bool) {
        let channel = &mut self.machines[index].channel;
        if let (Some(fleet), true) = (&mut self.fleet, channel.at_controller)
            && let Some(message) =
                if repeat { channel.up.front().cloned() } else { channel.up.pop_front() }
        {
            fleet.receive(&self.nodes[index].name, message);
        }
    }

    fn deliver_down(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        if let Some(message) = machine.channel.down.pop_front().filter(|_| machine.channel.at_node)
        {
            machine.heard.push(message.clone());
            assert!(self.obey(index, message), "the leader's snapshot was taken for stale");
        }
    }

    fn send_up(&mut self, index: usize, message: ToController) {
        let channel = &mut self.machines[index].channel;
        if channel.at_node {
            channel.up.push_back(message);
        }
    }

    fn vm_index(&self, vm: &Name) -> usize {
        self.vms.iter().position(|other| other == vm).unwrap()
    }

    /// What a forwarder does with a message. False if it refuses it.
    fn obey(&mut self, index: usize, message: ToForwarder) -> bool {
        let replica = &mut self.machines[index].replica;
        let (mut changes, mut answer) = (Vec::new(), None);
        match message {
            ToForwarder::Snapshot(snapshot) => match replica.snapshot(snapshot) {
                Ok(found) => changes = found,
                Err(_) => return false,
            },
            ToForwarder::Place(placement) => {
                answer = Some(ToController::Placed {
                    vm: placement.vm.name.clone(),
                    revision: placement.revision,
                    error: None,
                });
                changes = replica.place(placement);
            }
            ToForwarder::Order { vm, revision, order }
                if replica.get(&vm).is_some_and(|known| known.revision == revision) =>
            {
                match order {
                    Order::Admit => self.admit(index, &vm, revision),
                    Order::Probe { nonce } => answer = Some(ToController::Probed { vm, nonce }),
                    Order::Qemu(order) if self.is_driven => {
                        self.drive(index, self.vm_index(&vm), order)
                    }
                    Order::Count { id } => {
                        answer = Some(ToController::Counted { vm, id, packets: Default::default() })
                    }
                    _ => {}
                }
            }
            _ => {}
        }
        for change in changes {
            let Change::Place(placement) = change else { continue };
            let stored: Revision = serde_json::from_slice(&self.store["revision"]).unwrap();
            assert!(placement.revision <= stored, "a location was sent before it was stored");
            let vm = self.vm_index(&placement.vm.name);
            let machine = &mut self.machines[index];
            machine.admitted[vm] = placement.is_at_home(self.nodes[index].locator);
            machine.ever[vm] = machine.ever[vm].max(placement.revision);
        }
        self.observe(index);
        answer.into_iter().for_each(|answer| self.send_up(index, answer));
        true
    }

    fn admit(&mut self, index: usize, name: &Name, revision: Revision) {
        let vm = self.vm_index(name);
        let Location::Moving { from, .. } =
            self.machines[index].replica.get(name).unwrap().location
        else {
            panic!("admitted without a move")
        };
        let source = self.nodes.iter().position(|node| node.locator == from).unwrap();
        assert!(
            self.machines[source].ever[vm] >= revision,
            "admitted before the source had M in force"
        );
        self.machines[index].admitted[vm] = true;
    }

    /// Serves the QEMUs that may be served, and reports the ports that have changed.
    fn observe(&mut self, index: usize) {
        for vm in 0..VMS {
            let machine = &mut self.machines[index];
            let state = machine.qemus[vm].as_mut().map_or(PortState::Absent, |qemu| {
                qemu.served |= machine.admitted[vm];
                qemu.has_run |= qemu.served && qemu.guest == Guest::Running;
                match qemu {
                    Qemu { served: false, .. } => PortState::Waiting,
                    Qemu { guest: Guest::Running, .. } => PortState::Running,
                    Qemu { has_run: true, .. } => PortState::Stopped,
                    _ => PortState::Ready,
                }
            });
            if state != machine.reported[vm].0 {
                self.now_us += 1;
                machine.reported[vm] = (state, self.now_us);
                self.send_up(
                    index,
                    ToController::Port(PortReport {
                        vm: self.vms[vm].clone(),
                        state,
                        since_us: self.now_us,
                        memory_mib: 0,
                        keeps_vm: false,
                    }),
                );
            }
        }
    }

    fn crash_daemon(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        (machine.admitted, machine.channel.at_node, machine.jobs, machine.listeners) =
            Default::default();
        (machine.replica, machine.failed) = (Replica::keeping(), Default::default());
        // The old process's connections have ended with it, so their messages cannot turn up again.
        machine.heard.clear();
        machine
            .qemus
            .iter_mut()
            .flatten()
            .for_each(|qemu| (qemu.served, qemu.has_run) = (false, false));
        self.observe(index);
    }

    fn find(&self, vm: usize, test: impl Fn(Qemu) -> bool) -> Option<usize> {
        self.machines.iter().position(|machine| machine.qemus[vm].is_some_and(&test))
    }

    fn set(&mut self, host: usize, vm: usize, guest: Option<Guest>) {
        let old = self.machines[host].qemus[vm].unwrap_or(Qemu {
            guest: Guest::Left,
            served: false,
            has_run: false,
        });
        self.machines[host].qemus[vm] = guest.map(|guest| Qemu { guest, ..old });
        self.observe(host);
    }

    /// Some tool does something with a QEMU.
    fn operate(&mut self) {
        let (host, vm, luck) =
            (self.random.usize(..HOSTS), self.random.usize(..VMS), self.random.u8(..20));
        let live = self.find(vm, |qemu| matches!(qemu.guest, Guest::Running | Guest::Paused));
        let ready = self.find(vm, |qemu| qemu.guest == Guest::Incoming && qemu.served);
        let next = match (self.machines[host].qemus[vm].map(|qemu| qemu.guest), ready) {
            (None, _) if live.is_none() || luck == 0 => Some(Guest::Running),
            (None, _) => Some(Guest::Incoming),
            (Some(Guest::Left), _) => None,
            (Some(_), _) if luck < 2 => None,
            (Some(Guest::Running), _) => Some(Guest::Paused),
            (Some(Guest::Paused), Some(destination)) if luck > 5 => {
                self.set(destination, vm, Some(Guest::Running));
                Some(Guest::Left)
            }
            (Some(Guest::Paused), _) => Some(Guest::Running),
            (incoming, _) => incoming,
        };
        self.set(host, vm, next);
    }

    fn request(&mut self) {
        let (vm, host) = (self.random.usize(..VMS), self.random.usize(..HOSTS));
        let Some(fleet) = &mut self.fleet else { return };
        let status = fleet.vm(&self.vms[vm]).unwrap();
        match (status.moving, self.random.u8(..3)) {
            (Some(id), 0) => drop(fleet.cancel_move(id).unwrap()),
            (_, 1) if !self.is_driven => drop(fleet.start_move(MoveRequest {
                vm: status.vm.name,
                to: self.nodes[host].name.clone(),
                site: None,
                mode: Mode::ZeroLoss,
                prepare_only: true,
                transfer: Default::default(),
            })),
            _ => self.send_up(
                host,
                ToController::Follow {
                    address: status.vm.network_prefixes(Default::default()).next().unwrap().key(),
                },
            ),
        }
    }

    fn step(&mut self, calm: u32) {
        let index = self.random.usize(..NODES);
        match self.random.u32(..100 + calm) {
            0 => self.crash_controller(),
            1 => self.crash_daemon(index),
            2 => self.machines[index].channel.at_node = false,
            3 => self.deliver_up(index, true),
            4 => {
                let old = self.random.choice(&self.machines[index].heard).cloned();
                // Orders come only by the control channel that is up, and so in their turn.
                let old =
                    old.filter(|it| !(self.is_driven && matches!(it, ToForwarder::Order { .. })));
                if let Some(old) = old {
                    self.obey(index, old);
                }
            }
            5 => self.request(),
            6 => self.pass_time(self.random.clone().u64(..8000)),
            other => match other % 16 {
                0 if self.is_driven => self.operate_fenced(),
                0 => self.operate(),
                1 => self.elect(),
                2 | 3 => self.mend(index),
                4 | 5 => self.flush(other % 3 == 0),
                6..11 => self.deliver_up(index, false),
                _ => self.deliver_down(index),
            },
        }
    }

    /// The faults stop, the tools clear up, and each VM is left running somewhere.
    fn settle(&mut self) {
        for vm in 0..VMS {
            for host in 0..HOSTS {
                let live = self.machines[host].qemus[vm]
                    .filter(|qemu| matches!(qemu.guest, Guest::Running | Guest::Paused));
                self.set(host, vm, live.map(|_| Guest::Running));
            }
            if self.find(vm, |_| true).is_none() {
                self.set(vm, vm, Some(Guest::Running));
            }
        }
        self.heal();
    }

    /// The faults stop.
    fn heal(&mut self) {
        self.elect();
        for round in 0..60 {
            self.pass_time(if round % 20 == 19 { 100_000 } else { 1 });
            for index in 0..NODES {
                self.mend(index);
                (0..VMS).for_each(|vm| self.work(index, vm, false));
                (0..self.machines[index].channel.up.len())
                    .for_each(|_| self.deliver_up(index, false));
                self.flush(true);
                (0..self.machines[index].channel.down.len()).for_each(|_| self.deliver_down(index));
            }
        }
    }

    fn check(&self, seed: u64) {
        let fleet = self.fleet.as_ref().unwrap();
        fleet.assert_moves_have_ended(seed);
        let reloaded =
            Fleet::load(self.store.clone().into_iter().collect(), &[], RELAY, self.now_us).unwrap();
        let stored = |fleet: &Fleet| {
            Vec::from_iter(fleet.vms().into_iter().map(|it| VmStatus { state: None, ..it }))
        };
        assert_eq!(stored(&reloaded), stored(fleet), "seed {seed}");
        for (vm, status) in fleet.vms().into_iter().enumerate() {
            let context = format!(
                "seed {seed}: {status:?} with {:?}",
                self.machines.each_ref().map(|machine| machine.qemus[vm])
            );
            let (Some(Location::Running { host }), None) = (&status.location, status.moving) else {
                panic!("not at rest in {:?}; {context}", fleet.moves().last())
            };
            let owner = self.nodes.iter().find(|node| node.name == *host).unwrap();
            for (node, machine) in self.nodes.iter().zip(&self.machines) {
                let running = machine.reported[vm].0 == PortState::Running;
                assert_eq!(
                    running,
                    node == owner || status.duplicates.contains(&node.name),
                    "{}; {context}",
                    node.name
                );
                let known =
                    machine.replica.get(&status.vm.name).map(|placement| placement.location);
                let may_not_know = node.role == Role::Host && !running;
                assert!(
                    known == Some(Location::Running { host: owner.locator })
                        || (known.is_none() && may_not_know),
                    "{} has {known:?}; {context}",
                    node.name
                );
            }
        }
    }
}

fn converge(histories: usize) {
    let (mut completed, mut failed, mut duplicated) = (0, 0, 0);
    for seed in 0..histories as u64 {
        let mut world = World::new(seed);
        let calm = [0, 200, 1000][seed as usize % 3];
        (0..1500).for_each(|_| world.step(calm));
        world.settle();
        world.check(seed);
        let fleet = world.fleet.unwrap();
        let ended = fleet.moves();
        failed += ended.iter().filter(|record| record.error.is_some()).count();
        completed += ended.iter().filter(|record| record.error.is_none()).count();
        duplicated += fleet.vms().iter().filter(|vm| !vm.duplicates.is_empty()).count();
    }
    assert!(
        completed.min(failed) > histories / 2 && duplicated > histories / 100,
        "too tame: {completed}, {failed}, {duplicated}"
    );
}

#[test]
fn a_thousand_histories_each_converge_on_one_owner() {
    converge(1000);
}

mod soak {
    #[test]
    fn ten_thousand_histories_each_converge_on_one_owner() {
        super::converge(10_000);
    }
}
