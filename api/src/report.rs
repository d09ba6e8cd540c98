//! What a forwarder tells of itself. Each worker's counters are read at one instant.

use std::{collections::BTreeMap, fmt, net::IpAddr};

use serde::{Deserialize, Serialize};

use crate::{Name, NetworkId, Packets, Prefix, Sid};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub totals: Totals,
    /// Summed over the workers.
    pub nodes: Vec<NodeReport>,
    pub workers: Vec<WorkerReport>,
    pub ports: Vec<PortReport>,
    pub uplinks: Vec<UplinkReport>,
    pub sids: Vec<SidReport>,
    /// The queues that are not ports', while they have packets.
    pub waits: Vec<WaitReport>,
    /// What the ports' queues take now.
    pub hold_bytes: u64,
    pub locations: u64,
    /// How often a path was changed without its end marker having returned.
    pub marker_timeouts: u64,
    /// Whether the controller's link is up.
    pub connected: bool,
    pub problems: Vec<ProblemReport>,
    /// What each reason means for which the graph has dropped packets.
    #[serde(default)]
    pub meanings: BTreeMap<String, String>,
}

/// Why something does not work as it should, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub cause: String,
    pub remedy: String,
    /// Traffic does not pass, or hardly.
    pub is_failure: bool,
}

impl Problem {
    pub fn failure(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into(), is_failure: true }
    }

    pub fn warning(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_failure: false, ..Self::failure(cause, remedy) }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProblemReport {
    /// `port`, `uplink` or `path`.
    pub kind: String,
    pub subject: String,
    #[serde(flatten)]
    pub problem: Problem,
}

impl Report {
    /// Packets dropped for `reason`, over all nodes.
    pub fn drops(&self, reason: &str) -> u64 {
        self.nodes.iter().filter_map(|node| node.drops.get(reason)).sum()
    }

    /// Place, reason and count of the drops in the graph and at the uplinks' sockets.
    pub fn all_drops(&self) -> impl Iterator<Item = (&str, &str, u64)> {
        let nodes = self.nodes.iter().map(|node| (&node.name, &node.drops));
        let sockets = self.uplinks.iter().map(|uplink| (&uplink.name, &uplink.socket_drops));
        (nodes.chain(sockets))
            .flat_map(|(place, drops)| drops.iter().map(|(why, &count)| (&**place, &**why, count)))
            .filter(|&(.., count)| count > 0)
    }
}

/// `received + generated = sent + held + dropped`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// From uplinks and guests, and from the process that handed over to this one.
    pub received: u64,
    /// ICMP errors, end markers, router advertisements, packet-outs, the further copies of a frame, and
    /// the further pieces of a packet that was cut.
    pub generated: u64,
    /// To uplinks, guests and OpenFlow controllers, and end markers that have returned.
    pub sent: u64,
    /// Waiting now, for a guest, a neighbour, an end marker, rules or another worker.
    pub held: u64,
    pub dropped: u64,
}

impl Totals {
    pub fn balanced(&self) -> bool {
        self.received + self.generated == self.sent + self.held + self.dropped
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeReport {
    pub name: String,
    pub vectors: u64,
    pub packets: u64,
    pub cycles: u64,
    pub drops: BTreeMap<String, u64>,
    /// What the node counts of its own.
    #[serde(default)]
    pub counters: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerReport {
    /// The CPU that it is pinned to.
    pub cpu: Option<usize>,
    /// From uplinks and guests.
    pub received: u64,
    /// Passed to the worker that has their port.
    pub handed_off: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortReport {
    pub vm: Name,
    pub link_up: bool,
    /// Why the port stopped using the guest's rings, if it did.
    pub fault: Option<String>,
    /// The worker that delivers to the guest.
    pub worker: usize,
    /// The queue pairs in use.
    pub queues: usize,
    /// Those that the guest's driver has accepted.
    pub offloads: Vec<String>,
    pub from_guest: u64,
    pub to_guest: u64,
    /// Of `from_guest`, those that were left to Segue to segment.
    pub unsegmented: u64,
    pub held: u64,
    /// The most packets that its queue takes now.
    pub hold_limit: u64,
    /// How long the oldest packet in the queue has waited.
    pub oldest_ms: u64,
    /// `hold`, `relay` or `drop`.
    pub when_down: String,
    /// Since the VM's last move from or to this host began, or else since the port opened.
    pub while_down: Packets,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UplinkReport {
    pub name: String,
    pub link_up: bool,
    pub mtu: usize,
    /// The tag that Segue itself puts on its frames.
    pub vlan: Option<u16>,
    /// Those that are open: the interface itself, a VLAN's parent, or a bond's members.
    pub nics: Vec<NicReport>,
    pub received: u64,
    pub sent: u64,
    /// Of those sent, the frames whose buffers the kernel still has.
    pub unsent: u64,
    /// Frames that were dropped between the NICs and the graph.
    pub socket_drops: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NicReport {
    pub name: String,
    /// False for a bond's member that is down or stands by.
    pub active: bool,
    /// XDP runs in the driver, and not in generic mode.
    pub native: bool,
    pub zero_copy: bool,
    pub multi_buffer: bool,
    pub queues: usize,
    /// Of its buffers, which are pinned.
    pub memory_bytes: u64,
    /// How often the kernel or the driver has found no free buffer.
    pub out_of_buffers: u64,
}

impl fmt::Display for NicReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = if self.native { "native" } else { "generic" };
        let copying = if self.zero_copy { "zero-copy" } else { "copy" };
        let buffers = if self.multi_buffer { ", multi-buffer" } else { "" };
        let state = if self.active { "" } else { ", standby" };
        write!(f, "{} ({mode}, {copying}{buffers}{state})", self.name)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SidReport {
    /// That of the default network. The counts are of all networks.
    pub sid: Sid,
    pub function: String,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WaitReport {
    /// `neighbour`, `end-marker`, `mapping` or `rules`.
    pub waiting_for: String,
    /// Of the next hop, or of the VM.
    pub address: IpAddr,
    pub held: u64,
    pub oldest_ms: u64,
}

/// Where a forwarder sends the packets for one address or prefix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocationReport {
    pub network: NetworkId,
    /// Absent until the controller has told the node of that network.
    #[serde(default)]
    pub network_name: Option<Name>,
    pub address: Prefix,
    /// In travel order. Empty for a VM that runs on this host.
    pub segments: Vec<Sid>,
    /// From `[[routes]]` in the configuration, and not a VM's.
    pub configured: bool,
}

/// A source or node of the graph.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GraphNode {
    pub name: String,
    pub is_source: bool,
    /// The node that each edge leads to; none where the packet leaves the graph.
    pub edges: BTreeMap<String, Option<String>>,
}

/// A forwarder has handed over to a new process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upgrade {
    pub pid: u32,
    pub version: String,
    /// For at most this long neither process forwarded, and packets waited in their rings.
    pub gap_us: u64,
    /// The queued packets that were handed over.
    pub held: u64,
}
