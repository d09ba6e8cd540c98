use std::collections::BTreeMap;

use segue_api::{
    Declaration, Failure, Location, Mac, MoveId, Name, Network, NetworkId, NetworkMoveRequest,
    Phase, Vm,
    channel::{
        Hello, Order, PortReport, PortState, QemuOrder, QemuOutcome, ToController, ToForwarder,
    },
    topology::{Switch, Topology},
};
use segue_controller::fleet::{
    Key, Output, some_of,
    testing::{self, RELAY, name, node},
};

use super::{
    Controller,
    moves::{NetworkMoves, Traffic},
    *,
};
use crate::messages::{CloneOrder, CloneReport, Count, Counts, Jack, ToHost};

pub const HOSTS: [&str; 4] = ["h1", "h2", "h3", "h4"];

fn blue() -> Network {
    let switch =
        |datapath_id| Switch { name: name(&format!("s{datapath_id}")), datapath_id, listen: None };
    let links = vec![["s1:9", "s2:9"].map(|end| end.parse().unwrap())];
    let topology = Topology { switches: [1, 2].map(switch).into(), links, ..Topology::default() };
    Network {
        name: name("blue"),
        id: NetworkId(1),
        topology: Some(Box::new(topology)),
        ..Network::default()
    }
}

fn plugged(id: u8, port: &str) -> Vm {
    let vm = Vm::new(name(&format!("vm{id}")), Mac([2, 0, 0, 0, 0, id]));
    Vm { network: name("blue"), port: Some(Box::new(port.parse().unwrap())), ..vm }
}

/// A fleet, its store, and hosts that do at once whatever they are told.
pub struct World {
    pub fleet: Fleet,
    pub store: BTreeMap<String, Vec<u8>>,
    heard: Vec<Vec<u8>>,
}

impl World {
    /// `vm1` and `vm2` run on `h1`, and `vm3` on `h2`.
    pub fn new() -> Self {
        let mut world = Self::from(BTreeMap::new());
        let vms = vec![plugged(1, "s1:1"), plugged(2, "s1:2"), plugged(3, "s2:3")];
        world
            .fleet
            .apply(Declaration { networks: vec![blue()], vms, ..Default::default() })
            .unwrap();
        for (vm, host) in [("vm1", "h1"), ("vm2", "h1"), ("vm3", "h2")] {
            world.port(vm, host, PortState::Running);
        }
        let ensemble = world.fleet.mark_dirty(&name("blue")).unwrap();
        ensemble.connect(ConnectionId(0), 1, true);
        ensemble.receive_from_tenant(ConnectionId(0), vec![4, 0, 0, 8, 0, 0, 0, 0]);
        world.run();
        world.heard.clear();
        world
    }

    fn from(store: BTreeMap<String, Vec<u8>>) -> Self {
        Self::later(store, 1)
    }

    /// It ticks once before any host is back.
    pub fn later(store: BTreeMap<String, Vec<u8>>, now_us: u64) -> Self {
        let mut fleet =
            Fleet::load(store.clone().into_iter().collect(), &[&Controller], RELAY, now_us)
                .unwrap();
        fleet.tick();
        fleet.run_switches();
        for (id, host) in (1..).zip(HOSTS) {
            fleet.admit(node(host, id)).unwrap();
            fleet.receive(
                &name(host),
                ToController::Hello(Hello { incomplete: true, ..Hello::default() }),
            );
        }
        if store.is_empty() {
            fleet.trust_hosts();
        }
        Self { fleet, store, heard: Vec::new() }
    }

