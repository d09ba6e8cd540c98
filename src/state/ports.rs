//! All ports of a worker, and the lists that let it skip the idle ones.
//!
//! A port is in `polled` exactly while its `polled` time is set; otherwise its guest has been
//! asked to kick. A port is in `backlog` exactly while its queue is not empty.

mod recalls;
mod upgrade;

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use segue_api::{Name, Network, Vm, report::PortReport};

use super::{
    Batch, Features, Locations, Meta, Origin, Packet, Port, PortId, WorkerGroup, WorkerId,
};
use crate::{
    graph::DropReason,
    offload::{Offload, SoftwareOffload},
    srv6::{HoldMemory, Millis},
    virtio::DeferredCopies,
};

const MAX_PORTS: usize = 4096;
/// The most packets that a guest sends in one turn. It refills its ring while they are forwarded.
const TURN: usize = 64;
/// How long a guest is left unread after a packet of its own has found a running guest's ring full.
/// Its next packets then wait where they are, rather than being copied into the queue and out again.
const YIELD: Duration = Duration::from_micros(50);
/// How long a silent guest is still polled.
const LINGER: Duration = Duration::from_micros(50);

#[derive(Clone, Copy, Debug)]
pub struct HoldLimits {
    /// What each port may hold, however little it gets.
    pub packets: usize,
    /// A busy port may hold what it gets in this time.
    pub pause_ms: u32,
    /// A paused guest may hold more than either, as far as there is memory.
    pub grows: bool,
    /// For all ports together.
    pub bytes: usize,
    /// Without one, packets wait out a pause, and otherwise for [`EXPIRY_MS`](Self::EXPIRY_MS).
    pub expiry_ms: Option<u32>,
    /// The packets a second by which a released hold shrinks, where 0 is no limit. Without one,
    /// packets leave at about twice the speed at which they came.
    pub release_rate: Option<u32>,
}

impl HoldLimits {
    pub const EXPIRY_MS: u32 = 10_000;
}

