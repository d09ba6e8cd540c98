//! Checking what is declared of switched networks.

use std::collections::{BTreeMap, BTreeSet};

use easy_ext::ext;
use segue_api::{Differences, Name, Network, NetworkId, Vm, topology::Topology};
use segue_controller::fleet::{Error, Fleet, some_of};

use super::{Own, networks::jack};

const MAX_SWITCHED_NETWORKS: usize = 256;
const MAX_SWITCHES: usize = 64;
const MAX_LINKS: usize = 256;
const MAX_VMS: usize = 256;

pub fn check_size(topology: &Topology) -> Result<(), String> {
    if !(1..=MAX_SWITCHES).contains(&topology.switches.len()) {
        return Err(format!("a switched network has 1 to {MAX_SWITCHES} switches"));
    } else if topology.links.len() > MAX_LINKS {
        return Err(format!("the limit is {MAX_LINKS} links"));
    }
    Ok(())
}

fn check_topology(network: &Network, topology: &Topology) -> Result<(), String> {
    if network.id == NetworkId::DEFAULT {
        return Err("the default network is routed, and has no switches".into());
    } else if !network.dns.is_empty() || network.domain.is_some() {
        return Err(
            "Segue answers no DHCP in a switched network, so it takes no dns or domain".into()
        );
    }
    let (mut names, mut ids, mut ends) = (BTreeSet::new(), BTreeMap::new(), BTreeSet::new());
    for switch in &topology.switches {
        if !names.insert(&switch.name) {
            return Err(format!("switch {} is declared twice", switch.name));
        } else if let Some(other) = ids.insert(switch.datapath_id, &switch.name) {
            return Err(format!("{other} and {} have the same datapath_id", switch.name));
        }
    }
    for end in topology.links.iter().flatten() {
        if !names.contains(&end.switch) {
            let found = some_of(names.into_iter());
            return Err(format!(
                "a link ends at {end}, and there is no such switch (found: {found})"
            ));
        } else if !ends.insert(end) {
            return Err(format!("two links end at {end}"));
        }
    }
    Ok(())
}

/// Whether the VM is as its network's kind needs it.
pub fn check_kind(vm: &Vm, network: &Network) -> Result<(), String> {
    let name = &network.name;
    match (&network.topology, &vm.port) {
        (None, Some(_)) => Err(format!("network {name} has no switches, so it takes no port")),
        (Some(_), None) => {
            Err(format!("network {name} is switched, so it needs a port, such as s1:1"))
        }
        (Some(_), Some(_)) if vm.prefixes().next().is_some() => Err(format!(
            "network {name} is switched, so addresses are set in the guest, and not here"
        )),
        _ => Ok(()),
    }
}

#[ext(Topologies)]
pub impl Fleet {
    /// `networks` are as they will be.
    fn check_switches(
        &self,
        differences: &Differences,
        networks: &BTreeMap<Name, Network>,
    ) -> Result<(), Error> {
        for difference in &differences.networks {
            let invalid = |why| Error::Invalid(format!("network {}: {why}", difference.name));
            let is_switched = [difference.old.as_deref(), difference.new.as_ref()]
                .map(|it| it.map(|it| it.topology.is_some()));
            if let [Some(true), Some(false)] | [Some(false), Some(true)] = is_switched {
                return Err(invalid(
                    "it cannot change between routed and switched; make a new one".into(),
                ));
            }
            segue_controller::fleet::driver::require_rest(self.own().moves.get(&difference.name))?;
            let Some(new @ Network { topology: Some(topology), .. }) = &difference.new else {
                continue;
            };
            check_topology(new, topology).map_err(invalid)?;
            let all = || networks.values().filter_map(|it| it.topology.as_deref());
            let listeners = || all().flat_map(|it| &it.switches).filter_map(|it| it.listen);
            let mut own = topology.switches.iter().filter_map(|switch| switch.listen);
            if all().count() > MAX_SWITCHED_NETWORKS {
                return Err(invalid(format!(
                    "the limit is {MAX_SWITCHED_NETWORKS} switched networks"
                )));
            } else if let Some(twice) =
                own.find(|&own| listeners().filter(|it| it.overlaps(own)).count() > 1)
            {
                return Err(invalid(format!("two switches listen on {twice}")));
            }
        }

        let declared = || differences.vms.iter().filter_map(|it| it.new.as_ref());
        let changed = differences.networks.iter().map(|it| &it.name);
        let affected: BTreeSet<_> = changed.chain(declared().map(|vm| &vm.network)).collect();
        for name in affected {
            let Some(topology) = networks.get(name).and_then(|it| it.topology.as_deref()) else {
                continue;
            };
            let present =
                self.own().switched.get(name).into_iter().flat_map(|switched| &switched.vms);
            let staying = present.filter(|&vm| differences.vms.iter().all(|it| it.name != *vm));
            let vms = staying
                .map(|vm| &self.vms[vm].stored.vm)
                .chain(declared().filter(|vm| vm.network == *name));
            check_ports(name, topology, vms)?;
        }
        Ok(())
    }
}

fn check_ports<'a>(
    network: &Name,
    topology: &Topology,
    vms: impl Iterator<Item = &'a Vm>,
) -> Result<(), Error> {
    let mut taken: BTreeMap<_, _> =
        topology.links.iter().flatten().map(|end| (end, "a link")).collect();
    for (count, (vm, port)) in
        vms.filter_map(|vm| Some((&vm.name, vm.port.as_deref()?))).enumerate()
    {
        let conflict = |why| Err(Error::Conflict(format!("VM {vm}: {why}")));
        if count == MAX_VMS {
            return conflict(format!("the limit is {MAX_VMS} VMs in a switched network"));
        } else if jack(topology, port).is_none() {
            let found = some_of(topology.switches.iter().map(|switch| &switch.name));
            return conflict(format!(
                "it is on {port}, and {network} has no such switch (found: {found})"
            ));
        } else if let Some(other) = taken.insert(port, vm.as_str()) {
            return conflict(format!("{port} is taken by {other}"));
        }
    }
    Ok(())
}
