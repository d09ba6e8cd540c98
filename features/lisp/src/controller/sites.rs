//! Moves between sites. In the VM's location a gateway stands for the other site, so hosts do what
//! they do in any move.
//!
//! The source site alone decides the outcome, and stores it before anyone hears of it. Neither QEMU
//! runs the VM after the transfer until it is told to, so a cut never leaves two that do.

use std::collections::BTreeMap;

use easy_ext::ext;
use segue_api::{
    Location, MoveId, Name, Vm,
    channel::SILENCE,
    sites::{Key, Rloc, Stage},
};
use segue_controller::fleet::{Fleet, Tracked};

use super::{
    Own, Sites,
    arrivals::{ArrivalSteps, Arriving},
    departures::Departing,
};
use crate::{
    api::{MAX_RLOCS, Xtr},
    statement::{Arrival, ArrivalState, MAX_DEPARTURES, SiteStatus, Statement},
};

/// A paired site.
#[derive(Default)]
pub struct Peer {
    pub heard: Option<Statement>,
    /// When that was, or else when this controller began.
    pub heard_us: u64,
    said: Statement,
    /// The answers to those of its departures that are over here.
    pub concluded: BTreeMap<MoveId, ArrivalState>,
}

#[ext(PairedSites)]
pub impl Fleet {
    fn pair(&mut self, sites: impl IntoIterator<Item = Name>) {
        let peer = |site| (site, Peer { heard_us: self.now_us, ..Peer::default() });
        self.own_mut().peers = sites.into_iter().map(peer).collect();
    }

    fn sites(&self) -> Vec<SiteStatus> {
        let status = |(name, peer): (&Name, &Peer)| SiteStatus {
            name: name.clone(),
            connected: peer.heard.is_some() && !self.has_passed(peer.heard_us, SILENCE),
            rlocs: peer.heard.iter().flat_map(|it| it.rlocs.clone()).collect(),
        };
        self.own().peers.iter().map(status).collect()
    }

    fn hear(&mut self, site: &Name, statement: Statement) {
        let Some(peer) = self.own().peers.get(site) else { return };
        // One from an earlier connection may come late. After a silence, its store may be a new one.
        let is_stale = peer.heard.as_ref().is_some_and(|old| statement.revision < old.revision);
        if (is_stale && !self.has_passed(peer.heard_us, SILENCE))
            || statement.departures.len() > MAX_DEPARTURES
            || statement.rlocs.len() > MAX_RLOCS
            || statement
                .departures
                .iter()
                .any(|it| it.id.0 > statement.revision.0 || it.key.0.len() > Key::MAX_LEN)
        {
            return;
        }
        self.parts.get_mut::<Sites>().peers.entry(site.clone()).and_modify(|peer| {
            peer.concluded.retain(|&id, _| statement.departures.iter().any(|it| it.id == id));
            (peer.heard, peer.heard_us) = (Some(statement.clone()), self.now_us);
        });
        for name in self.crossing_with(site).map(|vm| vm.stored.vm.name.clone()).collect::<Vec<_>>()
        {
            self.update(&name, |_, _| {});
        }
        statement.departures.iter().for_each(|it| self.consider(site, it, &statement.rlocs));
    }

    fn crossing_with(&self, site: &Name) -> impl Iterator<Item = &Tracked> {
        let all = self.remote_vms.iter().filter_map(|name| self.vms.get(name)).map(Box::as_ref);
        all.filter(move |vm| {
            vm.stored.is_crossing() && vm.stored.remote.iter().any(|it| it.site == *site)
        })
    }

    /// Those that have changed.
    fn statements(&mut self) -> Vec<(Name, Statement)> {
        let xtr = self.xtrs().next().map(|(_, xtr)| xtr);
        let changed = self.own().peers.iter().filter_map(|(site, peer)| {
            let concluded =
                peer.concluded.iter().map(|(&id, state)| Arrival { id, state: state.clone() });
            let statement = Statement {
                revision: peer.said.revision,
                rlocs: xtr.map(|it| it.rlocs.clone()).unwrap_or_default(),
                mtu: xtr.map_or(0, |it| it.mtu),
                departures: self.crossing_with(site).filter_map(Tracked::departure).collect(),
                arrivals: self
                    .crossing_with(site)
                    .filter_map(Tracked::arrival)
                    .chain(concluded)
                    .collect(),
            };
            // A controller that has just begun must say that the moves which it lacks have ended.
            let is_first = peer.said.revision.0 == 0 && self.revision.0 > 0;
            (statement != peer.said || is_first)
                .then(|| (site.clone(), Statement { revision: self.revision, ..statement }))
        });
        let changed: Vec<_> = changed.collect();
        for (site, statement) in &changed {
            self.own_mut()
                .peers
                .entry(site.clone())
                .and_modify(|peer| peer.said = statement.clone());
        }
        changed
    }