impl Default for HoldLimits {
    fn default() -> Self {
        let (expiry_ms, release_rate) = (None, None);
        Self {
            packets: 8192,
            pause_ms: 2000,
            grows: true,
            bytes: 256 << 20,
            expiry_ms,
            release_rate,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("this host already has its limit of {MAX_PORTS} ports")]
pub struct TooManyPorts;

pub struct Ports {
    me: WorkerId,
    workers: usize,
    slots: Vec<Option<Port>>,
    ids: HashMap<Name, PortId>,
    polled: VecDeque<PortId>,
    backlog: VecDeque<PortId>,
    /// Ports that have delivered packets which their guest cannot see yet.
    unflushed: Vec<PortId>,
    /// Ports whose guests still hold the payloads of deferred copies.
    deferring: Vec<PortId>,
    /// Ports whose destination has yet to discard what they have delivered.
    recalling: Vec<PortId>,
    /// The ports that a recall has reached in this vector.
    recalled: Vec<PortId>,
    limits: HoldLimits,
    memory: HoldMemory,
    /// What ports that no longer exist had received from and sent to their guests.
    retired: (u64, u64),
    /// The packets for guests that have not come through the graph: the host's own, and copies.
    pub told: u64,
    /// Guests get packets with the offloads that they have negotiated left undone. That is not safe
    /// in general: a guest can turn them off later, and QEMU does not pass that on.
    pub receive_offloads: bool,
}

impl Ports {
    pub(super) fn new(workers: &WorkerGroup) -> Self {
        let limits = HoldLimits::default();
        Self {
            me: workers.me,
            workers: workers.size(),
            ids: HashMap::new(),
            told: 0,
            receive_offloads: false,
            slots: Vec::new(),
            polled: VecDeque::with_capacity(MAX_PORTS),
            backlog: VecDeque::with_capacity(MAX_PORTS),
            unflushed: Vec::with_capacity(MAX_PORTS),
            deferring: Vec::with_capacity(MAX_PORTS),
            recalling: Vec::new(),
            recalled: Vec::new(),
            limits,
            memory: HoldMemory::shared(limits.bytes, workers.hold_chunks.clone()),
            retired: (0, 0),
        }
    }

    #[inline]
    pub fn get(&self, id: PortId) -> Option<&Port> {
        self.slots.get(usize::from(id.0))?.as_ref()
    }

    pub fn get_mut(&mut self, id: PortId) -> Option<&mut Port> {
        slot(&mut self.slots, id)
    }

    pub fn find(&self, vm: &Name) -> Option<PortId> {
        self.ids.get(vm).copied()
    }

    pub fn limits(&self) -> HoldLimits {
        self.limits
    }

    pub fn set_limits(&mut self, limits: HoldLimits) {
        self.limits = limits;
        self.memory.set_limit(limits.bytes);
        self.slots.iter_mut().flatten().for_each(|port| size(port, &limits));
    }

    /// The port that `vm` has, or else a free one whose home is this worker.
    pub fn choose(&self, vm: &Name) -> Result<PortId, TooManyPorts> {
        let mut own = (usize::from(self.me.0)..MAX_PORTS)
            .step_by(self.workers)
            .map(|index| PortId(index as u16));
        self.find(vm).or_else(|| own.find(|&id| self.get(id).is_none())).ok_or(TooManyPorts)
    }

    /// Gives `vm` the port that its home worker has chosen. One that it has keeps its queue.
    pub fn open(&mut self, id: PortId, vm: &Vm, network: &Network) {
        let index = usize::from(id.0);
        self.slots.resize_with(self.slots.len().max(index + 1), || None);
        let port = self.slots[index].get_or_insert_with(|| Port::new(vm, self.limits.packets));
        port.become_of(vm, network);
        self.ids.insert(vm.name.clone(), id);
    }

    /// Removes a port once its queue has drained. Its front end must have been disconnected.
    pub fn close(&mut self, id: PortId, locations: &mut Locations) {
        if let Some(port) = self.get_mut(id) {
            port.closing = true;
            if port.queue.is_empty() {
                self.remove(id, locations);
            }
        }
    }

    #[cold]
    pub fn await_location(&mut self, id: PortId) {
        self.get_mut(id).into_iter().for_each(Port::await_location);
    }

    /// Updates each port's rate from what it got in the time `elapsed`, and sizes its hold.
    pub fn measure(&mut self, elapsed: Duration) {
        // A peak counts at once, and is forgotten over some ten seconds.
        let seconds = elapsed.as_secs_f64();
        let kept = (-seconds / 10.0).exp();
        for port in self.slots.iter_mut().flatten() {
            let rate = std::mem::take(&mut port.offered) as f64 / seconds;
            port.rate = rate.max(f64::from(port.rate) * kept) as u32;
            size(port, &self.limits);
        }
    }

    pub fn expect_rate(&mut self, id: PortId, rate: u32) {
        if let Some(port) = slot(&mut self.slots, id) {
            port.expected_rate = rate;
            size(port, &self.limits);
        }
    }

    /// The packets a second that a port gets.
    pub fn rate(&self, id: PortId) -> u32 {
        self.get(id).map_or(0, |port| port.rate)
    }

    fn remove(&mut self, id: PortId, locations: &mut Locations) {
        let Some(port) = self.slots[usize::from(id.0)].take() else { return };
        self.polled.retain(|&polled| polled != id);
        self.retired.0 += port.from_guest;
        self.retired.1 += port.to_guest;
        self.ids.remove(&port.vm.name);
        for network_prefix in port.vm.network_prefixes(port.network.id) {
            if let Some(entry) = locations.get_mut(network_prefix.key()) {
                entry.port.take_if(|port| *port == id);
            }
        }
    }

    /// Starts polling a port whose guest has kicked or whose rings have changed.
    pub fn wake(&mut self, id: PortId, now: Instant) {
        if let Some(port) = slot(&mut self.slots, id)
            && port.polled.replace(now).is_none()
        {
            self.polled.push_back(id);
        }
    }

    #[inline]
    pub fn has_senders(&self) -> bool {
        !self.polled.is_empty()
    }

    /// Pushes what the guests have sent, until it makes `budget` packets. Ports take turns, and what
    /// a guest sends beyond its share waits in its own ring.
    pub fn receive(
        &mut self,
        batch: &mut Batch<'_>,
        deferred: &mut DeferredCopies,
        features: &Features,
        mut budget: usize,
        now: Instant,
    ) {
        for _ in 0..self.polled.len() {
            let limit = batch.room().min(budget).min(TURN);
            if limit == 0 {
                break;
            }
            let Some(id) = self.polled.pop_front() else { break };
            if self.yields(id, now) {
                self.polled.push_back(id);
                continue;
            }
            let Some(port) = slot(&mut self.slots, id) else { continue };
            if port.is_ethernet && !features.iter().all(|it| it.takes_frames(port.network.id)) {
                self.polled.push_back(id);
                continue;
            }
            let origin = if port.is_ethernet { Origin::Frame } else { Origin::Guest };
            let (network, room, lent) = (port.network.id, batch.room(), deferred.count());
            let received = port.device.receive(batch, deferred, limit, |meta| {
                (meta.origin, meta.framed) = (origin, true);
                (meta.network, meta.port, meta.sender) = (network, id, id);
            });
            if deferred.count() > lent {
                self.deferring.push(id);
            } else {
                port.device.return_buffers();
            }
            budget = budget.saturating_sub(received);
            port.from_guest += (room - batch.room()) as u64;
            if received > 0 {
                port.polled = Some(now);
            } else if port.polled.is_some_and(|last| now - last > LINGER)
                && port.device.arm_for_frames()
            {
                port.polled = None;
                continue;
            }
            self.polled.push_back(id);
        }
    }

    #[inline]
    fn yields(&self, id: PortId, now: Instant) -> bool {
        self.get(id).and_then(|port| port.behind).is_some_and(|(other, since)| {
            now - since < YIELD && self.get(other).is_some_and(|other| !other.queue.is_empty())
        })
    }

    /// Gives the guests back the buffers that deferred copies were made from.
    pub fn return_buffers(&mut self) {
        for id in self.deferring.drain(..) {
            if let Some(port) = slot(&mut self.slots, id) {
                port.device.return_buffers();
            }
        }
    }

    /// Does quickly what [`send`](Self::send) would, for as many of the first packets as it can.
    #[inline]
    pub fn send_run(&mut self, packets: &[Packet], deferred: &DeferredCopies) -> usize {
        let Some(id) = packets.first().map(|packet| packet.meta().port) else { return 0 };
        // On any worker but its home, a port has no ring to deliver to.
        let Some(port) = slot(&mut self.slots, id) else { return 0 };
        let (was_flushed, count) = (port.device.is_flushed(), port.send_run(id, packets, deferred));
        if was_flushed && count > 0 {
            self.unflushed.push(id);
        }
        count
    }

    /// Gives a packet to its port. Call [`flush`](Self::flush) after the last one.
    #[inline(always)]
    pub fn send(
        &mut self,
        packet: &mut Packet,
        deferred: &DeferredCopies,
        software_offload: &mut SoftwareOffload,
        now: &(Instant, Millis),
    ) -> Result<(), DropReason> {
        let id = packet.meta().port;
        let port = slot(&mut self.slots, id).ok_or(DropReason::NO_LOCATION)?;
        let was_flushed = port.device.is_flushed();
        let (tail, offload) = (deferred.tail(packet), packet.meta().offload);
        if offload != Offload::None && !self.receive_offloads {
            deferred.complete(packet);
            return self.finish_and_send(packet, software_offload, now);
        }
        if !port.send_as_is(packet, tail, offload) {
            // A complete packet may also be spread over several buffers.
            let was_complete = tail.is_none();
            deferred.complete(packet);
            if was_complete || !port.send_as_is(packet, None, offload) {
                return self.finish_and_send(packet, software_offload, now);
            }
        }
        if was_flushed {
            self.unflushed.push(id);
        }
        Ok(())
    }

    #[inline(never)]
    fn finish_and_send(
        &mut self,
        packet: &mut Packet,
        software_offload: &mut SoftwareOffload,
        &(now, millis): &(Instant, Millis),
    ) -> Result<(), DropReason> {
        let (&Meta { port: id, offload, origin, sender, .. }, limits) =
            (packet.meta(), self.limits);
        let outcome = self.feed(id, |port, memory| {
            software_offload
                .finish(packet, 0, offload, |piece| port.send(piece, millis, &limits, memory))
        });
        if origin == Origin::Guest
            && self.get(id).is_some_and(|port| port.device.link_up() && !port.queue.is_empty())
            && let Some(sender) = self.get_mut(sender)
        {
            sender.behind = Some((id, now));
        }
        outcome
    }

    /// Sends a guest something of the host's own, if it fits its queue.
    pub fn tell(&mut self, id: PortId, packet: &[u8], now: Millis) {
        if self.get(id).is_none_or(|port| port.is_stray) {
            return;
        }
        let limits = self.limits;
        let sent = self.feed(id, |port, memory| port.send(packet, now, &limits, memory));
        self.told += u64::from(sent.is_ok());
        self.flush();
    }

    fn feed(
        &mut self,
        id: PortId,
        send: impl FnOnce(&mut Port, &mut HoldMemory) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let port = slot(&mut self.slots, id).ok_or(DropReason::NO_LOCATION)?;
        let (was_empty, was_flushed) = (port.queue.is_empty(), port.device.is_flushed());
        let outcome = send(port, &mut self.memory);
        if was_empty && !port.queue.is_empty() {
            self.backlog.push_back(id);
        }
        if was_flushed && !port.device.is_flushed() {
            self.unflushed.push(id);
        }
        outcome
    }

    pub fn flush(&mut self) {
        for id in self.unflushed.drain(..) {
            if let Some(port) = slot(&mut self.slots, id) {
                port.device.flush();
            }
        }
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Drains the queues: into their guests, or at most `relay_room` packets into the batch.
    pub fn drain(
        &mut self,
        batch: &mut Batch<'_>,
        mut relay_room: usize,
        locations: &mut Locations,
        now: Millis,
    ) {
        for _ in 0..self.backlog.len() {
            if batch.room() == 0 {
                break;
            }
            let Some(id) = self.backlog.pop_front() else { break };
            let Some(port) = slot(&mut self.slots, id) else { continue };
            let restored = port.review_copies(&mut self.memory);
            self.told += restored as u64;
            if restored > 0 && port.copies.recall.is_open() && !self.recalling.contains(&id) {
                self.recalling.push(id);
            }
            port.drain(batch, &mut relay_room, &self.limits, now, &mut self.memory);
            if !port.queue.is_empty() {
                self.backlog.push_back(id);
            } else if port.closing {
                self.remove(id, locations);
            }
        }
    }

    /// Asks guests with a backlog to kick when they post buffers. False if there is work now.
    pub(super) fn arm(&mut self) -> bool {
        self.polled.is_empty()
            && self.backlog.iter().all(|&id| slot(&mut self.slots, id).is_none_or(Port::arm))
    }

    pub(super) fn is_pacing(&self) -> bool {
        self.backlog.iter().filter_map(|&id| self.get(id)).any(|port| port.pace.is_running())
    }

    pub fn held(&self) -> usize {
        self.backlog.iter().filter_map(|&id| self.get(id)).map(Port::held).sum()
    }

    /// Packets received from and sent to all guests there have been.
    pub fn totals(&self) -> (u64, u64) {
        let ports = self.slots.iter().flatten();
        ports.fold(self.retired, |(from, to), port| (from + port.from_guest, to + port.to_guest))
    }

    pub fn hold_bytes(&self) -> usize {
        self.memory.used_bytes()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PortId, &Port)> {
        (0..).zip(&self.slots).filter_map(|(index, port)| Some((PortId(index), port.as_ref()?)))
    }

    pub fn report(&self, now: Millis) -> Vec<PortReport> {
        self.iter().map(|(id, port)| port.report(id.home(self.workers), now)).collect()
    }
}

fn size(port: &mut Port, limits: &HoldLimits) {
    let needed = u64::from(port.rate.max(port.expected_rate)) * u64::from(limits.pause_ms) / 1000;
    port.queue.limit = limits.packets.max(needed as usize);
}

#[inline]
fn slot(slots: &mut [Option<Port>], id: PortId) -> Option<&mut Port> {
    slots.get_mut(usize::from(id.0))?.as_mut()
}
