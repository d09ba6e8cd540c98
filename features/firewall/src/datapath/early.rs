//! Fragments that have come before the first of their packet. Only that one has ports, so a router may well
//! send it another way.

use std::collections::VecDeque;

use segue_api::{Name, security_groups::Direction};
use segue_forwarder::{
    graph::DropReason,
    state::{Batch, Meta, Origin, WorkerState},
};
use serde::{Deserialize, Serialize};

use super::{Case, Firewall};
use crate::{
    drops::LONE_FRAGMENT,
    tracker::{Headers, Key},
};

/// For a worker, and for one NIC.
const MAX_EARLY: usize = 1024;
const MAX_OF_A_NIC: usize = 64;
/// A fragment waits until this many whole seconds have begun.
const WAIT_S: u32 = 2;

pub struct Early {
    pub id: u32,
    pub key: Key,
    pub direction: Direction,
    since: u32,
    meta: Meta,
    bytes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedFragment {
    nic: Name,
    direction: Direction,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub struct EarlyFragments {
    /// Oldest first.
    waiting: VecDeque<Early>,
    /// How many each NIC has there.
    counts: Vec<u8>,
    /// By direction: those that are to be judged again.
    released: [VecDeque<Early>; 2],
}

impl EarlyFragments {
    #[inline]
    pub fn len(&self) -> usize {
        self.waiting.len() + self.released[0].len() + self.released[1].len()
    }

    pub fn has_released(&self) -> bool {
        self.len() > self.waiting.len()
    }

    pub(super) fn keep(&mut self, case: &Case<'_>, meta: Meta) -> Result<(), DropReason> {
        let &Case { id, direction, bytes, now, .. } = case;
        let key = Headers::read(bytes, bytes.len(), direction)
            .and_then(|it| it.fragments_key())
            .ok_or(LONE_FRAGMENT)?;
        self.counts.resize(self.counts.len().max(id as usize + 1), 0);
        if self.len() >= MAX_EARLY || usize::from(self.counts[id as usize]) >= MAX_OF_A_NIC {
            return Err(LONE_FRAGMENT);
        }
        self.counts[id as usize] += 1;
        self.waiting.push_back(Early { id, key, direction, since: now, meta, bytes: bytes.into() });
        Ok(())
    }

    pub fn release(&mut self, is_due: impl Fn(&Early) -> bool) {
        let mut index = 0;
        while let Some(early) = self.waiting.get(index) {
            if !is_due(early) {
                index += 1;
            } else if let Some(early) = self.waiting.remove(index) {
                self.counts[early.id as usize] -= 1;
                self.released[early.direction as usize].push_back(early);
            }
        }
    }

    pub fn save(&self, name: impl Fn(u32) -> Option<Name>) -> Vec<SavedFragment> {
        let save = |it: &Early| {
            Some(SavedFragment {
                nic: name(it.id)?,
                direction: it.direction,
                bytes: it.bytes.clone(),
            })
        };
        self.waiting.iter().filter_map(save).collect()
    }

    pub fn restore(
        &mut self,
        saved: Vec<SavedFragment>,
        id: impl Fn(&Name) -> Option<u32>,
        now: u32,
    ) {
        for SavedFragment { nic, direction, bytes } in saved {
            if let Some(id) = id(&nic) {
                let _ = self.keep(
                    &Case { id, direction, bytes: &bytes, whole_len: bytes.len(), now },
                    Meta::default(),
                );
            }
        }
    }
}

impl Firewall {
    /// Pushes the fragments of one direction that are to be judged again, and drops any that have waited too long.
    pub(super) fn push_fragments(
        &mut self,
        direction: Direction,
        batch: &mut Batch<'_>,
        state: &mut WorkerState,
    ) {
        let (now, mut room) = (self.clock.at(state.now), state.room_to_release());
        while batch.room() > 0
            && let Some(early) = self.early.waiting.pop_front_if(|it| now - it.since >= WAIT_S)
        {
            self.early.counts[early.id as usize] -= 1;
            self.nic(early.id)
                .into_iter()
                .for_each(|nic| _ = nic.count(early.direction, LONE_FRAGMENT));
            batch.discard(&early.bytes, LONE_FRAGMENT);
        }
        while batch.room() > 0
            && room > 0
            && let Some(early) = self.early.released[direction as usize].pop_front()
        {
            let port = self.nic(early.id).and_then(|nic| state.ports.find(&nic.name));
            let Some((port, network)) =
                port.and_then(|id| Some((id, state.ports.get(id)?.network.id)))
            else {
                batch.discard(&early.bytes, LONE_FRAGMENT);
                continue;
            };
            let origin =
                if direction == Direction::Egress { Origin::Guest } else { Origin::Released };
            batch.push(|packet| {
                let Meta { offload, trace, captured, .. } = early.meta;
                *packet.meta_mut() = Meta {
                    origin,
                    network,
                    port,
                    sender: port,
                    offload,
                    trace,
                    captured,
                    ..Meta::default()
                };
                packet.copy_from(&early.bytes)
            });
            room -= 1;
        }
    }
}
