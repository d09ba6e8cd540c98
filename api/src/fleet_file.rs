//! The file of networks and VMs that `segue apply` takes.

use std::{collections::BTreeMap, ops::Range, str::FromStr};

use serde::Deserialize;

use crate::{
    Declaration, Domain, Mac, Name, Network, NetworkId, Prefix, Vm,
    config::{ConfigError, ConfigFile, Spanned},
    topology::{OpenFlowAddress, Switch, SwitchPort, Topology},
};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Written {
    networks: BTreeMap<Spanned<Name>, NetworkSection>,
    vms: BTreeMap<Spanned<Name>, VmSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NetworkSection {
    #[serde(default)]
    id: NetworkId,
    #[serde(default)]
    dns: Vec<Spanned<String>>,
    domain: Option<Domain>,
    #[serde(default)]
    switches: BTreeMap<Name, SwitchSection>,
    #[serde(default)]
    links: Vec<Spanned<Vec<SwitchPort>>>,
    controller: Option<OpenFlowAddress>,
    #[serde(default)]
    naive_updates: bool,
    #[serde(default)]
    plain_openflow: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SwitchSection {
    datapath_id: u64,
    listen: Option<OpenFlowAddress>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VmSection {
    #[serde(default = "Network::default_name")]
    network: Name,
    ipv6: Option<Spanned<String>>,
    ipv4: Option<Spanned<String>>,
    #[serde(default)]
    addresses: Vec<Prefix>,
    mac: Mac,
    port: Option<Box<SwitchPort>>,
    #[serde(default)]
    memory_mib: u32,
    group: Option<Name>,
}

/// Where each network and each VM is declared.
#[derive(Default)]
pub struct Places([Vec<(Name, usize)>; 2]);

impl Places {
    /// That of the thing which a controller's complaint begins with.
    pub fn of(&self, complaint: &str) -> Option<Range<usize>> {
        let (kind, name) = complaint.split_once(": ")?.0.split_once(' ')?;
        let places = &self.0[["network", "VM"].iter().position(|it| *it == kind)?];
        places.iter().rfind(|(other, _)| other.as_str() == name).map(|&(_, at)| at..at)
    }
}

pub fn read(file: &ConfigFile) -> Result<(Declaration, Places), ConfigError> {
    let (mut declaration, mut places) = (Declaration::default(), Places::default());
    file.parse_in_parts("vms", |Written { networks, vms }, offset| {
        for (name, section) in networks {
            places.0[0].push((name.get_ref().clone(), offset + name.span().start));
            declaration.networks.push(network(file, name.into_inner(), section)?);
        }
        for (name, VmSection { network, ipv6, ipv4, addresses, mac, port, memory_mib, group }) in
            vms
        {
            places.0[1].push((name.get_ref().clone(), offset + name.span().start));
            let ipv6 = ipv6.map(|text| address(file, offset, &text)).transpose()?;
            let ipv4 = ipv4.map(|text| address(file, offset, &text)).transpose()?;
            let name = name.into_inner();
            declaration.vms.push(Vm {
                name,
                network,
                ipv6,
                ipv4,
                addresses,
                mac,
                port,
                memory_mib,
                group,
            });
        }
        Ok(())
    })?;
    Ok((declaration, places))
}

fn address<A: FromStr>(
    file: &ConfigFile,
    offset: usize,
    text: &Spanned<String>,
) -> Result<A, ConfigError> {
    let start = offset + text.span().start;
    crate::address(text.get_ref()).map_err(|error| file.error(start..start, error))
}

fn network(file: &ConfigFile, name: Name, section: NetworkSection) -> Result<Network, ConfigError> {
    let NetworkSection {
        id,
        dns,
        domain,
        switches,
        links,
        controller,
        naive_updates,
        plain_openflow,
    } = section;
    let dns = dns.iter().map(|text| address(file, 0, text)).collect::<Result<_, _>>()?;
    let switches = (switches.into_iter())
        .map(|(name, SwitchSection { datapath_id, listen })| Switch { name, datapath_id, listen })
        .collect();
    let links = links.into_iter().map(|link| {
        let (span, ends) = (link.span(), link.into_inner().try_into());
        ends.map_err(|_| file.error(span, r#"a link has two ends, such as ["s1:3", "s2:1"]"#))
    });
    let links = links.collect::<Result<_, _>>()?;
    let topology =
        Some(Box::new(Topology { switches, links, controller, naive_updates, plain_openflow }))
            .filter(|topology| **topology != Topology::default());
    Ok(Network { name, id, dns, domain, topology })
}
