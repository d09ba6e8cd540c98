//! The register of VMs.

use std::collections::{BTreeMap, BTreeSet};

use segue_api::{
    Declaration, Event, Location, Name, NewVm, Progress, Role, Vm, VmState, VmStatus,
    channel::PortState,
};

use super::{Error, Fleet, Key, Member, Reservation, driving::PendingCommand, stored::Record};
use crate::Happening;

/// What is stored of a VM, and what a new controller can do without.
pub struct Tracked {
    pub stored: Record,
    /// The connected hosts that have been sent its location.
    pub subscribers: BTreeSet<Name>,
    /// The nodes that have yet to acknowledge the location.
    pub awaited: BTreeSet<Name>,
    /// Only the destination has been told of the move so far.
    pub unspread: bool,
    /// Why a node could not put the location in force.
    pub refusal: Option<String>,
    /// The hosts that have yet to count the move's packets.
    pub uncounted: BTreeSet<Name>,
    /// The host that was asked whether the VM still runs there, the nonce, and whether it answered.
    pub probe: Option<(Name, u64, bool)>,
    /// The waiting QEMUs whose move was given up, by host and by when they appeared.
    pub rejected: BTreeMap<Name, u64>,
    /// The destination of a failed move in which the VM stopped, and when it stopped. The source's
    /// report still says that QEMU is migrating, and that holds only for this destination.
    pub abandoned: Option<(Name, u64)>,
    pub progress: Option<Progress>,
    /// Since when the source of its move is known to have no QEMU.
    pub gone_us: Option<u64>,
    pub pending: Option<Box<PendingCommand>>,
}

impl Tracked {
    pub fn new(stored: Record) -> Box<Self> {
        let [subscribers, awaited, uncounted] = Default::default();
        Box::new(Self {
            stored,
            gone_us: None,
            subscribers,
            awaited,
            unspread: false,
            refusal: None,
            uncounted,
            probe: None,
            rejected: BTreeMap::new(),
            abandoned: None,
            progress: None,
            pending: None,
        })
    }
}

impl Record {
    fn status(&self) -> VmStatus {
        VmStatus {
            vm: self.vm.clone(),
            location: self.location.clone().filter(|_| !self.is_away()),
            state: None,
            site: self.other_site().map(|remote| remote.site.clone()),
            moving: self.moving.as_ref().map(|moving| moving.record.id),
            duplicates: self.duplicates.iter().cloned().collect(),
        }
    }
}

impl Fleet {
    pub fn tracked(&self, name: &Name) -> Result<&Tracked, Error> {
        self.vms
            .get(name)
            .map(Box::as_ref)
            .ok_or_else(|| Error::NotFound(format!("no VM called {name} is registered")))
    }

    fn status(&self, vm: &Tracked) -> VmStatus {
        let status = vm.stored.status();
        let is_host =
            |node: &&Name| self.members.get(*node).is_some_and(|it| it.node.role == Role::Host);
        let hosts = status.location.iter().flat_map(Location::hosts).filter(is_host);
        let states = hosts.map(|host| match self.port(vm, host) {
            Some(PortState::Running) => (0, VmState::Running),
            Some(PortState::Stopped) => (1, VmState::Paused),
            None => (2, VmState::Unknown),
            Some(PortState::Waiting | PortState::Ready) => (3, VmState::Starting),
            Some(PortState::Absent) => (4, VmState::ShutDown),
        });
        VmStatus { state: states.min_by_key(|(rank, _)| *rank).map(|(_, state)| state), ..status }
    }

    pub fn may_be_running(&self, name: &Name) -> bool {
        let state = self.vms.get(name).and_then(|vm| self.status(vm).state);
        state.is_some_and(|state| state != VmState::ShutDown)
    }

    /// Notes that the VM has its addresses and its MAC.
    pub fn claim(&mut self, vm: &Vm) {
        self.network_prefixes(vm)
            .into_iter()
            .for_each(|network_prefix| self.owners.claim(network_prefix, &vm.name));
        *self.macs.entry((self.networks[&vm.network].id, vm.mac)).or_default() += 1;
        self.announce(&Happening::VmEntered(vm));
    }

    fn disclaim(&mut self, vm: &Vm) {
        self.network_prefixes(vm)
            .into_iter()
            .for_each(|network_prefix| self.owners.release(network_prefix));
        let key = (self.networks[&vm.network].id, vm.mac);
        if let Some(count @ 2..) = self.macs.remove(&key) {
            self.macs.insert(key, count - 1);
        }
        self.announce(&Happening::VmLeft(vm));
    }

    pub fn vm(&self, name: &Name) -> Result<VmStatus, Error> {
        self.tracked(name).map(|vm| self.status(vm))
    }

    pub fn vms(&self) -> Vec<VmStatus> {
        let mut all: Vec<_> = self.vms.values().map(|vm| self.status(vm)).collect();
        all.sort_by(|first, second| first.vm.name.cmp(&second.vm.name));
        all
    }

