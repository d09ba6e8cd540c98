//! A move from another site, as its destination sees it. It never ends one by itself: what goes
//! wrong here is told to the source, which may have committed already.

use easy_ext::ext;
use segue_api::{
    Declaration, Failure,
    FailureKind::{NodeLost, OtherSite, Qemu, Refused},
    Mode, Move, Name, Packets, Phase, Role,
    channel::{Order, PortState, QemuOrder},
    sites::{Crossing, Rloc, Stage},
};
use segue_controller::fleet::{
    Fleet, Tracked, driver::NODE_TIMEOUT, shortened, stored::RemoteSite,
};

use super::{Own, departures::DepartureSteps, sites::PairedSites};
use crate::statement::{Arrival, ArrivalState, Departure, MAX_DEPARTURES};

#[ext(Arriving)]
pub impl Tracked {
    fn arrival(&self) -> Option<Arrival> {
        let phase = self.record().filter(|record| record.from_site.is_some())?.phase;
        let pending = self.pending.as_deref();
        let state = match (
            phase,
            pending.and_then(|it| it.trouble.clone()),
            pending.and_then(|it| it.listening),
        ) {
            (_, Some(trouble), _) => ArrivalState::Troubled { error: trouble.message },
            (Phase::Transferring, _, Some(it)) => {
                ArrivalState::Listening { address: it.address, key: it.key }
            }
            (Phase::Transferring, ..) => ArrivalState::Prepared,
            _ => ArrivalState::Working,
        };
        Some(Arrival { id: self.stored.remote.as_ref()?.id, state })
    }
}

#[ext(ArrivalSteps)]
pub impl Fleet {
    /// Begins the move, or says how it has ended, unless it is known.
    fn consider(&mut self, site: &Name, departure: &Departure, rlocs: &[Rloc]) {
        let known = self.vms.get(&departure.vm.name).map(|vm| &vm.stored);
        let remote = known.and_then(|it| it.remote.as_ref()).filter(|it| it.site == *site);
        // That is this move, or else one that is about to end.
        let is_busy = remote.is_some() && known.is_some_and(|it| it.is_crossing());
        if is_busy || self.own().peers[site].concluded.contains_key(&departure.id) {
            return;
        }
        let is_it =
            |it: &&Move| (it.from_site.as_ref(), it.source_id) == (Some(site), Some(departure.id));
        let outcome = match departure.phase {
            Phase::Preparing => self.admit_arrival(site, departure, rlocs).map(|()| None),
            _ => self
                .moves
                .history
                .values()
                .rfind(is_it)
                .map(Some)
                .ok_or("it does not know the move".into()),
        };
        let ended = match outcome {
            Ok(None) => return,
            Ok(Some(&Move { packets, pause_ms, ref error, .. })) => {
                ArrivalState::Ended { packets, pause_ms, error: error.clone() }
            }
            Err(error) => ArrivalState::Ended {
                packets: Packets::default(),
                pause_ms: None,
                error: Some(error),
            },
        };
        self.own_mut()
            .peers
            .entry(site.clone())
            .and_modify(|peer| _ = peer.concluded.insert(departure.id, ended));
    }

    fn admit_arrival(
        &mut self,
        site: &Name,
        departure: &Departure,
        rlocs: &[Rloc],
    ) -> Result<(), String> {
        let Departure { id, vm, from, to, mode, key, .. } = departure.clone();
        let known = self.vms.get(&vm.name).map(|known| &known.stored);
        if known.is_some_and(|it| !it.is_away() && (it.location.is_some() || it.vm != vm)) {
            return Err(format!("it has a VM of its own called {}", vm.name));
        }
        if self.crossing_with(site).filter_map(Tracked::arrival).count() >= MAX_DEPARTURES {
            return Err(format!("the limit is {MAX_DEPARTURES} moves at once from one site"));
        }
        self.require(Role::Host, &to).map_err(|error| error.to_string())?;
        let gateway = self.gateway_for(&vm)?;
        if let Some(moving) = known.and_then(|it| it.moving.as_ref()) {
            return Err(format!("its move {} of the VM has not ended", moving.record.id.0));
        }
        let trial = Declaration { vms: vec![vm.clone()], dry_run: true, ..Declaration::default() };
        self.apply(trial).map_err(|error| error.to_string())?;

        let xtrs = self.xtrs().map(|(_, xtr)| xtr.address).collect();
        let crossing = Crossing {
            stage: Stage::Coming,
            rlocs: rlocs.into(),
            xtrs,
            key,
            relays: mode != Mode::Reactive,
        };
        self.enrol(vm, |fleet, vm| {
            fleet.open_record(vm, from, to.clone(), mode);
            vm.stored.moving.iter_mut().for_each(|it| {
                (it.record.from_site, it.record.source_id) = (Some(site.clone()), Some(id))
            });
            vm.stored.remote = Some(Box::new(RemoteSite {
                site: site.clone(),
                id,
                gateway,
                crossing,
                until_us: 0,
            }));
            fleet.enter(vm, Phase::Preparing);
            fleet.cross(vm, Stage::Coming, to);
        });
        Ok(())
    }

