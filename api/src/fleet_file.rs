//! The file of networks and VMs that `segue apply` takes.

use std::{collections::BTreeMap, ops::Range, str::FromStr};

use serde::Deserialize;

use crate::{
    Declaration, Domain, Mac, Name, Network, NetworkId, Prefix, Vm,
    config::{ConfigError, ConfigFile, Spanned},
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
    for (name, NetworkSection { id, dns, domain }) in networks {
        places.push((format!("network {}: ", name.get_ref()), name.span()));
        let dns = dns.iter().map(|text| address(file, text)).collect::<Result<_, _>>()?;
        declaration.networks.push(Network { name: name.into_inner(), id, dns, domain });
    }
    for (name, VmSection { network, ipv6, ipv4, addresses, mac, memory_mib, group }) in vms {
        places.push((format!("VM {}: ", name.get_ref()), name.span()));
        let ipv6 = ipv6.map(|text| address(file, &text)).transpose()?;
        let ipv4 = ipv4.map(|text| address(file, &text)).transpose()?;
        let name = name.into_inner();
        declaration.vms.push(Vm { name, network, ipv6, ipv4, addresses, mac, memory_mib, group });
    }
    Ok((declaration, places))
}
