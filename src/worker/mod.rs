//! The threads that run a graph each, and the handles through which others change their state.
//!
//! A worker polls while packets flow and sleeps when they stop. Commands run between vectors,
//! and their callers wait for them, so a command that has returned is in force.

mod command;
pub mod commands;
mod report;

use std::{
    io,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use mio::{Events, Interest, Poll, Registry, Token, Waker, unix::SourceFd};
use segue_api::report::Report;

pub use self::command::{Command, Part};
use self::commands::PinToCpu;
use crate::{
    graph::Graph,
    handover::Fd,
    nodes::Pipeline,
    problems::Problems,
    state::{PortId, WorkerId, WorkerState},
    wake::Watch,
};

/// How long the worker polls after the last packet, and how often it looks for kicks while it has
/// packets.
const SPIN: Duration = Duration::from_micros(50);
/// How often it looks for kicks while it polls in vain.
const LOOK: Duration = Duration::from_micros(5);
/// A worker that has polled for this long stops listening to its uplinks until it sleeps. The kernel
/// would call a listener for each frame that is sent.
const STEADY: Duration = Duration::from_millis(1);
const MAX_PENDING_COMMANDS: usize = 64;
/// Tokens below this one are ports.
const WAKE_ONLY: Token = Token(1 << 16);
const FEATURES: Token = Token(WAKE_ONLY.0 + 1);

/// A graph and the state that it works on.
pub struct Forwarder {
    pub graph: Graph<WorkerState>,
    pub state: WorkerState,
    /// The CPU that its worker is pinned to.
    pub cpu: Option<usize>,
}

impl Forwarder {
    pub fn new(pipeline: Pipeline, mut state: WorkerState, cpu: Option<usize>) -> Self {
        let graph;
        (graph, state.features) = pipeline.build();
        Self { graph, state, cpu }
    }

    /// One round over every source. Returns the number of packets handled.
    pub fn poll(&mut self, now: Instant) -> usize {
        self.state.set_time(now);
        self.state.uplinks.flush();
        self.state.workers.begin_round();
        self.graph.poll(&mut self.state)
    }

    /// Ends a halt. Kicks may have gone to another process meanwhile.
    pub fn resume(&mut self) {
        self.state.halted = false;
        self.state.features.iter_mut().for_each(|feature| feature.wake());
        self.state.ports.wake_all(Instant::now());
    }
}

/// All workers of a daemon.
#[derive(Clone)]
pub struct Workers {
    all: Arc<[Worker]>,
    problems: Arc<Problems>,
}

impl Workers {
    pub fn spawn(forwarders: impl IntoIterator<Item = Forwarder>) -> io::Result<Self> {
        let all = forwarders.into_iter().map(Worker::spawn).collect::<io::Result<_>>()?;
        Ok(Self { all, problems: Arc::default() })
    }

    pub fn problems(&self) -> &Problems {
        &self.problems
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Worker> {
        self.all.iter()
    }

    pub fn get(&self, id: WorkerId) -> &Worker {
        &self.all[usize::from(id.0)]
    }

    /// For questions that every worker would answer alike.
    pub fn first(&self) -> &Worker {
        &self.all[0]
    }

    pub fn home(&self, port: PortId) -> &Worker {
        self.after(port, 0)
    }

    /// The worker that comes `offset` places after the home of `port`.
    pub fn after(&self, port: PortId, offset: usize) -> &Worker {
        &self.all[(usize::from(port.home(self.all.len()).0) + offset) % self.all.len()]
    }

    /// Runs `command` on each worker in turn.
    pub fn each<C: Command + Clone>(&self, command: C) -> Vec<C::Reply> {
        self.iter().map(|worker| worker.run(command.clone())).collect()
    }

    pub fn report(&self) -> Report {
        let counters = report::sum(self.each(report::Count));
        Report { problems: self.problems.report(), ..counters }
    }
}

type Job = Box<dyn FnOnce(&mut Forwarder) + Send>;

/// The worker ends when this is dropped.
pub struct Worker {
    // Declared first: the channel must be closed by the time the `WakeUp` is signalled.
    commands: Sender<Job>,
    wake_up: WakeUp,
    registry: Arc<Registry>,
}

struct WakeUp(Arc<Waker>);

impl Drop for WakeUp {
    fn drop(&mut self) {
        let _ = self.0.wake();
    }
}

impl Worker {
    fn spawn(forwarder: Forwarder) -> io::Result<Self> {
        let poll = Poll::new()?;
        let registry = Arc::new(poll.registry().try_clone()?);
        let (workers, cpu) = (&forwarder.state.workers, forwarder.cpu);
        let name = format!("worker-{}", workers.me.0);
        listen(&registry, workers.descriptor())?;
        let waker = Arc::new(Waker::new(&registry, WAKE_ONLY)?);
        let wake_up = WakeUp(waker.clone());
        let (commands, inbox) = crossbeam_channel::bounded(MAX_PENDING_COMMANDS);
        thread::Builder::new().name(name).spawn(move || {
            // Closing the waker would take its last event with it.
            let _waker = waker;
            run(forwarder, poll, &inbox);
        })?;
        let worker = Self { commands, wake_up, registry };
        if let Some(cpu) = cpu {
            worker.run(PinToCpu(cpu)).map_err(|error| {
                io::Error::other(format!("cannot pin a worker to CPU {cpu}: {error}"))
            })?;
        }
        Ok(worker)
    }

    /// Runs `command` on the worker, between two vectors, and returns its result.
    pub fn run<C: Command>(&self, command: C) -> C::Reply {
        let (reply, result) = crossbeam_channel::bounded(1);
        let job =
            move |forwarder: &mut Forwarder| drop(reply.send(command.run(Part::of(forwarder))));
        self.commands.send(Box::new(job)).expect("the worker outlives its handles");
        self.wake_up.0.wake().expect("an eventfd can be written");
        result.recv().expect("the worker answers every command")
    }

    /// Has the worker poll `port` whenever `fd` is written to.
    pub fn watch(&self, fd: Fd, port: PortId) -> io::Result<Watch> {
        Watch::new(&self.registry, fd, Token(port.0.into()))
    }

    /// Has the worker [wake](crate::state::Feature::wake) its features whenever `fd` becomes readable.
    pub fn watch_for_features(&self, fd: Fd) -> io::Result<Watch> {
        Watch::new(&self.registry, fd, FEATURES)
    }
}

fn listen(registry: &Registry, descriptor: RawFd) -> io::Result<()> {
    registry.register(&mut SourceFd(&descriptor), WAKE_ONLY, Interest::READABLE)
}

/// What wakes a worker when its uplinks have frames.
#[derive(Default)]
struct Wires {
    descriptors: Vec<Fd>,
    is_listening: bool,
}

impl Wires {
    fn set_listening(&mut self, registry: &Registry, is_wanted: bool) {
        if std::mem::replace(&mut self.is_listening, is_wanted) == is_wanted {
            return;
        }
        for descriptor in self.descriptors.iter().map(|it| it.0.as_raw_fd()) {
            match is_wanted {
                true => listen(registry, descriptor).expect("epoll takes a socket"),
                false => drop(registry.deregister(&mut SourceFd(&descriptor))),
            }
        }
    }

    fn follow(&mut self, registry: &Registry, state: &mut WorkerState) {
        if let Some(descriptors) = state.uplinks.new_descriptors() {
            self.set_listening(registry, false);
            self.descriptors = descriptors;
        }
    }
}

fn run(mut forwarder: Forwarder, mut poll: Poll, commands: &Receiver<Job>) {
    let mut wires = Wires::default();
    wires.follow(poll.registry(), &mut forwarder.state);
    let mut events = Events::with_capacity(256);
    let (mut last_packet, mut last_look) = (Instant::now(), Instant::now());
    let mut last_rest = Instant::now();
    loop {
        let commanded = match commands.try_recv() {
            Ok(command) => {
                command(&mut forwarder);
                wires.follow(poll.registry(), &mut forwarder.state);
                true
            }
            Err(TryRecvError::Empty) => false,
            Err(TryRecvError::Disconnected) => return,
        };
        let (now, halted) = (Instant::now(), forwarder.state.halted);
        let handled = if halted { 0 } else { forwarder.poll(now) };
        if handled > 0 {
            last_packet = now;
        }
        let busy = commanded || now - last_packet < SPIN;
        if busy && now - last_look < if handled > 0 { SPIN } else { LOOK } {
            continue;
        }

        if halted || !busy || now - last_rest > STEADY {
            wires.set_listening(poll.registry(), !halted && !busy);
        }
        let timeout = match (busy, halted) {
            (true, _) => Some(Duration::ZERO),
            (_, true) => None,
            _ => forwarder.state.prepare_to_sleep(),
        };
        match poll.poll(&mut events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                panic!("epoll failed: {error}")
            }
            _ => last_look = Instant::now(),
        }
        if !busy {
            last_rest = last_look;
        }
        for event in &events {
            match event.token() {
                WAKE_ONLY => {}
                FEATURES => forwarder.state.features.iter_mut().for_each(|feature| feature.wake()),
                Token(port) => forwarder.state.ports.wake(PortId(port as u16), last_look),
            }
        }
    }
}
