//! One VM's port, and its single queue towards the guest.
//!
//! Held packets, packets that wait for ring space and new packets all pass through that queue, so
//! nothing overtakes. It drains into the guest while the link is up, and as [`WhenDown`] says
//! while it is not. Only the router's own answers go ahead of it: a guest that waits seconds for its
//! router's MAC gives that up, and discards what it sends.
//!
//! Every worker has a copy of each port, to read the guest's rings that are dealt to it. Only the
//! port's home worker delivers, and only its copy has packets in the queue.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use segue_api::{Mac, Network, Packets, Vm, link::Tag, report::PortReport};
use serde::{Deserialize, Serialize};

use super::{Batch, Bucket, HoldLimits, Packet, PortId, WorkerId, errors::ErrorLimit, pace::Pace};
use crate::{
    ethernet,
    graph::DropReason,
    ip::{self, Prefixes},
    offload::Offload,
    srv6::{Hold, HoldMemory, Millis, Policy, frame, marker},
    vhost::{Delivery, Device, Frame, Loans, Tail},
};

/// The guests' router has these addresses on every host, so a move leaves their caches valid.
pub const ROUTER_MAC: Mac = Mac([0x02, 0x53, 0x45, 0x47, 0x55, 0x45]);
pub const ROUTER_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
pub const ROUTER_IPV4: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 1);

/// A guest is shown this many queued packets at a time, so that it frees buffers while the next are
/// written.
const RELEASE_STEP: u64 = 32;
/// Further answers take their turn in the queue.
const MAX_ANSWERS: usize = 16;

/// What becomes of the queue while the link is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenDown {
    Hold,
    /// It goes on to where the VM is, or is going.
    Relay(Policy),
    Drop,
}

/// What became of the packets that found the link down. It may outlive the port.
#[derive(Default)]
pub struct HoldCounts {
    held: AtomicU64,
    released: AtomicU64,
    dropped: AtomicU64,
    /// Of those held, how many are still queued.
    owed: AtomicU64,
}

impl HoldCounts {
    pub fn packets(&self) -> Packets {
        let [held, released, dropped] =
            [&self.held, &self.released, &self.dropped].map(|count| count.load(Relaxed));
        Packets { held, released, dropped }
    }

    pub fn is_settled(&self) -> bool {
        self.owed.load(Relaxed) == 0
    }

    fn all(&self) -> [&AtomicU64; 4] {
        [&self.held, &self.released, &self.dropped, &self.owed]
    }

    /// Only the worker writes, so this needs no locked instruction.
    fn add(count: &AtomicU64, amount: i64) {
        count.store(count.load(Relaxed).wrapping_add_signed(amount), Relaxed);
    }

    fn left_queue(&self, safely: bool) {
        let owed = !self.is_settled();
        Self::add(if safely { &self.released } else { &self.dropped }, (owed || !safely).into());
        Self::add(&self.owed, -i64::from(owed));
    }
}

/// What a successor needs of a port, beyond its location, its front end and its packets.
#[derive(Serialize, Deserialize)]
pub struct Standing {
    /// The index of each running ring, and that of its next buffer.
    rings: Vec<(usize, u16)>,
    /// Held, released, dropped and owed.
    counts: [u64; 4],
    rates: [u32; 2],
    holds: bool,
    has_relayed: bool,
}

