//! The NICs of a VM. Each has a port and a placement of its own, and they move as one.

use segue_api::{
    Declaration, Difference, Invitation, Name, Vm,
    channel::{Order, PortReport, PortState, ToForwarder},
};

use super::{Error, Fleet, Tracked};

impl Fleet {
    /// The report that stands for the VM's QEMU on `host`. The VM runs from the first of its NICs that
    /// starts to the last that stops.
    pub fn port_report(&self, vm: &Tracked, host: &Name) -> Option<&PortReport> {
        let all = vm.stored.vm.nic_names().filter_map(|nic| self.port_reports.get(&nic)?.get(host));
        let is_served = all.clone().any(|it| it.state == PortState::Ready);
        let running = all.clone().filter(|it| it.state == PortState::Running);
        // A NIC that waits beside a stopped one may be of a new QEMU, but not beside one that is being set up.
        let others = all.filter(|it| !is_served || it.state != PortState::Waiting);
        running.min_by_key(|it| it.since_us).or_else(|| others.max_by_key(|it| it.since_us))
    }

    /// Each host that has a QEMU of the VM, with that report.
    pub(super) fn qemus(&self, vm: &Tracked) -> Vec<(&Name, &PortReport)> {
        let reports = vm.stored.vm.nic_names().filter_map(|nic| self.port_reports.get(&nic));
        let mut hosts: Vec<_> = reports.flat_map(|by_host| by_host.keys()).collect();
        hosts.sort_unstable();
        hosts.dedup();
        hosts.into_iter().filter_map(|host| Some((host, self.port_report(vm, host)?))).collect()
    }

    /// Refuses a host that would miss one of the VM's NICs, or leave one open.
    pub fn require_fit(&self, vm: &Vm, host: &Name) -> Result<(), Error> {
        if vm.needs_0_2() && self.members.get(host).is_some_and(|it| !it.has_0_2) {
            return Err(Error::Conflict(format!(
                "VM {}: it has several NICs or security groups, which {host} does not know; upgrade that first",
                vm.name
            )));
        }
        Ok(())
    }

    /// Whether a guest may be using this NIC.
    pub(super) fn may_use(&self, nic: &Name) -> bool {
        let hosts = || self.vms[&nic.vm()].stored.homes();
        self.may_be_running(&nic.vm())
            && (!nic.is_further_nic()
                || self.port_reports.contains_key(nic)
                || hosts().any(|host| !self.is_connected(host)))
    }

    /// Declares a VM again, with `change` done to it.
    pub fn amend(
        &mut self,
        name: &Name,
        force: bool,
        change: impl FnOnce(&mut Vm) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut vm = self.tracked(name)?.stored.vm.clone();
        change(&mut vm)?;
        self.apply(Declaration { vms: vec![vm], force, ..Declaration::default() }).map(drop)
    }

    /// `new` has the name `VM@nic`.
    pub(super) fn add_nic(&mut self, new: Vm, nic: Name, force: bool) -> Result<(), Error> {
        let name = new.name.clone();
        if new.port.is_some() || new.memory_mib > 0 || new.group.is_some() || !new.nics.is_empty() {
            return Err(Error::Invalid(format!(
                "{name} is a further NIC, which takes only a network, a MAC, addresses and security groups"
            )));
        }
        self.amend(&name.vm(), force, |vm| match vm.nics.insert(nic, new.into()) {
            Some(_) => Err(Error::Conflict(format!("a NIC called {name} is already registered"))),
            None => Ok(()),
        })
    }

    pub(super) fn remove_nic(&mut self, name: &Name, nic: &Name, force: bool) -> Result<(), Error> {
        let missing = || Error::NotFound(format!("no NIC called {name} is registered"));
        self.amend(&name.vm(), force, |vm| vm.nics.remove(nic).map(drop).ok_or_else(missing))
    }

    /// Tells the nodes of the NICs that the VM has, and `new` lacks.
    pub(super) fn withdraw_nics(&mut self, vm: &Tracked, new: &Vm) {
        for nic in vm.stored.vm.nic_names().filter(|nic| !new.has_nic(nic)) {
            let message = ToForwarder::Remove { vm: nic, revision: self.next_revision() };
            self.audience(vm).iter().for_each(|node| self.send(node, message.clone()));
        }
    }

    /// Passes the destination's invitation on to the source of the VM's move. If that is in another site, a
    /// feature finds it among the pending commands.
    pub fn invite(&mut self, vm: &mut Tracked, nic: Name, invitation: Invitation) {
        match vm.record().filter(|_| vm.stored.vm.has_nic(&nic)) {
            Some(record) if record.from_site.is_none() => {
                self.order(vm, &record.from, Order::Invite { nic, invitation })
            }
            Some(_) => drop(vm.pending().invitations.insert(nic, invitation)),
            None => {}
        }
    }
}

/// What changes for each NIC of a VM, as if each were a VM of its own.
pub(super) fn by_nic(Difference { old, new, .. }: &Difference<Vm>) -> Vec<Difference<Vm>> {
    let side = |vm: Option<&Vm>, name: &Name| {
        Some(vm?.each_nic().find(|it| it.name == *name)?.into_owned())
    };
    let gone = old
        .iter()
        .flat_map(|old| old.nic_names())
        .filter(|nic| new.as_ref().is_none_or(|new| !new.has_nic(nic)));
    let names = gone.chain(new.iter().flat_map(Vm::nic_names));
    names
        .map(|name| Difference {
            old: side(old.as_deref(), &name).map(Box::new),
            new: side(new.as_ref(), &name),
            name,
        })
        .collect()
}

#[cfg(test)]
mod tests;
