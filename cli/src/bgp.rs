//! `segue show bgp`, `show routes` and `sessions`.

use std::{fs::File, io::Write, path::PathBuf};

use anyhow::Context;
use clap::Args;
use segue_api::{
    Name, Prefix,
    bgp::{BgpReport, RouteQuery},
    client::Client,
};
use serde_json::json;

use crate::{
    access::Controller,
    output::{Output, joined, row, table},
};

#[derive(Args)]
#[command(next_help_heading = "For routes")]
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

impl RouteArguments {
    pub fn only_address(&self) -> Option<std::net::IpAddr> {
        let prefix = self.prefix.filter(|_| self.session.is_none() && self.mrt.is_none());
        prefix.map(|prefix| prefix.first().to_canonical())
    }

    pub fn are_given(&self) -> bool {
        self.session.is_some() || self.prefix.is_some() || self.mrt.is_some()
    }
}

pub fn show(report: &BgpReport, output: Output) -> anyhow::Result<()> {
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

pub async fn routes(
    client: &Client,
    arguments: RouteArguments,
    output: Output,
) -> anyhow::Result<()> {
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

pub async fn sessions(at: Controller, output: Output) -> anyhow::Result<()> {
    let sessions = at.client()?.sessions().await?;
    output.result(&json!({"sessions": sessions}), || {
        let rows = (sessions.iter()).map(|it| {
            row![it.name, it.peer, it.peer_asn, it.gateway, joined(&it.configured_on, "-")]
        });
        table(["session", "peer", "AS", "runs on", "configured on"], rows)
    })
}
