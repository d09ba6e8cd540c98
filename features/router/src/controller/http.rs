//! The routes about virtual routers.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Path, State},
    routing::get,
};
use segue_api::Name;
use segue_controller::{
    http::{Answer, name, parse},
    shell::Shell,
};
use segue_transport::client::Refusal;
use utoipa::OpenApi;

use super::register::{RouterNodes, RouterRequests};
use crate::api::{NewRouter, RouterChange, RouterStatus};

async fn once_in_force(shell: &Shell, name: &Name) -> Answer<RouterStatus> {
    shell.until(|fleet| fleet.is_router_in_force(name).then(|| fleet.router(name))).await?.map(Json)
}

/// List the virtual routers
#[utoipa::path(get, path = "/v1/routers", responses((status = 200, body = Vec<RouterStatus>), (status = "default", body = Refusal)))]
async fn routers(State(shell): State<Shell>) -> Answer<Vec<RouterStatus>> {
    shell.read(|fleet| Ok(Json(fleet.routers())))
}

/// Register a router, and its guest as a VM of the same name
#[utoipa::path(post, path = "/v1/routers", request_body = NewRouter, responses((status = 200, body = RouterStatus), (status = "default", body = Refusal)))]
async fn add_router(State(shell): State<Shell>, body: Bytes) -> Answer<RouterStatus> {
    let new: NewRouter = parse(&body)?;
    let name = new.name.clone();
    shell.change(|fleet| fleet.add_router(new)).await?;
    once_in_force(&shell, &name).await
}

/// Show a router
#[utoipa::path(get, path = "/v1/routers/{name}", params(("name" = String, Path)), responses((status = 200, body = RouterStatus), (status = "default", body = Refusal)))]
async fn router(State(shell): State<Shell>, Path(router): Path<String>) -> Answer<RouterStatus> {
    shell.read(|fleet| fleet.router(&name(&router)?)).map(Json)
}

/// Bind a router's interfaces anew, while it runs
#[utoipa::path(patch, path = "/v1/routers/{name}", params(("name" = String, Path)), request_body = RouterChange, responses((status = 200, body = RouterStatus), (status = "default", body = Refusal)))]
async fn change_router(
    State(shell): State<Shell>,
    Path(router): Path<String>,
    body: Bytes,
) -> Answer<RouterStatus> {
    let (name, change) = (name(&router)?, parse(&body)?);
    shell.change(|fleet| fleet.change_router(&name, change)).await?;
    once_in_force(&shell, &name).await
}

/// Remove a router, its links and its VM
#[utoipa::path(delete, path = "/v1/routers/{name}", params(("name" = String, Path), ("force" = Option<bool>, Query, description = "Even if it may be running")), responses((status = 200, body = RouterStatus), (status = "default", body = Refusal)))]
async fn remove_router(
    State(shell): State<Shell>,
    Path(router): Path<String>,
    axum::extract::RawQuery(query): axum::extract::RawQuery,
) -> Answer<RouterStatus> {
    let force = segue_controller::http::is_forced(query)?;
    shell.change(|fleet| fleet.remove_router(&name(&router)?, force)).await.map(Json)
}

#[derive(OpenApi)]
#[openapi(
    paths(routers, add_router, router, change_router, remove_router),
    components(schemas(crate::api::FarEnd))
)]
struct Description;

pub fn api() -> (Router<Shell>, utoipa::openapi::OpenApi) {
    let routes = Router::new()
        .route("/v1/routers", get(routers).post(add_router))
        .route("/v1/routers/{name}", get(router).patch(change_router).delete(remove_router));
    (routes, Description::openapi())
}
