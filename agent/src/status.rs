//! The routes of a forwarder's status socket.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::StatusCode,
    routing::{get, post},
};
use segue_api::{
    Argument, NetworkId, NetworkPrefix, NetworkRef,
    report::{GraphNode, LocationReport, Report, Upgrade},
    watch::{CaptureRequest, Filter, TraceRequest},
};
use segue_forwarder::{
    commands,
    srv6::StaticRoute,
    state::{Entry, Locations, Presence, WorkerState},
    uplinks,
    worker::{Workers, commands::GetLayout},
};
use segue_transport::{client::Refusal, metrics::Page};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch::Receiver};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};

use crate::{
    agent::NetworkIds,
    watch::{self, Matcher},
};

const SLICE: usize = 8192;

commands!(
    fn ListLocations(locations: &mut Locations, start: usize) -> Vec<(NetworkPrefix, Entry)> {
        locations.iter_from(start).take(SLICE).map(|(prefix, entry)| (prefix, *entry)).collect()
    }

    fn ListRoutes(state: &mut WorkerState) -> Vec<StaticRoute> {
        state.routes.clone()
    }

    fn MakeMatcher(
        state: &mut WorkerState,
        filter: Filter,
        network: Option<NetworkId>,
    ) -> Result<Matcher, String> {
        Matcher::new(filter, network, state)
    }
);

pub type Reply<T> = oneshot::Sender<Result<T, String>>;

pub enum Request {
    Reload(Reply<()>),
    Upgrade(Reply<Upgrade>),
}

pub type Refused = (StatusCode, Json<Refusal>);

pub fn refused(error: impl Into<String>) -> Refused {
    (StatusCode::CONFLICT, Json(Refusal { error: error.into() }))
}

type AddMetrics = dyn Fn(&mut Page) + Send + Sync;

/// A service's own routes and metrics.
#[derive(Clone, Default)]
pub struct Additions {
    pub routes: Router,
    pub metrics: Option<Arc<AddMetrics>>,
}

impl Additions {
    pub fn and(self, other: Self) -> Self {
        let both = [self.metrics, other.metrics];
        let metrics = move |page: &mut Page| both.iter().flatten().for_each(|add| add(page));
        Self { routes: self.routes.merge(other.routes), metrics: Some(Arc::new(metrics)) }
    }
}

#[derive(Clone)]
pub struct Status {
    additions: Additions,
    connected: Arc<AtomicBool>,
    networks: Receiver<NetworkIds>,
    workers: Workers,
    uplinks: uplinks::Handle,
    requests: mpsc::Sender<Request>,
    tracing: Arc<Semaphore>,
    capturing: Arc<Semaphore>,
}

impl Status {
    pub(super) fn new(
        workers: Workers,
        uplinks: uplinks::Handle,
        requests: mpsc::Sender<Request>,
        connected: Arc<AtomicBool>,
        networks: Receiver<NetworkIds>,
        additions: Additions,
    ) -> Self {
        let [tracing, capturing] = [1, 1].map(|turns| Arc::new(Semaphore::new(turns)));
        Self { additions, connected, networks, workers, uplinks, requests, tracing, capturing }
    }

    pub fn metrics(&self) -> Router {
        Router::new().route("/metrics", get(metrics)).with_state(self.clone())
    }

    pub fn routes(&self) -> Router {
        Router::new()
            .route("/v1/report", get(async |State(status): State<Self>| Json(status.report())))
            .route("/v1/locations", get(locations))
            .route("/v1/graph", get(graph))
            .route("/v1/trace", post(trace))
            .route("/v1/capture", post(capture))
            .route("/v1/reload", post(|status| ask(status, Request::Reload)))
            .route("/v1/upgrade", post(|status| ask(status, Request::Upgrade)))
            .with_state(self.clone())
            .merge(self.metrics())
            .merge(self.additions.routes.clone())
            .fallback(async || {
                let why =
                    "this daemon has no such path; ask a node of the other kind, or the controller";
                (StatusCode::NOT_FOUND, refused(why).1)
            })
    }

    fn report(&self) -> Report {
        let mut report = self.workers.report();
        report.connected = self.connected.load(Relaxed);
        self.uplinks.lock().describe(&mut report.uplinks);
        report
    }

