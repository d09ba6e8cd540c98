//! The state machine of a VM's move: prepare, let QEMU transfer the VM, then commit or abort.
//!
//! While the outcome of a transfer is unknown the location stays M, which is right either way.

use std::time::Duration;

use segue_api::{
    Failure, FailureKind, Location, Mode, Move, MoveId, MoveRequest, Name, Packets, Phase, Role,
    Subject,
    channel::{COUNTING, Order, PortState, QemuOrder},
};

use super::{
    Error, Fleet, Tracked,
    driver::{MoveKind, NODE_TIMEOUT, require_rest},
    stored::Moving,
};

/// How long a move waits for a destination that is away, or whose QEMU has not appeared.
const DESTINATION_TIMEOUT: Duration = Duration::from_secs(90);

/// The move of a VM. Between sites, a feature takes its steps.
pub struct Migration;

impl MoveKind for Migration {
    fn record(&self, fleet: &Fleet, name: &Name) -> Option<Move> {
        let vm = fleet.vms.get(name)?;
        Some(Move { progress: vm.progress, ..vm.record()?.clone() })
    }

    fn advance(&self, fleet: &mut Fleet, name: &Name) {
        fleet.update(name, |_, _| {});
    }

    fn cancel(&self, fleet: &mut Fleet, name: &Name) {
        fleet.update(name, |fleet, vm| {
            let ends = vm.ends();
            let is_open = ends.is_some() || vm.stored.is_crossing();
            vm.stored.moving.iter_mut().for_each(|moving| moving.is_cancelled |= is_open);
            if let Some((from, _)) = ends.filter(|_| !vm.is_fenced()) {
                fleet.order(vm, &from, Order::Qemu(QemuOrder::Cancel));
                fleet.abort(vm, Failure::cancelled());
            }
        });
    }
}

impl Tracked {
    pub fn record(&self) -> Option<&Move> {
        self.stored.moving.as_ref().map(|moving| &moving.record)
    }

    /// Source and destination, while the location is M and both are in this site.
    fn ends(&self) -> Option<(Name, Name)> {
        let record = self
            .record()
            .filter(|_| !self.stored.is_crossing())
            .filter(|record| matches!(record.phase, Phase::Preparing | Phase::Transferring))?;
        Some((record.from.clone(), record.to.clone()))
    }

    pub fn counted(&mut self, host: &Name, id: MoveId, packets: Packets) {
        if let Some(moving) = self
            .stored
            .moving
            .as_mut()
            .filter(|moving| moving.record.id == id && self.uncounted.remove(host))
        {
            moving.record.packets = moving.record.packets.plus(packets);
        }
    }
}

/// Requests.
impl Fleet {
    /// The host of a VM that is free to move.
    pub fn resting_place(&self, vm: &Tracked) -> Result<Name, Error> {
        require_rest(vm.record())?;
        let name = &vm.stored.vm.name;
        Err(Error::Conflict(match (vm.stored.other_site(), &vm.stored.location) {
            (Some(remote), _) => {
                format!("{name} is in {}; ask that site's controller", remote.site)
            }
            (_, Some(Location::Running { host })) => return Ok(host.clone()),
            _ => format!("{name} has not started on any host"),
        }))
    }

    pub fn require_qemu(&self, vm: &Tracked) -> Result<(), Error> {
        match self.is_shut_down(vm) {
            true => Err(Error::Conflict(format!(
                "{} is shut down; start it on the host that it is to run on",
                vm.stored.vm.name
            ))),
            false => Ok(()),
        }
    }

    pub fn start_move(
        &mut self,
        MoveRequest { vm: name, to, mode, prepare_only, transfer, .. }: MoveRequest,
    ) -> Result<Move, Error> {
        let transfer = transfer.check().map_err(Error::Invalid)?.or(self.transfer);
        let vm = self.tracked(&name)?;
        let from = match vm.ends() {
            Some((from, destination)) if destination == to => from,
            _ => self.resting_place(vm)?,
        };
        if from == to {
            return Err(Error::Conflict(format!("{name} is already on {to}")));
        }
        self.require(Role::Host, &from)?;
        self.require(Role::Host, &to)?;
        if vm.is_fenced() && vm.record().is_some_and(|record| record.mode != mode) {
            require_rest(vm.record())?;
        }
        if !prepare_only {
            self.require_qemu(vm)?;
        }

        let mut id = MoveId(0);
        self.update(&name, |fleet, vm| {
            match vm.stored.moving.as_mut() {
                None => fleet.begin(vm, from, to, mode, false),
                Some(moving) if moving.record.mode != mode || moving.is_unannounced => {
                    (moving.record.mode, moving.is_unannounced) = (mode, false);
                    fleet.enter(vm, Phase::Preparing);
                    fleet.relocate(vm, Some(Location::Moving { from, to, mode }));
                }
                Some(_) => {}
            }
            if let Some(moving) = &mut vm.stored.moving {
                if !moving.driven && !prepare_only {
                    (moving.driven, moving.transfer) = (true, transfer);
                }
                id = moving.record.id;
            }
            fleet.proceed(vm);
        });
        self.record(id)
    }
}

