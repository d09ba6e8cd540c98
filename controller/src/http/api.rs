//! The routes of the HTTP/JSON API. Its OpenAPI description is made from the comments here.

use std::convert::Infallible;

use axum::{
    Extension, Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, FromRequest, Path, RawQuery, Request, State},
    http::{StatusCode, header},
    middleware::from_fn_with_state,
    response::{
        IntoResponse, Response, Sse,
        sse::{self, KeepAlive},
    },
    routing::{delete, get, post, put},
};
use hyper_util::rt::TokioIo;
use segue_api::{
    Declaration, Difference, Differences, DrainPlan, Event, Move, MoveId, MoveRequest, Name,
    Network, NewVm, NodeStatus, VmStatus, channel,
};
use segue_transport::client::Refusal;
use tokio_stream::{Stream, StreamExt, wrappers::BroadcastStream};
use utoipa::OpenApi;

use super::{
    access::{self, Caller},
    body::{parse, parse_ignoring, parse_new_vm},
    certificates::*,
};
use crate::{channels::ControlChannel, fleet::Error, shell::Shell};

pub type Answer<T> = Result<Json<T>, Error>;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Segue controller",
        description = "A controller that does not lead answers 503; ask another."
    ),
    paths(
        nodes,
        remove_node,
        cordon,
        release,
        drain_plan,
        vms,
        add_vm,
        vm,
        remove_vm,
        networks,
        remove_network,
        consolidation_plan,
        apply,
        moves,
        start_move,
        record,
        cancel_move,
        certificates,
        revoke,
        events,
        description
    )
)]
struct Description;

pub fn routes(shell: Shell) -> Router {
    let features = shell.settings.features;
    let of_daemons = features
        .iter()
        .fold(Router::new(), |routes, it| routes.merge(it.daemon_routes()))
        .route("/v1/link", post(open_channel))
        .route("/v1/renewal", post(renew))
        .route_layer(from_fn_with_state(shell.clone(), access::daemons))
        .with_state(shell.clone());
    features.iter().fold(Router::new(), |routes, it| routes.merge(it.api().0))
        .route("/v1/nodes", get(nodes))
        .route("/v1/nodes/{name}", delete(remove_node))
        .route("/v1/nodes/{name}/cordon", put(cordon).delete(release))
        .route("/v1/nodes/{name}/drain-plan", get(drain_plan))
        .route("/v1/vms", get(vms).post(add_vm))
        .route("/v1/vms/{name}", get(vm).delete(remove_vm))
        .route("/v1/networks", get(networks))
        .route("/v1/networks/{name}", delete(remove_network))
        .route("/v1/consolidation-plan", get(consolidation_plan))
        .route("/v1/apply", post(apply))
        .route("/v1/certificates", get(certificates))
        .route("/v1/certificates/{name}", delete(revoke))
        .route("/v1/moves", get(moves).post(start_move))
        .route("/v1/moves/{id}", get(record).delete(cancel_move))
        .route("/v1/events", get(events))
        .route("/v1/openapi.json", get(description))
        .with_state(shell.clone())
        .merge(super::metrics::routes(shell.clone()))
        .route_layer(from_fn_with_state(shell, access::operators))
        .merge(of_daemons)
        .layer(DefaultBodyLimit::disable())
        .fallback(async || {
            Error::NotFound("this is the controller, and its API has no such path; ask a host or gateway, or see /v1/openapi.json".into())
        })
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Conflict(_) => StatusCode::CONFLICT,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooSlow(_) => StatusCode::REQUEST_TIMEOUT,
            Self::Unstored => StatusCode::INTERNAL_SERVER_ERROR,
            Self::NotLeading => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, Json(Refusal { error: segue_api::one_line(&self.to_string()) })).into_response()
    }
}

fn invalid(error: impl ToString) -> Error {
    Error::Invalid(error.to_string())
}

pub fn name(text: &str) -> Result<Name, Error> {
    text.parse().map_err(invalid)
}

fn id(text: &str) -> Result<MoveId, Error> {
    text.parse().map(MoveId).map_err(|_| invalid(format!("{text:?} is not the number of a move")))
}

/// List the hosts and gateways
#[utoipa::path(get, path = "/v1/nodes", responses((status = 200, body = Vec<NodeStatus>), (status = "default", body = Refusal)))]
async fn nodes(State(shell): State<Shell>) -> Answer<Vec<NodeStatus>> {
    shell.read(|fleet| Ok(Json(fleet.nodes())))
}

/// Forget a node that is gone for good, so that its VMs may start elsewhere
#[utoipa::path(delete, path = "/v1/nodes/{name}", params(("name" = String, Path)), responses((status = 200, body = NodeStatus), (status = "default", body = Refusal)))]
async fn remove_node(State(shell): State<Shell>, Path(node): Path<String>) -> Answer<NodeStatus> {
    shell.change(|fleet| fleet.remove_node(&name(&node)?)).await.map(Json)
}

