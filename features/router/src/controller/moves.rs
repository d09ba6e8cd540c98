//! Moving a router. Its guest moves as any VM does, by whatever tool, and the data plane follows:
//! it is cloned, both run while the links move one by one, and then the old one goes.
//!
//! A link is only ever given to a data plane that has the routes, and one goes only when no node
//! sends to it any more. So whichever step fails, the router forwards.

use std::time::Duration;

use easy_ext::ext;
use segue_api::{
    Failure, FailureKind, Location, Mode, Move, MoveId, MoveRequest, Name, Phase, RouterStep,
    Subject,
};
use segue_controller::fleet::{
    Error, Fleet,
    driver::{MoveKind, NODE_TIMEOUT},
    shortened,
};

use super::{
    Own, RouterRecord, key,
    register::{RouterNodes, RouterRequests},
};
use crate::{api::FarEnd, messages::Twinning};

const CLONE_TIMEOUT: Duration = Duration::from_secs(60);
/// For the frames that are on their way to a data plane which no link leads to any more.
const LINGER: Duration = Duration::from_millis(250);

pub struct RouterMove;

impl MoveKind for RouterMove {
    fn record(&self, fleet: &Fleet, name: &Name) -> Option<Move> {
        let mut record = fleet.own().routers.get(name)?.moving.as_deref()?.clone();
        if let Some(RouterStep::ControlPlane { id }) = record.router_step {
            record.progress = fleet.record(id).ok().and_then(|guests| guests.progress);
        }
        Some(record)
    }

    /// The step is taken with the next output, after the nodes have been told of the last.
    fn advance(&self, fleet: &mut Fleet, _name: &Name) {
        fleet.own_mut().is_dirty = true;
    }

    fn cancel(&self, fleet: &mut Fleet, name: &Name) {
        let Some(mut router) = fleet.own().routers.get(name).cloned() else { return };
        match router.step() {
            Some(RouterStep::ControlPlane { id }) => _ = fleet.cancel_move(id),
            Some(RouterStep::Cloning | RouterStep::Links { .. }) => {
                fleet.give_up(&mut router, Failure::cancelled())
            }
            _ => {}
        }
        fleet.keep_router(router);
    }
}

#[ext(RouterMoves)]
pub impl Fleet {
    fn start_router_move(&mut self, request: MoveRequest) -> Result<Move, Error> {
        let (name, to) = (request.vm.clone(), request.to.clone());
        let router = self.router_record(&name)?;
        let is_early = matches!(router.step(), Some(RouterStep::ControlPlane { .. }));
        segue_controller::fleet::driver::require_rest(
            router.moving.as_deref().filter(|_| !is_early),
        )?;
        // Its guest may be there already, from a move that failed later.
        let is_halfway = self.resting_place(self.tracked(&name)?).is_ok_and(|host| host == to);
        if !is_halfway || router.home.as_ref() == Some(&to) {
            self.start_move(request)?;
        }
        self.own_mut().routers.entry(name.clone()).and_modify(|router| router.stuck_on = None);
        self.advance_router(&name);
        let router = &self.own().routers[&name];
        let why = || self.blocker(router, &to).unwrap_or(format!("{to} is not connected"));
        router.moving.as_deref().cloned().ok_or_else(|| Error::Conflict(why()))
    }

    fn keep_router(&mut self, router: RouterRecord) {
        self.dirty.insert(key(&router.name));
        self.own_mut().routers.insert(router.name.clone(), router);
        self.own_mut().is_dirty = true;
    }

    /// Whether time alone could change something.
    fn are_routers_waiting(&self) -> bool {
        let is_away = |host: &Name| !self.is_connected(host);
        self.own().routers.values().any(|it| it.second.is_some() || it.home.iter().any(is_away))
    }

    /// Nodes are told after each step, so the next waits for them.
    fn run_routers(&mut self) {
        while std::mem::take(&mut self.own_mut().is_dirty) {
            self.brief_nodes();
            self.own()
                .routers
                .keys()
                .cloned()
                .collect::<Vec<_>>()
                .iter()
                .for_each(|name| self.advance_router(name));
        }
    }

