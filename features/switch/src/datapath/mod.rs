//! Virtual switches. A host that has a VM of a switched network has a clone of all its switches, so
//! a frame meets every rule on its sender's host. It then goes to each VM that gets it as any packet
//! does: by that VM's location, and through its port's queue.
//!
//! A network's frames wait here in three queues. Oldest first, they are the copies that floods have left to
//! be made, the frames that were held for an update, and the segments of large TCP frames. While
//! any of them can move, its guests are not read, so nothing overtakes.

mod classifier;
pub(crate) mod commands;
pub mod fields;
mod outputs;
mod pipeline;
mod tables;

use std::{collections::VecDeque, io, net::Ipv6Addr};

use segue_api::{
    Mac, NetworkId,
    report::{Totals, WaitReport},
};
use segue_forwarder::{handover::Sealed, state::Feature};
use serde::{Deserialize, Serialize};

use self::outputs::{Copies, NetworkExits, Outputs};
pub use self::{
    outputs::PacketIns,
    pipeline::{Exits, Scratch},
    tables::{Change, Rules, Tables},
};
use crate::{
    drops,
    messages::{Counts, Jack},
    openflow::Action,
};
use segue_forwarder::{
    graph::DropReason,
    srv6::{Excerpt, Hold, HoldMemory, Millis},
    state::{Batch, Locations, Origin, Packet},
};

/// With this many frames held, a network's guests are left unread.
const HOLD_FRAMES: usize = 16_384;
/// For the held frames and the segments of one network.
const QUEUE_BYTES: usize = 80 << 20;
/// With this many copies still to be made, a network's packet-outs are dropped.
const MAX_BACKLOG: usize = 65_536;
/// A frame that waits is followed by the MAC of its sender.
const NOTE_LEN: usize = 6;

struct NetworkClone {
    tables: Tables,
    copies: Copies,
    held: Hold,
    segments: Hold,
    memory: HoldMemory,
    /// Frames of an earlier update are still held, and none may pass them.
    is_behind: bool,
    /// It is among the busy ones.
    is_listed: bool,
}

impl Default for NetworkClone {
    fn default() -> Self {
        let (tables, copies, is_behind, is_listed) = Default::default();
        let (held, segments) = (Hold::new(2 * HOLD_FRAMES), Hold::new(usize::MAX));
        Self {
            tables,
            copies,
            held,
            segments,
            memory: HoldMemory::new(QUEUE_BYTES),
            is_behind,
            is_listed,
        }
    }
}

impl NetworkClone {
    fn waiting(&self) -> usize {
        self.copies.waiting + self.held.len() + self.segments.len()
    }

    /// Whether a frame that has yet to meet the rules could go on.
    fn has_frames(&self) -> bool {
        !self.segments.is_empty() || (!self.held.is_empty() && self.tables.is_open())
    }

    fn has_work(&self) -> bool {
        self.copies.waiting > 0 || self.has_frames()
    }

    fn list(&mut self, network: NetworkId, busy: &mut VecDeque<NetworkId>) {
        if !std::mem::replace(&mut self.is_listed, true) {
            busy.push_back(network);
        }
    }
}

/// What a successor needs of one clone, beyond its rules.
#[derive(Serialize, Deserialize)]
struct SavedState {
    network: NetworkId,
    counts: Counts,
    held: Excerpt,
    is_behind: bool,
}

/// What has become of a frame.
#[derive(Clone, Copy)]
pub enum Switched {
    /// It is for this VM alone.
    For(Mac),
    Queued,
}

pub struct Switching {
    clones: foldhash::HashMap<NetworkId, Box<NetworkClone>>,
    /// The networks that may have frames waiting. They take turns.
    busy: VecDeque<NetworkId>,
    outputs: Outputs,
    /// Made with the first clone.
    scratch: Option<Scratch>,
    /// The frames that have given way to the outputs made of them.
    consumed: u64,
}

impl Default for Switching {
    fn default() -> Self {
        let (clones, busy, scratch, consumed) = Default::default();
        Self { clones, busy, outputs: Outputs::new(0), scratch, consumed }
    }
}

impl Switching {
    #[inline]
    pub fn set_max_frame(&mut self, len: usize) {
        self.outputs.max_frame = len;
    }

    pub fn report_to(&mut self, packet_ins: PacketIns) {
        self.outputs.packet_ins = Some(packet_ins);
    }

    /// A clone without rules is made if there is none.
    pub fn tables(&mut self, network: NetworkId) -> &mut Tables {
        self.scratch.get_or_insert_default();
        &mut self.clones.entry(network).or_default().tables
    }

