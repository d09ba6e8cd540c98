//! The file of networks, VMs and security groups that `segue apply` takes.

use std::{collections::BTreeMap, ops::Range, str::FromStr};

use serde::Deserialize;

use crate::{
    Declaration, Domain, Mac, Name, Network, NetworkId, Nic, Prefix, Vm,
    config::{ConfigError, ConfigFile, Spanned},
    security_groups::{Direction, Rule, SecurityGroup},
    topology::{OpenFlowAddress, Switch, SwitchPort, Topology},
};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Written {
    networks: BTreeMap<Spanned<Name>, NetworkSection>,
    vms: BTreeMap<Spanned<Name>, VmSection>,
    security_groups: BTreeMap<Spanned<Name>, GroupSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GroupSection {
    #[serde(default)]
    ingress: Vec<Spanned<Rule>>,
    egress: Option<Vec<Spanned<Rule>>>,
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
    #[serde(default)]
    security_groups: Vec<Name>,
    #[serde(default)]
    nics: BTreeMap<Spanned<Name>, NicSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NicSection {
    #[serde(default = "Network::default_name")]
    network: Name,
    ipv6: Option<Spanned<String>>,
    ipv4: Option<Spanned<String>>,
    #[serde(default)]
    addresses: Vec<Prefix>,
    mac: Mac,
    #[serde(default)]
    security_groups: Vec<Name>,
}

/// Where each thing is declared.
#[derive(Default)]
pub struct Places {
    networks: Vec<(Name, usize)>,
    /// And their further NICs.
    vms: Vec<(Name, usize)>,
    /// Groups and rules, by the words with which a complaint about them begins.
    others: Vec<(String, usize)>,
}

impl Places {
    /// That of the thing which a controller's complaint begins with.
    pub fn of(&self, complaint: &str) -> Option<Range<usize>> {
        let subject = complaint.split_once(": ")?.0;
        let named = |places: &[(Name, usize)], name| {
            places.iter().rfind(|(other, _)| other.as_str() == name).map(|it| it.1)
        };
        let at = match subject.split_once(' ')? {
            ("network", name) => named(&self.networks, name),
            ("VM", name) => named(&self.vms, name),
            _ => self.others.iter().rfind(|(other, _)| other == subject).map(|it| it.1),
        };
        at.map(|at| at..at)
    }
}

pub fn read(file: &ConfigFile) -> Result<(Declaration, Places), ConfigError> {
    let (mut declaration, mut places) = (Declaration::default(), Places::default());
    file.parse_in_parts("vms", |Written { networks, vms, security_groups }, offset| {
        for (name, section) in networks {
            places.networks.push((name.get_ref().clone(), offset + name.span().start));
            declaration.networks.push(network(file, name.into_inner(), section)?);
        }
        for (name, section) in vms {
            places.vms.push((name.get_ref().clone(), offset + name.span().start));
            let further = section.nics.keys();
            places
                .vms
                .extend(further.map(|nic| {
                    (name.get_ref().with_nic(nic.get_ref()), offset + nic.span().start)
                }));
            declaration.vms.push(vm(file, offset, name.into_inner(), section)?);
        }
        for (name, section) in security_groups {
            declaration.security_groups.push(group(name, section, &mut places));
        }
        Ok(())
    })?;
    Ok((declaration, places))
}

fn vm(file: &ConfigFile, offset: usize, name: Name, section: VmSection) -> Result<Vm, ConfigError> {
    let VmSection {
        network,
        ipv6,
        ipv4,
        addresses,
        mac,
        port,
        memory_mib,
        group,
        security_groups,
        nics,
    } = section;
    let read_ipv6 = |text: Option<_>| text.map(|text| address(file, offset, &text)).transpose();
    let read_ipv4 = |text: Option<_>| text.map(|text| address(file, offset, &text)).transpose();
    let nics = nics.into_iter().map(|(name, section)| {
        let NicSection { network, ipv6, ipv4, addresses, mac, security_groups } = section;
        let (ipv6, ipv4) = (read_ipv6(ipv6)?, read_ipv4(ipv4)?);
        Ok((name.into_inner(), Nic { network, ipv6, ipv4, addresses, mac, security_groups }))
    });
    let (ipv6, ipv4) = (read_ipv6(ipv6)?, read_ipv4(ipv4)?);
    let nics = nics.collect::<Result<_, ConfigError>>()?;
    Ok(Vm {
        name,
        network,
        ipv6,
        ipv4,
        addresses,
        mac,
        port,
        security_groups,
        nics,
        memory_mib,
        group,
    })
}

fn group(name: Spanned<Name>, section: GroupSection, places: &mut Places) -> SecurityGroup {
    let subject = format!("security group {}", name.get_ref());
    places.others.push((subject.clone(), name.span().start));
    let mut rules = |direction: Direction, written: Vec<Spanned<Rule>>| {
        let numbered = (1..).zip(&written);
        places.others.extend(numbered.map(|(number, rule)| {
            (format!("{subject}, {direction} rule {number}"), rule.span().start)
        }));
        written.into_iter().map(Spanned::into_inner).collect()
    };
    let ingress = rules(Direction::Ingress, section.ingress);
    let egress = section.egress.map(|written| rules(Direction::Egress, written));
    SecurityGroup { name: name.into_inner(), ingress, egress }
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
