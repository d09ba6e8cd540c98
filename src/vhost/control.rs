//! The one thread that finds, connects, reconnects and serves the sockets of all ports.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    os::fd::OwnedFd,
    path::PathBuf,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::Context;
use crossbeam_channel::{Receiver, Sender};
use mio::{Events, Poll, Token, Waker};
use rustix::fs::inotify;
use segue_api::{
    Name,
    channel::{PortReport, PortState},
};
use serde::{Deserialize, Serialize};

use super::{
    PortStates, custodian,
    custody::Custody,
    session::Session,
    socket::{SavedState, Socket, register},
};
use crate::{state::PortId, virtio::FeatureSet, worker::Workers};

/// Further sockets in the directory are ignored.
const MAX_SOCKETS: usize = 8192;
/// How often to look for what no event tells: a replaced directory, or the target of a link.
const RESCAN_INTERVAL: Duration = Duration::from_secs(2);
const COMMANDS: Token = Token(0);
const DIRECTORY: Token = Token(1);

/// Which end of the sockets Segue is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SocketMode {
    /// QEMU listens. Segue dials every socket that appears, and dials again after a break.
    #[default]
    Client,
    /// Segue listens for each VM that has a port here, and serves one front end at a time.
    Server,
}

/// What a successor needs of all sockets.
#[derive(Serialize, Deserialize)]
pub struct FrontEnds {
    sockets: Vec<(Name, SavedState)>,
    reports: Vec<PortReport>,
}

type Command = Box<dyn FnOnce(&mut Control) + Send>;

/// The handle of the control thread, which ends when this is dropped.
pub struct Vhost {
    pub states: Arc<PortStates>,
    commands: Sender<Command>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Vhost {
    /// The sockets are `directory/VM.sock`. None is touched before [`proceed`](Self::proceed).
    pub fn spawn(
        workers: Workers,
        directory: PathBuf,
        mode: SocketMode,
        states: PortStates,
    ) -> io::Result<Self> {
        std::fs::create_dir_all(&directory).map_err(|error| {
            io::Error::other(format!("cannot create {}: {error}", directory.display()))
        })?;
        crate::virtio::mapping::catch_bus_errors();
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), COMMANDS)?;
        let watch = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC)?;
        register(poll.registry(), &watch, DIRECTORY)?;
        let (commands, inbox) = crossbeam_channel::bounded(1);
        let states = Arc::new(states);
        let control = Control {
            poll,
            workers,
            directory,
            mode,
            offered: FeatureSet::default(),
            watch,
            all_taken: None,
            states: states.clone(),
            sockets: HashMap::new(),
            names: HashMap::new(),
            last_token: DIRECTORY,
            ready: BTreeSet::new(),
            custody: Custody::default(),
            suspended: true,
            running: true,
        };
        let thread =
            thread::Builder::new().name("vhost".into()).spawn(move || control.run(&inbox))?;
        Ok(Self { states, commands, waker, thread: Some(thread) })
    }

    /// Sets what the front ends that connect from now on are offered.
    pub fn offer(&self, features: FeatureSet) {
        self.call(move |control| control.offered = features);
    }

    /// Says whether `vm` has its location on this host. In server mode, its socket exists from
    /// then until it has neither that nor a front end.
    pub fn set_resident(&self, vm: &Name, resident: bool) -> io::Result<()> {
        let vm = vm.clone();
        self.call(move |control| control.set_resident(&vm, resident))
    }

    /// Answers the front end of `vm`, if one is waiting, and serves it as `port`.
    pub fn admit(&self, vm: &Name, port: PortId) {
        let vm = vm.clone();
        self.call(move |control| {
            if let Some(socket) = control.sockets.get_mut(&vm) {
                socket.admit(|| Session::new(port, control.workers.clone(), control.offered));
            }
            control.settle(&vm);
            control.ready.insert(vm);
        });
    }

    /// Serves the sockets from now on. Those that exist have been dialled when this returns.
    pub fn proceed(&self) {
        self.call(|control| {
            control.suspended = false;
            control.custody.review(&control.sockets);
            control.ready.extend(control.sockets.keys().cloned());
            control.scan();
            control.serve_ready();
        });
    }

    /// From [`proceed`](Self::proceed) on, has a custodian at `path` keep the connections.
    pub fn entrust(&self, path: PathBuf) {
        self.call(|control| control.custody.path = Some(path));
    }

    /// Takes the connections that the last daemon's custodian has, and returns their VMs. They are
    /// served after [`reopen`](Self::reopen).
    pub fn recover(&self) -> io::Result<Vec<Name>> {
        self.call(|control| {
            let kept = control.custody.path.as_deref().map(custodian::fetch).transpose()?;
            let kept = kept.into_iter().flatten();
            kept.map(|(vm, saved)| control.recover(&vm, *saved).map(|()| vm)).collect()
        })
    }

    /// A successor has the connections.
    pub fn retire(&self) {
        self.call(|control| control.custody.end());
    }

    pub fn blocks_a_guest(&self, vm: &Name) -> bool {
        let vm = vm.clone();
        self.call(move |control| control.sockets.get(&vm).is_some_and(Socket::blocks_a_guest))
    }

    /// Leaves the sockets alone from now on.
    pub fn suspend(&self) {
        self.call(|control| control.suspended = true);
    }

    pub fn save(&self) -> io::Result<FrontEnds> {
        self.call(|control| {
            let sockets = control.sockets.iter().map(|(vm, it)| Ok((vm.clone(), it.save()?)));
            let sockets = sockets.collect::<io::Result<_>>()?;
            Ok(FrontEnds { sockets, reports: control.states.present() })
        })
    }

    pub fn restore(&self, FrontEnds { sockets, reports }: FrontEnds) -> io::Result<()> {
        self.states.restore(reports);
        self.call(|control| {
            for (vm, saved) in sockets {
                let (path, token) = (control.path(&vm), control.new_token(&vm));
                let socket = Socket::restore(path, token, saved, control.poll.registry())?;
                control.sockets.insert(vm, socket);
            }
            Ok(())
        })
    }

    /// Sets up the device of each restored front end, on its VM's port.
    pub fn reopen(&self, ports: HashMap<Name, PortId>) -> anyhow::Result<()> {
        self.call(move |Control { sockets, workers, offered, .. }| {
            sockets.iter_mut().try_for_each(|(vm, socket)| {
                let session = || {
                    Ok(Session::new(
                        *ports.get(vm).context("it has no port")?,
                        workers.clone(),
                        *offered,
                    ))
                };
                socket.reopen(session).with_context(|| format!("cannot take over {vm}"))
            })
        })
    }

    /// Returns once [`states`](Self::states) reflects every request that has been answered.
    pub fn catch_up(&self) {
        self.call(|_| ());
    }

    fn call<R: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Control) -> R + Send + 'static,
    ) -> R {
        let (reply, result) = crossbeam_channel::bounded(1);
        let command = Box::new(move |control: &mut Control| drop(reply.send(command(control))));
        self.commands.send(command).expect("the control thread outlives its handle");
        self.waker.wake().expect("an eventfd can be written");
        result.recv().expect("the control thread answers every command")
    }
}

