//! `segue top`.

use std::{
    cmp::Reverse,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use clap::{Args, value_parser};
use segue_api::report::Report;
use segue_command::{
    access::Forwarder,
    output::{Output, row, table},
};
use serde::Serialize;

/// The most rows in each table of the text view.
const ROWS: usize = 10;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct TopArguments {
    /// The time between two views
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u64).range(100..=3_600_000))]
    interval_ms: u64,
    /// Stop after this many views
    #[arg(long, short, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    at: Forwarder,
}

/// Busiest first. Rates are packets a second.
#[derive(Serialize)]
struct View {
    connected: bool,
    held: u64,
    ports: Vec<PortRates>,
    drops: Vec<DropRate>,
}

#[derive(Serialize)]
struct PortRates {
    name: String,
    received_per_s: u64,
    sent_per_s: u64,
    held: u64,
}

#[derive(Serialize)]
struct DropRate {
    node: String,
    reason: String,
    per_s: u64,
}

pub async fn top(arguments: TopArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client();
    let (mut old, mut then) = (client.report().await?, Instant::now());
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        tokio::time::sleep(Duration::from_millis(arguments.interval_ms)).await;
        let (new, now) = (client.report().await?, Instant::now());
        let view = View::between(&old, &new, now - then);
        let text = match (output.json, io::stdout().is_terminal()) {
            (true, _) => serde_json::to_string(&view)?,
            (false, true) => format!("{CLEAR_SCREEN}{}", view.text()),
            (false, false) => view.text() + "\n",
        };
        if writeln!(io::stdout(), "{text}").is_err() {
            break;
        }
        (old, then) = (new, now);
    }
    Ok(())
}

/// Name, received, sent and held.
fn counts(report: &Report) -> impl Iterator<Item = (&str, [u64; 3])> {
    let uplinks = report.uplinks.iter().map(|it| (&*it.name, [it.received, it.sent, 0]));
    uplinks.chain(
        report.ports.iter().map(|it| (it.vm.as_str(), [it.from_guest, it.to_guest, it.held])),
    )
}

impl View {
    fn between(old: &Report, new: &Report, elapsed: Duration) -> Self {
        let rate =
            |new: u64, old| (new.saturating_sub(old) as f64 / elapsed.as_secs_f64()).ceil() as u64;
        let before: std::collections::HashMap<_, _> = counts(old).collect();
        let ports = counts(new).map(|(name, [received, sent, held])| {
            let [old_received, old_sent, _] = before.get(name).copied().unwrap_or_default();
            let (received_per_s, sent_per_s) = (rate(received, old_received), rate(sent, old_sent));
            PortRates { name: name.into(), received_per_s, sent_per_s, held }
        });
        let mut ports: Vec<_> = ports.collect();
        ports.sort_by_key(|port| Reverse((port.held, port.received_per_s + port.sent_per_s)));
        let drops = new.all_drops().map(|(node, reason, count)| {
            let before = old.all_drops().find(|other| (other.0, other.1) == (node, reason));
            let per_s = rate(count, before.map_or(0, |(.., count)| count));
            DropRate { node: node.into(), reason: reason.into(), per_s }
        });
        let mut drops: Vec<_> = drops.filter(|drop| drop.per_s > 0).collect();
        drops.sort_by_key(|drop| Reverse(drop.per_s));
        Self { connected: new.connected, held: new.totals.held, ports, drops }
    }

    fn text(&self) -> String {
        let ports = (self.ports.iter().take(ROWS))
            .map(|port| row![port.name, port.received_per_s, port.sent_per_s, port.held]);
        let drops =
            self.drops.iter().take(ROWS).map(|drop| row![drop.node, drop.reason, drop.per_s]);
        format!(
            "Controller {}, {} ports and uplinks, {} packets held\n\n{}\n\n{}",
            if self.connected { "connected" } else { "NOT CONNECTED" },
            self.ports.len(),
            self.held,
            table(["port", "received/s", "sent/s", "held"], ports),
            table(["dropped at", "reason", "packets/s"], drops),
        )
    }
}
