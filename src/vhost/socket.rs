//! One VM's socket file, and the front end behind it.
//!
//! A new front end is not answered until it is admitted. QEMU waits meanwhile, and that is the
//! time in which a move is prepared.

use std::{
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            fs::MetadataExt,
            net::{UnixListener, UnixStream},
        },
    },
    path::PathBuf,
    time::{Duration, Instant},
};

use mio::{Interest, Registry, Token, unix::SourceFd};
use rustix::{net::sockopt::socket_peercred, process::Pid};
use segue_api::{channel::PortState, report::Problem};
use serde::{Deserialize, Serialize};

use super::{
    connection::{self, Connection, Progress},
    diagnosis,
    negotiated::Negotiated,
    session::Session,
};
use crate::{
    handover::Fd,
    kernel::process::cpu_time,
    virtio::{Fault, features::Features},
};

/// A socket file exists a moment before it accepts connections, and may outlive its QEMU.
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// A QEMU that exits closes its connection before its listener. Dialled in between, it would look
/// like a new QEMU, and so like a move.
const EXIT_TIME: Duration = Duration::from_millis(250);

/// A front end that hangs up within this time, and then does so again, will not have this back end.
const BRIEF: Duration = Duration::from_secs(1);
/// How long the reason why a front end was lost is shown while there is none.
const PROBLEM_LASTS: Duration = Duration::from_secs(60);

/// For how long a QEMU is not served again that was lost during post-copy. A new session would not
/// know that pages are missing, and would fill them with zeroes.
const POSTCOPY_LASTS: Duration = Duration::from_secs(600);

/// A QEMU asks for its first answer before it has made its machine. One that has computed for this long
/// runs a guest, which stops soon after QEMU's main loop has.
const RUNS_A_GUEST: Duration = Duration::from_secs(1);

/// The file at which a QEMU was dialled, and the process at the other end.
type Identity = (Option<(u64, i64, i64)>, Option<Pid>);

enum FrontEnd {
    Absent,
    Waiting(UnixStream),
    Served(Box<Connection>),
    /// A predecessor has served it, and its port is not open yet.
    Restored(UnixStream, Negotiated, PortState),
}

/// What a successor needs of a socket.
#[derive(Serialize, Deserialize)]
pub struct SavedState {
    listener: Option<Fd>,
    stream: Option<Fd>,
    served: Option<(Negotiated, PortState)>,
    file: Option<(u64, i64, i64)>,
    retired: bool,
    retry_ms: u64,
}

impl SavedState {
    /// A daemon that ends removes its sockets' files, so the next one listens anew.
    pub fn without_listener(self) -> Self {
        Self { listener: None, ..self }
    }
}

pub struct Socket {
    path: PathBuf,
    token: Token,
    listener: Option<UnixListener>,
    front_end: FrontEnd,
    /// Which file was dialled.
    file: Option<(u64, i64, i64)>,
    /// The VM is elsewhere, so the front end gives way to a new QEMU that takes the path over.
    pub retired: bool,
    retry: (Instant, Duration),
    /// How many front ends in a row have hung up after the handshake.
    brief_sessions: u32,
    problem: Option<(Problem, Instant)>,
    /// Who was lost during post-copy, and when.
    barred: Option<(Identity, Instant)>,
}

pub fn register(registry: &Registry, fd: &impl AsRawFd, token: Token) -> io::Result<()> {
    registry.register(
        &mut SourceFd(&fd.as_raw_fd()),
        token,
        Interest::READABLE | Interest::WRITABLE,
    )
}

impl Socket {
    pub fn new(path: PathBuf, token: Token, listener: Option<UnixListener>) -> Self {
        let retry = (Instant::now(), FIRST_RETRY);
        Self {
            path,
            token,
            listener,
            front_end: FrontEnd::Absent,
            file: None,
            retired: false,
            retry,
            brief_sessions: 0,
            problem: None,
            barred: None,
        }
    }

    pub fn save(&self) -> io::Result<SavedState> {
        let (stream, served) = match &self.front_end {
            FrontEnd::Absent => (None, None),
            FrontEnd::Waiting(stream) => (Some(stream), None),
            FrontEnd::Served(connection) => {
                let Connection { stream, session } = &**connection;
                if session.expects_postcopy() {
                    return Err(io::Error::other(format!(
                        "the VM at {} has been announced with post-copy on; try again when it is here and runs",
                        self.path.display()
                    )));
                }
                (Some(stream), Some((session.negotiated.clone(), session.state)))
            }
            FrontEnd::Restored(stream, negotiated, state) => {
                (Some(stream), Some((negotiated.clone(), *state)))
            }
        };
        Ok(SavedState {
            listener: self.listener.as_ref().map(Fd::copy_of).transpose()?,
            stream: stream.map(Fd::copy_of).transpose()?,
            served,
            file: self.file,
            retired: self.retired,
            retry_ms: self.retry.0.saturating_duration_since(Instant::now()).as_millis() as u64,
        })
    }

