//! Moving a network: clone its switches, move its VMs, and delete the clones that are left empty.
//!
//! Each VM's move is an ordinary one, and the network works wherever its VMs are. So after a
//! failure nothing is undone: the moves under way end, and no further one begins.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use easy_ext::ext;
use segue_api::{
    Event, Failure, FailureKind, Location, Mode, Move, MoveId, MoveRequest, Name,
    NetworkMoveRequest, NetworkPlan, NetworkStep, Phase, Role, Subject,
};
use segue_controller::fleet::{
    Error, Fleet, Key,
    drain::choose,
    driver::{MoveKind, NODE_TIMEOUT, require_rest},
};

use super::{
    Own,
    networks::{SwitchedNetworks, jack},
    ordering,
};
use crate::messages::Jack;

const MAX_VMS: usize = 256;
const MAX_PARALLEL: u32 = 16;
const CLONE_TIMEOUT: Duration = Duration::from_secs(30);

/// Bytes from port to port.
pub type Traffic = HashMap<[Jack; 2], u64>;

pub const KEY_PREFIX: &str = "network-move/";

fn key(network: &Name) -> Key {
    Key::AfterVms(format!("{KEY_PREFIX}{network}"))
}

pub struct NetworkMove;

impl MoveKind for NetworkMove {
    fn record(&self, fleet: &Fleet, network: &Name) -> Option<Move> {
        fleet.own().moves.get(network).cloned()
    }

    /// The step is taken with the next output, after the switches have done what they can.
    fn advance(&self, fleet: &mut Fleet, network: &Name) {
        fleet.own_mut().dirty.insert(network.clone());
    }

    fn cancel(&self, fleet: &mut Fleet, network: &Name) {
        let Some(mut record) = self.record(fleet, network) else { return };
        if steps(&record).iter().any(|step| step.id.is_none()) {
            record.fail_once(Failure::cancelled());
        }
        for id in steps(&record).iter().filter_map(|step| step.id) {
            let _ = fleet.cancel_move(id);
        }
        fleet.keep_network_move(record);
    }
}

fn steps(record: &Move) -> &[NetworkStep] {
    record.plan.as_ref().map_or(&[], |plan| &plan.steps)
}

/// Those that have yet to begin, and will.
pub fn coming_steps(record: &Move) -> impl Iterator<Item = &NetworkStep> {
    steps(record).iter().filter(|step| step.id.is_none() && record.error.is_none())
}

#[ext(NetworkMoves)]
pub impl Fleet {
    /// VMs that are on one of the hosts stay, and those that share a host go together where they fit.
    /// `traffic` is that of one second.
    fn plan_network_move(
        &self,
        request: &NetworkMoveRequest,
        traffic: &Traffic,
    ) -> Result<NetworkPlan, Error> {
        let &NetworkMoveRequest { network: ref name, ref to, parallel } = request;
        let missing = || Error::NotFound(format!("there is no network called {name}"));
        let network =
            self.networks.get(name).filter(|it| !it.id.is_reserved()).ok_or_else(missing)?;
        if to.is_empty() || !(1..=MAX_PARALLEL).contains(&parallel) {
            return Err(Error::Invalid(format!(
                "a network moves to one host or more, 1 to {MAX_PARALLEL} VMs at once"
            )));
        }
        require_rest(self.own().moves.get(name))?;
        to.iter().try_for_each(|host| self.require(Role::Host, host))?;
        let all = self.vms.values().filter(|vm| vm.stored.vm.network == *name);
        let mut members: Vec<_> = all
            .filter(|vm| {
                vm.stored.location.is_some() && !vm.stored.is_away() && !self.is_shut_down(vm)
            })
            .collect();
        if members.len() > MAX_VMS {
            return Err(Error::Conflict(format!(
                "{name} has more than the {MAX_VMS} VMs that can move together"
            )));
        }
        members.sort_by_key(|vm| (vm.stored.vm.group.is_none(), &vm.stored.vm.name));
        let homes =
            members.iter().map(|vm| self.resting_place(vm)).collect::<Result<Vec<_>, _>>()?;

        let planner = self.planner();
        let (mut loads, mut followed, mut ways) =
            (planner.loads(|host| to.contains(host)), BTreeMap::new(), Vec::new());
        for (tracked, home) in members.iter().zip(&homes) {
            let destination = match to.contains(home) {
                true => home,
                false => {
                    self.require(Role::Host, home)?;
                    let chosen = choose(
                        &mut loads,
                        planner.demand(&tracked.stored.vm),
                        followed.get(home).copied(),
                    )?;
                    followed.insert(home, chosen);
                    chosen
                }
            };
            ways.push([home, destination]);
        }
        let jacks = members
            .iter()
            .map(|vm| jack(network.topology.as_deref()?, vm.stored.vm.port.as_ref()?));
        let jacks: Vec<_> = jacks.collect();
        let sent = |from: Option<Jack>, to: Option<Jack>| {
            traffic.get(&[from?, to?]).map(|&bytes| bytes.min(1 << 36))
        };
        let row = |&one| {
            jacks
                .iter()
                .map(|&other| sent(one, other).into_iter().chain(sent(other, one)).sum())
                .collect()
        };
        let rates: Vec<_> = jacks.iter().map(row).collect();
        let steps = ordering::order(&ways, &rates).into_iter().map(|(index, crossing)| {
            let (vm, [from, to]) =
                (members[index].stored.vm.name.clone(), ways[index].map(Name::clone));
            NetworkStep { vm, from, to, crossing_bytes_per_s: crossing, id: None, moved: false }
        });
        Ok(NetworkPlan { steps: steps.collect(), parallel })
    }

