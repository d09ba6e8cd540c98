//! One virtio-net device, as one worker sees it.
//!
//! Guest memory is written only while the device has no fault, and if logging
//! is on, the log is fresh and covers all memory. Between vectors everything completed has been
//! published, logged and signalled, so a ring can stop at once.
//!
//! The port's home worker has the first queue pair and every receive ring, so it alone knows
//! whether the link is up.

use super::{
    Fault, MAX_QUEUE_PAIRS,
    deferred_copy::DeferredCopies,
    features::Features,
    frames::{self, Frame, Framing, Tally, Writer},
    log::DirtyLog,
    memory::Memory,
    ring::{Addresses, Ring},
};
use crate::{
    ethernet,
    graph::DropReason,
    handover::Fd,
    ip::Flow,
    meta::{Batch, Meta},
    wake::Watch,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Done,
    /// The link is down, or the guest has posted too few buffers.
    Later,
}

#[derive(Default)]
struct Queue {
    size: Option<u16>,
    base: u16,
    addresses: Option<Addresses>,
    enabled: bool,
    call: Option<Fd>,
    /// Both are present from SET_VRING_KICK to GET_VRING_BASE, the ring once its pages are here.
    kick: Option<Watch>,
    ring: Option<Ring>,
}

impl Queue {
    fn interrupt(&self) {
        if let Some(call) = &self.call {
            // It fails only when interrupts are already pending, or nobody is listening.
            let _ = rustix::io::write(call, &1u64.to_ne_bytes());
        }
    }
}

/// The one of `rings` that takes the flow of `frame`.
#[inline(always)]
fn ring_of(rings: &[usize], frame: &Frame<'_>) -> Option<usize> {
    match *rings {
        [] => None,
        [only] => Some(only),
        _ => Some(
            rings[Flow::of(ethernet::ip_packet(&frame.ethernet, frame.packet)).pick(rings.len())],
        ),
    }
}

/// By default, a device with no front end.
#[derive(Default)]
pub struct Device {
    features: Features,
    framing: Framing,
    memory: Memory,
    log: Option<DirtyLog>,
    logging: bool,
    /// Seen from the guest, even ones receive and odd ones transmit.
    queues: Vec<Queue>,
    writer: Writer,
    fault: Option<Fault>,
    /// The VM is elsewhere, so this copy of it gets no traffic and is not read.
    muted: bool,
    /// The rings that may be used; derived from the rest by `refresh`. While the link is down there
    /// is no receiving one.
    receiving: Vec<usize>,
    transmitting: Vec<usize>,
    /// The ring that last had too few buffers.
    starved: usize,
    unflushed: bool,
    pub(crate) has_run: bool,
    /// The port is woken when a page has arrived by post-copy, and needs no kick until then.
    awaits_page: bool,
    /// Frames that the guest has left to be segmented.
    pub unsegmented: u64,
}

/// The data path.
impl Device {
    /// The first queue pair and every enabled receive ring have started, and may be used.
    #[inline]
    pub fn link_up(&self) -> bool {
        !self.receiving.is_empty()
    }

    pub fn is_connected(&self) -> bool {
        !self.queues.is_empty()
    }

    /// It has a front end, which is not migrating the VM.
    #[inline]
    pub fn keeps_vm(&self) -> bool {
        self.is_connected() && !self.logging
    }

    /// A ring of this front end has been started.
    pub fn has_run(&self) -> bool {
        self.has_run
    }

    /// Its first ring has started from nothing, as after a boot and unlike after a pause.
    pub fn is_new(&self) -> bool {
        self.queues.first().is_some_and(|queue| queue.base == 0)
    }

    pub fn queue_pairs(&self) -> usize {
        self.receiving.len()
    }

