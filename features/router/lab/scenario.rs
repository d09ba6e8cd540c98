//! A router moves between two hosts while it forwards, and while its routes change.

use std::{cell::Cell, net::IpAddr, thread::sleep, time::Duration};

use anyhow::{Context, ensure};
use segue_api::{Mode, Move, MoveId, MoveRequest, RouterStep};
use segue_command::output::row;
use segue_router::api::{RouterCalls, RouterChange};
use serde::Serialize;

use crate::{
    Lab, Options, block_on, output,
    routers::{self, EAST, Neighbour, ROUTER, WEST, WORLD},
    scenarios::{Flows, Outcome, SETTLE, Scenario, Setting},
    traffic::Family,
    wait_until,
};

pub const SCENARIO: Scenario = Scenario {
    name: "router",
    about: "a router moves while it forwards; nothing is lost, nothing waits for its guest, and its OSPF and BGP neighbours notice nothing",
    run: |setting| run(setting, 1000, Options::router()),
};

pub const WITH_TABLE: Scenario = Scenario {
    name: "router-table",
    about: "the same with 255,000 BGP routes",
    run: |setting| run(setting, 255_000, Options { memory_mib: 1280, ..Options::router() }),
};

const RATE: u32 = 200;
/// A guest is kept paused for this much longer, to see what is forwarded meanwhile.
const WATCH: Duration = Duration::from_millis(300);

/// The IPv4 datagrams for `west` that crossed the router while its guest was certainly paused.
#[derive(Serialize)]
pub struct Pause {
    pub forwarded_in_guest: bool,
    pub watched_ms: u64,
    pub delivered: u64,
}

struct Trial<'a> {
    lab: &'a Lab,
    /// Who has the addresses that wander.
    owner: Cell<Neighbour>,
}

fn run(setting: &Setting<'_>, prefixes: u32, options: Options) -> anyhow::Result<Outcome> {
    let (lab, mut outcome) = (setting.up(options)?, Outcome::default());
    setting.say(format!("Starting FRR, with OSPF and {prefixes} BGP routes"));
    lab.start_routing(prefixes)?;
    let trial = Trial { lab: &lab, owner: Cell::new(WEST) };
    trial.own(WEST, "add")?;
    trial.check(&["host1"])?;
    let before = [lab.neighbour_account(WEST)?, lab.neighbour_account(EAST)?];

    // A router that forwards by itself has no use for the hold, so the control is one that does not.
    let is_control = setting.mode != Mode::ZeroLoss;
    trial.forward_in_guest(is_control)?;
    let (flows, mut host) = (trial.flows()?, "host1");
    for number in 1..=setting.moves {
        let to = if host == "host1" { "host2" } else { "host1" };
        sleep(SETTLE);
        setting.say(format!("Move {number} of {}: {ROUTER} to {to}", setting.moves));
        let record = match number % 2 {
            1 => trial.move_in_steps([host, to], setting.mode, &mut outcome)?,
            _ => trial.move_at_once(to, setting.mode)?,
        };
        outcome.moves.push(record);
        outcome.require(
            lab.data_plane(host, None)?.is_none(),
            format!("{host} has kept its data plane"),
        );
        trial.reroute(&[to])?;
        host = to;
    }
    flows.finish(&mut outcome)?;
    let routes = lab.router()?.routes;
    outcome.require(routes > prefixes.into(), format!("only {routes} routes are left"));

    for (neighbour, before) in [WEST, EAST].into_iter().zip(before) {
        let account = wait_until("every LSA is acknowledged", 30, || {
            Ok(Some(lab.neighbour_account(neighbour)?).filter(|it| it.unacknowledged == 0))
        })?;
        let it = account.since(&before);
        let is_calm = it.ospf_state_changes + it.bgp_drops + it.retransmitted == 0;
        outcome.require(it.is_up && is_calm && it.flooded > 0, format!("a neighbour says {it:?}"));
        let header =
            ["neighbour", "OSPF state changes", "BGP drops", "updates flooded", "retransmitted"];
        outcome.findings.add(
            "neighbours",
            &it,
            header,
            row![it.name, it.ospf_state_changes, it.bgp_drops, it.flooded, it.retransmitted],
        )?;
    }
    outcome.audit(&lab)?;

    if !is_control {
        setting.say("The control: a move with forwarding inside the guest");
        trial.forward_in_guest(true)?;
        let _flows = trial.flows()?;
        let migration = lab.start_destination(
            ROUTER,
            if host == "host1" { "host2" } else { "host1" },
            setting.mode,
        )?;
        migration.send_until_paused()?;
        trial.watch_pause(&mut outcome)?;
        migration.resume()?;
        migration.complete()?;
    }
    Ok(outcome)
}

fn wandering() -> [IpAddr; 2] {
    Family::BOTH.map(|family| routers::address(254, 1, family))
}

