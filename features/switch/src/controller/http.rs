//! The routes about switches, and about moving a network.

use std::time::{Duration, Instant};

use axum::{
    Json, Router,
    body::Bytes,
    extract::State,
    routing::{get, post},
};
use segue_api::{Move, Name, NetworkMoveRequest, NetworkPlan};
use segue_controller::{
    fleet::Error,
    http::{Answer, parse},
    shell::Shell,
};
use segue_transport::client::Refusal;
use utoipa::OpenApi;

use super::{
    moves::{NetworkMoves, Traffic},
    networks::SwitchedNetworks,
};
use crate::api::SwitchStatus;

/// For how long a network's traffic is measured before its moves are put in order.
const SAMPLE: Duration = Duration::from_millis(500);

/// List the virtual switches
#[utoipa::path(get, path = "/v1/switches", responses((status = 200, body = Vec<SwitchStatus>), (status = "default", body = Refusal)))]
async fn switches(State(shell): State<Shell>) -> Answer<Vec<SwitchStatus>> {
    shell.read(|fleet| Ok(Json(fleet.switches())))
}

/// Choose a host for each VM of a network and an order for their moves, and move nothing
#[utoipa::path(post, path = "/v1/network-plans", request_body = NetworkMoveRequest, responses((status = 200, body = NetworkPlan), (status = "default", body = Refusal)))]
async fn plan_network_move(State(shell): State<Shell>, body: Bytes) -> Answer<NetworkPlan> {
    let request: NetworkMoveRequest = parse(&body)?;
    let traffic = measure(&shell, &request.network).await?;
    shell.read(|fleet| fleet.plan_network_move(&request, &traffic)).map(Json)
}

/// Begin to move a network's switches and VMs to a set of hosts
#[utoipa::path(post, path = "/v1/network-moves", request_body = NetworkMoveRequest, responses((status = 200, body = Move), (status = "default", body = Refusal)))]
async fn start_network_move(State(shell): State<Shell>, body: Bytes) -> Answer<Move> {
    let request: NetworkMoveRequest = parse(&body)?;
    let traffic = measure(&shell, &request.network).await?;
    shell.change(|fleet| fleet.start_network_move(&request, &traffic)).await.map(Json)
}

/// The bytes a second between the ports of a switched network.
async fn measure(shell: &Shell, network: &Name) -> Result<Traffic, Error> {
    let Some((before, start)) = survey(shell, network).await? else { return Ok(Traffic::new()) };
    tokio::time::sleep(SAMPLE).await;
    let Some((mut traffic, end)) = survey(shell, network).await? else { return Ok(Traffic::new()) };
    for (pair, bytes) in &mut traffic {
        let sent = bytes.saturating_sub(before.get(pair).copied().unwrap_or(0));
        *bytes = (sent as f64 / (end - start).as_secs_f64()) as u64;
    }
    Ok(traffic)
}

async fn survey(shell: &Shell, network: &Name) -> Result<Option<(Traffic, Instant)>, Error> {
    let ticket = shell.with(|term| Ok(term.fleet.mark_dirty(network).map(|it| it.survey())))?;
    let look = |fleet: &segue_controller::fleet::Fleet| {
        let Some((ensemble, ticket)) = fleet.ensemble(network).zip(ticket) else {
            return Some(None);
        };
        let mut sums = Traffic::new();
        for (pair, bytes) in ensemble.traffic(ticket)? {
            sums.entry(pair).and_modify(|sum| *sum = sum.saturating_add(bytes)).or_insert(bytes);
        }
        Some(Some((sums, Instant::now())))
    };
    shell.until(look).await
}

#[derive(OpenApi)]
#[openapi(paths(switches, plan_network_move, start_network_move))]
struct Description;

pub fn api() -> (Router<Shell>, utoipa::openapi::OpenApi) {
    let routes = Router::new()
        .route("/v1/switches", get(switches))
        .route("/v1/network-plans", post(plan_network_move))
        .route("/v1/network-moves", post(start_network_move));
    (routes, Description::openapi())
}
