//! Switched networks in a lab, and os-ken as their tenant's controller.

mod bench;
mod ensemble;
mod firewall;

use std::{fs, net::TcpStream};

use anyhow::Context;
use segue_api::{Declaration, Network, NewVm, Vm};
use segue_command::output::row;
use segue_switch::api::SwitchCalls;
use segue_testkit::{FrontEnd, Nic};
use serde::{Deserialize, Serialize};

use crate::{
    Lab, Running, block_on,
    features::Feature,
    prerequisites,
    scenarios::Outcome,
    switches::{CONTROLLER_PORT, listener},
    wait_until,
};

pub(crate) const FEATURE: Feature = Feature {
    scenarios: &[ensemble::SCENARIO, firewall::SCENARIO],
    cases: &[bench::CLONE, bench::FLOWS_10K],
    ..Feature::NONE
};

pub const OS_KEN: (&str, &str) = ("osken-manager", "python3-os-ken");

const FILES: [(&str, &str); 4] = [
    ("learning_switch.py", include_str!("../../../examples/learning_switch.py")),
    ("tenant.py", include_str!("tenant.py")),
    ("meter.py", include_str!("meter.py")),
    ("firewall.py", include_str!("firewall.py")),
];

/// What a tenant's controller has noticed.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Account {
    pub name: String,
    pub reconnects: u64,
    pub port_events: u64,
    pub errors: u64,
    pub packet_ins: u64,
    pub rule_changes: u64,
    pub counters_gone_back: u64,
    pub blacklisted: u64,
}

impl Account {
    fn add_to(&self, outcome: &mut Outcome) -> serde_json::Result<()> {
        let header =
            ["os-ken", "rule changes", "packet-ins", "reconnects", "port events", "blacklisted"];
        let row = row![
            self.name,
            self.rule_changes,
            self.packet_ins,
            self.reconnects,
            self.port_events,
            self.blacklisted
        ];
        outcome.findings.add("controllers", self, header, row)
    }
}

impl Lab {
    pub fn declare(&self, network: &Network) -> anyhow::Result<()> {
        let declaration = Declaration { networks: vec![network.clone()], ..Declaration::default() };
        Ok(block_on(self.controller().apply(&declaration)).map(drop)?)
    }

    /// Registers a VM on a host that listens, and plays its QEMU.
    pub fn attach(&self, vm: Vm, host: &str) -> anyhow::Result<FrontEnd> {
        let (socket, mac) = (self.sockets_of(host).join(format!("{}.sock", vm.name)), vm.mac);
        block_on(self.controller().add_vm(&NewVm { vm, host: Some(host.parse()?), force: false }))?;
        wait_until("the host listens", 20, || Ok(socket.exists().then_some(())))?;
        let mut guest = FrontEnd::connect(&socket, mac, Nic::default());
        guest.start();
        Ok(guest)
    }

    /// The hosts on which the switches of `network` are in force.
    pub fn clones(&self, network: &Network) -> anyhow::Result<Vec<String>> {
        let switch = block_on(self.controller().switches())?
            .into_iter()
            .find(|it| it.network == network.name);
        Ok(switch
            .context("the network has no switch")?
            .clones
            .iter()
            .map(ToString::to_string)
            .collect())
    }

    /// A connection to a switch.
    pub fn openflow(&self, network: &Network, switch: u64) -> anyhow::Result<TcpStream> {
        let connect = || Ok(TcpStream::connect(listener(network.id.0, switch).0).ok());
        let stream =
            self.within("controller", || wait_until("the switch listens", 20, connect))??;
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60)))?;
        Ok(stream)
    }

    /// Runs os-ken with these applications, until the result is dropped.
    pub(crate) fn os_ken(&self, applications: &[&str]) -> anyhow::Result<Running> {
        prerequisites::check([OS_KEN])?;
        let directory = self.directory.join("os-ken");
        fs::create_dir_all(&directory)?;
        FILES.iter().try_for_each(|(name, text)| fs::write(directory.join(name), text))?;
        let mut command = self.command("controller")?;
        command.args([
            OS_KEN.0,
            "--ofp-listen-host=127.0.0.1",
            &format!("--ofp-tcp-listen-port={CONTROLLER_PORT}"),
        ]);
        command
            .args(applications.iter().map(|name| directory.join(name)))
            .env("PYTHONPATH", &directory);
        Running::spawn(command.stderr(fs::File::create(self.directory.join("os-ken.log"))?))
    }

    /// The next line from it, or an error with its last words.
    pub(crate) fn hear_os_ken<T: serde::de::DeserializeOwned>(
        &self,
        os_ken: &mut Running,
    ) -> anyhow::Result<T> {
        os_ken
            .json()
            .with_context(|| format!("os-ken's log ends with:\n{}", self.log_tail("os-ken")))
    }
}
