//! The notes that travel with a packet, and the ids in them.

use segue_api::{Mac, NetworkId, channel::Tag};
use serde::{Deserialize, Serialize};

use crate::{graph, offload::Offload, srv6::Policy};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PortId(pub u16);

impl PortId {
    /// The worker that delivers to this port, of `count` workers.
    #[inline]
    pub fn home(self, count: usize) -> WorkerId {
        WorkerId(if count == 1 { 0 } else { (usize::from(self.0) % count) as u8 })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerId(pub u8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Side {
    #[default]
    Fabric,
    Outside,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Fabric, Self::Outside];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UplinkId(pub u8);

#[derive(Clone, Copy, Debug, Default)]
pub struct NextHop {
    pub uplink: UplinkId,
    pub mac: Mac,
}

#[derive(Clone, Copy)]
pub struct DeferredCopyId(pub(crate) u8);

pub type Packet = graph::Packet<Meta>;

pub type Batch<'a> = graph::Batch<'a, Meta>;

/// Where a packet entered this node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Fabric,
    Outside,
    /// From the outside, in a tunnel that a feature has ended, and whose sender it has checked.
    Tunnel,
    Guest,
    /// From a guest whose port carries whole Ethernet frames.
    Frame,
    /// Made here.
    Local,
    /// Has waited in a reorder buffer, after passing every other check.
    ReorderBuffer,
    /// Has waited in a feature's queue, and returns to that feature's node.
    Released,
}

crate::edges! {
    /// The node at which another worker goes on with a packet.
    #[derive(Default)]
    pub enum Resume { LocalSid, Barrier, Fwp, #[default] Locate, MarkerReturn, PortOutput }
}

/// What earlier nodes found out about a packet.
#[derive(Clone, Copy, Default)]
pub struct Meta {
    pub origin: Origin,
    /// The packet begins with an Ethernet header.
    pub framed: bool,
    pub network: NetworkId,
    pub offload: Offload,
    /// The payload is still in the memory of the guest that sent it.
    pub deferred_copy: Option<DeferredCopyId>,
    /// The port that the packet came from, and later the one it goes to.
    pub port: PortId,
    /// The port that a guest's packet came from.
    pub sender: PortId,
    /// The packet is for the port here, if there is one, even while its link is down.
    pub stays: bool,
    pub policy: Option<Policy>,
    /// Of the SRH that the packet came with, and later of the one it gets.
    pub tag: Tag,
    /// The side that the packet is to leave by.
    pub side: Side,
    pub next_hop: NextHop,
    /// Where a packet that is handed off goes.
    pub worker: WorkerId,
    pub resume: Resume,
    /// How many workers an end marker has visited.
    pub visits: u8,
    /// The packet's number in a trace, or zero.
    pub trace: u16,
    pub captured: bool,
}

const _: () = assert!(size_of::<Meta>() <= 52, "the notes share a cache line with the lengths");

impl Meta {
    #[inline]
    pub fn hand_to(&mut self, worker: WorkerId, resume: Resume) {
        (self.worker, self.resume) = (worker, resume);
    }
}
