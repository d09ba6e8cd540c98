//! Who is calling, what they may do, and the log of what they change.

use std::{fmt, net::SocketAddr};

use axum::{
    Extension,
    extract::{Request, State},
    http::Method,
    middleware::Next,
    response::Response,
};
use segue_api::{Node, Role, one_line};
use segue_transport::identity::{Credential, Holder};
use tokio::net::unix::UCred;

use super::body;
use crate::{fleet::Error, shell::Shell};

/// How much of a request's body is logged.
const LOGGED_BYTES: usize = 400;

#[derive(Clone)]
pub enum Caller {
    /// Anyone whom the permissions of the socket's file let in.
    Local(UCred),
    Certified(Credential, SocketAddr),
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(peer) => {
                write!(f, "user {} in process {}", peer.uid(), peer.pid().unwrap_or(0))
            }
            Self::Certified(credential, address) => write!(f, "{credential} at {}", address.ip()),
        }
    }
}

impl Caller {
    pub fn credential(&self) -> Option<&Credential> {
        match self {
            Self::Local(_) => None,
            Self::Certified(credential, _) => Some(credential),
        }
    }

    fn may_use_the_api(&self, method: &Method) -> Result<(), Error> {
        let Some(Credential { holder, name, .. }) = self.credential() else { return Ok(()) };
        holder
            .restriction(!method.is_safe())
            .map_or(Ok(()), |why| Err(Error::Forbidden(format!("{name} is {why}"))))
    }

    pub fn may_be(&self, node: &Node) -> Result<(), Error> {
        let needed = if node.role == Role::Host { Holder::Host } else { Holder::Gateway };
        match self.credential() {
            Some(it) if (it.holder, &it.name) != (needed, &node.name) => Err(Error::Forbidden(
                format!("the identity is that of {it}, not of {needed} {}", node.name),
            )),
            _ => Ok(()),
        }
    }

    fn recognise(&self, shell: &Shell) -> Result<(), Error> {
        self.credential().map_or(Ok(()), |it| shell.with(|term| term.fleet.recognise(it)))
    }
}

/// For the routes that daemons use, which say themselves whom they serve.
pub async fn daemons(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    caller.recognise(&shell)?;
    Ok(next.run(body::read(request).await?.0).await)
}

/// For the API and the metrics.
pub async fn operators(
    State(shell): State<Shell>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    let (method, path) = (request.method().clone(), one_line(&request.uri().to_string()));
    let allowed = match caller.recognise(&shell) {
        // Such a controller knows of no revocation, and its page says nothing of the fleet.
        Err(Error::NotLeading) if path == "/metrics" => Ok(()),
        other => other,
    };
    let allowed = allowed.and_then(|()| caller.may_use_the_api(&method));
    if let Err(error @ Error::Forbidden(_)) = &allowed
        && !method.is_safe()
    {
        tracing::warn!(by = %caller, %method, path, "change refused: {error}");
    }
    allowed?;
    if method.is_safe() {
        return Ok(next.run(request).await);
    }
    shell.read(|_| Ok(()))?;
    let (request, bytes) = body::read(request).await.inspect_err(
        |error| tracing::warn!(by = %caller, %method, path, "change refused: {error}"),
    )?;
    // Before it is made, since a caller that hangs up does not undo it.
    let body = String::from_utf8_lossy(&bytes[..bytes.len().min(LOGGED_BYTES)]).into_owned();
    drop(bytes);
    tracing::info!(by = %caller, %method, path, body, "change");
    let response = next.run(request).await;
    if !response.status().is_success() {
        tracing::warn!(by = %caller, %method, path, "change refused: {}", response.status());
    }
    Ok(response)
}
