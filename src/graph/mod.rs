//! The engine: it carries vectors of packets through nodes, and counts packets, cycles and drops.
//!
//! A node is written for one packet. Batching, counting and buffer handling happen here.
//!
//! Invariants:
//! - One run carries at most [`VECTOR_SIZE`] packets, and ends with all of them back in the pool.
//! - Nodes run in the order they were added. Where paths split and join again, the joining node
//!   sees the packets in the order they arrived, provided it was added after both paths.
//! - A run neither allocates nor locks, unless it is observed.

mod builder;
mod drops;
mod node;
mod observer;
mod packet;
mod stage;

use arrayvec::ArrayVec;
use segue_api::report::{GraphNode, NodeReport};

pub use self::{
    builder::{Builder, Handle, Junction, Position, Target},
    drops::DropReason,
    node::{Batch, Done, Edge, Node, Source},
    observer::{Observer, Observers, Outcome, edge_name},
    packet::{HEADROOM, MAX_FRAME, Packet},
};
use self::{
    drops::DropCounters,
    stage::{Inboxes, Stage},
};
use crate::cpu::cycles;

/// The most packets that a node handles in one call.
pub const VECTOR_SIZE: usize = 256;

type Vector<M> = ArrayVec<Packet<M>, VECTOR_SIZE>;

/// What a graph works on.
pub trait State: 'static {
    /// The notes that travel with each packet; reset whenever a buffer is reused.
    type Meta: Default;

    /// Whether a source has left the payload out of any packet of this run.
    fn has_incomplete(&self) -> bool {
        false
    }

    /// Puts in what a source has left out.
    fn complete(&self, _packet: &mut Packet<Self::Meta>) {}
}

struct Counters {
    name: &'static str,
    vectors: u64,
    packets: u64,
    cycles: u64,
    drops: DropCounters,
}

impl Counters {
    fn new(name: &'static str) -> Self {
        Self { name, vectors: 0, packets: 0, cycles: 0, drops: DropCounters::default() }
    }

    /// Charges one vector, and the time since `since`, which becomes now.
    fn charge(&mut self, packets: usize, since: &mut u64) {
        self.vectors += 1;
        self.packets += packets as u64;
        self.charge_time(since);
    }

    fn charge_time(&mut self, since: &mut u64) {
        let now = cycles();
        self.cycles += now.wrapping_sub(std::mem::replace(since, now));
    }

    fn report(&self, own: Vec<(&str, u64)>) -> NodeReport {
        let Self { name, vectors, packets, cycles, ref drops } = *self;
        let drops = drops.iter().map(|(reason, count)| (reason.name().into(), count)).collect();
        let counters = own.into_iter().map(|(name, count)| (name.into(), count)).collect();
        NodeReport { name: name.to_owned(), vectors, packets, cycles, drops, counters }
    }
}

struct Input<S: State> {
    source: Box<dyn Source<S>>,
    target: usize,
    counters: Counters,
}

struct Slot<S: State> {
    stage: Box<dyn Stage<S>>,
    flushes: bool,
    counters: Counters,
}

pub struct Graph<S: State> {
    inputs: Vec<Input<S>>,
    slots: Vec<Slot<S>>,
    inboxes: Inboxes<S::Meta>,
    /// The vector being worked on.
    current: Box<Vector<S::Meta>>,
    pub observers: Observers<S::Meta>,
}

impl<S: State> Graph<S> {
    /// Polls each source once and runs its packets to completion. Returns how many there were.
    pub fn poll(&mut self, state: &mut S) -> usize {
        // What it costs to poll a source in vain is charged to the next that has packets.
        let (mut total, mut since) = (0, cycles());
        for index in 0..self.inputs.len() {
            let input = &mut self.inputs[index];
            let mut batch = Batch {
                pool: self.inboxes.pool(),
                vector: &mut self.current,
                counters: &mut input.counters,
                observers: &mut self.observers,
                bypassed: 0,
            };
            input.source.poll(&mut batch, state);
            let packets = batch.vector.len() + batch.bypassed;
            if packets > 0 {
                if !self.observers.is_empty() {
                    for packet in self.current.iter_mut() {
                        state.complete(packet);
                        self.observers.show(packet, input.counters.name, Outcome::Entered);
                    }
                }
                self.inboxes.send_all(input.target, &mut self.current);
                input.counters.charge(packets, &mut since);
                let unflushed = self.run(state, &mut since);
                self.inputs[index].source.finish(state);
                self.inputs[index].counters.charge_time(&mut since);
                self.flush(unflushed, state, &mut since);
                total += packets;
            }
        }
        total
    }

    /// Returns a bit for each node that must be flushed.
    fn run(&mut self, state: &mut S, since: &mut u64) -> u128 {
        let mut unflushed = 0;
        while let Some(index) = self.inboxes.take_first(&mut self.current) {
            let slot = &mut self.slots[index];
            let packets = self.current.len();
            let has_run = slot.stage.run(
                &mut self.current,
                &mut self.inboxes,
                &mut slot.counters,
                &mut self.observers,
                state,
            );
            if has_run {
                slot.counters.charge(packets, since);
                unflushed |= u128::from(slot.flushes) << index;
            }
        }
        unflushed
    }

    fn flush(&mut self, mut nodes: u128, state: &mut S, since: &mut u64) {
        while nodes != 0 {
            let slot = &mut self.slots[nodes.trailing_zeros() as usize];
            slot.stage.flush(state);
            slot.counters.charge_time(since);
            nodes &= nodes - 1;
        }
    }

    pub fn report(&self) -> Vec<NodeReport> {
        let inputs = self.inputs.iter().map(|input| input.counters.report(Vec::new()));
        inputs
            .chain(self.slots.iter().map(|slot| slot.counters.report(slot.stage.counters())))
            .collect()
    }

    /// Those for which a packet has been dropped.
    pub fn drop_reasons(&self) -> impl Iterator<Item = DropReason> {
        let inputs = self.inputs.iter().map(|input| &input.counters);
        let all = inputs.chain(self.slots.iter().map(|slot| &slot.counters));
        all.flat_map(|counters| counters.drops.iter()).map(|(reason, _)| reason)
    }

    pub fn layout(&self) -> Vec<GraphNode> {
        let describe = |counters: &Counters, is_source, edges: Vec<(&str, usize)>| {
            let name = |target| self.slots.get(target).map(|to: &Slot<S>| to.counters.name.into());
            let edges = edges.into_iter().map(|(edge, target)| (edge_name(edge), name(target)));
            GraphNode { name: counters.name.into(), is_source, edges: edges.collect() }
        };
        let inputs = (self.inputs.iter())
            .map(|input| describe(&input.counters, true, vec![("Done", input.target)]));
        let nodes =
            self.slots.iter().map(|slot| describe(&slot.counters, false, slot.stage.edges()));
        inputs.chain(nodes).collect()
    }
}

#[cfg(test)]
mod tests;
