//! The register of virtual routers, and telling each node its part in them.

use std::collections::{BTreeMap, BTreeSet};

use easy_ext::ext;
use segue_api::{Location, Name, Role, RouterStep, Vm, channel::Revision, topology::SwitchPort};
use segue_controller::fleet::{Error, Fleet, shortened, some_of};

use super::{Own, RouterRecord, Routers, key};
use crate::{
    api::{FarEnd, NewRouter, RouterChange, RouterStatus},
    messages::{Far, LinkView, RouterId, RouterState, RouterView, ToNode, Twinning},
};

const MAX_ROUTERS: usize = 1024;
const MAX_LINKS: usize = 64;
/// The numbers that are both a VLAN and an index which a guest's own interfaces leave free.
const NUMBERS: std::ops::RangeInclusive<u16> = 10..=4094;

/// What a node has been told of routers on its connection, and has said.
#[derive(Default)]
pub struct Briefing {
    /// It said so when it greeted this controller.
    has_routers: bool,
    told: Option<(Revision, Vec<RouterView>)>,
    heard: Revision,
    heard_us: u64,
    states: BTreeMap<RouterId, RouterState>,
}

impl Briefing {
    pub fn new(has_routers: bool) -> Self {
        Self { has_routers, ..Self::default() }
    }
}

impl RouterRecord {
    /// The host whose data plane takes a link.
    fn near(&self, number: u16) -> Option<&Name> {
        self.second
            .as_ref()
            .filter(|_| self.moved.contains(&number))
            .map(|(host, _)| host)
            .or(self.home.as_ref())
    }

    pub(super) fn data_planes(&self) -> impl Iterator<Item = &Name> {
        self.home.iter().chain(self.second.iter().map(|(host, _)| host))
    }

    pub(super) fn step(&self) -> Option<RouterStep> {
        self.moving.as_ref()?.router_step
    }
}

/// Requests.
#[ext(RouterRequests)]
pub impl Fleet {
    fn is_router(&self, name: &Name) -> bool {
        self.own().routers.contains_key(name)
    }

    fn routers(&self) -> Vec<RouterStatus> {
        self.own().routers.keys().filter_map(|name| self.router(name).ok()).collect()
    }

    fn router_record(&self, name: &Name) -> Result<&RouterRecord, Error> {
        self.own().routers.get(name).ok_or_else(|| {
            Error::NotFound(format!(
                "there is no router called {name} (found: {})",
                some_of(self.own().routers.keys())
            ))
        })
    }

    fn router(&self, name: &Name) -> Result<RouterStatus, Error> {
        let (router, guest) = (self.router_record(name)?, &self.tracked(name)?.stored);
        let home = router.home.as_ref().and_then(|home| self.router_state(router, home));
        let problems = self.concerned(router).into_iter().flat_map(|node| {
            let said = self
                .router_state(router, node)
                .into_iter()
                .flat_map(|it| it.problems.iter().map(String::as_str));
            said.chain((!self.is_connected(node)).then_some("it is not connected"))
                .map(move |it| format!("{node}: {it}"))
        });
        Ok(RouterStatus {
            name: name.clone(),
            mac: guest.vm.mac,
            memory_mib: guest.vm.memory_mib,
            group: guest.vm.group.clone(),
            links: router.links.clone(),
            forward_in_guest: router.forward_in_guest,
            control_plane: guest.location.as_ref().map(|it| it.last_host().clone()),
            data_planes: router.data_planes().cloned().collect(),
            moving: router.moving.as_ref().map(|record| record.id),
            fpm_connected: home.is_some_and(|it| it.fpm_port.is_some()),
            routes: home.map_or(0, |it| it.routes),
            mbps: self.router_mbps(router),
            problems: problems.collect(),
        })
    }

