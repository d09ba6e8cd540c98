//! A client for the QEMU Machine Protocol.

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    os::fd::BorrowedFd,
    path::Path,
    time::Duration,
};

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde_json::{Value, json};
use tokio::net::{
    UnixStream,
    unix::{OwnedReadHalf, OwnedWriteHalf},
};

use segue_forwarder::vhost::vm_user;
use segue_transport::Lines;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// Runs one command and returns its result.
pub async fn execute(socket: &Path, command: &str, arguments: Value) -> io::Result<Value> {
    session(socket, command, async |monitor| monitor.execute(command, arguments).await).await
}

/// Gives QEMU a descriptor, which commands then know as `name`.
pub async fn pass(socket: &Path, name: &str, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    session(socket, "getfd", async |monitor| {
        monitor.attach(descriptor)?;
        monitor.execute("getfd", json!({"fdname": name})).await.map(drop)
    })
    .await
}

/// Runs commands on one connection, which an error calls `what`. QEMU serves one connection to a
/// monitor at a time, so none is kept.
pub async fn session<T>(
    socket: &Path,
    what: &str,
    commands: impl AsyncFnOnce(&mut Monitor) -> io::Result<T>,
) -> io::Result<T> {
    let exchange = async {
        let (reader, writer) = connect(socket).await?.into_split();
        let mut monitor = Monitor { lines: Lines::new(reader, MAX_REPLY_BYTES), writer };
        monitor.execute("qmp_capabilities", json!({})).await?;
        commands(&mut monitor).await
    };
    let result = tokio::time::timeout(TIMEOUT, exchange).await;
    result.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|error| {
        io::Error::new(error.kind(), format!("QMP {what} on {}: {error}", socket.display()))
    })
}

pub async fn connect(socket: &Path) -> io::Result<UnixStream> {
    let checked = vm_user::check(socket)?;
    UnixStream::connect(&checked.path).await
}

pub struct Monitor {
    lines: Lines<OwnedReadHalf>,
    writer: OwnedWriteHalf,
}

impl Monitor {
    pub async fn execute(&mut self, command: &str, arguments: Value) -> io::Result<Value> {
        let request = json!({"execute": command, "arguments": arguments});
        segue_transport::write_line(&mut self.writer, &request).await?;
        // The greeting and events come in between.
        loop {
            let mut reply: Value = self.lines.next().await?;
            if let Some(why) = reply["error"]["desc"].as_str() {
                return Err(io::Error::other(why.to_owned()));
            }
            if let Some(value) = reply.get_mut("return") {
                return Ok(value.take());
            }
        }
    }

    /// For the next command. It rides on a space, which JSON allows before one.
    pub fn attach(&mut self, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        let (mut space, descriptors) =
            ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [descriptor]);
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        let stream = self.writer.as_ref();
        Ok(sendmsg(stream, &[IoSlice::new(b" ")], &mut control, SendFlags::NOSIGNAL).map(drop)?)
    }
}
