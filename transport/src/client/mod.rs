//! The client for the HTTP/JSON APIs of the controllers and of a forwarder's status socket.

mod calls;

use std::{
    fmt, io,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
    time::{Duration, Instant},
};

use http_body_util::{BodyExt, Full};
use hyper::{
    Method, Request, Response, StatusCode,
    body::{Bytes, Incoming},
    header,
    upgrade::Upgraded,
};
use hyper_util::rt::TokioIo;
use segue_api::{Invalid, Node, channel};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    time::timeout,
};
use utoipa::ToSchema;

use crate::{
    identity::{CertificateStatus, Identity},
    renewal::NodeIdentity,
    tls,
};

/// That of `/v1/apply`, which takes the most.
pub const MAX_BODY_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Long enough for controllers to elect a new leader.
const FAILOVER: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The request has had no effect.
    #[error("cannot reach {0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(String),
    #[error("the daemon did not answer within {} s", TIMEOUT.as_secs())]
    Timeout,
    #[error("the connection to the daemon broke")]
    Http(#[from] hyper::Error),
    #[error("the daemon's answer is not understood")]
    Json(#[from] serde_json::Error),
}

/// The body of every refusal.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Refusal {
    pub error: String,
}

/// Where a daemon listens: the path of a Unix socket, or `https://HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Unix(PathBuf),
    Tls(String),
}

impl FromStr for Endpoint {
    type Err = Invalid;

    fn from_str(text: &str) -> std::result::Result<Self, Invalid> {
        let has_port = |address: &&str| {
            address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        match text
            .strip_prefix("https://")
            .map(|address| address.trim_end_matches('/'))
            .filter(has_port)
        {
            Some(address) => Ok(Self::Tls(address.to_owned())),
            None if text.contains('/') && !text.contains("://") => Ok(Self::Unix(text.into())),
            None => Err(Invalid {
                kind: "controller address",
                value: text.to_owned(),
                advice: "write the path of a Unix socket, or https://HOST:PORT",
            }),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tls(address) => write!(f, "https://{address}"),
        }
    }
}

segue_api::serde_as_text!(Endpoint);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Of several controllers, it finds the one that leads.
#[derive(Clone)]
pub struct Client {
    endpoints: Vec<Endpoint>,
    identity: Option<Source>,
}

#[derive(Clone)]
enum Source {
    Fixed(Arc<Identity>),
    /// It is read for each connection.
    Node(NodeIdentity),
}

pub type Result<T> = std::result::Result<T, ClientError>;

impl Client {
    pub fn local(socket: impl Into<PathBuf>) -> Self {
        Self { endpoints: vec![Endpoint::Unix(socket.into())], identity: None }
    }

    /// `identity` is needed for endpoints on the network.
    pub fn new(endpoints: Vec<Endpoint>, identity: Option<&Path>) -> io::Result<Self> {
        let remote = endpoints.iter().find(|endpoint| matches!(endpoint, Endpoint::Tls(_)));
        if let (Some(remote), None) = (remote, identity) {
            return Err(io::Error::other(format!(
                "{remote} needs an identity; `segue certs` issues them"
            )));
        }
        let identity = identity.map(Identity::read).transpose()?;
        identity.iter().try_for_each(|identity| tls::connector(identity).map(drop))?;
        Ok(Self { endpoints, identity: identity.map(|it| Source::Fixed(Arc::new(it))) })
    }

    pub fn of_node(endpoints: Vec<Endpoint>, identity: NodeIdentity) -> io::Result<Self> {
        tls::connector(&identity.current()?)?;
        Ok(Self { endpoints, identity: Some(Source::Node(identity)) })
    }

    /// That of a node which has a controller on the network.
    pub fn node_identity(&self) -> Option<&NodeIdentity> {
        let is_remote = self.endpoints.iter().any(|endpoint| matches!(endpoint, Endpoint::Tls(_)));
        match &self.identity {
            Some(Source::Node(identity)) if is_remote => Some(identity),
            _ => None,
        }
    }

    /// The one that it shows.
    pub fn certificate(&self) -> Option<CertificateStatus> {
        Some(self.identity().ok()?.credential.status())
    }

    fn identity(&self) -> io::Result<Arc<Identity>> {
        match self.identity.as_ref().ok_or(io::Error::other("no identity"))? {
            Source::Fixed(identity) => Ok(identity.clone()),
            Source::Node(identity) => identity.current().map(Arc::new),
        }
    }