    fn add_router(
        &mut self,
        NewRouter { name, mac, links, memory_mib, group, host }: NewRouter,
    ) -> Result<(), Error> {
        let network = crate::network();
        // The guest's NIC carries whole frames, as one on a switch does.
        let port = Some(Box::new(SwitchPort { switch: name.clone(), number: 1 }));
        let vm =
            Vm { network: network.name, port, memory_mib, group, ..Vm::new(name.clone(), mac) };
        host.iter().try_for_each(|host| self.require(Role::Host, host))?;
        self.check_vm(&vm).map_err(Error::Invalid)?;
        if self.vms.contains_key(&name) {
            return Err(Error::Conflict(format!(
                "a VM or router called {name} is already registered"
            )));
        } else if let Some(owner) = vm
            .network_prefixes(network.id)
            .find_map(|network_prefix| self.owners.of(network_prefix.key()))
        {
            return Err(Error::Conflict(format!("{mac} already belongs to {owner}")));
        } else if self.own().routers.len() >= MAX_ROUTERS {
            return Err(Error::Conflict(format!("the limit is {MAX_ROUTERS} routers")));
        }
        let mut routers = self.own().routers.clone();
        routers.insert(
            name.clone(),
            RouterRecord::new(name.clone(), RouterId(self.revision.0 as u32 + 1)),
        );
        links
            .into_iter()
            .try_for_each(|(number, far)| self.bind(&mut routers, &name, number, Some(far)))?;
        self.next_revision();
        self.enrol(vm, |fleet, vm| {
            if let Some(host) = host {
                fleet.relocate(vm, Some(Location::Running { host }));
            }
        });
        self.replace_routers(routers);
        Ok(())
    }

    fn change_router(
        &mut self,
        name: &Name,
        RouterChange { links, forward_in_guest }: RouterChange,
    ) -> Result<(), Error> {
        self.router_record(name)?;
        let mut routers = self.own().routers.clone();
        links
            .into_iter()
            .try_for_each(|(number, far)| self.bind(&mut routers, name, number, far))?;
        routers
            .entry(name.clone())
            .and_modify(|it| it.forward_in_guest = forward_in_guest.unwrap_or(it.forward_in_guest));
        self.replace_routers(routers);
        Ok(())
    }

    fn remove_router(&mut self, name: &Name, force: bool) -> Result<RouterStatus, Error> {
        let status = self.router(name)?;
        let own = self.own().routers[name].moving.as_deref();
        segue_controller::fleet::driver::require_rest(own.or(self.tracked(name)?.record()))?;
        self.require_stopped(name, force)?;
        let mut routers = self.own().routers.clone();
        status.links.keys().try_for_each(|&number| self.bind(&mut routers, name, number, None))?;
        routers.remove(name);
        self.replace_routers(routers);
        self.deregister(name);
        Ok(status)
    }

    /// A link between two routers is entered in both.
    fn bind(
        &self,
        routers: &mut BTreeMap<Name, RouterRecord>,
        name: &Name,
        number: u16,
        far: Option<FarEnd>,
    ) -> Result<(), Error> {
        let near = FarEnd::Router { router: name.clone(), number };
        let set = |routers: &mut BTreeMap<Name, RouterRecord>,
                   end: &FarEnd,
                   far: Option<&FarEnd>| {
            let FarEnd::Router { router, number } = end else { return Ok(None) };
            let missing = || Error::NotFound(format!("there is no router called {router}"));
            let links = &mut routers.get_mut(router).ok_or_else(missing)?.links;
            let old = links.remove(number);
            links.extend(far.map(|far| (*number, far.clone())));
            if !NUMBERS.contains(number) || links.len() > MAX_LINKS {
                let (least, most) = NUMBERS.into_inner();
                return Err(Error::Invalid(format!(
                    "{end}: a router has up to {MAX_LINKS} interfaces, numbered from {least} to {most}"
                )));
            }
            Ok(old)
        };
        if let Some(old) = set(routers, &near, None)? {
            set(routers, &old, None)?;
        }
        let Some(far) = far else { return Ok(()) };
        let mut ends = routers
            .values()
            .flat_map(|it| it.links.iter().map(|(number, end)| (&it.name, number, end)));
        if let Some((other, number, _)) =
            ends.find(|(.., end)| **end == far).filter(|_| matches!(far, FarEnd::Attachment { .. }))
        {
            return Err(Error::Conflict(format!("{far} is wired to {other}:{number}")));
        }
        match &far {
            FarEnd::Attachment { node, .. } if !self.members.contains_key(node) => {
                let found = some_of(self.members.keys());
                return Err(Error::NotFound(format!(
                    "no host or gateway called {node} is known (found: {found})"
                )));
            }
            FarEnd::Router { router, .. } if router == name => {
                return Err(Error::Invalid(format!("{name} cannot be wired to itself")));
            }
            _ => {}
        }
        if let Some(taken) = set(routers, &far, Some(&near))? {
            return Err(Error::Conflict(format!("{far} is wired to {taken}")));
        }
        set(routers, &near, Some(&far)).map(drop)
    }