    fn start_network_move(
        &mut self,
        request: &NetworkMoveRequest,
        traffic: &Traffic,
    ) -> Result<Move, Error> {
        let (plan, name) = (self.plan_network_move(request, traffic)?, &request.network);
        let Some(NetworkStep { from, to, .. }) = plan.steps.first().cloned() else {
            return Err(Error::Conflict(format!("{name} has no running VM on any other host")));
        };
        let mut record = self.open_move(
            &NetworkMove,
            Subject::Network(name.clone()),
            [from, to],
            Mode::ZeroLoss,
        );
        record.plan = Some(plan);
        self.enter_phase(&mut record, Phase::Preparing);
        self.keep_network_move(record.clone());
        Ok(record)
    }

    fn keep_network_move(&mut self, record: Move) {
        let name = record.subject.name().clone();
        self.dirty.insert(key(&name));
        self.review(&name);
        self.own_mut().dirty.insert(name.clone());
        self.own_mut().moves.insert(name, record);
    }

    /// The hosts that are to have clones before they have VMs.
    fn awaiting_hosts(&self, network: &Name) -> impl Iterator<Item = &Name> {
        self.own().moves.get(network).into_iter().flat_map(coming_steps).map(|step| &step.to)
    }

    fn advance_network_move(&mut self, name: &Name) {
        let Some(before) = self.own().moves.get(name).cloned() else { return };
        let mut record = before.clone();
        let ensemble = self.ensemble(name);
        match record.phase {
            Phase::Preparing => {
                let lacks = |host: &&Name| ensemble.is_some_and(|it| !it.is_in_force_on(host));
                let lacking = self.awaiting_hosts(name).find(lacks).cloned();
                match &lacking {
                    None => self.enter_phase(&mut record, Phase::Transferring),
                    Some(host)
                        if self.is_away_for(host, NODE_TIMEOUT)
                            || self.is_overdue(&record, CLONE_TIMEOUT) =>
                    {
                        let kind = if self.is_connected(host) {
                            FailureKind::Timeout
                        } else {
                            FailureKind::NodeLost
                        };
                        record.fail(
                            kind.because(format!("{host} has made no clone of the switches")),
                        );
                    }
                    Some(_) => {}
                }
            }
            Phase::Transferring => self.move_vms(&mut record),
            _ if ensemble.is_some_and(|it| it.has_spare_clones())
                && !self.is_overdue(&record, NODE_TIMEOUT) => {}
            _ => {
                self.own_mut().moves.remove(name);
                self.dirty.insert(key(name));
                return self.close_move(record);
            }
        }
        if record != before {
            self.keep_network_move(record);
        }
    }

    fn move_vms(&mut self, record: &mut Move) {
        let Some(mut plan) = record.plan.clone() else { return };
        let mut under_way = 0;
        for step in plan.steps.iter_mut().filter(|step| !step.moved) {
            if step.id.is_none() && record.error.is_none() && under_way < plan.parallel {
                match self.begin_step(step) {
                    Ok(id) => step.id = id,
                    Err(error) => {
                        record.fail(FailureKind::Refused.because(format!("{}: {error}", step.vm)))
                    }
                }
                // One that has to wait keeps its turn.
                under_way += u32::from(step.id.is_none());
            }
            match step.id.map(|id| self.record(id)) {
                None => {}
                Some(Ok(own)) if !own.phase.is_final() => under_way += 1,
                Some(Ok(Move { error: None, packets, pause_ms, .. })) => {
                    (step.moved, record.packets) = (true, record.packets.plus(packets));
                    record.pause_ms = record.pause_ms.max(pause_ms);
                }
                Some(own) => {
                    let failure = own.map_or_else(
                        |error| Some(FailureKind::Refused.because(error.to_string())),
                        |it| it.failure(),
                    );
                    failure.into_iter().for_each(|it| {
                        record.fail_once(it.reworded(|why| format!("{}: {why}", step.vm)))
                    });
                }
            }
        }
        let is_open = |id| self.record(id).is_ok_and(|own| !own.phase.is_final());
        let is_over = plan.steps.iter().all(|step| match step.id {
            Some(id) => !is_open(id),
            None => record.error.is_some(),
        });
        let has_changed = record.plan.replace(plan) != record.plan;
        if is_over {
            self.enter_phase(
                record,
                if record.error.is_none() { Phase::Committing } else { Phase::Aborting },
            );
        } else if has_changed {
            self.output.events.push(Event::Move(record.clone()));
        }
    }

    /// None while one of its hosts is away for a moment, as all are when a controller starts.
    fn begin_step(
        &mut self,
        NetworkStep { vm, to, .. }: &NetworkStep,
    ) -> Result<Option<MoveId>, Error> {
        let home = self.tracked(vm)?.stored.location.as_ref().map(Location::last_host);
        if home
            .into_iter()
            .chain([to])
            .any(|host| !self.is_connected(host) && !self.is_away_for(host, NODE_TIMEOUT))
        {
            return Ok(None);
        }
        self.start_move(MoveRequest::new(vm.clone(), to.clone())).map(|own| Some(own.id))
    }
}