    /// Returns the tables, to be freed off the worker.
    pub fn remove(&mut self, network: NetworkId) -> Option<Tables> {
        let clone = self.clones.remove(&network)?;
        self.busy.retain(|&other| other != network);
        self.outputs.spoil(drops::NO_SWITCH_PORT, clone.waiting());
        self.consumed += clone.waiting() as u64;
        Some(clone.tables)
    }

    fn busy(&self) -> impl Iterator<Item = &NetworkClone> {
        self.busy.iter().map(|network| &*self.clones[network])
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.outputs.unreported | self.busy.len() == 0
    }

    /// Whether no frame of `network` that waits could go on.
    pub fn is_drained(&self, network: NetworkId) -> bool {
        self.clones.get(&network).is_none_or(|clone| !clone.has_work())
    }

    /// Whether a guest's frame must [`queue`](Self::queue) behind segments.
    #[inline]
    pub fn has_segments(&self, network: NetworkId) -> bool {
        !self.is_idle() && self.clones.get(&network).is_some_and(|clone| !clone.segments.is_empty())
    }

    pub fn queue(
        &mut self,
        network: NetworkId,
        from: Mac,
        frame: &[u8],
        now: Millis,
    ) -> Result<(), DropReason> {
        let clone = self.clones.entry(network).or_default();
        clone.list(network, &mut self.busy);
        clone.segments.push(noted(&mut self.outputs.record, frame, from), now, &mut clone.memory)
    }

    /// Takes the note off a frame that has waited, and returns its sender.
    pub fn unwrap(packet: &mut Packet) -> Mac {
        let from = Mac(packet.last_chunk().copied().unwrap_or_default());
        packet.truncate(packet.len() - NOTE_LEN);
        from
    }

    #[inline]
    pub fn switch(
        &mut self,
        frame: &mut Packet,
        from: Mac,
        locations: &Locations,
        now: Millis,
    ) -> Result<Switched, DropReason> {
        let (network, scratch) = (frame.meta().network, self.scratch.get_or_insert_default());
        let clone = &mut **self.clones.entry(network).or_default();
        let NetworkClone { tables, copies, held, memory, is_behind, .. } = clone;
        let made = self.outputs.made;
        let mut exits =
            NetworkExits { outputs: &mut self.outputs, network, copies, locations, now };
        if (*is_behind && !tables.is_open()) || tables.must_hold(frame, from, scratch, &mut exits) {
            held.push(noted(&mut self.outputs.record, frame, from), now, memory)?;
            clone.list(network, &mut self.busy);
            return Ok(Switched::Queued);
        }
        let verdict = tables.forward(frame, from, scratch, &mut exits);
        // The frame itself stands for one of its outputs.
        if let (&[vm], Ok(_), 0) = (&scratch.vms[..], verdict, exits.copies.waiting)
            && frame.len() <= exits.outputs.max_frame
        {
            return Ok(Switched::For(vm));
        }
        if let (Ok(reason) | Err(reason), true) =
            (verdict, scratch.vms.is_empty() && exits.outputs.made == made)
        {
            return Err(reason);
        }
        finish(frame, &scratch.vms, verdict.err(), &mut exits);
        clone.list(network, &mut self.busy);
        self.consumed += 1;
        Ok(Switched::Queued)
    }

    /// Carries out a packet-out.
    pub fn send(
        &mut self,
        (network, from): (NetworkId, Jack),
        actions: &[Action],
        frame: &mut Packet,
        locations: &Locations,
        now: Millis,
    ) {
        let (Some(clone), Some(scratch)) = (self.clones.get_mut(&network), &mut self.scratch)
        else {
            return;
        };
        if clone.copies.waiting > MAX_BACKLOG {
            return self.outputs.spoil(DropReason::HOLD_FULL, 1);
        }
        clone.list(network, &mut self.busy);
        let NetworkClone { tables, copies, .. } = &mut **clone;
        let mut exits =
            NetworkExits { outputs: &mut self.outputs, network, copies, locations, now };
        let verdict = tables.send(frame, (from, actions), scratch, &mut exits);
        finish(frame, &scratch.vms, verdict.err(), &mut exits);
    }

    /// Pushes up to `room` copies, each wrapped as if from `source`.
    pub fn release_copies(&mut self, batch: &mut Batch<'_>, mut room: usize, source: Ipv6Addr) {
        self.outputs.report_drops(batch);
        self.busy.rotate_left(self.busy.len().min(1));
        for network in &self.busy {
            if let Some(clone) = self.clones.get_mut(network) {
                clone.copies.release(batch, &mut room, *network, source);
            }
        }
    }