    fn advance_router(&mut self, name: &Name) {
        let mut router = self.own().routers[name].clone();
        let port = router.home.as_ref().and_then(|home| self.router_state(&router, home)?.fpm_port);
        router.fpm_port = port.or(router.fpm_port);
        match (router.step(), router.second.clone()) {
            (None, _) => self.follow_guest(&mut router),
            (Some(RouterStep::ControlPlane { id }), _) => self.await_guest(&mut router, id),
            (Some(RouterStep::Removing), _) | (_, None) => self.remove_spare(&mut router),
            (Some(_), Some((clone, _))) => self.move_data_plane(&mut router, &clone),
        }
        if router != self.own().routers[name] {
            self.keep_router(router);
        }
    }

    fn enter_step(&mut self, router: &mut RouterRecord, phase: Phase, step: RouterStep) {
        router.step_us = self.now_us;
        let Some(record) = &mut router.moving else { return };
        record.router_step = Some(step);
        if record.phases.last().is_none_or(|last| last.phase != phase) {
            self.enter_phase(record, phase);
        } else {
            self.output.events.push(segue_api::Event::Move((**record).clone()));
        }
    }

    fn open_router_record(&mut self, router: &mut RouterRecord, from: Name, to: Name, mode: Mode) {
        router.moving = Some(Box::new(self.open_move(
            &RouterMove,
            Subject::Router(router.name.clone()),
            [from, to],
            mode,
        )));
        router.stuck_on = None;
    }

    fn close_router_record(&mut self, router: &mut RouterRecord) {
        router.moving.take().into_iter().for_each(|record| self.close_move(*record));
    }

    /// Takes one step for a router that is not moving.
    fn follow_guest(&mut self, router: &mut RouterRecord) {
        let Some(guest) = self.vms.get(&router.name) else { return };
        let own = guest
            .record()
            .filter(|it| matches!(it.phase, Phase::Preparing | Phase::Transferring))
            .cloned();
        let home = router.home.clone().filter(|home| self.members.contains_key(home));
        match (guest.stored.location.clone(), home, own) {
            (Some(Location::Running { host } | Location::Moving { from: host, .. }), None, _) => {
                (router.home, router.second, router.moved) = (Some(host), None, Default::default());
            }
            (_, Some(home), Some(Move { id, from, to, mode, .. })) => {
                self.open_router_record(router, if home == to { from } else { home }, to, mode);
                self.enter_step(router, Phase::Preparing, RouterStep::ControlPlane { id });
            }
            (Some(Location::Running { host }), Some(home), _)
                if host != home
                    && self.is_connected(&host)
                    && self.blocker(router, &host).is_none()
                    && (router.stuck_on.as_ref() != Some(&host)
                        || self.is_away_for(&home, NODE_TIMEOUT)) =>
            {
                self.open_router_record(router, home, host, Mode::ZeroLoss);
                self.begin_clone(router);
            }
            _ if self.is_spare_idle(router) => router.second = None,
            _ => {}
        }
    }

    fn await_guest(&mut self, router: &mut RouterRecord, id: MoveId) {
        let (own, Some(record)) = (self.record(id), &mut router.moving) else { return };
        match own {
            Ok(own) if own.phase == Phase::Transferring && record.phase == Phase::Preparing => {
                self.enter_phase(record, Phase::Transferring)
            }
            Ok(own) if !own.phase.is_final() => {}
            Ok(own) => {
                (record.packets, record.pause_ms) = (own.packets, own.pause_ms);
                own.failure().into_iter().for_each(|failure| record.fail(failure));
                let to = record.to.clone();
                let blocker = self.blocker(router, &to);
                let Some(record) = &mut router.moving else { return };
                blocker
                    .into_iter()
                    .for_each(|why| record.fail_once(FailureKind::NodeLost.because(why)));
                match record.error.is_some() || router.home == Some(to) {
                    true => self.close_router_record(router),
                    false => self.begin_clone(router),
                }
            }
            Err(error) => {
                record.fail(FailureKind::Refused.because(error.to_string()));
                self.close_router_record(router);
            }
        }
    }

    /// A router has two data planes at most, and one that a link leads to must stay.
    fn blocker(&self, router: &RouterRecord, to: &Name) -> Option<String> {
        let (spare, _) = router.second.as_ref().filter(|(spare, _)| spare != to)?;
        let is_used = self
            .unacknowledged(router)
            .any(|node| router.needs(node) && router.home.as_ref() != Some(node));
        (is_used && self.is_connected(spare)).then(|| format!("a node that is away still sends to its data plane on {spare}; the move goes on when that node is back"))
    }

    fn begin_clone(&mut self, router: &mut RouterRecord) {
        router.second = router.moving.as_ref().map(|record| (record.to.clone(), record.id));
        self.enter_step(router, Phase::Transferring, RouterStep::Cloning);
    }

