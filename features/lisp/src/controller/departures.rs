//! A move to another site, as its source sees it.

use std::time::Duration;

use easy_ext::ext;
use segue_api::{
    Failure,
    FailureKind::{NodeLost, OtherSite, Qemu, Refused, Timeout},
    Mode, Move, MoveId, MoveRequest, Name, Phase, Role,
    channel::{HEARTBEAT, Listening, PortState, QemuOrder},
    sites::{Crossing, Key, Stage},
};
use segue_controller::fleet::{
    Error, Fleet, Tracked,
    driver::NODE_TIMEOUT,
    driving::offers_no_key,
    shortened, some_of,
    stored::{Moving, RemoteSite},
};

use super::{Own, sites::PairedSites};
use crate::statement::{ArrivalState, Departure, MAX_DEPARTURES};

/// For the other site to put the location in force.
const PREPARING: Duration = Duration::from_secs(30);

#[ext(Departing)]
pub impl Tracked {
    fn departure(&self) -> Option<Departure> {
        let Moving { record, paused_us, stays_paused, .. } = self.stored.moving.as_deref()?;
        record.to_site.as_ref()?;
        Some(Departure {
            id: record.id,
            vm: self.stored.vm.clone(),
            from: record.from.clone(),
            to: record.to.clone(),
            mode: record.mode,
            phase: record.phase,
            key: self.stored.remote.as_ref()?.crossing.key.clone(),
            rate: self.pending.as_ref().map_or(0, |pending| pending.rate),
            paused_us: *paused_us,
            stays_paused: *stays_paused,
            error: record.error.clone(),
        })
    }
}

#[ext(DepartureSteps)]
pub impl Fleet {
    /// `key` is a random one.
    fn start_departure(
        &mut self,
        site: Name,
        request: MoveRequest,
        key: Key,
    ) -> Result<Move, Error> {
        let MoveRequest { vm: name, to, mode, prepare_only, transfer, .. } = request;
        let transfer = transfer.check().map_err(Error::Invalid)?.or(self.transfer);
        let (vm, refuse) = (self.tracked(&name)?, |why| Err(Error::Conflict(why)));
        if prepare_only {
            let why = "Segue must drive QEMU in a move between sites, to keep the VM from running in both";
            return Err(Error::Invalid(why.into()));
        }
        if transfer.post_copy {
            return Err(Error::Invalid("a VM cannot move between sites by post-copy".into()));
        }
        let Some(status) = self.sites().into_iter().find(|it| it.name == site) else {
            let found = some_of(self.own().peers.keys());
            return Err(Error::NotFound(format!(
                "no site called {site} is paired (found: {found})"
            )));
        };
        let from = self.resting_place(vm)?;
        self.require(Role::Host, &from)?;
        let gateway = self.gateway_for(&vm.stored.vm).map_err(Error::Conflict)?;
        self.require_qemu(vm)?;
        if !status.connected {
            return refuse(format!(
                "the controller of {site} is not being heard; its log and this one's say why"
            ));
        } else if !self.shares_a_family(&status.rlocs) {
            return refuse(format!(
                "{site} has no connected gateway with an RLOC of a family that ours have"
            ));
        } else if let Some((_, xtr)) = self
            .xtrs()
            .find(|(_, xtr)| self.own().peers[&site].heard.iter().any(|it| it.mtu != xtr.mtu))
        {
            return refuse(format!("node.mtu is {} here, and must be the same in {site}", xtr.mtu));
        } else if self.crossing_with(&site).filter_map(Tracked::departure).count() >= MAX_DEPARTURES
        {
            return refuse(format!("the limit is {MAX_DEPARTURES} moves at once to one site"));
        }

        let xtrs = self.xtrs().map(|(_, xtr)| xtr.address).collect();
        let crossing = Crossing {
            stage: Stage::Here,
            rlocs: status.rlocs,
            xtrs,
            key,
            relays: mode != Mode::Reactive,
        };
        let mut id = MoveId(0);
        self.update(&name, |fleet, vm| {
            let stays_paused = fleet.port(vm, &from) != Some(PortState::Running);
            fleet.open_record(vm, from, to, mode);

            for moving in vm.stored.moving.iter_mut() {
                (moving.record.to_site, moving.stays_paused) = (Some(site.clone()), stays_paused);
                (moving.transfer, id) = (transfer, moving.record.id);
            }
            vm.stored.remote =
                Some(Box::new(RemoteSite { site, id, gateway, crossing, until_us: 0 }));
            fleet.enter(vm, Phase::Preparing);
        });
        self.record(id)
    }

