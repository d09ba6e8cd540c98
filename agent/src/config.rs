//! The `[node]` table of a host's or gateway's configuration.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::Range,
    path::{Path, PathBuf},
};

use rustix::thread::CpuSet;
use segue_api::{
    Locator, Name, Node, Prefix, Role,
    config::{ConfigError, ConfigFile, Spanned, unspanned},
    is_routable,
};
use segue_forwarder::{
    ipv6,
    kernel::{Interface, Kind},
    srv6::{Policy, Steering},
    state::{HoldLimits, MAX_WORKERS},
    xdp,
};
use segue_transport::{
    client::{Client, Endpoint},
    renewal::NodeIdentity,
    socket,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{RouteSection, routes::Route};

/// Every packet from the outside is compared with each of these.
const MAX_FABRIC_PREFIXES: usize = 8;
const MAX_UPLINKS: usize = 8;
const MAX_CONTROLLERS: usize = 9;
const MAX_GUEST_MTU: u16 = 9000;

/// The settings that only a restart changes, by key.
pub type Fixed = BTreeMap<String, Value>;

/// As written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeSection {
    name: Name,
    locator: Spanned<Locator>,
    fabric: Spanned<Vec<Prefix>>,
    uplinks: Spanned<Vec<Spanned<String>>>,
    mtu: Option<Spanned<u16>>,
    #[serde(default)]
    steering: Steering,
    workers: Option<Spanned<usize>>,
    cpus: Option<Spanned<Vec<usize>>>,
    controllers: Option<Spanned<Vec<Endpoint>>>,
    identity: Option<Spanned<PathBuf>>,
    renewed_identity: Option<PathBuf>,
    socket: Option<PathBuf>,
    tables: Option<PathBuf>,
    metrics: Option<SocketAddr>,
}

/// As checked against this machine. A role fills in `hold` and its part of `node`.
#[derive(Clone)]
pub struct NodeConfig {
    /// How the node presents itself to the controller.
    pub node: Node,
    pub fabric: Vec<Prefix>,
    pub uplinks: Vec<Interface>,
    pub outside: Option<Interface>,
    /// The addresses and UDP ports there at which features end tunnels.
    pub tunnel_ends: Vec<(Ipv6Addr, u16)>,
    /// The first that the uplinks have in the fabric.
    pub address: Ipv6Addr,
    pub mtu: u16,
    pub steering: Steering,
    pub(crate) routes: Vec<Route>,
    pub hold: HoldLimits,
    /// For each worker, the CPU that it is pinned to.
    pub cpus: Vec<Option<usize>>,
    pub controller: Client,
    pub socket: PathBuf,
    pub tables: PathBuf,
    pub metrics: Option<SocketAddr>,
    /// The keys of the role and of its features that only a restart changes.
    pub fixed: Vec<(&'static str, Value)>,
}

impl NodeConfig {
    /// The sources of its ICMP errors.
    pub(super) fn error_sources(&self) -> (Ipv6Addr, Option<Ipv4Addr>) {
        let outside = self.outside.as_ref();
        let ipv6 = outside.and_then(|it| it.addresses.first().copied()).unwrap_or(self.address);
        (ipv6, outside.and_then(|it| it.ipv4_address))
    }

    /// Each interface, and the largest `mtu` that it allows on this kernel.
    pub fn largest_guest_mtus(&self) -> impl Iterator<Item = (&Interface, usize)> {
        let fabric = self.uplinks.iter().map(|uplink| (uplink, Policy::MAX_OVERHEAD));
        fabric.chain(self.outside.iter().map(|outside| (outside, 0))).map(|(it, overhead)| {
            (it, (it.mtu.min(longest_packet(it)) - overhead).min(MAX_GUEST_MTU.into()))
        })
    }

