use std::collections::{BTreeMap, BTreeSet};

use segue_api::{
    Capacity, DrainPlan, Locator, Mac, Move, Name, Phase, RouterStep,
    channel::{Hello, Order, PortReport, PortState, ToController, ToForwarder},
};
use segue_controller::fleet::{
    Output, some_of,
    testing::{RELAY, name, node},
};

use super::{Controller, *};
use crate::{
    api::{NewRouter, RouterChange},
    messages::{RouterState, RouterView, ToNode, Twinning},
};

const NODES: [&str; 5] = ["h1", "h2", "h3", "gw1", "gw2"];

fn locator(text: &str) -> Locator {
    node(text, 1 + NODES.iter().position(|it| *it == text).unwrap() as u16).locator
}

/// A fleet, its store, and nodes that take their messages one at a time, in a seeded order.
struct World {
    fleet: Fleet,
    store: BTreeMap<String, Vec<u8>>,
    mail: BTreeMap<Name, Vec<ToForwarder>>,
    views: BTreeMap<Locator, (segue_api::channel::Revision, Vec<RouterView>)>,
    /// The hosts that have a router's routes.
    tables: BTreeSet<(Locator, Name)>,
    away: BTreeSet<Name>,
    feed_breaks: bool,
    capacity: Capacity,
    random: fastrand::Rng,
}

impl World {
    /// `r1` runs on `h1`, and has a link to each gateway.
    fn new(seed: u64, capacity: Capacity) -> Self {
        let (store, mail, views, tables, away, feed_breaks) = Default::default();
        let (fleet, random) = (
            Fleet::load(Vec::new(), &[&Controller], RELAY, 1).unwrap(),
            fastrand::Rng::with_seed(seed),
        );
        let mut world =
            Self { fleet, store, mail, views, tables, away, feed_breaks, capacity, random };
        NODES.into_iter().for_each(|node| world.join(node));
        world.settle();
        world.add(1, "h1", &["gw1:eth1", "gw2:eth1"]).unwrap();
        world
    }

    fn join(&mut self, text: &str) {
        let node =
            segue_api::Node { locator: locator(text), capacity: self.capacity, ..node(text, 1) };
        self.fleet.admit(node).unwrap();
        let mut hello = Hello { incomplete: true, ..Hello::default() };
        hello.features.set(HAS_ROUTERS, true);
        self.fleet.receive(&name(text), ToController::Hello(hello));
        self.fleet.trust_hosts();
        self.away.remove(&name(text));
    }

    fn leave(&mut self, text: &str) {
        self.fleet.disconnect(&name(text));
        self.mail.remove(&name(text));
        self.away.insert(name(text));
    }

    fn restart(&mut self) {
        self.fleet = Fleet::load(
            self.store.clone().into_iter().collect(),
            &[&Controller],
            RELAY,
            self.fleet.now_us,
        )
        .unwrap();
        self.mail.clear();
        NODES.into_iter().for_each(|node| self.join(node));
    }

    /// `r1` and `r2` back each other up. Each forwards 100 Mbit/s.
    fn add(&mut self, id: u8, host: &str, links: &[&str]) -> Result<(), Error> {
        let (router, links) =
            (format!("r{id}"), (10..).zip(links.iter().map(|it| it.parse().unwrap())).collect());
        let (mac, group) = (Mac([2, 0, 0, 0, 0, id]), (id <= 2).then(|| name("pair")));
        self.fleet.add_router(NewRouter {
            name: name(&router),
            mac,
            links,
            memory_mib: 256,
            group,
            host: None,
        })?;
        self.tables.insert((locator(host), name(&router)));
        self.port(&router, host, PortState::Running);
        self.settle();
        Ok(())
    }

    fn port(&mut self, router: &str, host: &str, state: PortState) {
        self.fleet.now_us += 1000;
        let report = PortReport {
            vm: name(router),
            state,
            since_us: self.fleet.now_us,
            memory_mib: 0,
            keeps_vm: false,
        };
        self.fleet.receive(&name(host), ToController::Port(report));
    }

    /// Moves only the guest of `r1`.
    fn migrate(&mut self, from: &str, to: &str) {
        self.port("r1", to, PortState::Waiting);
        self.settle();
        for (host, state) in [
            (to, PortState::Ready),
            (from, PortState::Stopped),
            (to, PortState::Running),
            (from, PortState::Absent),
        ] {
            self.port("r1", host, state);
        }
    }

