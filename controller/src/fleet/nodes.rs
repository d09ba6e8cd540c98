//! Hosts and gateways: joining, leaving, and being brought up to date.

use std::{collections::BTreeSet, time::Duration};

use segue_api::{
    Event, FailureKind, Location, MAX_VM_PREFIXES, Name, Node, NodeStatus, Role, Subject,
    channel::{Gateways, Hello, MAX_FOLLOWED, Snapshot, ToForwarder},
};

use super::{Error, Fleet, Key, declarations::tell_of_networks};
use crate::Happening;

const MAX_NODES: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ChannelState {
    Away,
    /// It has a control channel, and has yet to say hello.
    Admitted,
    Connected,
}

pub struct Member {
    pub node: Node,
    channel: ChannelState,
    pub is_cordoned: bool,
    /// When it was last connected, if it is not now.
    pub away_since_us: u64,
    /// The VMs that have this host among their [`hosts`](super::stored::Record::hosts).
    pub residents: BTreeSet<Name>,
    /// The VMs whose locations it has been sent on this connection.
    pub following: BTreeSet<Name>,
    /// The names of which it has a QEMU, and the time of its latest report.
    pub ports: BTreeSet<Name>,
    pub reported_us: u64,
}

impl Member {
    pub fn new(node: Node, now_us: u64) -> Self {
        let [residents, following, ports] = Default::default();
        Self {
            node,
            channel: ChannelState::Away,
            is_cordoned: false,
            away_since_us: now_us,
            residents,
            following,
            ports,
            reported_us: 0,
        }
    }

    fn status(&self) -> NodeStatus {
        let connected = self.channel == ChannelState::Connected;
        NodeStatus { node: self.node.clone(), connected, cordoned: self.is_cordoned }
    }
}

impl Fleet {
    pub fn nodes(&self) -> Vec<NodeStatus> {
        self.members.values().map(Member::status).collect()
    }

    pub fn is_connected(&self, name: &Name) -> bool {
        self.members.get(name).is_some_and(|member| member.channel == ChannelState::Connected)
    }

    pub fn connected_hosts(&self) -> impl Iterator<Item = &Node> {
        let connected =
            self.members.values().filter(|member| member.channel == ChannelState::Connected);
        connected.map(|member| &member.node).filter(|node| node.role == Role::Host)
    }

    pub fn is_away_for(&self, name: &Name, time: Duration) -> bool {
        !self.is_connected(name)
            && self
                .members
                .get(name)
                .is_none_or(|member| self.has_passed(member.away_since_us, time))
    }

    pub fn require(&self, role: Role, name: &Name) -> Result<(), Error> {
        let fits = |name: &&Name| self.is_connected(name) && self.members[*name].node.role == role;
        if fits(&name) {
            return Ok(());
        }
        let (found, role) =
            (super::some_of(self.members.keys().filter(fits)), format!("{role:?}").to_lowercase());
        Err(Error::NotFound(format!("no {role} called {name} is connected (found: {found})")))
    }

    /// Lets a node open its control channel. It is connected once it has said hello.
    pub fn admit(&mut self, node: Node) -> Result<(), Error> {
        let (name, refuse) = (node.name.clone(), |why| Err(Error::Conflict(why)));
        let known = self.members.get(&name);
        if known.is_some_and(|known| known.channel != ChannelState::Away) {
            return refuse(format!("a node called {name} is already connected"));
        }
        if known
            .is_none_or(|known| (known.node.role, known.node.locator) != (node.role, node.locator))
        {
            if known.is_some_and(|known| !known.residents.is_empty()) {
                return refuse(format!(
                    "{name} has had VMs under another role or locator; `segue node remove {name}` forgets that"
                ));
            }
            let mut others =
                self.members.values().map(|member| &member.node).filter(|other| other.name != name);
            if let Some(other) = others.find(|other| other.locator.overlaps(node.locator)) {
                return refuse(format!(
                    "locator {} overlaps {} of {}",
                    node.locator, other.locator, other.name
                ));
            }
        }
        if (known.is_none() && self.members.len() == MAX_NODES)
            || node.vm_prefixes.len() > MAX_VM_PREFIXES
        {
            return refuse(format!(
                "the limits are {MAX_NODES} nodes, with {MAX_VM_PREFIXES} VM prefixes each"
            ));
        }

        if known.is_none_or(|known| known.node != node) {
            self.dirty.insert(Key::Node(name.clone()));
        }
        let member =
            self.members.entry(name).or_insert_with(|| Member::new(node.clone(), self.now_us));
        (member.node, member.channel) = (node, ChannelState::Admitted);
        Ok(())
    }

