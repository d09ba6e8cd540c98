//! Telling each host what has changed for its own NICs.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use segue_api::{Name, Role, channel::Revision};
use segue_controller::fleet::Fleet;

use super::Groups;
use crate::messages::{Binding, Item, Member, ToHost};

type Bindings = Vec<(Name, Binding)>;

/// What a connected host has been told.
#[derive(Default)]
struct Host {
    vms: BTreeMap<Name, Bindings>,
    groups: BTreeSet<Name>,
    /// The groups whose members it has.
    peers: BTreeSet<Name>,
    unacknowledged: VecDeque<Revision>,
}

#[derive(Default)]
pub struct Hosts {
    all: HashMap<Name, Host>,
    /// The hosts that have been told of each VM.
    told: HashMap<Name, BTreeSet<Name>>,
    changes: Changes,
}

/// Since the last flush.
#[derive(Default)]
struct Changes {
    joined: BTreeSet<Name>,
    vms: BTreeSet<Name>,
    groups: BTreeSet<Name>,
    /// With whether each was a member before.
    members: BTreeMap<Name, BTreeMap<Member, bool>>,
}

impl Hosts {
    pub fn note_vm(&mut self, vm: &Name) {
        self.changes.vms.insert(vm.clone());
    }

    pub fn note_group(&mut self, group: &Name) {
        self.changes.groups.insert(group.clone());
    }

    pub fn note_member(&mut self, group: &Name, member: Member, was_present: bool) {
        self.changes.members.entry(group.clone()).or_default().entry(member).or_insert(was_present);
    }

    pub fn leave(&mut self, host: &Name) {
        for vm in self.all.remove(host).into_iter().flat_map(|it| it.vms.into_keys()) {
            if self.told.get_mut(&vm).is_some_and(|hosts| hosts.remove(host) && hosts.is_empty()) {
                self.told.remove(&vm);
            }
        }
    }

    pub fn acknowledge(&mut self, host: &Name, revision: Revision) {
        self.all
            .get_mut(host)
            .into_iter()
            .for_each(|it| _ = it.unacknowledged.pop_front_if(|it| *it <= revision));
    }

    pub fn have_acknowledged(&self, revision: Revision) -> bool {
        self.all
            .values()
            .all(|host| host.unacknowledged.front().is_none_or(|&oldest| oldest > revision))
    }
}

pub fn join(fleet: &mut Fleet, name: &Name) {
    let member = &fleet.members[name];
    if member.node.role == Role::Host {
        let hosts = &mut fleet.parts.get_mut::<Groups>().hosts;
        hosts.all.insert(name.clone(), Host::default());
        hosts.changes.joined.insert(name.clone());
        hosts.changes.vms.extend(member.residents.iter().cloned());
    }
}

/// The hosts of a VM, and its NICs that have groups.
fn wanted(fleet: &Fleet, name: &Name) -> (BTreeSet<Name>, Bindings) {
    let Some(record) = fleet.vms.get(name).map(|vm| &vm.stored) else { return Default::default() };
    let nics = record.vm.each_nic().filter(|nic| !nic.security_groups.is_empty());
    let bindings: Bindings = nics
        .map(|nic| {
            (
                nic.name.clone(),
                Binding {
                    network: fleet.networks[&nic.network].id,
                    groups: nic.security_groups.clone(),
                },
            )
        })
        .collect();
    (record.homes().filter(|_| !bindings.is_empty()).cloned().collect(), bindings)
}

pub fn flush(fleet: &mut Fleet) {
    let changes = std::mem::take(&mut fleet.parts.get_mut::<Groups>().hosts.changes);
    let vms: Vec<_> = changes.vms.iter().map(|vm| (vm, wanted(fleet, vm))).collect();
    let Groups { declared, members, hosts: Hosts { all, told, .. } } = fleet.parts.get_mut();

    let mut updates: BTreeMap<Name, Vec<Item>> =
        changes.joined.iter().map(|host| (host.clone(), Vec::new())).collect();
    for (vm, (mut homes, bindings)) in vms {
        homes.retain(|host| all.contains_key(host));
        for name in &told.remove(vm).unwrap_or_default() | &homes {
            let Some(host) = all.get_mut(&name) else { continue };
            let new = if homes.contains(&name) { &bindings[..] } else { &[] };
            let old = if new.is_empty() {
                host.vms.remove(vm)
            } else {
                host.vms.insert(vm.clone(), new.into())
            };
            let old = old.unwrap_or_default();
            let gone = old
                .iter()
                .filter(|(nic, _)| new.iter().all(|(other, _)| other != nic))
                .map(|(nic, _)| (nic, None));
            let changed = new
                .iter()
                .filter(|it| !old.contains(it))
                .map(|(nic, binding)| (nic, Some(binding.clone())));
            for (nic, binding) in gone.chain(changed) {
                updates
                    .entry(name.clone())
                    .or_default()
                    .push(Item::Nic { name: nic.clone(), binding });
            }
        }
        if !homes.is_empty() {
            told.insert(vm.clone(), homes);
        }
    }
    if !changes.groups.is_empty() || !changes.members.is_empty() {
        for (name, host) in all.iter() {
            if !host.groups.is_disjoint(&changes.groups)
                || host.peers.iter().any(|it| changes.members.contains_key(it))
            {
                updates.entry(name.clone()).or_default();
            }
        }
    }

    let mut messages = Vec::new();
    for (name, mut items) in updates {
        let Some(host) = all.get_mut(&name) else { continue };
        let groups: BTreeSet<_> =
            host.vms.values().flatten().flat_map(|(_, it)| &it.groups).cloned().collect();
        let rules = || groups.iter().filter_map(|group| declared.get(group));
        let is_news = |name: &Name| changes.groups.contains(name) || !host.groups.contains(name);
        items.extend(rules().filter(|it| is_news(&it.name)).cloned().map(Item::Group));

        let peers: BTreeSet<_> = rules().flat_map(|it| it.peers()).cloned().collect();
        for group in &peers {
            let now = members.get(group).map(|it| &it.addresses);
            let (added, removed): (Vec<_>, Vec<_>) = if host.peers.contains(group) {
                let has = |member: &Member| now.is_some_and(|it| it.contains(member));
                let changed = changes
                    .members
                    .get(group)
                    .into_iter()
                    .flatten()
                    .filter(|&(member, &had)| has(member) != had);
                changed.map(|(member, _)| *member).partition(has)
            } else {
                (now.into_iter().flatten().copied().collect(), Vec::new())
            };
            if !added.is_empty() || !removed.is_empty() {
                items.push(Item::Members { group: group.clone(), added, removed });
            }
        }
        (host.groups, host.peers) = (groups, peers);
        let is_whole = changes.joined.contains(&name);
        if is_whole || !items.is_empty() {
            host.unacknowledged.push_back(fleet.revision);
            messages.extend(
                ToHost::parts(fleet.revision, items, is_whole)
                    .map(|part| (name.clone(), part.into())),
            );
        }
    }
    // A NIC has its rules before the placement that opens its port.
    fleet.output.messages.splice(..0, messages);
}
