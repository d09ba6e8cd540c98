//! `segue network`.

use std::{collections::BTreeSet, net::IpAddr};

use clap::{Args, Subcommand};
use segue_api::{Declaration, Domain, Name, Network, NetworkId, address};
use segue_command::{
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
        /// The network's name
        name: Name,
        /// The network's number in packet headers, like a VXLAN VNI [default: the next free one]
        #[arg(long, value_name = "N")]
        id: Option<u32>,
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
    Remove {
        /// The network's name
        name: Name,
    },
}

pub async fn network(arguments: NetworkArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client()?;
    match arguments.command {
        NetworkCommand::Add { name, id, dns, domain } => {
            let id = match id {
                Some(id) => NetworkId(id),
                None => choose_id(&name, &client.networks().await?),
            };
            let networks = vec![Network { name, id, dns, domain, topology: None }];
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

/// The id that the network has, or else the lowest that is free. If another command takes that id
/// meanwhile, the controller refuses this one.
fn choose_id(name: &Name, networks: &[Network]) -> NetworkId {
    if let Some(known) = networks.iter().find(|network| network.name == *name) {
        return known.id;
    }
    let taken: BTreeSet<_> = networks.iter().map(|network| network.id).collect();
    let mut id = NetworkId(1);
    while taken.contains(&id) {
        id.0 += 1;
    }
    id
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
