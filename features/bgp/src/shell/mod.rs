//! The speaker's thread: it gives the [`Speaker`] its sockets and its clock, and the workers their
//! routes. Others send it closures, which run between turns.

mod bfd;
mod channel;
mod desired_states;
mod frames;
mod link;
mod ready;
mod sockets;
mod source;
mod target;
mod transport;
mod upgrade;

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    os::fd::OwnedFd,
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::Receiver;
use segue_agent::Outbox;
use segue_api::{Mac, MoveId, Name};
use segue_forwarder::{
    commands, handover,
    kernel::Interface,
    state::{self, Fib},
    worker::{
        Workers,
        commands::{LearnRoutes, SetOtherMacs},
    },
};
use socket2::Socket;

use crate::api::{Assignment, GraftState, Session};

pub use self::upgrade::SavedState;
use self::{
    bfd::Bfd,
    link::Link,
    ready::{Interests, Ready},
    source::Source,
    target::Target,
    transport::Transport,
};
use super::{
    config::BgpConfig,
    speaker::{Side, Speaker, Underlay},
    wire::CeaseError,
};

/// How often timers are looked at.
const TICK: Duration = Duration::from_millis(50);
const CANNOT_LISTEN: &str =
    "cannot listen on port 179, which needs CAP_NET_BIND_SERVICE and no other BGP daemon";

pub type Command = Box<dyn FnOnce(&mut Shell) + Send>;

/// What the gateway's file says. Without a `[bgp]` table, the AS number is 0.
#[derive(Clone)]
pub struct Settings {
    pub bgp: BgpConfig,
    pub outside: Interface,
    /// In the fabric.
    pub address: std::net::Ipv6Addr,
}

enum Graft {
    Source(Source),
    Target(Target),
}

struct Running {
    transport: Transport,
    graft: Option<Graft>,
}

pub struct Shell {
    pub speaker: Speaker,
    pub settings: Settings,
    /// Nothing is opened before the daemon forwards.
    pub is_started: bool,
    /// The gateway has every VM's location.
    pub is_informed: bool,
    pub is_withdrawn: bool,
    bfd: Bfd,
    /// Of the kernel's routes, when the speaker last looked at them.
    routes_version: u64,
    is_stopped: bool,
    workers: Workers,
    assignments: Vec<Assignment>,
    sessions: BTreeMap<Name, Running>,
    /// For the sessions without addresses of their own, as they were when it was opened.
    listener: Option<(Socket, Vec<Session>)>,
    listen_failure: Option<String>,
    /// The links of sessions that have left, and until when they relay.
    relays: Vec<(Link, Instant)>,
    macs: Vec<Mac>,
    /// What the controller was last told of each graft that it names.
    grafts: BTreeMap<MoveId, GraftState>,
    /// Why a session is not run.
    refusals: BTreeMap<Name, String>,
    reports: Outbox,
    /// To the successor in an upgrade.
    successor: Option<handover::Channel>,
}

impl Shell {
    pub fn new(settings: Settings, workers: Workers, reports: Outbox) -> Self {
        let (assignments, sessions, listener, relays, macs, grafts, refusals, successor) =
            Default::default();
        let mut speaker = Speaker::new(settings.bgp.local.clone());
        speaker.set_underlay(underlay(workers.clone()));
        Self {
            speaker,
            routes_version: 0,
            settings,
            is_started: false,
            is_informed: false,
            is_withdrawn: false,
            bfd: Bfd::default(),
            is_stopped: false,
            workers,
            assignments,
            sessions,
            listener,
            listen_failure: None,
            relays,
            macs,
            grafts,
            refusals,
            reports,
            successor,
        }
    }

    /// `wake_up` is an eventfd that is written after each command.
    pub fn run(mut self, commands: &Receiver<Command>, wake_up: &OwnedFd) {
        let (mut is_busy, mut next_tick) = (false, Instant::now());
        while !self.is_stopped {
            let is_idle =
                self.sessions.is_empty() && self.relays.is_empty() && self.speaker.local().asn == 0;
            let timeout = if is_busy {
                Duration::ZERO
            } else {
                next_tick.saturating_duration_since(Instant::now())
            };
            let ready = self.interests(wake_up).wait((is_busy || !is_idle).then_some(timeout));
            let is_called = ready.has(wake_up) && rustix::io::read(wake_up, &mut [0; 8]).is_ok();
            commands.try_iter().for_each(|command| command(&mut self));
            self.serve_heir(&ready);
            if self.is_stopped || !self.is_started {
                next_tick = Instant::now() + TICK;
                continue;
            }
            let now = Instant::now();
            self.take_in(&ready, now);
            let is_tick = is_called || now >= next_tick;
            is_busy = self.advance_grafts(&ready, is_tick);
            if is_tick {
                self.tick(now);
                next_tick = now + TICK;
            }
            self.speaker.work();
            self.sessions.values_mut().for_each(|it| it.transport.let_out(&mut self.speaker, now));
            is_busy |= self.install() | self.speaker.has_work();
        }
    }

