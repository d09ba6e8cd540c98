//! The LISP paper's figure 9: outage and convergence in a move between sites.

use segue_api::Mode;

use super::{
    page::Section,
    plot::{Axis, Mark, Plot, Series, row},
};
use crate::{
    Lab, quantile,
    scenarios::{
        Outcome,
        sites::{Course, Redirection, Signal},
    },
    sites::{FAR_MS, NEAR_MS},
};

/// The medians in the paper's text, for its clients in Sophia Antipolis and Hanoi.
const PAPER_OUTAGE_MS: [(Signal, [f64; 2]); 2] =
    [(Signal::Smr, [320.0, 1200.0]), (Signal::Cp, [260.0, 1000.0])];
/// It gives convergence as a range of shares of the outage.
const PAPER_CONVERGENCE: [[f64; 2]; 2] = [[1.0 / 3.0, 0.5], [1.0 / 6.0, 1.0 / 3.0]];
const DISTANCES: [u64; 2] = [NEAR_MS, FAR_MS];
const COLOURS: [[&str; 2]; 2] = [["#d55e00", "#f2c4a0"], ["#0072b2", "#a9d1e8"]];
const ZERO_LOSS_COLOUR: &str = "#009e73";

pub fn run(lab: &Lab, repeats: usize, progress: &dyn Fn(&str)) -> anyhow::Result<Vec<Redirection>> {
    let (mut course, mut outcome) = (Course::begin(lab)?, Outcome::default());
    for mode in [Mode::ZeroLoss, Mode::Reactive] {
        progress(&format!("Moves between sites, {mode}"));
        (0..2 * repeats).try_for_each(|_| course.trial(mode, false, &mut outcome))?;
    }
    anyhow::ensure!(outcome.broken.is_empty(), "{}", outcome.broken.join("; "));
    Ok(outcome.redirections)
}

fn label(signal: Signal) -> &'static str {
    if signal == Signal::Smr { "SMR" } else { "CP" }
}

fn plot(y: Axis, lines: impl Iterator<Item = (String, &'static str, [f64; 2])>) -> String {
    let series = lines.flat_map(|(name, colour, values)| {
        let points: Vec<_> = DISTANCES.map(|ms| ms as f64).into_iter().zip(values).collect();
        [
            Series { name, colour, mark: Mark::Line, points: points.clone() },
            Series { name: String::new(), colour, mark: Mark::Points, points },
        ]
    });
    let x = Axis::linear("the client's round trip, ms", [0.0, 320.0]);
    row(&[Plot { title: String::new(), x, y, series: series.collect() }], 560.0)
}

pub fn section(all: &[Redirection]) -> Section {
    let of = |mode, signal, ms| {
        all.iter().filter(move |it| (it.mode, it.signal, it.round_trip_ms) == (mode, signal, ms))
    };
    let median = |mode, signal, ms, value: fn(&Redirection) -> u64| {
        quantile(&of(mode, signal, ms).map(|it| value(it) as f64).collect::<Vec<_>>(), 0.5)
    };
    let (mut outages, mut convergences, mut rows) = (Vec::new(), Vec::new(), Vec::new());
    for (((signal, paper), shares), [ours, theirs]) in
        PAPER_OUTAGE_MS.into_iter().zip(PAPER_CONVERGENCE).zip(COLOURS)
    {
        let (name, reactive) =
            (label(signal), |value| DISTANCES.map(|ms| median(Mode::Reactive, signal, ms, value)));
        outages.push((name.into(), ours, reactive(|it| it.outage_ms)));
        outages.push((format!("{name}, paper"), theirs, paper));
        convergences.push((name.into(), ours, reactive(|it| it.convergence_ms)));
        convergences.push((
            format!("{name}, paper"),
            theirs,
            paper.map(|ms| ms * (shares[0] + shares[1]) / 2.0),
        ));
        for (ms, paper) in DISTANCES.into_iter().zip(paper) {
            let [least, most] = shares.map(|share| share * paper);
            let none = || "-".to_owned();
            let figures = vec![
                none(),
                none(),
                format!("{paper} ms"),
                format!("{least:.0} to {most:.0} ms"),
                none(),
                none(),
            ];
            rows.push((None, format!("{name}, {ms} ms away, paper"), figures));
            for mode in [Mode::Reactive, Mode::ZeroLoss] {
                let sum = |count: fn(&Redirection) -> u64| {
                    of(mode, signal, ms).map(count).sum::<u64>().to_string()
                };
                let time = |value| format!("{} ms", median(mode, signal, ms, value));
                let figures = vec![
                    sum(|it| it.tally.lost),
                    sum(|it| it.tally.reordered),
                    time(|it| it.outage_ms),
                    time(|it| it.convergence_ms),
                    time(|it| it.pause_ms.unwrap_or(0)),
                    time(|it| it.longest_round_trip_ms),
                ];
                let mechanism =
                    (mode == Mode::ZeroLoss).then_some(super::trial::Mechanism::ZeroLoss);
                rows.push((mechanism, format!("{name}, {ms} ms away, {mode}"), figures));
            }
        }
    }
    let zero_loss = all.iter().filter(|it| it.mode == Mode::ZeroLoss);
    let worst =
        |ms| zero_loss.clone().filter(|it| it.round_trip_ms == ms).map(|it| it.outage_ms).max();
    outages.push((
        "Zero-loss".into(),
        ZERO_LOSS_COLOUR,
        DISTANCES.map(|ms| worst(ms).unwrap_or(0) as f64),
    ));
    let axis = |label, lines: &[(_, _, [f64; 2])]| {
        Axis::linear(label, [0.0, 1.1 * lines.iter().flat_map(|line| line.2).fold(1.0, f64::max)])
    };
    Section {
        title: "Between sites, over LISP".into(),
        about: "The guest moves between two sites 30 ms apart, as in “Achieving Sub-Second Downtimes in Large-Scale \
            Virtual Machine Migrations with LISP”, by Raad and others. A client behind Open Overlay Router is \
            redirected by a Solicit-Map-Request (SMR), and one behind Segue by a Change Priority (CP). Times are medians. \
            The paper's are from its text, for real sites; it gives convergence as a range, whose middle is plotted."
            .into(),
        figures: vec![
            ("The longest time in which pings were lost", plot(axis("outage, ms", &outages), outages.into_iter())),
            ("From the Change Priority to the client's redirection", plot(axis("convergence, ms", &convergences), convergences.into_iter())),
        ],
        header: vec!["Lost", "Reordered", "Outage", "Convergence", "Pause", "Longest round trip"],
        rows,
    }
}
