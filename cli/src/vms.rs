//! `segue vm`.

use std::net::{Ipv4Addr, Ipv6Addr};

use clap::{Args, Subcommand};
use segue_api::{
    Mac, Move, Name, Network, NewVm, Prefix, Subject, Vm, VmStatus, address, topology::SwitchPort,
};
use segue_command::{
    access::{Controller, Placing},
    output::{Output, joined, row, table},
};

use crate::moves::move_table;

/// How many of its moves `segue vm show` lists.
const LAST_MOVES: usize = 5;

#[derive(Args)]
pub struct VmArguments {
    #[command(flatten)]
    at: Controller,
    #[command(subcommand)]
    command: VmCommand,
}

#[derive(Subcommand)]
enum VmCommand {
    /// Register a VM. It gets its port on whichever host its QEMU appears
    Add {
        /// The VM's name
        name: Name,
        /// The address that DHCPv6 gives it
        #[arg(long, value_name = "ADDRESS", value_parser = address::<Ipv6Addr>)]
        ipv6: Option<Ipv6Addr>,
        /// The address that DHCP gives it
        #[arg(long, value_name = "ADDRESS", value_parser = address::<Ipv4Addr>)]
        ipv4: Option<Ipv4Addr>,
        /// Further addresses, and prefixes that are routed to it
        #[arg(long, value_name = "LIST", value_delimiter = ',')]
        addresses: Vec<Prefix>,
        /// The network that it is in
        #[arg(long, default_value_t = Network::default_name())]
        network: Name,
        /// The MAC address of its virtio-net device
        #[arg(long)]
        mac: Mac,
        /// In a switched network, where it is plugged in
        #[arg(long, value_name = "SWITCH:NUMBER")]
        port: Option<SwitchPort>,
        /// Take addresses that are in no gateway's vm_prefixes
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        placing: Placing,
    },
    /// List the VMs and their locations
    List,
    /// Show all that is known of one VM, with its last moves
    Show {
        /// The VM's name
        name: Name,
    },
    /// Take a VM off the network
    Remove {
        /// The VM's name
        name: Name,
        /// Even if it is running. Its NIC then carries nothing
        #[arg(long)]
        force: bool,
    },
}

pub async fn vm(arguments: VmArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client()?;
    let status = match arguments.command {
        VmCommand::Add {
            name,
            ipv6,
            ipv4,
            addresses,
            network,
            mac,
            port,
            force,
            placing: Placing { host, memory_mib, group },
        } => {
            let vm = Vm {
                name,
                network,
                ipv6,
                ipv4,
                addresses,
                mac,
                port: port.map(Box::new),
                memory_mib,
                group,
            };
            client.add_vm(&NewVm { vm, host, force }).await?
        }
        VmCommand::Show { name } => {
            let status = client.vm(&name).await?;
            let mut moves = if output.json { Vec::new() } else { client.moves().await? };
            moves.retain(|record| record.subject == Subject::Vm(name.clone()));
            return output.result(&status, || describe(&status, &moves));
        }
        VmCommand::Remove { name, force } => {
            return output
                .result(&client.remove_vm(&name, force).await?, || format!("Removed {name}"));
        }
        VmCommand::List => {
            let vms = client.vms().await?;
            return output.result(&serde_json::json!({"vms": vms}), || vm_table(&vms));
        }
    };
    output.result(&status, || vm_table(std::slice::from_ref(&status)))
}

fn vm_table(vms: &[VmStatus]) -> String {
    let rows = vms.iter().map(|status @ VmStatus { vm, state, .. }| {
        let addresses = joined(vm.prefixes(), &joined(&vm.port, "-"));
        row![vm.name, vm.network, addresses, vm.mac, joined(state, "-"), whereabouts(status)]
    });
    table(["name", "network", "addresses or port", "mac", "state", "location"], rows)
}

fn whereabouts(VmStatus { location, site, duplicates, .. }: &VmStatus) -> String {
    let copies: String =
        duplicates.iter().map(|host| format!(", and a second copy on {host}")).collect();
    match (location, site) {
        (Some(location), Some(site)) => format!("{location}, between here and {site}"),
        (Some(location), None) => format!("{location}{copies}"),
        (None, Some(site)) => format!("in {site}"),
        (None, None) => "not started".into(),
    }
}

/// `moves` are the VM's own, oldest first.
fn describe(status: &VmStatus, moves: &[Move]) -> String {
    let vm = &status.vm;
    let memory = match vm.memory_mib {
        0 => "that of its QEMU".into(),
        mib => format!("{mib} MiB"),
    };
    let facts = [
        row!["state", joined(status.state, "-")],
        row!["location", whereabouts(status)],
        row!["network", vm.network],
        row!["mac", vm.mac],
        row!["ipv6", joined(vm.ipv6, "-")],
        row!["ipv4", joined(vm.ipv4, "-")],
        row!["further addresses", joined(&vm.addresses, "-")],
        row!["switch port", joined(&vm.port, "-")],
        row!["memory", memory],
        row!["group", joined(&vm.group, "-")],
    ];
    let facts = table(["name", vm.name.as_str()], facts);
    match &moves[moves.len().saturating_sub(LAST_MOVES)..] {
        [] => facts,
        last => format!("{facts}\n\n{}", move_table(last)),
    }
}