    pub fn welcome(&mut self, name: &Name, mut hello: Hello) {
        let (mut ports, is_fresh) = (std::mem::take(&mut hello.ports), hello.is_fresh);
        let Some(member) =
            self.members.get_mut(name).filter(|member| member.channel == ChannelState::Admitted)
        else {
            return;
        };
        (member.channel, member.reported_us) = (ChannelState::Connected, 0);
        if hello.incomplete {
            self.unsure.insert(name.clone(), self.now_us);
        }
        self.output.events.push(Event::Node(member.status()));

        let mut affected = member.residents.clone();
        let concerned: BTreeSet<Name> = if member.node.role == Role::Gateway {
            self.gateways.insert(name.clone());
            self.brief_gateways();

            self.announce_gateways(self.connected_hosts().map(|host| host.name.clone()).collect());
            self.vms.keys().cloned().collect()
        } else {
            let followed = hello
                .following
                .iter()
                .take(MAX_FOLLOWED)
                .filter_map(|&address| self.owners.of(address));
            // Gateways first: a port that opens may have packets for one at once.
            let concerned = followed.chain(&affected).cloned().collect();
            self.announce_gateways(vec![name.clone()]);
            concerned
        };
        self.send(name, tell_of_networks(self.networks.values()));
        self.announce(&Happening::NodeJoined(name, &hello));
        self.send_snapshot(name, &concerned);

        // Nothing is decided until all of its ports are known.
        ports.sort_by_key(|report| report.since_us);
        ports.retain(|report| self.sight(name, report));
        affected.extend(ports.into_iter().map(|report| report.vm));
        for vm in &affected {
            self.update(vm, |fleet, vm| {
                fleet.host_returned(vm, name);
                if is_fresh {
                    fleet.note_restart(vm, name);
                }
            });
        }
        if is_fresh && self.gateways.contains(name) {
            let vms = self.moves.subjects().filter(|subject| matches!(subject, Subject::Vm(_)));
            for vm in vms.map(|vm| vm.name().clone()).collect::<Vec<_>>() {
                self.update(&vm, |fleet, vm| fleet.note_restart(vm, name));
            }
        }
    }

    pub fn resend(&mut self, name: &Name) {
        let Member { node, following, residents, .. } = &self.members[name];
        let concerned = match node.role {
            Role::Gateway => self.vms.keys().cloned().collect(),
            Role::Host => following | residents,
        };
        self.send_snapshot(name, &concerned);
    }

    fn send_snapshot(&mut self, name: &Name, concerned: &BTreeSet<Name>) {
        let placements = concerned.iter().filter_map(|vm| self.subscribe(name, vm)).collect();
        let snapshot = Snapshot { revision: self.revision, placements, first: true, last: true };
        self.send(name, ToForwarder::Snapshot(snapshot));
    }

    pub fn disconnect(&mut self, name: &Name) {
        let Some(member) = self.members.get_mut(name) else { return };
        if std::mem::replace(&mut member.channel, ChannelState::Away) != ChannelState::Connected {
            return;
        }
        member.away_since_us = self.now_us;
        self.output.events.push(Event::Node(member.status()));
        let (following, ports) =
            (std::mem::take(&mut member.following), std::mem::take(&mut member.ports));
        for vm in following {
            self.vms.entry(vm).and_modify(|vm| _ = vm.subscribers.remove(name));
        }
        ports.iter().for_each(|vm| self.unsight(name, vm));
        self.announce(&Happening::NodeLeft(name));
        if self.gateways.remove(name) {
            self.brief_gateways();
            self.announce_gateways(self.connected_hosts().map(|host| host.name.clone()).collect());
            // It catches up from its next snapshot, and its old hosts relay for it until then.
            self.tick();
        }
    }

