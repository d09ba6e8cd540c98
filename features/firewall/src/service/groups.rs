//! A host's copy of the groups that its NICs are in.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use segue_api::Name;

use crate::{
    messages::{Binding, Item, Member},
    rules::{Group, Members, Policy},
};

#[derive(Default)]
pub struct Groups {
    pub bindings: BTreeMap<Name, Binding>,
    groups: HashMap<Name, Arc<Group>>,
    members: HashMap<Name, (BTreeSet<Member>, Arc<Members>)>,
    generation: u32,
}

impl Groups {
    /// A table's entries outlive the process, so its generations must not be those of the last.
    pub fn new(first_generation: u32) -> Self {
        Self { generation: first_generation, ..Self::default() }
    }

    /// Returns the NICs whose policies may have changed, and those that have lost their bindings.
    pub fn update(&mut self, items: Vec<Item>, is_whole: bool) -> BTreeSet<Name> {
        let (mut nics, mut groups, mut peers) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        if is_whole {
            nics.extend(std::mem::take(&mut self.bindings).into_keys());
            self.members.clear();
        }
        for item in items {
            match item {
                Item::Group(declared) => {
                    let (name, former) = (declared.name.clone(), self.groups.get(&declared.name));
                    self.groups.insert(
                        name.clone(),
                        Arc::new(Group::new(declared, former.map(Arc::as_ref))),
                    );
                    groups.insert(name);
                }
                Item::Members { group, added, removed } => {
                    let (all, _) = self.members.entry(group.clone()).or_default();
                    removed.iter().for_each(|member| _ = all.remove(member));
                    all.extend(added);
                    peers.insert(group);
                }
                Item::Nic { name, binding } => {
                    match binding {
                        Some(binding) => self.bindings.insert(name.clone(), binding),
                        None => self.bindings.remove(&name),
                    };
                    nics.insert(name);
                }
            }
        }
        let used: BTreeSet<_> = self.bindings.values().flat_map(|it| &it.groups).collect();
        self.groups.retain(|name, _| used.contains(name));
        let named: BTreeSet<_> = self.groups.values().flat_map(|it| &it.peers).collect();
        self.members.retain(|name, _| named.contains(name));

        for (_, (all, sorted)) in self.members.iter_mut().filter(|(name, _)| peers.contains(name)) {
            *sorted = Arc::new(Members::new(all));
        }
        let naming =
            self.groups.iter().filter(|(_, group)| group.peers.iter().any(|it| peers.contains(it)));
        groups.extend(naming.map(|(name, _)| name.clone()));
        let affected =
            self.bindings.iter().filter(|(_, it)| it.groups.iter().any(|it| groups.contains(it)));
        nics.extend(affected.map(|(name, _)| name.clone()));
        nics
    }

    /// A group that is not known allows nothing.
    pub fn policy(&mut self, Binding { network, groups }: &Binding) -> Arc<Policy> {
        self.generation = self.generation.wrapping_add(1).max(1);
        let groups = groups.iter().filter_map(|name| self.groups.get(name).cloned());
        let members =
            |name: &Name| self.members.get(name).map(|it| it.1.clone()).unwrap_or_default();
        Arc::new(Policy::new(*network, groups, members, self.generation))
    }

    /// As a whole update.
    pub fn items(&self) -> Vec<Item> {
        let groups = self.groups.values().map(|group| Item::Group(group.declared.clone()));
        let members = self.members.iter().map(|(group, (all, _))| Item::Members {
            group: group.clone(),
            added: all.iter().copied().collect(),
            removed: Vec::new(),
        });
        let nics = self
            .bindings
            .iter()
            .map(|(name, it)| Item::Nic { name: name.clone(), binding: Some(it.clone()) });
        groups.chain(members).chain(nics).collect()
    }
}