    fn report(&mut self, node: &str) {
        let Some((revision, views)) =
            self.views.get(&locator(node)).filter(|_| !self.away.contains(&name(node)))
        else {
            return;
        };
        let state = |view: &RouterView| {
            let twinning = view.second.map(|(_, id)| {
                match self.tables.contains(&(locator(node), view.name.clone())) {
                    _ if self.feed_breaks => (id, Twinning::Broken { error: "cut".into() }),
                    true => (id, Twinning::Ready),
                    false => (
                        id,
                        Twinning::Waiting(segue_api::Invitation {
                            address: "[::1]:1".parse().unwrap(),
                            token: Default::default(),
                        }),
                    ),
                }
            });
            (view.id, RouterState { twinning, mbps: 100, ..RouterState::default() })
        };
        let report =
            FromNode::Routers { revision: *revision, states: views.iter().map(state).collect() };
        self.fleet.receive(&name(node), report.into());
    }

    /// Delivers a message or lets time pass. Then every link must lead to a table.
    fn step(&mut self) {
        let Output { writes, messages, .. } = self.fleet.take_output(true);
        for (key, value) in writes {
            self.store.remove(&key);
            self.store.extend(value.map(|value| (key, value)));
        }
        messages.into_iter().for_each(|(node, it)| self.mail.entry(node).or_default().push(it));
        self.mail.retain(|node, mail| !mail.is_empty() && !self.away.contains(node));
        let Some((node, mail)) = self.random.choice(&mut self.mail) else {
            self.fleet.set_time(self.fleet.now_us + 500_000);
            NODES.into_iter().for_each(|node| self.report(node));
            return self.fleet.tick();
        };
        match (node.clone(), mail.remove(0)) {
            (node, ToForwarder::Place(it)) => self.fleet.receive(
                &node,
                ToController::Placed { vm: it.vm.name, revision: it.revision, error: None },
            ),
            (node, ToForwarder::Order { vm, order: Order::Count { id }, .. }) => self
                .fleet
                .receive(&node, ToController::Counted { vm, id, packets: Default::default() }),
            (node, ToForwarder::Feature(message))
                if let Some(Ok(ToNode::Routers { revision, routers })) = message.read() =>
            {
                let here = locator(node.as_str());
                let is_kept = |it: &RouterView| {
                    it.home == here || it.second.is_some_and(|(host, _)| host == here)
                };
                self.tables.retain(|(host, router)| {
                    *host != here || routers.iter().any(|it| it.name == *router && is_kept(it))
                });
                let fed = routers
                    .iter()
                    .filter(|it| it.home == here && it.feed.is_some() && !self.feed_breaks);
                self.tables.extend(fed.filter_map(|it| Some((it.second?.0, it.name.clone()))));
                self.views.insert(here, (revision, routers));
                self.report(node.as_str());
            }
            _ => {}
        }
        for (index, gateway) in ["gw1", "gw2"].into_iter().enumerate() {
            for view in
                self.views.get(&locator(gateway)).iter().flat_map(|(_, views)| views.first())
            {
                assert!(
                    self.tables.contains(&(view.links[index].near, view.name.clone())),
                    "{gateway}: {view:?}"
                );
            }
        }
    }

    fn settle(&mut self) {
        let until_us = self.fleet.now_us + 8_000_000;
        while self.fleet.now_us < until_us {
            self.step();
        }
    }

    fn record(&self) -> Move {
        self.fleet.moves().into_iter().rfind(|it| it.router_step.is_some()).unwrap()
    }

    fn planes(&self) -> String {
        some_of(self.fleet.router(&name("r1")).unwrap().data_planes.iter())
    }
}

#[test]
fn the_data_plane_follows_the_guest_link_by_link() {
    let (mut world, mut steps) = (World::new(1, Capacity::default()), Vec::new());
    world.migrate("h1", "h2");
    for _ in 0..60 {
        world.step();
        steps.extend(world.record().router_step);
    }
    steps.dedup();
    let links = |moved| RouterStep::Links { moved, of: 2 };
    assert_eq!(steps[1..], [RouterStep::Cloning, links(0), links(1), RouterStep::Removing]);
    assert_eq!(
        (world.record().phase, world.planes(), world.tables.len()),
        (Phase::Completed, "h2".into(), 1)
    );
}

