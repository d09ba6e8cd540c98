//! The routes about sessions and grafts.

use axum::{
    Json, Router,
    body::Bytes,
    extract::State,
    routing::{get, post},
};
use segue_api::Move;
use segue_controller::{
    http::{Answer, parse},
    shell::Shell,
};
use segue_transport::client::Refusal;
use utoipa::OpenApi;

use super::{grafts::GraftRequests, sessions::SessionRegister};
use crate::api::{GraftRequest, SessionStatus};

#[derive(OpenApi)]
#[openapi(paths(sessions, start_graft))]
struct Description;

pub fn api() -> (Router<Shell>, utoipa::openapi::OpenApi) {
    (
        Router::new().route("/v1/sessions", get(sessions)).route("/v1/grafts", post(start_graft)),
        Description::openapi(),
    )
}

/// List the BGP sessions that can be grafted
#[utoipa::path(get, path = "/v1/sessions", responses((status = 200, body = Vec<SessionStatus>), (status = "default", body = Refusal)))]
async fn sessions(State(shell): State<Shell>) -> Answer<Vec<SessionStatus>> {
    shell.read(|fleet| Ok(Json(fleet.sessions())))
}

/// Begin to move a BGP session to another gateway
#[utoipa::path(post, path = "/v1/grafts", request_body = GraftRequest, responses((status = 200, body = Move), (status = "default", body = Refusal)))]
async fn start_graft(State(shell): State<Shell>, body: Bytes) -> Answer<Move> {
    shell.change(|fleet| fleet.start_graft(parse(&body)?)).await.map(Json)
}
