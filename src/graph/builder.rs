//! Assembling a graph. Wiring is a `match` on a node's edges, so the compiler finds a missing one.

use std::marker::PhantomData;

use super::{
    Counters, Edge, Graph, Input, Node, Slot, Source, State,
    stage::{Inboxes, MAX_NODES, POOL, Wired},
};

/// Where an edge leads.
#[derive(Clone, Copy)]
pub struct Target(usize);

impl Target {
    /// Out of the graph: the node has sent or stored the packet, and its buffer is free.
    pub const DONE: Self = Self(POOL);
}

/// A node in a graph under construction, with edges of type `E`.
#[derive(Clone, Copy)]
pub struct Handle<E> {
    pub input: Target,
    edges: PhantomData<E>,
}

pub struct Builder<S: State> {
    inputs: Vec<Input<S>>,
    slots: Vec<Slot<S>>,
}

impl<S: State> Default for Builder<S> {
    fn default() -> Self {
        Self { inputs: Vec::new(), slots: Vec::new() }
    }
}

impl<S: State> Builder<S> {
    /// Adds a node. Add it after the nodes that lead to it, and packets keep their order.
    pub fn add<N: Node<S>>(&mut self, node: N) -> Handle<N::Next> {
        assert!(self.slots.len() < MAX_NODES, "a graph has at most {MAX_NODES} nodes");
        let stage = Box::new(Wired { node, targets: Vec::new() });
        self.slots.push(Slot { stage, flushes: N::FLUSHES, counters: Counters::new(N::NAME) });
        Handle { input: Target(self.slots.len() - 1), edges: PhantomData }
    }

    pub fn wire<E: Edge>(&mut self, from: Handle<E>, to: impl Fn(E) -> Target) {
        self.slots[from.input.0].stage.wire(E::ALL.iter().map(|&edge| to(edge).0).collect());
    }

    /// Adds a source whose packets go to `to`. Sources are polled in the order they were added.
    pub fn source(&mut self, name: &'static str, source: impl Source<S>, to: Target) {
        let source = Box::new(source);
        self.inputs.push(Input { source, target: to.0, counters: Counters::new(name) });
    }

    /// # Panics
    /// If a node was never wired.
    pub fn build(self) -> Graph<S> {
        for slot in &self.slots {
            assert!(!slot.stage.edges().is_empty(), "node {} is not wired", slot.counters.name);
        }
        let Self { inputs, slots } = self;
        let (current, observers) = Default::default();
        Graph { inputs, slots, inboxes: Inboxes::new(), current, observers }
    }
}