/// Reports.
impl Fleet {
    pub fn port_changed(&mut self, vm: &mut Tracked, host: &Name, state: PortState, since_us: u64) {
        let (Some(_), Some(moving)) =
            (vm.ends().filter(|(from, _)| from == host), &mut vm.stored.moving)
        else {
            return;
        };
        moving.paused_us =
            if state == PortState::Running { None } else { moving.paused_us.or(Some(since_us)) };
    }

    pub fn rate_reported(&mut self, vm: &mut Tracked, host: &Name, rate: u32) {
        if let Some((_, to)) = vm.ends().filter(|(from, _)| from == host) {
            self.order(vm, &to, Order::Expect { rate });
        } else if vm.record().is_some_and(|it| it.to_site.is_some() && it.from == *host) {
            vm.pending().rate = rate;
        }
    }

    /// What the node had queued is lost, and a destination no longer waits for the source's word.
    pub fn note_restart(&mut self, vm: &mut Tracked, node: &Name) {
        let Some(moving) = &mut vm.stored.moving else { return };
        if self.gateways.contains(node) || moving.hosts().any(|host| host == node) {
            moving.restarted.insert(node.clone());
        }
        if moving.record.to == *node && moving.listening.is_some() {
            vm.pending().trouble.get_or_insert(
                FailureKind::NodeLost.because(format!("the daemon on {node} was restarted")),
            );
        }
    }

    /// Repeats whatever a host may have missed, or its last run have been told.
    pub fn host_returned(&mut self, vm: &mut Tracked, host: &Name) {
        vm.probe = None;
        self.tidy_leftover(vm, host);
        if vm.stored.moving.iter().any(|moving| moving.hosts().any(|own| own == host))
            && let Some(pending) = &mut vm.pending
        {
            (pending.ordered, pending.is_told_to_cancel, pending.rate) = Default::default();
        }
        if vm.awaited.contains(host) {
            self.tell(vm, host);
        }
        if let Some(id) =
            vm.record().map(|record| record.id).filter(|_| vm.uncounted.contains(host))
        {
            self.order(vm, host, Order::Count { id });
        }
        if let Some((from, _)) = vm.ends().filter(|(from, to)| [from, to].contains(&host)) {
            if let Some(report) = self.port_report(vm, &from).cloned() {
                self.port_changed(vm, &from, report.state, report.since_us);
            }
            self.proceed(vm);
        }
    }

    /// Takes up a stored move.
    pub fn resume(&mut self, vm: &mut Tracked) {
        match vm.record().map(|record| record.phase) {
            Some(Phase::Preparing) => self.roll_out(vm),
            Some(Phase::Committing | Phase::Aborting) => {
                self.roll_out(vm);
                self.count(vm);
            }
            _ => {}
        }
    }
}

