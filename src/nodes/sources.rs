//! Where packets enter the graph.

use segue_api::Function;

use crate::{
    graph::Source,
    state::{Batch, Side, WorkerState},
};

pub struct UplinkInput(pub Side);

impl Source<WorkerState> for UplinkInput {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if state.has_intake() {
            state.uplinks.receive(self.0, batch);
            state.queue_barrier.emptied += u64::from(self.0 == Side::Fabric && batch.room() > 0);
        }
    }
}

/// Guests are read no faster than the uplinks send, so one that floods fills only its own ring.
pub struct PortInput;

impl Source<WorkerState> for PortInput {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if state.ports.has_senders() && state.has_intake() {
            let budget = state.uplinks.room(Side::Fabric, state.millis).unwrap_or(usize::MAX);
            state.ports.receive(batch, &mut state.deferred, &state.features, budget, state.now);
        }
    }

    fn finish(&mut self, state: &mut WorkerState) {
        state.deferred.clear();
        state.ports.return_buffers();
    }
}

pub struct HandoffInput;

impl HandoffInput {
    pub const NAME: &str = "handoff-input";
}

impl Source<WorkerState> for HandoffInput {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        state.workers.receive(batch);
    }
}

pub struct BarrierMarkers;

impl BarrierMarkers {
    pub const NAME: &str = "barrier-markers";
}

impl Source<WorkerState> for BarrierMarkers {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        state.queue_barrier.release(batch, &state.workers, state.millis);
    }
}

/// Releases queued packets to their guests. Only those that are relayed enter the graph, and no
/// faster than the uplink takes them.
pub struct PortQueues;

impl Source<WorkerState> for PortQueues {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if state.ports.has_backlog() && !state.halted {
            let relay_room = state.uplinks.room(Side::Fabric, state.millis).unwrap_or(0);
            state.ports.drain(batch, relay_room, &mut state.locations, state.millis);
        }
    }
}

pub struct NeighbourQueues;

impl Source<WorkerState> for NeighbourQueues {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if !state.halted {
            state.fib.release(batch, &mut state.uplinks, state.millis);
        }
    }
}

pub struct IcmpErrors;

impl Source<WorkerState> for IcmpErrors {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if !state.workers.is_congested() {
            state.errors.release(batch);
        }
    }
}

pub struct EndMarkers;

impl Source<WorkerState> for EndMarkers {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        let own = || state.settings.locator.sid(Function::Marker);
        if !state.reorder_buffers.is_idle() {
            state.reorder_buffers.send_markers(batch, own(), state.millis);
        }
        if state.ports.has_recalls() && !state.halted {
            state.ports.recall(batch, &mut state.reorder_buffers, own(), state.millis);
        }
    }
}

pub struct ReorderRelease;

impl Source<WorkerState> for ReorderRelease {
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if !state.reorder_buffers.is_idle() && !state.workers.is_congested() {
            state.reorder_buffers.release(
                batch,
                state.uplinks.room(Side::Fabric, state.millis).unwrap_or(usize::MAX),
                &mut state.locations,
                state.millis,
            );
        }
    }
}
