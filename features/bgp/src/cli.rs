//! `segue graft`, `sessions`, `show bgp` and `show routes`.

use std::{fs::File, io::Write, path::PathBuf};

use anyhow::Context;
use clap::{Args, Subcommand};
use segue_api::{Mode, Move, Name, Prefix};
use segue_command::{
    access::Controller,
    follow::see_through,
    output::{Output, joined, row, table},
};
use segue_transport::client::{self, Client};
use serde_json::json;

use crate::api::{BgpCalls, BgpReport, GraftRequest, RouteQuery};

#[derive(Subcommand)]
pub enum Command {
    /// Move a BGP session to another gateway, unnoticed by the peer; Ctrl-C cancels
    Graft(GraftArguments),
    /// List the BGP sessions that can be grafted, and where each runs
    Sessions(Controller),
}

#[derive(Subcommand)]
pub enum Topic {
    /// A gateway's BGP sessions
    Bgp,
    /// The routes that a gateway has learned by BGP
    Routes(RouteArguments),
}

#[derive(Args)]
pub struct GraftArguments {
    /// The session's name, as `segue sessions` lists it
    session: Name,
    /// The gateway that is to take it
    gateway: Name,
    /// zero-loss, or for comparison reactive, which shuts the session down and sets it up again
    #[arg(long, default_value_t)]
    mode: Mode,
    #[command(flatten)]
    at: Controller,
}

#[derive(Args)]
pub struct RouteArguments {
    /// Only those of this session
    #[arg(long, value_name = "NAME")]
    session: Option<Name>,
    /// Only those that overlap this prefix or address
    #[arg(long)]
    prefix: Option<Prefix>,
    /// Write the accepted and the announced ones to this file, as MRT
    #[arg(long, value_name = "FILE")]
    mrt: Option<PathBuf>,
}

pub async fn run(command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Graft(arguments) => graft(arguments, output).await,
        Command::Sessions(at) => sessions(at, output).await,
    }
}

pub async fn show(topic: Topic, daemon: &Client, output: Output) -> anyhow::Result<()> {
    match topic {
        Topic::Bgp => speaker(&daemon.bgp().await?, output),
        Topic::Routes(arguments) => routes(daemon, arguments, output).await,
    }
}

/// Begins one step of a gateway's drain.
pub async fn graft_to(client: &Client, session: Name, to: Name) -> client::Result<Move> {
    client.start_graft(&GraftRequest { session, to, mode: Mode::default() }).await
}

async fn graft(
    GraftArguments { session, gateway, mode, at }: GraftArguments,
    output: Output,
) -> anyhow::Result<()> {
    let (client, request) = (at.client()?, GraftRequest { session, to: gateway, mode });
    see_through(&client, client.start_graft(&request).await?, output).await
}

fn speaker(report: &BgpReport, output: Output) -> anyhow::Result<()> {
    output.result(report, || {
        let BgpReport { asn, router_id, serving, installed, sessions } = report;
        let rows = sessions.iter().map(|it| {
            let seconds = it.since_us.map(|since| segue_api::unix_micros().saturating_sub(since) / 1_000_000);
            let up = seconds.map(|it| format!("{}:{:02}:{:02}", it.div_euclid(3600), it / 60 % 60, it % 60));
            let why = it.last_error.as_deref().unwrap_or_default();
            row![it.name, it.peer, it.peer_asn, it.state, joined(up, "-"), it.accepted, it.announced, it.counts.drops, why]
        });
        format!(
            "AS {asn}, router {router_id}: the VM prefixes are {}, and {installed} learned routes are in force\n\n{}",
            if *serving { "announced" } else { "withheld" },
            table(["session", "peer", "AS", "state", "up for", "accepted", "announced", "drops", "last error"], rows)
        )
    })
}

async fn routes(client: &Client, arguments: RouteArguments, output: Output) -> anyhow::Result<()> {
    let query = RouteQuery { session: arguments.session, prefix: arguments.prefix };
    if let Some(path) = arguments.mrt {
        let mut dump = Vec::new();
        client.stream("/v1/bgp/dump", &query, || {}, |bytes| dump.write_all(bytes).is_ok()).await?;
        let written = File::create(&path).and_then(|mut file| file.write_all(&dump));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        let value = json!({"file": path, "bytes": dump.len()});
        return output
            .result(&value, || format!("Wrote {} bytes to {}", dump.len(), path.display()));
    }
    #[derive(serde::Serialize)]
    struct Listing<T> {
        routes: T,
    }
    let routes = &client.routes(&query).await?;
    output.result(&Listing { routes }, || {
        let rows = routes.iter().map(|it| {
            let best = if it.best { "*" } else { "" };
            row![
                it.prefix,
                best,
                it.session,
                it.next_hop,
                it.local_pref,
                joined(it.med, "-"),
                it.as_path
            ]
        });
        table(["prefix", "best", "session", "next hop", "local pref", "MED", "AS path"], rows)
    })
}

async fn sessions(at: Controller, output: Output) -> anyhow::Result<()> {
    let sessions = at.client()?.sessions().await?;
    output.result(&json!({"sessions": sessions}), || {
        let rows = (sessions.iter()).map(|it| {
            row![it.name, it.peer, it.peer_asn, it.gateway, joined(&it.configured_on, "-")]
        });
        table(["session", "peer", "AS", "runs on", "configured on"], rows)
    })
}