/// Transitions.
impl Fleet {
    /// Takes one step for a VM. False if there is none to take.
    pub fn advance(&mut self, vm: &mut Tracked) -> bool {
        vm.awaited.retain(|node| {
            vm.stored.moving.is_none()
                || self.gateways.contains(node)
                || vm.stored.hosts().any(|host| host == node)
        });
        if vm.stored.other_site().is_some() {
            let features = self.features;
            return features
                .iter()
                .find_map(|feature| feature.advance_vm(self, vm))
                .unwrap_or(false);
        }
        let Some(record) = vm.record() else { return self.watch(vm) };
        let (phase, began_us) = (record.phase, record.phase_began_us());
        if let Some((from, to)) = vm.ends() {
            let is_driven =
                phase == Phase::Transferring && vm.stored.moving.iter().any(|it| it.driven);
            if self.decide(vm, &from, &to, began_us) || (is_driven && self.drive(vm, &from, &to)) {
                return true;
            }
        }
        self.time_pause(vm);
        let is_ending = matches!(phase, Phase::Committing | Phase::Aborting);
        let is_tidy = is_ending && self.tidy(vm);
        let answered = vm.awaited.is_empty() && vm.uncounted.is_empty();
        match (phase, vm.refusal.clone()) {
            (Phase::Preparing, Some(refusal)) => {
                self.abort(vm, FailureKind::Refused.because(refusal))
            }
            (Phase::Preparing, None) if answered && vm.unspread => self.spread(vm),
            (Phase::Preparing, None) if answered => {
                self.enter(vm, Phase::Transferring);
                self.proceed(vm);
            }
            _ if is_tidy && self.is_counted(vm, began_us) => {
                vm.note_leftover();
                let error =
                    vm.pending.as_mut().and_then(|pending| pending.settled.take()).flatten();
                self.finish(vm, error.map(|why| FailureKind::Qemu.because(why)))
            }
            _ => return false,
        }
        true
    }

    /// Commits or aborts, if the two ports show where the VM is.
    fn decide(&mut self, vm: &mut Tracked, from: &Name, to: &Name, began_us: u64) -> bool {
        use PortState::{Absent, Ready, Running, Stopped, Waiting};

        let (source, destination) = (self.port(vm, from), self.port(vm, to));
        let (source_lost, destination_lost) =
            (self.is_away_for(from, NODE_TIMEOUT), self.is_away_for(to, DESTINATION_TIMEOUT));
        let keeps = self.keeps(vm, from, to);
        let Some(moving) = &mut vm.stored.moving else { return false };
        let is_kept = keeps && moving.is_unannounced;
        // A QEMU that the VM left behind on that host earlier is stopped, and does not count.
        moving.appeared |= matches!(destination, Some(Waiting | Ready | Running));
        let appeared = moving.appeared;
        // If the source has crashed, the destination follows it within this time.
        vm.gone_us = (source == Some(Absent)).then(|| vm.gone_us.unwrap_or(self.now_us));
        let vanished = vm.gone_us.is_some_and(|gone_us| self.has_passed(gone_us, NODE_TIMEOUT));

        let obstacle = match (source, destination) {
            (Some(Running), Some(Running)) if self.still_runs(vm, from) => FailureKind::SecondCopy
                .because(format!(
                    "the QEMU on {to} is a second copy: the VM is still running on {from}"
                )),
            (Some(Stopped | Ready | Absent), Some(Running | Stopped)) if appeared && !is_kept => {
                return self.committed(vm);
            }
            (None, Some(Running)) if source_lost => return self.committed(vm),
            // A guest that is paused, or has no driver, starts no rings.
            (Some(Absent), Some(Waiting | Ready)) if vanished && !vm.is_fenced() => {
                return self.committed(vm);
            }
            (_, Some(Absent)) if appeared => {
                FailureKind::Qemu.because(format!("the QEMU on {to} went away"))
            }
            (_, Some(_)) if !appeared && self.has_passed(began_us, DESTINATION_TIMEOUT) => {
                FailureKind::Timeout.because(format!("no QEMU appeared on {to}"))
            }
            (Some(Running), None) if destination_lost => {
                FailureKind::NodeLost.because(format!("{to} is not connected"))
            }
            _ => return false,
        };
        if vm.is_fenced() {
            vm.pending().trouble.get_or_insert(obstacle);
            return false;
        }
        self.abort(vm, obstacle);
        if destination == Some(Running) {
            self.note_duplicate(vm, to);
        }
        true
    }

    fn committed(&mut self, vm: &mut Tracked) -> bool {
        self.commit(vm);
        true
    }

    pub fn open_record(&mut self, vm: &mut Tracked, from: Name, to: Name, mode: Mode) {
        let paused_us = self
            .port_report(vm, &from)
            .filter(|report| report.state == PortState::Stopped)
            .map(|report| report.since_us);
        let record =
            self.open_move(&Migration, Subject::Vm(vm.stored.vm.name.clone()), [from, to], mode);
        vm.stored.moving = Some(Box::new(Moving::new(record, paused_us)));
        vm.stored.remote = None;
    }

