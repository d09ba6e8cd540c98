//! Choosing new hosts for VMs and appliances: to drain one host, or to pack them onto fewer.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    ops::Deref,
};

use segue_api::{Capacity, DrainPlan, DrainStep, Name, Role, Subject, Vm};

use super::{Error, Fleet, driver::require_rest};

/// A guest of a feature's own, with a data plane that loads the hosts too.
pub struct Appliance<'a> {
    pub subject: Subject,
    /// What it forwards.
    pub mbps: u32,
    /// The host whose data plane the guest talks to, and all that have one.
    pub home: Option<&'a Name>,
    pub hosts: Vec<&'a Name>,
}

/// What features add to a plan's view of the fleet.
#[derive(Default)]
pub struct Claims<'a> {
    /// By the names of their guests.
    pub appliances: BTreeMap<&'a Name, Appliance<'a>>,
    /// VMs that are about to move, and their destinations.
    pub coming: Vec<(&'a Name, &'a Name)>,
    /// Hosts that cannot be drained now, and why.
    pub busy: Vec<(&'a Name, Error)>,
    /// Nodes' interfaces that are in use, whatever moves.
    pub attachments: Vec<(&'a Name, String)>,
}

/// The fleet together with its features' claims.
pub struct Planner<'a> {
    fleet: &'a Fleet,
    claims: Claims<'a>,
}

impl Deref for Planner<'_> {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        self.fleet
    }
}

/// A VM, or an appliance with its guest.
#[derive(Clone, Copy)]
pub struct Demand<'a> {
    vm: &'a Vm,
    /// As declared, or else as its QEMU has it.
    memory_mib: u32,
    appliance: Option<&'a Appliance<'a>>,
}

/// What a host has, or will have when the moves under way and the plan so far are done.
#[derive(Clone, Default)]
pub struct Load<'a> {
    capacity: Capacity,
    vms: u64,
    memory_mib: u64,
    appliances: u64,
    mbps: u64,
    groups: BTreeSet<&'a Name>,
    /// What is counted in `appliances`, `mbps` and `groups`.
    names: BTreeSet<&'a Name>,
}

type Loads<'a> = BTreeMap<&'a Name, Load<'a>>;

impl<'a> Load<'a> {
    fn add(&mut self, demand: Demand<'a>) {
        self.vms += 1;
        self.memory_mib += u64::from(demand.memory_mib);
        self.add_without_guest(demand);
    }

    fn add_without_guest(&mut self, Demand { vm, appliance, .. }: Demand<'a>) {
        if self.names.insert(&vm.name) {
            self.appliances += u64::from(appliance.is_some());
            self.mbps += appliance.map_or(0, |it| u64::from(it.mbps));
            self.groups.extend(&vm.group);
        }
    }

    fn has_room(&self, Demand { memory_mib, appliance, .. }: Demand<'_>) -> bool {
        let within =
            |limit: Option<u32>, total| limit.is_none_or(|limit| total <= u64::from(limit));
        within(self.capacity.vms, self.vms + 1)
            && within(self.capacity.memory_mib, self.memory_mib + u64::from(memory_mib))
            && (appliance.is_none() || within(self.capacity.appliances(), self.appliances + 1))
    }

    fn has_bandwidth(&self, demand: Demand<'_>) -> bool {
        demand
            .mbps()
            .zip(self.capacity.mbps)
            .is_none_or(|(mbps, limit)| self.mbps + u64::from(mbps) <= limit.into())
    }

    fn takes(&self, demand: Demand<'_>) -> bool {
        // An appliance's guest that rejoins its data plane needs only what a VM does.
        if self.names.contains(&demand.vm.name) {
            return self.has_room(Demand { appliance: None, ..demand });
        }
        let is_apart = demand.vm.group.as_ref().is_none_or(|group| !self.groups.contains(group));
        self.has_room(demand) && self.has_bandwidth(demand) && is_apart
    }
}

impl Demand<'_> {
    fn step(self, to: &Name) -> DrainStep {
        let subject =
            self.appliance.map_or(Subject::Vm(self.vm.name.clone()), |it| it.subject.clone());
        DrainStep { subject, to: to.clone() }
    }

    fn mbps(self) -> Option<u32> {
        self.appliance.map(|it| it.mbps)
    }
}

