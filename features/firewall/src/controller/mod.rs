//! The firewall's part of the controller: it stores the groups, follows their members, and tells each host
//! what its NICs need.

mod declarations;
mod hosts;
mod http;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use axum::Router;
use segue_api::{
    Declaration, Differences, Name, Vm, channel::Revision, security_groups::SecurityGroup,
};
use segue_controller::{
    Feature, Happening, Proposal,
    fleet::{
        Error, Fleet, Key, Unreadable,
        stored::{decode, encode},
    },
    shell::Shell,
};

use self::hosts::Hosts;
use crate::messages::{FromHost, Member};

const KEY: &str = "security-group/";

pub struct Controller;

#[derive(Default)]
struct Membership {
    nics: BTreeSet<Name>,
    addresses: BTreeSet<Member>,
}

#[derive(Default)]
struct Groups {
    declared: BTreeMap<Name, SecurityGroup>,
    members: HashMap<Name, Membership>,
    hosts: Hosts,
}

fn own(fleet: &Fleet) -> &Groups {
    fleet.part()
}

/// The VM has come, or else has gone.
fn note_members(fleet: &mut Fleet, vm: &Vm, is_present: bool) {
    for nic in vm.each_nic().filter(|nic| !nic.security_groups.is_empty()) {
        let network = fleet.networks[&nic.network].id;
        let Groups { members, hosts, .. } = fleet.parts.get_mut();
        hosts.note_vm(&vm.name);
        for group in &nic.security_groups {
            let Membership { nics, addresses } = members.entry(group.clone()).or_default();
            let _ = if is_present { nics.insert(nic.name.clone()) } else { nics.remove(&nic.name) };
            for member in nic.prefixes().map(|prefix| (network, prefix)) {
                let was_present =
                    if is_present { !addresses.insert(member) } else { addresses.remove(&member) };
                hosts.note_member(group, member, was_present);
            }
            if nics.is_empty() {
                members.remove(group);
            }
        }
    }
}

impl Feature for Controller {
    fn open(&self, fleet: &mut Fleet) {
        fleet.parts.get_mut::<Groups>();
    }

    fn restore(&self, fleet: &mut Fleet, key: &str, value: &[u8]) -> Result<bool, Unreadable> {
        if key.starts_with(KEY) {
            let group: SecurityGroup = decode(key, value)?;
            fleet.parts.get_mut::<Groups>().declared.insert(group.name.clone(), group);
        }
        Ok(key.starts_with(KEY))
    }

    fn stored(&self, fleet: &Fleet, key: &str) -> Option<Vec<u8>> {
        own(fleet).declared.get(&key.strip_prefix(KEY)?.parse().ok()?).map(encode)
    }

    fn compare(
        &self,
        fleet: &Fleet,
        declaration: &mut Declaration,
        differences: &mut Differences,
    ) -> Result<(), Error> {
        declarations::compare(fleet, declaration).map(|found| differences.security_groups = found)
    }

    fn check(&self, fleet: &Fleet, proposal: &Proposal<'_>) -> Result<(), Error> {
        match proposal {
            Proposal::Whole(differences, _) => declarations::check(fleet, differences),
            _ => Ok(()),
        }
    }

    fn notice(&self, fleet: &mut Fleet, happening: &Happening<'_>) {
        match *happening {
            Happening::Declared(differences) => {
                for difference in &differences.security_groups {
                    let (name, key) = (&difference.name, format!("{KEY}{}", difference.name));
                    let groups = fleet.parts.get_mut::<Groups>();
                    groups.hosts.note_group(name);
                    match difference.new.clone() {
                        Some(new) => groups.declared.insert(name.clone(), new),
                        None => groups.declared.remove(name),
                    };
                    // No stored VM is in a group that is not stored.
                    fleet.dirty.insert(if difference.new.is_some() {
                        Key::BeforeVms(key)
                    } else {
                        Key::AfterVms(key)
                    });
                    fleet.next_revision();
                }
            }
            Happening::VmEntered(vm) => note_members(fleet, vm, true),
            Happening::VmLeft(vm) => note_members(fleet, vm, false),
            Happening::VmUpdated(vm) if vm.needs_0_2() => {
                fleet.parts.get_mut::<Groups>().hosts.note_vm(&vm.name)
            }
            Happening::NodeJoined(host, hello) if hello.has_0_2 => hosts::join(fleet, host),
            Happening::NodeLeft(host) => fleet.parts.get_mut::<Groups>().hosts.leave(host),
            Happening::Message(host, message) => {
                if let Some(Ok(FromHost::SecurityGroupsInForce { revision })) = message.read() {
                    fleet.parts.get_mut::<Groups>().hosts.acknowledge(host, revision);
                }
            }
            _ => {}
        }
    }

    fn flush(&self, fleet: &mut Fleet) {
        hosts::flush(fleet);
    }

    fn is_in_force(&self, fleet: &Fleet, revision: Revision) -> bool {
        own(fleet).hosts.have_acknowledged(revision)
    }

    fn api(&self) -> (Router<Shell>, utoipa::openapi::OpenApi) {
        http::api()
    }
}

#[cfg(test)]
mod tests;