    pub fn endpoints(&self) -> &[Endpoint] {
        &self.endpoints
    }

    /// Announces `node` to the controller and returns its [`channel`].
    pub async fn channel(&self, node: &Node) -> Result<TokioIo<Upgraded>> {
        self.switch("/v1/link", serde_json::to_vec(node)?, channel::PROTOCOL).await
    }

    /// Makes the connection one of another `protocol`.
    pub async fn switch(
        &self,
        path: &str,
        body: Vec<u8>,
        protocol: &str,
    ) -> Result<TokioIo<Upgraded>> {
        let response = self.send(Method::POST, path, body, Some(protocol)).await?;
        Ok(TokioIo::new(hyper::upgrade::on(response).await?))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, Vec::new()).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::POST, path, serde_json::to_vec(body)?).await
    }

    pub async fn patch<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::PATCH, path, serde_json::to_vec(body)?).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::DELETE, path, Vec::new()).await
    }

    /// Calls `begun` once the request is accepted, and then shows `take` the answer as it arrives,
    /// until it ends or `take` returns false.
    pub async fn stream(
        &self,
        path: &str,
        body: &impl Serialize,
        begun: impl FnOnce(),
        mut take: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let mut answer =
            self.send(Method::POST, path, serde_json::to_vec(body)?, None).await?.into_body();
        begun();
        while let Some(frame) = answer.frame().await
            && take(&frame?.into_data().unwrap_or_default())
        {}
        Ok(())
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let response = self.send(method, path, body, None).await?;
        Ok(serde_json::from_slice(&response.collect().await?.to_bytes())?)
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
        upgrade: Option<&str>,
    ) -> Result<Response<Incoming>> {
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, tls::CONTROLLER_NAME)
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(protocol) = upgrade {
            request =
                request.header(header::CONNECTION, "upgrade").header(header::UPGRADE, protocol);
        }
        if body.len() > MAX_BODY_BYTES {
            let why = format!("the request is larger than {} MiB; split it", MAX_BODY_BYTES >> 20);
            return Err(ClientError::Refused(why));
        }
        let request = request.body(Full::<Bytes>::from(body)).expect("names are valid in a path");

        let start = Instant::now();
        loop {
            match self.find_leader(&request).await {
                Err(ClientError::Unreachable(_))
                    if self.endpoints.len() > 1
                        && upgrade.is_none()
                        && start.elapsed() < FAILOVER =>
                {
                    tokio::time::sleep(5 * POLL_INTERVAL).await;
                }
                result => return result,
            }
        }
    }

    /// Sends a request to each endpoint in turn, until one takes it.
    async fn find_leader(&self, request: &Request<Full<Bytes>>) -> Result<Response<Incoming>> {
        let (mut complaints, path) = (Vec::new(), request.uri());
        for endpoint in &self.endpoints {
            let stream = timeout(CONNECT_TIMEOUT, self.connect(endpoint)).await;
            let stream = match stream.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
                Ok(stream) => stream,
                Err(error) => {
                    complaints.push(format!("{endpoint}: {error}"));
                    continue;
                }
            };
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection.with_upgrades());
            let response = timeout(TIMEOUT, sender.send_request(request.clone()))
                .await
                .or(Err(ClientError::Timeout))??;
            let status = response.status();
            if status.is_success() || status.is_informational() {
                return Ok(response);
            }
            let body = response.collect().await?.to_bytes();
            let why = serde_json::from_slice(&body).map_or_else(
                |_| format!("{endpoint} answered {status} for {path}"),
                |refusal: Refusal| refusal.error,
            );
            if status != StatusCode::SERVICE_UNAVAILABLE {
                return Err(ClientError::Refused(why));
            }
            complaints.push(format!("{endpoint}: {why}"));
        }
        Err(ClientError::Unreachable(complaints.join("; ")))
    }

    async fn connect(&self, endpoint: &Endpoint) -> io::Result<Box<dyn Stream>> {
        let address = match endpoint {
            Endpoint::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Endpoint::Tls(address) => address,
        };
        let identity = self.identity()?;
        if identity.credential.status().seconds_left() < Some(0) {
            let holder = &identity.credential;
            let why =
                format!("the certificate of {holder} has expired; `segue certs` issues a new one");
            return Err(io::Error::other(why));
        }
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let name = tls::CONTROLLER_NAME.try_into().map_err(io::Error::other)?;
        Ok(Box::new(tls::connector(&identity)?.connect(name, stream).await?))
    }
}
