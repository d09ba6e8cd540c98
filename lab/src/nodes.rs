//! Configuring and starting Segue's daemons in a lab.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context;
use segue_api::{
    Role,
    report::{LocationReport, Report, Upgrade},
};
use segue_transport::client::Client;

use crate::{
    Lab, NodeInfo, Plan, block_on,
    plan::FABRIC_PREFIX,
    sites::{self, SITES},
    wait_until,
};

/// The systemd units of the package, by the command that they run.
const UNITS: [(&str, &str); 3] = [
    ("host", include_str!("../../packaging/segue-host.service")),
    ("gateway", include_str!("../../packaging/segue-gateway.service")),
    ("controller", include_str!("../../packaging/segue-controller.service")),
];

/// What has `setpriv` leave a daemon only the capabilities of its unit.
fn confinement(command: &str) -> String {
    let lines = UNITS.iter().filter(|(name, _)| *name == command).flat_map(|(_, it)| it.lines());
    let names = lines.filter_map(|line| line.strip_prefix("AmbientCapabilities="));
    let kept = names.flat_map(str::split_whitespace).map(|name| name.replace("CAP_", ",+"));
    format!("--bounding-set=-all{}", kept.collect::<String>().to_lowercase())
}

impl Lab {
    /// The lab's own directory, or for the package's units the one that is `theirs`.
    pub(crate) fn directory_or(&self, theirs: &'static str) -> &Path {
        if self.plan.options.packaged { Path::new(theirs) } else { &self.directory }
    }

    pub fn configuration_file(&self, daemon: &str) -> PathBuf {
        let stem = self.unit(daemon).map_or(daemon.into(), |unit| unit.replace("segue-", ""));
        self.directory_or("/etc/segue").join(format!("{stem}.toml"))
    }

    /// The control socket of a node or of the controller.
    pub(crate) fn socket(&self, daemon: &str) -> PathBuf {
        self.directory_or("/run/segue").join(format!("{daemon}.sock"))
    }

    /// Where a host and its QEMUs meet.
    pub fn sockets_of(&self, host: &str) -> PathBuf {
        self.directory_or("/run/segue").join(host)
    }

    pub fn report(&self, node: &str) -> anyhow::Result<Report> {
        Ok(block_on(Client::local(self.socket(node)).report())?)
    }

    pub fn locations(&self, node: &str) -> anyhow::Result<Vec<LocationReport>> {
        Ok(block_on(Client::local(self.socket(node)).locations())?)
    }

    pub fn node(&self, name: &str) -> anyhow::Result<&NodeInfo> {
        self.plan.nodes.iter().find(|node| node.name.as_str() == name).with_context(|| {
            let names: Vec<_> = self.plan.nodes.iter().map(|node| node.name.as_str()).collect();
            format!("the lab has no node called {name} (found: {})", names.join(", "))
        })
    }

    pub(crate) fn start_daemons(&self) -> anyhow::Result<()> {
        self.start_controllers()?;
        self.plan.nodes.iter().try_for_each(|node| self.start_node(node.name.as_str()))
    }

    fn configuration(&self, node: &NodeInfo) -> String {
        let (name, options) = (node.name.as_str(), &self.plan.options);
        let site = self.plan.site_of(name);
        let common = format!(
            "[node]\nname = {name:?}\nlocator = \"{}\"\nfabric = [{FABRIC_PREFIX:?}]\nuplinks = {:?}\n\
             mtu = {}\nworkers = {}\ncontrollers = {:?}\nidentity = {:?}\nrenewed_identity = {:?}\nsocket = {:?}\n\
             metrics = \"[::1]:9464\"\n{}\n",
            node.locator(),
            &Plan::UPLINKS[..options.uplinks.into()],
            options.mtu,
            options.workers,
            self.controller_urls(site),
            self.identity(name),
            self.renewed_identity(name),
            self.socket(name),
            options.cpu.map_or(String::new(), |cpu| format!("cpus = [{cpu}]\n")),
        );
        if node.role == Role::Gateway {
            let bgp = fs::read_to_string(self.bgp_file(name)).unwrap_or_default();
            let lisp = options.sites.then(|| sites::lisp_table(site));
            let (lisp, prefixes) = (lisp.unwrap_or_default(), SITES[site].vm_prefixes);
            return format!(
                "{common}[outside]\ninterface = \"eth1\"\nvm_prefixes = {prefixes:?}\n{bgp}{lisp}"
            );
        }
        let (directory, program) = (self.sockets_of(name), self.plan.program.to_string_lossy());
        let mode = if options.segue_listens { "server" } else { "client" };
        // It is no QEMU, but asks the lab's keeper for one.
        let launch = [&program, "lab", "--name", self.plan.name.as_str(), "launch", name];
        format!(
            "{common}[ports]\ndirectory = {directory:?}\nmode = {mode:?}\nlaunch = {launch:?}\nlaunch_user = \"daemon\"\n"
        )
    }

