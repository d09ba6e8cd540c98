//! Looking at packets as they pass. Without an observer this costs one test for each vector.

use super::{DropReason, Packet};

/// What a source or node has just done with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Entered,
    /// It passed it on by this edge.
    Took(&'static str),
    /// It sent or stored it.
    Left,
    Dropped(DropReason),
}

pub trait Observer<M>: Send {
    fn see(&mut self, packet: &mut Packet<M>, node: &'static str, outcome: Outcome);
}

/// Each has a name, by which it is taken away again.
pub struct Observers<M>(Vec<(&'static str, Box<dyn Observer<M>>)>);

impl<M> Default for Observers<M> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<M> Observers<M> {
    pub fn add(&mut self, name: &'static str, observer: Box<dyn Observer<M>>) {
        self.0.push((name, observer));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(other, _)| *other != name);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[cold]
    pub(super) fn show(&mut self, packet: &mut Packet<M>, node: &'static str, outcome: Outcome) {
        self.0.iter_mut().for_each(|(_, observer)| observer.see(packet, node, outcome));
    }
}

/// `LinkLocal` as users see it: `link-local`.
pub fn edge_name(variant: &str) -> String {
    let letters = variant.chars().enumerate().flat_map(|(index, letter)| {
        let dash = (index > 0 && letter.is_uppercase()).then_some('-');
        dash.into_iter().chain([letter.to_ascii_lowercase()])
    });
    letters.collect()
}