    pub fn restore(
        path: PathBuf,
        token: Token,
        saved: SavedState,
        registry: &Registry,
    ) -> io::Result<Self> {
        let SavedState { listener, stream, served, file, retired, retry_ms } = saved;
        let listener = listener.map(|fd| fd.open::<UnixListener>()).transpose()?;
        let stream = stream.map(|fd| fd.open::<UnixStream>()).transpose()?;
        listener.iter().try_for_each(|listener| register(registry, listener, token))?;
        stream.iter().try_for_each(|stream| register(registry, stream, token))?;
        let front_end = match (stream, served) {
            (None, _) => FrontEnd::Absent,
            (Some(stream), None) => FrontEnd::Waiting(stream),
            (Some(stream), Some((negotiated, state))) => {
                FrontEnd::Restored(stream, negotiated, state)
            }
        };
        let retry = (Instant::now() + Duration::from_millis(retry_ms), FIRST_RETRY);
        Ok(Self { front_end, file, retired, retry, ..Self::new(path, token, listener) })
    }

    /// Takes the connection that a daemon has left to its custodian.
    pub fn recover(&mut self, saved: SavedState, registry: &Registry) -> io::Result<()> {
        let old = Self::restore(self.path.clone(), self.token, saved, registry)?;
        (self.front_end, self.file) = (old.front_end, old.file);
        Ok(())
    }

    pub fn is_served(&self) -> bool {
        matches!(self.front_end, FrontEnd::Served(_))
    }

    pub fn has_request(&self) -> bool {
        let FrontEnd::Served(connection) = &self.front_end else { return false };
        rustix::io::ioctl_fionread(&connection.stream) != Ok(0)
    }

    /// The front end is held back, and its guest with it.
    pub fn blocks_a_guest(&self) -> bool {
        let FrontEnd::Waiting(stream) = &self.front_end else { return false };
        self.identity(stream).1.and_then(cpu_time).is_some_and(|time| time > RUNS_A_GUEST)
    }

    /// Sets a restored front end's device up again, without a word to it.
    pub fn reopen(
        &mut self,
        session: impl FnOnce() -> anyhow::Result<Session>,
    ) -> anyhow::Result<()> {
        self.front_end = match std::mem::replace(&mut self.front_end, FrontEnd::Absent) {
            FrontEnd::Restored(stream, negotiated, state) => {
                let mut session = session()?;
                session.negotiated.offered = negotiated.offered;
                let replay = negotiated
                    .requests()
                    .into_iter()
                    .try_for_each(|it| session.serve(it).map(drop));
                // One that has spoilt its memory must not stand in the way of the others.
                let is_its_own_fault = |error: &&anyhow::Error| {
                    let kind = error.downcast_ref().map(io::Error::kind);
                    error.is::<Fault>() || kind == Some(io::ErrorKind::UnexpectedEof)
                };
                if let Some(error) = replay.as_ref().err().filter(is_its_own_fault) {
                    tracing::warn!(socket = %self.path.display(), "dropping the front end: {error:#}");
                    return Ok(());
                }
                replay?;
                session.resume(state)?;
                FrontEnd::Served(Box::new(Connection { stream, session }))
            }
            other => other,
        };
        Ok(())
    }

    pub fn token(&self) -> Token {
        self.token
    }

    pub fn state(&self) -> PortState {
        match &self.front_end {
            FrontEnd::Absent => PortState::Absent,
            FrontEnd::Waiting(_) => PortState::Waiting,
            FrontEnd::Served(connection) => connection.session.state,
            FrontEnd::Restored(.., state) => *state,
        }
    }

    /// QEMU logs the guest's writes only while it migrates the VM.
    pub fn keeps_vm(&self) -> bool {
        let negotiated = match &self.front_end {
            FrontEnd::Served(connection) => &connection.session.negotiated,
            FrontEnd::Restored(_, negotiated, _) => negotiated,
            FrontEnd::Absent | FrontEnd::Waiting(_) => return false,
        };
        !Features(negotiated.features).logging()
    }

    pub fn memory_mib(&self) -> u32 {
        let FrontEnd::Served(connection) = &self.front_end else { return 0 };
        let bytes: u64 = connection.session.negotiated.memory.iter().map(|region| region.len).sum();
        bytes.div_ceil(1 << 20) as u32
    }

    /// When to dial next, if at all.
    pub fn next_dial(&self) -> Option<Instant> {
        (self.listener.is_none() && self.state() == PortState::Absent).then_some(self.retry.0)
    }

    fn current_file(&self) -> Option<(u64, i64, i64)> {
        self.path.metadata().ok().map(|file| (file.ino(), file.mtime(), file.mtime_nsec()))
    }

    /// There is nobody to serve, and no way for anyone to come.
    pub fn is_gone(&self) -> bool {
        self.next_dial().is_some() && self.current_file().is_none()
    }