/// Adds the demand to the `preferred` host if it can go there. Else it goes to the one with the most
/// memory left, and of those to the one that forwards least, or has the fewest VMs.
pub fn choose<'a>(
    loads: &mut Loads<'a>,
    demand: Demand<'a>,
    preferred: Option<&Name>,
) -> Result<&'a Name, Error> {
    let Demand { vm, memory_mib, appliance } = demand;
    let roomy = || loads.values().filter(|load| load.has_room(demand));
    let why = match (&vm.group, appliance) {
        _ if loads.is_empty() => "every other host is away or cordoned".to_owned(),
        (Some(group), _) if roomy().any(|load| load.has_bandwidth(demand)) => {
            format!("every host with room has a VM of group {group}")
        }
        (_, Some(Appliance { mbps, .. })) if roomy().next().is_some() => {
            format!("no host with room has {mbps} Mbit/s to spare")
        }
        (_, Some(it)) => {
            format!("no host has room for another {} of {memory_mib} MiB", it.subject.kind())
        }
        _ => format!("no host has room for another VM of {memory_mib} MiB"),
    };
    let best =
        loads.iter_mut().filter(|(_, load)| load.takes(demand)).min_by_key(|(host, load)| {
            let limit = load.capacity.memory_mib.unwrap_or(u32::MAX);
            (
                Some(**host) != preferred,
                load.memory_mib as i64 - i64::from(limit),
                appliance.map(|_| load.mbps),
                load.vms,
            )
        });
    let (&to, load) =
        best.ok_or_else(|| Error::Conflict(format!("{} has nowhere to go: {why}", vm.name)))?;
    load.add(demand);
    Ok(to)
}

impl Fleet {
    pub fn planner(&self) -> Planner<'_> {
        let mut claims = Claims::default();
        self.features.iter().for_each(|feature| feature.claim(self, &mut claims));
        Planner { fleet: self, claims }
    }

    pub fn drain_plan(&self, node: &Name) -> Result<DrainPlan, Error> {
        self.planner().drain(node)
    }

    pub fn consolidation_plan(&self) -> DrainPlan {
        self.planner().consolidate()
    }
}

