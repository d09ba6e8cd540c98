//! Pages of Prometheus metrics, each made afresh from a daemon's own counters.

use std::{io, net::SocketAddr};

use axum::{
    Router,
    http::header,
    response::{IntoResponse, Response},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use tokio::{net::TcpListener, sync::Semaphore};

const MAX_CONNECTIONS: usize = 16;
const SCRAPE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

#[derive(Default)]
pub struct Page(Registry);

impl Page {
    /// Adds `segue_NAME`, which is a counter if its name ends in `_total`, and else a gauge.
    /// Samples with the same labels are summed.
    pub fn add<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], u64)>,
    ) {
        let (options, samples) = (Opts::new(name, help).namespace("segue"), samples.into_iter());
        let added = if name.ends_with("_total") {
            CounterVec::new(options, &labels).and_then(|family| {
                samples.for_each(|(of, value)| family.with_label_values(&of).inc_by(value as f64));
                self.0.register(Box::new(family))
            })
        } else {
            GaugeVec::new(options, &labels).and_then(|family| {
                samples.for_each(|(of, value)| family.with_label_values(&of).add(value as f64));
                self.0.register(Box::new(family))
            })
        };
        added.expect("the names of metrics are constants");
    }

    pub fn one(&mut self, name: &str, help: &str, value: u64) {
        self.add(name, help, [], [([], value)]);
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let text = TextEncoder.encode_to_string(&self.0.gather()).unwrap_or_default();
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
    }
}

pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    std::net::TcpListener::bind(address).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot serve metrics on {address}: {error}"))
    })
}

/// Serves `routes` to anyone, for as long as the runtime lives.
pub fn serve(listener: std::net::TcpListener, routes: Router) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let places = std::sync::Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::spawn(async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(segue_api::channel::HEARTBEAT).await;
                continue;
            };
            let scrape = hyper::server::conn::http1::Builder::new()
                .timer(TokioTimer::new())
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
            tokio::spawn(async move {
                drop((tokio::time::timeout(SCRAPE_TIMEOUT, scrape).await, place))
            });
        }
    });
    Ok(())
}