    pub fn run(&mut self) {
        let Output { writes, messages, mut parts, .. } = self.fleet.take_output(true);
        let openflow = parts.take::<Outgoing>().messages;
        for (key, value) in writes {
            self.store.remove(&key);
            self.store.extend(value.map(|value| (key, value)));
        }
        self.heard.extend(
            openflow.into_iter().filter_map(|(_, it)| {
                if let Sending::Bytes(bytes) = it { Some(bytes) } else { None }
            }),
        );
        let is_done = messages.is_empty();
        for (host, message) in messages {
            let answer = match message {
                ToForwarder::Place(it) => {
                    ToController::Placed { vm: it.vm.name, revision: it.revision, error: None }
                }
                ToForwarder::Order { vm, order: Order::Count { id }, .. } => {
                    ToController::Counted { vm, id, packets: Default::default() }
                }
                ToForwarder::Order {
                    vm, order: Order::Qemu(QemuOrder::End { id, .. }), ..
                } => ToController::Qemu { vm, id, outcome: QemuOutcome::Settled { error: None } },
                ToForwarder::Feature(message)
                    if let Some(Ok(ToHost::Clone { network, serial, order })) = message.read() =>
                {
                    let last =
                        (order == CloneOrder::Remove).then_some((Jack(1, 1), [Count(1, 60); 2]));
                    let counts = Counts { ports: last.into_iter().collect(), ..Counts::default() };
                    FromHost::Clone {
                        network,
                        report: CloneReport::Done { serial, instance: 1, counts },
                    }
                    .into()
                }
                _ => continue,
            };
            self.fleet.receive(&host, answer);
        }
        if !is_done {
            self.run();
        }
    }

    pub fn port(&mut self, vm: &str, host: &str, state: PortState) {
        self.fleet.now_us += 1000;
        let report = PortReport {
            vm: name(vm),
            state,
            since_us: self.fleet.now_us,
            memory_mib: 0,
            keeps_vm: false,
        };
        self.fleet.receive(&name(host), ToController::Port(report));
        self.run();
    }

    pub fn clones(&self) -> String {
        some_of(self.fleet.switches()[0].clones.iter())
    }

    pub fn moving(&self) -> Vec<(Name, Name, Name)> {
        let ends = |vm: segue_api::VmStatus| match vm.location? {
            Location::Moving { from, to, .. } => Some((vm.vm.name, from, to)),
            Location::Running { .. } => None,
        };
        self.fleet.vms().into_iter().filter_map(ends).collect()
    }

    pub fn arrive(&mut self, (vm, from, to): &(Name, Name, Name)) {
        for (host, state) in
            [(from, PortState::Stopped), (to, PortState::Running), (from, PortState::Absent)]
        {
            self.port(vm.as_str(), host.as_str(), state);
        }
    }

    fn start(&mut self, parallel: u32) -> MoveId {
        let request = NetworkMoveRequest {
            network: name("blue"),
            to: vec![name("h3"), name("h4")],
            parallel,
        };
        // vm1 and vm2 talk most, so they should move one after the other.
        let traffic = [([Jack(1, 1), Jack(1, 2)], 900), ([Jack(2, 3), Jack(1, 1)], 10)].into();
        self.fleet.start_network_move(&request, &traffic).unwrap().id
    }
}

#[test]
fn a_network_is_cloned_then_moves_a_few_vms_at_a_time_then_leaves_nothing_behind() {
    let mut world = World::new();
    let id = world.start(2);
    assert!(world.moving().is_empty() && world.clones() == "h1, h2");
    world.run();
    assert_eq!((world.moving().len(), world.clones()), (2, "h1, h2, h3, h4".into()));
    while let Some(next) = world.moving().first() {
        assert!(world.moving().len() <= 2);
        world.arrive(next);
    }
    let record = world.fleet.record(id).unwrap();
    let steps = record.plan.iter().flat_map(|plan| &plan.steps);
    let steps: Vec<_> =
        steps.map(|it| format!("{} {} {}", it.vm, it.to, it.crossing_bytes_per_s)).collect();
    assert_eq!(steps, ["vm1 h3 910", "vm2 h3 10", "vm3 h4 10"]);
    assert_eq!((record.phase, world.clones()), (Phase::Completed, "h3, h4".into()));
    assert!(world.heard.is_empty(), "the tenant has heard of it");

    world.port("vm1", "h3", PortState::Absent);
    assert!(matches!(&world.heard[..], [status] if status[1] == 12));
}