    fn announce_gateways(&mut self, hosts: Vec<Name>) {
        let locators =
            self.gateways.iter().map(|gateway| self.members[gateway].node.locator).collect();
        let all = self.members.values().filter(|member| member.node.role == Role::Gateway);
        let prefixes: BTreeSet<_> =
            all.flat_map(|gateway| gateway.node.vm_prefixes.iter().copied()).collect();
        let gateways = Gateways {
            locators,
            vm_prefixes: prefixes.into_iter().collect(),
            ..Gateways::default()
        };
        hosts.iter().for_each(|host| self.send(host, ToForwarder::Gateways(gateways.clone())));
    }

    /// Tells each gateway of the others, and whether it may stop announcing.
    fn brief_gateways(&mut self) {
        let all = self.gateways.iter().map(|name| &self.members[name]);
        let locators: Vec<_> = all.clone().map(|gateway| gateway.node.locator).collect();
        let brief = |gateway: &Member| {
            let others =
                all.clone().filter(|it| !it.is_cordoned && it.node.name != gateway.node.name);
            let served = others.clone().flat_map(|other| &other.node.vm_prefixes);
            let is_covered = others.clone().next().is_some()
                && gateway
                    .node
                    .vm_prefixes
                    .iter()
                    .all(|&own| served.clone().any(|it| it.covers(own)));
            let (locators, is_relieved) = (locators.clone(), is_covered && gateway.is_cordoned);
            (
                gateway.node.name.clone(),
                Gateways { locators, is_relieved, is_covered, vm_prefixes: Vec::new() },
            )
        };
        for (name, gateways) in all.clone().map(brief).collect::<Vec<_>>() {
            self.send(&name, ToForwarder::Gateways(gateways));
        }
    }

    pub fn cordon(&mut self, name: &Name, is_cordoned: bool) -> Result<NodeStatus, Error> {
        let member = self.members.get_mut(name).ok_or_else(|| unknown(name))?;
        member.is_cordoned = is_cordoned;
        let status = member.status();
        self.dirty.insert(Key::Node(name.clone()));
        self.output.events.push(Event::Node(status.clone()));
        self.brief_gateways();
        Ok(status)
    }

    pub fn remove_node(&mut self, name: &Name) -> Result<NodeStatus, Error> {
        let member = self.members.get(name).ok_or_else(|| unknown(name))?;
        if member.channel != ChannelState::Away {
            return Err(Error::Conflict(format!(
                "{name} is connected; stop its daemon first, or run `segue certs revoke {name}`"
            )));
        }
        if let Some(id) = self.crossing_by(name) {
            return Err(Error::Conflict(format!(
                "move {} goes through {name}; wait for it to end",
                id.0
            )));
        }
        let status = member.status();
        self.revoke(name)?;
        self.members.remove(name);
        self.dirty.insert(Key::Node(name.clone()));
        self.output.events.push(Event::NodeRemoved { name: name.clone() });
        self.evict(name);
        self.announce(&Happening::NodeRemoved(name));
        Ok(status)
    }

    /// Takes a host that no longer exists out of every location.
    pub fn evict(&mut self, host: &Name) {
        let affected = self.vms.values().filter(|vm| vm.stored.hosts().any(|other| other == host));
        for name in affected.map(|vm| vm.stored.vm.name.clone()).collect::<BTreeSet<_>>() {
            self.update(&name, |fleet, vm| {
                if vm.stored.other_site().is_some()
                    && vm.stored.location.iter().any(|it| it.includes(host))
                {
                    fleet.evict_remote(vm, host);
                }
                let rest = match &vm.stored.location {
                    Some(Location::Moving { from, to, .. }) if to == host => Some(from.clone()),
                    Some(Location::Moving { from, to, .. }) if from == host => Some(to.clone()),
                    Some(Location::Running { host: home }) if home == host => None,
                    _ => {
                        vm.stored.left.remove(host);
                        return;
                    }
                };
                fleet.relocate(
                    vm,
                    rest.filter(|other| fleet.members.contains_key(other))
                        .map(|host| Location::Running { host }),
                );
                fleet
                    .finish(vm, Some(FailureKind::NodeLost.because(format!("{host} was removed"))));
                vm.stored.left.remove(host);
            });
        }
    }
}

fn unknown(name: &Name) -> Error {
    Error::NotFound(format!("no node called {name} is known"))
}
