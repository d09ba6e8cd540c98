//! Taking a NIC's connections from the source of a move to its destination, over TLS.
//!
//! The destination invites the source. The source sends its [`FORMAT`], and then frames that each begin with
//! a number: that of the entries which follow, or [`COMPLETE`] or [`RESUMED`]. While the table is not complete, the
//! destination keeps the NIC's link down. Either end may be replaced at any time, and all is then sent again.

use std::{
    convert::Infallible,
    io,
    net::Ipv6Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use segue_agent::Outbox;
use segue_api::{Invitation, MoveId, Name, channel::ToController};
use segue_forwarder::{
    state::PortId,
    worker::{Worker, Workers},
};
use segue_transport::Rendezvous;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Notify,
    task::yield_now,
    time::{sleep, timeout},
};
use zerocopy::{FromZeros, IntoBytes};

use crate::{
    datapath::commands::{
        GetProgress, Import, ReleaseFragments, SLICE, SetArrival, SetGate, TakeChanges,
    },
    tracker::{Arrival, Entry, FORMAT},
};

/// The source's rings have stopped, and it has sent all changes.
const COMPLETE: u32 = u32::MAX;
/// They have started again.
const RESUMED: u32 = u32::MAX - 1;

/// How often the source sends its changes while its guest runs.
const ROUND: Duration = Duration::from_millis(10);
/// How long a guest that has started waits for the source's last changes.
const GATE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long after that the source may still add connections.
pub const LINGER: Duration = Duration::from_secs(10);
const LOOK: Duration = Duration::from_millis(50);
const INVITE_AGAIN: Duration = Duration::from_millis(250);
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

/// One end of one NIC's move.
pub struct End {
    pub workers: Workers,
    pub nic: Name,
    pub id: u32,
    pub port: PortId,
    /// On the source, the NIC's rings have started or stopped. On the destination, the source knows of the move.
    pub news: Arc<Notify>,
}

impl End {
    fn home(&self) -> &Worker {
        self.workers.home(self.port)
    }

    pub fn set_arrival(&self, arrival: Arrival) {
        let is_closed = self.home().run(SetArrival(self.id, arrival));
        for offset in 1..self.workers.iter().len() {
            self.workers.after(self.port, offset).run(SetGate(self.id, is_closed));
        }
    }

    pub async fn depart(self, invitation: Invitation) {
        let dial = async {
            Rendezvous(invitation).dial(TcpStream::connect(invitation.address).await?).await
        };
        let outcome = match timeout(DIAL_TIMEOUT, dial).await.map_err(io::Error::from).flatten() {
            Ok(stream) => self.send(stream).await,
            Err(error) => {
                return tracing::warn!(nic = %self.nic, "cannot reach {} with its connections: {error}", invitation.address);
            }
        };
        // The destination hangs up when it has what it needs, or has given the move up.
        tracing::debug!(nic = %self.nic, ?outcome, "no longer sending connections");
    }

    /// No ring of the guest runs, and all that it has sent has been judged.
    fn is_still(&self) -> bool {
        let all = self.workers.each(GetProgress(self.id));
        !all.iter().any(|it| it.has_rings) && all.iter().map(|it| it.in_flight).sum::<i64>() <= 0
    }

    async fn send(&self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut frames, mut is_complete, mut last_news) =
            (FORMAT.as_bytes().to_vec(), false, Instant::now());
        loop {
            let is_still = self.is_still();
            if is_complete && !is_still {
                frames.extend(RESUMED.as_bytes());
            }
            let (mut next, mut count) = (Some(0), 0);
            while let Some(start) = next {
                let entries;
                (entries, next) = self.home().run(TakeChanges(self.id, start));
                if !entries.is_empty() {
                    frames.extend((entries.len() as u32).as_bytes());
                    frames.extend_from_slice(entries.as_bytes());
                    count += entries.len();
                }
                if next.is_some() {
                    writer.write_all(&frames).await?;
                    frames.clear();
                    yield_now().await;
                } else if is_still && start > 0 {
                    // A sweep may have moved an entry to where this pass had been.
                    next = Some(0);
                }
            }
            let completes = is_still && (!is_complete || count > 0);
            if completes {
                frames.extend(COMPLETE.as_bytes());
            }
            writer.write_all(&frames).await?;
            writer.flush().await?;
            frames.clear();
            if completes {
                self.home().run(ReleaseFragments(self.id));
            }
            is_complete = is_still;

            // QEMU stops its rings one by one, and only the first is news.
            let delay = if is_still { ROUND } else { ROUND.min(last_news.elapsed() / 4) };
            tokio::select! {
                () = self.news.notified() => last_news = Instant::now(),
                () = async { if delay < Duration::from_micros(500) { yield_now().await } else { sleep(delay).await } } => {}
                ended = reader.read_u8() => return ended.map(drop),
            }
        }
    }

    /// Returns when the table is settled, and the source can add nothing more.
    pub async fn arrive(self, address: Ipv6Addr, outbox: Outbox, move_id: Option<MoveId>) {
        let host = async {
            loop {
                let error = self.host(address, &outbox, move_id).await;
                tracing::debug!(nic = %self.nic, ?error, "no longer getting connections");
                sleep(LOOK).await;
            }
        };
        tokio::select! {
            () = self.await_guest() => {}
            never = host => never,
        }
    }

    async fn await_guest(&self) {
        let mut started = None;
        loop {
            let progress = self.home().run(GetProgress(self.id));
            if progress.runs_here() {
                return self.set_arrival(Arrival::Settled);
            }
            started = started.or(Some(Instant::now())).filter(|_| progress.has_rings);
            if started.is_some_and(|since| since.elapsed() >= GATE_TIMEOUT) {
                tracing::warn!(nic = %self.nic, "the source has not sent its last connections; the guest goes on with those that have come");
                self.set_arrival(Arrival::Settled);
                return sleep(LINGER).await;
            }
            sleep(LOOK).await;
        }
    }

    /// Invites the source, and serves it until that fails.
    async fn host(
        &self,
        address: Ipv6Addr,
        outbox: &Outbox,
        move_id: Option<MoveId>,
    ) -> io::Result<Infallible> {
        let listener = TcpListener::bind((address, 0)).await?;
        let invitation = Invitation::new(address, listener.local_addr()?.port())?;
        let invite = async {
            loop {
                move_id.into_iter().for_each(|id| {
                    outbox.send(ToController::Invite { nic: self.nic.clone(), id, invitation })
                });
                let _ = timeout(INVITE_AGAIN, self.news.notified()).await;
            }
        };
        let mut stream = tokio::select! {
            stream = Rendezvous(invitation).accept(&listener) => stream?,
            never = invite => never,
        };
        drop(listener);
        let format = stream.read_u32_le().await?;
        if format != FORMAT {
            tracing::warn!(nic = %self.nic, "the source has its connections in format {format}, and this host reads {FORMAT}");
            return std::future::pending().await;
        }
        self.set_arrival(Arrival::Awaited);
        let mut entries = Vec::new();
        loop {
            match stream.read_u32_le().await? {
                COMPLETE => self.set_arrival(Arrival::Complete),
                RESUMED => self.set_arrival(Arrival::Awaited),
                count if count as usize > 2 * SLICE => {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                count => {
                    entries.resize(count as usize, Entry::new_zeroed());
                    stream.read_exact(entries.as_mut_bytes()).await?;
                    entries = self.home().run(Import(self.id, entries));
                    yield_now().await;
                }
            }
        }
    }
}
