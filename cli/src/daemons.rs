//! `segue host`, `gateway`, `controller`, `reload`, `upgrade`, `check` and `launch`.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use segue_agent::{Config, Launch, NodeConfig};
use segue_api::{Role, config::ConfigFile, report::Upgrade};
use segue_command::{access::Forwarder, output::Output};
use segue_gateway::Gateway;
use segue_host::Host;
use segue_transport::{block_on, client::Client};

use crate::features::CONTROLLER;

#[derive(Args)]
struct Logging {
    /// How each line of the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct ConfigArgument {
    /// The configuration, in TOML
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    logging: Logging,
    /// Given by a running daemon to its successor
    #[arg(long, hide = true)]
    take_over: bool,
}

impl ConfigArgument {
    fn launch(&self) -> Launch {
        Launch { config: self.config.clone(), take_over: self.take_over }
    }
}

#[derive(Args)]
pub struct ControllerArguments {
    /// The configuration, in TOML; without it, every key has its default
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    logging: Logging,
}

pub fn host(arguments: &ConfigArgument) -> anyhow::Result<()> {
    serve(&arguments.logging, segue_agent::run::<Host>(&arguments.launch()))
}

pub fn gateway(arguments: &ConfigArgument) -> anyhow::Result<()> {
    serve(&arguments.logging, segue_agent::run::<Gateway>(&arguments.launch()))
}

pub fn controller(arguments: &ControllerArguments) -> anyhow::Result<()> {
    let config = arguments
        .config
        .as_deref()
        .map(|path| segue_controller::Config::load(&ConfigFile::read(path)?, CONTROLLER));
    serve(
        &arguments.logging,
        segue_controller::run(
            config.transpose()?.unwrap_or_else(|| segue_controller::Config::new(CONTROLLER)),
        ),
    )
}

fn serve(
    logging: &Logging,
    daemon: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    // A log on a full disk is no reason to stop.
    let log = tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(logging.log_level);
    match logging.log_format {
        LogFormat::Text => log.init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    // A daemon that has lost a thread would look alive and forward nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().name() != Some(segue_controller::CHECKING_THREAD) {
            report(panic);
            std::process::abort();
        }
    }));
    // Each port takes several descriptors, and the usual soft limit is 1,024.
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: files.maximum, ..files };
    let _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, raised);
    block_on(daemon)
}

pub async fn reload(at: Forwarder, output: Output) -> anyhow::Result<()> {
    at.client().reload().await?;
    output.result(&serde_json::json!({"reloaded": true}), || "Reloaded".into())
}

#[derive(Args)]
pub struct UpgradeArguments {
    #[command(flatten)]
    at: Forwarder,
    /// Find the socket in the daemon's configuration instead
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub async fn upgrade(
    UpgradeArguments { at, config }: UpgradeArguments,
    output: Output,
) -> anyhow::Result<()> {
    let client = match config.as_deref().map(ConfigFile::read).transpose()? {
        None => at.client(),
        Some(file) => Client::local(node_config(&file)?.socket),
    };
    let upgrade = client.upgrade().await?;
    output.result(&upgrade, || {
        let Upgrade { pid, version, gap_us, held } = &upgrade;
        let gap_ms = *gap_us as f64 / 1000.0;
        format!("Version {version} runs as process {pid}, after a gap of {gap_ms:.1} ms with {held} packets held")
    })
}

/// What the file of a host or of a gateway says of the node.
pub fn node_config(file: &ConfigFile) -> anyhow::Result<NodeConfig> {
    Ok(match file.has_any(&["outside"]) {
        true => Config::load::<Gateway>(file)?.node,
        false => Config::load::<Host>(file)?.node,
    })
}

/// A file's tables say what it is for.
pub fn check(path: &Path, output: Output) -> anyhow::Result<()> {
    let file = ConfigFile::read(path)?;
    anyhow::ensure!(!file.is_empty(), "{}: it has no settings", path.display());
    let mut interfaces = Vec::new();
    let role = if file.has_any(&["outside", "node"]) {
        let config = node_config(&file)?;
        interfaces.extend(config.largest_guest_mtus().map(|(interface, largest_guest_mtu)| {
            Carries { name: interface.name.clone(), mtu: interface.mtu, largest_guest_mtu }
        }));
        if config.node.role == Role::Gateway { "gateway" } else { "host" }
    } else if file.has_any(&["vms", "networks"]) {
        crate::apply::check(&file).map(|()| "fleet")?
    } else {
        segue_controller::Config::load(&file, CONTROLLER).map(|_| "controller")?
    };
    output.result(&serde_json::json!({"role": role, "interfaces": interfaces}), || {
        let lines = interfaces.iter().map(|Carries { name, mtu, largest_guest_mtu }| {
            format!(
                "\n{name} has MTU {mtu}, and on this kernel allows guests up to {largest_guest_mtu}"
            )
        });
        format!("{}: a valid {role} configuration{}", path.display(), lines.collect::<String>())
    })
}

#[derive(serde::Serialize)]
struct Carries {
    name: String,
    mtu: usize,
    largest_guest_mtu: usize,
}

pub fn pager() -> anyhow::Result<()> {
    segue_forwarder::vhost::pager::serve()
        .map_err(|error| anyhow::anyhow!("a post-copy's pager cannot go on: {error}"))
}

pub fn custodian() -> anyhow::Result<()> {
    Ok(segue_forwarder::vhost::custodian::serve()?)
}

#[derive(Args)]
pub struct LaunchArguments {
    /// The VM's name
    vm: segue_api::Name,
    /// The host's ports.directory
    #[arg(long, value_name = "PATH", default_value = "/run/segue/vms")]
    directory: PathBuf,
    /// A further group of the user, beside kvm
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<String>,
    /// QEMU and its arguments
    #[arg(last = true, required = true)]
    command: Vec<std::ffi::OsString>,
}

pub fn launch(
    LaunchArguments { vm, directory, groups, command }: &LaunchArguments,
) -> anyhow::Result<()> {
    match segue_host::launch::run(directory, vm, groups, command)? {}
}