    pub fn offloads(&self) -> Vec<String> {
        self.features.offloads()
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub fn set_muted(&mut self, muted: bool) {
        self.muted = muted;
        self.refresh();
    }

    /// The index of each running ring, and that of its next buffer.
    pub fn positions(&self) -> Vec<(usize, u16)> {
        let rings = self.queues.iter().enumerate();
        rings.filter_map(|(index, it)| Some((index, it.ring.as_ref()?.next_available()))).collect()
    }

    pub fn set_positions(&mut self, positions: &[(usize, u16)]) {
        for &(index, base) in positions {
            let ring = self.queues.get_mut(index).and_then(|queue| queue.ring.as_mut());
            let restarted = ring.map_or(Ok(()), |ring| ring.restart(base, &self.memory));
            self.or_fail(restarted);
        }
    }

    /// Finds the positions in the rings themselves.
    pub fn recover_positions(&mut self) {
        for index in 0..self.queues.len() {
            let (ring, log) =
                (&mut self.queues[index].ring, self.log.as_mut().filter(|_| self.logging));
            let recovered = ring.as_mut().map_or(Ok(()), |ring| ring.recover(&self.memory, log));
            self.or_fail(recovered);
        }
    }

    /// Whether the guest takes `packet` with `offload` left undone.
    #[inline]
    pub fn accepts(&self, frame: &Frame<'_>) -> bool {
        self.features.accepts(frame)
    }

    /// Writes a frame into the buffers of its flow's ring. The guest sees it after
    /// [`flush`](Self::flush).
    pub fn deliver(&mut self, frame: &Frame<'_>) -> Result<Delivery, DropReason> {
        let Some(index) = ring_of(&self.receiving, frame) else {
            return Ok(Delivery::Later);
        };
        let Some(ring) = &mut self.queues[index].ring else { return Ok(Delivery::Later) };
        let log = self.log.as_mut().filter(|_| self.logging);
        let written = self.writer.write(ring, self.framing, &self.memory, log, frame);
        let outcome = self.or_fail(written).unwrap_or(Ok(Delivery::Later));
        match outcome {
            Ok(Delivery::Done) => self.unflushed = true,
            _ => self.starved = index,
        }
        outcome
    }

    /// Does the same for the first of `packets` that have a frame, and take one ring and one
    /// descriptor each. Returns how many they are.
    #[inline(always)]
    pub fn deliver_run<'a, P>(
        &mut self,
        packets: &'a [P],
        frame_of: impl Fn(&'a P) -> Option<Frame<'a>>,
    ) -> usize {
        let index = match self.receiving[..] {
            [only] => Some(only),
            _ => packets
                .first()
                .and_then(&frame_of)
                .and_then(|first| ring_of(&self.receiving, &first)),
        };
        let Some(index) = index else { return 0 };
        let Some(ring) = &mut self.queues[index].ring else { return 0 };
        let (log, mut count) = (self.log.as_mut().filter(|_| self.logging), 0);
        let guest = (self.framing, &self.memory);
        let written = match &self.receiving[..] {
            [_] => frames::write_run(ring, guest, log, packets, frame_of, &mut count),
            several => {
                let of_ring = |packet| {
                    frame_of(packet).filter(|frame| ring_of(several, frame) == Some(index))
                };
                frames::write_run(ring, guest, log, packets, of_ring, &mut count)
            }
        };
        self.unflushed |= count > 0;
        self.or_fail(written);
        count
    }

    #[inline]
    pub fn is_flushed(&self) -> bool {
        !self.unflushed
    }

    pub fn flush(&mut self) {
        if std::mem::take(&mut self.unflushed) {
            (0..self.queues.len()).step_by(2).for_each(|index| self.publish(index));
        }
    }

    /// Pushes frames that the guest has sent, each with `mark` applied, until they make `limit`
    /// packets once they are segmented. Returns how many they make. Rings take turns at being first.
    /// The guest sees it after [`return_buffers`](Self::return_buffers).
    #[inline]
    pub fn receive(
        &mut self,
        batch: &mut Batch<'_>,
        deferred: &mut DeferredCopies,
        limit: usize,
        mark: impl Fn(&mut Meta),
    ) -> usize {
        let (mut count, mut position) = (0, 0);
        while count < limit
            && let Some(&index) = self.transmitting.get(position)
        {
            let Some(ring) = &mut self.queues[index].ring else { break };
            let mut tally = Tally { packets: count, unsegmented: 0 };
            let outcome = frames::read_run(
                ring,
                (self.framing, &self.memory),
                batch,
                deferred,
                &mut tally,
                limit,
                &mark,
            );
            (count, self.unsegmented) = (tally.packets, self.unsegmented + tally.unsegmented);
            self.or_fail(outcome);
            position += 1;
        }
        if position < self.transmitting.len() {
            self.transmitting.rotate_left(position);
        }
        count
    }

    pub fn return_buffers(&mut self) {
        (1..self.queues.len()).step_by(2).for_each(|index| self.publish(index));
    }

    /// Asks for a kick when the guest sends. False if it already has.
    pub fn arm_for_frames(&mut self) -> bool {
        (0..self.transmitting.len()).all(|position| {
            self.transmitting.get(position).copied().is_none_or(|index| self.arm(index))
        })
    }

    /// Asks for a kick when the guest posts the buffers that were missing. False if it already has.
    pub fn arm_for_buffers(&mut self) -> bool {
        self.receiving.contains(&self.starved) && self.arm(self.starved)
    }

    fn arm(&mut self, index: usize) -> bool {
        if self.awaits_page {
            return true;
        }
        let log = self.log.as_mut().filter(|_| self.logging);
        let armed = self.queues[index].ring.as_mut().map_or(Ok(true), |ring| ring.arm(log));
        self.or_fail(if self.memory.is_lost() { Err(Fault::Truncated) } else { armed })
            .unwrap_or(true)
    }

    fn publish(&mut self, index: usize) {
        let log = self.log.as_mut().filter(|_| self.logging);
        let wanted = match &mut self.queues[index].ring {
            Some(_) if self.memory.is_lost() => Err(Fault::Truncated),
            ring => ring.as_mut().map_or(Ok(false), |ring| ring.publish(log)),
        };
        if self.or_fail(wanted) == Some(true) {
            self.queues[index].interrupt();
        }
    }

    #[inline]
    fn or_fail<T>(&mut self, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.fail(fault)).ok()
    }

