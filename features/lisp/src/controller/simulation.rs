//! Two fleets through seeded histories of cuts, crashes and cancelled moves, with a model of the
//! two QEMUs that does just what it is told.

use std::collections::{BTreeMap, VecDeque};

use segue_api::{
    Location, Mode, MoveRequest, Name, Phase,
    channel::{
        Hello, Order, PortReport, PortState, QemuOrder, QemuOutcome, ToController, ToForwarder,
    },
    sites::{Key, Rloc},
};
use segue_controller::fleet::{
    Error, Fleet,
    testing::{RELAY, name, node, vm},
};

use super::{Controller, Statements, departures::DepartureSteps, sites::PairedSites};
use crate::{
    api::{XTR, Xtr},
    statement::Statement,
};

const SITES: [&str; 2] = ["west", "east"];
const STEP_US: u64 = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Qemu {
    Absent,
    Running,
    Listening,
    /// It has all of the VM, as it was at this number of runs, and does not run it.
    Paused(u32),
}

struct Site {
    fleet: Fleet,
    store: BTreeMap<String, Vec<u8>>,
    said: Statement,
    /// From the other site, to the host, and from the host or the gateway.
    heard: VecDeque<Statement>,
    down: VecDeque<(Name, ToForwarder)>,
    up: VecDeque<(Name, ToController)>,
    qemu: Qemu,
    sending: Option<segue_api::MoveId>,
}

struct World {
    sites: [Site; 2],
    /// How often the VM has begun to run. A copy from before that is out of date.
    runs: u32,
    is_cut: bool,
    /// QEMU cannot run the VM.
    refuses: bool,
    now_us: u64,
    random: fastrand::Rng,
}

impl Site {
    fn new() -> Self {
        let (fleet, store, said, heard, down, up) = Default::default();
        Self { fleet, store, said, heard, down, up, qemu: Qemu::Absent, sending: None }
    }

    fn port(&self, since_us: u64) -> PortReport {
        let state = match self.qemu {
            Qemu::Absent => PortState::Absent,
            Qemu::Running => PortState::Running,
            Qemu::Listening | Qemu::Paused(_) => PortState::Ready,
        };
        PortReport { vm: name("vm1"), state, since_us, memory_mib: 0, keeps_vm: false }
    }

    fn owns(&self) -> bool {
        let status = self.fleet.vm(&name("vm1"));
        status.is_ok_and(|it| matches!(it.location, Some(Location::Running { .. })))
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let (sites, random) = ([Site::new(), Site::new()], fastrand::Rng::with_seed(seed));
        let mut world = Self { sites, runs: 0, is_cut: false, refuses: false, now_us: 1, random };
        world.sites[0].qemu = Qemu::Running;
        (0..2).for_each(|site| world.restart(site));
        world.sites[0].fleet.add_vm(vm("vm1", "2001:db8::1"), None).unwrap();
        (0..30).for_each(|_| world.step());
        world
    }

    /// Both sites call their host `h1`.
    fn restart(&mut self, index: usize) {
        let site = &mut self.sites[index];
        site.fleet = Fleet::load(
            site.store.clone().into_iter().collect(),
            &[&Controller],
            RELAY,
            self.now_us,
        )
        .unwrap();
        site.fleet.pair([name(SITES[1 - index])]);
        (site.said, site.heard, site.down, site.up) = Default::default();
        let rlocs =
            vec![Rloc { address: [203, 0, 113, index as u8].into(), priority: 1, weight: 1 }];
        let xtr = Some(Xtr { rlocs, address: std::net::Ipv6Addr::LOCALHOST, mtu: 1500 });
        let mut of_gateway = Hello::default();
        of_gateway.features.set(XTR, xtr);
        let hellos =
            [Hello { ports: vec![site.port(self.now_us)], ..Hello::default() }, of_gateway];
        for (mut node, hello) in [node("h1", 1), node("gw", 2)].into_iter().zip(hellos) {
            node.vm_prefixes = vec!["2001:db8::/32".parse().unwrap()];
            site.up.push_back((node.name.clone(), ToController::Hello(hello)));
            site.fleet.admit(node).unwrap();
        }
    }

    fn set_qemu(&mut self, index: usize, qemu: Qemu) {
        self.now_us += 1;
        let site = &mut self.sites[index];
        if let (Qemu::Paused(runs), Qemu::Running) = (site.qemu, qemu) {
            assert_eq!(runs, self.runs, "a copy that is out of date was told to run");
            self.runs += 1;
        }
        site.qemu = qemu;
        site.up.push_back((name("h1"), ToController::Port(site.port(self.now_us))));
    }

    fn report(&mut self, index: usize, id: segue_api::MoveId, outcome: QemuOutcome) {
        self.sites[index]
            .up
            .push_back((name("h1"), ToController::Qemu { vm: name("vm1"), id, outcome }));
    }

