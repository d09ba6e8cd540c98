//! Choosing new hosts for the VMs of one.

use std::collections::{BTreeMap, BTreeSet};

use segue_api::{Capacity, DrainPlan, DrainStep, Name, Role, Subject, Vm};

use super::{Error, Fleet};

/// What a host has, or will have when the moves under way and the plan so far are done.
#[derive(Default)]
struct Load<'a> {
    capacity: Capacity,
    vms: u64,
    memory_mib: u64,
    groups: BTreeSet<&'a Name>,
}

impl<'a> Load<'a> {
    fn add(&mut self, vm: &'a Vm) {
        self.vms += 1;
        self.memory_mib += u64::from(vm.memory_mib);
        self.groups.extend(&vm.group);
    }

    fn fits(&self, vm: &Vm) -> bool {
        self.capacity.vms.is_none_or(|limit| self.vms < limit.into())
            && self
                .capacity
                .memory_mib
                .is_none_or(|limit| self.memory_mib + u64::from(vm.memory_mib) <= limit.into())
    }

    fn allows(&self, vm: &Vm) -> bool {
        vm.group.as_ref().is_none_or(|group| !self.groups.contains(group))
    }
}

impl Fleet {
    /// VMs in a group have the fewest choices and go first, and larger before smaller. Each goes
    /// to the host with the most memory left, and of those to the one with the fewest VMs.
    pub fn drain_plan(&self, host: &Name) -> Result<DrainPlan, Error> {
        if self.members.get(host).is_some_and(|member| member.node.role == Role::Gateway) {
            return self.session_drain_plan(host);
        }
        self.require(Role::Host, host)?;
        let residents = |host: &Name| {
            let records = self.members[host].residents.iter().map(|name| &self.vms[name].stored);
            records
                .filter(|record| {
                    record.location.as_ref().is_some_and(|location| location.includes(host))
                })
                .collect::<Vec<_>>()
        };
        let mut loads = BTreeMap::new();
        for node in self.connected_hosts().filter(|node| node.name != *host) {
            let mut load = Load { capacity: node.capacity, ..Load::default() };
            residents(&node.name).into_iter().for_each(|record| load.add(&record.vm));
            loads.insert(&node.name, load);
        }

        let mut leaving = residents(host);
        if let Some(moving) = leaving.iter().find_map(|record| record.moving.as_ref()) {
            return Err(Error::Conflict(format!(
                "{} is moving; wait for move {} to end, or cancel it",
                moving.record.subject, moving.record.id.0
            )));
        }
        leaving.sort_by_key(|record| {
            (record.vm.group.is_none(), std::cmp::Reverse(record.vm.memory_mib))
        });
        let mut steps = Vec::new();
        for vm in leaving.into_iter().map(|record| &record.vm) {
            let why = match &vm.group {
                _ if loads.is_empty() => "no other host is connected".to_owned(),
                Some(group) if loads.values().any(|load| load.fits(vm)) => {
                    format!("every host with room has a VM of group {group}")
                }
                _ => format!("no host has room for another VM of {} MiB", vm.memory_mib),
            };
            let candidates = loads.iter_mut().filter(|(_, load)| load.fits(vm) && load.allows(vm));
            let best = candidates.min_by_key(|(_, load)| {
                let limit = load.capacity.memory_mib.unwrap_or(u32::MAX);
                (load.memory_mib as i64 - i64::from(limit), load.vms)
            });
            let (&to, load) = best
                .ok_or_else(|| Error::Conflict(format!("{} has nowhere to go: {why}", vm.name)))?;
            load.add(vm);
            steps.push(DrainStep { subject: Subject::Vm(vm.name.clone()), to: to.clone() });
        }
        Ok(DrainPlan { steps, staying: Vec::new() })
    }
}
