//! The connection between a router's two data planes. The clone listens. Within TLS, the original
//! sends a snapshot as JSON, and the routes; then each sends the frames that the other needs.
//! Each part comes after its length, in four bytes.

use std::{
    convert::Infallible,
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use segue_api::{Invitation, Mac};
use segue_transport::Rendezvous;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::timeout,
};

use super::FibAgent;

pub type Stream = tokio_rustls::TlsStream<TcpStream>;

const FEED_TIMEOUT: Duration = Duration::from_secs(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A part of nothing is sent this often.
const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_PART: usize = 256 << 20;

async fn write(to: &mut (impl AsyncWrite + Unpin), part: &[u8]) -> anyhow::Result<()> {
    let bytes = [&(part.len() as u32).to_be_bytes(), part].concat();
    Ok(timeout(FEED_TIMEOUT, async { to.write_all(&bytes).await.and(to.flush().await) })
        .await
        .ok()
        .context("the other host does not read")??)
}

async fn read(from: &mut (impl AsyncRead + Unpin)) -> anyhow::Result<Vec<u8>> {
    let whole = async {
        let len = from.read_u32().await.ok().context("the other host has hung up")? as usize;
        ensure!(len <= MAX_PART, "the other host is not understood");
        let mut part = vec![0; len];
        Ok(from.read_exact(&mut part).await.map(|_| part)?)
    };
    timeout(FEED_TIMEOUT, whole).await.ok().context("the other host has fallen silent")?
}

pub fn listen(address: Ipv6Addr) -> std::io::Result<(TcpListener, Invitation)> {
    let listener = std::net::TcpListener::bind((address, 0))?;
    listener.set_nonblocking(true)?;
    let invitation = Invitation::new(address, listener.local_addr()?.port())?;
    Ok((TcpListener::from_std(listener)?, invitation))
}

pub async fn accept(
    listener: TcpListener,
    invitation: Invitation,
    mac: Mac,
) -> anyhow::Result<(Stream, FibAgent)> {
    let mut stream = Rendezvous(invitation).accept(&listener).await?;
    let (snapshot, routes) =
        (serde_json::from_slice(&read(&mut stream).await?)?, read(&mut stream).await?);
    let restore = move || FibAgent::restore(mac, snapshot, &routes, Instant::now());
    Ok((stream, tokio::task::spawn_blocking(restore).await??))
}

pub async fn dial(invitation: Invitation) -> anyhow::Result<Stream> {
    let address = invitation.address;
    let attempts = async {
        loop {
            match timeout(CONNECT_TIMEOUT, TcpStream::connect(SocketAddr::V6(address))).await {
                Ok(Ok(stream)) => return stream,
                _ => tokio::time::sleep(HEARTBEAT / 10).await,
            }
        }
    };
    let stream = timeout(FEED_TIMEOUT, attempts)
        .await
        .ok()
        .with_context(|| format!("cannot reach {address}"))?;
    let secured = timeout(FEED_TIMEOUT, Rendezvous(invitation).dial(stream))
        .await
        .map_err(Into::into)
        .flatten();
    secured.context("TLS with the other host has failed; does it run the same version?")
}

/// Sends the parts from `outgoing`, and gives `take` the frames that come, each with its interface.
pub async fn exchange(
    stream: Stream,
    mut outgoing: mpsc::Receiver<Vec<u8>>,
    mut take: impl FnMut(u16, &[u8]),
) -> anyhow::Result<Infallible> {
    let (reader, mut writer) = tokio::io::split(stream);
    let send = async {
        loop {
            let part = timeout(HEARTBEAT, outgoing.recv()).await.unwrap_or(Some(Vec::new()));
            write(&mut writer, &part.context("the other host does not keep up")?).await?;
        }
    };
    let receive = async {
        let mut reader = BufReader::new(reader);
        loop {
            if let Some((&number, frame)) = read(&mut reader).await?.split_first_chunk() {
                take(u16::from_be_bytes(number), frame);
            }
        }
    };
    tokio::select! {
        result = send => result,
        result = receive => result,
    }
}
