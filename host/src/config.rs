//! A host's configuration file.

use std::{net::Ipv6Addr, path::PathBuf};

use segue_agent::{NodeConfig, NodeSection, RouteSection};
use segue_api::{
    Capacity, Name, Role,
    config::{ConfigError, ConfigFile, Spanned, unspanned},
};
use segue_forwarder::{state::HoldLimits, vhost::SocketMode, virtio::FeatureSet};
use serde::Deserialize;
use serde_json::json;

/// A socket's path has at most 107 bytes, and ends in a VM's name and an extension.
const MAX_DIRECTORY_LEN: usize = 107 - Name::MAX_LEN - "/.sock".len();

/// Whom the command that starts a QEMU runs as.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LaunchUser {
    #[default]
    Vm,
    /// For a command that has something else start QEMU.
    Daemon,
}

/// How the host meets its QEMUs.
pub struct QemuSettings {
    /// Where their sockets are.
    pub directory: PathBuf,
    pub mode: SocketMode,
    /// Where they listen for a migration.
    pub address: Ipv6Addr,
    /// The command that starts one to receive a VM; may be empty.
    pub launch: Vec<String>,
    pub launch_user: LaunchUser,
    /// The further groups of a VM's user.
    pub launch_groups: Vec<String>,
    /// The seconds between router advertisements that no guest asked for; zero for none.
    pub advertise_s: u64,
    pub features: FeatureSet,
    /// No guest can turn off the offloads that it has negotiated for receiving.
    pub receive_offloads: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    node: NodeSection,
    #[serde(default)]
    ports: PortsSection,
    #[serde(default)]
    hold: HoldSection,
    #[serde(default)]
    capacity: Capacity,
    #[serde(default)]
    routes: Vec<RouteSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
struct PortsSection {
    directory: Spanned<PathBuf>,
    mode: SocketMode,
    launch: Vec<String>,
    launch_user: LaunchUser,
    launch_groups: Vec<String>,
    advertise_s: Spanned<u64>,
    features: FeatureSet,
    receive_offloads: bool,
}

impl Default for PortsSection {
    fn default() -> Self {
        Self {
            directory: unspanned("/run/segue/vms".into()),
            mode: SocketMode::default(),
            launch: Vec::new(),
            launch_user: LaunchUser::default(),
            launch_groups: Vec::new(),
            advertise_s: unspanned(300),
            features: FeatureSet::default(),
            receive_offloads: false,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct HoldSection {
    packets: Option<Spanned<usize>>,
    pause_ms: Option<Spanned<u32>>,
    memory_mib: Option<Spanned<usize>>,
    expiry_ms: Option<Spanned<u32>>,
    release_rate: Option<Spanned<u32>>,
}

impl HoldSection {
    fn check(self, file: &ConfigFile) -> Result<HoldLimits, ConfigError> {
        let default = HoldLimits::default();
        let packets = file.if_within("packets", &self.packets, 1, 1 << 24)?;
        let pause_ms = file.if_within("pause_ms", &self.pause_ms, 0, 3_600_000)?;
        let memory_mib = file.if_within("memory_mib", &self.memory_mib, 1, 1 << 20)?;
        Ok(HoldLimits {
            packets: packets.unwrap_or(default.packets),
            pause_ms: pause_ms.unwrap_or(default.pause_ms),
            grows: pause_ms.is_none(),
            bytes: memory_mib.map_or(default.bytes, |mib| mib << 20),
            expiry_ms: file.if_within("expiry_ms", &self.expiry_ms, 1, 3_600_000)?,
            release_rate: file.if_within("release_rate", &self.release_rate, 0, 100_000_000)?,
        })
    }
}

/// `tables` are the features'.
pub fn load(file: &ConfigFile, tables: &[&str]) -> Result<(NodeConfig, QemuSettings), ConfigError> {
    let Written { node, ports, hold, capacity, routes } = file.parse_except(tables)?;
    let len = ports.directory.get_ref().as_os_str().len();
    if len > MAX_DIRECTORY_LEN {
        let message = format!(
            "directory has {len} bytes; sockets in it need it to have at most {MAX_DIRECTORY_LEN}"
        );
        return Err(file.error(ports.directory.span(), message));
    }
    let mut node = node.check(Role::Host, None, routes, file)?;
    let machine = rustix::system::sysinfo();
    let machine_mib = ((machine.totalram * u64::from(machine.mem_unit)) >> 20) as u32;
    let memory_mib = capacity.memory_mib.or(Some(machine_mib));
    node.node.capacity = Capacity { memory_mib, ..capacity };
    node.hold = hold.check(file)?;
    let qemu = QemuSettings {
        advertise_s: file.within("advertise_s", &ports.advertise_s, 4, 1800)?,
        directory: ports.directory.into_inner(),
        mode: ports.mode,
        address: node.address,
        launch: ports.launch,
        launch_user: ports.launch_user,
        launch_groups: ports.launch_groups,
        features: ports.features,
        receive_offloads: ports.receive_offloads,
    };
    node.fixed = vec![("directory", json!(qemu.directory)), ("mode", json!(qemu.mode))];
    Ok((node, qemu))
}
