//! Fifty long TCP flows: the paper's figures 6 to 9.

use std::{fs, time::Duration};

use anyhow::{Context, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use serde_json::Value;

use super::{
    page::Section,
    plot::{Axis, Plot, Series, row},
    trial::{Mechanism, Trials, VM},
};
use crate::{Running, quantile, traffic::Family, wait_until};

const ROUND_TRIP: Duration = Duration::from_micros(2500);
const MARGIN: Duration = Duration::from_millis(2500);
/// Small buffers, or the sender's figures would be those of its own sockets.
const ARGUMENTS: &str = "--parallel 50 --interval 0.5 --time 600 --window 32K --length 16K --json";
/// The lowest samples in the runs that the paper plots, for the VM as source and as sink.
const PAPER_DIPS: [[&str; 4]; 2] = [["–", "51", "77", "77"], ["–", "6", "–", "–"]];

#[derive(Serialize)]
pub struct Throughput {
    vm_is_sink: bool,
    mechanism: Mechanism,
    /// For each run and half second: its middle, in seconds from the start of the pause, and Mbit/s.
    runs: Vec<Vec<(f64, f64)>>,
}

pub fn run(trials: &Trials<'_>) -> anyhow::Result<Vec<Throughput>> {
    let (_cable, mut all) = (trials.lab.lengthen("client", ROUND_TRIP / 2)?, Vec::new());
    for (vm_is_sink, workload) in [(false, "iperf3 from the VM"), (true, "iperf3 to the VM")] {
        let runs =
            trials.repeat(workload, &Mechanism::PAPER, |it| trial(trials, it, vm_is_sink))?;
        all.extend(runs.into_iter().map(|(mechanism, runs)| Throughput {
            vm_is_sink,
            mechanism,
            runs,
        }));
    }
    Ok(all)
}

fn trial(
    trials: &Trials<'_>,
    mechanism: Mechanism,
    vm_is_sink: bool,
) -> anyhow::Result<Vec<(f64, f64)>> {
    let lab = trials.lab;
    lab.restart_iperf(VM)?;
    let mut command = lab.command("client")?;
    command.args(["iperf3", "--client", &lab.address(VM, Family::V6)?.to_string()]);
    command.args(ARGUMENTS.split(' ').chain((!vm_is_sink).then_some("--reverse")));
    let connections = |place| {
        let table = crate::output(lab.command(place)?.args(["ss", "-Htn", "dport", "5201"]))?;
        anyhow::Ok(table.matches("ESTAB").count())
    };
    let (client, pause) = trials.migrate_under(mechanism, MARGIN, || {
        let client = Running::spawn(&mut command)?;
        wait_until("iperf3 has its flows", 30, || {
            Ok((connections("client")? > 50).then_some(client.id()))
        })?;
        Ok(client)
    })?;
    // iperf3 jumps out of its signal handler, which corrupts its heap if it was allocating.
    wait_until("iperf3 is waiting", 30, || {
        let status = fs::read_to_string(format!("/proc/{}/status", client.id()))?;
        Ok((!status.contains("(running)")).then_some(()))
    })?;
    let end_us = segue_api::unix_micros();
    kill_process(Pid::from_raw(client.id() as i32).context("no process id")?, Signal::INT)?;
    let text = client.finish()?;
    let result: Value = serde_json::Deserializer::from_str(&text)
        .into_iter()
        .next()
        .context("iperf3 said nothing")??;

    let intervals = result["intervals"].as_array().into_iter().flatten().filter_map(|interval| {
        let [start, end, rate] =
            ["start", "end", "bits_per_second"].map(|key| interval["sum"][key].as_f64());
        Some((start?, end?, rate? / 1e6))
    });
    let intervals: Vec<_> = intervals.collect();
    ensure!(intervals.len() > 4, "iperf3 failed: {}", result["error"]);
    // The last interval ends with the signal, and the first two are those of slow start.
    let paused = intervals[intervals.len() - 1].1 - (end_us - pause.from_us) as f64 / 1e6;
    let whole = intervals[2..intervals.len() - 1].iter();
    Ok(whole.map(|&(start, end, rate)| (start.midpoint(end) - paused, rate)).collect())
}

impl Throughput {
    fn samples(&self) -> Vec<f64> {
        let mut all: Vec<_> = self.runs.iter().flatten().map(|&(_, rate)| rate).collect();
        all.sort_by(f64::total_cmp);
        all
    }
}

/// `all` are of one direction, and begin with no migration.
pub fn section(all: &[Throughput]) -> Section {
    let (vm_is_sink, usual) = (all[0].vm_is_sink, quantile(&all[0].samples(), 0.5));
    let rates = [0.0, all.iter().flat_map(Throughput::samples).fold(1.0, f64::max) * 1.05];
    let course = Plot {
        title: String::new(),
        x: Axis::linear("seconds from the start of the pause", [-3.0, 3.0]),
        y: Axis::linear("Mbit/s", rates),
        series: all.iter().map(|it| Series::line(it.mechanism, it.runs[0].clone())).collect(),
    };
    let shares = all.iter().map(|it| {
        let (samples, count) = (it.samples(), it.samples().len() as f64);
        let below = (1..).zip(samples).map(|(rank, rate)| (rate, 100.0 * f64::from(rank) / count));
        Series::line(it.mechanism, below.collect())
    });
    let spread = Plot {
        title: String::new(),
        x: Axis::linear("Mbit/s", rates),
        y: Axis::linear("half seconds that were slower, %", [0.0, 100.0]),
        series: shares.collect(),
    };
    let rows = all.iter().map(|it| {
        let lowest = it.runs.iter().map(|run| run.iter().map(|it| it.1).fold(f64::MAX, f64::min));
        let dip = quantile(&lowest.collect::<Vec<_>>(), 0.5);
        let figures =
            [quantile(&it.samples(), 0.5), quantile(&it.samples(), 0.05), dip, 100.0 * dip / usual];
        let mut row = figures.map(|figure| format!("{figure:.0}")).to_vec();
        row.push(PAPER_DIPS[usize::from(vm_is_sink)][it.mechanism as usize].into());
        (Some(it.mechanism), it.mechanism.name().into(), row)
    });
    let (role, paper, captions) = match vm_is_sink {
        false => (
            "source",
            "Its 5th percentile is 2.2 Gbit/s when reactive, and 2.9 with SRv6.",
            ["Figure 6: throughput in the first run", "Figure 7: throughput in all runs"],
        ),
        true => (
            "sink",
            "Its 5th percentile is 0.6 Gbit/s when reactive, and 1.9 with SRv6.",
            ["Figure 8: throughput in the first run", "Figure 9: throughput in all runs"],
        ),
    };
    Section {
        title: format!("iperf3, with the VM as {role}"),
        about: format!(
            "Fifty flows with 2.5 ms added to their round trip, summed every half second at the client. The \
             emulated guest sets the pace, and runs slower while it is copied and for a moment afterwards. The \
             paper's guest reaches about 3.5 Gbit/s, so dips are also given as a share of the usual rate. {paper}"
        ),
        figures: captions
            .into_iter()
            .zip([course, spread].map(|plot| row(&[plot], 520.0)))
            .collect(),
        header: vec![
            "Median, Mbit/s",
            "5th percentile",
            "Dip, Mbit/s",
            "Dip, % of usual",
            "Paper, %",
        ],
        rows: rows.collect(),
    }
}
