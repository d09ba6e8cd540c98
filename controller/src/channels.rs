//! The controller's end of a forwarder's control channel.

use std::{convert::Infallible, io};

use segue_api::{
    Name, Node,
    channel::{self, ToForwarder},
};
use segue_transport::Lines;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::mpsc,
    time::timeout,
};

use crate::{
    fleet::Error,
    shell::{Shell, Term},
};

const MAX_UNSENT_MESSAGES: usize = 65_536;
/// The longest is the first, which lists the host's ports and the addresses it follows.
const MAX_MESSAGE_BYTES: usize = 8 << 20;

/// The node counts as connected until this is dropped.
pub struct ControlChannel {
    shell: Shell,
    name: Name,
    outgoing: mpsc::Receiver<ToForwarder>,
    /// Dead once the term has ended, or has cut this control channel off.
    current: mpsc::WeakSender<ToForwarder>,
}

impl ControlChannel {
    pub fn admit(shell: &Shell, node: Node) -> Result<Self, Error> {
        let (sender, outgoing) = mpsc::channel(MAX_UNSENT_MESSAGES);
        let (name, current) = (node.name.clone(), sender.downgrade());
        shell.with(|term| {
            term.fleet.admit(node).map(|()| term.channels.insert(name.clone(), sender))
        })?;
        Ok(Self { shell: shell.clone(), name, outgoing, current })
    }

    pub async fn serve(mut self, stream: impl AsyncRead + AsyncWrite) {
        tracing::info!(node = %self.name, "connected");
        let (reader, mut writer) = tokio::io::split(stream);
        let mut lines = Lines::new(reader, MAX_MESSAGE_BYTES);
        let cut_off =
            || io::Error::other("it fell too far behind, or this controller no longer leads");
        // Reading goes on while a write waits, or both ends could wait for each other.
        let read = async {
            loop {
                let message = timeout(channel::SILENCE, lines.next())
                    .await
                    .map_err(|_| io::Error::other("it fell silent"))??;
                if_current(&self.shell, &self.current, |term| {
                    term.fleet.receive(&self.name, message)
                })
                .ok_or_else(cut_off)?;
            }
        };
        let write = async {
            loop {
                let next = timeout(channel::HEARTBEAT, self.outgoing.recv())
                    .await
                    .unwrap_or(Some(ToForwarder::Heartbeat));
                match next.ok_or_else(cut_off)? {
                    ToForwarder::Snapshot(whole) => {
                        for part in whole.parts() {
                            segue_transport::write_line(&mut writer, &ToForwarder::Snapshot(part))
                                .await?;
                        }
                    }
                    message => segue_transport::write_line(&mut writer, &message).await?,
                }
            }
        };
        let Err(error): io::Result<Infallible> = tokio::select! {
            result = read => result,
            result = write => result,
        };
        tracing::info!(node = %self.name, "disconnected: {error}");
    }
}

fn if_current(
    shell: &Shell,
    channel: &mpsc::WeakSender<ToForwarder>,
    change: impl FnOnce(&mut Term),
) -> Option<()> {
    shell.with(|term| Ok((channel.strong_count() > 0).then(|| change(term)))).ok()?
}

impl Drop for ControlChannel {
    fn drop(&mut self) {
        if_current(&self.shell, &self.current, |term| {
            term.channels.remove(&self.name);
            term.fleet.disconnect(&self.name);
        });
    }
}
