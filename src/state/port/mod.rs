//! One VM's port, and its single queue towards the guest.
//!
//! Held packets, packets that wait for ring space and new packets all pass through that queue, so
//! nothing overtakes. It drains into the guest while the link is up, and as [`WhenDown`] says
//! while it is not. Only the router's own answers go ahead of it: a guest that waits seconds for its
//! router's MAC gives that up, and discards what it sends.
//!
//! Every worker has a copy of each port, to read the guest's rings that are dealt to it. Only the
//! port's home worker delivers, and only its copy has packets in the queue.

mod copies;
mod counts;
mod pace;
mod queue;

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use segue_api::{Mac, Network, Vm, channel::Tag, report::PortReport};
use serde::{Deserialize, Serialize};

pub(super) use self::copies::Recall;
pub use self::counts::HoldCounts;
use self::{
    copies::{Copies, Verdict},
    pace::Pace,
};
use super::{Bucket, Packet, PortId, WorkerId, errors::ErrorLimit};
use crate::{
    ethernet,
    graph::DropReason,
    ip::Prefixes,
    offload::Offload,
    srv6::{Hold, Millis, Policy, frame},
    virtio::{DeferredCopies, Delivery, Device, Frame, Tail},
};

/// The guests' router has these addresses on every host, so a move leaves their caches valid.
pub const ROUTER_MAC: Mac = Mac([0x02, 0x53, 0x45, 0x47, 0x55, 0x45]);
pub const ROUTER_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
pub const ROUTER_IPV4: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 1);

/// Further answers take their turn in the queue.
const MAX_ANSWERS: usize = 16;

/// What becomes of the queue while the link is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenDown {
    Hold,
    /// It goes on to where the VM is, or is going.
    Relay(Policy),
    /// The same, and copies stay until the move has ended.
    Copy(Policy),
    Drop,
}

impl WhenDown {
    #[inline]
    fn policy(self) -> Option<Policy> {
        match self {
            Self::Relay(policy) | Self::Copy(policy) => Some(policy),
            Self::Hold | Self::Drop => None,
        }
    }
}

/// What a successor needs of a port, beyond its location, its front end and its packets.
#[derive(Serialize, Deserialize)]
pub struct SavedPort {
    /// The index of each running ring, and that of its next buffer.
    rings: Vec<(usize, u16)>,
    /// Held, released, dropped and owed.
    counts: [u64; 4],
    rates: [u32; 2],
    holds: bool,
    has_relayed: bool,
    /// How many of its packets are copies.
    passed: usize,
    copies: Copies,
    grown: usize,
}

