//! `segue node` and `segue events`.

use std::io::Write;

use clap::{Args, Subcommand};
use segue_api::{Name, NodeStatus};
use segue_command::{
    access::Controller,
    output::{Output, row, table},
};

#[derive(Args)]
pub struct NodeArguments {
    #[command(flatten)]
    at: Controller,
    #[command(subcommand)]
    command: NodeCommand,
}

#[derive(Subcommand)]
enum NodeCommand {
    /// List the hosts and gateways
    List,
    /// Keep plans from choosing a node, and take a gateway out of use, as `segue drain` does
    Cordon {
        /// The host's or gateway's name
        name: Name,
    },
    /// Put a node that has been drained or cordoned to use again
    Release {
        /// The host's or gateway's name
        name: Name,
    },
    /// Forget a node that is gone for good, so that its VMs may start elsewhere, and revoke its certificate
    Remove {
        /// The host's or gateway's name
        name: Name,
    },
}

pub async fn node(arguments: NodeArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client()?;
    match arguments.command {
        NodeCommand::Remove { name } => {
            output.result(&client.remove_node(&name).await?, || format!("Removed {name}"))
        }
        NodeCommand::Cordon { name } => {
            output.result(&client.cordon(&name, true).await?, || format!("Cordoned {name}"))
        }
        NodeCommand::Release { name } => {
            output.result(&client.cordon(&name, false).await?, || format!("Released {name}"))
        }
        NodeCommand::List => {
            let nodes = client.nodes().await?;
            output.result(&serde_json::json!({"nodes": nodes}), || {
                let rows = nodes.iter().map(|NodeStatus { node, connected, cordoned }| {
                    let state = if *connected { "connected" } else { "away" };
                    row![
                        node.name,
                        format!("{:?}", node.role).to_lowercase(),
                        node.locator,
                        format!("{state}{}", if *cordoned { ", cordoned" } else { "" })
                    ]
                });
                table(["name", "role", "locator", "state"], rows)
            })
        }
    }
}

pub async fn events(controller: Controller) -> anyhow::Result<()> {
    let print = |event| {
        serde_json::to_string(&event)
            .is_ok_and(|line| writeln!(std::io::stdout(), "{line}").is_ok())
    };
    Ok(controller.client()?.events(print).await?)
}