impl Drop for Vhost {
    fn drop(&mut self) {
        if let Some(thread) = self.thread.take().filter(|thread| !thread.is_finished()) {
            self.call(|control| control.running = false);
            let _ = thread.join();
        }
    }
}

struct Control {
    poll: Poll,
    workers: Workers,
    directory: PathBuf,
    mode: SocketMode,
    offered: FeatureSet,
    watch: OwnedFd,
    /// The watch under which every file was found to be taken, if no socket has changed since.
    all_taken: Option<i32>,
    states: Arc<PortStates>,
    sockets: HashMap<Name, Socket>,
    names: HashMap<Token, Name>,
    last_token: Token,
    /// VMs whose socket may have something to do.
    ready: BTreeSet<Name>,
    custody: Custody,
    /// It only runs commands.
    suspended: bool,
    running: bool,
}

impl Control {
    fn run(mut self, commands: &Receiver<Command>) {
        let mut events = Events::with_capacity(256);
        let mut next_scan = Instant::now() + RESCAN_INTERVAL;
        while self.running {
            if self.suspended {
                commands.recv().into_iter().for_each(|command| command(&mut self));
                continue;
            }
            let due =
                self.sockets.values().filter_map(Socket::next_dial).fold(next_scan, Instant::min);
            let timeout = if self.ready.is_empty() {
                due.saturating_duration_since(Instant::now())
            } else {
                Duration::ZERO
            };
            if let Err(error) = self.poll.poll(&mut events, Some(timeout)) {
                assert!(error.kind() == io::ErrorKind::Interrupted, "epoll failed: {error}");
            }
            let now = Instant::now();
            if now >= next_scan {
                next_scan = now + RESCAN_INTERVAL;
                if self.all_taken.is_none_or(|watch| self.watch_directory() != Some(watch)) {
                    self.scan();
                }
                self.review();
            }
            if events.iter().any(|event| event.token() == DIRECTORY) {
                self.scan();
            }
            self.ready
                .extend(events.iter().filter_map(|event| self.names.get(&event.token())).cloned());
            if now >= due {
                let dialling = self
                    .sockets
                    .iter()
                    .filter(|(_, socket)| socket.next_dial().is_some_and(|at| at <= now));
                self.ready.extend(dialling.map(|(vm, _)| vm.clone()));
            }
            self.serve_ready();
            commands.try_iter().for_each(|command| command(&mut self));
        }
    }

