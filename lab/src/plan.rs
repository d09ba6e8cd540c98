//! The names and addresses in a lab.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
};

use anyhow::ensure;
use segue_api::{Function, Locator, Mac, Name, Network, NetworkId, Prefix, Role, Sid, Vm};
use serde::{Deserialize, Serialize};

use crate::{
    Link, routers,
    sites::{self, SITES},
    traffic::Family,
};

/// The guests' and the client's MTU, unless the options say otherwise.
pub const MTU: u16 = 1500;
/// Exactly enough for the tunnel of a move, so that a byte too many would show.
pub(crate) const FABRIC_MTU: u16 = MTU + 80;
pub(crate) const FABRIC_PREFIX: &str = "fc00::/16";
pub(crate) const VM_PREFIXES: [&str; 2] = ["2001:db8:1::/48", "198.51.100.0/24"];
/// The place whose bridge joins the guests' second NICs, for `lab exec`.
pub(crate) const CONSOLE: &str = "console";

const MAX_HOSTS: u16 = 16;
const MAX_VMS: u16 = 16;
pub(crate) const MAX_QUEUES: u16 = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Options {
    pub hosts: u16,
    pub vms: u16,
    /// One or two. Each has a client that sends through it.
    pub gateways: u16,
    /// Three controllers on three etcd members, rather than one on its own store.
    pub etcd: bool,
    /// Of each host and gateway, each of whose interfaces has as many queues.
    pub workers: u16,
    /// The CPU that the only worker of each is pinned to.
    pub cpu: Option<usize>,
    /// One or two, from each node to the fabric.
    pub uplinks: u16,
    /// The queue pairs of each guest.
    pub queues: u16,
    /// The VMs are put in pairs into two networks that have the same addresses.
    pub tenants: bool,
    /// The VMs are in a switched network: the odd ones on `s1`, and the even ones on `s2`.
    pub switched: bool,
    /// Three sites with a gateway and a host each, joined by LISP. `vm2` is in the third.
    pub sites: bool,
    /// The only guest is the control plane of a virtual router, which has three neighbours.
    pub router: bool,
    /// Of each guest.
    pub memory_mib: u32,
    /// Add a guest that routes between the outside and the fabric.
    pub linux: bool,
    /// Leave starting the guests to the caller.
    pub unbooted: bool,
    /// `vm1` gets a core before the other guests do.
    pub favour_vm1: bool,
    /// The guests have a web server and iperf3.
    pub servers: bool,
    /// The guests are for another switch, and do not wait for DHCP.
    pub foreign: bool,
    /// Segue listens on the vhost-user sockets, rather than QEMU.
    pub segue_listens: bool,
    /// More properties for the guests' `virtio-net-pci`, such as `guest_announce=off`.
    pub nic: Vec<String>,
    /// The guests' memory is not shared, as it must be.
    pub private_memory: bool,
    /// For hot-plugged memory, in each guest.
    pub dimm_slots: u16,
    /// Of the guests and the outside.
    pub mtu: u16,
    /// From each node to the fabric.
    pub link: Link,
    /// From this one on, hosts have QEMU and libvirt from Debian's backports.
    pub first_backported_host: Option<u16>,
    /// In an emulated machine: the daemons are the package's units, and their NICs are virtio-net.
    pub packaged: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            hosts: 2,
            vms: 1,
            gateways: 1,
            etcd: false,
            workers: 1,
            cpu: None,
            uplinks: 1,
            queues: 1,
            tenants: false,
            switched: false,
            sites: false,
            router: false,
            memory_mib: 256,
            linux: false,
            unbooted: false,
            favour_vm1: false,
            servers: false,
            foreign: false,
            segue_listens: false,
            nic: Vec::new(),
            private_memory: false,
            dimm_slots: 2,
            mtu: MTU,
            link: Link::default(),
            first_backported_host: None,
            packaged: false,
        }
    }
}

impl Options {
    pub(crate) fn fabric_mtu(&self) -> u16 {
        self.mtu + if self.switched || self.router { 114 } else { FABRIC_MTU - MTU }
    }

    /// Under emulation, QEMU 7.2 misses some writes during a migration if the size of memory is a
    /// multiple of 256 KiB, and the guest then crashes at the destination.
    pub(crate) fn memory_kib(&self) -> u32 {
        (self.memory_mib << 10) + 8
    }

    pub fn router() -> Self {
        Self { router: true, foreign: true, hosts: 3, ..Self::default() }
    }

    pub fn sites() -> Self {
        Self { sites: true, gateways: 3, hosts: 3, vms: 2, ..Self::default() }
    }
}

/// A host or gateway.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeInfo {
    pub name: Name,
    pub role: Role,
    /// Numbers its locator and its subnet.
    id: u16,
}

impl NodeInfo {
    pub fn locator(&self) -> Locator {
        format!("fc00:0:{:x}::/48", self.id).parse().expect("a /48 is a locator")
    }