pub struct Port {
    pub vm: Vm,
    pub network: Network,
    /// The guest sends whole frames, and its packets are wrapped ones.
    pub(super) is_ethernet: bool,
    /// It has no VM, and so no MAC.
    pub is_stray: bool,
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
    /// Only the destination has said that the VM moves.
    pub is_unannounced: bool,
    tag: Tag,
    /// The VM is moving here.
    is_arriving: bool,
    pub(super) copies: Copies,
    /// A packet has been relayed along the policy that is in force.
    has_relayed: bool,
    pub(super) queue: Hold,
    /// Empty whenever the queue is.
    answers: Hold,
    /// What the queue may have beyond its limit, because a pause has put that much in it.
    grown: usize,
    /// The link has come up over held packets, and the queue has not been empty since.
    is_releasing: bool,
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
            is_ethernet: false,
            is_stray: false,
            addresses: Prefixes::default(),
            question_limit: Bucket::default(),
            error_limit: ErrorLimit::default(),
            has_relayed: false,
            device: Device::default(),
            counts: Arc::default(),
            expected_rate: 0,
            when_down: WhenDown::Hold,
            is_unannounced: false,
            tag: Tag::default(),
            is_arriving: false,
            copies: Copies::default(),
            grown: 0,
            is_releasing: false,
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
        (self.is_ethernet, self.is_stray) = (vm.port.is_some(), vm.mac == Mac::default());
        (self.vm, self.network, self.closing) = (vm.clone(), network.clone(), false);
    }

    pub(super) fn save(&self) -> SavedPort {
        SavedPort {
            rings: self.device.positions(),
            counts: self.counts.all().map(|count| count.load(Relaxed)),
            rates: [self.rate, self.expected_rate],
            holds: self.when_down == WhenDown::Hold,
            has_relayed: self.has_relayed,
            passed: self.queue.passed(),
            copies: self.copies,
            grown: self.grown,
        }
    }

    pub(super) fn restore(&mut self, saved: SavedPort) {
        let SavedPort { rings, counts, rates, holds, has_relayed, passed, copies, grown } = saved;
        (0..passed).for_each(|_| self.queue.pass());
        (self.copies, self.grown) = (copies, grown);
        self.device.set_positions(&rings);
        self.counts.all().into_iter().zip(counts).for_each(|(it, count)| it.store(count, Relaxed));
        ([self.rate, self.expected_rate], self.has_relayed) = (rates, has_relayed);
        if holds {
            self.await_location();
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        !self.closing
    }

    /// Says what the queue does while the link is down, by the location that has this tag.
    pub fn direct(&mut self, when_down: WhenDown, tag: Tag, is_arriving: bool) {
        let is_home = when_down == WhenDown::Hold && !is_arriving;
        if !matches!(when_down, WhenDown::Copy(_)) {
            self.copies.recall = Recall::None;
            if self.queue.passed() > 0 && self.copies.verdict == Verdict::Open {
                self.copies.verdict = if is_home { Verdict::Deliver } else { Verdict::Forget };
            }
        }
        if !is_arriving {
            if !is_home {
                self.recall();
            }
            self.copies.are_at_source = false;
        }
        // Packets of a move still arrive after its commit.
        self.has_relayed &= when_down.policy() == self.when_down.policy();
        (self.when_down, self.tag, self.is_arriving) = (when_down, tag, is_arriving);
    }

    /// A sender knows a newer location than this host, so relaying could make a loop.
    pub(super) fn await_location(&mut self) {
        if self.when_down.policy().is_some() {
            self.when_down = WhenDown::Hold;
        }
    }

    /// The source of the move keeps a copy of a packet that it has relayed here.
    pub fn note_copy(&mut self) {
        self.copies.are_at_source |= self.is_arriving;
    }

    /// Discards what is held, if the source has it too: the VM runs there again.
    pub fn recall(&mut self) {
        if self.copies.are_at_source && !self.device.link_up() {
            self.copies.recalled = self.queue.len();
        }
    }

    pub fn when_down(&self) -> WhenDown {
        self.when_down
    }

    /// What the queue does with its next packet, if the link is down.
    fn fate(&self) -> WhenDown {
        if self.copies.recall.is_open() || self.is_kept() { WhenDown::Hold } else { self.when_down }
    }

    /// Another host claims the VM, which this one's QEMU has not begun to give up.
    #[inline]
    fn is_kept(&self) -> bool {
        self.is_unannounced && self.device.keeps_vm()
    }

    pub(super) fn relay_tag(&self) -> Tag {
        if matches!(self.when_down, WhenDown::Copy(_)) { self.tag.of_a_copy() } else { self.tag }
    }

    #[inline]
    pub fn is_relaying(&self) -> bool {
        !self.device.link_up() && self.when_down.policy().is_some() && !self.is_kept()
    }

    /// Whether a packet that could also go elsewhere must come here: the link is up, a copy is to
    /// stay, or older packets are still being relayed and it would overtake them.
    #[inline]
    pub fn takes_packets(&self) -> bool {
        self.device.link_up()
            || match self.when_down {
                WhenDown::Hold => !self.is_arriving,
                WhenDown::Copy(_) => true,
                WhenDown::Relay(_) => !self.queue.is_empty(),
                WhenDown::Drop => false,
            }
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
    pub(super) fn send_run(
        &mut self,
        id: PortId,
        packets: &[Packet],
        deferred: &DeferredCopies,
    ) -> usize {
        if !self.queue.is_empty() {
            return 0;
        }
        if self.is_ethernet {
            return self.send_frames(id, packets);
        }
        let mac = self.vm.mac;
        let count = self.device.deliver_run(
            packets,
            #[inline(always)]
            move |packet| {
                if packet.meta().port != id || !matches!(packet.meta().offload, Offload::None) {
                    return None;
                }
                let ethernet = ethernet::header(mac, ROUTER_MAC, packet);
                Some(Frame {
                    ethernet,
                    packet,
                    tail: deferred.tail_in_turn(packet),
                    offload: Offload::None,
                })
            },
        );
        self.note_run(count)
    }

    #[inline(never)]
    fn send_frames(&mut self, id: PortId, packets: &[Packet]) -> usize {
        let count = self
            .device
            .deliver_run(packets, |packet| unwrapped(packet).filter(|_| packet.meta().port == id));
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
        let frame = Frame { ethernet, packet, tail, offload };
        let done = self.queue.is_empty()
            && !self.is_ethernet
            && self.device.accepts(&frame)
            && self.device.deliver(&frame) == Ok(Delivery::Done);
        self.offered += u64::from(done);
        self.to_guest += u64::from(done);
        done
    }

    /// Copies do not count: they have been sent.
    pub(super) fn held(&self) -> usize {
        self.queue.len() - self.queue.passed() + self.answers.len()
    }

    pub(super) fn report(&self, home: WorkerId, now: Millis) -> PortReport {
        let when_down = match self.when_down {
            WhenDown::Hold => "hold",
            WhenDown::Relay(_) | WhenDown::Copy(_) => "relay",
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
        return device.deliver(&unwrapped(packet).ok_or(DropReason::NOT_IP)?);
    }
    let ethernet = ethernet::header(vm.mac, ROUTER_MAC, packet);
    device.deliver(&Frame { ethernet, packet, tail: None, offload: Offload::None })
}