    /// The connected gateways that speak LISP.
    fn xtrs(&self) -> impl Iterator<Item = (&Name, &Xtr)> {
        self.gateways.iter().filter_map(|name| Some((name, self.own().xtrs.get(name)?)))
    }

    /// The gateway that stands for another site in the VM's location.
    fn gateway_for(&self, vm: &Vm) -> Result<Name, String> {
        if vm.network != segue_api::Network::default_name() {
            return Err(format!(
                "{} is in network {}; only the default network spans sites",
                vm.name, vm.network
            ));
        }
        let serves = |name: &&Name| {
            let all = &self.members[*name].node.vm_prefixes;
            vm.prefixes()
                .all(|own| all.iter().any(|it| it.contains(own.first()) && it.contains(own.last())))
        };
        self.xtrs().map(|(name, _)| name).find(serves).cloned().ok_or_else(|| {
            format!("no connected gateway has a [lisp] table and the addresses of {} in its vm_prefixes", vm.name)
        })
    }

    fn shares_a_family(&self, theirs: &[Rloc]) -> bool {
        let mut ours = self.xtrs().flat_map(|(_, xtr)| &xtr.rlocs);
        ours.any(|own| theirs.iter().any(|it| it.address.is_ipv4() == own.address.is_ipv4()))
    }

    /// Sets the VM's location to match `stage`. `host` is this site's.
    fn cross(&mut self, vm: &mut Tracked, stage: Stage, host: Name) {
        let (Some(remote), Some(moving)) = (&mut vm.stored.remote, &vm.stored.moving) else {
            return;
        };
        remote.crossing.stage = stage;
        remote.until_us = self.now_us + self.relay.as_micros() as u64;
        let (gateway, mode) = (remote.gateway.clone(), moving.record.mode);
        let location = match stage {
            Stage::Here => Location::Running { host },
            Stage::Leaving => Location::Moving { from: host, to: gateway, mode },
            Stage::Away => Location::Running { host: gateway },
            Stage::Coming => Location::Moving { from: gateway, to: host, mode },
        };
        self.relocate(vm, Some(location));
    }

    /// For a VM that is away: finds another gateway if its own has gone.
    fn keep_relaying(&mut self, vm: &mut Tracked) -> bool {
        let remote = vm.stored.remote.as_mut().filter(|it| !self.is_connected(&it.gateway));
        let Some((remote, Ok(host))) = remote.map(|it| (it, self.gateway_for(&vm.stored.vm)))
        else {
            return false;
        };
        remote.gateway = host.clone();
        self.relocate(vm, Some(Location::Running { host }));
        true
    }

    /// Ends the relays that have had their time: the old site forgets the VM, and the new one that site.
    fn tick_sites(&mut self) {
        let records =
            self.remote_vms.iter().filter_map(|name| self.vms.get(name)).map(|vm| &vm.stored);
        let due = records.filter(|it| it.moving.is_none()).filter_map(|record| {
            let (remote, is_away) = (record.remote.as_ref()?, record.is_away());
            let is_over = remote.until_us <= self.now_us;
            let is_due = is_over || (is_away && !self.is_connected(&remote.gateway));
            is_due.then(|| (record.vm.name.clone(), is_over, is_away))
        });
        for (name, is_over, is_away) in due.collect::<Vec<_>>() {
            match (is_over, is_away) {
                (true, true) => self.deregister(&name),
                (true, false) => self.update(&name, |fleet, vm| {
                    vm.stored.remote = None;
                    fleet.relocate(vm, vm.stored.location.clone());
                }),
                (false, _) => self.update(&name, |_, _| {}),
            }
        }
    }
}