    /// Takes one step. False if there is none to take.
    fn advance_arrival(&mut self, vm: &mut Tracked) -> bool {
        let (Some(moving), Some(remote)) = (vm.stored.moving.clone(), vm.stored.remote.clone())
        else {
            return false;
        };
        let began_us = moving.record.phase_began_us();
        let is_overdue = self.has_passed(began_us, NODE_TIMEOUT);
        let Move { id, to, phase, .. } = moving.record;
        let is_counted = self.is_counted(vm, began_us);
        match phase {
            Phase::Committing => {
                self.have_done(vm, &to, QemuOrder::Keep { id, run: !moving.stays_paused });
                let running = self.port_report(vm, &to).filter(|it| it.state == PortState::Running);
                let pause = running
                    .zip(moving.paused_us)
                    .map(|(it, from_us)| it.since_us.saturating_sub(from_us));
                let is_timed = pause.is_some() || moving.paused_us.is_none() || moving.stays_paused;
                let Some(error) =
                    vm.pending().settled.clone().filter(|_| is_counted && (is_timed || is_overdue))
                else {
                    return false;
                };
                vm.stored
                    .moving
                    .iter_mut()
                    .for_each(|it| it.record.pause_ms = pause.map(|us| us / 1000));
                self.conclude(vm, &remote, error.map(|why| Qemu.because(why)));
            }
            Phase::Aborting => {
                // Where the source's word never came, this QEMU may be the one to keep.
                if self.own().peers.contains_key(&remote.site) {
                    let order = if moving.appeared {
                        QemuOrder::End { id, has_left: false }
                    } else {
                        QemuOrder::Discard
                    };
                    self.have_done(vm, &to, order);
                }
                let has_ended = vm.pending().settled.is_some() || !moving.appeared;
                if !(is_counted && (has_ended || is_overdue)) {
                    return false;
                }
                self.conclude(vm, &remote, None);
            }
            _ => return self.follow_source(vm, &remote, to, phase),
        }
        true
    }

    fn follow_source(
        &mut self,
        vm: &mut Tracked,
        remote: &RemoteSite,
        to: Name,
        phase: Phase,
    ) -> bool {
        let (site, peer) = (&remote.site, self.own().peers.get(&remote.site));
        let heard = peer.and_then(|peer| peer.heard.as_ref());
        let told = heard.and_then(|it| it.departures.iter().find(|it| it.id == remote.id)).cloned();
        // The source lists a move that it has committed until this site has answered.
        let error = match &told {
            Some(Departure { phase: Phase::Aborting, error, .. }) => Some(
                error
                    .as_deref()
                    .map_or_else(Failure::cancelled, |why| OtherSite.because(shortened(why))),
            ),
            None if peer.is_none() => Some(Refused.because(format!("{site} is no longer paired"))),
            None if heard.is_some_and(|it| it.revision.0 >= remote.id.0) => {
                Some(OtherSite.because(format!("{site} has given the move up")))
            }
            _ => None,
        };
        let Some(moving) = &mut vm.stored.moving else { return false };
        let (id, appeared, is_cancelled) = (moving.record.id, moving.appeared, moving.is_cancelled);
        if let Some(failure) = error {
            moving.record.fail(failure);
            // The source has its own copy of whatever still comes.
            vm.stored.remote.iter_mut().for_each(|remote| remote.crossing.relays = false);
            self.settle(vm, Phase::Aborting, Stage::Away, to);
            return true;
        }
        if let Some(Departure { phase: Phase::Committing, paused_us, stays_paused, .. }) = told {
            (moving.paused_us, moving.stays_paused) = (paused_us, stays_paused);
            self.settle(vm, Phase::Committing, Stage::Here, to);
            return true;
        }

        let away =
            [&to, &remote.gateway].into_iter().find(|node| self.is_away_for(node, NODE_TIMEOUT));
        let has_gone = appeared && self.port(vm, &to) == Some(PortState::Absent);
        let trouble = (is_cancelled.then(Failure::cancelled))
            .or_else(|| away.map(|node| NodeLost.because(format!("{node} is not connected"))))
            .or_else(|| has_gone.then(|| Qemu.because(format!("the QEMU on {to} went away"))))
            .or_else(|| vm.refusal.clone().map(|why| Refused.because(why)));
        vm.pending().trouble = vm.pending().trouble.take().or(trouble);
        if let Some(Departure { rate, .. }) = told
            && std::mem::replace(&mut vm.pending().rate, rate) != rate
        {
            self.order(vm, &to, Order::Expect { rate });
        }
        match phase {
            _ if vm.pending().trouble.is_some() => return false,
            Phase::Preparing if !vm.awaited.is_empty() => return false,
            Phase::Preparing if vm.unspread => self.spread(vm),
            Phase::Preparing => self.enter(vm, Phase::Transferring),
            _ => {
                if vm.pending().ordered.is_none() {
                    self.order(vm, &to, Order::Admit);
                }
                self.have_done(
                    vm,
                    &to,
                    QemuOrder::Listen { id, fenced: true, post_copy: false, plain: self.is_plain },
                );
                return false;
            }
        }
        true
    }

    fn conclude(&mut self, vm: &mut Tracked, remote: &RemoteSite, failure: Option<Failure>) {
        let (packets, pause_ms) =
            vm.record().map(|it| (it.packets, it.pause_ms)).unwrap_or_default();
        let error = vm.record().and_then(Move::failure).or(failure.clone()).map(|it| it.message);
        let ended = ArrivalState::Ended { packets, pause_ms, error };
        self.own_mut()
            .peers
            .entry(remote.site.clone())
            .and_modify(|peer| _ = peer.concluded.insert(remote.id, ended));
        self.finish(vm, failure);
    }
}
