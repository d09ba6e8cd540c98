//! The state of every VM's socket, as the control thread publishes it.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
};

use segue_api::{
    Name,
    channel::{PortReport, PortState},
};

use super::socket::Socket;

#[derive(Default)]
struct Board {
    reports: HashMap<Name, PortReport>,
    unread: BTreeSet<Name>,
    last_us: u64,
}

/// A reader that falls behind sees only the latest state of each port, so nothing piles up.
pub struct PortStates {
    board: Mutex<Board>,
    /// Called when [`take_changes`](Self::take_changes) has something new.
    on_change: Box<dyn Fn() + Send + Sync>,
}

impl PortStates {
    pub fn new(on_change: impl Fn() + Send + Sync + 'static) -> Self {
        Self { board: Mutex::default(), on_change: Box::new(on_change) }
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn publish(&self, vm: &Name, socket: &Socket) {
        let (mut board, state) = (self.board(), socket.state());
        if board.reports.get(vm).map_or(PortState::Absent, |report| report.state) != state {
            board.last_us = segue_api::unix_micros().max(board.last_us + 1);
            let (memory_mib, keeps_vm) = (socket.memory_mib(), socket.keeps_vm());
            let report =
                PortReport { vm: vm.clone(), state, since_us: board.last_us, memory_mib, keeps_vm };
            board.reports.insert(vm.clone(), report);
            board.unread.insert(vm.clone());
            (self.on_change)();
        }
    }

    pub(super) fn restore(&self, reports: Vec<PortReport>) {
        let mut board = self.board();
        board.last_us = reports.iter().map(|report| report.since_us).max().unwrap_or(0);
        board.reports = reports.into_iter().map(|report| (report.vm.clone(), report)).collect();
    }

    pub fn of(&self, vm: &Name) -> PortState {
        self.board().reports.get(vm).map_or(PortState::Absent, |report| report.state)
    }

    pub fn present(&self) -> Vec<PortReport> {
        self.board()
            .reports
            .values()
            .filter(|report| report.state != PortState::Absent)
            .cloned()
            .collect()
    }

    /// Oldest first.
    pub fn take_changes(&self) -> Vec<PortReport> {
        let Board { reports, unread, .. } = &mut *self.board();
        let mut changes: Vec<_> =
            std::mem::take(unread).iter().filter_map(|vm| reports.get(vm).cloned()).collect();
        changes.sort_by_key(|report| report.since_us);
        changes
            .iter()
            .filter(|report| report.state == PortState::Absent)
            .for_each(|gone| drop(reports.remove(&gone.vm)));
        changes
    }
}
