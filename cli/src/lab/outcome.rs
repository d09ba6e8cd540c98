//! What `segue lab run` prints: a table for each kind of thing that the scenario has counted.

use segue_command::output::{row, table};
use segue_lab::{
    scenarios::{Outcome, StreamOutcome, sites::Signal},
    traffic::Tally,
};

pub fn tables(outcome: &Outcome) -> String {
    let rows = outcome.flows.iter().map(|flow| {
        let Tally { sent, lost, duplicated, reordered, corrupted, .. } = flow.tally;
        row![flow.name, flow.packets_per_second, sent, lost, duplicated, reordered, corrupted]
    });
    let flows =
        table(["flow", "packets/s", "sent", "lost", "duplicated", "reordered", "corrupted"], rows);
    let rows = outcome.tcp.iter().map(|StreamOutcome { name, transfer }| {
        row![name, transfer.bytes, if transfer.is_whole() { "the same" } else { "DIFFERENT" }]
    });
    let tcp = table(["TCP", "bytes each way", "SHA-256"], rows);
    let rows =
        outcome.refused.iter().map(|it| row![it.name, it.sent, it.arrived, it.dropped, it.reason]);
    let refused = table(["forbidden packet", "sent", "arrived", "dropped", "drop reason"], rows);
    let rows = outcome.upgrades.iter().map(|it| {
        row![it.node, it.when, it.upgrade.held, format!("{:.1} ms", it.upgrade.gap_us as f64 / 1e3)]
    });
    let upgrades = table(["upgraded", "when", "packets held", "gap"], rows);
    let rows = outcome.daemons.iter().map(|it| {
        row![
            it.daemon,
            it.before.descriptors,
            it.after.descriptors,
            it.before.memory_kib,
            it.after.memory_kib
        ]
    });
    let daemons = table(["daemon", "descriptors", "at the end", "KiB", "at the end"], rows);

    let rows = outcome.redirections.iter().map(|it| {
        let signal =
            if it.signal == Signal::Smr { "Solicit-Map-Request" } else { "Change Priority" };
        let [away, outage, convergence, longest] =
            [it.round_trip_ms, it.outage_ms, it.convergence_ms, it.longest_round_trip_ms]
                .map(|ms| format!("{ms} ms"));
        row![it.mode, signal, away, it.tally.lost, it.tally.reordered, outage, convergence, longest]
    });
    let redirections = table(
        [
            "mode",
            "client told by",
            "away",
            "lost",
            "reordered",
            "outage",
            "convergence",
            "longest trip",
        ],
        rows,
    );

    let tables = [flows, tcp, refused, upgrades, redirections, daemons]
        .into_iter()
        .chain(outcome.findings.tables())
        .filter(|table| table.lines().count() > 1);
    tables.collect::<Vec<_>>().join("\n\n")
}
