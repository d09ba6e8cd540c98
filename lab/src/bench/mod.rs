//! Segue's speed beside its peers'. The switch and the load have one core each, contenders take
//! turns, and only the ratios within one round are compared.

mod dpdk;
mod graph;
mod guests;
mod relay;
mod rounds;
pub(crate) mod stage;
pub(crate) mod switches;
pub(crate) mod vhost;
mod vpp;
mod xdp;

use std::path::Path;

use segue_api::Name;
use segue_command::output::Findings;
use serde::Serialize;

use self::stage::Stage;
pub use self::{
    guests::Latency,
    rounds::{Comparison, Unit},
};

pub struct Setting<'a> {
    pub lab: &'a Name,
    /// The `segue` binary.
    pub program: &'a Path,
    /// The `vpp` binary.
    pub vpp: Option<&'a Path>,
    pub quick: bool,
    pub progress: &'a dyn Fn(&str),
}

pub struct Case {
    pub name: &'static str,
    pub about: &'static str,
    pub(crate) run: Run,
}

pub(crate) enum Run {
    /// With the ratio that it aims at.
    Ratio(fn(&Stage<'_>) -> anyhow::Result<Comparison>, f64),
    Latency,
    /// It builds a lab of its own, if it needs one.
    Alone(fn(&Setting<'_>, &mut Findings) -> anyhow::Result<()>),
}

const fn case(
    name: &'static str,
    about: &'static str,
    run: fn(&Stage<'_>) -> anyhow::Result<Comparison>,
    target: f64,
) -> Case {
    Case { name, about, run: Run::Ratio(run, target) }
}

const OWN: &[Case] = &[
    case("graph-insert", "T.Insert, from Ethernet input to rewrite", graph::insert, 4.0),
    case("graph-encap", "The same for H.Encaps", graph::encap, 4.0),
    case("graph-end", "The same for End", graph::end, 4.0),
    case("graph-100k", "T.Insert, at random over 100,000 VMs", graph::spread, 3.0),
    case("vhost-78", "From VM port to VM port, 78 bytes", vhost::between_ports::<78>, 1.25),
    case("vhost-1500", "The same with 1,500 bytes", vhost::between_ports::<1500>, 1.25),
    case("xdp-78", "A gateway between two veths", xdp::through_gateway, 1.0),
    case("vhost-logging", "vhost-1500 with dirty logging on", vhost::logging, 0.85),
    case("release", "A full hold into a guest that keeps up", guests::release, 1.0),
    Case { name: "latency", about: "Round trips between two VM ports", run: Run::Latency },
];

/// Those that are alone come first, before the others' lab takes the cores.
pub fn all() -> impl Iterator<Item = &'static Case> {
    let of_features = crate::features::ALL.iter().flat_map(|feature| feature.cases);
    let (alone, others): (Vec<_>, Vec<_>) =
        of_features.partition(|case| matches!(case.run, Run::Alone(_)));
    alone.into_iter().chain(OWN).chain(others)
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "yes" } else { "NO" }
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub cases: Vec<Measured>,
    pub latency: Vec<Latency>,
    /// The features' own.
    #[serde(flatten)]
    pub findings: Findings,
}

#[derive(Serialize)]
pub struct Measured {
    pub name: &'static str,
    #[serde(flatten)]
    pub comparison: Comparison,
    pub target: f64,
    /// Unknown if the peer was not measured.
    pub met: Option<bool>,
}

/// Runs the cases that are named, or else all.
pub fn run(setting: &Setting<'_>, names: &[String]) -> anyhow::Result<Outcome> {
    let (stage, mut outcome) = (Stage::new(setting)?, Outcome::default());
    let is_wanted = |case: &&Case| names.is_empty() || names.iter().any(|name| name == case.name);
    for Case { name, run, .. } in all().filter(is_wanted) {
        (setting.progress)(&format!("Measuring {name}"));
        match *run {
            Run::Alone(run) => run(setting, &mut outcome.findings)?,
            Run::Latency => outcome.latency = guests::latency(&stage)?,
            Run::Ratio(run, target) => {
                let comparison = run(&stage)?;
                let met = comparison.meets(target);
                outcome.cases.push(Measured { name, comparison, target, met });
            }
        }
    }
    Ok(outcome)
}
