//! Short connections to Apache: the paper's figures 4 and 5.

use std::time::Duration;

use serde::Serialize;

use super::{
    page::Section,
    plot::{Axis, Plot, Series, row},
    trial::{Mechanism, Trials, VM},
};
use crate::{quantile, traffic::Page};

const PAPER_RATE: u32 = 1500;
/// An emulated guest that is being migrated does about this share of what it does otherwise.
const SUSTAINED: f64 = 0.4;
const MARGIN: Duration = Duration::from_millis(1200);
const PAPER_SLOW: [[&str; 4]; 2] =
    [["–", "over 19", "under 4", "under 0.7"], ["–", "over 19", "under 4", "0.4"]];

#[derive(Serialize)]
pub struct Requests {
    page: Page,
    pub mechanism: Mechanism,
    /// The requests a second that the guest answers at most, and those that it was offered.
    capacity: u32,
    rate: u32,
    pub failed: u64,
    pub syn_retransmissions: u64,
    /// Of all runs, in order.
    pub response_ms: Vec<f64>,
}

pub fn run(trials: &Trials<'_>) -> anyhow::Result<Vec<Requests>> {
    let (lab, mut all) = (trials.lab, Vec::new());
    for page in [Page::Static, Page::Dynamic] {
        let capacity = lab.web_capacity("client", VM, page)?;
        let rate = ((f64::from(capacity) * SUSTAINED) as u32).clamp(1, PAPER_RATE);
        let workload = format!("{page:?} HTTP at {rate} requests/s");
        let runs = trials.repeat(&workload, &Mechanism::PAPER, |mechanism| {
            trials
                .migrate_under(mechanism, MARGIN, || lab.browse("client", VM, page, rate))?
                .0
                .finish()
        })?;
        all.extend(runs.into_iter().map(|(mechanism, runs)| {
            let times = runs.iter().flat_map(|run| &run.micros).map(|&us| us as f64 / 1000.0);
            let mut response_ms: Vec<_> = times.collect();
            response_ms.sort_by(f64::total_cmp);
            let failed = runs.iter().map(|run| run.failed).sum();
            let syn_retransmissions = runs.iter().map(|run| run.syn_retransmissions).sum();
            Requests { page, mechanism, capacity, rate, failed, syn_retransmissions, response_ms }
        }));
    }
    anyhow::ensure!(all.iter().all(|it| !it.response_ms.is_empty()), "Apache answered nothing");
    Ok(all)
}

/// `all` are of one page.
pub fn section(all: &[Requests]) -> Section {
    let Requests { page, capacity, rate, .. } = all[0];
    let series = all.iter().map(|it| {
        let count = it.response_ms.len() as f64;
        let slower = (0..)
            .zip(&it.response_ms)
            .map(|(rank, &ms)| (ms, 100.0 - 100.0 * f64::from(rank) / count));
        Series::line(it.mechanism, slower.collect())
    });
    let plot = Plot {
        title: String::new(),
        x: Axis::logarithmic("response time, ms", [1.0, 10_000.0]),
        y: Axis::logarithmic("requests that took longer, %", [0.01, 100.0]),
        series: series.collect(),
    };
    let rows = all.iter().map(|it @ Requests { response_ms: times, .. }| {
        let slow = times.iter().filter(|&&ms| ms > 1000.0).count() as f64 / times.len() as f64;
        let mut row = [times.len() as u64, it.failed, it.syn_retransmissions]
            .map(|it| it.to_string())
            .to_vec();
        row.extend([
            format!("{:.2}", 100.0 * slow),
            PAPER_SLOW[page as usize][it.mechanism as usize].into(),
        ]);
        row.extend([0.5, 0.99, 1.0].map(|share| format!("{:.0}", quantile(times, share))));
        (Some(it.mechanism), it.mechanism.name().into(), row)
    });
    let (what, caption) = match page {
        Page::Static => ("a file of 12 KiB", "Figure 4: response times"),
        Page::Dynamic => (
            "a page that it puts together from copies of that file, four on average",
            "Figure 5: response times",
        ),
    };
    Section {
        title: format!("{page:?} HTTP"),
        about: format!(
            "Apache serves {what}, on one connection for each request. Requests arrive as a Poisson process \
             at {rate} a second; the paper has {PAPER_RATE}. The guest answers at most {capacity} a second, and is \
             offered up to {:.0}% of that, since it is slower while it is migrated. A lost SYN costs a second.",
            100.0 * SUSTAINED
        ),
        figures: vec![(caption, row(&[plot], 760.0))],
        header: vec![
            "Answered",
            "Failed",
            "SYNs sent again",
            "Over 1 s, %",
            "Paper, %",
            "Median, ms",
            "99th, ms",
            "Longest, ms",
        ],
        rows: rows.collect(),
    }
}
