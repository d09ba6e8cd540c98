//! Making the running sessions those of the file and of the controller, and reporting on grafts.

use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use segue_api::{Failure, MoveId, Name};

use super::{
    Graft, Running, Shell, link::Gate, ready::Ready, source::Source, target::Target,
    transport::Transport,
};
use crate::{
    api::{Assignment, DesiredState, GraftState, MAX_SESSIONS, Session},
    messages::FromGateway,
    speaker::PeerState,
    wire::CeaseError,
};

/// How long frames for a session that has left are still taken.
const RELAY: Duration = Duration::from_secs(2);

/// Whether a connection made under one of these is good under the other.
fn is_same_connection(one: &Session, other: &Session) -> bool {
    let key = |it: &Session| {
        (it.asn, it.peer, it.peer_asn, it.end.clone(), it.password.clone(), it.hold_time)
    };
    key(one) == key(other) && one.max_hops == other.max_hops
}

impl Shell {
    pub fn assign(&mut self, assignments: Vec<Assignment>) {
        let is_named = |wanted: &MoveId| {
            assignments.iter().any(|it| matches!(it.desired, DesiredState::Send { id, .. } | DesiredState::Receive { id, .. } if id == *wanted))
        };
        self.grafts.retain(|id, _| is_named(id));
        for (id, state) in self.grafts.clone() {
            self.reports.send(FromGateway::Graft { id, state });
        }
        self.assignments = assignments;
    }

    fn report(&mut self, id: MoveId, state: GraftState) {
        if self.grafts.insert(id, state.clone()).as_ref() != Some(&state) {
            self.reports.send(FromGateway::Graft { id, state });
        }
    }

    fn report_failure(&mut self, id: MoveId, error: &anyhow::Error) {
        tracing::warn!(move_id = id.0, "graft: {error:#}");
        self.report(id, GraftState::Failed { error: format!("{error:#}") });
    }

    pub(super) fn reconcile(&mut self, now: Instant) {
        let (old, new) = (self.speaker.local(), &self.settings.bgp.local);
        let is_other_router = (old.asn, old.router_id) != (new.asn, new.router_id);
        let plain = self.settings.bgp.sessions.iter().filter(|session| session.mac().is_none());
        let mut wanted: Vec<_> = plain
            .map(|it| Assignment { session: it.clone(), desired: DesiredState::Run })
            .collect();
        wanted.extend(self.assignments.iter().cloned());
        for name in self.sessions.keys().cloned().collect::<Vec<_>>() {
            if is_other_router || !wanted.iter().any(|it| it.session.name == name) {
                // If it has only just arrived, the source has gone on with it.
                if let Some(Running { transport, graft: Some(Graft::Target(_)) }) =
                    self.sessions.get_mut(&name)
                {
                    transport.link.iter_mut().for_each(|link| link.set_gate(Gate::Shut));
                }
                self.close(&name, |value| CeaseError::PeerDeConfigured { value });
            }
        }
        if *self.speaker.local() != self.settings.bgp.local {
            self.speaker.set_local(self.settings.bgp.local.clone());
        }
        self.refusals.retain(|name, _| wanted.iter().any(|it| it.session.name == *name));

        for (position, Assignment { session, desired }) in wanted.iter().enumerate() {
            let is_first = wanted[..position].iter().all(|it| it.session.name != session.name);
            let outcome = match *desired {
                _ if !is_first => Err(anyhow!("the gateway has another session of that name")),
                DesiredState::Run => self.keep_running(session, now),
                DesiredState::Send { id, cancelled: true, .. }
                | DesiredState::Receive { id, cancelled: true } => {
                    self.cancel(&session.name);
                    if self.grafts.contains_key(&id) {
                        Ok(())
                    } else {
                        Err(Failure::cancelled().into())
                    }
                }
                DesiredState::Send { id, .. } | DesiredState::Receive { id, .. }
                    if self.grafts.contains_key(&id) =>
                {
                    Ok(())
                }
                DesiredState::Send { id, to, mode, .. } => {
                    match self.sessions.get_mut(&session.name) {
                        Some(Running { transport, graft }) => {
                            Source::begin(id, (to, mode), transport, &mut self.speaker, now).map(
                                |source| {
                                    *graft = Some(Graft::Source(source));
                                    self.grafts.insert(id, GraftState::Sending(Default::default()));
                                },
                            )
                        }
                        None => Err(anyhow!("the session is not here")),
                    }
                }
                DesiredState::Receive { id, .. } => self.receive(id, session, now),
            };
            match (outcome, *desired) {
                (Ok(()), _) => {}
                (Err(_), DesiredState::Send { id, .. } | DesiredState::Receive { id, .. })
                    if self.grafts.contains_key(&id) => {}
                // After a restart, a source cannot tell whether the target has the session.
                (Err(_), DesiredState::Send { id, .. })
                    if !self.sessions.contains_key(&session.name) =>
                {
                    self.report(id, GraftState::Lost)
                }
                (Err(error), DesiredState::Send { id, .. } | DesiredState::Receive { id, .. }) => {
                    self.report_failure(id, &error)
                }
                (Err(error), DesiredState::Run) => {
                    let why = format!("{error:#}");
                    if self.refusals.insert(session.name.clone(), why.clone()) != Some(why) {
                        tracing::warn!(session = %session.name, "cannot run the session: {error:#}");
                    }
                }
            }
        }
    }