    /// Takes one step. False if there is none to take.
    fn advance_departure(&mut self, vm: &mut Tracked) -> bool {
        let (Some(moving), Some(remote)) = (vm.stored.moving.clone(), vm.stored.remote.clone())
        else {
            return false;
        };
        let began_us = moving.record.phase_began_us();
        let Move { id, from, phase, ref phases, .. } = moving.record;
        let heard = self.own().peers.get(&remote.site).and_then(|peer| peer.heard.as_ref());
        let answer = heard.and_then(|it| it.arrivals.iter().find(|arrival| arrival.id == id));
        let answer = answer.map_or(ArrivalState::Working, |arrival| arrival.state.clone());
        let is_overdue = self.has_passed(began_us, NODE_TIMEOUT);
        let is_counted = self.is_counted(vm, began_us);

        if matches!(phase, Phase::Preparing | Phase::Transferring) {
            let stopped = self.port_report(vm, &from).filter(|it| it.state == PortState::Stopped);
            let paused_us = stopped.map(|report| report.since_us);
            let port = self.port(vm, &from);
            let has_resumed = phase == Phase::Transferring
                && matches!(port, Some(PortState::Running | PortState::Stopped))
                && moving.paused_us.is_some_and(|before| Some(before) != paused_us);
            for moving in vm.stored.moving.iter_mut().filter(|_| port.is_some()) {
                (moving.paused_us, moving.has_resumed) =
                    (paused_us, moving.has_resumed || has_resumed);
            }
            if let Some(error) = self.obstacle(vm, &remote, &from, &answer) {
                vm.stored.moving.iter_mut().for_each(|it| it.record.fail(error.clone()));
                self.settle(vm, Phase::Aborting, Stage::Here, from);
                return true;
            }
        }
        match (phase, answer) {
            // Nothing may be relayed before the other site holds it.
            (Phase::Preparing, ArrivalState::Working) => return false,
            (Phase::Preparing, _) if remote.crossing.stage == Stage::Here => {
                self.cross(vm, Stage::Leaving, from)
            }
            (Phase::Preparing, _) if vm.awaited.is_empty() && vm.unspread => self.spread(vm),
            (Phase::Preparing, _) if vm.awaited.is_empty() => self.enter(vm, Phase::Transferring),
            (Phase::Transferring, _) if vm.pending().sent => {
                self.settle(vm, Phase::Committing, Stage::Away, from)
            }
            (Phase::Transferring, ArrivalState::Listening { address, key }) => {
                let (listening, transfer) =
                    (Listening { address, key, invitation: None }, moving.transfer);
                let (fenced, stays_paused) = (true, moving.stays_paused);
                self.have_done(
                    vm,
                    &from,
                    QemuOrder::Send { id, listening, fenced, transfer, stays_paused },
                );
                return false;
            }
            (Phase::Committing, _) if !self.own().peers.contains_key(&remote.site) => {
                let site = &remote.site;
                self.finish(
                    vm,
                    Some(Refused.because(format!(
                        "{site} is no longer paired; the old QEMU is left paused on {from}"
                    ))),
                )
            }
            // The old QEMU is all there is of the VM until the new one is known to have it.
            (Phase::Committing, ArrivalState::Ended { error: Some(error), .. }) => {
                let (site, error) = (&remote.site, shortened(&error));
                self.finish(
                    vm,
                    Some(OtherSite.because(format!(
                        "{site}: {error}; the old QEMU is left paused on {from}"
                    ))),
                )
            }
            (Phase::Committing, ended @ ArrivalState::Ended { .. }) => {
                self.have_done(vm, &from, QemuOrder::End { id, has_left: true });
                if !(is_counted
                    && (vm.pending().settled.is_some() || self.is_away_for(&from, NODE_TIMEOUT)))
                {
                    return false;
                }
                self.close_departure(vm, ended);
            }
            (Phase::Aborting, answer) => {
                // However long its host is away, a guest that was paused must be told to run again.
                let may_be_paused = phases.iter().any(|it| it.phase == Phase::Transferring);
                if may_be_paused {
                    self.have_done(vm, &from, QemuOrder::Keep { id, run: !moving.stays_paused });
                }
                let has_ended = is_overdue || matches!(answer, ArrivalState::Ended { .. });
                if !(is_counted && has_ended && (vm.pending().settled.is_some() || !may_be_paused))
                {
                    return false;
                }
                if let (Some(why), Some(moving)) =
                    (vm.pending().settled.take().flatten(), &mut vm.stored.moving)
                {
                    moving
                        .record
                        .error
                        .iter_mut()
                        .for_each(|it| *it = format!("{it}; and it may not be running: {why}"));
                }
                self.close_departure(vm, answer);
            }
            _ => return false,
        }
        true
    }

