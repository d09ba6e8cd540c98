//! Running one node over a vector, and passing the packets on.

use super::{Counters, Edge, Node, Observers, Outcome, Packet, State, VECTOR_SIZE, Vector};

/// The most nodes in a graph: one bit of a mask each, and one for the pool.
pub(super) const MAX_NODES: usize = 127;
/// The inbox that is the buffer pool.
pub(super) const POOL: usize = MAX_NODES;

/// The packets that wait for each node.
pub(super) struct Inboxes<M> {
    vectors: [Box<Vector<M>>; MAX_NODES + 1],
    waiting: u128,
    /// Inboxes that were filled from more than one place, and may be out of order.
    joined: u128,
}

impl<M: Default> Inboxes<M> {
    pub fn new() -> Self {
        let mut inboxes =
            Self { vectors: std::array::from_fn(|_| Box::default()), waiting: 0, joined: 0 };
        inboxes.pool().extend((0..VECTOR_SIZE).map(|_| Packet::default()));
        inboxes
    }

    pub fn pool(&mut self) -> &mut Vector<M> {
        &mut self.vectors[POOL]
    }

    /// Moves every packet to `target`; for free when nothing else waits there.
    #[inline]
    pub fn send_all(&mut self, target: usize, packets: &mut Box<Vector<M>>) {
        if packets.is_empty() {
            return;
        }
        let inbox = &mut self.vectors[target];
        if inbox.is_empty() {
            std::mem::swap(inbox, packets);
        } else {
            inbox.extend(packets.drain(..));
            self.joined |= 1 << target;
        }
        self.waiting |= 1 << target;
    }

    fn send(&mut self, target: usize, packet: Packet<M>) {
        let inbox = &mut self.vectors[target];
        if inbox.last().is_some_and(|last| last.arrival() > packet.arrival()) {
            self.joined |= 1 << target;
        }
        inbox.push(packet);
        self.waiting |= 1 << target;
    }

    /// Swaps the inbox of the first node that has packets into the empty vector `into`.
    pub fn take_first(&mut self, into: &mut Box<Vector<M>>) -> Option<usize> {
        let index = self.waiting.trailing_zeros() as usize;
        if index >= POOL {
            return None;
        }
        std::mem::swap(&mut self.vectors[index], into);
        let bit = 1 << index;
        if self.joined & bit != 0 {
            into.sort_unstable_by_key(Packet::arrival);
        }
        self.waiting &= !bit;
        self.joined &= !bit;
        Some(index)
    }
}

/// A node whose type is erased, so that the only indirect call is the one per vector.
pub(super) trait Stage<S: State>: Send {
    /// Processes `packets` and leaves it empty. False if they have bypassed the node.
    fn run(
        &mut self,
        packets: &mut Box<Vector<S::Meta>>,
        inboxes: &mut Inboxes<S::Meta>,
        counters: &mut Counters,
        observers: &mut Observers<S::Meta>,
        state: &mut S,
    ) -> bool;

    fn counters(&self) -> Vec<(&'static str, u64)>;

    fn flush(&mut self, state: &mut S);

    fn wire(&mut self, targets: Vec<usize>);

    /// The name of each edge, and the inbox that it leads to.
    fn edges(&self) -> Vec<(&'static str, usize)>;
}

pub(super) struct Wired<N> {
    pub node: N,
    /// The inbox for each edge.
    pub targets: Vec<usize>,
}

impl<S: State, N: Node<S>> Stage<S> for Wired<N> {
    fn run(
        &mut self,
        packets: &mut Box<Vector<S::Meta>>,
        inboxes: &mut Inboxes<S::Meta>,
        counters: &mut Counters,
        observers: &mut Observers<S::Meta>,
        state: &mut S,
    ) -> bool {
        // An outcome is one byte: an edge's index, or DROPPED plus a reason's number.
        const DROPPED: u8 = 128;
        const { assert!(N::Next::ALL.len() <= 128) };
        if let Some(edge) = self.node.bypass(state) {
            inboxes.send_all(self.targets[edge.index()], packets);
            return false;
        }
        if !N::HEADERS_ONLY && state.has_incomplete() {
            packets.iter_mut().for_each(|packet| state.complete(packet));
        }
        self.node.begin(state);
        self.node.prefetch(packets, state);
        let mut outcomes = [0; VECTOR_SIZE];
        let outcomes = &mut outcomes[..packets.len()];
        let (mut index, vector) = (0, &mut packets[..outcomes.len()]);
        while index < vector.len() {
            if N::HAS_RUNS
                && let count @ 1.. = self.node.process_run(&mut vector[index..], state)
            {
                index += count;
                continue;
            }
            outcomes[index] = match self.node.process(&mut vector[index], state) {
                Ok(edge) => edge.index() as u8,
                Err(reason) => DROPPED + counters.drops.count(reason),
            };
            index += 1;
        }
        self.node.end(state);
        if !observers.is_empty() {
            for (packet, &mut outcome) in packets.iter_mut().zip(outcomes.iter_mut()) {
                let outcome = match outcome.checked_sub(DROPPED) {
                    Some(reason) => Outcome::Dropped(counters.drops.reason(reason)),
                    None if self.targets[usize::from(outcome)] == POOL => Outcome::Left,
                    None => Outcome::Took(N::Next::NAMES[usize::from(outcome)]),
                };
                observers.show(packet, N::NAME, outcome);
            }
        }

        // Most vectors take one edge, and are passed on whole.
        if let Some(&first @ ..DROPPED) = outcomes.first()
            && outcomes.iter().fold(0, |differences, outcome| differences | (outcome ^ first)) == 0
        {
            inboxes.send_all(self.targets[usize::from(first)], packets);
            return true;
        }
        for (packet, &mut outcome) in packets.drain(..).zip(outcomes) {
            match outcome.checked_sub(DROPPED) {
                None => inboxes.send(self.targets[usize::from(outcome)], packet),
                Some(_) => inboxes.send(POOL, packet),
            }
        }
        true
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        self.node.counters()
    }

    fn flush(&mut self, state: &mut S) {
        self.node.flush(state);
    }

    fn wire(&mut self, targets: Vec<usize>) {
        self.targets = targets;
    }

    fn edges(&self) -> Vec<(&'static str, usize)> {
        N::Next::NAMES.iter().copied().zip(self.targets.iter().copied()).collect()
    }
}
