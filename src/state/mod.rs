//! The state that a worker owns and its nodes share: tables, ports, uplinks and the time.
//!
//! Each worker has its own copy of the tables. Control threads change it only between vectors, so
//! a change is atomic to packets.

mod absences;
mod bucket;
mod errors;
mod features;
mod fib;
mod learned;
mod locations;

mod path_mtu;
mod port;
mod ports;
mod prefixes;
mod queue_barrier;
mod reorder_buffers;
mod routes;

mod snapshot;
mod table;
mod uplink;
mod workers;

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    time::{Duration, Instant},
};

use segue_api::{Function, GuestAddr, Locator, NetworkPrefix, channel::Tag};

use crate::ethernet;

pub use self::{
    absences::Absences,
    bucket::Bucket,
    errors::Errors,
    features::{Feature, Features},
    fib::{Fib, Neighbour, Resolution},
    learned::Via,
    locations::{Entry, Locations, Presence},
    path_mtu::{PathMtus, ProbeRequest},
    port::{HoldCounts, Port, ROUTER_ADDRESS, ROUTER_IPV4, ROUTER_MAC, WhenDown},
    ports::{HoldLimits, Ports, TooManyPorts},
    prefixes::PrefixTable,
    queue_barrier::QueueBarrier,
    reorder_buffers::ReorderBuffers,
    routes::{Path, PathList, PathListId, PathLists, RouteChanges, Routes},
    snapshot::QueueSnapshot,
    uplink::{Arrivals, Connection, NicId, Uplink, Uplinks, Wire},
    workers::{MAX_WORKERS, WorkerGroup},
};
pub use crate::meta::{
    Batch, Meta, NextHop, Origin, Packet, PortId, Resume, Side, UplinkId, WorkerId,
};
use crate::{
    gateway_probe::{GatewayState, Grade},
    graph::{self, DropReason},
    ip::{Prefixes, Problem},
    offload::SoftwareOffload,
    srv6::{Millis, Policy, StaticRoute, Steering},
    virtio::DeferredCopies,
};

/// What seldom changes while a forwarder runs.
#[derive(Clone)]
pub struct Settings {
    pub locator: Locator,
    /// The SIDs and interface addresses of the fabric, which guests and the outside may not reach.
    pub fabric: Prefixes,
    /// The sources of ICMP errors.
    pub address: Ipv6Addr,
    pub ipv4_address: Option<Ipv4Addr>,
    /// The source of encapsulated packets.
    pub tunnel_source: Ipv6Addr,
    /// A gateway's addresses on the outside at which a feature ends tunnels from other sites.
    pub tunnel_ends: Vec<Ipv6Addr>,
    /// The guests' MTU.
    pub mtu: u16,
    /// Packets from the fabric arrive by more than one queue.
    pub several_queues: bool,
    /// How many end markers follow the packets on a path that is left; up to 64.
    pub markers: u8,
}

/// The ways from a host to everything that is not a known VM.
#[derive(Clone, Default)]
pub struct Exits {
    /// For what may be for a VM. It is one gateway, so that one end marker can follow those packets
    /// once the VM's location is known.
    pub hairpin: Option<Policy>,
    /// Flows to the outside are spread over these.
    pub all: Vec<Policy>,
}

#[derive(Clone, Copy, Default)]
pub struct SidCounts {
    pub packets: u64,
    pub bytes: u64,
}

pub struct WorkerState {
    pub settings: Settings,
    pub steering: Steering,
    pub locations: Locations,
    /// Longest prefix first.
    pub routes: Vec<StaticRoute>,
    pub gateways: Exits,
    /// The addresses of the default network that may be VMs, and on a gateway also its routes.
    pub vm_prefixes: Prefixes,
    pub reorder_buffers: ReorderBuffers,
    pub ports: Ports,
    pub deferred: DeferredCopies,
    pub uplinks: Uplinks,
    pub fib: Fib,
    pub features: Features,
    pub errors: Errors,
    pub software_offload: SoftwareOffload,
    pub workers: WorkerGroup,
    pub queue_barrier: QueueBarrier,
    pub sids: [SidCounts; Function::ALL.len()],
    /// The worker takes in no packet, and writes to no guest.
    pub halted: bool,
    /// What a gateway says of itself, apart from what its routes show.
    pub gateway_state: GatewayState,
    /// Another gateway is open.
    pub is_backed: bool,
    pub absences: Absences,
    /// The packets that a predecessor had queued.
    pub restored: u64,
    /// The time at which the current round of polling began.
    pub now: Instant,
    pub millis: Millis,
    epoch: Instant,
}

impl graph::State for WorkerState {
    type Meta = Meta;

    #[inline]
    fn has_incomplete(&self) -> bool {
        self.deferred.count() > 0
    }

    #[inline]
    fn complete(&self, packet: &mut Packet) {
        self.deferred.complete(packet);
    }
}

impl WorkerState {
    /// How often held packets are checked for expiry while nothing else happens.
    const EXPIRY_CHECK: Duration = Duration::from_millis(100);
    /// How often a busy uplink or worker is asked again, and a paced release goes on.
    const TRANSMIT_RETRY: Duration = Duration::from_millis(1);

