//! The one driver of moves, whatever it is that moves. It owns their ids, phases, deadlines and
//! failures, cancels them, and keeps and stores their records.
//!
//! A [`MoveKind`] gives the steps. While a move is under way, its record is stored together with its
//! subject, so that one write changes both.

use std::{collections::BTreeMap, time::Duration};

use segue_api::{Event, Mode, Move, MoveId, MoveRequest, Name, Phase, PhaseTime, Subject};

use super::{Error, Fleet, Key};

/// The records of older moves are forgotten.
const MAX_RECORDS: usize = 10_000;
/// How long a move waits for a node that is away, and for the last answers.
pub const NODE_TIMEOUT: Duration = Duration::from_secs(5);

/// The steps of one kind of move. Each method is given the name of the thing that moves.
///
/// A kind begins a move with [`Fleet::open_move`], or takes a stored one up with [`Fleet::resume_move`].
/// It goes on with [`Fleet::enter_phase`], and ends it with [`Fleet::close_move`].
pub trait MoveKind: Sync {
    /// The record as it is now, with its progress.
    fn record(&self, fleet: &Fleet, subject: &Name) -> Option<Move>;

    /// Time has passed, so a step may be overdue.
    fn advance(&self, fleet: &mut Fleet, subject: &Name);

    /// Undoes the steps so far, if that is still safe.
    fn cancel(&self, fleet: &mut Fleet, subject: &Name);
}

#[derive(Default)]
pub struct Moves {
    under_way: BTreeMap<MoveId, (Subject, &'static dyn MoveKind)>,
    /// The moves that have ended.
    pub history: BTreeMap<MoveId, Move>,
    /// How many have, since the store was loaded.
    pub completed: u64,
    pub failed: u64,
}

impl Moves {
    pub fn subjects(&self) -> impl ExactSizeIterator<Item = &Subject> {
        self.under_way.values().map(|(subject, _)| subject)
    }

    /// For a move whose subject turns out not to exist.
    pub fn forget(&mut self, id: MoveId) {
        self.under_way.remove(&id);
    }
}

/// Refuses whatever would disturb a move that is under way.
pub fn require_rest(moving: Option<&Move>) -> Result<(), Error> {
    moving.map_or(Ok(()), |record @ Move { subject, id: MoveId(id), .. }| {
        let [_, to] = record.ends();
        Err(Error::Conflict(format!(
            "{subject} is moving to {to}; wait for move {id} to end, or cancel it"
        )))
    })
}

/// Requests.
impl Fleet {
    /// Begins the move of a VM, or of whatever a feature knows by that name.
    pub fn request_move(&mut self, request: MoveRequest) -> Result<Move, Error> {
        let features = self.features;
        match (
            features.iter().find_map(|feature| feature.start_move(self, &request)),
            &request.site,
        ) {
            (Some(outcome), _) => outcome,
            (None, Some(site)) => Err(Error::NotFound(format!("no site called {site} is paired"))),
            (None, None) => self.start_move(request),
        }
    }

    pub fn record(&self, id: MoveId) -> Result<Move, Error> {
        let record = match self.moves.under_way.get(&id) {
            Some((subject, kind)) => kind.record(self, subject.name()),
            None => self.moves.history.get(&id).cloned(),
        };
        record.ok_or_else(|| Error::NotFound(format!("there is no move {}", id.0)))
    }

    /// Oldest first.
    pub fn moves(&self) -> Vec<Move> {
        let mut ids: Vec<_> =
            self.moves.history.keys().chain(self.moves.under_way.keys()).collect();
        ids.sort();
        ids.dedup();
        ids.into_iter().filter_map(|&id| self.record(id).ok()).collect()
    }

    pub fn cancel_move(&mut self, id: MoveId) -> Result<Move, Error> {
        if let Some((subject, kind)) = self.moves.under_way.get(&id).cloned() {
            kind.cancel(self, subject.name());
        }
        self.record(id)
    }

    pub(super) fn advance_moves(&mut self) {
        for (subject, kind) in self.moves.under_way.values().cloned().collect::<Vec<_>>() {
            kind.advance(self, subject.name());
        }
    }
}

/// For the kinds of move.
impl Fleet {
    /// Makes a record with a new id. It has not entered its first phase yet.
    pub fn open_move(
        &mut self,
        kind: &'static dyn MoveKind,
        subject: Subject,
        [from, to]: [Name; 2],
        mode: Mode,
    ) -> Move {
        let record = Move::new(MoveId(self.next_revision().0), subject, from, to, mode);
        self.resume_move(kind, &record);
        record
    }

    pub fn resume_move(&mut self, kind: &'static dyn MoveKind, record: &Move) {
        self.moves.under_way.insert(record.id, (record.subject.clone(), kind));
    }

    pub fn enter_phase(&mut self, record: &mut Move, phase: Phase) {
        record.phase = phase;
        record.phases.retain(|earlier| earlier.phase != phase);
        record.phases.push(PhaseTime { phase, at_us: self.now_us });
        let (move_id, error) = (record.id.0, &record.error);
        match &record.subject {
            Subject::Vm(vm) => tracing::info!(move_id, %vm, error, "move: {phase}"),
            other => {
                tracing::info!(move_id, kind = other.kind(), name = %other, error, "move: {phase}")
            }
        }
        self.output.events.push(Event::Move(record.clone()));
    }

    /// Whether the move's present phase has lasted for `limit` under this controller. The time in which
    /// none led does not count.
    pub fn is_overdue(&self, record: &Move, limit: Duration) -> bool {
        self.has_passed(record.phase_began_us().max(self.loaded_us), limit)
    }

    /// It has failed if it has an error.
    pub fn close_move(&mut self, mut record: Move) {
        let (phase, count) = match record.error {
            None => (Phase::Completed, &mut self.moves.completed),
            Some(_) => (Phase::Failed, &mut self.moves.failed),
        };
        *count += 1;
        self.enter_phase(&mut record, phase);
        self.dirty.insert(Key::Move(record.id));
        self.moves.forget(record.id);
        self.moves.history.insert(record.id, record);
        if self.moves.history.len() > MAX_RECORDS {
            self.dirty.extend(self.moves.history.pop_first().map(|(id, _)| Key::Move(id)));
        }
    }
}
