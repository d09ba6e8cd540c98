//! Copying a session's two RIBs as MRT records, while they change.

use super::{Negotiated, PeerId, STEP, Speaker};
use crate::{
    table::{Marks, Routes},
    wire::{
        Encoder, Update,
        mrt::{self, Rib},
    },
};

pub struct Copier {
    /// What the reader has of each RIB.
    pub told: [Routes; 2],
    pub pending: Marks,
}

impl Speaker {
    pub fn begin_copy(&mut self, id: PeerId) {
        let index = self.index(id);
        self.peers[index].copier =
            Some(Copier { told: Default::default(), pending: self.table.all() });
    }

    pub fn end_copy(&mut self, id: PeerId) {
        let index = self.index(id);
        self.peers[index].copier = None;
    }

    /// Writes the next records. False if the reader then has everything.
    pub fn copy(&mut self, id: PeerId, output: &mut Vec<u8>) -> bool {
        self.spread();
        let index = self.index(id);
        let peer = &mut self.peers[index];
        let Some(Copier { told, pending }) = &mut peer.copier else { return false };
        let (slots, writer) = (pending.take(STEP), mrt::Writer::new(&peer.settings, 0));
        for (rib, routes) in [(Rib::In, &peer.learned), (Rib::Out, &peer.announced)] {
            let mut encoder = Encoder::default();
            for &slot in &slots {
                if told[rib as usize].set(slot, routes.get(slot).cloned()) {
                    encoder.add(self.table.prefix(slot), routes.get(slot));
                }
            }
            encoder.finish(true, |update| writer.write(rib, update, output));
        }
        !pending.is_empty()
    }

    /// How many routes the reader has, and how many there are.
    pub fn copied(&self, id: PeerId) -> (u64, u64) {
        let peer = &self.peers[self.index(id)];
        let told =
            peer.copier.iter().flat_map(|copier| &copier.told).map(Routes::len).sum::<usize>();
        (told as u64, (peer.learned.len() + peer.announced.len()) as u64)
    }

    pub fn negotiated(&self, id: PeerId) -> Option<&Negotiated> {
        self.peers[self.index(id)].negotiated.as_ref()
    }

    /// For an inactive session.
    pub fn set_negotiated(&mut self, id: PeerId, negotiated: Option<Negotiated>) {
        let index = self.index(id);
        if self.peers[index].negotiated != negotiated {
            self.peers[index].negotiated = negotiated;
            self.touch_all();
        }
    }

    /// For an inactive session. The source has filtered these.
    pub fn mirror(&mut self, id: PeerId, rib: Rib, Update { withdrawn, announced, .. }: Update) {
        let index = self.index(id);
        let announced = announced.into_iter().map(|it| (Some(it.path), it.prefixes));
        for (path, prefixes) in [(None, withdrawn)].into_iter().chain(announced) {
            let path = path.map(|path| self.table.share(path));
            for prefix in prefixes {
                match rib {
                    Rib::In => self.learn(index, prefix, path.clone()),
                    Rib::Out => {
                        self.peers[index].announced.set(self.table.slot(prefix), path.clone());
                    }
                }
            }
        }
    }
}
