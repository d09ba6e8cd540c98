//! `segue network`.

use std::net::IpAddr;

use clap::{Args, Subcommand};
use segue_api::{Declaration, Domain, Name, Network, NetworkId, address};

use crate::{
    access::Controller,
    output::{Output, joined, row, table},
};

#[derive(Args)]
pub struct NetworkArguments {
    #[command(flatten)]
    at: Controller,
    #[command(subcommand)]
    command: NetworkCommand,
}

#[derive(Subcommand)]
enum NetworkCommand {
    /// Add a routed network, or replace its name servers and domain; `segue apply` adds switched ones
    Add {
        name: Name,
        /// What packets carry of it; 0 is that of the network called default
        #[arg(long, value_name = "N")]
        id: u32,
        /// The name servers that its guests are told of
        #[arg(long, value_name = "ADDRESSES", value_delimiter = ',', value_parser = address::<IpAddr>)]
        dns: Vec<IpAddr>,
        /// The domain that its guests are told to search
        #[arg(long)]
        domain: Option<Domain>,
    },
    /// List the networks
    List,
    /// Remove a network that has no VM
    Remove { name: Name },
}

pub async fn network(arguments: NetworkArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client()?;
    match arguments.command {
        NetworkCommand::Add { name, id, dns, domain } => {
            let networks = vec![Network { name, id: NetworkId(id), dns, domain, topology: None }];
            let declaration = Declaration { networks, ..Declaration::default() };
            client.apply(&declaration).await?;
            output.result(&declaration.networks[0], || network_table(&declaration.networks))
        }
        NetworkCommand::List => {
            let networks = client.networks().await?;
            output.result(&serde_json::json!({"networks": networks}), || network_table(&networks))
        }
        NetworkCommand::Remove { name } => {
            output.result(&client.remove_network(&name).await?, || format!("Removed {name}"))
        }
    }
}

fn network_table(networks: &[Network]) -> String {
    let rows = (networks.iter()).map(|it| {
        row![
            it.name,
            it.id.0,
            if it.topology.is_some() { "switched" } else { "routed" },
            joined(&it.dns, "-"),
            joined(&it.domain, "-")
        ]
    });
    table(["name", "id", "kind", "dns", "domain"], rows)
}
