//! Putting packets in a port's queue, and taking them out.

use super::{Port, WhenDown, copies::*, deliver, pace::Pace};
use crate::{
    graph::DropReason,
    ip,
    srv6::{HoldMemory, Millis, marker},
    state::{Batch, HoldLimits},
    virtio::Delivery,
};

/// A guest is shown this many queued packets at a time, so that it frees buffers while the next are
/// written.
const RELEASE_STEP: u64 = 32;

impl Port {
    /// Gives the packet to the guest, or else queues it.
    pub(in crate::state) fn send(
        &mut self,
        packet: &[u8],
        now: Millis,
        limits: &HoldLimits,
        memory: &mut HoldMemory,
    ) -> Result<(), DropReason> {
        self.offered += 1;
        if self.queue.is_empty() && deliver(&mut self.device, &self.vm, packet)? == Delivery::Done {
            self.to_guest += 1;
            return Ok(());
        }
        let down = !self.device.link_up();
        if !down
            && !self.queue.is_empty()
            && !can_leave_the_link(packet)
            && self.answers.push(packet, now, memory).is_ok()
        {
            return Ok(());
        }
        let mut queued = self.enqueue(packet, now, limits, memory);
        // The VM may be running on the destination by now, so copies give way to new packets.
        while matches!(queued, Err(DropReason::HOLD_FULL | DropReason::HOLD_MEMORY))
            && self.queue.passed() > 1
        {
            self.queue.pop(memory);
            self.copies.evicted += 1;
            queued = self.enqueue(packet, now, limits, memory);
        }
        if queued.is_err() {
            self.counts.lose(1);
        } else if down && self.fate() == WhenDown::Hold {
            self.counts.hold(1);
        }
        queued
    }

    /// The queues that are longest for their rates are the first to be refused memory.
    fn enqueue(
        &mut self,
        packet: &[u8],
        now: Millis,
        limits: &HoldLimits,
        memory: &mut HoldMemory,
    ) -> Result<(), DropReason> {
        let (len, limit) = (self.queue.len(), self.queue.limit);
        if limits.grows && self.is_paused() {
            self.grown = len;
        }
        if !self.device.link_up() && self.when_down == WhenDown::Drop {
            Err(DropReason::LINK_DOWN)
        } else if len >= limit + self.grown {
            Err(DropReason::HOLD_FULL)
        } else if (len >= limit && memory.has_less_than(2))
            || (len >= limits.packets && memory.has_less_than(4))
        {
            Err(DropReason::HOLD_MEMORY)
        } else {
            self.queue.append(packet, now, memory)
        }
    }

    /// The guest is about to take packets again, here or on its destination.
    fn is_paused(&self) -> bool {
        !self.device.link_up() && (self.is_arriving || self.device.has_run())
    }

    /// Does with the copies what has been decided. Returns how many are to be delivered.
    pub(in crate::state) fn review_copies(&mut self, memory: &mut HoldMemory) -> usize {
        let count = self.queue.passed();
        match std::mem::take(&mut self.copies.verdict) {
            _ if count == 0 => return 0,
            Verdict::Open if self.device.link_up() => {
                if matches!(self.when_down, WhenDown::Copy(_)) {
                    self.copies.recall = Recall::Due;
                }
            }
            Verdict::Open if self.device.is_connected() => return 0,
            Verdict::Deliver => {}
            Verdict::Open | Verdict::Forget => {
                (0..count).for_each(|_| self.queue.pop(memory));
                self.copies.evicted = 0;
                return 0;
            }
        }
        self.queue.rewind();
        self.counts.hold(count);
        self.counts.lose(std::mem::take(&mut self.copies.evicted));
        count
    }