    /// On its link to the fabric, the fabric is `::1` and the node `::2`.
    pub fn link_address(&self, end: u16) -> Ipv6Addr {
        self.uplink_address(0, end)
    }

    pub fn uplink_address(&self, uplink: u16, end: u16) -> Ipv6Addr {
        Ipv6Addr::new(0xfc00, 0xf, self.id, uplink, 0, 0, 0, end)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Guest {
    pub vm: Vm,
    pub first_host: Name,
    pub(crate) id: u16,
}

impl Guest {
    /// What Segue is told of it.
    pub(crate) fn registration(&self) -> Vm {
        match self.vm.port {
            Some(_) => Vm { ipv6: None, ipv4: None, ..self.vm.clone() },
            None => self.vm.clone(),
        }
    }

    pub(crate) fn console_address(&self) -> Ipv6Addr {
        Plan::console_address(self.id)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub name: Name,
    pub options: Options,
    pub nodes: Vec<NodeInfo>,
    pub guests: Vec<Guest>,
    pub(crate) linux: Option<Guest>,
    /// The `segue` binary.
    pub program: PathBuf,
    /// For each place, a process that lives in its namespaces.
    pub(crate) anchors: BTreeMap<String, u32>,
}

impl Plan {
    /// The places outside; the first sends through `gw1`, the second through `gw2`.
    pub const CLIENTS: [&str; 2] = ["client", "client2"];

    /// The place of the guest that routes, and its number on the outside.
    pub const LINUX: &str = "linux";
    pub(crate) const LINUX_OUTSIDE: u8 = 9;
    /// A node's interfaces to the fabric.
    pub const UPLINKS: [&str; 2] = ["eth0", "eth2"];
    pub(crate) const ROUTER_MAC: &str = "02:53:45:47:55:45";

    /// The outside is one subnet. `gw1` has number 1 and its client 2; `gw2` and its client follow.
    pub fn outside_address(number: u8, family: Family) -> IpAddr {
        match family {
            Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 0, number.into()).into(),
            Family::V4 => Ipv4Addr::new(203, 0, 113, number).into(),
        }
    }

    /// The guest that routes has a subnet and a locator, as a gateway does.
    pub(crate) fn linux_node() -> NodeInfo {
        NodeInfo {
            name: Self::LINUX.parse().expect("this is a name"),
            role: Role::Gateway,
            id: 0x300,
        }
    }

    /// What is routed to VM `id` among the tenants, and to no other.
    pub(crate) fn routed_prefix(id: u16) -> Prefix {
        format!("2001:db8:1:{id:x}::/64").parse().expect("this is a prefix")
    }

    pub(crate) fn tenants() -> [Network; 2] {
        [("red", 1), ("blue", 2)].map(|(name, id)| Self::network(name, id))
    }

    /// Nothing answers at its name servers' addresses.
    pub(crate) fn network(name: &str, id: u32) -> Network {
        let dns = Family::BOTH.map(|family| Self::outside_address(53, family)).into();
        let name = name.parse().expect("the lab's networks have names");
        Network { name, id: NetworkId(id), dns, domain: "lab.example".parse().ok(), topology: None }
    }

    /// On the controllers' link to the fabric, the fabric is `::1` and they are `::2`.
    pub fn controller_address(site: usize, end: u16) -> Ipv6Addr {
        Ipv6Addr::new(0xfc00, 0xf, 0x200 + site as u16, 0, 0, 0, 0, end)
    }

    pub fn sites(&self) -> &'static [sites::Site] {
        &SITES[..if self.options.sites { SITES.len() } else { 1 }]
    }

    /// The index of the site that a place is in.
    pub fn site_of(&self, place: &str) -> usize {
        let has =
            |it: &sites::Site| [it.fabric, it.controller, it.gateway, it.host].contains(&place);
        self.sites().iter().position(has).unwrap_or(0)
    }

    pub fn has_backports(&self, place: &str) -> bool {
        let host = self.nodes.iter().find(|it| it.name.as_str() == place && it.role == Role::Host);
        host.zip(self.options.first_backported_host).is_some_and(|(host, first)| host.id >= first)
    }

    pub fn clients(&self) -> &[&'static str] {
        &Self::CLIENTS[..if self.options.sites { 1 } else { self.options.gateways.into() }]
    }

    /// The names of the first site's controller processes.
    pub fn controllers(&self) -> &'static [&'static str] {
        if self.options.etcd {
            &["controller1", "controller2", "controller3"]
        } else {
            &["controller"]
        }
    }

