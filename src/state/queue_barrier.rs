//! Keeping an end marker behind the packets that came before it, where an uplink has several
//! receive queues.
//!
//! Those packets may still lie in any queue. So the marker visits each worker in turn, and stays
//! with it until that worker has found its queues empty and has handed on what it took from them.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use super::{Batch, Meta, Packet, Resume, WorkerGroup, WorkerId};
use crate::{
    graph::DropReason,
    ip::Prefixes,
    srv6::{Millis, marker},
};

const MAX_MARKERS: usize = 16_384;
/// A marker with the longest headers fits.
const MAX_LEN: usize = 160;
/// Queues that are never found empty have been read through in this time.
const BARRIER_TIMEOUT_MS: u32 = 50;

struct WaitingMarker {
    bytes: ArrayVec<u8, MAX_LEN>,
    meta: Meta,
    since: Millis,
    emptied: u64,
}

#[derive(Default)]
pub struct QueueBarrier {
    markers: VecDeque<WaitingMarker>,
    /// How often the fabric's queues have been found empty.
    pub emptied: u64,
}

impl QueueBarrier {
    /// Whether the packet is a marker, or a tunnel with one, that has not yet passed the barrier.
    #[inline]
    pub fn suits(packet: &Packet, fabric: &Prefixes) -> bool {
        packet.len() <= MAX_LEN
            && packet.meta().visits == 0
            && marker::is_carried_by(packet, fabric)
    }

    pub fn held(&self) -> usize {
        self.markers.len()
    }

    pub fn park(&mut self, packet: &Packet, now: Millis) -> Result<(), DropReason> {
        let bytes = packet[..].try_into().or(Err(DropReason::FRAME_TOO_LONG))?;
        if self.markers.len() == MAX_MARKERS {
            return Err(DropReason::HOLD_FULL);
        }
        let (meta, emptied) = (*packet.meta(), self.emptied);
        self.markers.push_back(WaitingMarker { bytes, meta, since: now, emptied });
        Ok(())
    }

    /// Pushes the markers that may go on, each addressed to the next worker.
    pub fn release(&mut self, batch: &mut Batch<'_>, workers: &WorkerGroup, now: Millis) {
        // A ring's first read may go by an old copy of its index.
        let may_go = |waiting: &mut WaitingMarker| {
            self.emptied >= waiting.emptied + 2 || now.since(waiting.since) > BARRIER_TIMEOUT_MS
        };
        while batch.room() > 0
            && !workers.is_congested()
            && let Some(WaitingMarker { bytes, mut meta, .. }) = self.markers.pop_front_if(may_go)
        {
            meta.visits += 1;
            let is_over = usize::from(meta.visits) == workers.size();
            meta.worker = WorkerId((workers.me.0 + 1) % workers.size() as u8);
            meta.resume = if is_over { Resume::LocalSid } else { Resume::Barrier };
            batch.push(|packet| {
                *packet.meta_mut() = meta;
                packet.copy_from(&bytes)
            });
        }
    }
}