#[test]
fn after_a_failure_each_vm_has_its_clone_and_the_same_request_moves_the_rest() {
    let mut world = World::new();
    let id = world.start(1);
    world.run();
    world.arrive(&world.moving()[0]);
    world.port("vm2", "h3", PortState::Waiting);
    world.port("vm2", "h3", PortState::Absent);
    let record = world.fleet.record(id).unwrap();
    assert_eq!(
        (record.phase, record.error.unwrap()),
        (Phase::Failed, "vm2: the QEMU on h3 went away".into())
    );
    assert_eq!((world.moving().len(), world.clones()), (0, "h1, h2, h3".into()));

    let id = world.start(1);
    world.run();
    assert_eq!(world.fleet.record(id).unwrap().plan.unwrap().steps.len(), 2);
    world.fleet.cancel_move(id).unwrap();
    world.run();
    assert_eq!(world.fleet.record(id).unwrap().failure(), Some(Failure::cancelled()));
    assert_eq!((world.moving().len(), world.clones()), (0, "h1, h2, h3".into()));
}

#[test]
fn a_new_controller_carries_a_networks_move_on() {
    let mut world = World::new();
    let id = world.start(1);
    world.run();
    let mut world = World::from(world.store);
    while let Some(next) = world.moving().first() {
        world.arrive(next);
    }
    assert_eq!(
        (world.fleet.record(id).unwrap().phase, world.clones()),
        (Phase::Completed, "h3, h4".into())
    );
}

#[test]
fn a_move_that_was_being_prepared_outlasts_a_long_outage_of_the_controller() {
    let mut world = World::new();
    let id = world.start(1);
    let writes = world.fleet.take_output(true).writes;
    world.store.extend(writes.into_iter().filter_map(|(key, value)| Some((key, value?))));
    let mut world = World::later(world.store, 600_000_000);
    world.run();
    let record = world.fleet.record(id).unwrap();
    assert_eq!((record.phase, record.error), (Phase::Transferring, None));
}

#[test]
fn a_host_that_a_network_is_about_to_move_to_is_neither_drained_nor_overfilled() {
    let mut world = World::new();
    world.fleet.members.get_mut(&name("h4")).unwrap().node.capacity.vms = Some(1);
    world.fleet.add_vm(testing::vm("web", "2001:db8::1"), None).unwrap();
    world.port("web", "h1", PortState::Running);
    world.start(1);
    world.run();
    assert_eq!(world.moving(), [(name("vm1"), name("h1"), name("h3"))]);
    let refusal = world.fleet.drain_plan(&name("h4")).unwrap_err().to_string();
    assert!(refusal.contains("blue is moving"), "{refusal}");
    assert!(world.fleet.consolidation_plan().emptied.is_empty());
    let request =
        NetworkMoveRequest { network: name("default"), to: vec![name("h4")], parallel: 1 };
    let refusal = world.fleet.plan_network_move(&request, &Traffic::new()).unwrap_err();
    assert!(refusal.to_string().contains("no host has room"), "{refusal}");
}

const FORMAT_1: [(&str, &str); 5] = [
    ("format", "1"),
    (
        "network/blue",
        r#"{"name":"blue","id":1,"dns":[],"domain":null,"topology":{"switches":[{"name":"s1","datapath_id":1,"listen":"127.0.0.1:6654"}],"links":[["s1:1","s1:2"]],"controller":null,"naive_updates":false}}"#,
    ),
    ("ports/1", "[[[1,1],[[2,120],[3,180]]]]"),
    (
        "rule/1/5",
        r#"{"switch":1,"table":0,"priority":9,"pattern":"AAEABAAAAAA=","instructions":"AAEACAEAAAA=","cookie":4,"idle_s":0,"hard_s":0,"flags":1,"added_us":1,"retired":[7,420]}"#,
    ),
    ("rule/2/6", "of a network whose removal was cut short"),
];

#[test]
fn stored_rules_and_counts_are_read_back_and_go_with_their_network() {
    let mut world = World::from(FORMAT_1.map(|(key, value)| (key.into(), value.into())).into());
    let ensemble = world.fleet.mark_dirty(&name("blue")).unwrap();
    ensemble.connect(ConnectionId(0), 1, true);
    let flows = [
        &[4, 18, 0, 56, 0, 0, 0, 0, 0, 1][..],
        &[0; 10],
        &[0xff; 8],
        &[0; 20],
        &[0, 1, 0, 4, 0, 0, 0, 0],
    ]
    .concat();
    let ports = [&[4, 18, 0, 24, 0, 0, 0, 0, 0, 4][..], &[0; 9], &[1, 0, 0, 0, 0]].concat();
    for message in [vec![4, 0, 0, 8, 0, 0, 0, 0], flows, ports] {
        ensemble.receive_from_tenant(ConnectionId(0), message);
    }
    world.run();
    assert_eq!([world.heard[1][55], world.heard[2][31], world.heard[2][39]], [7, 2, 3]);
    assert_eq!(world.fleet.write(&Key::Network(name("blue"))).1.unwrap(), FORMAT_1[1].1.as_bytes());
    world.fleet.remove_network(&name("blue")).unwrap();
    world.run();
    assert!(
        world.store.keys().all(|key| key == "format" || key.starts_with("node/")),
        "{:?}",
        world.store.keys()
    );
}

