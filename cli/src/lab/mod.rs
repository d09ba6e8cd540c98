//! `segue lab` and `segue demo`.

mod bench;
mod outcome;
mod report;

use std::{net::Ipv6Addr, os::unix::process::CommandExt, process::ExitCode};

use anyhow::{Context, ensure};
use clap::{
    Args, Subcommand,
    builder::{PossibleValue, PossibleValuesParser},
};
use segue_api::{Mode, Name};
use segue_command::output::{Output, joined, progress, row, table};
use segue_lab::{
    Lab, Options, block_on,
    guest::agent,
    keeper,
    scenarios::{self, Setting},
    traffic::{self, Tally},
};
use segue_transport::socket;

#[derive(Args)]
pub struct LabArguments {
    /// Which lab, when there is more than one
    #[arg(long, global = true, help_heading = segue_command::SHARED, env = "SEGUE_LAB", default_value = "default")]
    name: Name,
    #[command(subcommand)]
    command: LabCommand,
}

#[derive(Subcommand)]
enum LabCommand {
    /// Leave a lab running in the background
    Up {
        /// How many hosts
        #[arg(long, value_name = "N", default_value_t = Options::default().hosts)]
        hosts: u16,
        /// How many VMs
        #[arg(long, value_name = "N", default_value_t = Options::default().vms)]
        vms: u16,
        /// How many gateways: 1 or 2
        #[arg(long, value_name = "N", default_value_t = Options::default().gateways)]
        gateways: u16,
        /// Run three controllers on three etcd members
        #[arg(long)]
        etcd: bool,
        /// The worker threads of each host and gateway
        #[arg(long, value_name = "N", default_value_t = Options::default().workers)]
        workers: u16,
        /// The queue pairs of each guest
        #[arg(long, value_name = "N", default_value_t = Options::default().queues)]
        queues: u16,
        /// Put the VMs in pairs into two networks that have the same addresses
        #[arg(long)]
        tenants: bool,
        /// Plug the VMs into two virtual switches, which dial 127.0.0.1:6653 in the place called controller
        #[arg(long, conflicts_with = "tenants")]
        switched: bool,
        /// Have two gateways speak BGP with the clients, which run frr or bird
        #[arg(long, value_name = "ROUTER", value_parser = ["frr", "bird"], ignore_case = true, conflicts_with = "gateways")]
        bgp: Option<String>,
        /// Three sites joined by LISP: vm1 can move between host1 and host2, and vm2 is on host3
        #[arg(long, conflicts_with_all = ["hosts", "vms", "gateways", "etcd", "tenants", "switched", "bgp"])]
        sites: bool,
        /// A virtual router, r1, on host1, with the neighbours west, east and world
        #[arg(long, conflicts_with_all = ["hosts", "vms", "gateways", "etcd", "tenants", "switched", "bgp", "sites", "queues"])]
        router: bool,
        /// The MTU of the guests and the outside
        #[arg(long, value_name = "BYTES", default_value_t = Options::default().mtu, conflicts_with_all = ["sites", "router"])]
        mtu: u16,
        /// Give the hosts QEMU 10 and libvirt 11, from Debian's backports
        #[arg(long)]
        backports: bool,
    },
    /// Remove the lab
    Down,
    /// Run a command in client, fabric, gw1, host1, controller, … or in a guest such as vm1
    Exec {
        /// A namespace or a guest, as `segue lab up` lists them
        place: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<String>,
    },
    /// Start the destination QEMU, and move a VM into it
    Migrate {
        /// The VM, such as vm1
        vm: String,
        /// Its destination, such as host2
        host: String,
        /// zero-loss, or for comparison no-buffer or reactive
        #[arg(long, default_value_t)]
        mode: Mode,
    },
    /// Run an experiment in a lab of its own; fails if its promise is broken
    Run {
        /// The experiment
        #[arg(value_parser = scenario_names())]
        scenario: String,
        /// How often the VM, the session, the network or the router moves
        #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=10_000))]
        moves: u32,
        /// zero-loss, or as a control no-buffer or reactive
        #[arg(long, default_value_t)]
        mode: Mode,
        /// Decides what is random in shuttle and faults
        #[arg(long, value_name = "N", default_value_t = 1)]
        seed: u64,
        /// Give the hosts QEMU 10 and libvirt 11, from Debian's backports
        #[arg(long)]
        backports: bool,
    },
    /// Measure Segue beside DPDK, OVS-DPDK and VPP
    Bench(bench::BenchArguments),
    /// Run the papers' evaluations, and write it as a page with plots
    Report(report::ReportArguments),

    // The lab's own processes.
    #[command(hide = true)]
    Keep,
    #[command(hide = true)]
    Launch { host: String, vm: String },
    #[command(hide = true)]
    Agent { address: Ipv6Addr },
    #[command(hide = true)]
    Attach {
        address: Ipv6Addr,
        #[arg(last = true)]
        command: Vec<String>,
    },
    #[command(hide = true)]
    Endpoint { description: String },
}

fn scenario_names() -> PossibleValuesParser {
    scenarios::all().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)).into()
}

