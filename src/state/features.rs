//! The state that features keep on each worker.

use std::{
    any::{Any, TypeId},
    io,
};

use segue_api::{
    NetworkId, NetworkPrefix,
    report::{Totals, WaitReport},
    sites::Crossing,
};

use crate::{handover::Sealed, srv6::Millis};

/// A feature's state on one worker. Through this trait its queues are counted, woken and handed over,
/// so the core lists none of them.
pub trait Feature: Any + Send {
    /// Names it in an upgrade.
    fn name(&self) -> &'static str;

    /// The packets in its queues.
    fn held(&self) -> usize;

    /// A packet in its queues could go on now. The worker neither sleeps nor hands over meanwhile.
    fn has_work(&self) -> bool {
        false
    }

    /// A descriptor of its own may have packets to read.
    fn has_input(&self) -> bool {
        false
    }

    /// A descriptor that a feature [watches](crate::worker::Worker::watch_for_features) has become
    /// readable, or may have during a halt.
    fn wake(&mut self) {}

    /// The packets that it has received, generated and sent by ways of its own.
    fn totals(&self) -> Totals {
        Totals::default()
    }

    /// Its queues, for `segue show holds`.
    fn waits(&self, _now: Millis) -> Vec<WaitReport> {
        Vec::new()
    }

    /// False while the Ethernet ports of `network` are to be left unread.
    fn takes_frames(&self, _network: NetworkId) -> bool {
        true
    }

    /// A gateway's location for `prefix` changes in this same step, with no packet in between.
    fn relocate(&mut self, _prefix: NetworkPrefix, _crossing: Option<&Crossing>) {}

    /// What the successor in an upgrade needs beyond the controller's tables. The worker is halted.
    fn save(&mut self, _now: Millis) -> io::Result<Option<Sealed>> {
        Ok(None)
    }

    fn restore(&mut self, _saved: Sealed, _now: Millis) -> anyhow::Result<()> {
        Ok(())
    }
}

/// One state of each type. A place is empty while its state is lent to a node.
#[derive(Default)]
pub struct Features(Vec<(TypeId, Option<Box<dyn Feature>>)>);

impl Features {
    #[inline]
    pub fn get<F: Feature>(&self) -> Option<&F> {
        let (_, state) = self.0.iter().find(|(id, _)| *id == TypeId::of::<F>())?;
        (state.as_deref()? as &dyn Any).downcast_ref()
    }

    /// The state is made if there is none.
    pub fn get_mut<F: Feature + Default>(&mut self) -> &mut F {
        let state = self.place::<F>().get_or_insert_with(|| Box::new(F::default()));
        (&mut **state as &mut dyn Any).downcast_mut().expect("a place has its own type")
    }

    #[inline]
    pub(crate) fn take<F: Feature + Default>(&mut self) -> Box<F> {
        let state = self.place::<F>().take().map(|state| state as Box<dyn Any>);
        state.and_then(|state| state.downcast().ok()).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn put<F: Feature>(&mut self, state: Box<F>) {
        *self.place::<F>() = Some(state);
    }

    #[inline]
    fn place<F: Feature>(&mut self) -> &mut Option<Box<dyn Feature>> {
        let index =
            self.0.iter().position(|(id, _)| *id == TypeId::of::<F>()).unwrap_or_else(|| {
                self.0.push((TypeId::of::<F>(), None));
                self.0.len() - 1
            });
        &mut self.0[index].1
    }

    pub fn iter(&self) -> impl Iterator<Item = &dyn Feature> {
        self.0.iter().filter_map(|(_, state)| state.as_deref())
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Box<dyn Feature>> {
        self.0.iter_mut().filter_map(|(_, state)| state.as_mut())
    }
}