    /// Why a move that is not yet decided must be given up. That is safe at any time.
    fn obstacle(
        &self,
        vm: &Tracked,
        remote: &RemoteSite,
        from: &Name,
        answer: &ArrivalState,
    ) -> Option<Failure> {
        let (site, pending, record) = (&remote.site, vm.pending.as_deref(), vm.record()?);
        // A VM that is given to a controller which is not there stays paused until that returns.
        let timeout = if pending.is_some_and(|it| it.sent) { 2 * HEARTBEAT } else { NODE_TIMEOUT };
        let away =
            [from, &remote.gateway].into_iter().find(|node| self.is_away_for(node, NODE_TIMEOUT));
        let began_us = record.phases.first().map_or(0, |it| it.at_us);
        Some(match answer {
            _ if vm.stored.moving.iter().any(|moving| moving.is_cancelled) => Failure::cancelled(),
            ArrivalState::Troubled { error } | ArrivalState::Ended { error: Some(error), .. } => {
                OtherSite.because(format!("{site}: {}", shortened(error)))
            }
            ArrivalState::Listening { key: None, .. } if !self.is_plain => offers_no_key(site),
            ArrivalState::Ended { .. } => {
                OtherSite.because(format!("{site} has lost track of the move"))
            }
            _ if self
                .own()
                .peers
                .get(site)
                .is_none_or(|peer| self.has_passed(peer.heard_us, timeout)) =>
            {
                OtherSite.because(format!("{site} cannot be reached"))
            }
            _ if self.port(vm, from) == Some(PortState::Absent) => {
                Qemu.because(format!("there is no QEMU on {from}"))
            }
            _ if pending.is_some_and(|it| it.sent)
                && vm.stored.moving.iter().any(|it| it.has_resumed) =>
            {
                Qemu.because(
                    "the guest was paused and resumed meanwhile, and would get packets twice",
                )
            }
            _ if record.phase == Phase::Preparing && self.has_passed(began_us, PREPARING) => {
                Timeout.because(format!("{site} has not answered"))
            }
            _ => (away.map(|node| NodeLost.because(format!("{node} is not connected"))))
                .or_else(|| vm.refusal.clone().map(|why| Refused.because(why)))
                .or_else(|| pending?.trouble.clone())?,
        })
    }

    fn settle(&mut self, vm: &mut Tracked, phase: Phase, stage: Stage, host: Name) {
        self.enter(vm, phase);
        self.cross(vm, stage, host);
        self.count(vm);
    }

    fn close_departure(&mut self, vm: &mut Tracked, answer: ArrivalState) {
        if let (Some(moving), ArrivalState::Ended { packets, pause_ms, .. }) =
            (&mut vm.stored.moving, answer)
        {
            (moving.record.packets, moving.record.pause_ms) =
                (moving.record.packets.plus(packets), pause_ms);
        }
        self.finish(vm, None);
    }
}
