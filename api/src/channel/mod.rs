//! The control channel between a forwarder and the controller: an upgraded HTTP connection, dialled by the
//! forwarder, that carries one JSON message per line.
//!
//! Messages state how things are, not what has changed, and carry a revision or a time. So one
//! that is repeated or late does no harm, and a new connection needs nothing from the old one.

mod features;
mod qemu;
mod replica;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::features::open_enum;
pub use self::{
    features::{FeatureFields, FeatureMessage, Message},
    qemu::{Listening, QemuOrder, QemuOutcome},
    replica::{Change, Replica, StaleSnapshot},
};
use crate::{
    GuestAddr, Location, Locator, MoveId, Name, Network, NetworkId, NetworkPrefix, Packets, Prefix,
    Vm, sites::Crossing,
};

/// The value of the `Upgrade` header; it carries the protocol's version.
pub const PROTOCOL: &str = "segue-link/1";
/// Each end sends something this often, and hangs up on a silence of [`SILENCE`].
pub const HEARTBEAT: Duration = Duration::from_secs(1);
pub const SILENCE: Duration = Duration::from_secs(4);
/// The longest that a host takes over [`Order::Count`].
pub const COUNTING: Duration = Duration::from_secs(10);
/// The most VMs on other hosts that one host follows.
pub const MAX_FOLLOWED: usize = 65_536;

/// Counts the changes to all locations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// Counts the changes to one VM's location, and travels in the SRH of its packets. It wraps at 15
/// bits, and zero means that the sender has none. In a packet's notes, the 16th bit says that the
/// source of a move keeps a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag(pub u16);

impl Tag {
    pub const MAX: Self = Self(0x7fff);

    pub fn next(self) -> Self {
        Self((self.0 & Self::MAX.0) % Self::MAX.0 + 1)
    }

    pub fn of_a_copy(self) -> Self {
        Self(self.0 | !Self::MAX.0)
    }

    #[inline]
    pub fn is_of_a_copy(self) -> bool {
        self.0 > Self::MAX.0
    }