    fn replace_routers(&mut self, routers: BTreeMap<Name, RouterRecord>) {
        let old = std::mem::replace(&mut self.own_mut().routers, routers);
        let new = &self.own().routers;
        let changed: Vec<_> = old
            .keys()
            .chain(new.keys())
            .filter(|name| old.get(name) != new.get(name))
            .map(key)
            .collect();
        self.dirty.extend(changed);
        self.own_mut().is_dirty = true;
    }
}

/// The nodes.
#[ext(RouterNodes)]
pub impl Fleet {
    fn router_state(&self, router: &RouterRecord, node: &Name) -> Option<&RouterState> {
        self.own().briefings.get(node)?.states.get(&router.id)
    }

    fn router_mbps(&self, router: &RouterRecord) -> u32 {
        router
            .data_planes()
            .filter_map(|host| self.router_state(router, host))
            .map(|it| it.mbps)
            .max()
            .unwrap_or(0)
    }

    /// What `host` says of its connection to the router's other data plane.
    fn twinning(&self, router: &RouterRecord, host: &Name) -> Option<&Twinning> {
        let (id, twinning) = self.router_state(router, host)?.twinning.as_ref()?;
        router.second.as_ref().filter(|(_, current)| current == id).map(|_| twinning)
    }

    /// Those that have its guest, a data plane or an attachment.
    fn concerned<'a>(&'a self, router: &'a RouterRecord) -> BTreeSet<&'a Name> {
        let guest = self.vms.get(&router.name).map(|vm| &vm.stored);
        let of_guest = guest.into_iter().flat_map(|it| it.homes());
        let attachments = router.links.values().filter_map(|far| match far {
            FarEnd::Attachment { node, .. } => Some(node),
            FarEnd::Router { .. } => None,
        });
        of_guest
            .chain(router.data_planes())
            .chain(attachments)
            .filter(|it| self.members.contains_key(it))
            .collect()
    }

