//! `segue router`, and `segue show routers`.

use clap::{Args, Subcommand};
use segue_api::{Mac, Name, Prefix};
use segue_command::{
    access::{Controller, Placing},
    output::{Output, joined, row, table},
};
use segue_transport::client::Client;
use serde_json::json;

use crate::api::{FarEnd, NewRouter, RouterCalls, RouterChange, RouterStatus};

#[derive(Subcommand)]
pub enum Command {
    /// Register, wire, list and remove virtual routers
    Router(RouterArguments),
}

#[derive(Subcommand)]
pub enum Topic {
    /// A host's data planes of virtual routers
    Routers {
        /// Also show each one's route to this address
        #[arg(long, value_name = "ADDRESS")]
        prefix: Option<Prefix>,
    },
}

#[derive(Args)]
pub struct RouterArguments {
    #[command(flatten)]
    at: Controller,
    #[command(subcommand)]
    command: RouterCommand,
}

#[derive(Subcommand)]
enum RouterCommand {
    /// Register a router. It gets its data plane on whichever host its QEMU appears
    Add {
        /// The router's name
        name: Name,
        /// The MAC address of its guest's virtio-net device
        #[arg(long)]
        mac: Mac,
        /// Wires an interface to NODE:INTERFACE or to ROUTER:NUMBER, as in 10=gw1:eth2
        #[arg(long = "link", value_name = "NUMBER=END", value_parser = link)]
        links: Vec<(u16, FarEnd)>,
        #[command(flatten)]
        placing: Placing,
    },
    /// Wire an interface of a router anew, while it runs
    Link {
        /// The router's name
        name: Name,
        /// The interface's number, which is its VLAN in the guest
        number: u16,
        /// NODE:INTERFACE, or ROUTER:NUMBER
        to: FarEnd,
    },
    /// Take an interface's link away
    Unlink {
        /// The router's name
        name: Name,
        /// The interface's number, which is its VLAN in the guest
        number: u16,
    },
    /// List the routers, and where their control and data planes are
    List,
    /// Show one router with its links
    Show {
        /// The router's name
        name: Name,
    },
    /// Remove a router with its links
    Remove {
        /// The router's name
        name: Name,
        /// Even if it may be running
        #[arg(long)]
        force: bool,
    },
    /// Run this in a router's guest: it lets the data plane forward, and follows the links' state
    Agent,
}

fn link(text: &str) -> anyhow::Result<(u16, FarEnd)> {
    let parts =
        text.split_once('=').and_then(|(number, end)| Some((number.trim().parse().ok()?, end)));
    let (number, end) =
        parts.ok_or(anyhow::anyhow!("write a number and an end, such as 10=gw1:eth2"))?;
    Ok((number, end.parse()?))
}

pub async fn run(Command::Router(arguments): Command, output: Output) -> anyhow::Result<()> {
    let client = || arguments.at.client();
    let binding =
        |number, to| RouterChange { links: [(number, to)].into(), forward_in_guest: None };
    let status = match arguments.command {
        RouterCommand::Add { name, mac, links, placing: Placing { host, memory_mib, group } } => {
            let (count, links) = (links.len(), std::collections::BTreeMap::from_iter(links));
            anyhow::ensure!(count == links.len(), "two links have the same number");
            client()?.add_router(&NewRouter { name, mac, links, memory_mib, group, host }).await?
        }
        RouterCommand::Link { name, number, to } => {
            client()?.change_router(&name, &binding(number, Some(to))).await?
        }
        RouterCommand::Unlink { name, number } => {
            client()?.change_router(&name, &binding(number, None)).await?
        }
        RouterCommand::Show { name } => client()?.router(&name).await?,
        RouterCommand::Remove { name, force } => {
            return output.result(&client()?.remove_router(&name, force).await?, || {
                format!("Removed {name}")
            });
        }
        RouterCommand::Agent => return crate::datapath::run_agent(),
        RouterCommand::List => {
            let routers = client()?.routers().await?;
            return output.result(&json!({"routers": routers}), || router_table(&routers));
        }
    };
    output.result(&status, || {
        let links = table(
            ["interface", "wired to"],
            status.links.iter().map(|(number, to)| row![number, to]),
        );
        let problems =
            status.problems.iter().map(|it| format!("\n{}", it.replace(char::is_control, " ")));
        format!(
            "{}\n\n{links}{}",
            router_table(std::slice::from_ref(&status)),
            problems.collect::<String>()
        )
    })
}

fn router_table(routers: &[RouterStatus]) -> String {
    let rows = routers.iter().map(|it| {
        let (guest, planes) =
            (joined(&it.control_plane, "not started"), joined(&it.data_planes, "-"));
        let fpm = if it.fpm_connected { "connected" } else { "-" };
        row![
            it.name,
            guest,
            planes,
            fpm,
            it.routes,
            it.links.len(),
            it.mbps,
            joined(&it.group, "-")
        ]
    });
    table(
        ["router", "control plane", "data plane", "FPM", "routes", "links", "Mbit/s", "group"],
        rows,
    )
}

pub async fn show(
    Topic::Routers { prefix }: Topic,
    daemon: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let planes = daemon.data_planes(&prefix.map(|prefix| prefix.first().to_canonical())).await?;
    output.result(&json!({"routers": planes}), || {
        let rows = planes.iter().map(|it| {
            let route = it
                .route
                .iter()
                .map(|route| format!("{} via {}", route.prefix, route.via.join(", ")));
            row![it.router, it.routes, it.digest, it.forwarded, it.to_guest, joined(route, "-")]
        });
        let routers = table(
            ["router", "routes", "digest", "forwarded", "to the guest", "route asked for"],
            rows,
        );
        let rows = planes.iter().flat_map(|plane| {
            plane.neighbours.iter().map(|it| row![plane.router, it.interface, it.address, it.mac])
        });
        format!("{routers}\n\n{}", table(["router", "interface", "neighbour", "mac"], rows))
    })
}