impl Planner<'_> {
    pub fn demand<'a>(&'a self, vm: &'a Vm) -> Demand<'a> {
        let seen = self.port_reports.get(&vm.name).into_iter().flat_map(BTreeMap::values);
        let seen = seen.map(|report| report.memory_mib).max().filter(|_| vm.memory_mib == 0);
        Demand {
            vm,
            memory_mib: seen.unwrap_or(vm.memory_mib),
            appliance: self.claims.appliances.get(&vm.name),
        }
    }

    /// Fails if something is moving to or from the host, or is about to.
    fn require_rest(&self, host: &Name) -> Result<(), Error> {
        if let Some((_, why)) = self.claims.busy.iter().find(|(busy, _)| *busy == host) {
            return Err(why.clone());
        }
        require_rest(self.residents(host).into_iter().find_map(|it| self.vms[&it.vm.name].record()))
    }

    /// The appliances that forward on `host` though their guests have left it, and where those are.
    fn stragglers(&self, host: &Name) -> impl Iterator<Item = (Demand<'_>, &Name)> {
        let here = self.claims.appliances.iter().filter(move |(_, it)| it.home == Some(host));
        here.filter_map(move |(&name, _)| {
            let guest = &self.vms.get(name)?.stored;
            let location = guest.location.as_ref().filter(|it| !it.includes(host))?;
            Some((self.demand(&guest.vm), location.last_host()))
        })
    }

    fn attachments(&self, node: &Name) -> Vec<String> {
        let own = self.claims.attachments.iter().filter(|(other, _)| *other == node);
        own.map(|(_, interface)| interface.clone()).collect()
    }

    /// Those in a group have the fewest choices and are first, and larger before smaller.
    fn residents(&self, host: &Name) -> Vec<Demand<'_>> {
        let records = self.members[host].residents.iter().map(|name| &self.vms[name].stored);
        let here =
            records.filter(|record| record.location.iter().any(|location| location.includes(host)));
        let mut all: Vec<_> = here.map(|record| self.demand(&record.vm)).collect();
        all.sort_by_key(|it| (it.vm.group.is_none(), Reverse((it.memory_mib, it.mbps()))));
        all
    }

    /// The residents that can move, and the names of those that are shut down.
    fn movers(&self, host: &Name) -> (Vec<Demand<'_>>, Vec<Name>) {
        let (stopped, movers): (Vec<_>, _) = self
            .residents(host)
            .into_iter()
            .partition(|it| self.is_shut_down(&self.vms[&it.vm.name]));
        (movers, stopped.iter().map(|it| it.vm.name.clone()).collect())
    }

    /// Of the connected hosts that are `wanted`.
    pub fn loads(&self, wanted: impl Fn(&Name) -> bool) -> Loads<'_> {
        let mut loads = BTreeMap::new();
        for node in self.connected_hosts().filter(|node| wanted(&node.name)) {
            let mut load = Load { capacity: node.capacity, ..Load::default() };
            self.residents(&node.name).into_iter().for_each(|demand| load.add(demand));
            let here =
                self.claims.appliances.iter().filter(|(_, it)| it.hosts.contains(&&node.name));
            let guests = here.filter_map(|(&name, _)| self.vms.get(name));
            guests.for_each(|guest| load.add_without_guest(self.demand(&guest.stored.vm)));
            loads.insert(&node.name, load);
        }
        for &(vm, to) in &self.claims.coming {
            if let Some((load, tracked)) = loads.get_mut(to).zip(self.vms.get(vm)) {
                load.add(self.demand(&tracked.stored.vm));
            }
        }
        loads
    }

    fn drain(&self, host: &Name) -> Result<DrainPlan, Error> {
        let attachments = self.attachments(host);
        if self.members.get(host).is_some_and(|member| member.node.role == Role::Gateway) {
            self.require(Role::Gateway, host)?;
            let mut plan = DrainPlan { attachments, ..DrainPlan::default() };
            self.features
                .iter()
                .try_for_each(|feature| feature.drain_gateway(self, host, &mut plan))?;
            return Ok(plan);
        }
        self.require(Role::Host, host)?;
        self.require_rest(host)?;
        let (mut loads, mut steps) = (
            self.loads(|other| other != host && !self.members[other].is_cordoned),
            Vec::from_iter(self.stragglers(host).map(|(it, to)| it.step(to))),
        );
        let (movers, shut_down) = self.movers(host);
        for demand in movers {
            steps.push(demand.step(choose(&mut loads, demand, None)?));
        }
        Ok(DrainPlan { steps, shut_down, attachments, ..DrainPlan::default() })
    }

    /// Empties the hosts that have least, where all they have fits on others that are in use. Each
    /// thing goes to the fullest host that takes it, and moves once at most.
    fn consolidate(&self) -> DrainPlan {
        let (mut loads, mut plan) = (self.loads(|_| true), DrainPlan::default());
        let is_pinned =
            |host: &Name| !self.attachments(host).is_empty() || self.require_rest(host).is_err();
        let mut staying: BTreeSet<_> =
            loads.keys().copied().filter(|host| is_pinned(host)).collect();
        loads.retain(|host, load| {
            load.vms > 0 || staying.contains(host) || self.stragglers(host).next().is_some()
        });
        // A data plane joins its guest, which therefore stays.
        staying.extend(loads.keys().flat_map(|host| self.stragglers(host)).map(|(_, to)| to));
        let mut hosts: Vec<_> =
            loads.iter().map(|(&host, load)| (load.memory_mib, load.vms, host)).collect();
        hosts.sort();
        for (.., host) in hosts {
            let (movers, shut_down) = self.movers(host);
            // An appliance forwards without its guest.
            if staying.contains(host)
                || shut_down.iter().any(|name| self.claims.appliances.contains_key(name))
            {
                continue;
            }
            let mut others = loads.clone();
            others.remove(host);
            let placed = movers.into_iter().map(|demand| {
                let is_open = |host: &Name| !self.members[host].is_cordoned;
                let takers =
                    others.iter_mut().filter(|(host, load)| is_open(host) && load.takes(demand));
                let (&to, load) = takers.max_by_key(|(host, load)| {
                    (load.memory_mib, load.vms, staying.contains(**host))
                })?;
                load.add(demand);
                Some((demand.step(to), to))
            });
            if let Some(steps) = placed.collect::<Option<Vec<_>>>() {
                staying.extend(steps.iter().map(|&(_, to)| to));
                plan.steps.extend(
                    self.stragglers(host)
                        .map(|(it, to)| it.step(to))
                        .chain(steps.into_iter().map(|(step, _)| step)),
                );
                plan.shut_down.extend(shut_down);
                plan.emptied.push(host.clone());
                loads = others;
            }
        }
        plan
    }
}
