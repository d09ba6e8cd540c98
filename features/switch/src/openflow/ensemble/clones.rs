//! The hosts that have clones: making and removing those, and adding up what they count.

use std::collections::{BTreeSet, HashMap};

use segue_api::Name;

use super::{Ensemble, HOST_TIMEOUT_US, Step, StoredFlow};
use crate::messages::{CloneOrder, CloneReport, Count, Counts, Jack, RuleId};

#[derive(Default)]
pub(super) struct HostClone {
    is_wanted: bool,
    pub away_since_us: Option<u64>,
    /// It has been sent all rules on this connection.
    pub is_loaded: bool,
    /// The serial of that order, until it is answered.
    loading: Option<u64>,
    /// It has been told to go.
    is_removed: bool,
    /// What it has last said of itself.
    instance: u64,
    pub rules: HashMap<RuleId, Count>,
    pub ports: HashMap<Jack, [Count; 2]>,
    pub traffic: Vec<([Jack; 2], u64)>,
}

impl HostClone {
    fn is_given_up(&self, now_us: u64) -> bool {
        self.away_since_us
            .is_some_and(|since_us| now_us.saturating_sub(since_us) >= HOST_TIMEOUT_US)
    }

    /// It is away, and worth waiting for.
    pub fn is_expected(&self, now_us: u64) -> bool {
        self.away_since_us.is_some() && !self.is_given_up(now_us)
    }
}

impl Ensemble {
    /// Has clones on these hosts and no others, each of which is connected or not.
    pub fn set_hosts(&mut self, hosts: impl IntoIterator<Item = (Name, bool)>) {
        self.clones.values_mut().for_each(|clone| clone.is_wanted = false);
        for (host, is_connected) in hosts {
            let away_since_us = (!is_connected).then_some(self.now_us);
            let new = || HostClone { away_since_us, ..HostClone::default() };
            self.clones.entry(host).or_insert_with(new).is_wanted = true;
        }
    }

    /// The hosts that have a clone, or are to get one.
    pub fn hosts(&self) -> impl Iterator<Item = &Name> {
        self.clones.keys()
    }

    pub fn is_in_force_on(&self, host: &Name) -> bool {
        self.clones.get(host).is_some_and(|clone| clone.is_loaded && clone.loading.is_none())
    }

    /// Whether a host that is connected has a clone that it does not need.
    pub fn has_spare_clones(&self) -> bool {
        self.clones.values().any(|clone| !clone.is_wanted && clone.away_since_us.is_none())
    }

    pub fn host_connected(&mut self, host: &Name, has_clone: bool) {
        if has_clone || self.clones.contains_key(host) {
            self.clones.entry(host.clone()).or_default().away_since_us = None;
        }
        if let Some(order) = self.freeze.clone().filter(|_| self.awaited.contains(host)) {
            self.output.orders.push((host.clone(), self.serial, order));
        }
    }

    pub fn host_left(&mut self, host: &Name) {
        if let Some(clone) = self.clones.get_mut(host) {
            (clone.away_since_us, clone.is_loaded) = (Some(self.now_us), false);
            self.has_lost_clone = true;
        }
        if self.step != Some(Step::Freeze) {
            self.awaited.remove(host);
        }
    }

    pub(super) fn load_clones(&mut self) {
        let is_due = |it: &HostClone| it.is_wanted && !it.is_loaded && it.away_since_us.is_none();
        for (host, clone) in self.clones.iter_mut().filter(|(_, clone)| is_due(clone)) {
            self.serial += 1;
            (clone.is_loaded, clone.loading) = (true, Some(self.serial));
            let ids = self.flows.all.keys();
            let (rules, timeouts) = (self.flows.encode(ids.clone()), self.flows.timeouts(ids));
            let orders =
                [CloneOrder::Wire(self.wiring.clone()), CloneOrder::Load { rules, timeouts }];
            self.output.orders.extend(orders.map(|order| (host.clone(), self.serial, order)));
        }
    }

    /// False if there is none to remove.
    pub(super) fn remove_clones(&mut self) -> bool {
        let mut hosts = BTreeSet::new();
        for (host, clone) in &mut self.clones {
            if !clone.is_wanted && clone.away_since_us.is_none() {
                clone.is_loaded = false;
                hosts.insert(host.clone());
            }
        }
        let any = !hosts.is_empty();
        if any {
            self.begin_on(hosts, Step::Remove, CloneOrder::Remove);
        }
        any
    }

    /// One that has not answered may still be there, and is asked again when its host is back.
    pub(super) fn forget_removed_clones(&mut self) {
        self.clones.retain(|_, clone| !std::mem::take(&mut clone.is_removed) || clone.is_wanted);
    }

    pub fn receive_from_host(&mut self, host: &Name, report: CloneReport) {
        let Some(clone) = self.clones.get_mut(host) else { return };
        let (serial, instance, counts) = match report {
            CloneReport::PacketIn(event) => return self.packet_in(&event),
            CloneReport::Done { serial, instance, counts } => (serial, instance, counts),
        };
        clone.loading.take_if(|loading| *loading == serial);
        if std::mem::replace(&mut clone.instance, instance) != instance {
            self.retire(host);
        }
        self.note(host, counts);
        if serial == self.serial && self.awaited.remove(host) && self.step == Some(Step::Remove) {
            self.retire(host);
            self.clones.entry(host.clone()).and_modify(|clone| clone.is_removed = true);
        }
    }

    fn note(&mut self, host: &Name, Counts { rules, ports, traffic }: Counts) {
        let Some(clone) = self.clones.get_mut(host) else { return };
        for (id, count) in rules {
            let departed = self.flows.departed.get_mut(&id).map(|(flow, _)| flow);
            if let Some(flow) = self.flows.all.get_mut(&id).or(departed)
                && clone.rules.insert(id, count) != Some(count)
            {
                flow.active_us = self.now_us;
            }
        }
        clone.ports.extend(ports.into_iter().filter(|(jack, _)| self.ports.contains_key(jack)));
        if !traffic.is_empty() {
            clone.traffic = traffic;
        }
    }

    /// Keeps what a clone has counted, for its own counters are gone.
    fn retire(&mut self, host: &Name) {
        let Some(clone) = self.clones.get_mut(host) else { return };
        clone.traffic.clear();
        for (id, count) in clone.rules.drain() {
            let departed = self.flows.departed.get_mut(&id).map(|(flow, _)| flow);
            if let Some(flow) = self.flows.all.get_mut(&id).or(departed) {
                flow.stored.retired.add(count);
                self.flows.unstored.insert(id);
            }
        }
        let ports = std::mem::take(&mut clone.ports);
        self.retire_ports(ports);
    }

    pub(super) fn count_of(&self, id: RuleId, flow: &StoredFlow) -> Count {
        let mut sum = flow.retired;
        self.clones.values().filter_map(|clone| clone.rules.get(&id)).for_each(|&it| sum.add(it));
        sum
    }
}