    fn keep_running(&mut self, session: &Session, now: Instant) -> anyhow::Result<()> {
        self.cancel(&session.name);
        if let Some(Running { transport, .. }) = self.sessions.get(&session.name) {
            let (id, old) = (transport.id, self.speaker.settings(transport.id));
            match self.speaker.peer_state(id) {
                PeerState::Frozen => return Ok(()),
                PeerState::Active if old == session => return Ok(()),
                PeerState::Active if is_same_connection(old, session) => {
                    self.speaker.reconfigure(id, session.clone(), now);
                    return Ok(());
                }
                _ => self
                    .close(&session.name, |value| CeaseError::OtherConfigurationChange { value }),
            }
        }
        self.add(session, PeerState::Active)
    }

    fn add(&mut self, session: &Session, peer_state: PeerState) -> anyhow::Result<()> {
        self.speaker.local().admits(session).map_err(|why| anyhow!(why))?;
        ensure!(
            self.sessions.len() < MAX_SESSIONS,
            "the gateway has {MAX_SESSIONS} sessions already"
        );
        self.relays
            .extract_if(.., |(link, _)| Some(link.mac) == session.mac())
            .for_each(|(link, _)| link.close());
        let transport = Transport::new(self.speaker.add(session.clone(), peer_state));
        self.sessions.insert(session.name.clone(), Running { transport, graft: None });
        Ok(())
    }

    fn receive(&mut self, id: MoveId, session: &Session, now: Instant) -> anyhow::Result<()> {
        let forget = |shell: &mut Self| {
            shell.close(&session.name, |value| CeaseError::PeerDeConfigured { value })
        };
        forget(self);
        ensure!(
            self.speaker.is_serving() || self.speaker.local().asn == 0,
            "the target cannot serve the VM prefixes, or is cordoned"
        );
        self.add(session, PeerState::Inactive)?;
        let Self { speaker, settings, sessions, .. } = self;
        let Some(Running { transport, graft }) = sessions.get_mut(&session.name) else {
            return Ok(());
        };
        let opened = transport.open_link(speaker, &settings.outside, Gate::Shut);
        match opened.and_then(|()| Target::begin(id, settings.address, now)) {
            Ok(target) => {
                let invitation = target.invitation;
                *graft = Some(Graft::Target(target));
                self.report(id, GraftState::Invited(invitation));
                Ok(())
            }
            Err(error) => {
                forget(self);
                Err(error)
            }
        }
    }

    /// Ends the session's graft, if it has one that has not gone too far.
    fn cancel(&mut self, name: &Name) {
        match self.sessions.get(name).and_then(|session| session.graft.as_ref()) {
            Some(Graft::Source(source)) if source.can_be_cancelled() => {
                self.fail(name, &Failure::cancelled().into())
            }
            Some(Graft::Target(target)) if !target.has_arrived() => {
                self.fail(name, &Failure::cancelled().into())
            }
            _ => {}
        }
    }

    fn fail(&mut self, name: &Name, error: &anyhow::Error) {
        let Some(Running { transport, graft }) = self.sessions.get_mut(name) else { return };
        match graft.take() {
            Some(Graft::Source(source)) => {
                let id = source.id;
                source.give_up(transport, &mut self.speaker);
                self.report_failure(id, error);
            }
            Some(Graft::Target(target)) => {
                self.report_failure(target.id, error);
                target.refuse(&format!("{error:#}"));
                self.close(name, |value| CeaseError::PeerDeConfigured { value });
            }
            None => {}
        }
    }

    /// The peer is told the `reason` if the session is active here.
    pub(super) fn close(&mut self, name: &Name, reason: fn(Box<[u8]>) -> CeaseError) {
        self.cancel(name);
        let Some(Running { mut transport, .. }) = self.sessions.remove(name) else { return };
        let (now, peer_state) = (Instant::now(), self.speaker.peer_state(transport.id));
        if peer_state == PeerState::Active {
            self.speaker.shut_down(transport.id, reason, now);
            transport.let_out(&mut self.speaker, now);
        }
        transport.abandon();
        self.speaker.remove(transport.id);
        match transport.link {
            Some(link) if peer_state == PeerState::Exported => {
                self.relays.push((link, now + RELAY))
            }
            link => link.into_iter().for_each(|link| link.close()),
        }
    }

    /// Progress is reported only on a tick. False if each graft waits for something.
    pub(super) fn advance_grafts(&mut self, ready: &Ready, is_tick: bool) -> bool {
        let (mut outcomes, mut is_busy) = (Vec::new(), false);
        for (name, Running { transport, graft }) in &mut self.sessions {
            let (id, outcome) = match graft {
                Some(Graft::Source(source)) => {
                    let outcome = source.advance(
                        transport,
                        &mut self.speaker,
                        (ready, self.settings.outside.mac),
                    );
                    is_busy |= source.is_busy();
                    (source.id, outcome)
                }
                Some(Graft::Target(target)) => {
                    (target.id, target.advance(transport, &mut self.speaker, ready))
                }
                None => continue,
            };
            graft.take_if(|graft| matches!(graft, Graft::Target(target) if target.is_done()));
            outcomes.push((name.clone(), id, outcome));
        }
        for (name, id, outcome) in outcomes {
            match outcome {
                Err(error) => self.fail(&name, &error),
                Ok(GraftState::Sending(_)) if !is_tick => {}
                Ok(state) => {
                    if let GraftState::Left { settled: true, .. } = state {
                        self.close(&name, |value| CeaseError::PeerDeConfigured { value });
                    }
                    // The controller has closed the record of one that it no longer names.
                    if self.grafts.contains_key(&id) {
                        self.report(id, state);
                    }
                }
            }
        }
        is_busy
    }
}
