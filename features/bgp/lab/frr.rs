//! FRR in a client's place.

use std::net::IpAddr;

use anyhow::Context;
use serde_json::Value;

use super::{Account, FEEDS, OUR_ASN, PASSWORD, Peering, Table};
use crate::{
    Lab, Plan,
    frr::{add_daemon, launch},
    output,
    traffic::{Family, Feed},
    wait_until,
};

pub fn start(lab: &Lab, (asn, id): (u32, IpAddr), peerings: &[Peering]) -> anyhow::Result<()> {
    let (place, feed) = (peerings[0].place, Plan::outside_address(FEEDS, Family::V4));
    let mut text = format!(
        "log stdout warnings\nip prefix-list none deny any\nipv6 prefix-list none deny any
         router bgp {asn}\nbgp router-id {id}\nno bgp ebgp-requires-policy
         neighbor {feed} remote-as {}\nneighbor {feed} passive\n",
        Feed::ASN
    );
    for Peering { address, .. } in peerings {
        text += &format!(
            "neighbor {address} remote-as {OUR_ASN}\nneighbor {address} password {}\nneighbor {address} timers connect 2\nneighbor {address} ttl-security hops 1\n",
            PASSWORD
        );
    }
    for family in ["ipv4", "ipv6"] {
        text += &format!(
            "address-family {family} unicast\nneighbor {feed} activate\nneighbor {feed} prefix-list none out\n"
        );
        for Peering { address, .. } in peerings {
            text += &format!("neighbor {address} activate\nneighbor {address} next-hop-self\n");
        }
        text += "exit-address-family\n";
    }
    launch(lab, place, &text)
}

pub fn use_bfd(lab: &Lab, Peering { place, address, .. }: Peering) -> anyhow::Result<()> {
    let profile = "bfd\nprofile fast\nreceive-interval 100\ntransmit-interval 100\n";
    add_daemon(lab, place, ("bfd", "bfdd"), profile)?;
    wait_until("bfdd listens", 20, || {
        Ok(lab.shell(place, "vtysh -d bfdd -c 'show bfd peers'").ok())
    })?;
    let neighbour = format!("neighbor {address} bfd");
    let commands = ["configure", "router bgp", &neighbour, &format!("{neighbour} profile fast")];
    let commands = commands.into_iter().flat_map(|command| ["-c", command]);
    output(lab.command(place)?.args(["vtysh", "-d", "bgpd"]).args(commands)).map(drop)
}

pub fn ask(lab: &Lab, peering: Peering, command: &str) -> anyhow::Result<String> {
    output(lab.command(peering.place)?.args(["vtysh", "-d", "bgpd", "-c", command]))
}

pub fn account(lab: &Lab, peering: Peering) -> anyhow::Result<Account> {
    let all: Value = serde_json::from_str(&ask(
        lab,
        peering,
        &format!("show bgp neighbors {} json", peering.address),
    )?)?;
    let it = &all[peering.address.to_string()];
    Ok(Account {
        is_up: it["bgpState"] == "Established",
        times_established: it["connectionsEstablished"]
            .as_u64()
            .context("FRR has no such neighbour")?,
        updates: it["messageStats"]["updatesRecv"].as_u64().context("FRR counts no UPDATEs")?,
    })
}

pub fn table(lab: &Lab, peering: Peering) -> anyhow::Result<Table> {
    let mut table = Table::new();
    for family in ["ipv4", "ipv6"] {
        let command =
            format!("show bgp {family} unicast neighbors {} routes json", peering.address);
        let answer: Value = serde_json::from_str(&ask(lab, peering, &command)?)?;
        for (prefix, paths) in answer["routes"].as_object().context("FRR lists no routes")? {
            let [path, next_hop] =
                [&paths[0]["path"], &paths[0]["nexthops"][0]["ip"]].map(Value::as_str);
            table.insert(
                prefix.clone(),
                format!("{} {}", path.unwrap_or_default(), next_hop.unwrap_or_default()),
            );
        }
    }
    Ok(table)
}