    /// The VM's own QEMU is being served, so another at the path would be left alone.
    pub fn is_taken(&self) -> bool {
        !self.retired && !matches!(self.front_end, FrontEnd::Absent | FrontEnd::Waiting(_))
    }

    /// Notices a new QEMU at the path.
    pub fn look_at_file(&mut self) {
        let Some(file) =
            self.current_file().filter(|&file| self.listener.is_none() && Some(file) != self.file)
        else {
            return;
        };
        if !self.is_taken() {
            (self.front_end, self.file, self.retry) =
                (FrontEnd::Absent, Some(file), (Instant::now(), FIRST_RETRY));
        }
    }

    fn identity(&self, stream: &UnixStream) -> Identity {
        (self.file, socket_peercred(stream).ok().map(|peer| peer.pid))
    }

    fn hang_up(&mut self) {
        if let FrontEnd::Served(connection) = &self.front_end
            && connection.session.is_paging()
        {
            self.barred = Some((self.identity(&connection.stream), Instant::now()));
        }
        self.front_end = FrontEnd::Absent;
    }

    pub fn admit(&mut self, session: impl FnOnce() -> Session) {
        self.front_end = match std::mem::replace(&mut self.front_end, FrontEnd::Absent) {
            FrontEnd::Waiting(stream) => {
                FrontEnd::Served(Box::new(Connection { stream, session: session() }))
            }
            other => other,
        };
    }

    /// Does what can be done now. Only if it `may_read` does it take requests. True if there may be more.
    pub fn serve(&mut self, registry: &Registry, may_read: bool) -> bool {
        let look_at = |stream: &UnixStream| {
            Ok(connection::writable(stream)?.map_or(Progress::Closed, |_| Progress::Blocked))
        };
        let progress = match &mut self.front_end {
            FrontEnd::Absent => {
                self.front_end = self.connect(registry).map_or(FrontEnd::Absent, FrontEnd::Waiting);
                return false;
            }
            FrontEnd::Waiting(stream) => look_at(stream),
            FrontEnd::Served(connection) if !may_read => look_at(&connection.stream),
            FrontEnd::Restored(..) => Ok(Progress::Closed),
            FrontEnd::Served(connection) => connection.serve(),
        };
        match progress {
            Ok(Progress::Blocked) => return false,
            Ok(Progress::Unfinished) => return true,
            Ok(Progress::Closed) => {
                tracing::info!(socket = %self.path.display(), "front end disconnected");
                self.note_hang_up();
            }
            Err(error) => {
                tracing::warn!(socket = %self.path.display(), "dropping the front end: {error:#}");
                self.problem = Some((diagnosis::refused(&error), Instant::now()));
            }
        }
        self.hang_up();
        self.retry.0 = self.retry.0.max(Instant::now() + EXIT_TIME);
        true
    }

    fn note_hang_up(&mut self) {
        let FrontEnd::Served(connection) = &self.front_end else { return };
        let Session { state, began, ref negotiated, .. } = connection.session;
        let is_brief = state == PortState::Ready && began.elapsed() < BRIEF;
        self.brief_sessions = if is_brief { self.brief_sessions + 1 } else { 0 };
        if self.brief_sessions > 1 {
            self.problem = Some((diagnosis::hangs_up(negotiated.offered), Instant::now()));
        }
    }

    /// Call it every few seconds.
    pub fn review(&mut self) {
        match &mut self.front_end {
            FrontEnd::Served(connection) if connection.session.began.elapsed() > BRIEF => {
                self.brief_sessions = 0;
                self.problem = connection.session.review().map(|it| (it, Instant::now()));
            }
            _ if self.problem.take_if(|(_, since)| since.elapsed() > PROBLEM_LASTS).is_some() => {
                self.brief_sessions = 0;
            }
            _ => {}
        }
    }

    pub fn problem(&self) -> Option<Problem> {
        self.problem.as_ref().map(|(problem, _)| problem.clone())
    }

    fn connect(&mut self, registry: &Registry) -> Option<UnixStream> {
        let stream = match &self.listener {
            Some(listener) => listener.accept().ok()?.0,
            None if Instant::now() < self.retry.0 => return None,
            None => {
                self.retry = (Instant::now() + self.retry.1, LAST_RETRY.min(self.retry.1 * 2));
                self.file = self.current_file();
                let checked = super::vm_user::check(&self.path).ok()?;
                // mio's connect does not wait for a listener whose backlog is full.
                OwnedFd::from(mio::net::UnixStream::connect(&checked.path).ok()?).into()
            }
        };
        let is_barred = |(who, since): (Identity, Instant)| {
            who == self.identity(&stream) && since.elapsed() < POSTCOPY_LASTS
        };
        if self.barred.is_some_and(is_barred) {
            self.problem = Some((diagnosis::lost_in_postcopy(), Instant::now()));
            return None;
        }
        stream.set_nonblocking(true).and_then(|()| register(registry, &stream, self.token)).ok()?;
        tracing::info!(socket = %self.path.display(), "front end connected");
        Some(stream)
    }
}
