//! The connection between a router's two data planes. The clone listens. The original sends the
//! clone's token, a snapshot as JSON, and the routes; then each sends the frames that the other needs.
//! Each part comes after its length, in four bytes.

use std::{
    convert::Infallible,
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use segue_api::{Invitation, Mac};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::timeout,
};

use super::Hypervisor;

const PATIENCE: Duration = Duration::from_secs(20);
const TOKEN_PATIENCE: Duration = Duration::from_secs(1);
/// A part of nothing is sent this often.
const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_PART: usize = 256 << 20;

async fn write(to: &mut (impl AsyncWrite + Unpin), part: &[u8]) -> anyhow::Result<()> {
    let bytes = [&(part.len() as u32).to_be_bytes(), part].concat();
    Ok(timeout(PATIENCE, to.write_all(&bytes))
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
    timeout(PATIENCE, whole).await.ok().context("the other host has fallen silent")?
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
) -> anyhow::Result<(TcpStream, Hypervisor)> {
    let mut stream = loop {
        let (mut stream, mut given) = (listener.accept().await?.0, [0; 16]);
        let is_read =
            timeout(TOKEN_PATIENCE, stream.read_exact(&mut given)).await.is_ok_and(|it| it.is_ok());
        if is_read && invitation.admits(given) {
            break stream;
        }
    };
    let (snapshot, routes) =
        (serde_json::from_slice(&read(&mut stream).await?)?, read(&mut stream).await?);
    let restore = move || Hypervisor::restore(mac, snapshot, &routes, Instant::now());
    Ok((stream, tokio::task::spawn_blocking(restore).await??))
}

pub async fn dial(Invitation { address, token }: Invitation) -> anyhow::Result<TcpStream> {
    let attempts = async {
        loop {
            match timeout(TOKEN_PATIENCE, TcpStream::connect(SocketAddr::V6(address))).await {
                Ok(Ok(stream)) => return stream,
                _ => tokio::time::sleep(HEARTBEAT / 10).await,
            }
        }
    };
    let mut stream = timeout(PATIENCE, attempts)
        .await
        .ok()
        .with_context(|| format!("cannot reach {address}"))?;
    stream.write_all(&token).await?;
    Ok(stream)
}

/// Sends the parts from `outgoing`, and gives `take` the frames that come, each with its interface.
pub async fn exchange(
    mut stream: TcpStream,
    mut outgoing: mpsc::Receiver<Vec<u8>>,
    mut take: impl FnMut(u16, &[u8]),
) -> anyhow::Result<Infallible> {
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.split();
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
