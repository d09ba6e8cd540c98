//! Adding, changing and removing networks and VMs. A declaration is checked whole before any of it
//! is done, and each complaint begins with the thing that it is about.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
};

use segue_api::{
    Declaration, Difference, Differences, Event, Name, Network, NetworkId, NetworkPrefix, Prefix,
    Vm, channel::ToForwarder, is_port_address, is_routable,
};

use super::{Error, Fleet, Key, Reservation, owners::Owners};
use crate::{Features, Happening, Proposal};

const MAX_VMS: usize = 1_000_000;
const MAX_NETWORKS: usize = 4096;
const MAX_NAME_SERVERS: usize = 6;

type Networks = BTreeMap<Name, Network>;

impl Fleet {
    pub fn networks(&self) -> Vec<Network> {
        self.networks.values().filter(|it| !it.id.is_reserved()).cloned().collect()
    }

    pub fn network_prefixes(&self, vm: &Vm) -> Vec<NetworkPrefix> {
        vm.network_prefixes(self.networks[&vm.network].id).collect()
    }

    pub fn apply(&mut self, declaration: Declaration) -> Result<Differences, Error> {
        let Declaration { networks, vms, prune, dry_run, force } = declaration;
        check_sizes(&networks, &vms)?;
        networks.iter().try_for_each(|network| self.propose(&Proposal::Network(network)))?;
        let (mut gone_networks, mut gone_vms) = (Vec::new(), Vec::new());
        if prune {
            let kept: BTreeSet<_> = networks.iter().map(|network| &network.name).collect();
            for (name, old) in self
                .networks
                .iter()
                .filter(|(name, it)| !kept.contains(name) && !it.id.is_reserved())
            {
                let new = (old.id == NetworkId::DEFAULT).then(Network::default);
                if Some(old) != new.as_ref() {
                    gone_networks.push(Difference { new, ..removal(name, old) });
                }
            }
            let kept: BTreeSet<_> = vms.iter().map(|vm| &vm.name).collect();
            // The relay for a VM that is in another site ends by itself.
            let gone = self.vms().into_iter().filter(|status| {
                !kept.contains(&status.vm.name)
                    && !self.vms[&status.vm.name].stored.is_away()
                    && !self.reserved.contains_key(&status.vm.network)
            });
            gone_vms.extend(gone.map(|status| removal(&status.vm.name, &status.vm)));
        }
        let mut differences = Differences {
            networks: compare("network", networks, |it| &it.name, |name| self.networks.get(name))?,
            vms: compare("VM", vms, |vm| &vm.name, |name| Some(&self.vms.get(name)?.stored.vm))?,
            cut_off: Vec::new(),
        };
        differences.networks.extend(gone_networks);
        differences.vms.extend(gone_vms);
        self.check(&differences)?;
        let cut_off =
            differences.vms.iter().filter(|it| cuts_off(it) && self.may_be_running(&it.name));
        differences.cut_off = cut_off.map(|it| it.name.clone()).collect();
        if !force {
            differences.vms.iter().try_for_each(|vm| self.check_reach(vm))?;
        }
        if let Some(name) = differences.cut_off.first().filter(|_| !force && !dry_run) {
            return Err(Error::Conflict(format!(
                "VM {name}: it may be running, and this would cut it off; shut it down first, keep its old \
                 address in `addresses` until it has the new one, or give --force"
            )));
        }
        if !dry_run {
            self.carry_out(&differences);
        }
        Ok(differences)
    }

    pub fn remove_network(&mut self, name: &Name) -> Result<Network, Error> {
        let missing = || Error::NotFound(format!("there is no network called {name}"));
        let network = self.networks.get(name).ok_or_else(missing)?.clone();
        let differences =
            Differences { networks: vec![removal(name, &network)], ..Default::default() };
        self.check(&differences)?;
        self.carry_out(&differences);
        Ok(network)
    }