    /// Returns the same number for as long as the path leads to the same directory.
    fn watch_directory(&self) -> Option<i32> {
        let changes = inotify::WatchFlags::CREATE | inotify::WatchFlags::MOVED_TO;
        inotify::add_watch(&self.watch, &self.directory, changes).ok()
    }

    fn scan(&mut self) {
        if self.mode == SocketMode::Server {
            return;
        }
        // What changed does not matter, as the directory is read whole.
        while rustix::io::read(&self.watch, &mut [0; 4096]).is_ok() {}
        let (watch, entries) = (self.watch_directory(), std::fs::read_dir(&self.directory));
        self.all_taken = watch.filter(|_| entries.is_ok());
        for entry in entries.into_iter().flatten().flatten() {
            let file = entry.file_name();
            let Some(Ok(vm)) =
                file.to_str().and_then(|file| file.strip_suffix(".sock")).map(str::parse::<Name>)
            else {
                continue;
            };
            if self.sockets.get(&vm).is_some_and(Socket::is_taken) {
                continue;
            }
            self.all_taken = None;
            if let Some(socket) = self.sockets.get_mut(&vm) {
                socket.look_at_file();
                self.settle(&vm);
            } else if self.sockets.len() < MAX_SOCKETS {
                let token = self.new_token(&vm);
                self.sockets.insert(vm.clone(), Socket::new(entry.path(), token, None));
                self.ready.insert(vm);
            }
        }
    }

    fn recover(&mut self, vm: &Name, saved: SavedState) -> io::Result<()> {
        let is_known = self.sockets.contains_key(vm);
        if self.mode == SocketMode::Server {
            self.listen(vm)?;
        } else if !is_known {
            let socket = Socket::new(self.path(vm), self.new_token(vm), None);
            self.sockets.insert(vm.clone(), socket);
        }
        if let Some(socket) = self.sockets.get_mut(vm) {
            socket.recover(saved, self.poll.registry())?;
            socket.retired = !is_known;
        }
        self.settle(vm);
        Ok(())
    }

    fn review(&mut self) {
        self.custody.review(&self.sockets);
        for (vm, socket) in &mut self.sockets {
            let before = socket.problem();
            socket.review();
            if socket.problem() != before {
                self.workers.problems().set("port", vm.as_str(), socket.problem());
            }
        }
    }

    fn path(&self, vm: &Name) -> PathBuf {
        self.directory.join(format!("{vm}.sock"))
    }

    fn new_token(&mut self, vm: &Name) -> Token {
        self.last_token.0 += 1;
        self.names.insert(self.last_token, vm.clone());
        self.last_token
    }

    fn listen(&mut self, vm: &Name) -> io::Result<()> {
        if !self.sockets.contains_key(vm) {
            let path = self.path(vm);
            let listener = super::vm_user::listen(&self.directory, vm, &path)?;
            let token = self.new_token(vm);
            register(self.poll.registry(), &listener, token)?;
            self.sockets.insert(vm.clone(), Socket::new(path, token, Some(listener)));
        }
        Ok(())
    }

    fn set_resident(&mut self, vm: &Name, resident: bool) -> io::Result<()> {
        if resident && self.mode == SocketMode::Server {
            self.listen(vm)?;
        }
        if let Some(socket) = self.sockets.get_mut(vm) {
            socket.retired = !resident;
            socket.look_at_file();
            self.settle(vm);
        }
        Ok(())
    }

    fn serve_ready(&mut self) {
        for vm in std::mem::take(&mut self.ready) {
            let Some(socket) = self.sockets.get_mut(&vm) else { continue };
            // A request that comes just now is an event of its own.
            let has_request = socket.has_request();
            if has_request {
                self.custody.withdraw(&vm);
            }
            if socket.serve(self.poll.registry(), has_request) {
                self.ready.insert(vm.clone());
            }
            self.settle(&vm);
        }
    }

    /// Publishes a socket's state, and forgets the socket if it has no further use.
    fn settle(&mut self, vm: &Name) {
        let Some(socket) = self.sockets.get(vm) else { return };
        self.all_taken = None;
        self.custody.update(vm, socket);
        self.states.publish(vm, socket);
        let unwanted = self.mode == SocketMode::Server
            && socket.retired
            && socket.state() == PortState::Absent;
        let is_over = unwanted || socket.is_gone();
        self.workers.problems().set("port", vm.as_str(), socket.problem().filter(|_| !is_over));
        if unwanted {
            let _ = std::fs::remove_file(self.path(vm));
        }
        if is_over {
            self.names.remove(&socket.token());
            self.sockets.remove(vm);
        }
    }
}