    fn move_data_plane(&mut self, router: &mut RouterRecord, clone: &Name) {
        let Some(home) = router.home.clone() else { return };
        let broken =
            [clone, &home].into_iter().find_map(|host| match self.twinning(router, host)? {
                Twinning::Broken { error } => Some(format!("{host}: {}", shortened(error))),
                _ => None,
            });
        let (is_cloning, is_home_lost) =
            (router.step() == Some(RouterStep::Cloning), self.is_away_for(&home, NODE_TIMEOUT));
        // Links that have moved must not wait for a host that may be dead. After a restart of the
        // controller, though, every host is away for a moment.
        let is_clone_lost = self.is_away_for(
            clone,
            if self.is_connected(&home) && self.has_passed(self.loaded_us, NODE_TIMEOUT) {
                Duration::ZERO
            } else {
                NODE_TIMEOUT
            },
        );
        let is_waiting =
            self.unacknowledged(router).any(|node| !self.is_away_for(node, NODE_TIMEOUT));
        if is_clone_lost {
            self.give_up(
                router,
                FailureKind::NodeLost.because(format!("{clone} is not connected")),
            );
        } else if is_home_lost {
            // A clone that has no routes gets them from FRR, and the guest forwards until then.
            self.hand_over(router);
        } else if let Some(error) = broken.filter(|_| self.is_connected(&home)) {
            self.give_up(
                router,
                FailureKind::Transfer
                    .because(format!("the two data planes are out of touch: {error}")),
            );
        } else if is_cloning && self.twinning(router, clone) != Some(&Twinning::Ready) {
            if self.has_passed(router.step_us.max(self.loaded_us), CLONE_TIMEOUT) {
                self.give_up(
                    router,
                    FailureKind::Timeout
                        .because(format!("{clone} has made no clone of the data plane")),
                );
            }
        } else if is_cloning || !is_waiting {
            let Some(&number) = router.links.keys().find(|number| !router.moved.contains(number))
            else {
                return self.hand_over(router);
            };
            let moved =
                router.links.keys().filter(|number| router.moved.contains(number)).count() as u32;
            router.moved.insert(number);
            self.enter_step(
                router,
                Phase::Transferring,
                RouterStep::Links { moved, of: router.links.len() as u32 },
            );
        }
    }

    /// The guest now talks to the clone, and the old data plane is the second.
    fn hand_over(&mut self, router: &mut RouterRecord) {
        if let (Some(home), Some((second, _))) = (&mut router.home, &mut router.second) {
            std::mem::swap(home, second);
        }
        router.moved.clear();
        self.enter_step(router, Phase::Committing, RouterStep::Removing);
    }

    /// The links go back. The guest stays where it is, and steers the old data plane from there.
    fn give_up(&mut self, router: &mut RouterRecord, failure: Failure) {
        router.stuck_on = router.second.as_ref().map(|(host, _)| host.clone());
        router.moving.iter_mut().for_each(|record| record.fail(failure.clone()));
        router.moved.clear();
        self.enter_step(router, Phase::Aborting, RouterStep::Removing);
    }

    /// The spare one stays for as long as a node that is away may send to it.
    fn remove_spare(&mut self, router: &mut RouterRecord) {
        if self.unacknowledged(router).any(|node| self.is_connected(node))
            && !self.has_passed(router.step_us, NODE_TIMEOUT)
        {
            return;
        }
        if router.second.is_none() || self.unacknowledged(router).any(|node| router.needs(node)) {
            self.close_router_record(router);
        } else if self.is_spare_idle(router) {
            router.second = None;
        }
    }

    /// No node sends to the second data plane any more, and what was sent has arrived.
    fn is_spare_idle(&self, router: &RouterRecord) -> bool {
        self.has_passed(router.step_us.max(self.last_change_us(router)), LINGER)
            && self.unacknowledged(router).all(|node| !router.needs(node))
    }
}

impl RouterRecord {
    /// Whether `node` must be in step before the second data plane goes. Its own host need not be,
    /// unless that gives it an attachment's frames.
    fn needs(&self, node: &Name) -> bool {
        let is_here =
            |end: &FarEnd| matches!(end, FarEnd::Attachment { node: it, .. } if it == node);
        (self.second.as_ref())
            .is_some_and(|(second, _)| second != node || self.links.values().any(is_here))
    }
}