/// Keep plans from choosing a node
#[utoipa::path(put, path = "/v1/nodes/{name}/cordon", params(("name" = String, Path)), responses((status = 200, body = NodeStatus), (status = "default", body = Refusal)))]
async fn cordon(State(shell): State<Shell>, Path(node): Path<String>) -> Answer<NodeStatus> {
    shell.change(|fleet| fleet.cordon(&name(&node)?, true)).await.map(Json)
}

/// Put a cordoned node to use again
#[utoipa::path(delete, path = "/v1/nodes/{name}/cordon", params(("name" = String, Path)), responses((status = 200, body = NodeStatus), (status = "default", body = Refusal)))]
async fn release(State(shell): State<Shell>, Path(node): Path<String>) -> Answer<NodeStatus> {
    shell.change(|fleet| fleet.cordon(&name(&node)?, false)).await.map(Json)
}

/// Choose a new place for all that can leave a host or a gateway, and move nothing
#[utoipa::path(get, path = "/v1/nodes/{name}/drain-plan", params(("name" = String, Path)), responses((status = 200, body = DrainPlan), (status = "default", body = Refusal)))]
async fn drain_plan(State(shell): State<Shell>, Path(host): Path<String>) -> Answer<DrainPlan> {
    shell.read(|fleet| fleet.drain_plan(&name(&host)?)).map(Json)
}

/// Choose new places for VMs and appliances so that fewer hosts are in use, and move nothing
#[utoipa::path(get, path = "/v1/consolidation-plan", responses((status = 200, body = DrainPlan), (status = "default", body = Refusal)))]
async fn consolidation_plan(State(shell): State<Shell>) -> Answer<DrainPlan> {
    shell.read(|fleet| Ok(Json(fleet.consolidation_plan())))
}

/// List the VMs
#[utoipa::path(get, path = "/v1/vms", responses((status = 200, body = Vec<VmStatus>), (status = "default", body = Refusal)))]
async fn vms(State(shell): State<Shell>) -> Answer<Vec<VmStatus>> {
    shell.read(|fleet| Ok(Json(fleet.vms())))
}

/// Register a VM
#[utoipa::path(post, path = "/v1/vms", request_body = NewVm, responses((status = 200, body = VmStatus), (status = "default", body = Refusal)))]
async fn add_vm(State(shell): State<Shell>, body: Bytes) -> Answer<VmStatus> {
    let new = parse_new_vm(&body)?;
    let name = new.vm.name.clone();
    shell.change(|fleet| fleet.add(new)).await?;
    if let Err(error) = shell.until(|fleet| fleet.in_force(&name)).await? {
        let _ = shell.change(|fleet| fleet.remove_vm(&name, true)).await;
        return Err(error);
    }
    shell.read(|fleet| fleet.vm(&name)).map(Json)
}

/// Show a VM
#[utoipa::path(get, path = "/v1/vms/{name}", params(("name" = String, Path)), responses((status = 200, body = VmStatus), (status = "default", body = Refusal)))]
async fn vm(State(shell): State<Shell>, Path(vm): Path<String>) -> Answer<VmStatus> {
    shell.read(|fleet| fleet.vm(&name(&vm)?)).map(Json)
}

pub fn is_forced(query: Option<String>) -> Result<bool, Error> {
    match query.as_deref() {
        None | Some("force=false") => Ok(false),
        Some("force=true") => Ok(true),
        Some(_) => Err(invalid("the only query is force=true")),
    }
}