pub struct Port {
    pub vm: Vm,
    pub network: Network,
    /// The guest sends whole frames, and its packets are wrapped ones.
    pub(super) is_switched: bool,
    /// The sources that the guest may use.
    pub addresses: Prefixes,
    /// How often the guest's packets make the host ask the controller for a location.
    pub question_limit: Bucket<10, 64>,
    pub(super) error_limit: ErrorLimit,
    pub device: Device,
    pub counts: Arc<HoldCounts>,
    /// The packets a second that the VM got on its last host.
    pub(super) expected_rate: u32,
    when_down: WhenDown,
    tag: Tag,
    /// This many of the oldest packets go back to the source.
    recalled: Option<(usize, Policy)>,
    /// A packet has been relayed along the policy that is in force.
    has_relayed: bool,
    pub(super) queue: Hold,
    /// Empty whenever the queue is.
    answers: Hold,
    pub(super) pace: Pace,
    /// When the guest last sent something, for as long as it is polled.
    pub(super) polled: Option<Instant>,
    /// The port in whose queue a packet of this guest last had to wait, and when.
    pub(super) behind: Option<(PortId, Instant)>,
    /// The port goes away once its queue is empty.
    pub(super) closing: bool,
    /// A successor has a copy of the queue.
    pub(super) is_copied: bool,
    pub(super) from_guest: u64,
    pub(super) to_guest: u64,
    /// Packets for the guest since the rate was last measured, and that rate.
    pub(super) offered: u64,
    pub(super) rate: u32,
}

impl Port {
    pub(super) fn new(vm: &Vm, hold_packets: usize) -> Self {
        Self {
            vm: vm.clone(),
            network: Network::default(),
            is_switched: false,
            addresses: Prefixes::default(),
            question_limit: Bucket::default(),
            error_limit: ErrorLimit::default(),
            has_relayed: false,
            device: Device::default(),
            counts: Arc::default(),
            expected_rate: 0,
            when_down: WhenDown::Hold,
            tag: Tag::default(),
            recalled: None,
            queue: Hold::new(hold_packets),
            answers: Hold::new(MAX_ANSWERS),
            pace: Pace::default(),
            polled: None,
            behind: None,
            closing: false,
            is_copied: false,
            from_guest: 0,
            to_guest: 0,
            offered: 0,
            rate: 0,
        }
    }

    pub(super) fn become_of(&mut self, vm: &Vm, network: &Network) {
        self.addresses = vm.prefixes().map(|prefix| prefix.mapped()).collect();
        self.is_switched = vm.port.is_some();
        (self.vm, self.network, self.closing) = (vm.clone(), network.clone(), false);
    }

    pub(super) fn standing(&self) -> Standing {
        Standing {
            rings: self.device.positions(),
            counts: self.counts.all().map(|count| count.load(Relaxed)),
            rates: [self.rate, self.expected_rate],
            holds: self.when_down == WhenDown::Hold,
            has_relayed: self.has_relayed,
        }
    }

