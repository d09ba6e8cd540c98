//! The feature's part of the controller.

mod http;
mod moves;
mod networks;
mod ordering;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod stored_tests;
mod tenants;
#[cfg(test)]
mod tests;
mod topologies;

use std::collections::{BTreeMap, BTreeSet};

use axum::Router;
use easy_ext::ext;
use segue_api::{Move, Name, NetworkId};
use segue_controller::{
    Feature, Happening, Parts, Proposal,
    fleet::{
        Claims, Error, Fleet, Unreadable,
        driver::require_rest,
        stored::{decode, encode},
    },
    shell::{Shell, Term},
};
use segue_transport::metrics::Page;

use self::{
    moves::{NetworkMove, coming_steps},
    networks::{Switched, SwitchedNetworks},
    tenants::Tenants,
    topologies::{Topologies, check_kind, check_size},
};
use crate::{
    messages::{CLONES, FromHost},
    openflow::ensemble::{ConnectionId, Sending},
};

pub struct Controller;

/// Its part of the fleet.
#[derive(Default)]
struct Switches {
    switched: BTreeMap<Name, Switched>,
    /// The networks that something has happened to since the last output.
    dirty: BTreeSet<Name>,
    moves: BTreeMap<Name, Move>,
    /// Stored rules and counts, until the VMs are known.
    unread: Vec<(String, Vec<u8>)>,
}

/// Its part of an output.
#[derive(Default)]
struct Outgoing {
    messages: Vec<(ConnectionId, Sending)>,
    sockets_changed: bool,
}

#[ext(Own)]
impl Fleet {
    fn own(&self) -> &Switches {
        self.part()
    }

    fn own_mut(&mut self) -> &mut Switches {
        self.parts.get_mut()
    }
}

impl Feature for Controller {
    fn open(&self, fleet: &mut Fleet) {
        fleet.own_mut();
    }

    fn restore(&self, fleet: &mut Fleet, key: &str, value: &[u8]) -> Result<bool, Unreadable> {
        if key.starts_with(moves::KEY_PREFIX) {
            let record: Move = decode(key, value)?;
            fleet.resume_move(&NetworkMove, &record);
            fleet.own_mut().moves.insert(record.subject.name().clone(), record);
        } else if key.starts_with("rule/") || key.starts_with("ports/") {
            fleet.own_mut().unread.push((key.into(), value.into()));
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn resume(&self, fleet: &mut Fleet) -> Result<(), Unreadable> {
        let entries = std::mem::take(&mut fleet.own_mut().unread);
        fleet.restore_switches(entries).map_err(Unreadable)
    }

    fn stored(&self, fleet: &Fleet, key: &str) -> Option<Vec<u8>> {
        let network: Name = key.strip_prefix(moves::KEY_PREFIX)?.parse().ok()?;
        fleet.own().moves.get(&network).map(encode)
    }

    fn check(&self, fleet: &Fleet, proposal: &Proposal<'_>) -> Result<(), Error> {
        match *proposal {
            Proposal::Network(network) => network
                .topology
                .as_deref()
                .map_or(Ok(()), check_size)
                .map_err(|why| Error::Invalid(format!("network {}: {why}", network.name))),
            Proposal::Vm(vm, network) => check_kind(vm, network)
                .map_err(|why| Error::Invalid(format!("VM {}: {why}", vm.name))),
            Proposal::Whole(differences, networks) => fleet.check_switches(differences, networks),
        }
    }

    fn notice(&self, fleet: &mut Fleet, happening: &Happening<'_>) {
        match *happening {
            Happening::NodeJoined(host, hello) => {
                let clones: Vec<NetworkId> = hello.features.get(CLONES);
                fleet.mark_all_dirty(|ensemble, id| {
                    ensemble.host_connected(host, clones.contains(&id))
                });
                for network in fleet.own_mut().switched.values_mut() {
                    network.is_stale |= network.hosts.contains(host);
                }
            }
            Happening::NodeLeft(host) => {
                fleet.mark_all_dirty(|ensemble, _| ensemble.host_left(host))
            }
            Happening::NodeRemoved(_) => {}
            Happening::Message(host, message) => {
                if let Some(Ok(FromHost::Clone { network, report })) = message.read() {
                    fleet.clone_reported(host, network, report);
                }
            }
            Happening::NetworkChanged(name) => fleet.declare_switches(name),
            Happening::VmEntered(vm) => {
                _ = fleet.review(&vm.network).map(|network| network.vms.insert(vm.name.clone()))
            }
            Happening::VmLeft(vm) => {
                _ = fleet.review(&vm.network).map(|network| network.vms.remove(&vm.name))
            }
            Happening::VmUpdated(vm) => _ = fleet.review(&vm.network),
            Happening::Tick => fleet.mark_all_dirty(|ensemble, _| ensemble.tick()),
        }
    }

    fn flush(&self, fleet: &mut Fleet) {
        fleet.run_switches();
    }

    fn claim<'a>(&self, fleet: &'a Fleet, claims: &mut Claims<'a>) {
        for record in fleet.own().moves.values() {
            for step in coming_steps(record) {
                claims.coming.push((&step.vm, &step.to));
                for host in [&step.from, &step.to] {
                    claims.busy.extend(require_rest(Some(record)).err().map(|why| (host, why)));
                }
            }
        }
    }

    fn api(&self) -> (Router<Shell>, utoipa::openapi::OpenApi) {
        http::api()
    }

    fn add_metrics(&self, term: &Term, page: &mut Page) {
        let switches = term.fleet.switches();
        let rules = switches.iter().map(|it| ([it.network.as_str(), it.name.as_str()], it.rules));
        page.add("switch_rules", "The rules of a virtual switch.", ["network", "switch"], rules);
        let dropped = term.parts.get::<Tenants>().map_or(0, |tenants| tenants.dropped_packet_ins);
        page.one(
            "packet_ins_dropped_total",
            "Packet-ins that a tenant's controller was too slow for.",
            dropped,
        );
    }

    fn deliver(&self, shell: &Shell, term: &mut Term, output: &mut Parts) {
        let (Outgoing { messages, sockets_changed }, tenants) =
            (output.take(), term.parts.get_mut::<Tenants>());
        messages.into_iter().for_each(|(id, sending)| tenants.send(id, sending));
        if sockets_changed {
            tenants.keep(shell, term.fleet.sockets());
        }
    }
}