    fn check(&self, differences: &Differences) -> Result<(), Error> {
        let changed;
        let networks = if differences.networks.is_empty() {
            &self.networks
        } else {
            changed = self.check_networks(differences)?;
            &changed
        };
        let leaving = differences.vms.iter().filter(|difference| difference.new.is_none());
        let leaving: BTreeSet<_> = leaving.map(|difference| &difference.name).collect();
        let added = differences.vms.iter().filter(|difference| difference.old.is_none()).count();
        if self.vms.len() + added - leaving.len() > MAX_VMS {
            return Err(Error::Conflict(format!("the limit is {MAX_VMS} VMs")));
        }

        let mut claimed = Owners::default();
        for Difference { name, old, new } in &differences.vms {
            let conflict = |why| Err(Error::Conflict(format!("VM {name}: {why}")));
            super::driver::require_rest(self.vms.get(name).and_then(|vm| vm.record()))?;
            let mut sides = old.as_deref().into_iter().chain(new);
            if let Some(Reservation { guest, command, .. }) =
                sides.find_map(|vm| self.reserved.get(&vm.network))
            {
                return conflict(format!("{guest} is registered by `{command}`"));
            }
            let Some(vm) = new else { continue };
            self.check_vm(vm).map_err(|why| Error::Invalid(format!("VM {name}: {why}")))?;
            let Some(network) = networks.get(&vm.network) else {
                return conflict(format!("there is no network called {}", vm.network));
            };
            self.propose(&Proposal::Vm(vm, network))?;
            if vm.network_prefixes(network.id).next().is_none() {
                return Err(Error::Invalid(format!("VM {name}: it needs an address")));
            }
            for network_prefix in vm.network_prefixes(network.id) {
                // Forwarders hear of one VM at a time, so an address is freed before it is taken.
                let mut held = self.owners.overlapping(network_prefix);
                let held = held.find(|(_, owner)| owner != name && !leaving.contains(owner));
                match claimed.overlapping(network_prefix).next().or(held) {
                    Some((_, owner)) if vm.port.is_some() => {
                        return conflict(format!("{} already belongs to {owner}", vm.mac));
                    }
                    Some((prefix, owner)) if *prefix == network_prefix.prefix => {
                        return conflict(format!("{prefix} already belongs to {owner}"));
                    }
                    Some((prefix, owner)) => {
                        return conflict(format!(
                            "{} overlaps {prefix} of {owner}",
                            network_prefix.prefix
                        ));
                    }
                    None => {}
                }
                claimed.claim(network_prefix, name);
            }
        }
        self.check_macs(differences, networks)?;
        self.propose(&Proposal::Whole(differences, networks))
    }

    fn check_macs(&self, differences: &Differences, networks: &Networks) -> Result<(), Error> {
        let changes = differences.vms.iter().filter(|Difference { old, new, .. }| {
            old.as_ref()
                .zip(new.as_ref())
                .is_none_or(|(old, new)| (&old.network, old.mac) != (&new.network, new.mac))
        });
        let (mut freed, mut taken) = (HashMap::<_, u32>::new(), HashMap::new());
        for old in changes.clone().filter_map(|it| it.old.as_ref()) {
            *freed.entry((self.networks[&old.network].id, old.mac)).or_default() += 1;
        }
        for vm in changes.filter_map(|it| it.new.as_ref()) {
            let key = (networks[&vm.network].id, vm.mac);
            let holder = || {
                let mut all = self.vms.values().map(|it| &it.stored.vm);
                all.find(|it| (&it.network, it.mac) == (&vm.network, vm.mac)).map(|it| &it.name)
            };
            let held = (self.macs.get(&key) > freed.get(&key)).then(holder).flatten();
            if let Some(owner) = taken.insert(key, &vm.name).or(held) {
                let Vm { name, mac, .. } = vm;
                return Err(Error::Conflict(format!(
                    "VM {name}: {mac} already belongs to {owner}"
                )));
            }
        }
        Ok(())
    }

    /// Refuses a new address of the default network that the outside could not reach.
    fn check_reach(&self, Difference { name, old, new }: &Difference<Vm>) -> Result<(), Error> {
        let served = || self.members.values().flat_map(|member| &member.node.vm_prefixes);
        let new = new.iter().filter(|vm| vm.network == Network::default_name());
        let is_known = |prefix| old.iter().flat_map(|old| old.prefixes()).any(|it| it == prefix);
        let is_served =
            |it: Prefix| served().any(|all| all.contains(it.first()) && all.contains(it.last()));
        match new.flat_map(Vm::prefixes).find(|&it| !is_known(it) && !is_served(it)) {
            Some(prefix) if served().next().is_some() => Err(Error::Conflict(format!(
                "VM {name}: {prefix} is in no gateway's vm_prefixes, so the outside could not reach it; \
                 add it there, or give --force"
            ))),
            _ => Ok(()),
        }
    }