    /// `None` while a connected node has yet to acknowledge the VM's location; then, how that went.
    pub fn in_force(&self, name: &Name) -> Option<Result<(), Error>> {
        match self.tracked(name) {
            Ok(vm) if vm.awaited.iter().any(|node| self.is_connected(node)) => None,
            found => {
                Some(found.and_then(|vm| {
                    vm.refusal.clone().map_or(Ok(()), |why| Err(Error::Conflict(why)))
                }))
            }
        }
    }

    /// Changes a VM, draws the consequences, and notes what is to be stored and announced.
    pub fn update(&mut self, name: &Name, change: impl FnOnce(&mut Self, &mut Tracked)) {
        let Some(mut vm) = self.vms.remove(name) else { return };
        let before = vm.stored.clone();
        change(self, &mut vm);
        while self.advance(&mut vm) {}
        self.announce(&Happening::VmUpdated(&vm.stored.vm));
        if vm.stored != before {
            self.index(&before, false);
            self.index(&vm.stored, true);
            self.dirty.insert(Key::Vm(name.clone()));
            if vm.stored.status() != before.status() {
                self.output.events.push(Event::Vm(self.status(&vm)));
            }
        }
        self.vms.insert(name.clone(), vm);
    }

    /// Enters a record in the lists that lead to it, or takes it out.
    pub fn index(&mut self, record: &Record, present: bool) {
        let name = &record.vm.name;
        for host in record.hosts() {
            if let Some(Member { residents, .. }) = self.members.get_mut(host) {
                let _ =
                    if present { residents.insert(name.clone()) } else { residents.remove(name) };
            }
        }
        if record.remote.is_some() {
            let _ = if present {
                self.remote_vms.insert(name.clone())
            } else {
                self.remote_vms.remove(name)
            };
        }
    }

    pub fn add(&mut self, NewVm { vm, host, force }: NewVm) -> Result<(), Error> {
        host.iter().try_for_each(|host| self.require(Role::Host, host))?;
        let name = vm.name.clone();
        if self.vms.contains_key(&name) {
            return Err(Error::Conflict(format!("a VM called {name} is already registered")));
        }
        self.apply(Declaration { vms: vec![vm], force, ..Declaration::default() })?;
        self.update(&name, |fleet, vm| {
            if let Some(host) = host.filter(|_| vm.stored.location.is_none()) {
                fleet.relocate(vm, Some(Location::Running { host }));
            }
        });
        Ok(())
    }

    /// Adds a VM that has been checked, or changes it. One that runs keeps its port.
    pub fn register(&mut self, vm: Vm) {
        let is_known = self.vms.contains_key(&vm.name);
        self.enrol(vm, |fleet, vm| {
            if is_known {
                fleet.relocate(vm, vm.stored.location.clone());
            }
        });
    }

    /// The same, with `then` coming before any consequence is drawn.
    pub fn enrol(&mut self, vm: Vm, then: impl FnOnce(&mut Self, &mut Tracked)) {
        let name = vm.name.clone();
        if let Some(old) = self.vms.get(&name).map(|old| old.stored.vm.clone()) {
            self.disclaim(&old);
        }
        self.claim(&vm);

        if self.vms.contains_key(&name) {
            return self.update(&name, |fleet, tracked| {
                tracked.stored.vm = vm;
                then(fleet, tracked);
            });
        }
        let (revision, tag, left, duplicates) = Default::default();
        let record = Record {
            vm,
            location: None,
            revision,
            tag,
            left,
            duplicates,
            moving: None,
            remote: None,
            leftovers: Vec::new(),
        };
        self.output.events.push(Event::Vm(record.status()));
        self.vms.insert(name.clone(), Tracked::new(record));
        self.dirty.insert(Key::Vm(name.clone()));
        self.update(&name, then);
    }

    pub fn require_stopped(&self, name: &Name, force: bool) -> Result<(), Error> {
        if self.may_be_running(name) && !force {
            let why = format!("{name} may be running; shut it down first, or give --force");
            return Err(Error::Conflict(why));
        }
        Ok(())
    }

    pub fn remove_vm(&mut self, name: &Name, force: bool) -> Result<VmStatus, Error> {
        let status = self.vm(name)?;
        if let Some(Reservation { guest, command, .. }) = self.reserved.get(&status.vm.network) {
            return Err(Error::Conflict(format!("{name} is {guest}; use `{command} remove`")));
        }
        super::driver::require_rest(self.tracked(name)?.record())?;
        self.require_stopped(name, force)?;
        self.deregister(name);
        Ok(status)
    }

    pub fn deregister(&mut self, name: &Name) {
        let Some(mut vm) = self.vms.remove(name) else { return };
        self.index(&vm.stored, false);
        vm.record().into_iter().for_each(|record| self.moves.forget(record.id));
        self.relocate(&mut vm, None);
        self.disclaim(&vm.stored.vm);
        self.dirty.insert(Key::Vm(name.clone()));
        self.output.events.push(Event::VmRemoved { name: name.clone() });
    }
}
