//! `segue lab bench`.

use std::path::PathBuf;

use clap::{
    Args,
    builder::{PossibleValue, PossibleValuesParser},
};
use segue_api::Name;
use segue_command::output::{Output, joined, progress, row, table};
use segue_lab::bench::{self, Latency, Measured, Outcome, Setting, Unit};

#[derive(Args)]
pub struct BenchArguments {
    /// Fewer and shorter rounds
    #[arg(long)]
    quick: bool,
    /// Run only this case; may be repeated
    #[arg(long, value_name = "NAME", value_parser = case_names())]
    case: Vec<String>,
    /// Measure VPP too: its vpp program, with vppctl beside it
    #[arg(long, value_name = "PATH")]
    vpp: Option<PathBuf>,
    /// Also print Segue's cycles in each node
    #[arg(long)]
    profile: bool,
}

fn case_names() -> PossibleValuesParser {
    bench::all().map(|case| PossibleValue::new(case.name).help(case.about)).into()
}

pub fn run(arguments: BenchArguments, lab: &Name, output: Output) -> anyhow::Result<()> {
    if cfg!(debug_assertions) {
        progress("This is not a release build, so Segue is slower than it should be");
    }
    let (program, vpp) = (&std::env::current_exe()?, arguments.vpp.as_deref());
    let setting = Setting { lab, program, vpp, quick: arguments.quick, progress: &progress };
    let outcome = bench::run(&setting, &arguments.case)?;
    output.result(&outcome, || text(&outcome, arguments.profile))
}

fn text(Outcome { cases, latency, findings }: &Outcome, with_profile: bool) -> String {
    let header = ["case", "unit", "Segue", "peers", "ratio", "quartiles", "target", "met"];
    let ratios = table(header, cases.iter().map(case_row));
    let rows =
        latency.iter().map(|&Latency { switch, from_idle, median_us, p99_us, p999_us, .. }| {
            let [median, p99, p999] = [median_us, p99_us, p999_us].map(|us| format!("{us:.1}"));
            row![if from_idle { "from idle" } else { "polling" }, switch, median, p99, p999]
        });
    let times = table(["round trip, µs", "switch", "median", "99%", "99.9%"], rows);

    let mut parts: Vec<_> = [ratios, times]
        .into_iter()
        .chain(findings.tables())
        .filter(|it| it.contains('\n'))
        .collect();
    for Measured { name, comparison, .. } in cases {
        if let Some(us) = comparison.first_packet_us {
            parts.push(format!(
                "The first released packet came {us:.0} µs after the rings started."
            ));
        }
        if with_profile && !comparison.profile.is_empty() {
            let costs = comparison.profile.iter().map(|(node, cost)| format!("{node} {cost:.1}"));
            parts.push(format!("{name}, cycles/packet: {}", joined(costs, "")));
        }
    }
    if cases.iter().any(|case| !case.comparison.peer_measured) {
        parts.push("The graph cases have no ratio without VPP; --vpp measures it.".into());
    }
    format!("\n{}", parts.join("\n\n"))
}

fn case_row(Measured { name, comparison: it, target, met }: &Measured) -> [String; 8] {
    let (unit, digits) = if it.unit == Unit::Cycles { ("cycles/packet", 0) } else { ("Mpps", 2) };
    row![
        name,
        unit,
        format!("{:.digits$}", it.ours),
        joined(it.peers.iter().map(|(name, figure)| format!("{name} {figure:.digits$}")), "-"),
        it.ratio.map_or("-".into(), |ratio| format!("{ratio:.2}")),
        it.spread.map_or("-".into(), |[low, high]| format!("{low:.2} to {high:.2}")),
        format!("{target:.2}"),
        met.map_or("-", bench::verdict),
    ]
}