    /// Has a running node reload its configuration, with `more` at the end.
    pub fn reconfigure(&self, name: &str, more: &str) -> anyhow::Result<()> {
        let text = self.configuration(self.node(name)?) + more;
        fs::write(self.configuration_file(name), text)?;
        Ok(block_on(Client::local(self.socket(name)).reload())?)
    }

    /// Whether this kernel lets a daemon hand over to another.
    pub fn can_upgrade() -> bool {
        segue_forwarder::kernel::version() >= [6, 4]
    }

    /// Upgrades a node, or on an older kernel sees to it that the upgrade is refused as documented.
    pub fn upgrade_if_possible(&self, node: &str) -> anyhow::Result<Option<Upgrade>> {
        if Self::can_upgrade() {
            return self.upgrade(node).map(Some);
        }
        let before = self.require_running(node)?;
        let said = self.upgrade(node).err().context("the upgrade was not refused")?.to_string();
        anyhow::ensure!(said.contains("needs Linux 6.4") && said.contains("carries on"), "{said}");
        anyhow::ensure!(self.require_running(node)? == before, "{node} has not carried on");
        Ok(None)
    }

    /// Returns once the old process has ended.
    pub fn upgrade(&self, node: &str) -> anyhow::Result<Upgrade> {
        let upgrade = block_on(Client::local(self.socket(node)).upgrade())?;
        wait_until(&format!("{node}'s old process has ended"), 10, || {
            Ok((self.require_running(node)? == upgrade.pid).then_some(()))
        })?;
        Ok(upgrade)
    }

    /// Starts a host or gateway, killing it first if it is running.
    pub fn launch_node(&self, name: &str) -> anyhow::Result<()> {
        let node = self.node(name)?;
        let command = if node.role == Role::Gateway { "gateway" } else { "host" };
        self.start_daemon(name, name, command, &self.configuration(node))
    }

    /// The same, and waits until it is in step with the controller.
    pub fn start_node(&self, name: &str) -> anyhow::Result<()> {
        let node = self.node(name)?;
        self.launch_node(name)?;
        wait_until(&format!("{name} has joined the controller"), 20, || {
            self.require_running(name)?;
            let joined = block_on(self.controller_of(self.plan.site_of(name)).nodes())
                .is_ok_and(|all| all.iter().any(|it| it.connected && it.node.name == node.name));
            Ok((joined && self.report(name).is_ok_and(|report| report.connected)).then_some(()))
        })
    }

    pub(crate) fn start_daemon(
        &self,
        name: &str,
        place: &str,
        command: &str,
        config: &str,
    ) -> anyhow::Result<()> {
        if let Some(unit) = self.unit(name) {
            return self.start_unit(&unit, name, config);
        }
        let path = self.configuration_file(name);
        fs::write(&path, config)?;
        let program = self.directory.join("bin/segue");
        let [program, path] = [&program, &path].map(|path| path.to_string_lossy());
        // Emulated guests take every core there is, and a real switch has one to itself.
        let wrappers = ["nice", "-n", "-10", "setpriv", &confinement(command)];
        self.start(name, place, &[&wrappers[..], &[&program, command, "--config", &path]].concat())
    }
}

impl Lab {
    /// What a gateway's configuration ends with, if it exists.
    pub fn bgp_file(&self, gateway: &str) -> std::path::PathBuf {
        self.directory.join(format!("{gateway}.bgp"))
    }
}
