//! `segue sites` and `segue show lisp`.

use clap::Subcommand;
use segue_api::sites::Rloc;
use segue_command::{
    access::Controller,
    output::{Output, joined, row, table},
};
use segue_transport::client::Client;
use serde_json::json;

use crate::api::LispCalls;

#[derive(Subcommand)]
pub enum Command {
    /// List the sites that VMs can move to
    Sites(Controller),
}

#[derive(Subcommand)]
pub enum Topic {
    /// A gateway's LISP registrations, map cache and messages
    Lisp,
}

fn rlocs(all: &[Rloc]) -> String {
    joined(all.iter().map(|it| format!("{} ({}/{})", it.address, it.priority, it.weight)), "-")
}

pub async fn run(Command::Sites(at): Command, output: Output) -> anyhow::Result<()> {
    let sites = at.client()?.sites().await?;
    output.result(&json!({"sites": sites}), || {
        let rows = sites
            .iter()
            .map(|it| row![it.name, if it.connected { "yes" } else { "no" }, rlocs(&it.rlocs)]);
        table(["site", "connected", "RLOCs (priority/weight)"], rows)
    })
}

pub async fn show(Topic::Lisp: Topic, daemon: &Client, output: Output) -> anyhow::Result<()> {
    let report = &daemon.lisp().await?;
    output.result(report, || {
        let database = report.database.iter().map(|it| {
            let state = match (it.here, it.registered) {
                (true, true) => "registered",
                (true, false) => "not registered",
                (false, _) => "in another site",
            };
            row![it.prefix, state, rlocs(&it.rlocs), it.clients.len()]
        });
        let cache = report.cache.iter().map(|it| {
            row![it.prefix, it.action, rlocs(&it.rlocs), format!("{} s", it.expires_in_s)]
        });
        let counts =
            [("received", &report.received), ("sent", &report.sent), ("ignored", &report.ignored)];
        let counts = counts
            .iter()
            .flat_map(|(fate, all)| all.iter().map(move |(of, count)| row![fate, of, count]));
        [
            table(["VM prefix", "state", "RLOCs (priority/weight)", "clients"], database),
            table(["cached", "action", "RLOCs (priority/weight)", "expires in"], cache),
            table(["messages", "type or reason", "count"], counts),
        ]
        .join("\n\n")
    })
}