    #[cold]
    fn fail(&mut self, fault: Fault) {
        // Part of a frame may have been written.
        let _ = self.log.as_mut().map(DirtyLog::commit);
        if fault == Fault::PageMissing {
            self.awaits_page = true;
            return;
        }
        if self.fault.is_none() {
            let fault = if self.memory.is_lost() { Fault::Truncated } else { fault };
            tracing::warn!("a port is down until its guest resets the device: {fault}");
            self.fault = Some(fault);
        }
        self.refresh();
    }
}

/// The protocol's messages. Each returns what it replaces, to be freed off the worker.
impl Device {
    pub(crate) fn refresh(&mut self) {
        let logged = self.log.as_ref().is_some_and(|log| log.covers(self.memory.end()));
        let writable = self.fault.is_none() && !self.muted && (logged || !self.logging);
        let features = self.features;
        let rings =
            self.queues.iter().enumerate().take(if features.multiqueue() { usize::MAX } else { 2 });
        // Linux goes on sending for a moment after it has disabled a further queue pair.
        let wanted = rings.filter(|&(index, queue)| {
            writable
                && (queue.enabled || features.always_enabled() || (index > 1 && index % 2 == 1))
        });
        let (receiving, transmitting) = (&mut self.receiving, &mut self.transmitting);
        receiving.clear();
        transmitting.clear();
        let mut complete = true;
        for (index, queue) in wanted {
            match (index % 2, &queue.ring) {
                (0, Some(_)) => receiving.push(index),
                (0, None) => complete = false,
                (_, Some(_)) => transmitting.push(index),
                (_, None) => {}
            }
        }
        // A flow must find the same ring throughout, so none is used before all have started.
        if !complete || transmitting.first() != Some(&1) {
            receiving.clear();
        }
    }

    fn queue(&mut self, index: u32) -> Result<&mut Queue, Fault> {
        let position = index as usize;
        if position >= 2 * MAX_QUEUE_PAIRS {
            return Err(Fault::NoSuchRing(index));
        }
        self.queues.resize_with(self.queues.len().max(position + 1), Queue::default);
        Ok(&mut self.queues[position])
    }

    fn stopped_queue(&mut self, index: u32) -> Result<&mut Queue, Fault> {
        Some(self.queue(index)?).filter(|queue| queue.ring.is_none()).ok_or(Fault::Running)
    }

    /// Forgets the front end.
    pub(crate) fn reset(&mut self) -> Self {
        let Self { muted, unsegmented, .. } = *self;
        std::mem::replace(self, Self { muted, unsegmented, ..Self::default() })
    }

