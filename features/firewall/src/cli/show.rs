//! What `segue show` says of a host's security groups and connections.

use std::net::{IpAddr, SocketAddr};

use clap::Subcommand;
use segue_api::Name;
use segue_command::output::{Output, joined, row, table};
use segue_transport::client::Client;

use super::PATH;
use crate::api::{Connection, GroupsReport};

#[derive(Subcommand)]
pub enum Topic {
    /// The connections of each NIC that has security groups
    Connections {
        /// Only those of this VM, or of VM@NIC
        vm: Option<Name>,
    },
    /// Each rule's hits, and each NIC's drops by reason
    SecurityGroups,
}

pub async fn show(topic: Topic, daemon: &Client, output: Output) -> anyhow::Result<()> {
    let report: GroupsReport = daemon.get(PATH).await?;
    let Topic::Connections { vm } = topic else {
        return output.result(&report, || groups(&report));
    };
    let mut nics: Vec<_> = report.nics.into_iter().map(|nic| nic.name).collect();
    if let Some(vm) = vm {
        nics.retain(|nic| nic.is_nic_of(&vm));
        anyhow::ensure!(!nics.is_empty(), "this host has no NIC of {vm} with security groups");
    }
    let mut all = Vec::<Connection>::new();
    for nic in nics {
        all.extend(daemon.get::<Vec<_>>(&format!("/v1/connections/{nic}")).await?);
    }
    #[derive(serde::Serialize)]
    struct Listing<'a> {
        connections: &'a [Connection],
    }
    output.result(&Listing { connections: &all }, || {
        let end = |address: IpAddr, port: Option<u16>| {
            port.map_or(address.to_string(), |port| SocketAddr::new(address, port).to_string())
        };
        let rows = all.iter().map(|it| {
            let expires = format!("{} s", it.expires_s);
            row![
                it.nic,
                it.direction,
                it.protocol,
                end(it.local, it.local_port),
                end(it.remote, it.remote_port),
                it.state,
                expires
            ]
        });
        table(["nic", "opened by", "protocol", "local", "remote", "state", "expires in"], rows)
    })
}

fn groups(GroupsReport { nics, rules }: &GroupsReport) -> String {
    let hits = rules.iter().map(|it| row![it.group, it.direction, it.number, it.hits, it.rule]);
    let counts = nics.iter().map(|nic| {
        let drops =
            nic.drops.iter().map(|it| format!("{} {} {}", it.packets, it.direction, it.reason));
        row![nic.name, joined(&nic.groups, "-"), nic.entries, joined(drops, "-")]
    });
    [
        table(["group", "direction", "rule", "hits", "allows"], hits),
        table(["nic", "groups", "connections", "drops"], counts),
    ]
    .join("\n\n")
}
