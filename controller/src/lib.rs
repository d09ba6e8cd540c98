//! The controller: it knows where each VM is, and takes the forwarders through each move.
//! It is never on the path of a packet.
#![forbid(unsafe_code)]

pub mod certificates;
mod channels;
mod config;
mod feature;
pub mod fleet;
pub mod http;
pub mod shell;
mod store;

use std::{convert::Infallible, time::Duration};

use anyhow::Context;
use segue_transport::{metrics, socket};
use tokio::{
    net::{TcpListener, UnixListener},
    signal::unix::{SignalKind, signal},
};

pub use self::{
    config::Config,
    feature::{Feature, Features, Happening, Parts, Proposal},
    store::CHECKING_THREAD,
};
use self::{
    config::Storage,
    shell::{Settings, Shell},
    store::{Embedded, Etcd},
};

/// For the clients to be told that their change was not stored.
const FAREWELL: Duration = Duration::from_millis(200);
const CAMPAIGN_AGAIN: Duration = Duration::from_millis(500);

/// Says why any controller would refuse the declaration.
pub fn check(declaration: segue_api::Declaration, features: Features) -> Result<(), String> {
    fleet::Fleet::check_alone(declaration, features).map_err(|error| error.to_string())
}

/// Runs the daemon until SIGINT or SIGTERM.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let Config {
        socket,
        listen,
        keys,
        metrics,
        storage,
        relay,
        transfer,
        are_moves_plain,
        features,
        parts,
    } = config;
    let shell = Shell::new(Settings { relay, transfer, are_moves_plain, keys, features, parts });
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            tracing::warn!("ignoring SIGHUP: the controller reads its file only when it starts");
        }
    });
    let (local, _file) = socket::listen(&socket)?;
    let routes = http::routes(shell.clone());
    tokio::spawn(http::serve_locally(UnixListener::from_std(local)?, routes.clone()));
    if let Some((address, keys)) = listen.zip(shell.settings.keys.as_ref()) {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))?;
        tokio::spawn(http::serve_tls(listener, keys.acceptor.clone(), routes));
    }
    if let Some(address) = metrics {
        metrics::serve(metrics::bind(address)?, http::metrics::routes(shell.clone()))?;
    }
    tracing::info!(socket = %socket.display(), "listening");

    match storage {
        Storage::Embedded(path) => tokio::select! {
            Err(error) = shell.lead(Embedded::open(&path)?) => {
                tokio::time::sleep(FAREWELL).await;
                Err(error.context(format!("the store {} failed", path.display())))
            }
            result = socket::terminated() => Ok(result?),
        },
        Storage::Etcd(settings) => {
            let mut etcd = Etcd::connect(*settings).await?;
            let result = tokio::select! {
                error = take_turns(&shell, &mut etcd) => Err(error),
                result = socket::terminated() => Ok(result?),
            };
            etcd.resign().await;
            result
        }
    }
}

/// Leads whenever elected. Ends only on a store that cannot be understood.
async fn take_turns(shell: &Shell, etcd: &mut Etcd) -> anyhow::Error {
    loop {
        let Err(error): anyhow::Result<Infallible> =
            etcd.when_elected(|store| shell.lead(store)).await;
        if error.is::<fleet::Unreadable>() {
            return error;
        }
        tracing::warn!("not leading: {error:#}");
        etcd.resign().await;
        tokio::time::sleep(CAMPAIGN_AGAIN).await;
    }
}
