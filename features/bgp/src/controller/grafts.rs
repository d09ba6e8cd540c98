//! The move of a BGP session, in the phases of every move.
//!
//! The two gateways settle between them which has the session, so a graft goes on without the
//! controller. This only tells them to begin, and records what one of them says is certain.

use std::time::Duration;

use easy_ext::ext;
use segue_api::{
    DrainPlan, DrainStep, Failure, FailureKind, Mode, Move, MoveId, Name, Phase, Role, Subject,
};
use segue_controller::fleet::{
    Error, Fleet,
    driver::{MoveKind, NODE_TIMEOUT},
    shortened,
};

use super::{Grafting, Own, SessionRecord, sessions::SessionRegister};
use crate::api::{DesiredState, GraftRequest, GraftState, MAX_SESSIONS};

/// For a gateway that is connected to do its part of preparing or committing.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

impl SessionRecord {
    pub(super) fn desired(&self, gateway: &Name) -> Option<DesiredState> {
        match self.graft.as_deref() {
            Some(&Grafting { record: Move { id, ref to, .. }, cancelled, .. }) if to == gateway => {
                Some(DesiredState::Receive { id, cancelled })
            }
            Some(&Grafting {
                record: Move { id, mode, ref from, .. },
                invitation: Some(to),
                cancelled,
                ..
            }) if from == gateway => Some(DesiredState::Send { id, to, mode, cancelled }),
            _ => (self.gateway == *gateway).then_some(DesiredState::Run),
        }
    }
}

pub struct Graft;

impl MoveKind for Graft {
    fn record(&self, fleet: &Fleet, name: &Name) -> Option<Move> {
        let mut record = fleet.own().sessions.get(name)?.graft.as_ref()?.record.clone();
        if let Some([Some(GraftState::Sending(progress)), _]) =
            fleet.own().graft_states.get(&record.id)
        {
            record.progress = Some(*progress);
        }
        Some(record)
    }

    fn advance(&self, fleet: &mut Fleet, _name: &Name) {
        fleet.update_sessions();
    }

    fn cancel(&self, fleet: &mut Fleet, name: &Name) {
        fleet.change_session(name, |_, mut session| {
            session.graft.iter_mut().for_each(|graft| graft.cancelled = true);
            Some(session)
        });
        fleet.update_sessions();
    }
}

/// Requests.
#[ext(GraftRequests)]
pub impl Fleet {
    fn start_graft(
        &mut self,
        GraftRequest { session: name, to, mode }: GraftRequest,
    ) -> Result<Move, Error> {
        if mode == Mode::NoBuffer {
            return Err(Error::Invalid(format!(
                "a graft has no mode {mode}; use zero-loss or reactive"
            )));
        }
        let session = self.own().sessions.get(&name).ok_or_else(|| {
            let found = segue_controller::fleet::some_of(self.own().sessions.keys());
            Error::NotFound(format!("no session called {name} has addresses of its own, as one needs to be grafted (found: {found})"))
        })?;
        require_rest(session)?;
        let from = session.gateway.clone();
        if from == to {
            return Err(Error::Conflict(format!("{name} is already on {to}")));
        }
        self.require(Role::Gateway, &to)?;
        self.require(Role::Gateway, &from)?;
        let mut record = self.open_move(&Graft, Subject::Session(name.clone()), [from, to], mode);
        let id = record.id;
        self.change_session(&name, |fleet, session| {
            fleet.enter_phase(&mut record, Phase::Preparing);
            let graft = Grafting { record, invitation: None, cancelled: false };
            Some(SessionRecord { graft: Some(Box::new(graft)), ..session })
        });
        self.update_sessions();
        self.record(id)
    }

    /// Each session goes to the gateway that then has the fewest, of those that could run it.
    fn plan_grafts(&self, gateway: &Name, plan: &mut DrainPlan) -> Result<(), Error> {
        let on = |gateway: &Name| {
            self.own()
                .sessions
                .values()
                .filter(|it| it.desired(gateway).is_some())
                .collect::<Vec<_>>()
        };
        let others = self.gateways.iter().filter(|other| *other != gateway);
        let mut loads: Vec<_> = others.map(|other| (on(other).len(), other)).collect();
        let steps = on(gateway).into_iter().map(|record| {
            require_rest(record)?;
            let name = record.session.name.clone();
            let could_run = |other: &Name| self.own().declared.get(other).is_some_and(|it| it.could_run(&record.session));
            let (load, to) =
                loads.iter_mut().filter(|(load, other)| *load < MAX_SESSIONS && could_run(other)).min().ok_or_else(
                    || {
                        Error::Conflict(format!(
                            "{name} has nowhere to go: no other gateway in its AS and subnets is connected and has room"
                        ))
                    },
                )?;
            *load += 1;
            Ok(DrainStep { subject: Subject::Session(name), to: (*to).clone() })
        });
        plan.steps.extend(steps.collect::<Result<Vec<_>, _>>()?);
        plan.staying
            .extend(self.own().declared.get(gateway).into_iter().flat_map(|it| it.fixed.clone()));
        Ok(())
    }
}