    fn obey(&mut self, index: usize, order: QemuOrder) {
        let (qemu, settled) = (self.sites[index].qemu, QemuOutcome::Settled { error: None });
        match (order, qemu) {
            (QemuOrder::Listen { id, .. }, Qemu::Absent | Qemu::Listening) => {
                self.set_qemu(index, Qemu::Listening);
                self.report(index, id, segue_controller::fleet::testing::listening());
            }
            (QemuOrder::Listen { id, .. }, _) => self.report(
                index,
                id,
                QemuOutcome::Failed { error: "busy".into(), kind: Default::default() },
            ),
            (QemuOrder::Send { id, .. }, Qemu::Paused(_)) => {
                self.report(index, id, QemuOutcome::Sent)
            }
            (QemuOrder::Send { id, .. }, _) => {
                self.sites[index].sending = Some(id);
                self.report(index, id, QemuOutcome::Sending { was_running: true });
            }
            (QemuOrder::Keep { id, .. }, _) if self.refuses => {
                self.report(index, id, QemuOutcome::Settled { error: Some("no disk".into()) })
            }
            (QemuOrder::Keep { id, run }, _) => {
                assert!(
                    matches!(qemu, Qemu::Running | Qemu::Paused(_)) && run,
                    "{qemu:?} cannot be kept"
                );
                self.sites[index].sending = None;
                self.set_qemu(index, Qemu::Running);
                self.report(index, id, settled);
            }
            (QemuOrder::End { id, .. }, _) => {
                assert_ne!(qemu, Qemu::Running);
                self.set_qemu(index, Qemu::Absent);
                self.report(index, id, settled);
            }
            (QemuOrder::Discard, Qemu::Listening) => self.set_qemu(index, Qemu::Absent),
            (QemuOrder::Discard | QemuOrder::Cancel, _) => {}
        }
    }

    /// The destination may get all of the VM while the source takes the migration to have failed.
    fn transfer(&mut self, index: usize) {
        let Some(id) = self.sites[index].sending.take_if(|_| self.random.u8(..8) == 0) else {
            return;
        };
        let arrives =
            self.sites[1 - index].qemu == Qemu::Listening && (!self.is_cut || self.random.bool());
        if arrives {
            self.set_qemu(1 - index, Qemu::Paused(self.runs));
        }
        self.set_qemu(index, Qemu::Paused(self.runs));
        if arrives && !self.is_cut {
            return self.report(index, id, QemuOutcome::Sent);
        }
        self.set_qemu(index, Qemu::Running);
        self.report(
            index,
            id,
            QemuOutcome::Failed { error: "the stream broke".into(), kind: Default::default() },
        );
    }

    fn step(&mut self) {
        self.now_us += STEP_US;
        for index in 0..2 {
            let site = &mut self.sites[index];
            site.fleet.set_time(self.now_us);
            while let Some((from, message)) = site.up.pop_front_if(|_| self.random.u8(..5) > 0) {
                site.fleet.receive(&from, message);
            }
            while let Some(statement) = site.heard.pop_front_if(|_| self.random.u8(..3) > 0) {
                site.fleet.hear(&name(SITES[1 - index]), statement);
            }
            site.fleet.tick();
            let mut output = site.fleet.take_output(self.random.bool());
            for (key, value) in output.writes {
                site.store.remove(&key);
                site.store.extend(value.map(|value| (key, value)));
            }
            site.down.extend(output.messages);
            site.said = output
                .parts
                .take::<Statements>()
                .0
                .into_iter()
                .next()
                .map_or(site.said.clone(), |(_, it)| it);
            let said = (!self.is_cut).then(|| site.said.clone());
            self.sites[1 - index].heard.extend(said);

            while let Some((node, message)) =
                self.sites[index].down.pop_front_if(|_| self.random.u8(..5) > 0)
            {
                let answer = match message {
                    ToForwarder::Place(it) => {
                        ToController::Placed { vm: it.vm.name, revision: it.revision, error: None }
                    }
                    ToForwarder::Order { vm, order: Order::Count { id }, .. } => {
                        ToController::Counted { vm, id, packets: Default::default() }
                    }
                    ToForwarder::Order { order: Order::Qemu(order), .. } => {
                        self.obey(index, order);
                        continue;
                    }
                    _ => continue,
                };
                self.sites[index].up.push_back((node, answer));
            }
            self.transfer(index);
        }
        let qemus = self.sites.each_ref().map(|site| site.qemu);
        assert!(
            qemus != [Qemu::Running; 2] && !self.sites.iter().all(Site::owns),
            "the VM is in both sites"
        );
        assert!(
            qemus.contains(&Qemu::Running) || qemus.contains(&Qemu::Paused(self.runs)),
            "the VM is lost: {qemus:?}"
        );
    }

    fn start(&mut self, index: usize, to: &str) -> Result<segue_api::Move, Error> {
        let request = MoveRequest {
            vm: name("vm1"),
            to: name(to),
            site: None,
            mode: Mode::ZeroLoss,
            prepare_only: false,
            transfer: Default::default(),
        };
        self.sites[index].fleet.start_departure(
            name(SITES[1 - index]),
            request,
            Key(self.now_us.to_string()),
        )
    }