    #[inline]
    pub fn is_newer_than(self, other: Self) -> bool {
        self.0 != 0 && (other.0 == 0 || (self.0.wrapping_sub(other.0) << 1).cast_signed() > 0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub vm: Vm,
    pub network: NetworkId,
    pub location: Location<Locator>,
    pub revision: Revision,
    pub tag: Tag,
    /// For how much longer the receiver, which the VM has left, relays for stale senders.
    pub relay_ms: u32,
    /// The move that led to this location, for the log.
    pub cause: Option<MoveId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crossing: Option<Box<Crossing>>,
    /// Only the destination has said that the VM moves. So the source relays nothing unless its own
    /// QEMU migrates the VM, or has gone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unannounced: bool,
}

impl Placement {
    pub fn network_prefixes(&self) -> impl Iterator<Item = NetworkPrefix> {
        self.vm.network_prefixes(self.network)
    }

    /// Whether a QEMU that appears on `host` is served without asking the controller: the VM is
    /// there already, so this is no move.
    pub fn is_at_home(&self, host: Locator) -> bool {
        matches!(self.location, Location::Running { host: home } | Location::Moving { from: home, .. } if home == host)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateways {
    /// Those that are connected to the controller.
    pub locators: Vec<Locator>,
    /// Addresses in these may be VMs, whose locations are worth asking for.
    pub vm_prefixes: Vec<Prefix>,
    /// For a gateway: it is cordoned, and another can take its traffic.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_relieved: bool,
    /// To a gateway: others that are not cordoned have all its VM prefixes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_covered: bool,
}

/// Every VM that concerns a forwarder; it replaces whatever that knew. No other message comes
/// between its parts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub revision: Revision,
    pub placements: Vec<Placement>,
    /// Whether this is the first part, and whether the last.
    pub first: bool,
    pub last: bool,
}

impl Snapshot {
    const PART_LEN: usize = 256;

    /// Splits a whole snapshot, so that its receiver needs memory for only one part.
    pub fn parts(&self) -> impl Iterator<Item = Self> {
        let count = self.placements.len().div_ceil(Self::PART_LEN).max(1);
        let mut chunks = self.placements.chunks(Self::PART_LEN);
        (1..=count).map(move |number| Self {
            revision: self.revision,
            placements: chunks.next().unwrap_or_default().to_vec(),
            first: number == 1,
            last: number == count,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self", tag = "type", rename_all = "kebab-case")]
pub enum ToForwarder {
    Heartbeat,
    Snapshot(Snapshot),
    /// All of them.
    Networks {
        networks: Vec<Network>,
    },
    Gateways(Gateways),
    Place(Placement),
    Remove {
        vm: Name,
        revision: Revision,
    },
    /// For a host, and void unless it has the VM's location of this revision.
    Order {
        vm: Name,
        revision: Revision,
        order: Order,
    },
    #[serde(skip)]
    Feature(FeatureMessage),
}

open_enum!(ToForwarder: "heartbeat" | "snapshot" | "networks" | "gateways" | "place" | "remove" | "order");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "kebab-case")]
pub enum Order {
    /// M is in force: answer the QEMU that waits.
    Admit,
    /// Report any change that has not been reported yet.
    Probe {
        nonce: u64,
    },
    /// The VM gets this many packets a second; size its hold for that.
    Expect {
        rate: u32,
    },
    /// Report the packets of this move, once none is held any more or the guest has stopped taking them.
    Count {
        id: MoveId,
    },
    Qemu(QemuOrder),
}

/// What a host knows of a VM's QEMU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PortState {
    #[default]
    Absent,
    /// Connected, and its handshake is being held back.
    Waiting,
    /// Being served; its rings have not run yet.
    Ready,
    Running,
    /// Its rings have run, and are stopped.
    Stopped,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortReport {
    pub vm: Name,
    pub state: PortState,
    /// When the state began, in microseconds since 1970. Strictly rising on each host.
    pub since_us: u64,
    /// The memory that QEMU had shared by then.
    #[serde(default)]
    pub memory_mib: u32,
    /// Its QEMU was not migrating the VM when the state began.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keeps_vm: bool,
}

/// A forwarder's first message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// Every port that is not absent.
    pub ports: Vec<PortReport>,
    /// The host has just started and listens for its QEMUs, so a port that is missing above may
    /// only not have connected yet.
    pub incomplete: bool,
    /// It has been started since it was last in step, and so has lost whatever it held.
    #[serde(default)]
    pub is_fresh: bool,
    /// The addresses whose locations it has, and wants to keep.
    pub following: Vec<GuestAddr>,
    #[serde(flatten)]
    pub features: FeatureFields,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self", tag = "type", rename_all = "kebab-case")]
pub enum ToController {
    Heartbeat,
    Hello(Hello),
    /// Asks for another snapshot.
    Resend,
    /// The location of this revision, or a later one, is in force; or else `error` says why not.
    Placed {
        vm: Name,
        revision: Revision,
        error: Option<String>,
    },
    Port(PortReport),
    /// The answer to [`Order::Probe`]: every change up to now has been reported.
    Probed {
        vm: Name,
        nonce: u64,
    },
    /// A guest has sent to this address, whose location the host does not have.
    Follow {
        address: GuestAddr,
    },
    /// From the source of a move.
    Rate {
        vm: Name,
        rate: u32,
    },
    Counted {
        vm: Name,
        id: MoveId,
        packets: Packets,
    },
    Qemu {
        vm: Name,
        id: MoveId,
        outcome: QemuOutcome,
    },
    #[serde(skip)]
    Feature(FeatureMessage),
}

open_enum!(
    ToController: "heartbeat" | "hello" | "resend" | "placed" | "port" | "probed" | "follow" | "rate" | "counted" | "qemu"
);
