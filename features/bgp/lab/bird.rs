//! BIRD in a client's place. Its socket is in that place's own `/run/bird`, so `birdc` works there.

use std::{fs, net::IpAddr};

use super::{Account, FEEDS, OUR_ASN, PASSWORD, Peering, Table};
use crate::{
    Lab, Plan, output,
    plan::VM_PREFIXES,
    traffic::{Family, Feed},
};

fn log(lab: &Lab, place: &str) -> std::path::PathBuf {
    lab.directory.join(format!("bird@{place}.states"))
}

pub fn start(lab: &Lab, (asn, id): (u32, IpAddr), peerings: &[Peering]) -> anyhow::Result<()> {
    let (place, feed) = (peerings[0].place, Plan::outside_address(FEEDS, Family::V4));
    let ([ipv6, ipv4], states) = (VM_PREFIXES, log(lab, place));
    let both = |settings: &str| format!("ipv4 {{ {settings} }}; ipv6 {{ {settings} }};");
    let mut text = format!(
        "router id {id}; log {states:?} all; debug protocols {{ states }};
         protocol device {{}}
         protocol kernel {{ ipv4 {{ export where net = {ipv4}; }}; }}
         protocol kernel {{ ipv6 {{ export where net = {ipv6}; }}; }}
         protocol bgp feed {{ local as {asn}; neighbor {feed} as {}; passive; {} }}\n",
        Feed::ASN,
        both("import all; export none;")
    );
    for Peering { name, address, .. } in peerings {
        text += &format!(
            "protocol bgp {name} {{ local as {asn}; neighbor {address} as {OUR_ASN}; password {PASSWORD:?};
             ttl security on; connect delay time 1; error wait time 1, 2; {} }}\n",
            both("import all; export where proto = \"feed\"; next hop self;")
        );
    }
    let path = lab.directory.join(format!("bird@{place}.conf"));
    fs::write(&path, text).and_then(|()| fs::write(states, ""))?;
    lab.shell(place, "mkdir -p /run/bird; mount -t tmpfs tmpfs /run/bird")?;
    lab.start(&format!("router@{place}"), place, &["bird", "-f", "-c", &path.to_string_lossy()])
}

pub fn use_bfd(lab: &Lab, peering: Peering) -> anyhow::Result<()> {
    let path = lab.directory.join(format!("bird@{}.conf", peering.place));
    let start = format!("protocol bgp {} {{", peering.name);
    let text = fs::read_to_string(&path)?.replace(&start, &format!("{start} bfd on;"));
    fs::write(path, text + "protocol bfd { interface \"*\" { interval 100 ms; multiplier 3; }; }")?;
    ask(lab, peering, "configure").map(drop)
}

pub fn ask(lab: &Lab, peering: Peering, command: &str) -> anyhow::Result<String> {
    output(lab.command(peering.place)?.args(["birdc", command]))
}

/// What follows `label` in each line that has it.
fn values<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines().filter_map(move |line| Some(line.split_once(label)?.1.trim()))
}

pub fn account(lab: &Lab, peering: Peering) -> anyhow::Result<Account> {
    let text = ask(lab, peering, &format!("show protocols all {}", peering.name))?;
    let counts = values(&text, "Import updates:").chain(values(&text, "Import withdraws:"));
    let states = fs::read_to_string(log(lab, peering.place))?;
    Ok(Account {
        is_up: values(&text, "BGP state:").eq(["Established"]),
        times_established: states
            .matches(&format!(" {}: State changed to up", peering.name))
            .count() as u64,
        updates: counts.filter_map(|row| row.split(' ').next()?.parse::<u64>().ok()).sum(),
    })
}

pub fn table(lab: &Lab, peering: Peering) -> anyhow::Result<Table> {
    let text = ask(lab, peering, &format!("show route protocol {} all", peering.name))?;
    let prefixes = text
        .lines()
        .filter(|line| line.contains(" unicast "))
        .filter_map(|line| line.split(' ').next());
    let routes = values(&text, "BGP.as_path:").zip(values(&text, "BGP.next_hop:"));
    Ok(prefixes
        .zip(routes)
        .map(|(prefix, (path, next_hop))| (prefix.into(), format!("{path} {next_hop}")))
        .collect())
}
