//! Self-contained experiments. Each builds a lab, makes a promise, and says whether it held.

mod abort;
mod controller_failover;
pub mod demo;
mod east_west;
mod faults;
mod from_ovs;
mod leak_check;
mod libvirt;
mod linux_srv6;
mod move_faults;
mod post_copy;
mod shuttle;
pub mod sites;
mod tenants;
mod upgrade;
mod vm;

use std::{path::Path, thread::sleep, time::Duration};

use segue_api::{Mode, Move, Name};
use segue_command::output::Findings;
use serde::Serialize;

use crate::{
    Lab, Options, Owned,
    traffic::{Family, Flow, Stream, Tally, Transfer},
};

const OWN: &[Scenario] = &[
    vm::SCENARIO,
    libvirt::SCENARIO,
    post_copy::SCENARIO,
    from_ovs::SCENARIO,
    east_west::SCENARIO,
    abort::SCENARIO,
    controller_failover::SCENARIO,
    linux_srv6::SCENARIO,
    tenants::SCENARIO,
    upgrade::SCENARIO,
    shuttle::SCENARIO,
    faults::SCENARIO,
];

/// Every scenario of `segue lab run`.
pub fn all() -> impl Iterator<Item = &'static Scenario> {
    OWN.iter().chain(crate::features::ALL.iter().flat_map(|feature| feature.scenarios))
}

/// How long traffic flows undisturbed before, between and after moves.
pub(crate) const SETTLE: Duration = Duration::from_millis(500);

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    pub(crate) run: fn(&Setting<'_>) -> anyhow::Result<Outcome>,
}

impl Scenario {
    pub fn run(&self, setting: &Setting<'_>) -> anyhow::Result<Outcome> {
        let mut outcome = (self.run)(setting)?;
        outcome.scenario = self.name;
        Ok(outcome)
    }
}

pub struct Setting<'a> {
    pub lab: &'a Name,
    /// The `segue` binary.
    pub program: &'a Path,
    pub moves: u32,
    pub mode: Mode,
    pub seed: u64,
    /// Every host has QEMU and libvirt from Debian's backports.
    pub backports: bool,
    pub progress: &'a dyn Fn(&str),
}

impl Setting<'_> {
    pub(crate) fn say(&self, step: impl AsRef<str>) {
        (self.progress)(step.as_ref());
    }

    /// The source and destination of each of the moves asked for, there and back.
    pub(crate) fn rounds(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let ways = [("host1", "host2"), ("host2", "host1")].into_iter().cycle();
        (1..=self.moves).zip(ways).map(|(number, (from, to))| {
            sleep(SETTLE);
            self.say(format!("Move {number} of {}: vm1 to {to}", self.moves));
            (from, to)
        })
    }

    pub(crate) fn up(&self, options: Options) -> anyhow::Result<Owned> {
        let first_backported_host = self.backports.then_some(1);
        Lab::up(self.lab, self.program, Options { first_backported_host, ..options }, self.progress)
    }
}

/// Numbered UDP between each pair of places.
pub(crate) struct Flows(pub Vec<(String, Flow)>);

impl Flows {
    pub(crate) fn start(lab: &Lab, pairs: &[(&str, &str)], rate: u32) -> anyhow::Result<Self> {
        let flows = pairs.iter().map(|(from, to)| {
            Ok((format!("{from} to {to}"), lab.udp(from, to, Family::V6, rate)?))
        });
        flows.collect::<anyhow::Result<_>>().map(Self)
    }

    pub(crate) fn in_both_families(
        lab: &Lab,
        pairs: &[(&str, &str)],
        rate: u32,
    ) -> anyhow::Result<Self> {
        let all = Family::BOTH
            .into_iter()
            .flat_map(|family| pairs.iter().map(move |pair| (pair, family)));
        let flows = all.map(|((from, to), family)| {
            Ok((format!("{from} to {to}, {family}"), lab.udp(from, to, family, rate)?))
        });
        flows.collect::<anyhow::Result<_>>().map(Self)
    }

    pub(crate) fn finish(self, outcome: &mut Outcome) -> anyhow::Result<()> {
        sleep(SETTLE);
        self.0.into_iter().try_for_each(|(name, flow)| outcome.add_flow(&name, flow))
    }
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub scenario: &'static str,
    /// Over all flows.
    #[serde(flatten)]
    pub total: Tally,
    pub flows: Vec<FlowOutcome>,
    pub tcp: Vec<StreamOutcome>,
    pub refused: Vec<tenants::Refused>,
    pub moves: Vec<Move>,
    pub upgrades: Vec<upgrade::Upgraded>,

    pub redirections: Vec<sites::Redirection>,
    /// The features' own.
    #[serde(flatten)]
    pub findings: Findings,
    pub daemons: Vec<leak_check::Growth>,
    /// The promises that did not hold.
    pub broken: Vec<String>,
}

#[derive(Serialize)]
pub struct FlowOutcome {
    pub name: String,
    /// By the clock of this machine, which runs on while a guest is paused. For pings, the rate that was set.
    pub packets_per_second: u64,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Serialize)]
pub struct StreamOutcome {
    pub name: String,
    #[serde(flatten)]
    pub transfer: Transfer,
}

impl Outcome {
    pub(crate) fn require(&mut self, holds: bool, otherwise: impl Into<String>) {
        if !holds {
            self.broken.push(otherwise.into());
        }
    }

    pub(crate) fn add_flow(&mut self, name: &str, flow: Flow) -> anyhow::Result<()> {
        let seconds = flow.seconds();
        let tally = flow.finish()?;
        self.add_tally(name, tally, (tally.sent as f64 / seconds) as u64);
        Ok(())
    }

    pub(crate) fn add_tally(&mut self, name: &str, tally: Tally, packets_per_second: u64) {
        let Tally { lost, duplicated, corrupted, .. } = tally;
        self.require(
            tally.is_whole(),
            format!("{name}: {lost} lost, {duplicated} duplicated, {corrupted} corrupted"),
        );
        self.total = self.total.plus(tally);
        self.flows.push(FlowOutcome { name: name.to_owned(), packets_per_second, tally });
    }

    pub(crate) fn add_stream(&mut self, name: String, stream: Stream) -> anyhow::Result<()> {
        let transfer = stream.finish()?;
        self.require(transfer.is_whole(), format!("{name}: the TCP stream came back changed"));
        self.tcp.push(StreamOutcome { name, transfer });
        Ok(())
    }

    pub(crate) fn require_order(&mut self) {
        self.require(
            self.total.reordered == 0,
            format!("{} packets were reordered", self.total.reordered),
        );
    }

    /// Segue's own counters must add up, and they explain a loss if they know of it.
    pub(crate) fn audit(&mut self, lab: &Lab) -> anyhow::Result<()> {
        self.audit_excusing(lab, &[])
    }

    pub(crate) fn audit_excusing(&mut self, lab: &Lab, excused: &[&str]) -> anyhow::Result<()> {
        for node in &lab.plan.nodes {
            let report = lab.report(node.name.as_str())?;
            self.require(
                report.totals.balanced(),
                format!("{}'s counters do not add up: {:?}", node.name, report.totals),
            );
            // Only what stays on a guest's link, late end markers and spare copies may be dropped.
            let is_loss = |(_, reason, _): &(_, &str, _)| {
                !["not-for-router", "stale-answer", "stray-marker", "recalled"]
                    .iter()
                    .chain(excused)
                    .any(|it| it == reason)
            };
            for (_, reason, count) in report.all_drops().filter(is_loss) {
                self.broken.push(format!("{} dropped {count}: {reason}", node.name));
            }
        }
        Ok(())
    }
}
