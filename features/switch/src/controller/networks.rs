//! Switched networks: telling each one's [`Ensemble`] of its layout and its hosts, and carrying its
//! orders and its rules to the hosts and the store.

use std::collections::{BTreeMap, BTreeSet};

use easy_ext::ext;
use segue_api::{
    Location, Name, Network, NetworkId,
    channel::PortState,
    topology::{OpenFlowAddress, SwitchPort, Topology},
};
use segue_controller::fleet::{Fleet, Tracked, stored::encode};

use super::{Outgoing, Own, Switches, moves::NetworkMoves};
use crate::{
    api::SwitchStatus,
    messages::{CloneReport, Jack, RuleId, ToHost},
    openflow::{
        Ensemble,
        ensemble::{Layout, Output, Plug},
    },
};

pub struct Switched {
    id: NetworkId,
    pub ensemble: Ensemble,
    pub vms: BTreeSet<Name>,
    /// The hosts that are told of every location in it.
    pub hosts: BTreeSet<Name>,
    /// Its layout or its hosts may have changed.
    pub is_stale: bool,
}

/// Where the OpenFlow connections to one switch come from.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket {
    pub network: Name,
    pub id: NetworkId,
    pub switch: u64,
    pub address: OpenFlowAddress,
    pub dials: bool,
    pub has_tls: bool,
}

fn rule_key(network: NetworkId, rule: RuleId) -> String {
    format!("rule/{}/{}", network.0, rule.0)
}

fn ports_key(network: NetworkId) -> String {
    format!("ports/{}", network.0)
}

pub fn jack(topology: &Topology, port: &SwitchPort) -> Option<Jack> {
    let switch = topology.switches.iter().find(|switch| switch.name == port.switch)?;
    Some(Jack(switch.datapath_id, port.number))
}

#[ext(SwitchedNetworks)]
pub impl Fleet {
    fn topologies(&self) -> impl Iterator<Item = (&Network, &Topology, &Ensemble)> {
        self.own().switched.iter().filter_map(|(name, switched)| {
            let network = self.networks.get(name)?;
            Some((network, network.topology.as_deref()?, &switched.ensemble))
        })
    }

    fn switches(&self) -> Vec<SwitchStatus> {
        let of_each = self.topologies().flat_map(|(network, topology, ensemble)| {
            topology.switches.iter().map(|switch| SwitchStatus {
                network: network.name.clone(),
                name: switch.name.clone(),
                datapath_id: switch.datapath_id,
                rules: ensemble.rules_of(switch.datapath_id) as u64,
                controller_connected: ensemble.is_controlled(switch.datapath_id),
                clones: ensemble
                    .hosts()
                    .filter(|it| ensemble.is_in_force_on(it))
                    .cloned()
                    .collect(),
            })
        });
        of_each.collect()
    }

    fn sockets(&self) -> BTreeSet<Socket> {
        let mut all = BTreeSet::new();
        for (&Network { ref name, id, .. }, topology, _) in self.topologies() {
            for switch in &topology.switches {
                for (address, dials) in [(topology.controller, true), (switch.listen, false)] {
                    let (network, switch) = (name.clone(), switch.datapath_id);
                    all.extend(address.map(|address| Socket {
                        network,
                        id,
                        switch,
                        address,
                        dials,
                        has_tls: !topology.plain_openflow
                            && !address.0.ip().to_canonical().is_loopback(),
                    }));
                }
            }
        }
        all
    }

    fn ensemble(&self, network: &Name) -> Option<&Ensemble> {
        self.own().switched.get(network).map(|switched| &switched.ensemble)
    }

    /// For a change.
    fn mark_dirty(&mut self, network: &Name) -> Option<&mut Ensemble> {
        let Switches { switched, dirty, .. } = self.parts.get_mut();
        let switched = switched.get_mut(network)?;
        dirty.insert(network.clone());
        switched.ensemble.set_time(self.now_us);
        Some(&mut switched.ensemble)
    }

    fn mark_all_dirty(&mut self, change: impl Fn(&mut Ensemble, NetworkId)) {
        let Switches { switched, dirty, .. } = self.parts.get_mut();
        for (name, Switched { id, ensemble, .. }) in switched {
            dirty.insert(name.clone());
            ensemble.set_time(self.now_us);
            change(ensemble, *id);
        }
    }

    /// Has a switched network looked at again. Returns it, if it is one.
    fn review(&mut self, network: &Name) -> Option<&mut Switched> {
        self.mark_dirty(network)?;
        let switched = self.own_mut().switched.get_mut(network)?;
        switched.is_stale = true;
        Some(switched)
    }

    /// Follows a network's addition, change or removal.
    fn declare_switches(&mut self, name: &Name) {
        match self.networks.get(name).filter(|network| network.topology.is_some()) {
            Some(&Network { id, .. }) => {
                let (ensemble, vms, hosts) = Default::default();
                self.own_mut().switched.entry(name.clone()).or_insert(Switched {
                    id,
                    ensemble,
                    vms,
                    hosts,
                    is_stale: true,
                });
                self.review(name);
            }
            None => {
                let Some(Switched { id, ensemble, .. }) = self.own_mut().switched.remove(name)
                else {
                    return;
                };
                let keys =
                    ensemble.rule_ids().map(|rule| rule_key(id, rule)).chain([ports_key(id)]);
                self.last_writes.extend(keys.map(|key| (key, None)));
            }
        }
        self.output.parts.get_mut::<Outgoing>().sockets_changed = true;
    }

