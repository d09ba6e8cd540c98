//! Serving the API, on a Unix socket and over mutual TLS.

mod access;
mod api;
mod body;
mod certificates;
pub mod metrics;

use std::{sync::Arc, time::Duration};

use axum::{Extension, Router};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use segue_transport::identity::Credential;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

pub use self::{
    access::Caller,
    api::{Answer, is_forced, name, routes, upgrade_to},
    body::parse,
};

/// Connections whose other end has not yet proved who it is.
const MAX_HANDSHAKES: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails when descriptors have run out.
const ACCEPT_AGAIN: Duration = Duration::from_millis(100);

pub async fn serve_locally(listener: UnixListener, routes: Router) {
    loop {
        match listener.accept().await.and_then(|(stream, _)| Ok((stream.peer_cred()?, stream))) {
            Ok((peer, stream)) => {
                drop(tokio::spawn(serve(stream, Caller::Local(peer), routes.clone())))
            }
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
            if let Some(credential) =
                stream.get_ref().1.peer_certificates().and_then(Credential::of)
            {
                serve(stream, Caller::Certified(credential, peer), routes).await;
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
        .header_read_timeout(HEADER_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await;
}