    /// Takes packets off the queue until one has to stay. At most `relay_room` are relayed.
    pub(in crate::state) fn drain(
        &mut self,
        batch: &mut Batch<'_>,
        relay_room: &mut usize,
        limits: &HoldLimits,
        now: Millis,
        memory: &mut HoldMemory,
    ) {
        // The batch keeps room for the answers, in case they are dropped.
        if batch.room() <= self.answers.len() {
            return;
        }
        self.keep_pace(limits, now);
        self.drain_answers(batch, memory);
        let is_excused = self.is_paused() || self.pace.is_running() || !self.is_released();
        let expiry_ms = limits.expiry_ms.or((!is_excused).then_some(HoldLimits::EXPIRY_MS));
        while batch.room() > self.answers.len()
            && let Some((bytes, since)) = self.queue.next()
        {
            let (age_ms, fate) = (now.since(since), self.fate());
            let outcome = match (self.device.link_up(), fate) {
                _ if self.copies.recalled > 0 => Err(DropReason::RECALLED),
                _ if expiry_ms.is_some_and(|limit| age_ms > limit) => Err(DropReason::HOLD_EXPIRED),
                (true, _) if marker::token(bytes).is_some() => Err(DropReason::STRAY_MARKER),
                (true, _) if !self.pace.lets_go(bytes, age_ms, self.queue.len()) => break,
                (true, _) => match deliver(&mut self.device, &self.vm, bytes) {
                    Ok(Delivery::Done) => {
                        self.queue.prefetch(bytes.len());
                        self.to_guest += 1;
                        batch.bypass();
                        if self.to_guest.is_multiple_of(RELEASE_STEP) {
                            self.device.flush();
                        }
                        Ok(())
                    }
                    Ok(Delivery::Later) => break,
                    Err(reason) => Err(reason),
                },
                (false, WhenDown::Hold) => break,
                (false, WhenDown::Drop) => Err(DropReason::LINK_DOWN),
                (false, _) if *relay_room == 0 => break,
                (false, _) if !can_leave_the_link(bytes) => Err(DropReason::STALE_ANSWER),
                (false, WhenDown::Relay(policy) | WhenDown::Copy(policy)) => {
                    *relay_room -= 1;
                    self.has_relayed = true;
                    let tag = self.relay_tag();
                    batch.push(|packet| {
                        let meta = packet.meta_mut();
                        (meta.network, meta.policy, meta.tag) =
                            (self.network.id, Some(policy), tag);
                        packet.copy_from(bytes)
                    });
                    Ok(())
                }
            };
            let is_safe = outcome.map_err(|reason| batch.discard(bytes, reason)).is_ok();
            match outcome {
                Err(DropReason::RECALLED) => {
                    self.copies.recalled -= 1;
                    self.counts.disown();
                }
                Err(DropReason::STRAY_MARKER) => self.counts.disown(),
                _ => self.counts.left_queue(is_safe),
            }
            let is_copied = is_safe && !self.device.link_up() && matches!(fate, WhenDown::Copy(_));
            if is_copied || self.queue.passed() > 0 {
                self.queue.pass();
            } else {
                self.queue.pop(memory);
            }
        }
        if self.queue.is_empty() {
            self.drain_answers(batch, memory);
            (self.pace, self.grown, self.is_releasing) = (Pace::Off, 0, false);
        }
        self.device.flush();
    }

    /// None of what a pause has held is still waiting for a guest that runs.
    fn is_released(&self) -> bool {
        !self.is_releasing || self.counts.is_settled()
    }

    fn keep_pace(&mut self, limits: &HoldLimits, now: Millis) {
        if !self.device.link_up() {
            (self.pace, self.is_releasing) = (Pace::Off, false);
        } else if !self.is_releasing && !self.counts.is_settled() {
            let (len, age_ms) = (self.queue.len(), self.queue.oldest_ms(now));
            // A guest that has booted has no socket to overflow, and must not lag by its boot's time.
            let rate = limits.release_rate.or(self.device.is_new().then_some(0));
            (self.pace, self.is_releasing) = (Pace::begin(rate, len, age_ms, now), true);
        }
        self.pace.advance(now);
    }

    /// An answer stays only for want of a buffer, and while the queue has packets too.
    fn drain_answers(&mut self, batch: &mut Batch<'_>, memory: &mut HoldMemory) {
        while let Some((bytes, _)) = self.answers.front() {
            let is_up = self.device.link_up();
            match is_up.then(|| deliver(&mut self.device, &self.vm, bytes)) {
                Some(Ok(Delivery::Done)) => {
                    self.to_guest += 1;
                    batch.bypass();
                }
                Some(Ok(Delivery::Later)) if !self.queue.is_empty() => return,
                Some(Err(reason)) => batch.discard(bytes, reason),
                Some(Ok(Delivery::Later)) | None => batch.discard(bytes, DropReason::STALE_ANSWER),
            }
            self.answers.pop(memory);
        }
    }

    /// Asks the guest to kick when it posts buffers. False if the queue has work now.
    pub(in crate::state) fn arm(&mut self) -> bool {
        let is_decided = self.copies.verdict != Verdict::Open || self.copies.recalled > 0;
        !is_decided
            && match self.device.link_up() {
                true if self.queue.passed() > 0 => false,
                true => self.pace.is_running() || self.device.arm_for_buffers(),
                false => self.fate() == WhenDown::Hold || self.queue.next().is_none(),
            }
    }
}

/// The router's own answers are link-local, or ARP.
fn can_leave_the_link(packet: &[u8]) -> bool {
    packet.first() != Some(&0) && segue_api::is_routable(ip::source(packet))
}