#[test]
fn a_network_that_is_removed_and_added_in_one_batch_is_written_once() {
    let mut world = World::from(FORMAT_1.map(|(key, value)| (key.into(), value.into())).into());
    let networks = vec![world.fleet.remove_network(&name("blue")).unwrap()];
    world.fleet.apply(Declaration { networks, ..Default::default() }).unwrap();
    let writes = world.fleet.take_output(true).writes;
    let of_blue: Vec<_> = writes.iter().filter(|(key, _)| key == "network/blue").collect();
    assert!(matches!(of_blue[..], [(_, Some(_))]), "{writes:?}");
}

#[test]
fn what_does_not_fit_the_switches_is_refused_by_name() {
    let mut world = World::new();
    let changed = |change: fn(&mut Topology)| {
        let mut network = blue();
        network.topology.iter_mut().for_each(|topology| change(topology));
        (vec![network], vec![])
    };
    let vm = |vm| (vec![], vec![vm]);
    for ((networks, vms), complaint) in [
        (vm(plugged(4, "s1:1")), "VM vm4: s1:1 is taken by vm1"),
        (vm(plugged(4, "s2:9")), "VM vm4: s2:9 is taken by a link"),
        (vm(plugged(4, "s3:1")), "blue has no such switch (found: s1, s2)"),
        (vm(Vm { mac: Mac([2, 0, 0, 0, 0, 1]), ..plugged(4, "s1:4") }), "already belongs to vm1"),
        (vm(Vm { port: None, ..plugged(4, "s1:4") }), "needs a port"),
        (vm(Vm { ipv4: "10.0.0.1".parse().ok(), ..plugged(4, "s1:4") }), "set in the guest"),
        (vm(Vm { network: name("default"), ..plugged(4, "s1:4") }), "takes no port"),
        (changed(|it| it.switches[1].datapath_id = 1), "s1 and s2 have the same datapath_id"),
        (changed(|it| it.links.push(it.links[0].clone())), "two links end at s1:9"),
        (changed(|it| drop((it.switches.pop(), it.links.pop()))), "VM vm3: it is on s2:3"),
        (
            changed(|it| {
                it.switches.iter_mut().for_each(|it| it.listen = "tcp:[::1]:7".parse().ok())
            }),
            "two switches listen on [::1]:7",
        ),
        (
            changed(|it| {
                let addresses = ["127.0.0.1:7", "[::]:7"].map(|it| it.parse().ok());
                it.switches.iter_mut().zip(addresses).for_each(|(it, own)| it.listen = own)
            }),
            "two switches listen on 127.0.0.1:7",
        ),
        (
            (vec![Network { topology: None, ..blue() }], vec![]),
            "cannot change between routed and switched",
        ),
    ] {
        let error =
            world.fleet.apply(Declaration { networks, vms, ..Default::default() }).unwrap_err();
        assert!(error.to_string().contains(complaint), "{error}");
    }
}

#[test]
fn a_routed_network_moves_too() {
    let mut world = World::new();
    world.fleet.add_vm(testing::vm("web", "2001:db8::1"), None).unwrap();
    world.port("web", "h1", PortState::Running);
    let request =
        NetworkMoveRequest { network: name("default"), to: vec![name("h2")], parallel: 1 };
    let id = world.fleet.start_network_move(&request, &Traffic::new()).unwrap().id;
    world.run();
    world.arrive(&world.moving()[0]);
    world.fleet.tick();
    world.run();
    assert_eq!(world.fleet.record(id).unwrap().phase, Phase::Completed);
}