    fn matcher(&self, filter: Filter) -> Result<Matcher, Refused> {
        let network = match &filter.network {
            None => None,
            Some(NetworkRef::Id(id)) => Some(*id),
            Some(NetworkRef::Name(name)) => {
                let unknown = || {
                    refused(format!(
                        "no network called {name} is known here; `segue network list` shows them"
                    ))
                };
                Some(*self.networks.borrow().get(name).ok_or_else(unknown)?)
            }
        };
        self.workers.first().run(MakeMatcher(filter, network)).map_err(refused)
    }
}

async fn metrics(State(status): State<Status>) -> Page {
    let mut page = super::metrics::page(&status.report());
    status.additions.metrics.iter().for_each(|add| add(&mut page));
    page
}

async fn graph(State(status): State<Status>) -> Json<Vec<GraphNode>> {
    Json(status.workers.first().run(GetLayout))
}

async fn locations(State(status): State<Status>) -> Result<Body, Refused> {
    let mut locations = Vec::new();
    // In slices, or a worker with a million of them would stop forwarding for too long.
    for start in (0..).step_by(SLICE) {
        locations.extend(status.workers.first().run(ListLocations(start)));
        if locations.len() < start + SLICE {
            break;
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let routes = status.workers.first().run(ListRoutes);
    let names: HashMap<_, _> =
        status.networks.borrow().iter().map(|(name, &id)| (id, name.clone())).collect();
    // A million of them take longer than the controller waits for a heartbeat.
    let text = tokio::task::spawn_blocking(move || {
        locations.retain(|(_, entry)| entry.presence != Presence::Away);
        let vms = locations.into_iter().map(|(network_prefix, entry)| {
            let argument = Argument { network: network_prefix.network, ..Argument::default() };
            (
                network_prefix,
                entry.policy.iter().flat_map(|policy| policy.sids(argument)).collect(),
                false,
            )
        });
        let all =
            vms.chain(routes.into_iter().map(|route| (route.network_prefix, route.segments, true)));
        let mut reports: Vec<_> = all
            .map(|(network_prefix, segments, configured)| LocationReport {
                network: network_prefix.network,
                network_name: names.get(&network_prefix.network).cloned(),
                address: network_prefix.prefix,
                segments,
                configured,
            })
            .collect();
        reports.sort_by_key(|report| (report.network, report.address));
        reports.dedup_by_key(|report| (report.network, report.address, report.configured));
        serde_json::to_vec(&reports).unwrap_or_default()
    });
    text.await.map(Body::from).map_err(|error| refused(error.to_string()))
}

async fn ask<T>(
    State(status): State<Status>,
    request: fn(Reply<T>) -> Request,
) -> Result<Json<T>, Refused> {
    let (reply, outcome) = oneshot::channel();
    let _ = status.requests.send(request(reply)).await;
    outcome.await.unwrap_or(Err("the daemon is ending".into())).map(Json).map_err(refused)
}

async fn trace(
    State(status): State<Status>,
    Json(TraceRequest { filter, count }): Json<TraceRequest>,
) -> Result<Body, Refused> {
    if !(1..=TraceRequest::MAX_COUNT).contains(&count) {
        return Err(refused(format!("a trace is of 1 to {} packets", TraceRequest::MAX_COUNT)));
    }
    let (turn, matcher) = (turn(&status.tracing, "trace").await?, status.matcher(filter)?);
    let (lines, body) = pipe();
    tokio::spawn(watch::trace::start(status.workers, turn, matcher, count, lines));
    Ok(body)
}

async fn capture(
    State(status): State<Status>,
    Json(request): Json<CaptureRequest>,
) -> Result<Body, Refused> {
    let matcher = status.matcher(request.filter.clone())?;
    let (turn, (file, body)) = (turn(&status.capturing, "capture").await?, pipe());
    tokio::spawn(watch::capture::start(status.workers, turn, matcher, request, file));
    Ok(body)
}

/// Waits a moment, for a reader that has just gone may not have been noticed yet.
async fn turn(turns: &Arc<Semaphore>, what: &str) -> Result<OwnedSemaphorePermit, Refused> {
    let turn = tokio::time::timeout(segue_api::channel::HEARTBEAT, turns.clone().acquire_owned());
    turn.await
        .ok()
        .and_then(Result::ok)
        .ok_or_else(|| refused(format!("another {what} is running")))
}

fn pipe() -> (mpsc::Sender<Vec<u8>>, Body) {
    let (sender, chunks) = mpsc::channel(4);
    (sender, Body::from_stream(ReceiverStream::new(chunks).map(Ok::<_, Infallible>)))
}
