//! The things the controller keeps: nodes, VMs and their locations.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Locator, Mac, Mode, Move, MoveId, Name, Network, NetworkId, NetworkPrefix, Prefix,
    topology::SwitchPort,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Host,
    Gateway,
}

/// What a drain may fill a host up to. Where a number is absent there is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Capacity {
    pub vms: Option<u32>,
    pub memory_mib: Option<u32>,
    /// Of its VMs, how many may be routers, and what those may forward together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routers: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mbps: Option<u32>,
}

impl Capacity {
    /// How many data planes of appliances, such as routers, the host may have.
    pub fn appliances(&self) -> Option<u32> {
        self.routers
    }
}

/// A host or gateway.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Node {
    pub name: Name,
    pub role: Role,
    pub locator: Locator,
    /// Of a host.
    #[serde(default)]
    pub capacity: Capacity,
    /// Of a gateway.
    #[serde(default)]
    pub vm_prefixes: Vec<Prefix>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub node: Node,
    pub connected: bool,
    /// No plan sends anything to it, and no host uses it as a gateway.
    #[serde(default)]
    pub cordoned: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Vm {
    pub name: Name,
    #[serde(default = "Network::default_name")]
    pub network: Name,
    #[serde(default)]
    #[schema(value_type = Option<String>, format = Ipv6)]
    pub ipv6: Option<Ipv6Addr>,
    #[serde(default)]
    #[schema(value_type = Option<String>, format = Ipv4)]
    pub ipv4: Option<Ipv4Addr>,
    /// Further addresses, and prefixes that are routed to it.
    #[serde(default)]
    pub addresses: Vec<Prefix>,
    pub mac: Mac,
    /// In a switched network, where it is plugged in. Segue then knows none of its addresses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<Box<SwitchPort>>,
    /// What it takes of a host's capacity.
    #[serde(default)]
    pub memory_mib: u32,
    /// A drain keeps the VMs of one group on different hosts.
    #[serde(default)]
    pub group: Option<Name>,
}

impl Vm {
    pub const MAX_ADDRESSES: usize = 16;

    /// One in the default network that has no address yet.
    pub fn new(name: Name, mac: Mac) -> Self {
        let (ipv6, ipv4, addresses, memory_mib, group) = Default::default();
        Self {
            name,
            network: Network::default_name(),
            ipv6,
            ipv4,
            addresses,
            mac,
            port: None,
            memory_mib,
            group,
        }
    }

    /// Everything that it owns.
    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        let first = [self.ipv6.map(IpAddr::V6), self.ipv4.map(IpAddr::V4)].into_iter().flatten();
        first.map(Prefix::from).chain(self.addresses.iter().copied())
    }

    /// What a VM in a switched network is found by.
    pub fn port_address(&self) -> Option<Ipv6Addr> {
        self.port.as_ref().map(|_| self.mac.port_address())
    }

    /// What it is found by, given the id of its network.
    pub fn network_prefixes(&self, network: NetworkId) -> impl Iterator<Item = NetworkPrefix> {
        let port = self.port_address().map(|address| IpAddr::V6(address).into());
        self.prefixes().chain(port).map(move |prefix| NetworkPrefix { network, prefix })
    }
}

/// Where a VM is. People know a host `H` by name, forwarders by locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum Location<H> {
    /// `R(host)`.
    Running { host: H },
    /// `M(from, to)`.
    Moving { from: H, to: H, mode: Mode },
}

impl<H: PartialEq> Location<H> {
    /// The host at which packets for the VM end up when no other takes them.
    pub fn last_host(&self) -> &H {
        match self {
            Self::Running { host } | Self::Moving { to: host, .. } => host,
        }
    }

    pub fn hosts(&self) -> impl Iterator<Item = &H> {
        let from = if let Self::Moving { from, .. } = self { Some(from) } else { None };
        from.into_iter().chain([self.last_host()])
    }

    pub fn includes(&self, host: &H) -> bool {
        self.hosts().any(|own| own == host)
    }

    pub fn try_map<T>(&self, convert: impl Fn(&H) -> Option<T>) -> Option<Location<T>> {
        Some(match self {
            Self::Running { host } => Location::Running { host: convert(host)? },
            Self::Moving { from, to, mode } => {
                Location::Moving { from: convert(from)?, to: convert(to)?, mode: *mode }
            }
        })
    }
}

impl<H: fmt::Display> fmt::Display for Location<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Running { host } => write!(f, "R({host})"),
            Self::Moving { from, to, .. } => write!(f, "M({from},{to})"),
        }
    }
}

/// What a VM's QEMU does, as its port shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum VmState {
    /// It has a QEMU, whose guest has not started its NIC.
    Starting,
    Running,
    /// The guest is paused, or has stopped its NIC.
    Paused,
    ShutDown,
    /// Its host is away.
    Unknown,
}

impl fmt::Display for VmState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Paused => "paused",
            Self::ShutDown => "shut down",
            Self::Unknown => "unknown",
        })
    }
}

/// A registered VM and what is known of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VmStatus {
    #[serde(flatten)]
    pub vm: Vm,
    /// Absent until the VM has first been seen on a host, and once another site has it. In a move
    /// between sites, a gateway stands for the other one.
    pub location: Option<Location<Name>>,
    /// The other site, while the VM moves to or from it and while this site relays to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<Name>,
    /// Absent while it has no location.
    #[serde(default)]
    pub state: Option<VmState>,
    /// The move that is under way.
    pub moving: Option<MoveId>,
    /// The hosts on which further copies of the VM are running. They get no traffic.
    pub duplicates: Vec<Name>,
}

/// What the event stream carries: the new state of whatever has changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    Node(NodeStatus),
    NodeRemoved { name: Name },
    Network(Network),
    NetworkRemoved { name: Name },
    Vm(VmStatus),
    VmRemoved { name: Name },
    Move(Move),
}

/// The body of `POST /v1/vms`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewVm {
    #[serde(flatten)]
    pub vm: Vm,
    /// Where it will start. Needed only if that host listens on its vhost-user sockets.
    #[serde(default)]
    pub host: Option<Name>,
    /// Take addresses that are in no gateway's `vm_prefixes`.
    #[serde(default)]
    pub force: bool,
}