pub fn lab(
    LabArguments { name, command }: LabArguments,
    output: Output,
) -> anyhow::Result<ExitCode> {
    match command {
        LabCommand::Up {
            hosts,
            vms,
            gateways,
            etcd,
            workers,
            queues,
            tenants,
            switched,
            bgp,
            sites,
            router,
            mtu,
            backports,
        } => {
            let options = Options {
                hosts,
                vms,
                gateways: if bgp.is_some() { 2 } else { gateways },
                etcd,
                workers,
                queues,
                tenants,
                switched,
                mtu,
                ..Options::default()
            };
            let options = match (sites, router) {
                (true, _) => Options { workers, queues, ..Options::sites() },
                (_, true) => Options { workers, ..Options::router() },
                _ => options,
            };
            let first_backported_host = backports.then_some(1);
            up(&name, Options { first_backported_host, ..options }, bgp.as_deref(), output)?
        }
        LabCommand::Down => {
            let removed = keeper::down(&name)?;
            let text = if removed { "The lab is gone" } else { "No lab was running" };
            output.result(&serde_json::json!({"removed": removed}), || text.to_owned())?;
        }
        LabCommand::Exec { place, command } => {
            return Err(Lab::find(&name)?.command(&place)?.args(command).exec())
                .context("cannot run nsenter");
        }
        LabCommand::Migrate { vm, host, mode } => segue_command::follow::print_move(
            &Lab::find(&name)?.migrate(&vm, &host, mode)?,
            output,
        )?,
        LabCommand::Run { scenario, moves, mode, seed, backports } => {
            let (lab, program) = (&passing_lab()?, &std::env::current_exe()?);
            run(
                &scenario,
                &Setting { lab, program, moves, mode, seed, backports, progress: &progress },
                output,
            )?
        }
        LabCommand::Report(arguments) => report::run(arguments, &passing_lab()?, output)?,
        LabCommand::Launch { host, vm } => Lab::find(&name)?.start_qemu(&vm, &host, true)?,
        LabCommand::Bench(arguments) => bench::run(arguments, &passing_lab()?, output)?,
        LabCommand::Keep => keeper::run(&name)?,
        LabCommand::Agent { address } => agent::serve(address)?,
        LabCommand::Attach { address, command } => {
            return agent::attach(address, &command).map(ExitCode::from);
        }
        LabCommand::Endpoint { description } => traffic::endpoint(&description)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn up(name: &Name, options: Options, bgp: Option<&str>, output: Output) -> anyhow::Result<()> {
    let lab = Lab::up(name, &std::env::current_exe()?, options, &progress)?;
    lab.start_peers(bgp, &progress)?;
    let summary = lab.summary()?;
    lab.detach()?;
    output.result(&summary, || {
        let client = row!["client", format!("{}, {}", summary.client, summary.client_ipv4), ""];
        let nodes = summary
            .nodes
            .iter()
            .map(|node| row![node.name, node.address, format!("fw is {}", node.sids.fw.0)]);
        let vms = summary
            .vms
            .iter()
            .map(|vm| row![vm.vm.name, joined(vm.vm.prefixes(), "-"), format!("on {}", vm.host)]);
        let places =
            table(["place", "address", "note"], [client].into_iter().chain(nodes).chain(vms));
        format!("{places}\n\nLogs and configuration are in {}", summary.directory.display())
    })
}

/// A name for a lab that lasts as long as this process. On Ctrl-C it is gone before the prompt is back.
fn passing_lab() -> anyhow::Result<Name> {
    let name: Name = format!("run-{}", std::process::id()).parse()?;
    let doomed = name.clone();
    std::thread::spawn(move || {
        if block_on(socket::terminated()).is_ok() {
            // Holding the stream keeps the main thread from reporting the errors that this causes.
            let _quiet = std::io::stderr().lock();
            let _ = keeper::down(&doomed);
            std::process::exit(130);
        }
    });
    Ok(name)
}

fn run(name: &str, setting: &Setting<'_>, output: Output) -> anyhow::Result<()> {
    let scenario =
        scenarios::all().find(|scenario| scenario.name == name).context("no such scenario")?;
    let outcome = scenario.run(setting)?;
    output.result(&outcome, || outcome::tables(&outcome))?;
    ensure!(
        outcome.broken.is_empty(),
        "scenario {name} broke its promise:\n  {}",
        outcome.broken.join("\n  ")
    );
    Ok(())
}

pub fn demo(output: Output) -> anyhow::Result<()> {
    let runs = scenarios::demo::run(&passing_lab()?, &std::env::current_exe()?, &progress)?;
    output.result(&serde_json::json!({"runs": runs}), || {
        let rows = runs.iter().map(|run| {
            let Tally { sent, lost, duplicated, reordered, .. } = run.tally;
            row![run.mode, sent, lost, duplicated, reordered, format!("{} ms", run.pause_ms)]
        });
        format!("\n{}", table(["mode", "sent", "lost", "duplicated", "reordered", "pause"], rows))
    })?;
    let kept = runs.iter().all(|run| run.mode != Mode::ZeroLoss || run.tally.is_whole());
    ensure!(kept, "the zero-loss move lost or duplicated packets");
    Ok(())
}
