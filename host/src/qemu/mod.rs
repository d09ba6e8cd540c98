//! Drives QEMU over QMP, for the moves that Segue is asked to make itself.

mod fence;
mod incoming;
mod listener;
mod outgoing;
mod stream;
mod tls;
mod verdict;

use std::{
    collections::HashMap,
    io,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use segue_agent::Outbox;
use segue_api::{
    Failure, FailureKind, Invitation, MoveId, Name,
    channel::{Listening, PortState, QemuOrder, QemuOutcome, ToController},
};
use segue_forwarder::vhost::PortStates;
use serde::{Deserialize, Serialize};
use tokio::{sync::Mutex, task::AbortHandle};

use self::listener::{MoveListener, Purpose};
use crate::QemuSettings;

pub struct Driver {
    pub qemu: Arc<QemuSettings>,
    states: Arc<PortStates>,
    lanes: HashMap<Name, Lane>,
    /// For each VM that is arriving, where its source is awaited.
    listeners: HashMap<(Name, Purpose), (MoveId, MoveListener, AbortHandle)>,
}

/// What a successor takes up.
#[derive(Default, Serialize, Deserialize)]
pub struct SavedState {
    orders: Vec<(Name, QemuOrder)>,
    listeners: Vec<(Name, MoveId, MoveListener)>,
}

/// The orders for one VM, which are carried out in turn.
#[derive(Default)]
struct Lane {
    jobs: Vec<(QemuOrder, Arc<Job>, AbortHandle)>,
    turn: Arc<Mutex<()>>,
}

/// What an order is carried out with.
struct Job {
    vm: Name,
    qmp: PathBuf,
    qemu: Arc<QemuSettings>,
    states: Arc<PortStates>,
    outbox: Outbox,
    is_cancelled: AtomicBool,
    /// While it sends: the guest was last seen to have been paused by somebody else.
    stays_paused: AtomicBool,
    /// What it has answered, if it has failed.
    failure: OnceLock<Failure>,
}

impl Driver {
    pub fn new(qemu: QemuSettings, states: Arc<PortStates>) -> Self {
        Self { qemu: Arc::new(qemu), states, lanes: HashMap::new(), listeners: HashMap::new() }
    }

    fn monitor(&self, vm: &Name) -> PathBuf {
        self.qemu.directory.join(format!("{vm}.qmp"))
    }

    fn unfinished(&self) -> impl Iterator<Item = (&Name, &QemuOrder, &Job)> {
        self.lanes.iter().flat_map(|(vm, lane)| {
            let jobs = lane.jobs.iter().filter(|(.., task)| !task.is_finished());
            jobs.map(move |(order, job, _)| (vm, order, &**job))
        })
    }

    /// A successor would launch the QEMU a second time.
    pub fn is_launching(&self) -> bool {
        self.unfinished().any(|(_, order, _)| matches!(order, QemuOrder::Listen { .. }))
    }

    /// Its QEMU is to be told to quit, which it hears only once it has been served.
    pub fn is_ending(&self, vm: &Name) -> bool {
        let mut jobs = self.lanes.get(vm).into_iter().flat_map(|lane| &lane.jobs);
        jobs.any(|(order, _, task)| {
            matches!(order, QemuOrder::Discard | QemuOrder::End { .. }) && !task.is_finished()
        })
    }

    /// Forgets what has been done for a VM that has a new location.
    pub fn forget(&mut self, vm: &Name) {
        if let Some(lane) = self.lanes.get_mut(vm) {
            lane.jobs.retain(|(.., task)| !task.is_finished());
            if Arc::strong_count(&lane.turn) == 1 && lane.jobs.is_empty() {
                self.lanes.remove(vm);
            }
        }
    }

    /// The VM is at rest here. With the key of its move, its QEMU could not be migrated by another tool.
    pub fn take_key_back(&mut self, vm: &Name) {
        let qmp = self.monitor(vm);
        if tls::is_given(&qmp) {
            let turn = self.lanes.entry(vm.clone()).or_default().turn.clone();
            tokio::spawn(async move {
                let _turn = turn.lock().await;
                tls::withdraw(&qmp).await;
            });
        }
    }

    /// In a move `within_site`, the source gives its word to this host directly.
    pub fn start(&mut self, vm: Name, order: QemuOrder, within_site: bool, outbox: Outbox) {
        let mut open = |purpose| match order {
            QemuOrder::Listen { id, plain, .. } => {
                let is_needed = if purpose == Purpose::Stream { !plain } else { within_site };
                is_needed.then(|| self.open_listener(&vm, id, purpose)).transpose()
            }
            _ => Ok(None),
        };
        let listeners = open(Purpose::Stream).and_then(|it| Ok([it, open(Purpose::Verdict)?]));
        let job = Arc::new(Job {
            qmp: self.monitor(&vm),
            vm: vm.clone(),
            qemu: self.qemu.clone(),
            states: self.states.clone(),
            outbox,
            is_cancelled: AtomicBool::new(false),
            stays_paused: matches!(order, QemuOrder::Send { stays_paused: true, .. }).into(),
            failure: OnceLock::new(),
        });
        let lane = self.lanes.entry(vm).or_default();
        // The controller may act on a failure that crosses its order, so that is never tried again.
        lane.jobs.retain(|(order, job, task)| {
            !task.is_finished()
                || (matches!(order, QemuOrder::Send { .. }) && job.failure.get().is_some())
        });
        for (earlier, job, _) in &lane.jobs {
            match (earlier, &order) {
                (QemuOrder::Send { id, .. }, QemuOrder::Send { id: new, .. }) if id == new => {
                    let again = job.failure.get().cloned().map(failed);
                    return again.into_iter().for_each(|outcome| job.report(*id, outcome));
                }
                (QemuOrder::Send { .. }, QemuOrder::Cancel) => {
                    return job.is_cancelled.store(true, Relaxed);
                }
                (QemuOrder::Send { .. }, QemuOrder::Send { .. } | QemuOrder::Keep { .. }) => {
                    job.is_cancelled.store(true, Relaxed);
                }
                _ if *earlier == order => return,
                _ => {}
            }
        }
        let (turn, work) = (lane.turn.clone(), (job.clone(), order.clone()));
        let task = tokio::spawn(async move {
            let _turn = turn.lock().await;
            work.0.carry_out(work.1, listeners).await;
        });
        lane.jobs.push((order, job, task.abort_handle()));
    }

    fn open_listener(&mut self, vm: &Name, id: MoveId, purpose: Purpose) -> io::Result<Invitation> {
        let open = self.listeners.get(&(vm.clone(), purpose));
        if let Some((_, listener, _)) = open.filter(|(open_for, ..)| *open_for == id) {
            return Ok(listener.invitation);
        }
        let listener = MoveListener::open(self.qemu.address, purpose)?;
        let invitation = listener.invitation;
        self.serve_listener(vm.clone(), id, listener);
        Ok(invitation)
    }

    fn serve_listener(&mut self, vm: Name, id: MoveId, listener: MoveListener) {
        let task = tokio::spawn(listener.clone().attend(self.monitor(&vm)));
        let old =
            self.listeners.insert((vm, listener.purpose), (id, listener, task.abort_handle()));
        old.into_iter().for_each(|(.., task)| task.abort());
    }

    /// The VM is not moving here, or no longer.
    pub fn close_listeners(&mut self, vm: &Name) {
        let open =
            [Purpose::Stream, Purpose::Verdict].map(|it| self.listeners.remove(&(vm.clone(), it)));
        open.into_iter().flatten().for_each(|(.., task)| task.abort());
    }

    pub fn save(&self) -> SavedState {
        let orders = self.unfinished().flat_map(|(vm, order, job)| {
            let cancel = job.is_cancelled.load(Relaxed).then_some(QemuOrder::Cancel);
            let mut order = order.clone();
            if let QemuOrder::Send { stays_paused, .. } = &mut order {
                *stays_paused = job.stays_paused.load(Relaxed);
            }
            [order].into_iter().chain(cancel).map(|order| (vm.clone(), order))
        });
        let listeners = self
            .listeners
            .iter()
            .map(|((vm, _), (id, listener, _))| (vm.clone(), *id, listener.clone()));
        SavedState { orders: orders.collect(), listeners: listeners.collect() }
    }

    pub fn restore(&mut self, SavedState { orders, listeners }: SavedState, outbox: &Outbox) {
        listeners.into_iter().for_each(|(vm, id, listener)| self.serve_listener(vm, id, listener));
        orders.into_iter().for_each(|(vm, order)| self.start(vm, order, false, outbox.clone()));
    }

    /// Two processes must never decide about one VM.
    pub fn retire(&mut self) {
        let jobs = self.lanes.values().flat_map(|lane| &lane.jobs).map(|(.., task)| task);
        jobs.chain(self.listeners.values().map(|(.., task)| task)).for_each(AbortHandle::abort);
    }
}

/// An error that is not a [`Failure`] is QEMU's.
fn failure_of(error: &io::Error) -> Failure {
    let typed = error.get_ref().and_then(|inner| inner.downcast_ref());
    typed.cloned().unwrap_or_else(|| FailureKind::Qemu.because(error.to_string()))
}

fn failed(Failure { kind, message }: Failure) -> QemuOutcome {
    QemuOutcome::Failed { error: message, kind }
}

impl Job {
    fn report(&self, id: MoveId, outcome: QemuOutcome) {
        self.outbox.send(ToController::Qemu { vm: self.vm.clone(), id, outcome });
    }

    fn do_rings_run(&self) -> bool {
        self.states.of(&self.vm) == PortState::Running
    }

    async fn carry_out(&self, order: QemuOrder, listeners: io::Result<[Option<Invitation>; 2]>) {
        let settled = |result: io::Result<()>| {
            Ok(QemuOutcome::Settled { error: result.err().map(|error| error.to_string()) })
        };
        let (id, outcome) = match order {
            QemuOrder::Listen { id, post_copy, .. } => {
                let listening = async {
                    let [for_stream, invitation] = listeners?;
                    incoming::prepare(self, post_copy).await?;
                    let (address, key) = match for_stream {
                        Some(listener) => (listener.address, Some(listener.token)),
                        None => (incoming::listen(self).await?, None),
                    };
                    Ok(QemuOutcome::Listening(Listening { address, key, invitation }))
                };
                (id, listening.await)
            }
            QemuOrder::Send { id, listening: to, transfer, .. } => {
                let sent = outgoing::send(self, id, to, transfer).await;
                tls::withdraw(&self.qmp).await;
                (id, sent.map(|()| QemuOutcome::Sent))
            }
            QemuOrder::Keep { id, run } => (id, settled(fence::keep(&self.qmp, run).await)),
            QemuOrder::End { id, has_left } => {
                tls::forget(&self.qmp);
                let states = ["postmigrate", "inmigrate", "paused"];
                (id, settled(fence::end(&self.qmp, &states[..if has_left { 1 } else { 3 }]).await))
            }
            // Another tool's migration.
            QemuOrder::Cancel => return drop(fence::cancel(&self.qmp).await),
            QemuOrder::Discard => {
                tls::forget(&self.qmp);
                return drop(fence::end(&self.qmp, &["inmigrate"]).await);
            }
        };
        let note = |error| failed(self.failure.get_or_init(|| failure_of(&error)).clone());
        self.report(id, outcome.unwrap_or_else(note));
    }
}