    pub fn new(settings: Settings, uplinks: Uplinks, fib: Fib, workers: WorkerGroup) -> Self {
        let now = Instant::now();
        Self {
            reorder_buffers: ReorderBuffers::new(workers.me, settings.markers),
            settings,
            steering: Steering::default(),
            locations: Locations::default(),
            routes: Vec::new(),
            gateways: Exits::default(),
            vm_prefixes: Prefixes::default(),
            ports: Ports::new(&workers),
            deferred: DeferredCopies::default(),
            uplinks,
            fib,
            features: Features::default(),
            errors: Errors::default(),
            software_offload: SoftwareOffload::default(),
            workers,
            queue_barrier: QueueBarrier::default(),
            sids: Default::default(),
            halted: false,
            gateway_state: GatewayState::default(),
            is_backed: false,
            absences: Absences::default(),
            restored: 0,
            now,
            millis: Millis::default(),
            epoch: now,
        }
    }

    pub fn set_time(&mut self, now: Instant) {
        self.now = now;
        self.millis = Millis(now.duration_since(self.epoch).as_millis() as u32);
    }

    /// Whether packets may come in from uplinks and guests in this round.
    #[inline]
    pub fn has_intake(&self) -> bool {
        !self.halted && !self.workers.is_congested()
    }

    /// How many packets may come out of a feature's queues now, on their way to guests or the fabric.
    pub fn room_to_release(&mut self) -> usize {
        let room = self.uplinks.room(Side::Fabric, self.millis).unwrap_or(usize::MAX);
        if self.workers.is_congested() { 0 } else { room }
    }

    /// Lends a feature's state to `work`, together with the rest.
    #[inline]
    pub fn with_feature<F: Feature + Default, R>(
        &mut self,
        work: impl FnOnce(&mut F, &mut Self) -> R,
    ) -> R {
        let mut own = self.features.take::<F>();
        let result = work(&mut own, self);
        self.features.put(own);
        result
    }

    /// The packets in every queue.
    pub fn held(&self) -> usize {
        self.ports.held()
            + self.fib.held()
            + self.reorder_buffers.held()
            + self.queue_barrier.held()
            + self.features.iter().map(Feature::held).sum::<usize>()
    }

    /// The configured route to `address`.
    #[inline]
    pub fn static_route(&self, address: GuestAddr) -> Option<Policy> {
        let index = self.routes.iter().position(|StaticRoute { network_prefix, .. }| {
            network_prefix.network == address.network && network_prefix.prefix.contains(address.ip)
        });
        index.map(|index| Policy::Static(index as u8))
    }

    /// Sets the way to a VM, which another worker decides on if it has a `home`. If that leaves a
    /// path, later packets will not overtake those on it.
    pub fn steer(
        &mut self,
        network_prefix: NetworkPrefix,
        policy: Option<Policy>,
        tag: Tag,
        presence: Presence,
        home: Option<WorkerId>,
    ) {
        self.set_time(Instant::now());
        let entry = self.locations.entry(network_prefix);
        // Before a host has a location, it sends by way of its gateway.
        let old = if entry.tag == Tag::default() { self.gateways.hairpin } else { entry.policy };
        // Even another SID of the same node may be hashed to another path or queue.
        let sid_changes = self.steering == Steering::EncapReduced && entry.tag != tag;
        let leaves = |old: &Policy| {
            entry.home.is_none() && (Some(*old) != policy || home.is_some() || sid_changes)
        };
        if let Some(old) = old.filter(leaves) {
            self.reorder_buffers.arm(network_prefix.key(), (old, entry.tag), self.millis);
            entry.has_reorder_buffer = true;
        }
        (entry.policy, entry.tag, entry.presence, entry.home) = (policy, tag, presence, home);
    }

    /// How fit this gateway is to take the guests' packets out.
    pub fn grade(&self) -> Grade {
        self.gateway_state.grade.max(self.fib.grade())
    }

    /// Tells the packet's sender of `problem`, where that is allowed, and names the drop.
    #[cold]
    pub fn reject(&mut self, packet: &mut Packet, problem: Problem) -> DropReason {
        self.deferred.complete(packet);
        let meta = packet.meta();
        let guest = self.ports.get_mut(meta.port).filter(|_| meta.origin == Origin::Guest);
        let limit = guest.map(|port| &mut port.error_limit);
        self.errors.report(packet, problem, limit, &self.settings, self.millis);
        problem.reason()
    }

    /// Asks guests and other workers to signal new work, and says how long the worker may wait for
    /// a signal. `None` is without limit.
    pub fn prepare_to_sleep(&mut self) -> Option<Duration> {
        let may_wait = self.ports.arm() & self.workers.arm();
        if !self.uplinks.flush() || self.workers.must_retry() {
            Some(Self::TRANSMIT_RETRY)
        } else if !may_wait
            || self.queue_barrier.held() > 0
            || !self.errors.is_empty()
            || self.features.iter().any(|feature| feature.has_work() || feature.has_input())
        {
            Some(Duration::ZERO)
        } else if self.ports.is_pacing() {
            Some(Self::TRANSMIT_RETRY)
        } else {
            (self.held() > 0 || self.ports.has_recalls()).then_some(Self::EXPIRY_CHECK)
        }
    }
}

impl Settings {
    /// By how much the uplinks are too small for a guest's frame with one VLAN tag, if the longest that
    /// they carry is `max_frame`.
    pub fn shortfall(&self, max_frame: usize) -> usize {
        (usize::from(self.mtu) + ethernet::HEADER_LEN + ethernet::TAG_LEN).saturating_sub(max_frame)
    }
}
