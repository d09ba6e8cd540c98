//! Changing the path to a VM without reordering.
//!
//! When a policy changes, newer packets could overtake those still on the old
//! path. So the first packet after the change sends end markers down the old path, and packets
//! wait in a reorder buffer until all have come back. A VM that gets no packet costs no marker.
//!
//! Each marker's flow label is of another lane, so together they take every next hop of every node
//! on the way, and most likely every path through the fabric.

use std::collections::VecDeque;

use segue_api::{GuestAddr, Sid, channel::Tag, report::WaitReport};

use super::{Batch, Locations, Origin, WorkerId};
use crate::{
    graph::DropReason,
    ip::Flow,
    srv6::{Hold, HoldMemory, Millis, Policy, marker},
};

/// How long a marker is waited for, and how long after a change one is still needed.
const MARKER_TIMEOUT_MS: u32 = 250;
/// A buffer opens early rather than lose packets.
const OPEN_AT_PACKETS: usize = 8192;
const MAX_PACKETS: usize = 2 * OPEN_AT_PACKETS;
const MAX_BYTES: usize = 128 << 20;
const MAX_IN_USE: usize = 1024;
/// A token's top byte names the worker that waits for it.
const WORKER_SHIFT: u32 = 56;
/// The bit of a token that makes its marker a recall.
const RECALL: u64 = 1 << 55;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// No marker has been sent.
    Armed,
    Waiting {
        token: u64,
        missing: usize,
    },
    /// What has waited is leaving, and newer packets still queue behind it.
    Open,
}

struct ReorderBuffer {
    old_path: (Policy, Tag),
    state: State,
    since: Millis,
    packets: Hold,
}

pub struct ReorderBuffers {
    buffers: foldhash::HashMap<GuestAddr, ReorderBuffer>,
    /// By when they were armed, so that the unused ones can be taken down.
    armed: VecDeque<(GuestAddr, Millis)>,
    /// Those that have packets.
    in_use: Vec<GuestAddr>,
    memory: HoldMemory,
    worker: WorkerId,
    /// One for each marker of a buffer.
    labels: Vec<u32>,
    pub sent: u64,
    pub returned: u64,
    pub timeouts: u64,
}

impl ReorderBuffers {
    pub(super) fn new(worker: WorkerId, markers: u8) -> Self {
        let label = |lane| (1..).find(|&label| Flow::labelled(label).lane() == lane);
        Self {
            worker,
            labels: (0..markers).filter_map(label).collect(),
            buffers: Default::default(),
            armed: VecDeque::new(),
            in_use: Vec::with_capacity(MAX_IN_USE),
            memory: HoldMemory::new(MAX_BYTES),
            sent: 0,
            returned: 0,
            timeouts: 0,
        }
    }

    pub fn waiter(token: u64) -> WorkerId {
        WorkerId((token >> WORKER_SHIFT) as u8)
    }

    pub fn is_recall(token: u64) -> bool {
        token & RECALL != 0
    }

    /// Notes that packets for `address` have gone by `old_path` until now.
    pub(super) fn arm(&mut self, address: GuestAddr, old_path: (Policy, Tag), now: Millis) {
        let fresh = || ReorderBuffer {
            old_path,
            state: State::Open,
            since: now,
            packets: Hold::new(MAX_PACKETS),
        };
        let buffer = self.buffers.entry(address).or_insert_with(fresh);
        // A buffer that is still closed has let nothing onto the path that is being left.
        if buffer.state == State::Open {
            (buffer.old_path, buffer.state, buffer.since) = (old_path, State::Armed, now);
            self.armed.push_back((address, now));
        }
    }

    /// Whether the buffer is for the way through the gateway, which only guests' packets have taken.
    /// Others must pass it: the gateway's marker may be among them, while ours waits at the gateway.
    #[cold]
    pub fn is_for_guests(&self, address: GuestAddr) -> bool {
        self.buffers.get(&address).is_some_and(|buffer| buffer.old_path.1 == Tag::default())
    }

    pub fn hold(
        &mut self,
        address: GuestAddr,
        packet: &[u8],
        now: Millis,
    ) -> Result<(), DropReason> {
        let buffer = self.buffers.get_mut(&address).ok_or(DropReason::NO_LOCATION)?;
        buffer.packets.push(packet, now, &mut self.memory)?;
        if buffer.packets.len() == 1 {
            self.in_use.push(address);
        }
        Ok(())
    }

    /// Opens the buffer that waits for this marker, if it is the last.
    pub fn marker_returned(&mut self, returned: u64) -> Result<(), DropReason> {
        for address in &self.in_use {
            if let Some(ReorderBuffer { state, .. }) = self.buffers.get_mut(address)
                && let State::Waiting { token, missing } = *state
                && token == returned
            {
                *state = if missing == 1 {
                    State::Open
                } else {
                    State::Waiting { token, missing: missing - 1 }
                };
                self.returned += 1;
                return Ok(());
            }
        }
        Err(DropReason::STRAY_MARKER)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.in_use.is_empty() && self.armed.is_empty()
    }