impl Trial<'_> {
    fn flows(&self) -> anyhow::Result<Flows> {
        let mut flows = Vec::new();
        for (from, to) in [(WEST, EAST), (EAST, WEST), (EAST, WORLD)] {
            for family in Family::BOTH {
                let flow = self.lab.udp_to(from.place, (to.place, to.loopback(family)), RATE)?;
                flows.push((format!("{} to {}, {family}", from.place, to.place), flow));
            }
        }
        Ok(Flows(flows))
    }

    fn forward_in_guest(&self, does: bool) -> anyhow::Result<()> {
        let change = RouterChange { forward_in_guest: Some(does), ..RouterChange::default() };
        Ok(block_on(self.lab.controller().change_router(&ROUTER.parse()?, &change)).map(drop)?)
    }

    fn own(&self, neighbour: Neighbour, verb: &str) -> anyhow::Result<()> {
        let script = wandering().map(|address| format!("ip address {verb} {address} dev lo"));
        self.lab.shell(neighbour.place, &script.join("\n"))
    }

    /// Gives an OSPF route and a BGP route to the other neighbour, and waits for these data planes.
    fn reroute(&self, hosts: &[&str]) -> anyhow::Result<()> {
        let old = self.owner.replace(if self.owner.get() == WEST { EAST } else { WEST });
        self.own(old, "delete")?;
        self.own(self.owner.get(), "add")?;
        self.check(hosts)
    }

    fn check(&self, hosts: &[&str]) -> anyhow::Result<()> {
        for host in hosts {
            wandering()
                .into_iter()
                .try_for_each(|it| self.lab.await_route(host, it, self.owner.get()))?;
        }
        let [old, new] = hosts else { return Ok(()) };
        wait_until("both data planes have the same table", 30, || {
            let digest = |host| {
                anyhow::Ok(self.lab.data_plane(host, None)?.context("a data plane is gone")?.digest)
            };
            Ok((digest(old)? == digest(new)?).then_some(()))
        })
    }

    fn watch_pause(&self, outcome: &mut Outcome) -> anyhow::Result<()> {
        let received = || {
            let mut command = self.lab.command(WEST.place)?;
            let count = output(command.args([
                "awk",
                "/^Udp:/ { n = $2 } END { print n }",
                "/proc/net/snmp",
            ]))?;
            anyhow::Ok(count.trim().parse::<u64>()?)
        };
        // What the guest sent last must have arrived.
        sleep(WATCH);
        let before = received()?;
        sleep(WATCH);
        let (delivered, forwarded_in_guest) =
            (received()? - before, self.lab.router()?.forward_in_guest);
        outcome.require(
            (delivered == 0) == forwarded_in_guest,
            format!("{delivered} datagrams crossed the router while its guest was paused"),
        );
        let it = Pause { forwarded_in_guest, watched_ms: WATCH.as_millis() as u64, delivered };
        let forwarder = if it.forwarded_in_guest { "the guest" } else { "the data plane" };
        let header = ["forwarding in", "pause watched", "datagrams through"];
        outcome.findings.add(
            "pauses",
            &it,
            header,
            row![forwarder, format!("{} ms", it.watched_ms), it.delivered],
        )?;
        Ok(())
    }

    /// Stops the move in each of its steps, and changes the routes there.
    fn move_in_steps(
        &self,
        [from, to]: [&str; 2],
        mode: Mode,
        outcome: &mut Outcome,
    ) -> anyhow::Result<Move> {
        let lab = self.lab;
        let [source, target] = [lab.node(from)?, lab.node(to)?].map(|it| it.link_address(2));
        // The clone listens on an ephemeral port, and QEMU does not.
        let rule = format!("from {source} to {target} ipproto tcp dport 32768-65000 blackhole");
        lab.shell("fabric", &format!("ip -6 rule add {rule}"))?;
        let migration = lab.start_destination(ROUTER, to, mode)?;
        let id = self.await_step(|step| matches!(step, RouterStep::ControlPlane { .. }))?;
        self.reroute(&[from])?;

        migration.send_until_paused()?;
        self.reroute(&[])?;
        self.watch_pause(outcome)?;
        migration.resume()?;
        migration.complete()?;

        self.await_step(|step| step == RouterStep::Cloning)?;
        self.check(&[from])?;
        self.reroute(&[from])?;

        // The second link waits for its node, so each data plane has one.
        lab.cut_off(EAST.node, true)?;
        lab.shell("fabric", &format!("ip -6 rule delete {rule}"))?;
        let is_between = |step| matches!(step, RouterStep::Links { .. });
        self.await_step(is_between)?;
        self.check(&[from, to])?;
        self.reroute(&[from, to])?;
        for host in [from, to] {
            wait_until(&format!("{host} forwards"), 10, || {
                Ok(lab.data_plane(host, None)?.filter(|it| it.forwarded + it.to_guest > 0))
            })?;
        }
        self.await_step(is_between)?;
        lab.cut_off(EAST.node, false)?;
        self.follow(id)
    }

    /// As `segue migrate` does.
    fn move_at_once(&self, to: &str, mode: Mode) -> anyhow::Result<Move> {
        let request = MoveRequest {
            vm: ROUTER.parse()?,
            to: to.parse()?,
            site: None,
            mode,
            prepare_only: false,
            transfer: Default::default(),
        };
        self.follow(block_on(self.lab.controller().start_move(&request))?.id)
    }

    fn await_step(&self, is_it: impl Fn(RouterStep) -> bool) -> anyhow::Result<MoveId> {
        wait_until("the router's move takes its next step", 30, || {
            let mut moves = block_on(self.lab.controller().moves())?.into_iter();
            Ok(moves
                .find(|it| !it.phase.is_final() && it.router_step.is_some_and(&is_it))
                .map(|it| it.id))
        })
        .with_context(|| format!("the moves are {:?}", block_on(self.lab.controller().moves())))
    }

    fn follow(&self, id: MoveId) -> anyhow::Result<Move> {
        let record = block_on(self.lab.controller().follow_move(id, |_| {}))?;
        ensure!(record.error.is_none(), "the move failed: {}", record.error.unwrap_or_default());
        Ok(record)
    }
}
