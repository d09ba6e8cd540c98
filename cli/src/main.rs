//! The `segue` command.
#![forbid(unsafe_code)]

mod apply;
mod certs;
mod daemons;
mod doctor;
mod drain;
mod features;
#[cfg(feature = "lab")]
mod lab;
mod manuals;
mod moves;
mod networks;
mod nodes;
mod probe;
mod show;
mod top;
mod vms;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use segue_command::{SHARED, access, output::Output};
use segue_transport::block_on;

/// A virtual switch and gateway that loses no packet when a VM live-migrates.
#[derive(Parser)]
#[command(name = "segue", version)]
struct Arguments {
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = SHARED)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Migrate a real guest under a ping, with and without Segue's hold, in a lab of its own
    #[cfg(feature = "lab")]
    Demo,
    /// Run the virtual switch of a compute node
    Host(daemons::ConfigArgument),
    /// Run the edge between the fabric and the outside
    Gateway(daemons::ConfigArgument),
    /// Run the controller
    Controller(daemons::ControllerArguments),
    /// Check a configuration file against this machine
    Check {
        /// The file of a host, a gateway or a controller, or one for `segue apply`
        file: std::path::PathBuf,
    },
    /// Have the host or gateway on this machine read its configuration file again
    Reload(access::Forwarder),
    /// Replace the host or gateway on this machine with the program on disk, losing no packet
    Upgrade(daemons::UpgradeArguments),
    /// Check this machine, and say how to mend it
    Doctor(doctor::DoctorArguments),
    /// Make the networks and VMs those of a file
    Apply(apply::ApplyArguments),
    /// Add, list and remove networks
    Network(networks::NetworkArguments),
    /// Register, list and remove VMs
    Vm(vms::VmArguments),
    /// List, cordon, release and remove hosts and gateways
    Node(nodes::NodeArguments),
    /// Move a VM or a router to a host, or a network to some hosts; Ctrl-C cancels
    Migrate(moves::MigrateArguments),
    #[command(flatten)]
    Feature(features::Command),
    /// Move every VM and router off a host, or every BGP session off a gateway
    Drain(drain::DrainArguments),
    /// Plan how to pack the VMs and routers onto fewer hosts, and on request do it
    Consolidate(drain::ConsolidateArguments),
    /// List the records of moves, or cancel one
    Moves(moves::MovesArguments),
    /// Print every change in the fleet as it happens, as JSON lines
    Events(access::Controller),
    /// Issue, list and revoke the certificates for mutual TLS
    Certs(certs::CertsArguments),
    /// Run a VM's QEMU as a user of its own, who can reach only that VM's sockets
    Launch(daemons::LaunchArguments),
    /// Look inside the host or gateway on this machine
    Show(show::ShowArguments),
    /// Follow the next packets through the graph, node by node
    Trace(watch::TraceArguments),
    /// Write packets as pcapng, dropped ones included
    Capture(watch::CaptureArguments),
    /// Watch the rates of ports and drops
    Top(top::TopArguments),
    /// Measure loss, order and the gap across a migration, on any network
    Probe(probe::ProbeArguments),
    /// Build a datacenter in network namespaces, with real QEMU guests
    #[cfg(feature = "lab")]
    Lab(lab::LabArguments),
    #[command(hide = true)]
    Pager,
    #[command(hide = true)]
    Custodian,
    /// Print the completions for a shell
    Completions {
        /// The shell that is to load them
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where the pages go; it is made if need be
        directory: std::path::PathBuf,
    },
}

fn main() -> ExitCode {
    let Arguments { json, command } = Arguments::parse();
    let output = Output { json };
    let succeed = |result: anyhow::Result<()>| result.map(|()| ExitCode::SUCCESS);
    let result = match command {
        #[cfg(feature = "lab")]
        Command::Demo => succeed(lab::demo(output)),
        Command::Host(arguments) => succeed(daemons::host(&arguments)),
        Command::Gateway(arguments) => succeed(daemons::gateway(&arguments)),
        Command::Controller(arguments) => succeed(daemons::controller(&arguments)),
        Command::Check { file } => succeed(daemons::check(&file, output)),
        Command::Vm(arguments) => succeed(block_on(vms::vm(arguments, output))),
        Command::Migrate(arguments) => succeed(block_on(moves::migrate(arguments, output))),
        Command::Consolidate(arguments) => succeed(block_on(drain::consolidate(arguments, output))),
        Command::Feature(command) => succeed(block_on(features::run(command, output))),
        Command::Node(arguments) => succeed(block_on(nodes::node(arguments, output))),
        Command::Drain(arguments) => succeed(block_on(drain::drain(arguments, output))),
        Command::Moves(arguments) => succeed(block_on(moves::moves(arguments, output))),
        Command::Events(controller) => succeed(block_on(nodes::events(controller))),
        Command::Certs(arguments) => succeed(block_on(certs::certs(arguments, output))),
        Command::Launch(arguments) => succeed(daemons::launch(&arguments)),
        Command::Show(arguments) => succeed(block_on(show::show(arguments, output))),
        Command::Reload(at) => succeed(block_on(daemons::reload(at, output))),
        Command::Upgrade(arguments) => succeed(block_on(daemons::upgrade(arguments, output))),
        Command::Doctor(arguments) => block_on(doctor::doctor(arguments, output)),
        Command::Apply(arguments) => succeed(block_on(apply::apply(arguments, output))),
        Command::Network(arguments) => succeed(block_on(networks::network(arguments, output))),
        Command::Trace(arguments) => succeed(block_on(watch::trace(arguments, output))),
        Command::Capture(arguments) => succeed(block_on(watch::capture(arguments))),
        Command::Top(arguments) => succeed(block_on(top::top(arguments, output))),
        Command::Probe(arguments) => succeed(probe::probe(arguments, output)),
        Command::Completions { shell } => {
            succeed(manuals::completions(Arguments::command(), shell))
        }
        Command::Man { directory } => succeed(manuals::man_pages(Arguments::command(), &directory)),
        #[cfg(feature = "lab")]
        Command::Lab(arguments) => lab::lab(arguments, output),
        Command::Custodian => succeed(daemons::custodian()),
        Command::Pager => succeed(daemons::pager()),
    };
    result.unwrap_or_else(|error| {
        eprintln!("segue: {error:#}");
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn without_help(command: &clap::Command, path: &str, found: &mut Vec<String>) {
        if command.get_about().is_none() {
            found.push(path.into());
        }
        let bare =
            command.get_arguments().filter(|it| !it.is_hide_set() && it.get_help().is_none());
        found.extend(bare.map(|argument| format!("{path} {}", argument.get_id())));
        for inner in command.get_subcommands().filter(|inner| !inner.is_hide_set()) {
            without_help(inner, &format!("{path} {}", inner.get_name()), found);
        }
    }

    #[test]
    fn every_command_flag_and_argument_has_help() {
        let mut found = Vec::new();
        without_help(&Arguments::command(), "segue", &mut found);
        assert_eq!(found, [""; 0]);
    }
}