#[test]
fn whatever_fails_at_whatever_step_every_link_leads_to_a_table_and_one_data_plane_remains() {
    let mut ends = BTreeSet::new();
    for seed in 0..200 {
        let mut world = World::new(seed, Capacity::default());
        world.migrate("h1", "h2");
        (0..=seed / 5 % 40).for_each(|_| world.step());
        match seed % 5 {
            0 => world.restart(),
            1 => drop(world.fleet.cancel_move(world.record().id)),
            2 => world.feed_breaks = true,
            3 => world.leave("gw2"),
            _ => world.leave("h2"),
        }
        world.settle();
        world.away.clone().iter().for_each(|node| world.join(node.as_str()));
        world.settle();
        assert!(
            world.record().phase.is_final() && world.tables.len() == 1,
            "seed {seed}: {:?}",
            world.record()
        );
        world.fleet.assert_moves_have_ended(seed);
        ends.insert(world.planes());
    }
    assert_eq!(Vec::from_iter(ends), ["h1", "h2"]);
}

#[test]
fn a_second_move_waits_for_a_gateway_that_still_sends_to_the_first_data_plane() {
    let mut world = World::new(1, Capacity::default());
    world.leave("gw2");
    for (from, to) in [("h1", "h2"), ("h2", "h3")] {
        world.migrate(from, to);
        world.settle();
        assert_eq!(world.planes(), "h2, h1");
    }
    assert!(steps(world.fleet.drain_plan(&name("h1"))).contains("r1 keeps a data plane on h1"));
    world.join("gw2");
    world.settle();
    assert_eq!(world.planes(), "h3");
}

#[test]
fn an_old_host_that_is_away_keeps_its_data_plane_fed_if_it_has_an_attachment() {
    for (end, planes) in [("gw1:eth1", "h2"), ("h1:eth1", "h2, h1")] {
        let mut world = World::new(1, Capacity::default());
        let links = [(10, end.parse().ok())].into();
        let change = RouterChange { links, ..Default::default() };
        world.fleet.change_router(&name("r1"), change).unwrap();
        world.settle();
        world.migrate("h1", "h2");
        while world.record().router_step != Some(RouterStep::Removing) {
            world.step();
        }
        world.leave("h1");
        world.settle();
        assert_eq!(world.planes(), planes);
    }
}

#[test]
fn a_link_has_two_ends_and_each_end_one_link() {
    let mut world = World::new(1, Capacity::default());
    for (end, complaint) in [
        ("gw1:eth1", "is wired to r1:10"),
        ("r1:10", "is wired to"),
        ("r1:9", "from 10"),
        ("r2:11", "itself"),
        ("gw9:x", "no host"),
    ] {
        assert!(world.add(2, "h2", &[end]).unwrap_err().to_string().contains(complaint), "{end}");
    }
    world.add(2, "h2", &["r1:20"]).unwrap();
    let far = |world: &World| {
        world.fleet.router(&name("r1")).unwrap().links.get(&20).map(ToString::to_string)
    };
    assert_eq!(far(&world).as_deref(), Some("r2:10"));
    let links = [(10, "h3:eth5".parse().ok())].into();
    world.fleet.change_router(&name("r2"), RouterChange { links, ..Default::default() }).unwrap();
    assert_eq!(far(&world), None);
}

fn steps(plan: Result<DrainPlan, Error>) -> String {
    let text = |plan: DrainPlan| {
        let steps = plan.steps.iter().map(|it| format!("{} {}", it.subject, it.to));
        steps.reduce(|all, step| all + ", " + &step).unwrap_or("none".into())
    };
    plan.map_or_else(|error| error.to_string(), text)
}

#[test]
fn drain_and_consolidate_respect_capacity_link_load_and_backups() {
    let room = Capacity::default();
    for (capacity, drained, packed) in [
        (room, "r1 h3", "r1 h3"),
        (Capacity { routers: Some(1), ..room }, "no host has room for another router", "none"),
        (Capacity { mbps: Some(150), ..room }, "100 Mbit/s to spare", "none"),
    ] {
        let mut world = World::new(1, capacity);
        world.add(2, "h2", &[]).unwrap();
        world.add(3, "h3", &[]).unwrap();
        let plans =
            [world.fleet.drain_plan(&name("h1")), Ok(world.fleet.consolidation_plan())].map(steps);
        assert!(
            plans[0].contains(drained) && plans[1].contains(packed) && !plans[1].contains(','),
            "{plans:?}"
        );
    }

    // A data plane that has stayed behind keeps its backup away too.
    let mut world = World::new(1, room);
    world.add(2, "h3", &[]).unwrap();
    world.feed_breaks = true;
    world.migrate("h1", "h2");
    world.settle();
    assert!(steps(world.fleet.drain_plan(&name("h3"))).contains("group pair"));
    assert!(steps(world.fleet.drain_plan(&name("h1"))).contains("r1 h2"));
    // Its own guest may go back to it.
    assert!(steps(world.fleet.drain_plan(&name("h2"))).contains("r1 h1"));
}
