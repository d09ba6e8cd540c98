//! Serving the API: who is calling, and what they may do.

mod api;
mod body;
pub mod metrics;
mod networks;
mod routers;

use std::{sync::Arc, time::Duration};

use axum::{Extension, Router};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use segue_api::{Name, Node, Role};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

pub use self::api::routes;
use crate::{
    certificates::{self, Holder},
    fleet::Error,
};

/// Connections whose other end has not yet proved who it is.
const MAX_HANDSHAKES: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Accepting fails when descriptors have run out.
const ACCEPT_AGAIN: Duration = Duration::from_millis(100);

#[derive(Clone)]
enum Caller {
    /// Anyone whom the permissions of the socket's file let in.
    Local,
    Certified(Holder, Name),
}

impl Caller {
    fn may_administer(&self) -> Result<(), Error> {
        match self {
            Self::Local | Self::Certified(Holder::Admin, _) => Ok(()),
            Self::Certified(Holder::Site, name) => {
                Err(Error::Forbidden(format!("{name} is a site, and may only pair")))
            }
            Self::Certified(_, name) => {
                Err(Error::Forbidden(format!("{name} is a node, and may only report on itself")))
            }
        }
    }

    fn may_be(&self, node: &Node) -> Result<(), Error> {
        let needed = if node.role == Role::Host { Holder::Host } else { Holder::Gateway };
        match self {
            Self::Certified(holder, name) if (*holder, name) != (needed, &node.name) => {
                Err(Error::Forbidden(format!(
                    "the identity is that of {holder:?} {name}, not of {needed:?} {}",
                    node.name
                )))
            }
            _ => Ok(()),
        }
    }
}

pub async fn serve_locally(listener: UnixListener, routes: Router) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(serve(stream, Caller::Local, routes.clone()))),
            Err(_) => sleep(ACCEPT_AGAIN).await,
        }
    }
}

pub async fn serve_tls(listener: TcpListener, acceptor: TlsAcceptor, routes: Router) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(ACCEPT_AGAIN).await;
            continue;
        };
        let (acceptor, routes) = (acceptor.clone(), routes.clone());
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            let stream = match timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await {
                Ok(Ok(stream)) => stream,
                Ok(Err(error)) => return tracing::debug!(%peer, "refused: {error}"),
                Err(_) => return,
            };
            drop(permit);
            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            if let Some((holder, name)) =
                certificate.and_then(|certificate| certificates::holder(certificate))
            {
                serve(stream, Caller::Certified(holder, name), routes).await;
            }
        });
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    caller: Caller,
    routes: Router,
) {
    let service = TowerToHyperService::new(routes.layer(Extension(caller)));
    let mut http = hyper::server::conn::http1::Builder::new();
    let _ = http
        .timer(TokioTimer::new())
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await;
}
