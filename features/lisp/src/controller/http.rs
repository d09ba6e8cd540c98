//! The routes about sites.

use axum::{
    Extension, Json, Router,
    extract::{Request, State},
    response::Response,
    routing::{get, post},
};
use hyper_util::rt::TokioIo;
use segue_controller::{
    fleet::Error,
    http::{Answer, Caller, upgrade_to},
    shell::Shell,
};
use segue_transport::{client::Refusal, identity::Holder};
use utoipa::OpenApi;

use super::{pairing, sites::PairedSites};
use crate::statement::{PROTOCOL, SiteStatus};

#[derive(OpenApi)]
#[openapi(paths(paired_sites))]
struct Description;

pub fn api() -> (Router<Shell>, utoipa::openapi::OpenApi) {
    (Router::new().route("/v1/sites", get(paired_sites)), Description::openapi())
}

pub fn daemon_routes() -> Router<Shell> {
    Router::new().route("/v1/pair", post(open_pairing))
}

/// List the sites that VMs can move to
#[utoipa::path(get, path = "/v1/sites", responses((status = 200, body = Vec<SiteStatus>), (status = "default", body = Refusal)))]
async fn paired_sites(State(shell): State<Shell>) -> Answer<Vec<SiteStatus>> {
    shell.read(|fleet| Ok(Json(fleet.sites())))
}

async fn open_pairing(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Result<Response, Error> {
    let response = upgrade_to(PROTOCOL, &request)?;
    let Some(site) =
        caller.credential().filter(|it| it.holder == Holder::Site).map(|it| it.name.clone())
    else {
        return Err(Error::Forbidden("pairing needs an identity from `segue certs --site`".into()));
    };
    if shell.read(|fleet| Ok(fleet.sites().iter().all(|it| it.name != site)))? {
        return Err(Error::Forbidden(format!(
            "the other controller has no site called {site} in its configuration"
        )));
    }
    tokio::spawn(async move {
        if let Ok(stream) = hyper::upgrade::on(request).await {
            tokio::select! {
                biased;
                Err(error) = pairing::listen(&shell, &site, TokioIo::new(stream)) => {
                    tracing::info!(%site, "no longer heard: {error:#}")
                }
                () = shell.shut_out(caller.credential()) => tracing::warn!("shut out: {caller}"),
            }
        }
    });
    Ok(response)
}