    pub(super) fn stand(&mut self, standing: Standing) {
        let Standing { rings, counts, rates, holds, has_relayed } = standing;
        self.device.set_positions(&rings);
        self.counts.all().into_iter().zip(counts).for_each(|(it, count)| it.store(count, Relaxed));
        ([self.rate, self.expected_rate], self.has_relayed) = (rates, has_relayed);
        if holds {
            self.await_location();
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        !self.closing && self.recalled.is_none()
    }

    /// Says what the queue does while the link is down, by the location that has this tag.
    pub fn direct(&mut self, when_down: WhenDown, tag: Tag) {
        // Packets of a move still arrive after its commit.
        self.has_relayed &= when_down == self.when_down;
        (self.when_down, self.tag, self.recalled) = (when_down, tag, None);
    }

    /// A sender knows a newer location than this host, so relaying could make a loop.
    pub(super) fn await_location(&mut self) {
        if matches!(self.when_down, WhenDown::Relay(_)) {
            self.when_down = WhenDown::Hold;
        }
    }

    /// Sends what is held now to `source`, and goes on holding what comes later.
    pub fn recall(&mut self, source: Policy) {
        self.recalled = (!self.queue.is_empty()).then_some((self.queue.len(), source));
    }

    /// What the queue does with its oldest packet, if the link is down.
    pub(super) fn fate(&self) -> WhenDown {
        self.recalled.map_or(self.when_down, |(_, source)| WhenDown::Relay(source))
    }

    #[inline]
    pub fn is_relaying(&self) -> bool {
        !self.device.link_up() && matches!(self.when_down, WhenDown::Relay(_))
    }

    /// Whether a packet that could also go elsewhere must come here: the link is up, or older
    /// packets are still being relayed and it would overtake them.
    #[inline]
    pub fn takes_packets(&self) -> bool {
        self.device.link_up() || (self.is_relaying() && !self.queue.is_empty())
    }

    /// The same for an encapsulated packet. Those that are relayed get this host as their source,
    /// and so perhaps another path through the fabric: once one has gone that way, all must.
    #[inline]
    pub fn takes_tunnelled(&self) -> bool {
        self.takes_packets() || (self.is_relaying() && self.has_relayed)
    }

    /// Gives the guest the first of `packets` that are for port `id` and need nothing done, as far as
    /// that is quick. Returns how many they are.
    #[inline(always)]
    pub(super) fn send_run(&mut self, id: PortId, packets: &[Packet], loans: &Loans) -> usize {
        if !self.queue.is_empty() {
            return 0;
        }
        if self.is_switched {
            return self.send_frames(id, packets);
        }
        let (mac, offload) = (self.vm.mac, Offload::None);
        let run = packets.iter().take_while(move |packet| {
            packet.meta().port == id && matches!(packet.meta().offload, Offload::None)
        });
        let frames = run.map(
            #[inline(always)]
            move |packet| Frame {
                ethernet: ethernet::header(mac, ROUTER_MAC, packet),
                packet,
                tail: loans.tail_in_turn(packet),
                offload,
            },
        );
        let count = self.device.deliver_run(frames);
        self.note_run(count)
    }

    #[inline(never)]
    fn send_frames(&mut self, id: PortId, packets: &[Packet]) -> usize {
        let run = packets.iter().take_while(|packet| packet.meta().port == id);
        let count = self.device.deliver_run(run.map_while(|packet| unwrapped(packet)));
        self.note_run(count)
    }

    #[inline(always)]
    fn note_run(&mut self, count: usize) -> usize {
        self.offered += count as u64;
        self.to_guest += count as u64;
        count
    }

    /// Gives the packet to the guest without finishing or completing it, if that is possible now.
    #[inline(always)]
    pub(super) fn send_as_is(
        &mut self,
        packet: &[u8],
        tail: Option<Tail<'_>>,
        offload: Offload,
    ) -> bool {
        let ethernet = ethernet::header(self.vm.mac, ROUTER_MAC, packet);
        let done = self.queue.is_empty()
            && !self.is_switched
            && self.device.accepts(packet, offload)
            && self.device.deliver(&Frame { ethernet, packet, tail, offload })
                == Ok(Delivery::Done);
        self.offered += u64::from(done);
        self.to_guest += u64::from(done);
        done
    }

    /// Gives the packet to the guest, or else queues it. The queue grows beyond `assured` packets
    /// only while memory is not short.
    pub(super) fn send(
        &mut self,
        packet: &[u8],
        now: Millis,
        assured: usize,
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
        let queued = if down && self.when_down == WhenDown::Drop {
            Err(DropReason::LinkDown)
        } else if self.queue.len() >= assured && memory.is_short() {
            Err(DropReason::HoldMemory)
        } else {
            self.queue.push(packet, now, memory)
        };
        if queued.is_err() {
            HoldCounts::add(&self.counts.dropped, 1);
        } else if down && self.when_down == WhenDown::Hold {
            HoldCounts::add(&self.counts.held, 1);
            HoldCounts::add(&self.counts.owed, 1);
        }
        queued
    }

    /// Takes packets off the queue until one has to stay. At most `relay_room` are relayed.
    pub(super) fn drain(
        &mut self,
        batch: &mut Batch<'_>,
        relay_room: &mut usize,
        limits: &HoldLimits,
        now: Millis,
        memory: &mut HoldMemory,
    ) {
        if limits.release_rate == 0 || !self.device.link_up() {
            self.pace.keep(0, now);
        } else if !self.pace.is_running() && !self.counts.is_settled() {
            self.pace.keep(self.queue.len(), now);
        }
        let kept = self.pace.advance(limits.release_rate, now);
        // The batch keeps room for the answers, in case they are dropped.
        if batch.room() <= self.answers.len() {
            return;
        }
        self.drain_answers(batch, memory);
        while batch.room() > self.answers.len()
            && let Some((bytes, since)) = self.queue.front()
        {
            let outcome = match (self.device.link_up(), self.fate()) {
                _ if now.since(since) > limits.expiry_ms => Err(DropReason::HoldExpired),
                (true, _) if self.queue.len() <= kept => break,
                (true, _) if marker::token(bytes).is_some() => Err(DropReason::StrayMarker),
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
                (false, WhenDown::Relay(_)) if *relay_room == 0 => break,
                (false, WhenDown::Relay(policy)) if can_leave_the_link(bytes) => {
                    *relay_room -= 1;
                    self.has_relayed = true;
                    batch.push(|packet| {
                        let meta = packet.meta_mut();
                        (meta.network, meta.policy, meta.tag) =
                            (self.network.id, Some(policy), self.tag);
                        packet.copy_from(bytes)
                    });
                    Ok(())
                }
                (false, WhenDown::Relay(_)) => Err(DropReason::StaleAnswer),
                (false, WhenDown::Drop) => Err(DropReason::LinkDown),
            };
            self.counts.left_queue(outcome.map_err(|reason| batch.discard(bytes, reason)).is_ok());
            self.recalled =
                self.recalled.and_then(|(left, source)| (left > 1).then(|| (left - 1, source)));
            self.queue.pop(memory);
        }
        if self.queue.is_empty() {
            self.drain_answers(batch, memory);
            self.pace.keep(0, now);
        }
        self.device.flush();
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
                Some(Ok(Delivery::Later)) | None => batch.discard(bytes, DropReason::StaleAnswer),
            }
            self.answers.pop(memory);
        }
    }

    pub(super) fn held(&self) -> usize {
        self.queue.len() + self.answers.len()
    }

    pub(super) fn report(&self, home: WorkerId, now: Millis) -> PortReport {
        let when_down = match self.when_down {
            WhenDown::Hold => "hold",
            WhenDown::Relay(_) => "relay",
            WhenDown::Drop => "drop",
        };
        PortReport {
            vm: self.vm.name.clone(),
            link_up: self.device.link_up(),
            fault: self.device.fault().map(|fault| fault.to_string()),
            worker: home.0.into(),
            queues: self.device.queue_pairs(),
            offloads: self.device.offloads(),
            from_guest: self.from_guest,
            to_guest: self.to_guest,
            unsegmented: self.device.unsegmented,
            held: self.held() as u64,
            hold_limit: self.queue.limit as u64,
            oldest_ms: self.queue.oldest_ms(now),
            when_down: when_down.into(),
            while_down: self.counts.packets(),
        }
    }
}

#[inline]
fn unwrapped(packet: &[u8]) -> Option<Frame<'_>> {
    let (&ethernet, packet) = frame::unwrap(packet)?;
    Some(Frame { ethernet, packet, tail: None, offload: Offload::None })
}

#[inline]
fn deliver(device: &mut Device, vm: &Vm, packet: &[u8]) -> Result<Delivery, DropReason> {
    if vm.port.is_some() {
        return device.deliver(&unwrapped(packet).ok_or(DropReason::NotIp)?);
    }
    let ethernet = ethernet::header(vm.mac, ROUTER_MAC, packet);
    device.deliver(&Frame { ethernet, packet, tail: None, offload: Offload::None })
}

/// The router's own answers are link-local, or ARP.
fn can_leave_the_link(packet: &[u8]) -> bool {
    packet.first() != Some(&0) && segue_api::is_routable(ip::source(packet))
}
