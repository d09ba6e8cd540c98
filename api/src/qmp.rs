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
use tokio::net::UnixStream;

use crate::link::{self, Lines};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// Runs one command and returns its result.
///
/// QEMU serves one connection to a monitor at a time, so each command has its own.
pub async fn execute(socket: &Path, command: &str, arguments: Value) -> io::Result<Value> {
    execute_with(socket, command, arguments, None).await
}

/// Gives QEMU a descriptor, which commands then know as `name`.
pub async fn pass(socket: &Path, name: &str, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    execute_with(socket, "getfd", json!({"fdname": name}), Some(descriptor)).await.map(drop)
}

/// It rides on a space, which JSON allows before a command.
fn attach(stream: &UnixStream, descriptor: BorrowedFd<'_>) -> io::Result<()> {
    let (mut space, descriptors) =
        ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [descriptor]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    Ok(sendmsg(stream, &[IoSlice::new(b" ")], &mut control, SendFlags::NOSIGNAL).map(drop)?)
}

async fn execute_with(
    socket: &Path,
    command: &str,
    arguments: Value,
    descriptor: Option<BorrowedFd<'_>>,
) -> io::Result<Value> {
    let exchange = async {
        let (reader, mut writer) = UnixStream::connect(socket).await?.into_split();
        let mut lines = Lines::new(reader, MAX_REPLY_BYTES);
        let mut result = Value::Null;
        let steps = [("qmp_capabilities", json!({}), None), (command, arguments, descriptor)];
        for (command, arguments, descriptor) in steps {
            descriptor.into_iter().try_for_each(|it| attach(writer.as_ref(), it))?;
            link::write_line(&mut writer, &json!({"execute": command, "arguments": arguments}))
                .await?;
            // The greeting and events come in between.
            result = loop {
                let mut reply: Value = lines.next().await?;
                if let Some(why) = reply["error"]["desc"].as_str() {
                    return Err(io::Error::other(why.to_owned()));
                }
                if let Some(value) = reply.get_mut("return") {
                    break value.take();
                }
            };
        }
        Ok(result)
    };
    let result = tokio::time::timeout(TIMEOUT, exchange).await;
    result.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|error| {
        io::Error::new(error.kind(), format!("QMP {command} on {}: {error}", socket.display()))
    })
}