    fn disturb(&mut self) {
        let index = self.random.usize(..2);
        let moving = self.sites[index].fleet.vm(&name("vm1")).ok().and_then(|it| it.moving);
        match (self.random.u8(..), moving) {
            (0..2, _) => self.is_cut = !self.is_cut,
            (2..5, _) => self.restart(index),
            (5..8, Some(id)) => drop(self.sites[index].fleet.cancel_move(id)),
            (8..60, _) => drop(self.start(index, "h1")),
            _ => {}
        }
    }

    /// Returns the site that has the VM.
    fn heal(&mut self) -> usize {
        self.is_cut = false;
        let is_at_rest = |site: &Site| site.fleet.census().moving == 0;
        for step in 0.. {
            self.step();
            if step > 40 && self.sites.iter().all(|site| is_at_rest(site) && site.down.is_empty()) {
                break;
            }
            assert!(
                step < 1000,
                "a move does not end: {:#?}",
                self.sites.each_ref().map(|it| it.fleet.moves().pop())
            );
        }
        let home = usize::from(self.sites[1].owns());
        assert!(self.sites[home].owns());
        assert_eq!(
            [home, 1 - home].map(|index| self.sites[index].qemu),
            [Qemu::Running, Qemu::Absent]
        );
        home
    }
}

#[test]
fn after_any_history_of_cuts_and_crashes_exactly_one_site_has_the_vm_and_never_two() {
    let mut ends = BTreeMap::<_, u32>::new();
    for seed in 0..150 {
        println!("seed {seed}");
        let mut world = World::new(seed);
        for _ in 0..400 {
            world.disturb();
            world.step();
        }
        world.heal();
        world.sites.iter().for_each(|site| site.fleet.assert_moves_have_ended(seed));
        let records = world.sites.iter().flat_map(|site| site.fleet.moves());
        records.for_each(|it| *ends.entry(it.phase == Phase::Completed).or_default() += 1);
    }
    assert!(ends.len() == 2 && ends.values().all(|&count| count > 300), "{ends:?}");
}

#[test]
fn a_vm_that_has_left_is_shown_as_away_and_forgotten_when_the_relay_ends() {
    let mut world = World::new(1);
    world.start(0, "h1").unwrap();
    assert_eq!(world.heal(), 1);
    let [west, east] = world.sites.each_ref().map(|site| site.fleet.moves().pop().unwrap());
    assert_eq!([west.ends(), east.ends()], [["h1", "east/h1"], ["west/h1", "h1"]]);
    let status = world.sites[0].fleet.vm(&name("vm1")).unwrap();
    assert_eq!((status.location, status.site), (None, Some(name("east"))));
    assert_eq!(
        world.start(0, "h1").unwrap_err().to_string(),
        "vm1 is in east; ask that site's controller"
    );
    let pruning = segue_api::Declaration { prune: true, ..Default::default() };
    assert!(world.sites[0].fleet.apply(pruning).unwrap().vms.is_empty());
    world.now_us += RELAY.as_micros() as u64;
    world.step();
    assert_eq!(world.sites.each_ref().map(|site| site.fleet.vms().len()), [0, 1]);
}

#[test]
fn the_other_sites_refusal_is_the_moves_error_and_the_vm_stays() {
    let mut world = World::new(1);
    let mut refusal = |to, taken: Option<(&str, &str)>| {
        taken.into_iter().for_each(|(vm_name, address)| {
            world.sites[1].fleet.add_vm(vm(vm_name, address), Some(name("h1"))).unwrap()
        });
        let id = world.start(0, to).unwrap().id;
        (0..60).for_each(|_| world.step());
        world.sites[0].fleet.record(id).unwrap().error.unwrap()
    };
    assert_eq!(refusal("h9", None), "east: no host called h9 is connected (found: h1)");
    assert_eq!(
        refusal("h1", Some(("other", "2001:db8::1"))),
        "east: VM vm1: 2001:db8::1 already belongs to other"
    );
    assert!(world.sites[0].owns());
}

#[test]
fn the_old_qemu_is_kept_if_the_new_one_fails_even_when_its_controller_restarts_before_saying_so() {
    let mut world = World::new(1);
    let id = world.start(0, "h1").unwrap().id;
    let phase = |world: &World| world.sites[1].fleet.moves().pop().map(|it| (it.id, it.phase));
    world.refuses = true;
    while phase(&world).is_none_or(|(_, phase)| phase != Phase::Committing) {
        world.step();
    }
    world.is_cut = true;
    (0..200).for_each(|_| world.step());
    assert!(matches!(phase(&world), Some((_, Phase::Failed))));
    world.restart(1);
    world.is_cut = false;
    (0..100).for_each(|_| world.step());
    let error = world.sites[0].fleet.record(id).unwrap().error.unwrap();
    assert_eq!(error, "east: no disk; the old QEMU is left paused on h1");
    assert_eq!(world.sites[0].qemu, Qemu::Paused(0));
}