    fn clone_reported(&mut self, host: &Name, id: NetworkId, report: CloneReport) {
        let name =
            self.own().switched.iter().find(|(_, it)| it.id == id).map(|(name, _)| name.clone());
        if let Some(ensemble) = name.and_then(|name| self.mark_dirty(&name)) {
            ensemble.receive_from_host(host, report);
        }
    }

    /// Takes up a stored `rule/NETWORK/RULE` or `ports/NETWORK`, once the VMs are known.
    fn restore_switches(&mut self, entries: Vec<(String, Vec<u8>)>) -> Result<(), String> {
        let names: BTreeMap<_, _> =
            self.own().switched.iter().map(|(name, it)| (it.id.0, name.clone())).collect();
        let (rules, ports): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|(key, _)| key.starts_with("rule/"));
        for batch in [rules, ports] {
            for (key, value) in batch {
                let mut numbers = key.split('/').skip(1).map_while(|it| it.parse::<u64>().ok());
                let network = numbers.next().and_then(|id| names.get(&id.try_into().ok()?));
                // Its network's removal was stored, and its own was not.
                let Some(switched) = network
                    .and_then(|name| self.parts.get_mut::<Switches>().switched.get_mut(name))
                else {
                    self.last_writes.insert(key, None);
                    continue;
                };
                let unreadable = |error| format!("{key}: {error}");
                match numbers.next() {
                    Some(id) => {
                        let flow = serde_json::from_slice(&value).map_err(unreadable)?;
                        let restored =
                            switched.ensemble.restore_rule(RuleId(id), flow, self.now_us);
                        restored.map_err(|fault| format!("{key}: {fault:?}"))?
                    }
                    None => switched.ensemble.restore_ports(
                        serde_json::from_slice::<Vec<_>>(&value).map_err(unreadable)?,
                    ),
                }
            }
            // Ports get their counts once they exist.
            names.values().for_each(|name| self.lay_out(name));
        }
        Ok(())
    }

    /// A VM's link is up from when it runs until its QEMU is gone, whatever happens in a move.
    fn is_up(&self, vm: &Tracked) -> Option<bool> {
        match &vm.stored.location {
            None => Some(false),
            Some(Location::Moving { .. }) => None,
            Some(Location::Running { host }) => match self.port(vm, host)? {
                PortState::Running => Some(true),
                PortState::Absent => Some(false),
                _ => None,
            },
        }
    }

    fn lay_out(&mut self, name: &Name) {
        let topology = self.networks.get(name).and_then(|network| network.topology.as_deref());
        let (Some(topology), Some(switched)) = (topology, self.own().switched.get(name)) else {
            return;
        };
        let vms = || switched.vms.iter().filter_map(|vm| self.vms.get(vm));
        let plugs = vms().filter_map(|tracked| {
            let (vm, is_up) = (&tracked.stored.vm, self.is_up(tracked));
            Some(Plug {
                jack: jack(topology, vm.port.as_ref()?)?,
                name: vm.name.to_string(),
                mac: vm.mac,
                is_up,
            })
        });
        let links = topology
            .links
            .iter()
            .filter_map(|[one, other]| Some([jack(topology, one)?, jack(topology, other)?]));
        let layout = Layout {
            switches: topology
                .switches
                .iter()
                .map(|it| (it.datapath_id, format!("{name}/{}", it.name)))
                .collect(),
            links: links.collect(),
            vms: plugs.collect(),
            naive_updates: topology.naive_updates,
        };
        let homes = vms().flat_map(|vm| vm.stored.homes());
        let all =
            homes.chain(self.awaiting_hosts(name)).filter(|host| self.members.contains_key(*host));
        let hosts: BTreeSet<_> = all.cloned().collect();

        // Locations go first, so that a new clone can reach every VM at once.
        let mut untold = Vec::new();
        for host in hosts.iter().filter(|host| self.is_connected(host)) {
            let missing =
                vms().filter(|vm| vm.stored.location.is_some() && !vm.subscribers.contains(host));
            untold.extend(missing.map(|vm| (host.clone(), vm.stored.vm.name.clone())));
        }
        untold.iter().for_each(|(host, vm)| self.introduce(host, vm));
        let channel: Vec<_> =
            hosts.iter().map(|host| (host.clone(), self.is_connected(host))).collect();
        if let Some(switched) = self.own_mut().switched.get_mut(name) {
            switched.ensemble.set_layout(layout);
            switched.ensemble.set_hosts(channel);
            (switched.hosts, switched.is_stale) = (hosts, false);
        }
    }

    fn carry(&mut self, network: NetworkId, Output { rules, ports, orders, messages, .. }: Output) {
        let rules = rules.into_iter().map(|(id, flow)| (rule_key(network, id), flow.map(encode)));
        self.last_writes.extend(rules);
        self.last_writes.extend(ports.map(|counts| (ports_key(network), Some(encode(counts)))));
        self.output.parts.get_mut::<Outgoing>().messages.extend(messages);
        for (host, serial, order) in orders {
            self.send(&host, ToHost::Clone { network, serial, order });
        }
    }

    /// Lets each network that something has happened to do all it can.
    fn run_switches(&mut self) {
        let mut unfinished = BTreeSet::new();
        while let Some(name) = self.own_mut().dirty.pop_first() {
            if self.own().switched.get(&name).is_some_and(|switched| switched.is_stale) {
                self.lay_out(&name);
            }
            if let Some(&mut Switched { id, ref mut ensemble, .. }) =
                self.own_mut().switched.get_mut(&name)
            {
                let output = ensemble.take_output();
                unfinished.extend(output.has_more.then(|| name.clone()));
                self.carry(id, output);
            }
            self.advance_network_move(&name);
        }
        self.output.has_more |= !unfinished.is_empty();
        self.own_mut().dirty = unfinished;
    }
}