    pub fn begin(
        &mut self,
        vm: &mut Tracked,
        from: Name,
        to: Name,
        mode: Mode,
        is_unannounced: bool,
    ) {
        self.open_record(vm, from.clone(), to.clone(), mode);
        vm.stored.moving.iter_mut().for_each(|moving| moving.is_unannounced = is_unannounced);
        self.enter(vm, Phase::Preparing);
        self.relocate(vm, Some(Location::Moving { from, to, mode }));
    }

    /// Once M is in force, lets the destination QEMU in.
    fn proceed(&mut self, vm: &Tracked) {
        if let Some(record) = vm.record().filter(|record| record.phase == Phase::Transferring) {
            self.order(vm, &record.to, Order::Admit);
        }
    }

    /// The destination's rings may be reported only after the commit.
    fn time_pause(&self, vm: &mut Tracked) {
        let unknown =
            vm.record().filter(|it| it.phase == Phase::Committing && it.pause_ms.is_none());
        let running = unknown.and_then(|record| self.port_report(vm, &record.to));
        let started_us = running.filter(|it| it.state == PortState::Running).map(|it| it.since_us);
        if let Some((moving, started_us)) = vm.stored.moving.as_mut().zip(started_us) {
            moving.record.pause_ms =
                moving.paused_us.map(|it| started_us.saturating_sub(it) / 1000);
        }
    }

    pub fn commit(&mut self, vm: &mut Tracked) {
        let Some(to) = vm.record().map(|record| record.to.clone()) else { return };
        vm.stored.moving.iter_mut().for_each(|moving| moving.record.phase = Phase::Committing);
        self.time_pause(vm);
        self.conclude_at(vm, Phase::Committing, to);
    }

    /// Safe for the network at any time: if QEMU finishes all the same, the source holds until that is
    /// noticed.
    pub fn abort(&mut self, vm: &mut Tracked, failure: Failure) {
        let (Some((from, to)), Some(moving)) = (vm.ends(), &mut vm.stored.moving) else { return };
        moving.record.fail_once(if moving.is_cancelled { Failure::cancelled() } else { failure });
        vm.rejected.extend(self.port_report(vm, &to).map(|report| (to.clone(), report.since_us)));
        if let Some(report) = self.port_report(vm, &from)
            && report.state == PortState::Stopped
            && vm.abandoned.as_ref().is_none_or(|(_, since_us)| *since_us != report.since_us)
        {
            vm.abandoned = Some((to, report.since_us));
        }
        self.conclude_at(vm, Phase::Aborting, from);
    }

    fn conclude_at(&mut self, vm: &mut Tracked, phase: Phase, host: Name) {
        vm.pending = None;
        self.enter(vm, phase);
        self.relocate(vm, Some(Location::Running { host }));
        self.count(vm);
    }

    pub fn count(&mut self, vm: &mut Tracked) {
        let Some(moving) = &mut vm.stored.moving else { return };
        moving.record.packets = Packets::default();
        let (id, hosts): (_, Vec<_>) = (moving.record.id, moving.hosts().cloned().collect());
        hosts.iter().for_each(|host| self.order(vm, host, Order::Count { id }));
        vm.uncounted = hosts.into_iter().collect();
    }

    /// Whether the nodes have answered in a move's last phase, or have had their time. A host
    /// answers only when its guest has taken what was held.
    pub fn is_counted(&self, vm: &Tracked, began_us: u64) -> bool {
        let is_counting = vm.uncounted.iter().any(|host| self.is_connected(host));
        let timeout = if is_counting { COUNTING + NODE_TIMEOUT } else { NODE_TIMEOUT };
        (vm.awaited.is_empty() && vm.uncounted.is_empty()) || self.has_passed(began_us, timeout)
    }

    /// Closes the VM's move, if it has one.
    pub fn finish(&mut self, vm: &mut Tracked, failure: Option<Failure>) {
        let Some(moving) = vm.stored.moving.take() else { return };
        let doubt = moving.doubt(&vm.uncounted);
        let mut record = Move { doubt, ..moving.record };
        if let Some(failure) = failure {
            record.fail_once(failure);
        }
        (vm.progress, vm.gone_us, vm.uncounted, vm.pending) = Default::default();
        self.close_move(record);
    }

    pub fn enter(&mut self, vm: &mut Tracked, phase: Phase) {
        vm.stored.moving.iter_mut().for_each(|moving| self.enter_phase(&mut moving.record, phase));
    }
}
