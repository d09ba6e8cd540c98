//! Assembling a graph. Wiring is a `match` on a node's edges, so the compiler finds a missing one.

use std::marker::PhantomData;

use super::{
    Counters, Edge, Graph, Input, Node, Slot, Source, State,
    stage::{Inboxes, MAX_NODES, POOL, Wired},
};

/// Where an edge leads.
#[derive(Clone, Copy)]
pub struct Target(Place);

#[derive(Clone, Copy)]
enum Place {
    Done,
    Node(usize),
    Junction(usize),
}

impl Target {
    /// Out of the graph: the node has sent or stored the packet, and its buffer is free.
    pub const DONE: Self = Self(Place::Done);
}

/// A node in a graph under construction, with edges of type `E`.
#[derive(Clone, Copy)]
pub struct Handle<E> {
    pub input: Target,
    index: usize,
    edges: PhantomData<E>,
}

/// A target that can be given another destination later. It costs a packet nothing.
#[derive(Clone, Copy)]
pub struct Junction(usize);

impl Junction {
    pub fn input(self) -> Target {
        Target(Place::Junction(self.0))
    }
}

/// A place in the order of the nodes, at which more can be added later.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(usize);

struct Added<S: State> {
    slot: Slot<S>,
    position: Position,
    targets: Vec<Target>,
}

pub struct Builder<S: State> {
    inputs: Vec<(Input<S>, Target)>,
    nodes: Vec<Added<S>>,
    junctions: Vec<Target>,
    end: Position,
}

impl<S: State> Default for Builder<S> {
    fn default() -> Self {
        Self {
            inputs: Vec::new(),
            nodes: Vec::new(),
            junctions: Vec::new(),
            end: Position::default(),
        }
    }
}

impl<S: State> Builder<S> {
    /// Adds a node. Add it after the nodes that lead to it, and packets keep their order.
    pub fn add<N: Node<S>>(&mut self, node: N) -> Handle<N::Next> {
        self.add_at(self.end, node)
    }

    /// The position after the nodes that have been added so far.
    pub fn mark(&mut self) -> Position {
        let position = self.end;
        self.end.0 += 1;
        position
    }

    /// Adds a node after those that are at `position` already.
    pub fn add_at<N: Node<S>>(&mut self, position: Position, node: N) -> Handle<N::Next> {
        let index = self.nodes.len();
        assert!(index < MAX_NODES, "a graph has at most {MAX_NODES} nodes");
        let stage = Box::new(Wired { node, targets: Vec::new() });
        let slot = Slot { stage, flushes: N::FLUSHES, counters: Counters::new(N::NAME) };
        self.nodes.push(Added { slot, position, targets: Vec::new() });
        Handle { input: Target(Place::Node(index)), index, edges: PhantomData }
    }

    pub fn wire<E: Edge>(&mut self, from: Handle<E>, to: impl Fn(E) -> Target) {
        self.nodes[from.index].targets = E::ALL.iter().copied().map(to).collect();
    }

    pub fn junction(&mut self, to: Target) -> Junction {
        self.junctions.push(to);
        Junction(self.junctions.len() - 1)
    }

    /// Makes a junction lead elsewhere, and returns where it has led so far.
    pub fn divert(&mut self, junction: Junction, to: Target) -> Target {
        std::mem::replace(&mut self.junctions[junction.0], to)
    }

    /// Adds a source whose packets go to `to`. Sources are polled in the order they were added.
    pub fn source(&mut self, name: &'static str, source: impl Source<S>, to: Target) {
        let input = Input { source: Box::new(source), target: POOL, counters: Counters::new(name) };
        self.inputs.push((input, to));
    }

    /// # Panics
    /// If a node was never wired.
    pub fn build(self) -> Graph<S> {
        let Self { inputs, nodes, junctions, .. } = self;
        let mut nodes: Vec<_> = nodes.into_iter().enumerate().collect();
        nodes.sort_by_key(|(_, node)| node.position);
        let mut inboxes = vec![POOL; nodes.len()];
        for (inbox, &(index, _)) in nodes.iter().enumerate() {
            inboxes[index] = inbox;
        }
        let inbox_of = |mut target: Target| loop {
            match target.0 {
                Place::Done => return POOL,
                Place::Node(index) => return inboxes[index],
                Place::Junction(index) => target = junctions[index],
            }
        };
        let slots = nodes.into_iter().map(|(_, Added { mut slot, targets, .. })| {
            assert!(!targets.is_empty(), "node {} is not wired", slot.counters.name);
            slot.stage.wire(targets.into_iter().map(inbox_of).collect());
            slot
        });
        let inputs = inputs.into_iter().map(|(input, to)| Input { target: inbox_of(to), ..input });
        Graph {
            inputs: inputs.collect(),
            slots: slots.collect(),
            inboxes: Inboxes::new(),
            current: Box::default(),
            observers: Default::default(),
        }
    }
}
