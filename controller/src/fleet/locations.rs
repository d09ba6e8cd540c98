//! Changing a VM's location, and telling those whom it concerns: every gateway, the VM's own
//! hosts, and the hosts that have asked. So the work does not grow with the fleet.

use std::collections::BTreeSet;

use segue_api::{
    GuestAddr, Location, Name, Role,
    channel::{MAX_FOLLOWED, Order, Placement, Revision, ToForwarder},
};

use super::{Fleet, Tracked, shortened, stored::Record};

impl Tracked {
    pub fn placed(&mut self, node: &Name, revision: Revision, error: Option<String>) {
        if revision == self.stored.revision && self.awaited.remove(node) && self.refusal.is_none() {
            self.refusal = error.map(|error| format!("{node}: {}", shortened(&error)));
        }
    }
}

impl Fleet {
    /// Sets a location and begins to put it in force. M goes to the destination first, and
    /// to the others by [`spread`](Self::spread): nothing may be steered to a port that is not there.
    pub fn relocate(&mut self, vm: &mut Tracked, location: Option<Location<Name>>) {
        let (stored, now_us) = (&mut vm.stored, self.now_us);
        let old = std::mem::replace(&mut stored.location, location);
        let leaving = old.iter().flat_map(|old| match old {
            Location::Running { host } => [host, host],
            Location::Moving { from, to, .. } => [from, to],
        });
        stored
            .left
            .extend(leaving.map(|host| (host.clone(), now_us + self.relay.as_micros() as u64)));
        stored.left.retain(|host, until| {
            *until > now_us && stored.location.as_ref().is_some_and(|new| !new.includes(host))
        });
        stored
            .duplicates
            .retain(|host| stored.location.as_ref().is_some_and(|new| !new.includes(host)));
        stored
            .leftovers
            .retain(|(host, _)| stored.location.as_ref().is_some_and(|new| !new.includes(host)));
        (stored.revision, stored.tag) = (self.next_revision(), stored.tag.next());
        (vm.refusal, vm.probe) = (None, None);
        self.roll_out(vm);
    }

    pub fn roll_out(&mut self, vm: &mut Tracked) {
        if let Some(Location::Moving { to, .. }) = vm.stored.location.clone() {
            (vm.awaited, vm.unspread) = (BTreeSet::from([to.clone()]), true);
            self.tell(vm, &to);
        } else {
            self.spread(vm);
        }
    }

    pub fn spread(&mut self, vm: &mut Tracked) {
        let told = std::mem::take(&mut vm.unspread)
            .then(|| vm.stored.location.as_ref().map(|location| location.last_host().clone()))
            .flatten();
        let told = told.filter(|_| matches!(vm.stored.location, Some(Location::Moving { .. })));
        let residents = vm.stored.homes();
        // The others are not waited for: what they send to the old host is relayed.
        vm.awaited = residents
            .chain(&self.gateways)
            // Nobody acknowledges that a VM is nowhere.
            .filter(|&node| Some(node) != told.as_ref() && vm.stored.location.is_some())
            .cloned()
            .collect();
        let audience: BTreeSet<_> =
            vm.stored.hosts().chain(&self.gateways).chain(&vm.subscribers).cloned().collect();
        audience
            .iter()
            .filter(|&node| Some(node) != told.as_ref())
            .for_each(|node| self.tell(vm, node));
    }

    /// Sends the VM's location to a node, which from then on gets every change.
    pub fn tell(&mut self, vm: &mut Tracked, node: &Name) {
        let message = match self.placement(&vm.stored, node) {
            Some(placement) => ToForwarder::Place(placement),
            None => {
                ToForwarder::Remove { vm: vm.stored.vm.name.clone(), revision: vm.stored.revision }
            }
        };
        // A question that the node got before this location was void.
        vm.probe.take_if(|(asked, ..)| asked == node);
        self.note_subscriber(vm, node, matches!(message, ToForwarder::Place(_)));
        self.send(node, message);
    }

    fn note_subscriber(&mut self, vm: &mut Tracked, node: &Name, is_subscribed: bool) {
        let connected = self.is_connected(node);
        let Some(host) =
            self.members.get_mut(node).filter(|member| connected && member.node.role == Role::Host)
        else {
            return;
        };
        let name = &vm.stored.vm.name;
        let _ = match is_subscribed {
            true => (host.following.insert(name.clone()), vm.subscribers.insert(node.clone())),
            false => (host.following.remove(name), vm.subscribers.remove(node)),
        };
    }

    /// The VM's location for a node's snapshot.
    pub fn subscribe(&mut self, node: &Name, name: &Name) -> Option<Placement> {
        let mut vm = self.vms.remove(name)?;
        let placement = self.placement(&vm.stored, node);
        self.note_subscriber(&mut vm, node, placement.is_some());
        self.vms.insert(name.clone(), vm);
        placement
    }

    /// Sends a host the VM's location, and from then on every change.
    pub fn introduce(&mut self, host: &Name, vm: &Name) {
        if let Some(placement) = self.subscribe(host, vm) {
            self.send(host, ToForwarder::Place(placement));
        }
    }

    pub fn follow(&mut self, host: &Name, address: GuestAddr) {
        let following = &self.members[host].following;
        if let Some(name) = self
            .owners
            .of(address)
            .filter(|&name| following.len() < MAX_FOLLOWED && !following.contains(name))
        {
            self.introduce(host, &name.clone());
        }
    }

    fn placement(&self, record: &Record, node: &Name) -> Option<Placement> {
        let locator = |host: &Name| Some(self.members.get(host)?.node.locator);
        let location = record.location.as_ref()?.try_map(locator)?;
        let relay_ms =
            record.left.get(node).map_or(0, |until| until.saturating_sub(self.now_us) / 1000)
                as u32;
        Some(Placement {
            vm: record.vm.clone(),
            network: self.networks[&record.vm.network].id,
            cause: record.moving.as_ref().map(|moving| moving.record.id),
            crossing: record.remote.as_ref().map(|remote| Box::new(remote.crossing.clone())),
            is_unannounced: record.moving.as_ref().is_some_and(|moving| moving.is_unannounced),
            location,
            revision: record.revision,
            tag: record.tag,
            relay_ms,
        })
    }

    pub fn order(&mut self, vm: &Tracked, host: &Name, order: Order) {
        self.send(
            host,
            ToForwarder::Order {
                vm: vm.stored.vm.name.clone(),
                revision: vm.stored.revision,
                order,
            },
        );
    }
}