    /// The nodes that send to the router.
    fn senders<'a>(
        &'a self,
        router: &'a RouterRecord,
    ) -> impl Iterator<Item = (&'a Name, Option<&'a Briefing>)> {
        let others = router.links.values().filter_map(|far| match far {
            FarEnd::Router { router, .. } => self.own().routers.get(router),
            FarEnd::Attachment { .. } => None,
        });
        let all =
            self.concerned(router).into_iter().chain(others.flat_map(RouterRecord::data_planes));
        all.filter(|node| self.members.contains_key(*node))
            .map(|node| (node, self.own().briefings.get(node)))
    }

    /// Those that have not yet put in force all they have been told.
    fn unacknowledged<'a>(&'a self, router: &'a RouterRecord) -> impl Iterator<Item = &'a Name> {
        let lags = |it: &Briefing| it.told.as_ref().is_none_or(|(told, _)| *told != it.heard);
        self.senders(router)
            .filter(move |(_, briefing)| briefing.is_none_or(lags))
            .map(|(node, _)| node)
    }

    /// When the last of them put something new in force.
    fn last_change_us(&self, router: &RouterRecord) -> u64 {
        self.senders(router).filter_map(|(_, briefing)| Some(briefing?.heard_us)).max().unwrap_or(0)
    }

    /// Whether every connected node has the router's links in force. None is told before its guest starts.
    fn is_router_in_force(&self, name: &Name) -> bool {
        let router = self.own().routers.get(name).filter(|it| it.home.is_some());
        !self.own().is_dirty
            && router.is_none_or(|it| self.unacknowledged(it).all(|node| !self.is_connected(node)))
    }

    fn view(&self, router: &RouterRecord) -> Option<RouterView> {
        let locator = |node: &Name| Some(self.members.get(node)?.node.locator);
        let links = router.links.iter().filter_map(|(&number, far)| {
            let far = match far {
                FarEnd::Attachment { node, interface } => {
                    locator(node).map(|node| Far::Attachment { node, interface: interface.clone() })
                }
                &FarEnd::Router { router: ref other, number } => {
                    self.own().routers.get(other).and_then(|other| {
                        Some(Far::Router {
                            node: locator(other.near(number)?)?,
                            id: other.id,
                            number,
                        })
                    })
                }
            };
            Some(LinkView { number, near: locator(router.near(number)?)?, far })
        });
        let is_cloning = router.step() == Some(RouterStep::Cloning);
        let twinning = router.second.as_ref().and_then(|(host, _)| self.twinning(router, host));
        Some(RouterView {
            name: router.name.clone(),
            id: router.id,
            mac: self.vms.get(&router.name)?.stored.vm.mac,
            home: locator(router.home.as_ref()?)?,
            second: router.second.as_ref().and_then(|(host, id)| Some((locator(host)?, *id))),
            is_cloning,
            feed: if let Some(&Twinning::Waiting(feed)) = twinning { Some(feed) } else { None },
            links: links.collect(),
            forward_in_guest: router.forward_in_guest,
            fpm_port: router.fpm_port,
        })
    }

    /// Tells each node whose part has changed. A data plane is first told where its guest is.
    fn brief_nodes(&mut self) {
        let (mut views, mut untold) = (BTreeMap::<Name, Vec<_>>::new(), Vec::new());
        for (router, view) in
            self.own().routers.values().filter_map(|it| Some((it, self.view(it)?)))
        {
            self.concerned(router)
                .into_iter()
                .for_each(|node| views.entry(node.clone()).or_default().push(view.clone()));
            let lacks = |host: &&Name| {
                self.is_connected(host) && !self.vms[&router.name].subscribers.contains(*host)
            };
            untold.extend(
                router.data_planes().filter(lacks).map(|host| (host.clone(), router.name.clone())),
            );
        }
        untold.iter().for_each(|(host, guest)| self.introduce(host, guest));
        let due = self.own().briefings.iter().filter(|(node, briefing)| {
            let new = views.get(*node).map_or(&[][..], Vec::as_slice);
            briefing
                .told
                .as_ref()
                .map_or(briefing.has_routers || !new.is_empty(), |(_, told)| told != new)
        });
        for node in due.map(|(node, _)| node.clone()).collect::<Vec<_>>() {
            let (revision, routers) =
                (self.next_revision(), views.remove(&node).unwrap_or_default());
            self.own_mut()
                .briefings
                .entry(node.clone())
                .and_modify(|it| it.told = Some((revision, routers.clone())));
            self.send(&node, ToNode::Routers { revision, routers });
        }
    }

    fn routers_reported(
        &mut self,
        node: &Name,
        revision: Revision,
        states: Vec<(RouterId, RouterState)>,
    ) {
        let Some(Briefing { told: Some((_, told)), heard, heard_us, states: known, .. }) =
            self.parts.get_mut::<Routers>().briefings.get_mut(node)
        else {
            return;
        };
        let own = states.into_iter().filter(|(id, _)| told.iter().any(|view| view.id == *id));
        *known = own.collect();
        if std::mem::replace(heard, revision) != revision {
            *heard_us = self.now_us;
        }
        known.values_mut().for_each(|state| {
            state.problems.truncate(MAX_LINKS);
            state.problems.iter_mut().for_each(|problem| *problem = shortened(problem));
        });
        self.own_mut().is_dirty = true;
    }
}
