//! Nodes and sources that work on a [`Feature`]'s own state as well as on the worker's. The state is
//! looked up once for each vector.

use crate::{
    graph::{DropReason, Edge, Node, Source},
    state::{Batch, Feature, Packet, WorkerState},
};

/// A [`Node`] that is also given its feature's state. Add it as [`WithState::new`] makes it.
pub trait FeatureNode: Send + 'static {
    const NAME: &'static str;
    type Feature: Feature + Default;
    type Next: Edge;

    /// The edge that a whole vector takes unseen, while the feature is not configured.
    fn bypass(_own: &Self::Feature) -> Option<Self::Next> {
        None
    }

    fn process(
        &mut self,
        packet: &mut Packet,
        own: &mut Self::Feature,
        state: &mut WorkerState,
    ) -> Result<Self::Next, DropReason>;
}

pub struct WithState<N: FeatureNode> {
    node: N,
    /// The worker lends it for one vector.
    own: Option<Box<N::Feature>>,
}

impl<N: FeatureNode> WithState<N> {
    pub fn new(node: N) -> Self {
        Self { node, own: None }
    }
}

impl<N: FeatureNode> Node<WorkerState> for WithState<N> {
    const NAME: &'static str = N::NAME;
    type Next = N::Next;

    #[inline]
    fn bypass(&self, state: &WorkerState) -> Option<N::Next> {
        N::bypass(state.features.get()?)
    }

    #[inline]
    fn begin(&mut self, state: &mut WorkerState) {
        self.own = Some(state.features.take());
    }

    #[inline]
    fn end(&mut self, state: &mut WorkerState) {
        if let Some(own) = self.own.take() {
            state.features.put(own);
        }
    }

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<N::Next, DropReason> {
        let own = self.own.as_mut().ok_or(DropReason::IMPOSSIBLE_EDGE)?;
        self.node.process(packet, own, state)
    }
}

/// A [`Source`] of packets from a feature's own queues or descriptors.
pub trait FeatureSource: Send + 'static {
    const NAME: &'static str;
    type Feature: Feature + Default;

    /// Asked in every round, so it must be quick.
    fn is_due(own: &Self::Feature) -> bool;

    fn poll(&mut self, batch: &mut Batch<'_>, own: &mut Self::Feature, state: &mut WorkerState);
}

pub(super) struct Polled<S>(pub S);

impl<S: FeatureSource> Source<WorkerState> for Polled<S> {
    #[inline]
    fn poll(&mut self, batch: &mut Batch<'_>, state: &mut WorkerState) {
        if state.features.get().is_some_and(S::is_due) {
            state.with_feature(|own, state| self.0.poll(batch, own, state));
        }
    }
}