    pub fn held(&self) -> usize {
        self.in_use.iter().map(|address| self.buffers[address].packets.len()).sum()
    }

    pub fn report(&self, now: Millis) -> impl Iterator<Item = WaitReport> {
        self.in_use.iter().map(move |address| WaitReport {
            waiting_for: "end-marker".into(),
            address: address.ip.to_canonical(),
            held: self.buffers[address].packets.len() as u64,
            oldest_ms: self.buffers[address].packets.oldest_ms(now),
        })
    }

    /// Pushes the markers, from `own`, for each buffer that has had its first packet.
    pub fn send_markers(&mut self, batch: &mut Batch<'_>, own: Sid, now: Millis) {
        for (position, address) in self.in_use.iter().enumerate() {
            let Some(buffer) =
                self.buffers.get_mut(address).filter(|buffer| buffer.state == State::Armed)
            else {
                continue;
            };
            if now.since(buffer.since) > MARKER_TIMEOUT_MS {
                buffer.state = State::Open;
            } else if position >= MAX_IN_USE {
                buffer.state = State::Open;
                self.timeouts += 1;
            } else if let missing = self.labels.len()
                && batch.room() >= missing
            {
                self.sent += missing as u64;
                let token = u64::from(self.worker.0) << WORKER_SHIFT | self.sent;
                (buffer.state, buffer.since) = (State::Waiting { token, missing }, now);
                push_markers(batch, &self.labels, own, *address, buffer.old_path, token);
            }
        }
    }

    /// Pushes the markers of a recall if they fit, and returns their token and their number.
    pub(super) fn send_recall(
        &mut self,
        batch: &mut Batch<'_>,
        own: Sid,
        address: GuestAddr,
        path: (Policy, Tag),
    ) -> Option<(u64, usize)> {
        (batch.room() >= self.labels.len()).then(|| {
            self.sent += self.labels.len() as u64;
            let token = u64::from(self.worker.0) << WORKER_SHIFT | RECALL | self.sent;
            push_markers(batch, &self.labels, own, address, path, token);
            (token, self.labels.len())
        })
    }

    /// Pushes up to `room` packets from open buffers, and takes down the buffers that are done.
    pub fn release(
        &mut self,
        batch: &mut Batch<'_>,
        mut room: usize,
        locations: &mut Locations,
        now: Millis,
    ) {
        let mut take_down = |buffers: &mut foldhash::HashMap<_, _>, address: GuestAddr| {
            buffers.remove(&address);
            locations
                .get_mut(address)
                .into_iter()
                .for_each(|entry| entry.has_reorder_buffer = false);
        };
        self.in_use.retain(|&address| {
            let Some(buffer) = self.buffers.get_mut(&address) else { return false };
            let overdue = now.since(buffer.since) > MARKER_TIMEOUT_MS
                || buffer.packets.len() >= OPEN_AT_PACKETS;
            if overdue && matches!(buffer.state, State::Waiting { .. }) {
                buffer.state = State::Open;
                self.timeouts += 1;
            }
            while buffer.state == State::Open
                && room.min(batch.room()) > 0
                && let Some((bytes, _)) = buffer.packets.front()
            {
                room -= 1;
                batch.push(|packet| {
                    let meta = packet.meta_mut();
                    (meta.origin, meta.network) = (Origin::ReorderBuffer, address.network);
                    packet.copy_from(bytes)
                });
                buffer.packets.pop(&mut self.memory);
            }
            let done = buffer.packets.is_empty();
            if done {
                take_down(&mut self.buffers, address);
            }
            !done
        });
        while let Some((address, _)) =
            self.armed.pop_front_if(|(_, since)| now.since(*since) > MARKER_TIMEOUT_MS)
        {
            if self.buffers.get(&address).is_some_and(|buffer| {
                buffer.packets.is_empty() && now.since(buffer.since) > MARKER_TIMEOUT_MS
            }) {
                take_down(&mut self.buffers, address);
            }
        }
    }
}

fn push_markers(
    batch: &mut Batch<'_>,
    labels: &[u32],
    own: Sid,
    address: GuestAddr,
    (policy, tag): (Policy, Tag),
    token: u64,
) {
    for &label in labels {
        batch.push(|packet| {
            let meta = packet.meta_mut();
            (meta.network, meta.policy, meta.tag) = (address.network, Some(policy), tag);
            packet.copy_from(&marker::build(own, address.ip, label, token))
        });
    }
}