    /// The settings that only a restart changes. Their names are part of the hand-over format.
    pub(super) fn all_fixed(&self) -> Fixed {
        let names = |all: &[Interface]| all.iter().map(|it| it.name.as_str()).collect();
        let own = [
            ("name", json!(self.node.name)),
            ("locator", json!(self.node.locator)),
            ("fabric", json!(self.fabric)),
            ("uplinks", names(&self.uplinks)),
            ("interface", names(self.outside.as_slice())),
            ("mtu", json!(self.mtu)),
            ("workers", json!(self.cpus.len())),
            ("cpus", json!(self.cpus)),
            ("socket", json!(self.socket)),
            ("tables", json!(self.tables)),
            ("metrics", json!(self.metrics)),
        ];
        own.into_iter()
            .chain(self.fixed.clone())
            .map(|(key, value)| (key.to_owned(), value))
            .collect()
    }
}

impl NodeSection {
    pub fn check(
        self,
        role: Role,
        outside: Option<&Spanned<String>>,
        routes: Vec<RouteSection>,
        file: &ConfigFile,
    ) -> Result<NodeConfig, ConfigError> {
        let (locator, fabric) = (*self.locator.get_ref(), self.fabric.get_ref());
        if fabric.len() > MAX_FABRIC_PREFIXES || fabric.iter().any(|prefix| prefix.is_ipv4()) {
            let message = format!("fabric takes up to {MAX_FABRIC_PREFIXES} prefixes, all IPv6");
            return Err(file.error(self.fabric.span(), message));
        }
        if !fabric.iter().any(|prefix| prefix.mapped().contains(&locator.prefix())) {
            let message = format!(
                "locator {locator} is in none of the fabric prefixes, so guests could address its SIDs"
            );
            return Err(file.error(self.locator.span(), message));
        }
        let mtu = self.mtu.clone().unwrap_or(unspanned(1500));
        let mtu = file.within("mtu", &mtu, ipv6::MIN_MTU as u16, MAX_GUEST_MTU)?;
        let cpus = self.cpus(file)?;
        let (uplinks, address) = self.uplinks(file, mtu)?;
        let outside = outside.map(|name| find_interface(file, "interface", name, mtu, 0));
        let (outside, controller) = (outside.transpose()?, self.controller(file)?);
        let (capacity, vm_prefixes) = Default::default();
        let socket = self.socket.unwrap_or_else(|| socket::FORWARDER.into());
        let mut config = NodeConfig {
            node: Node { name: self.name, role, locator, capacity, vm_prefixes },
            fabric: self.fabric.into_inner(),
            uplinks,
            outside,
            tunnel_ends: Vec::new(),
            fixed: Vec::new(),
            address,
            mtu,
            steering: self.steering,
            routes: Vec::new(),
            hold: HoldLimits::default(),
            cpus,
            controller,
            tables: self
                .tables
                .map_or_else(|| socket.with_added_extension("tables"), |it| file.beside(&it)),
            socket,
            metrics: self.metrics,
        };
        config.routes = super::routes::check(routes, &config, file)?;
        Ok(config)
    }

    fn cpus(&self, file: &ConfigFile) -> Result<Vec<Option<usize>>, ConfigError> {
        let count =
            self.workers.as_ref().map(|count| file.within("workers", count, 1, MAX_WORKERS));
        let count = count.transpose()?;
        let Some(written) = &self.cpus else { return Ok(vec![None; count.unwrap_or(1)]) };
        let (cpus, refuse) = (written.get_ref(), |why| Err(file.error(written.span(), why)));
        if !(1..=MAX_WORKERS).contains(&cpus.len()) || count.is_some_and(|it| it != cpus.len()) {
            return refuse(format!("cpus needs one CPU for each worker, and 1 to {MAX_WORKERS}"));
        }
        for (index, &cpu) in cpus.iter().enumerate() {
            if cpus[..index].contains(&cpu) {
                return refuse(format!("CPU {cpu} is listed twice"));
            }
            if cpu >= CpuSet::MAX_CPU
                || !Path::new(&format!("/sys/devices/system/cpu/cpu{cpu}")).exists()
            {
                return refuse(format!("this machine has no CPU {cpu}"));
            }
        }
        Ok(cpus.iter().copied().map(Some).collect())
    }

    fn uplinks(
        &self,
        file: &ConfigFile,
        mtu: u16,
    ) -> Result<(Vec<Interface>, Ipv6Addr), ConfigError> {
        let mut uplinks = Vec::<Interface>::new();
        for name in self.uplinks.get_ref() {
            let uplink = find_interface(file, "uplink", name, mtu, Policy::MAX_OVERHEAD)?;
            if uplinks.iter().any(|other| other.index == uplink.index) {
                return Err(file.error(name.span(), format!("{:?} is listed twice", uplink.name)));
            }
            uplinks.push(uplink);
        }
        let refuse = |message: String| file.error(self.uplinks.span(), message);
        file.counted("uplinks", &self.uplinks, [1, MAX_UPLINKS])?;
        let is_in_fabric = |ip: &_| self.fabric.get_ref().iter().any(|prefix| prefix.contains(*ip));
        let mut addresses = uplinks.iter().flat_map(|uplink| uplink.addresses.iter().copied());
        let address = addresses.find(is_in_fabric).ok_or_else(|| {
            refuse("no uplink has an IPv6 address in a fabric prefix; give one an address, or add its prefix to fabric".into())
        })?;
        Ok((uplinks, address))
    }

