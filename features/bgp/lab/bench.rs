//! How long it takes to graft a full table, from BIRD, while that churns.

use anyhow::{Context, ensure};
use segue_api::Mode;
use segue_command::output::{Findings, row};
use serde::Serialize;

use crate::{
    Lab, Options,
    bench::{Case, Run, Setting, verdict},
    bgp::{Router, SESSION},
    quantile,
};

/// Prefixes, and the seconds that their graft should take at most.
const SIZES: [(u32, f64); 2] = [(200_000, 1.0), (1_000_000, 5.0)];
const OWNERLESS_TARGET_MS: f64 = 10.0;

#[derive(Serialize)]
pub struct Grafted {
    pub prefixes: u32,
    pub grafts: usize,
    /// From the request until the source has dropped the routes: the median, and the longest.
    pub seconds: [f64; 2],
    /// The same for the time in which the TCP connection had no owner.
    pub ownerless_ms: [f64; 2],
    /// Sent to the target.
    pub bytes_per_route: f64,
    /// What the table adds to the gateway that has the session, with its RIBs and its worker.
    pub memory_per_route: f64,
    pub target_seconds: f64,
    /// By every graft, for both times.
    pub met: bool,
}

pub const CASE: Case =
    Case { name: "graft", about: "A BGP session with a full table moves", run: Run::Alone(run) };

fn run(setting: &Setting<'_>, findings: &mut Findings) -> anyhow::Result<()> {
    let header = [
        "prefixes grafted",
        "median, longest s",
        "no owner, ms",
        "bytes/route",
        "in memory",
        "met",
    ];
    for &size in if setting.quick { &[(10_000, 1.0)][..] } else { &SIZES } {
        let it = measure(setting, size)?;
        let [seconds, ownerless] =
            [it.seconds, it.ownerless_ms].map(|[median, most]| format!("{median:.2}, {most:.2}"));
        let [sent, memory] =
            [it.bytes_per_route, it.memory_per_route].map(|bytes| format!("{bytes:.0}"));
        findings.add(
            "grafts",
            &it,
            header,
            row![it.prefixes, seconds, ownerless, sent, memory, verdict(it.met)],
        )?;
    }
    Ok(())
}

fn measure(
    setting: &Setting<'_>,
    (prefixes, target_seconds): (u32, f64),
) -> anyhow::Result<Grafted> {
    let options = Options { gateways: 2, hosts: 1, vms: 0, ..Options::default() };
    let lab = Lab::up(setting.lab, setting.program, options, &|_| {})?;
    let empty = lab.footprint("gw1")?.memory_kib;
    let routers = lab.start_routers(Router::Bird, prefixes)?;
    let memory = 1024 * (lab.footprint("gw1")?.memory_kib - empty);
    routers.churn(true)?;
    let (mut seconds, mut ownerless_ms, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
    for to in ["gw2", "gw1"].into_iter().cycle().take(if setting.quick { 2 } else { 10 }) {
        std::thread::sleep(std::time::Duration::from_millis(if setting.quick {
            100
        } else {
            1000
        }));
        let record = lab.graft(to, Mode::ZeroLoss)?;
        let figures =
            record.graft.with_context(|| format!("the graft failed: {:?}", record.error))?;
        let [first, .., last] = record.phases[..] else {
            anyhow::bail!("the record has no phases")
        };
        seconds.push((last.at_us - first.at_us) as f64 / 1e6);
        ownerless_ms.push(figures.ownerless_us.context("the session was down")? as f64 / 1e3);
        bytes.push(figures.bytes as f64 / figures.routes as f64);
    }
    let account = routers.account(routers.peerings[0])?;
    ensure!(account.is_up && account.times_established == 1, "{SESSION} went down: {account:?}");
    let [times, ownerless_ms] =
        [&seconds, &ownerless_ms].map(|all| [0.5, 1.0].map(|share| quantile(all, share)));
    Ok(Grafted {
        prefixes,
        grafts: seconds.len(),
        seconds: times,
        ownerless_ms,
        bytes_per_route: quantile(&bytes, 0.5),
        memory_per_route: memory as f64 / f64::from(prefixes),
        target_seconds,
        met: times[1] < target_seconds && ownerless_ms[1] < OWNERLESS_TARGET_MS,
    })
}
