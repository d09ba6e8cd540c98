//! The file of networks and VMs that `segue apply` takes.

use std::{collections::BTreeMap, ops::Range, str::FromStr};

use serde::Deserialize;

use crate::{
    Declaration, Domain, Mac, Name, Network, NetworkId, Prefix, Vm,
    config::{ConfigError, ConfigFile, Spanned},
    switches::{OpenFlowAddress, Switch, SwitchPort, Topology},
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

/// Where each thing is declared, by the words that begin the controller's complaints about it.
pub type Places = Vec<(String, Range<usize>)>;

pub fn read(file: &ConfigFile) -> Result<(Declaration, Places), ConfigError> {
    fn address<A: FromStr>(file: &ConfigFile, text: &Spanned<String>) -> Result<A, ConfigError> {
        crate::address(text.get_ref()).map_err(|error| file.error(text.span(), error))
    }

    let (Written { networks, vms }, mut places) = (file.parse()?, Vec::new());
    let mut declaration = Declaration::default();
    for (name, section) in networks {
        let NetworkSection { id, dns, domain, switches, links, controller, naive_updates } =
            section;
        places.push((format!("network {}: ", name.get_ref()), name.span()));
        let dns = dns.iter().map(|text| address(file, text)).collect::<Result<_, _>>()?;
        let switches = (switches.into_iter())
            .map(|(name, SwitchSection { datapath_id, listen })| Switch {
                name,
                datapath_id,
                listen,
            })
            .collect();
        let links = links.into_iter().map(|link| {
            let refusal =
                file.error(link.span(), r#"a link has two ends, such as ["s1:3", "s2:1"]"#);
            link.into_inner().try_into().or(Err(refusal))
        });
        let links = links.collect::<Result<_, _>>()?;
        let topology = Some(Box::new(Topology { switches, links, controller, naive_updates }))
            .filter(|topology| **topology != Topology::default());
        declaration.networks.push(Network { name: name.into_inner(), id, dns, domain, topology });
    }
    for (name, VmSection { network, ipv6, ipv4, addresses, mac, port, memory_mib, group }) in vms {
        places.push((format!("VM {}: ", name.get_ref()), name.span()));
        let ipv6 = ipv6.map(|text| address(file, &text)).transpose()?;
        let ipv4 = ipv4.map(|text| address(file, &text)).transpose()?;
        let name = name.into_inner();
        let vm = Vm { name, network, ipv6, ipv4, addresses, mac, port, memory_mib, group };
        declaration.vms.push(vm);
    }
    Ok((declaration, places))
}
