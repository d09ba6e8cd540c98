//! The evaluations of the zero-loss paper and the LISP paper, on real guests.

mod http;
mod iperf;
mod page;
mod ping;
mod plot;
mod sites;
mod sweep;
mod trial;

use std::{fs, path::Path};

use anyhow::Context;
use segue_api::Name;
use serde::Serialize;

pub use self::page::Target;
use self::trial::Trials;
use crate::{Lab, Options, guest::servers, ovs, prerequisites};

/// What may be run alone.
pub const PARTS: [&str; 6] = ["ping", "http", "iperf", "sweep", "ovs", "sites"];

pub struct Setting<'a> {
    pub lab: &'a Name,
    /// The `segue` binary.
    pub program: &'a Path,
    pub quick: bool,
    /// With none, all are run.
    pub parts: &'a [String],
    pub progress: &'a dyn Fn(&str),
}

#[derive(Default, Serialize)]
pub struct Report {
    version: &'static str,
    machine: String,
    /// How often each workload met each mechanism.
    repeats: usize,
    pub targets: Vec<Target>,
    ping: Vec<ping::Pings>,
    http: Vec<http::Requests>,
    iperf: Vec<iperf::Throughput>,
    sweep: Vec<sweep::Point>,
    sites: Vec<crate::scenarios::sites::Redirection>,
}

fn machine() -> anyhow::Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let kernel: Vec<_> = kernel.trim().split('.').take(2).collect();
    let qemu = crate::output(std::process::Command::new("qemu-system-x86_64").arg("--version"))?;
    Ok(format!(
        "{} cores of {}, Linux {}, QEMU {} without KVM",
        std::thread::available_parallelism()?,
        model.map_or("an unknown CPU", |(_, name)| name),
        kernel.join("."),
        qemu.split_whitespace().nth(3).unwrap_or_default(),
    ))
}

/// Measures, and writes `report.json`, `report.html` and `ping.svg` to `directory`.
pub fn run(setting: &Setting<'_>, directory: &Path) -> anyhow::Result<Report> {
    let wants = |part: &str| setting.parts.is_empty() || setting.parts.iter().any(|it| it == part);
    let servers = wants("http") || wants("iperf");
    let needed = servers::FILES
        .into_iter()
        .filter(|_| servers)
        .chain(wants("sites").then_some(prerequisites::OOR));
    prerequisites::check(needed.chain(wants("ovs").then_some(ovs::PROGRAM)))?;
    let cannot_write = || format!("cannot write to {}", directory.display());
    fs::create_dir_all(directory).with_context(cannot_write)?;

    let (version, repeats) = (env!("CARGO_PKG_VERSION"), if setting.quick { 1 } else { 5 });
    let mut report = Report { version, machine: machine()?, repeats, ..Report::default() };
    let up = |options| Lab::up(setting.lab, setting.program, options, setting.progress);
    if servers || wants("ping") || wants("sweep") {
        let lab = up(Options { servers, ..Options::default() })?;
        let trials = Trials::new(&lab, repeats, setting.progress);
        if wants("ping") {
            report.ping = ping::through_segue(&trials)?;
        }
        if wants("sweep") {
            report.sweep = sweep::run(&trials)?;
        }
        if wants("http") {
            lab.start_apache(trial::VM)?;
            report.http = http::run(&trials)?;
        }
        if wants("iperf") {
            report.iperf = iperf::run(&trials)?;
        }
    }
    if wants("ovs") {
        let lab = up(Options { unbooted: true, foreign: true, ..Options::default() })?;
        report.ping.push(ping::through_ovs(&Trials::new(&lab, repeats, setting.progress))?);
    }
    if wants("sites") {
        report.sites = sites::run(&*up(Options::sites())?, repeats, setting.progress)?;
    }
    report.targets = page::targets(&report);

    let mut files = vec![("report.json", serde_json::to_string(&report)?)];
    files.push(("report.html", page::html(&report)));
    files.extend((!report.ping.is_empty()).then(|| ("ping.svg", ping::figure(&report.ping))));
    for (name, text) in files {
        fs::write(directory.join(name), text).with_context(cannot_write)?;
    }
    Ok(report)
}
