//! BGP's routes on the status socket, and its metrics.

use std::{sync::Arc, time::Instant};

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use segue_agent::{Additions, Refused, refused};
use segue_transport::metrics::Page;

use super::{
    service::Remote,
    speaker::Listed,
    wire::{
        Encoder,
        mrt::{self, Rib},
    },
};
use crate::api::{BgpReport, RouteQuery, RouteReport, SessionReport};

type Metric = (&'static str, &'static str, fn(&SessionReport) -> u64);

const OF_SESSIONS: [Metric; 8] = [
    ("bgp_established", "Whether the session is up.", |it| (it.state == "established").into()),
    ("bgp_accepted_routes", "Routes from the peer.", |it| it.accepted),
    ("bgp_announced_routes", "Routes to the peer.", |it| it.announced),
    ("bgp_updates_received_total", "UPDATEs from the peer.", |it| it.counts.updates_received),
    ("bgp_updates_sent_total", "UPDATEs to the peer.", |it| it.counts.updates_sent),
    ("bgp_malformed_updates_total", "UPDATEs with a bad attribute.", |it| it.counts.malformed),
    ("bgp_rejected_routes_total", "Routes that were not accepted.", |it| it.counts.rejected),
    ("bgp_drops_total", "How often the session went down.", |it| it.counts.drops),
];

pub fn additions(remote: Remote) -> Additions {
    let routes = Router::new()
        .route("/v1/bgp", get(async |State(remote)| aside(move || report(&remote)).await.map(Json)))
        .route("/v1/bgp/routes", post(|remote, query| listing(remote, query, as_json)))
        .route("/v1/bgp/dump", post(|remote, query| listing(remote, query, as_mrt)))
        .with_state(remote.clone());
    let metrics = move |page: &mut Page| {
        let Ok(BgpReport { serving, installed, sessions, .. }) = report(&remote) else { return };
        page.one("bgp_serving", "Whether the VM prefixes are announced.", serving.into());
        page.one("bgp_installed_routes", "Learned routes that steer traffic.", installed);
        for (name, help, value) in OF_SESSIONS {
            page.add(
                name,
                help,
                ["session"],
                sessions.iter().map(|it| ([it.name.as_str()], value(it))),
            );
        }
    };
    Additions { routes, metrics: Some(Arc::new(metrics)) }
}

/// A full table takes longer than the controller waits for a heartbeat.
async fn aside<T: Send + 'static>(
    job: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Result<T, Refused> {
    let outcome = tokio::task::spawn_blocking(job).await.map_err(anyhow::Error::from);
    outcome.flatten().map_err(|error| refused(format!("{error:#}")))
}

fn report(remote: &Remote) -> anyhow::Result<BgpReport> {
    let report = remote.ask(|shell| shell.speaker.report(Instant::now()))?;
    anyhow::ensure!(report.asn != 0, "this gateway's configuration has no [bgp] table");
    Ok(report)
}

async fn listing(
    State(remote): State<Remote>,
    Json(query): Json<RouteQuery>,
    write: fn(&[Listed]) -> anyhow::Result<Vec<u8>>,
) -> Result<Vec<u8>, Refused> {
    aside(move || {
        report(&remote)?;
        write(&remote.ask(move |shell| shell.speaker.list(&query))?.map_err(anyhow::Error::msg)?)
    })
    .await
}

fn as_json(listed: &[Listed]) -> anyhow::Result<Vec<u8>> {
    let routes = listed.iter().flat_map(|Listed { session, learned, .. }| {
        learned.iter().map(|(prefix, path, best)| RouteReport {
            prefix: *prefix,
            session: session.name.clone(),
            best: *best,
            next_hop: path.next_hop.to_canonical(),
            as_path: path.as_path.to_string(),
            local_pref: super::speaker::preference(session, path),
            med: path.med,
        })
    });
    let mut routes: Vec<_> = routes.collect();
    routes.sort_by_key(|route| (route.prefix, !route.best));
    Ok(serde_json::to_vec(&routes)?)
}

fn as_mrt(listed: &[Listed]) -> anyhow::Result<Vec<u8>> {
    let (mut output, time) = (Vec::new(), (segue_api::unix_micros() / 1_000_000) as u32);
    for Listed { session, learned, announced } in listed {
        let writer = mrt::Writer::new(session, time);
        for (rib, routes) in [(Rib::In, learned), (Rib::Out, announced)] {
            let mut encoder = Encoder::default();
            routes.iter().for_each(|(prefix, path, _)| encoder.add(*prefix, Some(path)));
            encoder.finish(true, |update| writer.write(rib, update, &mut output));
        }
    }
    Ok(output)
}