fn require_rest(session: &SessionRecord) -> Result<(), Error> {
    segue_controller::fleet::driver::require_rest(session.graft.as_ref().map(|graft| &graft.record))
}

/// Transitions.
#[ext(GraftSteps)]
pub impl Fleet {
    fn graft_reported(&mut self, gateway: &Name, id: MoveId, state: GraftState) {
        let Ok(Move { subject: Subject::Session(_), phase, from, to, .. }) = self.record(id) else {
            return;
        };
        if let Some(end) = [from, to].iter().position(|end| end == gateway)
            && !phase.is_final()
        {
            self.own_mut().graft_states.entry(id).or_default()[end] = Some(state);
            self.update_sessions();
        }
    }

    /// Takes one step. False if there is none to take.
    fn advance_graft(&mut self, session: &mut SessionRecord) -> bool {
        use FailureKind::{Cancelled, NodeLost, Timeout, Transfer};
        use GraftState::{Arrived, Failed, Invited, Left, Lost};
        use Phase::{Aborting, Committing, Preparing, Transferring};

        let Some(Grafting { record, invitation, cancelled }) = session.graft.as_deref_mut() else {
            return false;
        };
        let [source, target] = self.own().graft_states.get(&record.id).cloned().unwrap_or_default();
        let is_late = self.is_overdue(record, ANSWER_TIMEOUT);
        let [source_away, target_away] =
            [&record.from, &record.to].map(|end| self.is_away_for(end, NODE_TIMEOUT));
        let has_forgotten = source == Some(Lost) || !self.members.contains_key(&record.from);
        if let Some(Left { figures, packets, .. }) = source {
            (record.graft, record.packets) = (Some(figures), packets);
            record.pause_ms = figures.ownerless_us.map(|us| us / 1000);
        }

        let (phase, error) = match (record.phase, &source, &target) {
            (Preparing, ..) if *cancelled => (Aborting, Some(Failure::cancelled())),
            (Preparing, _, Some(Invited(to))) => {
                *invitation = Some(*to);
                (Transferring, None)
            }
            (Transferring, Some(Left { .. }), _) | (Transferring, _, Some(Arrived)) => {
                session.gateway = record.to.clone();
                (Committing, None)
            }
            (Transferring, _, Some(Failed { .. })) if has_forgotten || source_away => {
                (Aborting, Some(NodeLost.because(format!("{} went away", record.from))))
            }
            (Preparing | Transferring, _, Some(Failed { error }))
            | (Transferring, Some(Failed { error }), _) => {
                let kind = if *cancelled { Cancelled } else { Transfer };
                (Aborting, Some(kind.because(shortened(error))))
            }
            (Preparing, ..) if is_late || target_away => {
                let kind = if target_away { NodeLost } else { Timeout };
                (Aborting, Some(kind.because(format!("{} does not answer", record.to))))
            }
            (Transferring, ..) if has_forgotten && target_away => {
                (Aborting, Some(NodeLost.because("both gateways went away")))
            }
            // Only the target can say now whether it has the session.
            (Transferring, ..) if (has_forgotten || source_away) && !*cancelled => {
                *cancelled = true;
                return true;
            }
            (Committing, Some(Left { settled: true, .. } | Failed { .. }), _) | (Aborting, ..) => {
                return self.close_graft(session);
            }
            (Committing, ..) if has_forgotten || source_away || is_late => {
                return self.close_graft(session);
            }
            _ => return false,
        };
        error.into_iter().for_each(|failure| record.fail(failure));
        self.enter_phase(record, phase);
        true
    }

    fn close_graft(&mut self, session: &mut SessionRecord) -> bool {
        if let Some(graft) = session.graft.take() {
            self.own_mut().graft_states.remove(&graft.record.id);
            self.close_move(graft.record);
        }
        false
    }
}