    /// Refuses what any controller would, whatever it has already.
    pub fn check_alone(mut declaration: Declaration, features: Features) -> Result<(), Error> {
        let Declaration { networks, vms, .. } = &mut declaration;
        let mut fleet = Self::new(features);
        let declared: BTreeSet<_> = networks.iter().map(|network| &network.name).collect();
        // A network that the file only names may have any topology.
        vms.retain(|vm| {
            vm.port.is_none()
                || declared.contains(&vm.network)
                || fleet.networks.contains_key(&vm.network)
        });
        let used: BTreeSet<_> = networks.iter().map(|network| network.id.0).collect();
        let mut free = (1..).filter(|id| !used.contains(id)).map(NetworkId);
        for name in vms.iter().map(|vm| &vm.network).filter(|name| !declared.contains(name)) {
            fleet.networks.entry(name.clone()).or_insert_with(|| Network {
                name: name.clone(),
                id: free.next().unwrap_or_default(),
                ..Network::default()
            });
        }
        fleet.apply(Declaration { dry_run: true, ..declaration }).map(drop)
    }

    /// Returns the networks as they will be.
    fn check_networks(&self, differences: &Differences) -> Result<Networks, Error> {
        let mut networks = self.networks.clone();
        differences.networks.iter().for_each(|difference| replace(&mut networks, difference));
        if networks.len() - self.reserved.len() > MAX_NETWORKS {
            return Err(Error::Conflict(format!("the limit is {MAX_NETWORKS} networks")));
        }
        let changing: BTreeSet<_> = differences.vms.iter().map(|vm| &vm.name).collect();
        for Difference { name, old, new } in &differences.networks {
            let invalid = |why: String| Err(Error::Invalid(format!("network {name}: {why}")));
            let is_default = *name == Network::default_name();
            match new {
                _ if let Some(Reservation { purpose, .. }) = self.reserved.get(name) => {
                    return invalid(format!("this name is kept for {purpose}"));
                }
                None if is_default => return invalid("it cannot be removed".into()),
                None => {
                    let mut vms = self.vms.values().map(|vm| &vm.stored.vm);
                    if let Some(vm) =
                        vms.find(|vm| vm.network == *name && !changing.contains(&vm.name))
                    {
                        return Err(Error::Conflict(format!(
                            "network {name}: {} is in it",
                            vm.name
                        )));
                    }
                }
                Some(new) if is_default != (new.id == NetworkId::DEFAULT) => {
                    return invalid(
                        "the default network has id 0, and others need one from 1".into(),
                    );
                }
                Some(new) if old.as_ref().is_some_and(|old| old.id != new.id) => {
                    return invalid("its id cannot change; move its VMs to a new network".into());
                }
                Some(new) => {
                    let mut all = networks.values().chain(self.networks.values());
                    if let Some(other) = all.find(|other| other.id == new.id && other.name != *name)
                    {
                        return invalid(format!("id {} is that of {}", new.id.0, other.name));
                    }
                }
            }
        }
        Ok(networks)
    }

    pub fn check_vm(&self, vm: &Vm) -> Result<(), String> {
        if vm.addresses.len() > Vm::MAX_ADDRESSES {
            return Err(format!("the limit is {} further addresses", Vm::MAX_ADDRESSES));
        }
        if vm.mac.is_multicast() || vm.mac == Default::default() {
            return Err(format!("{} is not a unicast MAC address", vm.mac));
        }
        for prefix in vm.prefixes() {
            if !is_routable(prefix.first())
                || !is_routable(prefix.last())
                || is_port_address(prefix.first())
            {
                return Err(format!("{prefix} is not a global or private unicast address"));
            }
            let mut nodes = self.members.values().map(|member| &member.node);
            if let Some(node) = nodes.find(|node| node.locator.overlaps_prefix(prefix)) {
                return Err(format!("{prefix} is in the locator of {}", node.name));
            }
        }
        Ok(())
    }

