//! Checking what is declared of groups and their members. Each complaint begins with the thing that it is about.

use std::collections::{BTreeSet, HashMap};

use segue_api::{
    Declaration, Difference, Differences, Name, Vm,
    security_groups::{Direction, SecurityGroup},
};
use segue_controller::fleet::{self, Error, Fleet, removal, some_of};

use super::own;
use crate::rules::Group;

const MAX_GROUPS: usize = 16_384;
const MAX_GROUPS_OF_A_NIC: usize = 16;
/// Addresses and prefixes.
const MAX_MEMBERS: usize = 65_536;

pub fn compare(
    fleet: &Fleet,
    declaration: &mut Declaration,
) -> Result<Vec<Difference<SecurityGroup>>, Error> {
    let (declared, existing) =
        (std::mem::take(&mut declaration.security_groups), &own(fleet).declared);
    if declared.len() > MAX_GROUPS {
        return Err(too_many());
    }
    declared.iter().try_for_each(check_rules)?;
    let kept: BTreeSet<_> = declared.iter().map(|group| &group.name).collect();
    let gone = existing.iter().filter(|(name, _)| declaration.prune && !kept.contains(name));
    let gone: Vec<_> = gone.map(|(name, old)| removal(name, old)).collect();
    let mut differences =
        fleet::compare("security group", declared, |it| &it.name, |name| existing.get(name))?;
    differences.extend(gone);
    Ok(differences)
}

fn too_many() -> Error {
    Error::Conflict(format!("the limit is {MAX_GROUPS} security groups"))
}

fn check_rules(group: &SecurityGroup) -> Result<(), Error> {
    let (name, most) = (&group.name, SecurityGroup::MAX_RULES);
    for direction in Direction::BOTH {
        if group.rules(direction).len() > most {
            return Err(Error::Invalid(format!(
                "security group {name}: the limit is {most} {direction} rules"
            )));
        }
        for (number, rule) in (1..).zip(group.rules(direction)) {
            rule.check().map_err(|why| {
                Error::Invalid(format!("security group {name}, {direction} rule {number}: {why}"))
            })?;
        }
    }
    if BTreeSet::from_iter(group.peers()).len() > Group::MAX_PEERS {
        return Err(Error::Invalid(format!(
            "security group {name}: its rules may name at most {} groups",
            Group::MAX_PEERS
        )));
    }
    Ok(())
}

pub fn check(
    fleet: &Fleet,
    Differences { security_groups, vms, .. }: &Differences,
) -> Result<(), Error> {
    let groups = own(fleet);
    let changed: HashMap<_, _> =
        security_groups.iter().map(|it| (&it.name, it.new.as_ref())).collect();
    let exists = |name: &Name| {
        fleet.is_trial
            || changed.get(name).map_or(groups.declared.contains_key(name), Option::is_some)
    };
    let staying = || groups.declared.values().filter(|it| !changed.contains_key(&it.name));
    let all = || staying().chain(security_groups.iter().filter_map(|it| it.new.as_ref()));
    let unknown = |name: &Name| {
        format!(
            "there is no security group called {name} (found: {})",
            some_of(all().map(|it| &it.name))
        )
    };
    if !changed.is_empty() && all().count() > MAX_GROUPS {
        return Err(too_many());
    }

    for group in security_groups.iter().filter_map(|it| it.new.as_ref()) {
        for direction in Direction::BOTH {
            let mut named = (1..)
                .zip(group.rules(direction))
                .filter_map(|(number, rule)| Some((number, rule.group.as_ref()?)));
            if let Some((number, peer)) = named.find(|(_, peer)| !exists(peer)) {
                return Err(Error::Conflict(format!(
                    "security group {}, {direction} rule {number}: {}",
                    group.name,
                    unknown(peer)
                )));
            }
        }
    }
    let removed: BTreeSet<_> =
        security_groups.iter().filter(|it| it.new.is_none()).map(|it| &it.name).collect();
    if !removed.is_empty() {
        let in_use = |name, why| Err(Error::Conflict(format!("security group {name}: {why}")));
        for group in staying() {
            if let Some(peer) = group.peers().find(|peer| removed.contains(peer)) {
                return in_use(peer, format!("a rule of {} names it", group.name));
            }
        }
        let changing: BTreeSet<_> = vms.iter().map(|vm| &vm.name).collect();
        for name in removed {
            let mut members = groups.members.get(name).into_iter().flat_map(|it| &it.nics);
            if let Some(nic) = members.find(|nic| !changing.contains(&nic.vm())) {
                return in_use(name, format!("{nic} is in it"));
            }
        }
    }

    let mut growth = HashMap::<Name, isize>::new();
    for nic in vms.iter().filter_map(|it| it.old.as_deref()).flat_map(Vm::each_nic) {
        nic.security_groups.iter().for_each(|group| {
            *growth.entry(group.clone()).or_default() -= nic.prefixes().count() as isize
        });
    }
    for nic in vms
        .iter()
        .filter_map(|it| it.new.as_ref())
        .flat_map(Vm::each_nic)
        .filter(|it| !it.security_groups.is_empty())
    {
        let refuse = |why: String| Err(Error::Conflict(format!("VM {}: {why}", nic.name)));
        if nic.port.is_some() {
            return refuse(
                "a switched network has its own rules, and takes no security groups".into(),
            );
        } else if nic.security_groups.len() > MAX_GROUPS_OF_A_NIC {
            return refuse(format!("the limit is {MAX_GROUPS_OF_A_NIC} security groups"));
        }
        for (index, group) in nic.security_groups.iter().enumerate() {
            let growth = growth.entry(group.clone()).or_default();
            *growth += nic.prefixes().count() as isize;
            let before = groups.members.get(group).map_or(0, |it| it.addresses.len());
            if !exists(group) {
                return refuse(unknown(group));
            } else if nic.security_groups[..index].contains(group) {
                return refuse(format!("it lists the security group {group} twice"));
            } else if before.saturating_add_signed(*growth) > MAX_MEMBERS {
                return refuse(format!(
                    "the members of {group} have their limit of {MAX_MEMBERS} addresses"
                ));
            }
        }
    }
    Ok(())
}
