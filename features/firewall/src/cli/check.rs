//! `segue security-group check`.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use anyhow::{Context, bail, ensure};
use clap::Args;
use segue_api::{
    Name, Network, NetworkId, Vm, VmStatus, mapped,
    security_groups::{Direction, Protocol},
};
use segue_command::output::{Output, row, table};
use serde::Serialize;

use crate::{
    api::GroupStatus,
    rules::{Group, Members, Opening, Policy},
};

#[derive(Args)]
pub struct CheckArguments {
    /// The sender: a VM's name, VM@NIC or an address
    from: String,
    /// The receiver, in the same way
    to: String,
    /// tcp, udp, sctp, icmp, icmp6 or a number
    protocol: Protocol,
    /// The destination port, or the ICMP type [default for ICMP: echo request]
    port: Option<u16>,
    /// Between two NICs that have both families, take IPv6
    #[arg(long)]
    ipv6: bool,
}

#[derive(Serialize)]
struct Step {
    nic: Name,
    direction: Direction,
    passes: bool,
    reason: String,
}

pub fn run(
    arguments: CheckArguments,
    vms: Vec<VmStatus>,
    groups: Vec<GroupStatus>,
    output: Output,
) -> anyhow::Result<()> {
    let nics: Vec<_> = vms.iter().flat_map(|it| it.vm.each_nic()).collect();
    let steps = steps(&arguments, nics.iter().map(AsRef::as_ref).collect(), &groups)?;
    let passes = steps.iter().all(|it| it.passes);
    output.result(&serde_json::json!({"passes": passes, "steps": steps}), || {
        let rows = steps.iter().map(|it| {
            row![it.nic, it.direction, if it.passes { "passes" } else { "dropped" }, it.reason]
        });
        table(["nic", "direction", "verdict", "because of"], rows)
    })?;
    ensure!(passes, "the packet would be dropped");
    Ok(())
}

fn steps(
    arguments: &CheckArguments,
    mut nics: Vec<&Vm>,
    groups: &[GroupStatus],
) -> anyhow::Result<Vec<Step>> {
    let &CheckArguments { ref from, ref to, protocol, port, ipv6 } = arguments;
    let service = match (protocol, port) {
        (Protocol::ICMP, None) => 8,
        (Protocol::ICMPV6, None) => 128,
        (_, Some(number)) if protocol.has_ports() || (protocol.is_icmp() && number < 256) => number,
        (_, None) if !protocol.has_ports() => 0,
        (_, None) => bail!("{protocol} needs a port"),
        (_, Some(number)) => bail!("{protocol} has no port or type {number}"),
    };
    let named = |text: &str| nics.iter().copied().find(|nic| nic.name.as_str() == text);
    let end = |text: &str| match (named(text), segue_api::address::<IpAddr>(text)) {
        (Some(nic), _) => Ok((Some(nic), nic.prefixes().map(|it| it.first()).collect())),
        (None, Ok(address)) => Ok((None, vec![mapped(address)])),
        (None, Err(_)) => {
            Err(anyhow::anyhow!("{text:?} is neither a registered NIC nor an address"))
        }
    };
    let ends: [(_, Vec<_>); 2] = [end(from)?, end(to)?];
    let mut networks = ends.iter().filter_map(|(nic, _)| Some(&(*nic)?.network));
    let network = networks.next().cloned().unwrap_or_else(Network::default_name);
    ensure!(networks.all(|other| *other == network), "{from} and {to} are in different networks");
    nics.retain(|nic| nic.network == network);

    let families: &[bool] = match protocol {
        Protocol::ICMP => &[true],
        _ if ipv6 || protocol == Protocol::ICMPV6 => &[false],
        _ => &[true, false],
    };
    let of_family = |is_ipv4: &bool| {
        let [from, to] = ends
            .each_ref()
            .map(|(_, all)| all.iter().copied().find(|&it| segue_api::is_ipv4(it) == *is_ipv4));
        Some([from?, to?])
    };
    let addresses = families.iter().find_map(of_family).with_context(|| {
        format!("{from} and {to} have no addresses of one family for {protocol}")
    })?;

    // Only one network matters here, so any id does for it.
    let members = |group: &Name| {
        let within = nics.iter().filter(|nic| nic.security_groups.contains(group));
        let all: BTreeSet<_> =
            within.flat_map(|nic| nic.prefixes()).map(|it| (NetworkId::DEFAULT, it)).collect();
        Arc::new(Members::new(&all))
    };
    let step = |(own, direction): (usize, Direction)| {
        let nic = nics.iter().find(|nic| nic.prefixes().any(|it| it.contains(addresses[own])))?;
        let own_groups = groups.iter().filter(|it| nic.security_groups.contains(&it.group.name));
        let policy = Policy::new(
            NetworkId::DEFAULT,
            own_groups.map(|it| Arc::new(Group::new(it.group.clone(), None))),
            members,
            1,
        );
        let (passes, reason) = match policy.find(&Opening {
            direction,
            protocol: protocol.0,
            service,
            remote: addresses[1 - own],
        }) {
            _ if nic.security_groups.is_empty() => (true, "it has no security group".into()),
            Some(rule) => (true, rule.to_string()),
            None => (false, "no rule allows it".into()),
        };
        Some(Step { nic: nic.name.clone(), direction, passes, reason })
    };
    let steps: Vec<_> =
        [(0, Direction::Egress), (1, Direction::Ingress)].into_iter().filter_map(step).collect();
    ensure!(
        !steps.is_empty(),
        "neither address is that of a VM in the network {network}; give a NIC's name"
    );
    Ok(steps)
}
