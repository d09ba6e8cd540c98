//! The source's word to the destination, which needs no controller.
//!
//! The source asks whether the destination has the VM, and only then tells it to run it. Until it
//! has told it, it may take the VM back. Afterwards it may only if the destination refuses: silence
//! could come from a guest that runs.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::Duration,
};

use segue_api::Invitation;
use segue_transport::{Lines, Rendezvous, write_line};
use tokio::{
    io::{ReadHalf, WriteHalf},
    net::TcpStream,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    fence,
    listener::{MAX_LINE_BYTES, Stream},
};

/// After this, the controller passes the word on.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// To a new connection, the error means that the destination has not got the VM. To the word, that it
/// has not run it.
type Answer = Result<(), String>;

pub async fn answer(stream: Stream, qmp: &Path) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut lines = Lines::new(reader, MAX_LINE_BYTES);
    let loaded = await_load(qmp).await.map_err(|error| error.to_string());
    write_line(&mut writer, &loaded).await?;
    let run = lines.next().await?;
    match fence::keep(qmp, run).await {
        // A QEMU that ends without an answer may have run.
        Err(error) if error.kind() != ErrorKind::Other && !fence::is_gone(&error) => Err(error),
        kept => write_line(&mut writer, &kept.map_err(|error| error.to_string())).await,
    }
}

async fn await_load(qmp: &Path) -> io::Result<()> {
    while fence::state(qmp).await? == "inmigrate" {
        sleep(Duration::from_millis(1)).await;
    }
    match fence::ask(qmp, "query-migrate").await?["status"].is_null() {
        true => Err(io::Error::other("its QEMU has been replaced")),
        false => Ok(()),
    }
}

/// A destination that has the VM, and waits for the word.
pub struct Call {
    lines: Lines<ReadHalf<Stream>>,
    writer: WriteHalf<Stream>,
}

impl Call {
    pub async fn make(invitation: Invitation, deadline: Instant) -> io::Result<Self> {
        let attempt = async || {
            let stream = TcpStream::connect(invitation.address).await?;
            let (reader, writer) = tokio::io::split(Rendezvous(invitation).dial(stream).await?);
            let mut lines = Lines::new(reader, MAX_LINE_BYTES);
            lines.next::<Answer>().await?.map_err(io::Error::other)?;
            io::Result::Ok(Self { lines, writer })
        };
        // An upgrade of the destination drops its calls, and keeps its listener.
        let is_dropped = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)
        };
        let attempts = async {
            match attempt().await {
                Err(error) if is_dropped(&error) => attempt().await,
                result => result,
            }
        };
        let result = timeout_at(deadline, attempts).await.map_err(io::Error::from).flatten();
        result.map_err(|error| io::Error::other(format!("the destination is not ready: {error}")))
    }

    /// Gives the word. Returns why the destination has not run the VM, if it says that it has not.
    pub async fn give(mut self, run: bool) -> Option<String> {
        write_line(&mut self.writer, &run).await.ok()?;
        timeout(ANSWER_TIMEOUT, self.lines.next::<Answer>()).await.ok()?.ok()?.err()
    }
}