    /// Says goodbye to every peer, and ends the thread.
    pub fn stop(&mut self) {
        for name in self.sessions.keys().cloned().collect::<Vec<_>>() {
            self.close(&name, |value| CeaseError::AdministrativeShutdown { value });
        }
        self.is_stopped = true;
    }

    fn interests<'a>(&'a self, wake_up: &'a OwnedFd) -> Interests<'a> {
        let mut interests = Interests::default();
        interests.read(wake_up);
        self.successor.iter().for_each(|successor| interests.read(successor));
        if !self.is_started {
            return interests;
        }
        self.listener.iter().for_each(|(listener, _)| interests.read(listener));
        self.relays.iter().for_each(|(link, _)| link.register(&mut interests));
        for Running { transport, graft } in self.sessions.values() {
            transport.register(&self.speaker, &mut interests);
            match graft {
                Some(Graft::Source(source)) => {
                    source.channel.iter().for_each(|it| it.register(&mut interests))
                }
                Some(Graft::Target(target)) => target.register(&mut interests),
                None => {}
            }
        }
        interests
    }

    fn take_in(&mut self, ready: &Ready, now: Instant) {
        let Self { speaker, sessions, .. } = self;
        self.relays.iter_mut().for_each(|(link, _)| link.take_in(ready));
        sessions.values_mut().for_each(|session| session.transport.take_in(speaker, ready, now));
        if let Some((listener, known)) = &self.listener
            && ready.has(listener)
            && let Some((socket, from)) = sockets::accept(listener)
            && let Some(session) = known.iter().find(|session| session.peer == from)
            && let Some(Running { transport, .. }) = sessions.get_mut(&session.name)
        {
            transport.adopt(speaker, Side::They, socket, now);
        }
    }

    fn tick(&mut self, now: Instant) {
        self.reconcile(now);
        self.relays.extract_if(.., |(_, until)| now >= *until).for_each(|(link, _)| link.close());
        self.take_frames();
        if self.speaker.local().asn != 0 {
            self.look_at_the_kernel();
        }
        self.speaker.tick(now);
        self.listen();
        self.review_bfd(now);
        let Self { speaker, settings, .. } = self;
        self.sessions
            .values_mut()
            .for_each(|it| it.transport.attempt(speaker, &settings.outside, now));
    }

    fn look_at_the_kernel(&mut self) {
        let (version, has_fabric) = self.workers.first().run(GetFabric);
        self.speaker.set_serving(self.is_informed && has_fabric && !self.is_withdrawn);
        if std::mem::replace(&mut self.routes_version, version) != version {
            self.speaker.review_underlay();
        }
    }

    fn listen(&mut self) {
        let all = self
            .sessions
            .values()
            .map(|it| (it.transport.id, self.speaker.settings(it.transport.id)));
        let (ids, plain): (Vec<_>, Vec<_>) = all.filter(|(_, it)| it.mac().is_none()).unzip();
        if self.listener.iter().flat_map(|(_, known)| known).eq(plain.iter().copied()) {
            return;
        }
        let plain: Vec<_> = plain.into_iter().cloned().collect();
        self.listener = None;
        match (!plain.is_empty()).then(|| sockets::listen_for(&plain)) {
            Some(Ok(listener)) => self.listener = Some((listener, plain)),
            Some(Err(error)) => {
                let why = format!("{CANNOT_LISTEN}: {error}");
                if self.listen_failure.replace(why.clone()) != Some(why.clone()) {
                    ids.into_iter().for_each(|id| self.speaker.complain(id, why.clone()));
                }
            }
            None => {}
        }
    }

    /// Has the workers take the data packets that peers send to the sessions' MACs.
    fn take_frames(&mut self) {
        let own =
            self.sessions.values().filter_map(|it| self.speaker.settings(it.transport.id).mac());
        let macs: Vec<_> = own.chain(self.relays.iter().map(|(link, _)| link.mac)).collect();
        if macs != self.macs {
            self.macs = macs.clone();
            self.workers.each(SetOtherMacs(macs));
        }
    }

    /// False if the workers had every route already.
    fn install(&mut self) -> bool {
        if self.speaker.is_installed() {
            return false;
        }
        let changes: Arc<[_]> = self.speaker.install().into();
        if !changes.is_empty() {
            self.workers.each(LearnRoutes(changes));
        }
        true
    }
}

commands!(
    /// The version of the kernel's routes, and whether any leads to the fabric.
    fn GetFabric(fib: &mut Fib) -> (u64, bool) {
        (fib.routes().version, fib.routes().summary(state::Side::Fabric).most_paths > 0)
    }

    fn AreReachable(fib: &mut Fib, next_hops: Vec<Ipv6Addr>) -> Vec<bool> {
        let find = |next_hop| fib.routes().find(state::Side::Outside, next_hop);
        next_hops
            .into_iter()
            .map(|it| find(it).is_some_and(|(_, way)| !way.paths.is_empty()))
            .collect()
    }
);

fn underlay(workers: Workers) -> Underlay {
    Underlay::new(move |next_hops| workers.first().run(AreReachable(next_hops.to_vec())))
}
