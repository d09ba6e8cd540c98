//! Handing everything over to a new process of the program on disk.
//!
//! The successor is a child with a [`Channel`] as its input. It gets, in turn, the [`InheritedDescriptors`], the
//! [`Control`] state and the rounds of [`QueueSnapshot`], and answers each. It changes nothing that is shared
//! until it is told to go, except for the XDP programs. So up to then, the old process can carry on.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    io::{self, ErrorKind},
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
    path::PathBuf,
    process::{Child, Command},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use segue_api::report::Upgrade;
use segue_forwarder::{
    handover::{Channel, FORMAT, Fd, Sealed},
    state::QueueSnapshot,
    worker::{
        Workers,
        commands::{Finish, Halt, IsSettled, IsStill, LastSnapshot, Resume, SnapshotRound},
    },
    xdp::Attachment,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Readiness, Stage, agent::Agent, config::Fixed, daemon::Daemon, supervisor};

/// The flag that makes a daemon a successor.
const FLAG: &str = "--take-over";
/// For the successor to start, and to read the tables.
const START_TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const TABLES_TIMEOUT: Duration = Duration::from_secs(20);
/// For its answer while nothing is forwarded, or while a QEMU may be waiting.
const HALT_TIMEOUT: Duration = Duration::from_secs(1);
/// For a moment at which the workers can halt.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
const ROUND_BYTES: usize = 1 << 20;
const MAX_ROUNDS: usize = 4096;

/// The successor's first message. Its form never changes.
#[derive(Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub formats: Vec<u32>,
    pub version: String,
}

/// What a daemon opens when it starts.
#[derive(Serialize, Deserialize)]
pub(crate) struct InheritedDescriptors {
    pub format: u32,
    pub fixed: Fixed,
    pub status: Fd,
    pub metrics: Option<Fd>,
    pub interfaces: Vec<Attachment>,
    /// What the daemon gets when whoever started it ends.
    pub death_signal: Option<i32>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Control {
    /// The tables have been confirmed by the controller.
    pub confirmed: bool,
    pub services: BTreeMap<String, Sealed>,
}

pub(super) type Answer<T> = Result<T, String>;

/// The path by which this program was started. Links in it are followed again at each upgrade.
pub(super) fn program() -> io::Result<PathBuf> {
    match std::env::args_os().next().map(PathBuf::from) {
        Some(path) if path.components().count() > 1 => std::path::absolute(path),
        _ => std::env::current_exe(),
    }
}

/// It is killed when this is dropped, unless it has been told to go.
struct Successor {
    child: Option<Child>,
    channel: Channel,
}

impl Successor {
    fn start(program: &PathBuf) -> anyhow::Result<Self> {
        let (near, far) = UnixStream::pair()?;
        let arguments: Vec<OsString> =
            std::env::args_os().skip(1).filter(|it| it != FLAG).collect();
        let child =
            Command::new(program).args(arguments).arg(FLAG).stdin(OwnedFd::from(far)).spawn();
        let child = child.with_context(|| format!("cannot run {}", program.display()))?;
        Ok(Self { child: Some(child), channel: Channel::new(near, HALT_TIMEOUT)? })
    }

    fn explain<T>(answer: io::Result<Answer<T>>) -> anyhow::Result<T> {
        match answer.map_err(|error| (error.kind(), error)) {
            Ok(answer) => answer.map_err(|why| anyhow!("the new process cannot start: {why}")),
            Err((ErrorKind::TimedOut | ErrorKind::WouldBlock, _)) => {
                Err(anyhow!("the new process does not answer"))
            }
            Err((
                ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset,
                _,
            )) => Err(anyhow!("the new process has ended")),
            Err((_, error)) => Err(anyhow!("the new process is not understood: {error}")),
        }
    }

    async fn expect<T: DeserializeOwned>(&self, timeout: Duration) -> anyhow::Result<T> {
        Self::explain(self.await_message(timeout).await.and_then(|()| self.channel.receive()))
    }

    /// Waits for a message to begin, without blocking the thread.
    async fn await_message(&self, timeout: Duration) -> io::Result<()> {
        let copy = self.channel.as_fd().try_clone_to_owned()?;
        let readable = tokio::task::spawn_blocking(move || {
            let timeout = timeout.try_into().map_err(io::Error::other)?;
            let wait = || poll(&mut [PollFd::new(&copy, PollFlags::IN)], Some(&timeout));
            io::Result::Ok(rustix::io::retry_on_intr(wait)?)
        });
        if readable.await?? == 0 { Err(ErrorKind::TimedOut.into()) } else { Ok(()) }
    }

