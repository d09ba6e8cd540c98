//! The report as one HTML page that needs nothing else.

use serde::Serialize;

use super::{Report, http, iperf, ping, sites, sweep, trial::Mechanism};
use crate::traffic::Tally;

const DELAY_TARGET_MS: f64 = 5.0;

/// One workload.
pub struct Section {
    pub title: String,
    pub about: String,
    /// Each caption, and its SVG.
    pub figures: Vec<(&'static str, String)>,
    pub header: Vec<&'static str>,
    pub rows: Vec<(Option<Mechanism>, String, Vec<String>)>,
}

/// What zero-loss aims at.
#[derive(Serialize)]
pub struct Target {
    pub aim: &'static str,
    pub measured: String,
    pub met: bool,
}

pub fn targets(report: &Report) -> Vec<Target> {
    let mut all = Vec::new();
    if let Some(pings) = report.ping.iter().find(|it| it.mechanism == Mechanism::ZeroLoss) {
        let (tally, beyond) = (pings.tally, pings.delay_beyond_pause_ms);
        all.push(Target {
            aim: "No ping is lost, duplicated or reordered",
            measured: format!(
                "{} of {}",
                tally.lost + tally.duplicated + tally.reordered,
                tally.sent
            ),
            met: tally.is_whole() && tally.reordered == 0,
        });
        all.push(Target {
            aim: "The longest delay exceeds QEMU's pause by under 5 ms",
            measured: format!("{beyond:.1} ms"),
            met: beyond < DELAY_TARGET_MS,
        });
    }
    let requests = report.http.iter().filter(|it| it.mechanism == Mechanism::ZeroLoss);
    let counts =
        requests.map(|it| [it.syn_retransmissions, it.failed, it.response_ms.len() as u64]);
    if let Some([again, failed, answered]) = counts.reduce(|a, b| [0, 1, 2].map(|at| a[at] + b[at]))
    {
        all.push(Target {
            aim: "No HTTP request sends its SYN again",
            measured: format!("{again} of {}", answered + failed),
            met: again + failed == 0,
        });
    }
    let crossings = report.sites.iter().filter(|it| it.mode == segue_api::Mode::ZeroLoss);
    all.extend(crossings.map(|it| it.tally).reduce(Tally::plus).map(|tally| Target {
        aim: "No ping is lost or duplicated between sites",
        measured: format!("{} of {}", tally.lost + tally.duplicated, tally.sent),
        met: tally.is_whole(),
    }));
    all
}

pub fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn cells(tag: &str, texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    texts.into_iter().map(|text| format!("<{tag}>{}</{tag}>", escaped(text.as_ref()))).collect()
}

impl Section {
    fn html(self) -> String {
        let figures = self.figures.iter().map(|(caption, svg)| {
            format!("<figure>{svg}<figcaption>{}</figcaption></figure>", escaped(caption))
        });
        let rows = self.rows.into_iter().map(|(mechanism, name, row)| {
            let swatch =
                mechanism.map(|it| format!(r#"<i style="background:{}"></i>"#, it.colour()));
            let class = if mechanism == Some(Mechanism::ZeroLoss) { "ours" } else { "other" };
            let (swatch, name, row) =
                (swatch.unwrap_or_default(), escaped(&name), cells("td", row));
            format!(r#"<tr class="{class}"><th scope="row">{swatch}{name}</th>{row}</tr>"#)
        });
        format!(
            r#"<section><h2>{}</h2><p>{}</p><div class="figures">{}</div>
<div class="table"><table><thead><tr><td></td>{}</tr></thead><tbody>{}</tbody></table></div></section>
"#,
            escaped(&self.title),
            escaped(&self.about),
            figures.collect::<String>(),
            cells("th", self.header),
            rows.collect::<String>(),
        )
    }
}

pub fn html(report: &Report) -> String {
    let of_each = Mechanism::PAPER.len();
    let sections = ((!report.ping.is_empty()).then(|| ping::section(&report.ping)).into_iter())
        .chain(report.http.chunks(of_each).map(http::section))
        .chain(report.iperf.chunks(of_each).map(iperf::section))
        .chain((!report.sweep.is_empty()).then(|| sweep::section(&report.sweep)))
        .chain((!report.sites.is_empty()).then(|| sites::section(&report.sites)));
    let targets = report.targets.iter().map(|Target { aim, measured, met }| {
        let verdict = if *met { "met" } else { "missed" };
        format!(
            r#"<li class="{verdict}"><b>{}</b>{}<span>Target {verdict}</span></li>"#,
            escaped(measured),
            escaped(aim)
        )
    });
    format!(
        r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Segue: live migration under load</title><style>{}</style>
<main><h1>Live migration under load</h1>
<p>Section IV of “Zero-Loss Virtual Machine Migration with IPv6 Segment Routing”, by Desmouceaux, Townsley and
Clausen, run on Segue {} with a real guest. Figures have the paper's numbers.</p>
<p class="small">{}. Runs of each workload and mechanism: {}. The paper has three machines; here the client, the
switches and both QEMUs share one.</p>
<ul class="targets">{}</ul>
<dl><dt>Reactive<dd>The gateway steers to the new host once QEMU has finished.
<dt>SRv6 without buffer<dd>Packets go through both hosts, and are dropped while the VM is paused.
<dt>Zero-loss<dd>The same, but they are held, and released in order. This is what Segue does.</dl>
{}</main></html>
"#,
        include_str!("page.css"),
        report.version,
        escaped(&report.machine),
        report.repeats,
        targets.collect::<String>(),
        sections.map(Section::html).collect::<String>(),
    )
}
