//! What a role or a feature implements to put its own behaviour in a graph.

use super::{Counters, DropReason, Observers, Outcome, Packet, State, Vector};

/// The ways out of a node. Declare them with [`edges!`](crate::edges).
pub trait Edge: Copy + 'static {
    const ALL: &[Self];
    const NAMES: &[&str];

    /// Position in `ALL`.
    fn index(self) -> usize;
}

/// Declares an enum whose variants are the edges of a node.
#[macro_export]
macro_rules! edges {
    ($(#[$doc:meta])* $visibility:vis enum $name:ident { $($(#[$edge_doc:meta])* $edge:ident),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $name {
            $($(#[$edge_doc])* $edge,)+
        }

        impl $crate::graph::Edge for $name {
            const ALL: &[Self] = &[$(Self::$edge,)+];
            const NAMES: &[&str] = &[$(stringify!($edge),)+];

            #[inline]
            fn index(self) -> usize {
                self as usize
            }
        }
    };
}

edges! {
    /// The edge of a node that has only one.
    pub enum Done { Done }
}

/// One step of packet processing.
pub trait Node<S: State>: Send + 'static {
    const NAME: &'static str;
    /// The node needs nothing beyond the TCP or UDP header. It may get packets whose copy is deferred,
    /// of which it sees the headers alone, and must ask for their [length](Packet::whole_len).
    const HEADERS_ONLY: bool = false;
    /// The node has a [`process_run`](Self::process_run).
    const HAS_RUNS: bool = false;
    /// The node has a [`flush`](Self::flush).
    const FLUSHES: bool = false;
    type Next: Edge;

    /// The edge that a whole vector takes unseen and uncounted, while the node has nothing to do.
    fn bypass(&self, _state: &S) -> Option<Self::Next> {
        None
    }

    /// What the node counts of its own, by name. `segue show runtime` and the metrics show it.
    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }

    /// Called before and after each vector.
    fn begin(&mut self, _state: &mut S) {}
    fn end(&mut self, _state: &mut S) {}

    /// Called before the first packet of each vector, to start loading what they will need.
    fn prefetch(&self, _packets: &[Packet<S::Meta>], _state: &S) {}

    fn process(
        &mut self,
        packet: &mut Packet<S::Meta>,
        state: &mut S,
    ) -> Result<Self::Next, DropReason>;

    /// For a node that does I/O: processes some of the first packets together, which then take its
    /// first edge, and returns how many. The next one goes to [`process`](Self::process).
    fn process_run(&mut self, _packets: &mut [Packet<S::Meta>], _state: &mut S) -> usize {
        0
    }

    /// Sends what the node has queued. The source has finished by then, so a restart after a crash
    /// never finds a packet there that has already been sent.
    fn flush(&mut self, _state: &mut S) {}
}

/// Where packets enter a graph.
pub trait Source<S: State>: Send + 'static {
    fn poll(&mut self, batch: &mut Batch<'_, S::Meta>, state: &mut S);

    /// Called once the packets of a poll have been through every node.
    fn finish(&mut self, _state: &mut S) {}
}

/// The vector that a source is filling.
pub struct Batch<'a, M> {
    pub(super) pool: &'a mut Vector<M>,
    pub(super) vector: &'a mut Vector<M>,
    pub(super) counters: &'a mut Counters,
    pub(super) observers: &'a mut Observers<M>,
    /// Packets that the source dealt with itself.
    pub(super) bypassed: usize,
}

impl<M: Default> Batch<'_, M> {
    /// How many more packets the source may take in. Drops count, so a poll always ends.
    #[inline]
    pub fn room(&self) -> usize {
        self.pool.len().saturating_sub(self.bypassed)
    }

    /// Adds the packet that `write` puts in an empty buffer, or counts the drop that it returns.
    ///
    /// # Panics
    /// If there is no [`room`](Self::room).
    #[inline(always)]
    pub fn push(&mut self, write: impl FnOnce(&mut Packet<M>) -> Result<(), DropReason>) {
        let mut packet = self.pool.pop().expect("the source checks for room");
        packet.reuse(self.vector.len() as u16);
        match write(&mut packet) {
            Ok(()) => self.vector.push(packet),
            Err(reason) => {
                self.observers.show(&mut packet, self.counters.name, Outcome::Dropped(reason));
                self.pool.push(packet);
                self.counters.drops.count(reason);
                self.bypass();
            }
        }
    }

    /// Drops a packet that the source had stored.
    pub fn discard(&mut self, bytes: &[u8], reason: DropReason) {
        self.push(|packet| packet.copy_from(bytes).and(Err(reason)));
    }

    /// Counts a packet that the source sent on its way without the graph.
    pub fn bypass(&mut self) {
        self.bypassed += 1;
    }
}