    async fn tell(&self, message: &impl Serialize, timeout: Duration) -> anyhow::Result<()> {
        Self::explain(self.channel.send(message).map(Ok))?;
        self.expect(timeout).await
    }

    /// The same with nothing else getting a turn on this thread.
    fn tell_at_once(&self, message: &impl Serialize) -> anyhow::Result<()> {
        Self::explain(self.channel.send(message).and_then(|()| self.channel.receive()))
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Daemon {
    /// After a failure this process is as it was. Otherwise it must end, without dropping anything,
    /// whatever has become of its successor.
    pub(super) async fn upgrade(&self, agent: &mut Agent) -> anyhow::Result<Answer<Upgrade>> {
        if let Readiness::Refused(why) = agent.state.services.readiness() {
            anyhow::bail!(why);
        }
        agent.renew_tables();
        agent.tables.require_current()?;
        let mut successor = Successor::start(&self.program)?;
        self.uplinks.lock().is_paused = true;
        let outcome = self.hand_over(agent, &mut successor).await;
        if outcome.is_err() {
            self.workers.each(Resume);
            let _ = agent.state.services.enter(Stage::Run);
            drop(successor);
            let mut uplinks = self.uplinks.lock();
            uplinks.is_paused = false;
            // This fails only for a NIC that has gone, which is noticed next.
            let _ = uplinks.take_over();
        }
        outcome
    }

    async fn hand_over(
        &self,
        agent: &mut Agent,
        successor: &mut Successor,
    ) -> anyhow::Result<Answer<Upgrade>> {
        let Greeting { formats, version } = successor.expect(START_TIMEOUT).await?;
        ensure!(
            formats.contains(&FORMAT),
            "version {version} reads hand-over formats {formats:?}, and this one writes {FORMAT}"
        );
        let descriptors = InheritedDescriptors {
            format: FORMAT,
            fixed: self.fixed.clone(),
            status: Fd::copy_of(&self.listener)?,
            metrics: self.metrics.as_ref().map(Fd::copy_of).transpose()?,
            interfaces: self.uplinks.lock().attachments(),
            death_signal: supervisor::death_signal(),
        };
        successor.tell(&descriptors, START_TIMEOUT).await?;

        let are_settled = || self.workers.each(IsSettled).into_iter().all(|it| it);
        let services = &mut agent.state.services;
        until(|| (services.readiness() < Readiness::Busy && are_settled()).then_some(())).await?;
        let control = Control { confirmed: agent.confirmed, services: services.save()? };
        let timeout =
            if services.readiness() == Readiness::Ready { TABLES_TIMEOUT } else { HALT_TIMEOUT };
        successor.tell(&control, timeout).await?;

        for round in 0..MAX_ROUNDS {
            let snapshot = self.workers.each(SnapshotRound(round == 0, ROUND_BYTES));
            successor.tell(&snapshot, timeout).await?;
            if snapshot.iter().all(|snapshot| snapshot.bytes() < ROUND_BYTES / 8) {
                break;
            }
        }
        let halted = until(|| halt(&self.workers)).await?;
        let (snapshot, held): (Vec<QueueSnapshot>, Vec<usize>) =
            self.workers.each(LastSnapshot).into_iter().collect::<io::Result<_>>()?;
        successor.tell_at_once(&snapshot)?;

        Successor::explain(successor.channel.send(&()).map(Ok))?;
        let pid = successor.child.take().map_or(0, |child| child.id());
        // It may have touched the rings by now, so there is no way back, whatever it says.
        let confirmed = successor.channel.receive::<Answer<()>>().map_err(|error| error.kind());
        if let Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) = confirmed {
            return Ok(Err("the new process took over and ended; start the daemon again".into()));
        }
        let gap_us = halted.elapsed().as_micros() as u64;
        Ok(Ok(Upgrade { pid, version, gap_us, held: held.into_iter().sum::<usize>() as u64 }))
    }
}

async fn until<T>(mut check: impl FnMut() -> Option<T>) -> anyhow::Result<T> {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return Ok(found);
        }
        ensure!(start.elapsed() < SETTLE_TIMEOUT, "a move keeps this node busy; try again");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// Halts the workers and returns when that began, or else lets them go on.
fn halt(workers: &Workers) -> Option<Instant> {
    let start = Instant::now();
    workers.each(Halt);
    // What they have handed to one another is finished. A round without a packet shows that, but in that
    // round one may still hand a batch to another that has had its turn.
    let all = |answers: Vec<bool>| answers.into_iter().all(|it| it);
    if (0..32).any(|_| all(workers.each(Finish)) && all(workers.each(IsStill))) {
        return Some(start);
    }
    workers.each(Resume);
    None
}

#[cfg(test)]
mod tests;