    pub(crate) fn set_features(&mut self, features: Features) {
        (self.features, self.logging) = (features, features.logging());
    }

    pub(crate) fn set_memory(&mut self, memory: Memory) -> Result<Memory, Fault> {
        for ring in self.queues.iter_mut().filter_map(|queue| queue.ring.as_mut()) {
            match ring.remap(&memory) {
                // The ring stays in the mapping that it has, where its pages are known to be.
                Ok(()) | Err(Fault::PageMissing) => {}
                Err(fault) => return Err(fault),
            }
        }
        let old = std::mem::replace(&mut self.memory, memory);
        self.try_again();
        Ok(old)
    }

    /// Goes on with what was waiting for a page.
    pub(crate) fn try_again(&mut self) {
        self.awaits_page = false;
        for index in 0..self.queues.len() {
            if self.queues[index].kick.is_some() {
                let started = self.start_ring(index);
                self.or_fail(started);
            }
        }
        self.refresh();
    }

    /// Whether the first receive ring has never been written to; `None` while it does not run.
    pub(crate) fn is_blank(&self) -> Option<bool> {
        Some(self.queues.first()?.ring.as_ref()?.is_blank())
    }

    pub(crate) fn set_log(&mut self, log: DirtyLog) -> Option<DirtyLog> {
        self.log.replace(log)
    }

    pub(crate) fn set_size(&mut self, index: u32, size: u32) -> Result<(), Fault> {
        let valid = u16::try_from(size).ok().filter(|size| size.is_power_of_two());
        self.stopped_queue(index)?.size = Some(valid.ok_or(Fault::RingSize(size))?);
        Ok(())
    }

    pub(crate) fn set_base(&mut self, index: u32, base: u16) -> Result<(), Fault> {
        self.stopped_queue(index).map(|queue| queue.base = base)
    }

    /// On a running ring, this changes where the used ring is logged and nothing else.
    pub(crate) fn set_addresses(&mut self, index: u32, addresses: Addresses) -> Result<(), Fault> {
        let queue = self.queue(index)?;
        match &mut queue.ring {
            Some(ring) => ring.log_at(addresses.log),
            None => queue.addresses = Some(addresses),
        }
        Ok(())
    }

    pub(crate) fn set_enabled(&mut self, index: u32, enabled: bool) -> Result<(), Fault> {
        self.queue(index).map(|queue| queue.enabled = enabled)
    }

    pub(crate) fn set_call(&mut self, index: u32, call: Option<Fd>) -> Result<(), Fault> {
        let queue = self.queue(index)?;
        queue.call = call;
        // An interrupt may have gone to the old descriptor, or have been due before a move.
        if queue.ring.is_some() {
            queue.interrupt();
        }
        Ok(())
    }

    pub(crate) fn start(&mut self, index: u32, kick: Watch) -> Result<(), Fault> {
        (self.framing, self.has_run) = (self.features.framing(), true);
        self.queue(index)?;
        match self.start_ring(index as usize) {
            Ok(()) | Err(Fault::PageMissing) => self.queues[index as usize].kick = Some(kick),
            Err(fault) => return Err(fault),
        }
        Ok(())
    }

    fn start_ring(&mut self, index: usize) -> Result<(), Fault> {
        let (features, queue) = (self.features.of_rings(), &mut self.queues[index]);
        if queue.ring.is_none() {
            let (size, addresses) = queue.size.zip(queue.addresses).ok_or(Fault::Unconfigured)?;
            queue.ring = Some(Ring::start(size, queue.base, addresses, features, &self.memory)?);
            queue.interrupt();
        }
        Ok(())
    }

    /// Stops a ring and returns the index to resume from. Frames not yet read stay in the ring,
    /// and move with the guest.
    pub(crate) fn stop(&mut self, index: u32) -> Result<u16, Fault> {
        let queue = self.queue(index)?;
        queue.kick = None;
        let Some(ring) = queue.ring.take() else { return Ok(queue.base) };
        queue.base = ring.next_available();
        Ok(ring.next_available())
    }

    /// The last ring has stopped. The front end frees its log now, and sends a new one if it starts
    /// the rings again.
    pub(crate) fn rest(&mut self) -> Option<DirtyLog> {
        self.fault = None;
        self.log.take()
    }
}
