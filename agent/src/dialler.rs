//! A forwarder's connection to the controller. It dials, and dials again after any break.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use segue_api::{
    Node,
    channel::{self, Hello, ToController, ToForwarder},
};
use segue_transport::{Lines, Redial, client::Client};
use tokio::{
    sync::{Notify, mpsc, oneshot, watch},
    time::timeout,
};

const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// The controller may take longer than a heartbeat to make a snapshot.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
const OUTBOX_LEN: usize = 65_536;

/// For messages to the controller. Without a connection they are dropped: the next one begins
/// with a full account.
#[derive(Clone)]
pub struct Outbox {
    sender: mpsc::Sender<ToController>,
    overflowed: Arc<AtomicBool>,
    pub(super) connected: Arc<AtomicBool>,
    /// It has just come into step with a controller.
    pub(super) check_identity: Arc<Notify>,
    heard: Arc<AtomicU64>,
}

impl Outbox {
    pub fn new() -> (Self, mpsc::Receiver<ToController>) {
        let (sender, receiver) = mpsc::channel(OUTBOX_LEN);
        let (overflowed, connected, check_identity, heard) = Default::default();
        (Self { sender, overflowed, connected, check_identity, heard }, receiver)
    }

    /// The node is in step with the controller.
    pub fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }

    /// How many messages it has had while that was so, heartbeats included.
    pub fn heard(&self) -> u64 {
        self.heard.load(Relaxed)
    }

    /// For a message that is repeated if it is lost. It leaves room for those that are not.
    pub fn offer(&self, message: impl Into<ToController>) {
        if self.sender.capacity() > OUTBOX_LEN / 2 {
            let _ = self.sender.try_send(message.into());
        }
    }

    pub fn send(&self, message: impl Into<ToController>) {
        if self.sender.try_send(message.into()).is_err() {
            self.overflowed.store(true, Relaxed);
        }
    }
}

pub enum Incoming {
    /// A connection has been made, and needs its first message.
    Connected(oneshot::Sender<Hello>),
    /// The connection is given up if the answer is an error.
    Message(Box<ToForwarder>, oneshot::Sender<anyhow::Result<()>>),
}

/// Whom to dial, and as whom.
pub type Target = (Client, Node);

pub struct Dialler {
    /// A change of it ends the connection.
    pub targets: watch::Receiver<Target>,
    pub outbox: Outbox,
    pub outgoing: mpsc::Receiver<ToController>,
    pub incoming: mpsc::Sender<Incoming>,
}

impl Dialler {
    pub async fn run(mut self) -> Infallible {
        let mut redial = Redial::default();
        loop {
            let Err(error) = self.converse(&mut redial).await;
            self.outbox.connected.store(false, Relaxed);
            redial
                .failed(error, |why| tracing::warn!("forwarding without the controller: {why}"))
                .await;
        }
    }

    async fn converse(&mut self, redial: &mut Redial) -> anyhow::Result<Infallible> {
        let (controller, node) = self.targets.borrow_and_update().clone();
        let (reader, mut writer) = tokio::io::split(controller.channel(&node).await?);
        while self.outgoing.try_recv().is_ok() {}
        self.outbox.overflowed.store(false, Relaxed);
        let (reply, hello) = oneshot::channel();
        self.incoming
            .send(Incoming::Connected(reply))
            .await
            .ok()
            .context("the daemon is ending")?;
        segue_transport::write_line(&mut writer, &ToController::Hello(hello.await?)).await?;

        let write = async {
            loop {
                let next = timeout(channel::HEARTBEAT, self.outgoing.recv()).await;
                anyhow::ensure!(
                    !self.outbox.overflowed.load(Relaxed),
                    "the controller does not keep up"
                );
                segue_transport::write_line(
                    &mut writer,
                    &next.ok().flatten().unwrap_or(ToController::Heartbeat),
                )
                .await?;
            }
        };
        let read = async {
            let (mut lines, mut time_limit) =
                (Lines::new(reader, MAX_MESSAGE_BYTES), SNAPSHOT_TIMEOUT);
            loop {
                let message = timeout(time_limit, lines.next())
                    .await
                    .context("the controller has fallen silent")??;
                let is_in_step = matches!(&message, ToForwarder::Snapshot(part) if part.last);
                let (reply, outcome) = oneshot::channel();
                self.incoming
                    .send(Incoming::Message(Box::new(message), reply))
                    .await
                    .ok()
                    .context("the daemon is ending")?;
                outcome.await??;
                if is_in_step && !self.outbox.connected.swap(true, Relaxed) {
                    tracing::info!("in step with the controller");
                    self.outbox.check_identity.notify_one();
                    time_limit = channel::SILENCE;
                    redial.succeeded();
                }
                self.outbox.heard.fetch_add(self.outbox.is_connected().into(), Relaxed);
            }
        };
        tokio::select! {
            result = read => result,
            result = write => result,
            _ = self.targets.changed() => anyhow::bail!("the configuration has changed"),
        }
    }
}