    /// Pushes up to `room` frames that have yet to meet the rules, and drops those held too long.
    pub fn release_frames(
        &mut self,
        batch: &mut Batch<'_>,
        mut room: usize,
        expiry_ms: u32,
        now: Millis,
    ) {
        self.busy.retain(|&network| {
            let Some(clone) = self.clones.get_mut(&network) else { return false };
            let (is_open, has_turn) = (clone.tables.is_open(), clone.copies.waiting == 0);
            for (queue, may_go) in
                [(&mut clone.held, is_open && has_turn), (&mut clone.segments, has_turn)]
            {
                while batch.room() > 0
                    && let Some((record, since)) = queue.front()
                {
                    if now.since(since) > expiry_ms {
                        batch.discard(&record[..record.len() - NOTE_LEN], DropReason::HOLD_EXPIRED);
                    } else if may_go && room > 0 {
                        room -= 1;
                        batch.push(|packet| {
                            let meta = packet.meta_mut();
                            (meta.origin, meta.framed, meta.network) =
                                (Origin::Released, true, network);
                            packet.copy_from(record)
                        });
                    } else {
                        break;
                    }
                    queue.pop(&mut clone.memory);
                }
            }
            clone.is_behind = !clone.held.is_empty() && (clone.is_behind || is_open);
            clone.is_listed = clone.waiting() > 0;
            clone.is_listed
        });
    }
}

fn finish(frame: &[u8], vms: &[Mac], failure: Option<DropReason>, exits: &mut NetworkExits<'_>) {
    if !vms.is_empty() {
        exits.copy(frame, vms);
    }
    failure.into_iter().for_each(|reason| exits.outputs.spoil(reason, 1));
}

fn noted<'a>(record: &'a mut Vec<u8>, frame: &[u8], from: Mac) -> &'a [u8] {
    record.clear();
    record.extend_from_slice(frame);
    record.extend(from.0);
    record
}

impl Feature for Switching {
    fn name(&self) -> &'static str {
        "switch"
    }

    fn held(&self) -> usize {
        self.busy().map(NetworkClone::waiting).sum::<usize>() + self.outputs.unreported
    }

    fn has_work(&self) -> bool {
        self.outputs.unreported > 0 || self.busy().any(NetworkClone::has_work)
    }

    #[inline]
    fn takes_frames(&self, network: NetworkId) -> bool {
        let has_room = |clone: &NetworkClone| !clone.has_work() && clone.held.len() < HOLD_FRAMES;
        self.is_idle() || self.clones.get(&network).is_none_or(|clone| has_room(clone))
    }

    fn totals(&self) -> Totals {
        Totals {
            generated: self.outputs.made - self.consumed,
            sent: self.outputs.reported,
            ..Totals::default()
        }
    }

    fn waits(&self, now: Millis) -> Vec<WaitReport> {
        self.busy()
            .filter_map(move |NetworkClone { held, .. }| {
                Some(WaitReport {
                    waiting_for: "rules".into(),
                    address: Mac(*held.front()?.0.last_chunk()?).port_address().into(),
                    held: held.len() as u64,
                    oldest_ms: held.oldest_ms(now),
                })
            })
            .collect()
    }

    fn save(&mut self, now: Millis) -> io::Result<Option<Sealed>> {
        let saved = |(&network, clone): (_, &mut Box<NetworkClone>)| SavedState {
            network,
            counts: clone.tables.counts(true),
            held: clone.held.excerpt(true, usize::MAX, now),
            is_behind: clone.is_behind,
        };
        Sealed::new(&Vec::from_iter(self.clones.iter_mut().map(saved))).map(Some)
    }

    fn restore(&mut self, saved: Sealed, now: Millis) -> anyhow::Result<()> {
        for SavedState { network, counts, held, is_behind } in saved.open::<Vec<_>>()? {
            let clone = self.clones.entry(network).or_default();
            clone.tables.add_counts(counts);
            clone.list(network, &mut self.busy);
            clone.is_behind = is_behind;
            clone.held.catch_up(&held, now, &mut clone.memory)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn its_part_of_a_hand_over_is_read() {
        segue_forwarder::handover::assert_reads::<Vec<super::SavedState>>(
            r#"[{"network":7,"held":{"front":0,"start":0,"records":0,"now":3},"is_behind":true,
          "counts":{"rules":[[5,[1,60]]],"ports":[[[1,2],[[1,60],[2,120]]]],"traffic":[[[[1,2],[1,3]],60]]}}]"#,
        );
    }
}