    /// No VM is ever in a network that does not exist.
    fn carry_out(&mut self, Differences { networks, vms, .. }: &Differences) {
        networks.iter().filter(|it| it.new.is_some()).for_each(|it| self.change_network(it));
        if !networks.is_empty() {
            let mut all = self.networks.clone();
            networks.iter().for_each(|difference| replace(&mut all, difference));
            let message = tell_of_networks(all.values());
            let hosts = self.connected_hosts().map(|host| &host.name);
            for node in hosts.chain(&self.gateways).cloned().collect::<Vec<_>>() {
                self.send(&node, message.clone());
            }
        }
        vms.iter().filter(|vm| vm.new.is_none()).for_each(|vm| self.deregister(&vm.name));
        vms.iter().filter_map(|vm| vm.new.clone()).for_each(|vm| self.register(vm));
        networks.iter().filter(|it| it.new.is_none()).for_each(|it| self.change_network(it));
    }

    fn change_network(&mut self, difference: &Difference<Network>) {
        replace(&mut self.networks, difference);
        self.announce(&Happening::NetworkChanged(&difference.name));
        let name = difference.name.clone();
        let (key, event) = match difference.new.clone() {
            Some(network) => (Key::Network(name), Event::Network(network)),
            None => (Key::FormerNetwork(name.clone()), Event::NetworkRemoved { name }),
        };
        self.dirty.remove(&Key::Network(difference.name.clone()));
        self.dirty.remove(&Key::FormerNetwork(difference.name.clone()));
        self.dirty.insert(key);
        self.output.events.push(event);
    }
}

/// A network's topology is a feature's to pass on, to the nodes that need it.
pub fn tell_of_networks<'a>(networks: impl Iterator<Item = &'a Network>) -> ToForwarder {
    let bare = |network: &Network| Network { topology: None, ..network.clone() };
    ToForwarder::Networks { networks: networks.map(bare).collect() }
}

fn replace(networks: &mut Networks, Difference { name, new, .. }: &Difference<Network>) {
    match new {
        Some(new) => networks.insert(name.clone(), new.clone()),
        None => networks.remove(name),
    };
}

/// Whether a guest would lose what it has configured. A further address may be withdrawn.
fn cuts_off(Difference { old, new, .. }: &Difference<Vm>) -> bool {
    let (Some(old), Some(new)) = (old, new) else { return old.is_some() };
    let first = [old.ipv6.map(IpAddr::V6), old.ipv4.map(IpAddr::V4)].into_iter().flatten();
    let is_kept = |address| new.prefixes().any(|prefix| prefix.contains(address));
    (&old.network, old.mac, &old.port) != (&new.network, new.mac, &new.port)
        || !first.map(segue_api::mapped).all(is_kept)
}

fn removal<T: Clone>(name: &Name, old: &T) -> Difference<T> {
    Difference { name: name.clone(), old: Some(Box::new(old.clone())), new: None }
}

/// Comes first, so that no copy is made of what is too large anyway.
fn check_sizes(networks: &[Network], vms: &[Vm]) -> Result<(), Error> {
    if networks.len() > MAX_NETWORKS || vms.len() > MAX_VMS {
        return Err(Error::Conflict(format!(
            "the limits are {MAX_NETWORKS} networks and {MAX_VMS} VMs"
        )));
    }
    match networks.iter().find(|network| network.dns.len() > MAX_NAME_SERVERS) {
        Some(Network { name, .. }) => Err(Error::Invalid(format!(
            "network {name}: the limit is {MAX_NAME_SERVERS} name servers"
        ))),
        None => Ok(()),
    }
}

fn compare<'a, T: Clone + PartialEq + 'a>(
    kind: &str,
    declared: Vec<T>,
    name_of: impl Fn(&T) -> &Name,
    existing: impl Fn(&Name) -> Option<&'a T>,
) -> Result<Vec<Difference<T>>, Error> {
    let mut names: Vec<_> = declared.iter().map(&name_of).collect();
    names.sort_unstable();
    if let Some([name, _]) = names.array_windows().find(|[one, other]| one == other) {
        return Err(Error::Invalid(format!("{kind} {name}: it is declared twice")));
    }
    drop(names);
    let differences = declared.into_iter().filter_map(|new| {
        let (name, old) = (name_of(&new).clone(), existing(name_of(&new)));
        (old != Some(&new)).then(|| Difference {
            name,
            old: old.cloned().map(Box::new),
            new: Some(new),
        })
    });
    Ok(differences.collect())
}

#[cfg(test)]
mod tests;
