//! The controller's configuration file.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use etcd_client::{Certificate, Identity, TlsOptions};
use segue_api::{
    Transfer,
    config::{ConfigError, ConfigFile, Spanned, unspanned},
};
use segue_transport::{
    identity::{self, Holder},
    socket, tls,
};
use serde::Deserialize;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::{Features, Parts, store::EtcdSettings};

const STORE: &str = "/var/lib/segue/controller.redb";
const RELAY_S: u64 = 600;

pub struct Config {
    pub(crate) socket: PathBuf,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) keys: Option<Keys>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) storage: Storage,
    pub(crate) relay: Duration,
    pub(crate) transfer: Transfer,
    pub(crate) are_moves_plain: bool,
    pub(crate) features: Features,
    pub(crate) parts: Parts,
}

/// The controller's identity, ready for either end of a connection.
pub struct Keys {
    pub identity: identity::Identity,
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

impl Keys {
    fn read(path: &Path) -> io::Result<Self> {
        let identity = identity::Identity::read(path)?;
        if identity.credential.holder != Holder::Controller {
            let why = format!(
                "{} is the identity of {}, not of a controller",
                path.display(),
                identity.credential
            );
            return Err(io::Error::other(why));
        }
        Ok(Self {
            acceptor: tls::acceptor(&identity)?,
            connector: tls::connector(&identity)?,
            identity,
        })
    }
}

pub enum Storage {
    Embedded(PathBuf),
    Etcd(Box<EtcdSettings>),
}

impl Config {
    /// Every key has its default.
    pub fn new(features: Features) -> Self {
        let storage = Storage::Embedded(STORE.into());
        Self {
            socket: socket::CONTROLLER.into(),
            listen: None,
            keys: None,
            are_moves_plain: false,
            metrics: None,
            storage,
            relay: Duration::from_secs(RELAY_S),
            transfer: Transfer::default(),
            features,
            parts: Parts::default(),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    socket: Option<PathBuf>,
    listen: Option<Spanned<SocketAddr>>,
    identity: Option<Spanned<PathBuf>>,
    metrics: Option<SocketAddr>,
    store: Option<Spanned<PathBuf>>,
    relay_s: Option<Spanned<u64>>,
    etcd: Option<EtcdSection>,

    #[serde(default)]
    moves: MovesSection,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct MovesSection {
    bandwidth_mbps: Option<Spanned<u32>>,
    downtime_ms: Option<Spanned<u32>>,
    deadline_s: Option<Spanned<u32>>,
    #[serde(default)]
    plain: bool,
}

impl MovesSection {
    fn check(&self, file: &ConfigFile) -> Result<Transfer, ConfigError> {
        let number = |value, index: usize| {
            let (key, most) = Transfer::LIMITS[index];
            file.if_within(key, value, 1, most)
        };
        Ok(Transfer {
            bandwidth_mbps: number(&self.bandwidth_mbps, 0)?,
            downtime_ms: number(&self.downtime_ms, 1)?,
            deadline_s: number(&self.deadline_s, 2)?,
            post_copy: false,
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EtcdSection {
    endpoints: Spanned<Vec<String>>,
    prefix: Option<String>,
    ca: Option<Spanned<PathBuf>>,
    certificate: Option<Spanned<PathBuf>>,
    key: Option<Spanned<PathBuf>>,
    #[serde(default)]
    plain: bool,
}

impl Config {
    pub fn load(file: &ConfigFile, features: Features) -> Result<Self, ConfigError> {
        let tables: Vec<_> = features.iter().filter_map(|feature| feature.table()).collect();
        let Written { socket, listen, identity, metrics, store, relay_s, etcd, moves } =
            file.parse_except(&tables)?;
        let mut parts = Parts::default();
        features
            .iter()
            .try_for_each(|feature| feature.configure(file, listen.is_some(), &mut parts))?;
        if let (Some(listen), None) = (&listen, &identity) {
            return Err(
                file.error(listen.span(), "listen needs an identity; `segue certs` issues one")
            );
        }
        let keys = identity.map(|path| {
            Keys::read(&file.beside(path.get_ref())).map_err(|error| file.error(path.span(), error))
        });
        let storage = match (store, etcd) {
            (Some(store), Some(_)) => {
                return Err(
                    file.error(store.span(), "state is kept in a store file or in etcd, not both")
                );
            }
            (None, Some(etcd)) => Storage::Etcd(Box::new(etcd.check(file)?)),
            (store, None) => {
                Storage::Embedded(store.map_or(STORE.into(), |path| file.beside(path.get_ref())))
            }
        };
        let relay = Duration::from_secs(file.within(
            "relay_s",
            &relay_s.unwrap_or(unspanned(RELAY_S)),
            1,
            86_400,
        )?);
        Ok(Self {
            socket: socket.unwrap_or(socket::CONTROLLER.into()),
            listen: listen.map(Spanned::into_inner),
            keys: keys.transpose()?,
            are_moves_plain: moves.plain,
            metrics,
            storage,
            relay,
            transfer: moves.check(file)?,
            features,
            parts,
        })
    }
}

/// It has no TLS, and is beyond loopback.
fn is_exposed(url: &str) -> bool {
    let parsed = url.parse::<hyper::Uri>().ok();
    let host =
        parsed.as_ref().and_then(hyper::Uri::host).unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    url.starts_with("http://") && !is_loopback
}

impl EtcdSection {
    fn check(self, file: &ConfigFile) -> Result<EtcdSettings, ConfigError> {
        let endpoints = self.endpoints.get_ref();
        let is_url =
            |endpoint: &String| endpoint.starts_with("http://") || endpoint.starts_with("https://");
        if !(1..=9).contains(&endpoints.len()) || !endpoints.iter().all(is_url) {
            return Err(file.error(
                self.endpoints.span(),
                "endpoints needs 1 to 9 URLs, such as \"https://etcd1:2379\"",
            ));
        }
        if let Some(url) = endpoints.iter().find(|url| !self.plain && is_exposed(url)) {
            let why = "would carry passwords and the keys of moves in clear; use https, or set plain = true";
            return Err(file.error(self.endpoints.span(), format!("{url} {why}")));
        }
        let read = |path: Spanned<PathBuf>| {
            let found = file.beside(path.get_ref());
            std::fs::read(&found)
                .map_err(|error| file.error(path.span(), format!("{}: {error}", found.display())))
        };
        let tls = match (self.ca, self.certificate, self.key) {
            (None, None, None) => None,
            (Some(ca), Some(certificate), Some(key)) => {
                let identity = Identity::from_pem(read(certificate)?, read(key)?);
                Some(
                    TlsOptions::new()
                        .ca_certificate(Certificate::from_pem(read(ca)?))
                        .identity(identity),
                )
            }
            _ => {
                return Err(file
                    .error(self.endpoints.span(), "give all of ca, certificate and key, or none"));
            }
        };
        Ok(EtcdSettings {
            endpoints: self.endpoints.into_inner(),
            prefix: self.prefix.unwrap_or("segue/".into()),
            tls,
        })
    }
}