    fn controller(&self, file: &ConfigFile) -> Result<Client, ConfigError> {
        let local = || unspanned(vec![Endpoint::Unix(socket::CONTROLLER.into())]);
        let endpoints = self.controllers.clone().unwrap_or_else(local);
        file.counted("controllers", &endpoints, [1, MAX_CONTROLLERS])?;
        let span = self.identity.as_ref().map_or(endpoints.span(), Spanned::span);
        let renewed = match &self.renewed_identity {
            Some(path) => file.beside(path),
            None => format!("/var/lib/segue/{}.renewed.pem", self.name).into(),
        };
        let client = match self.identity.as_ref().map(|path| file.beside(path.get_ref())) {
            Some(given) if given == renewed => {
                return Err(file.error(span, "renewed_identity must be another file than identity"));
            }
            Some(given) => Client::of_node(endpoints.into_inner(), NodeIdentity { given, renewed }),
            None => Client::new(endpoints.into_inner(), None),
        };
        client.map_err(|error| file.error(span, error))
    }
}

/// The longest IP packet that AF_XDP carries on an interface, whatever its MTU.
fn longest_packet(interface: &Interface) -> usize {
    match xdp::has_multi_buffer() {
        true => segue_forwarder::ethernet::MAX_MTU,
        false => xdp::single_buffer_mtu(matches!(interface.kind, Kind::Vlan { .. })),
    }
}

/// The interface that `key` names. It must carry guests' packets of `mtu` bytes plus `overhead`.
fn find_interface(
    file: &ConfigFile,
    key: &str,
    name: &Spanned<String>,
    mtu: u16,
    overhead: usize,
) -> Result<Interface, ConfigError> {
    let error =
        |problem: String| file.error(name.span(), format!("{key} {:?} {problem}", name.get_ref()));
    let unknown = |cause| error(format!("cannot be looked up: {cause}"));
    let all = Interface::all().map_err(unknown)?;
    let Some(found) = all.iter().find(|interface| interface.name == *name.get_ref()) else {
        let names: Vec<_> = all.iter().map(|interface| interface.name.as_str()).collect();
        return Err(error(format!("does not exist (found: {})", names.join(", "))));
    };
    let needed = usize::from(mtu) + overhead;
    let longest = longest_packet(found);
    if needed > longest {
        return Err(error(format!(
            "carries packets of up to {longest} bytes on this kernel, which allows guests an mtu \
             of {}; an mtu of {mtu} needs multi-buffer AF_XDP, from Linux 6.6",
            longest - overhead
        )));
    }
    if !(needed..=segue_forwarder::ethernet::MAX_MTU).contains(&found.mtu) {
        return Err(error(format!(
            "has MTU {}; it needs at least {needed} ({mtu} for guests and {overhead} for SRv6) \
             and at most {}: ip link set {} mtu {}",
            found.mtu,
            segue_forwarder::ethernet::MAX_MTU,
            found.name,
            found.mtu.clamp(needed, segue_forwarder::ethernet::MAX_MTU)
        )));
    }
    if let Some(bond) = all.iter().find(|it| Some(it.index) == found.master)
        && matches!(bond.kind, Kind::Bond { .. })
    {
        return Err(error(format!("is a member of the bond {}; name that instead", bond.name)));
    }
    Ok(found.clone())
}

/// Refuses a prefix that a gateway could not take from its kernel without cutting that off.
pub fn check_taken(
    file: &ConfigFile,
    span: Range<usize>,
    prefix: Prefix,
    outside: &Interface,
) -> Result<(), ConfigError> {
    let ipv4 = outside.ipv4_address.map(|address| address.to_ipv6_mapped());
    let own = outside.addresses.iter().copied().chain(ipv4).find(|&own| prefix.contains(own));
    let message = match own {
        Some(own) => {
            format!("{prefix} contains {}, the address of {}", own.to_canonical(), outside.name)
        }
        None if is_routable(prefix.first()) && is_routable(prefix.last()) => return Ok(()),
        None => format!("{prefix} contains addresses that cannot be routed"),
    };
    Err(file.error(span, message))
}