    /// VMs are dealt out to the hosts in turn.
    pub(crate) fn new(lab: &Name, options: Options, program: PathBuf) -> anyhow::Result<Self> {
        let Options { hosts, vms, gateways, .. } = options;
        ensure!((1..=MAX_HOSTS).contains(&hosts), "a lab has 1 to {MAX_HOSTS} hosts, not {hosts}");
        ensure!(vms <= MAX_VMS, "a lab has at most {MAX_VMS} VMs, not {vms}");
        let name = |kind: &str, number: u16| format!("{kind}{number}").parse::<Name>();
        ensure!(
            options.sites || (1..=2).contains(&gateways),
            "a lab has 1 or 2 gateways, not {gateways}"
        );
        for (count, what) in [(options.workers, "workers"), (options.queues, "queue pairs")] {
            ensure!(
                (1..=MAX_QUEUES).contains(&count),
                "a lab has 1 to {MAX_QUEUES} {what}, not {count}"
            );
        }
        ensure!(
            (1280..=9000).contains(&options.mtu),
            "a lab's MTU is 1280 to 9000, not {}",
            options.mtu
        );
        ensure!(!options.tenants || vms <= 4, "the tenants have at most 4 VMs, not {vms}");
        let mut nodes = Vec::new();
        for id in 1..=gateways {
            nodes.push(NodeInfo { name: name("gw", id)?, role: Role::Gateway, id: 0x100 + id });
        }
        for id in 1..=hosts {
            nodes.push(NodeInfo { name: name("host", id)?, role: Role::Host, id });
        }
        let mut guests = Vec::new();
        for id in 1..=vms {
            let mut vm = Vm::new(name("vm", id)?, Mac([0x52, 0x54, 0, 0, 1, id as u8]));
            let mut number = id;
            if options.tenants {
                number = 2 - id % 2;
                vm.network = Self::tenants()[usize::from(id > 2)].name.clone();
                vm.addresses.push(Self::routed_prefix(id));
            }
            vm.ipv6 = Some(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, number));
            (vm.ipv4, vm.memory_mib) =
                (Some(Ipv4Addr::new(198, 51, 100, number as u8)), options.memory_mib);
            let mut host = 1 + (id - 1) % hosts;
            if options.switched {
                vm.network = crate::switches::ensemble().name;
                vm.port = Some(Box::new(format!("s{}:{id}", 2 - id % 2).parse()?));
                host = host.min(2 - id % 2);
            }
            if options.router {
                (vm.name, vm.ipv6, vm.ipv4) = (routers::ROUTER.parse()?, None, None);
            }
            if options.sites && id == 2 {
                (vm.ipv6, vm.ipv4, host) =
                    ("2001:db8:3::2".parse().ok(), "192.0.2.2".parse().ok(), 3);
            }
            guests.push(Guest { vm, first_host: name("host", host)?, id });
        }
        let ipv6 = Some(Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 1));
        let vm = Vm { ipv6, ..Vm::new(Self::linux_node().name, Mac::default()) };
        let linux =
            options.linux.then_some(Guest { vm, first_host: "fabric".parse()?, id: MAX_VMS + 1 });
        Ok(Self {
            name: lab.clone(),
            options,
            nodes,
            guests,
            linux,
            program,
            anchors: BTreeMap::new(),
        })
    }

    pub(crate) fn places(&self) -> Vec<String> {
        let nodes = self.nodes.iter().map(|node| node.name.as_str());
        let routers = [sites::XTR, sites::MAPPER].into_iter().filter(|_| self.options.sites);
        let routers = routers.chain(
            routers::NEIGHBOURS.map(|it| it.place).into_iter().filter(|_| self.options.router),
        );
        let of_sites = self.sites().iter().flat_map(|site| [site.fabric, site.controller]);
        let fixed = self.clients().iter().copied().chain(routers).chain(["outside", CONSOLE]);
        fixed.chain(of_sites).chain(nodes).map(str::to_owned).collect()
    }

    /// The bridge is number 0.
    pub(crate) fn console_address(id: u16) -> Ipv6Addr {
        Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 1, id)
    }
}

/// What `segue lab up` prints.
#[derive(Serialize)]
pub struct Summary {
    pub vms: Vec<VmSummary>,
    pub nodes: Vec<NodeSummary>,
    pub client: IpAddr,
    pub client_ipv4: IpAddr,
    /// Configuration, sockets and logs.
    pub directory: PathBuf,
}

#[derive(Serialize)]
pub struct VmSummary {
    #[serde(flatten)]
    pub vm: Vm,
    pub host: Name,

    pub mtu: u16,
}

#[derive(Serialize)]
pub struct NodeSummary {
    pub name: Name,
    pub pid: Option<u32>,
    pub address: Ipv6Addr,
    pub sids: Sids,
}

#[derive(Serialize)]
pub struct Sids {
    pub fw: Sid,
    pub fwp: Sid,
    pub bfw: Sid,
}

impl From<Locator> for Sids {
    fn from(locator: Locator) -> Self {
        let [fw, fwp, bfw] =
            [Function::Fw, Function::Fwp, Function::Bfw].map(|function| locator.sid(function));
        Self { fw, fwp, bfw }
    }
}
