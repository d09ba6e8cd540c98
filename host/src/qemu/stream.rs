//! The connection for QEMU's stream, which the hosts make and hand to their QEMUs.
//!
//! A QEMU that listened itself would wait for ever in the TLS handshake of a silent stranger. So the
//! hosts first prove themselves to each other, and then leave the bare connection to QEMU's own TLS.

use std::{
    io,
    net::{SocketAddrV6, TcpStream},
    os::fd::{AsFd, BorrowedFd},
    path::Path,
    time::Duration,
};

use rustix::{io::ioctl_fionbio, net::sockopt};
use segue_api::{FailureKind, Invitation, Secret};
use segue_transport::{Lines, Rendezvous, write_line};
use serde_json::json;
use tokio::time::timeout;

use super::{
    listener::{MAX_LINE_BYTES, Stream},
    tls,
};
use crate::qmp::{self, execute};

/// A stream that has made no progress for this long fails.
const STALL: Duration = Duration::from_secs(5);
const DESCRIPTOR: &str = "segue-migration";

/// Whether the destination's QEMU has taken the connection.
type Answer = Result<(), String>;

/// The source's host makes the connection, so that it can limit and end it.
pub async fn connect(address: SocketAddrV6, key: Option<Secret>) -> io::Result<TcpStream> {
    let attempt = async {
        let stream = tokio::net::TcpStream::connect(address).await?;
        let Some(token) = key else { return Ok((stream, Ok(()))) };
        let Stream::Client(mut secured) =
            Rendezvous(Invitation { address, token }).dial(stream).await?
        else {
            return Err(io::ErrorKind::InvalidInput.into());
        };
        let answer: Answer = Lines::new(&mut secured, MAX_LINE_BYTES).next().await?;
        Ok((secured.into_inner().0, answer))
    };
    let reached = timeout(STALL, attempt).await.map_err(io::Error::from).flatten();
    let (stream, answer) = reached.map_err(|error| {
        io::Error::other(FailureKind::Transfer.because(format!("cannot reach {address}: {error}")))
    })?;
    answer.map_err(io::Error::other)?;
    stream.set_nodelay(true)?;
    sockopt::set_tcp_user_timeout(&stream, STALL.as_millis() as u32)?;
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, Duration::from_secs(1))?;
    sockopt::set_tcp_keepintvl(&stream, Duration::from_secs(1))?;
    stream.into_std()
}

pub async fn admit(mut source: Stream, qmp: &Path, key: Secret) -> io::Result<()> {
    let taken = async {
        tls::give(qmp, key, "server").await?;
        begin(qmp, "migrate-incoming", source.get_ref().0.as_fd()).await
    };
    let answer: Answer = taken.await.map_err(|error| error.to_string());
    write_line(&mut source, &answer).await
}

/// Has QEMU run `command` on the connection.
pub async fn begin(qmp: &Path, command: &str, stream: BorrowedFd<'_>) -> io::Result<()> {
    qmp::pass(qmp, DESCRIPTOR, stream).await?;
    // QEMU has made it block, and would stop its guest for as long as the other end is silent.
    ioctl_fionbio(stream, true)?;
    execute(qmp, command, json!({"uri": format!("fd:{DESCRIPTOR}")})).await.map(drop)
}
