//! The routes about certificates.

use axum::{
    Extension, Json,
    body::Bytes,
    extract::{Path, State},
};
use segue_transport::{client::Refusal, identity::CertificateStatus};

use super::{
    access::Caller,
    api::{Answer, name},
    body::parse,
};
use crate::{fleet::Error, shell::Shell};

/// List the controller's certificates, and the newest of each holder that has connected
#[utoipa::path(get, path = "/v1/certificates", responses((status = 200, body = Vec<CertificateStatus>), (status = "default", body = Refusal)))]
pub async fn certificates(State(shell): State<Shell>) -> Answer<Vec<CertificateStatus>> {
    shell.read(|_| Ok(())).map(|()| Json(shell.certificates()))
}

/// Revoke all certificates that have been issued under a name
#[utoipa::path(delete, path = "/v1/certificates/{name}", params(("name" = String, Path)), responses((status = 200, body = Vec<CertificateStatus>), (status = "default", body = Refusal)))]
pub async fn revoke(
    State(shell): State<Shell>,
    Path(holder): Path<String>,
) -> Answer<Vec<CertificateStatus>> {
    if shell.settings.keys.iter().any(|keys| keys.identity.credential.name.as_str() == holder) {
        let why = "nodes would not know that a controller is revoked; use `segue certs replace-authority`";
        return Err(Error::Conflict(why.into()));
    }
    shell.change(|fleet| fleet.revoke(&name(&holder)?)).await.map(Json)
}

pub async fn renew(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
    body: Bytes,
) -> Answer<Option<String>> {
    let Some((node, keys)) = caller.credential().zip(shell.settings.keys.as_ref()) else {
        return Ok(Json(None));
    };
    if !node.holder.is_node() {
        return Err(Error::Forbidden(
            "only a node's certificate is renewed; use `segue certs --again`".into(),
        ));
    }
    let renewed = crate::certificates::renew(&keys.identity, node, &parse(&body)?);
    let renewed = renewed.map_err(|error| Error::Conflict(format!("{error:#}")))?;
    if renewed.is_some() {
        tracing::info!(by = %caller, "renewed its certificate");
    }
    Ok(Json(renewed))
}