/// Take a VM off the network
#[utoipa::path(delete, path = "/v1/vms/{name}", params(("name" = String, Path), ("force" = Option<bool>, Query, description = "Even if it may be running")), responses((status = 200, body = VmStatus), (status = "default", body = Refusal)))]
async fn remove_vm(
    State(shell): State<Shell>,
    Path(vm): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer<VmStatus> {
    let force = is_forced(query)?;
    shell.change(|fleet| fleet.remove_vm(&name(&vm)?, force)).await.map(Json)
}

/// List the networks
#[utoipa::path(get, path = "/v1/networks", responses((status = 200, body = Vec<Network>), (status = "default", body = Refusal)))]
async fn networks(State(shell): State<Shell>) -> Answer<Vec<Network>> {
    shell.read(|fleet| Ok(Json(fleet.networks())))
}

/// Remove a network that has no VMs
#[utoipa::path(delete, path = "/v1/networks/{name}", params(("name" = String, Path)), responses((status = 200, body = Network), (status = "default", body = Refusal)))]
async fn remove_network(
    State(shell): State<Shell>,
    Path(network): Path<String>,
) -> Answer<Network> {
    shell.change(|fleet| fleet.remove_network(&name(&network)?)).await.map(Json)
}

/// Add or change networks and VMs, and say what differed
#[utoipa::path(post, path = "/v1/apply", request_body = Declaration, responses((status = 200, body = Differences), (status = "default", body = Refusal)))]
async fn apply(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
    body: Bytes,
) -> Answer<Differences> {
    let declaration: Declaration = parse(&body)?;
    drop(body);
    let is_done = !declaration.dry_run;
    let change = |fleet: &mut crate::fleet::Fleet| {
        let differences = fleet.apply(declaration)?;
        if is_done {
            differences.networks.iter().for_each(|it| log_difference(&caller, "network", it));
            differences.vms.iter().for_each(|it| log_difference(&caller, "VM", it));
        }
        Ok(differences)
    };
    let differences = shell.change(change).await?;
    for vm in differences.vms.iter().filter(|vm| is_done && vm.new.is_some()) {
        shell.until(|fleet| fleet.in_force(&vm.name)).await?.map_err(|error| {
            Error::Conflict(format!("VM {}: it is stored, but not in force: {error}", vm.name))
        })?;
    }
    Ok(Json(differences))
}

fn log_difference<T>(caller: &Caller, kind: &str, Difference { name, old, new }: &Difference<T>) {
    let verb = match (old, new) {
        (None, _) => "added",
        (_, None) => "removed",
        _ => "changed",
    };
    tracing::info!(by = %caller, "change: {verb} {kind} {name}");
}

/// List the records of moves, oldest first
#[utoipa::path(get, path = "/v1/moves", responses((status = 200, body = Vec<Move>), (status = "default", body = Refusal)))]
async fn moves(State(shell): State<Shell>) -> Answer<Vec<Move>> {
    shell.read(|fleet| Ok(Json(fleet.moves())))
}

/// Begin the move of a VM or an appliance, or take charge of the one that has begun to the same host
#[utoipa::path(post, path = "/v1/moves", request_body = MoveRequest, responses((status = 200, body = Move), (status = "default", body = Refusal)))]
async fn start_move(State(shell): State<Shell>, body: Bytes) -> Answer<Move> {
    let request = parse(&body)?;
    shell.change(|fleet| fleet.request_move(request)).await.map(Json)
}

/// Show the record of a move
#[utoipa::path(get, path = "/v1/moves/{id}", params(("id" = u64, Path)), responses((status = 200, body = Move), (status = "default", body = Refusal)))]
async fn record(State(shell): State<Shell>, Path(number): Path<String>) -> Answer<Move> {
    shell.read(|fleet| fleet.record(id(&number)?)).map(Json)
}

/// Cancel a move; one that has gone too far completes all the same
#[utoipa::path(delete, path = "/v1/moves/{id}", params(("id" = u64, Path)), responses((status = 200, body = Move), (status = "default", body = Refusal)))]
async fn cancel_move(State(shell): State<Shell>, Path(number): Path<String>) -> Answer<Move> {
    shell.change(|fleet| fleet.cancel_move(id(&number)?)).await.map(Json)
}

/// Follow every change from now on
///
/// Server-sent events, each with one JSON object as its data. The stream ends when the client falls 4,096 events behind or the controller stops leading; list what you need again then.
#[utoipa::path(get, path = "/v1/events", responses((status = 200, body = Event, content_type = "text/event-stream"), (status = "default", body = Refusal)))]
async fn events(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, Error> {
    let events = BroadcastStream::new(shell.with(|term| Ok(term.events.subscribe()))?);
    let is_allowed = move || {
        caller
            .credential()
            .is_none_or(|it| shell.read(|fleet| Ok(fleet.still_recognises(it))) == Ok(true))
    };
    let stream = events
        .take_while(move |_| is_allowed())
        .map_while(|event| sse::Event::default().json_data(event.ok()?).ok().map(Ok));
    Ok(Sse::new(stream).keep_alive(KeepAlive::default()))
}

/// This description
#[utoipa::path(get, path = "/v1/openapi.json", responses((status = 200, body = Object)))]
async fn description(State(shell): State<Shell>) -> Json<utoipa::openapi::OpenApi> {
    let core = Description::openapi().merge_from(segue_api::TextTypes::openapi());
    Json(shell.settings.features.iter().fold(core, |all, feature| all.merge_from(feature.api().1)))
}

async fn open_channel(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
    mut request: Request,
) -> Result<Response, Error> {
    let response = upgrade_to(channel::PROTOCOL, &request)?;
    let upgrade = hyper::upgrade::on(&mut request);
    // A newer node may say more of itself than this controller knows.
    let node =
        parse_ignoring(&Bytes::from_request(request, &()).await.map_err(invalid)?, |_| true)?;
    caller.may_be(&node)?;
    let channel = ControlChannel::admit(&shell, node)?;
    tokio::spawn(async move {
        if let Ok(stream) = upgrade.await {
            tokio::select! {
                biased;
                () = channel.serve(TokioIo::new(stream)) => {}
                () = shell.shut_out(caller.credential()) => tracing::warn!("shut out: {caller}"),
            }
        }
    });
    Ok(response)
}

/// The answer to a request that asks for its connection to become one of `protocol`.
pub fn upgrade_to(protocol: &'static str, request: &Request) -> Result<Response, Error> {
    if request.headers().get(header::UPGRADE).is_none_or(|asked| asked != protocol) {
        return Err(invalid(format!("this controller speaks {protocol}")));
    }
    let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, protocol)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}
