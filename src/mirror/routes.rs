//! A copy of the kernel's main routing tables that is kept by their events, without I/O.
//!
//! Prefixes that have the same routes share a list of them, whose index is the workers' [`PathListId`].
//! So a change of a link or of a nexthop object costs one step for each list, not for each prefix.
//!
//! The kernel removes some routes without a message: with their link, their IPv4 address or their
//! nexthop object. The same is done here, by its rules.

use std::collections::{HashMap, HashSet};

use ipnet::{Ipv4Net, Ipv6Net};

use super::events::{Event, Hop, Link, Nexthop, Position, Route, Target};
use crate::state::{
    Neighbour, Path, PathList, PathListId, PathLists, PrefixTable, RouteChanges, Side, UplinkId,
};

/// Flows are dealt over 64 lanes, so further paths would get none.
const MAX_PATHS: usize = 64;
/// The most prefixes that a worker changes between two vectors.
const PREFIXES_AT_ONCE: usize = 1024;

#[derive(Default)]
struct List {
    /// In the kernel's order: by metric, and of equals the one that it uses first.
    routes: Vec<Route>,
    prefixes: usize,
    /// What the workers have been told.
    ways: PathLists,
}

#[derive(Default)]
pub struct KernelRoutes {
    /// The side and the name of each uplink.
    uplinks: Vec<(Side, String)>,
    links: HashMap<u32, Link>,
    ipv4_addresses: HashSet<(u32, Ipv4Net)>,
    objects: HashMap<u32, Nexthop>,
    prefixes: PrefixTable<PathListId>,
    lists: Vec<List>,
    ids: HashMap<Vec<Route>, PathListId>,
    free: Vec<PathListId>,
    changed_prefixes: Vec<Ipv6Net>,
    changed_lists: HashSet<PathListId>,
    /// Any list may lead another way now.
    must_review: bool,
    /// Nothing has been taken yet, so the changes are the whole table.
    is_new: bool,
}

impl KernelRoutes {
    pub fn new(uplinks: Vec<(Side, String)>) -> Self {
        Self { uplinks, is_new: true, ..Self::default() }
    }

    /// The kernel's index of each uplink that exists.
    pub fn indices(&self) -> Vec<Option<u32>> {
        let index =
            |name: &String| self.links.iter().find(|(_, it)| it.name == *name).map(|(&it, _)| it);
        self.uplinks.iter().map(|(_, name)| index(name)).collect()
    }

    pub fn apply(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => self.set_link(index, link),
            Event::Ipv4Address { interface, address, is_removed: false } => {
                if self.ipv4_addresses.insert((interface, address)) {
                    self.set_dead(interface, false);
                }
            }
            Event::Ipv4Address { interface, address, is_removed: true } => {
                self.remove_address(interface, address);
            }
            Event::Route(prefix, route, position) => {
                let mut routes = self.routes_to(prefix).to_vec();
                match position {
                    Some(position) => add(&mut routes, route, position),
                    None => remove(&mut routes, &route),
                }
                self.set(prefix, routes);
            }
            Event::Nexthop(id, Some(object)) => {
                self.objects.insert(id, object);
                self.must_review = true;
            }
            Event::Nexthop(id, None) => self.remove_objects(|other, _| other == id),
            Event::Neighbour { .. } => {}
        }
    }

    fn set_link(&mut self, index: u32, link: Option<Link>) {
        let old = match link.clone() {
            Some(link) => self.links.insert(index, link),
            None => self.links.remove(&index),
        };
        if old == link {
            return;
        }
        self.must_review = true;
        if !link.as_ref().is_some_and(|link| link.has_carrier || link.is_operational) {
            self.remove_objects(|_, it| matches!(it, Nexthop::Hop(hop) if hop.interface == index));
        }
        match link {
            Some(Link { is_up: true, .. }) if old.is_some_and(|old| old.is_up) => {}
            Some(Link { is_up: true, .. }) => self.set_dead(index, false),
            Some(_) => self.remove_dead_routes(),
            None => {
                // An IPv4 route does not outlast any one of its links.
                self.remove_where(|_, it| {
                    it.is_ipv4 && hops(it).iter().any(|it| it.interface == index)
                });
                self.remove_dead_routes();
            }
        }
    }

    fn remove_address(&mut self, interface: u32, address: Ipv4Net) {
        self.ipv4_addresses.remove(&(interface, address));
        if !self.ipv4_addresses.iter().any(|(_, other)| other.addr() == address.addr()) {
            self.remove_where(|_, route| route.source == Some(address.addr()));
        }
        if !self.ipv4_addresses.iter().any(|&(other, _)| other == interface) {
            self.set_dead(interface, true);
            self.remove_dead_routes();
        }
    }

    /// Marks the hops through `interface` of the IPv4 routes that there are now.
    fn set_dead(&mut self, interface: u32, is_dead: bool) {
        self.rewrite(|_, routes| {
            for route in routes.iter_mut().filter(|route| route.is_ipv4) {
                if let Target::Hops(hops) = &mut route.target {
                    let own = hops.iter_mut().filter(|hop| hop.interface == interface);
                    own.for_each(|hop| hop.is_dead = is_dead);
                }
            }
        });
    }

    fn is_dead(&self, hop: &Hop) -> bool {
        hop.is_dead || !self.links.get(&hop.interface).is_some_and(|link| link.is_up)
    }

    fn remove_dead_routes(&mut self) {
        self.remove_where(|table, route| {
            !hops(route).is_empty() && hops(route).iter().all(|hop| table.is_dead(hop))
        });
    }

    /// A group goes with its last member.
    fn remove_objects(&mut self, is_gone: impl Fn(u32, &Nexthop) -> bool) {
        let gone = self.objects.extract_if(|&id, object| is_gone(id, object));
        let mut gone: HashSet<_> = gone.map(|(id, _)| id).collect();
        if gone.is_empty() {
            return;
        }
        let emptied = self.objects.extract_if(|_, object| {
            let Nexthop::Group(members) = object else { return false };
            members.retain(|member| !gone.contains(member));
            members.is_empty()
        });
        let emptied: Vec<_> = emptied.map(|(id, _)| id).collect();
        gone.extend(emptied);
        self.must_review = true;
        self.remove_where(|_, it| matches!(it.target, Target::Object(id) if gone.contains(&id)));
    }

    fn remove_where(&mut self, is_gone: impl Fn(&Self, &Route) -> bool) {
        self.rewrite(|table, routes| routes.retain(|route| !is_gone(table, route)));
    }

    /// It goes through the prefixes only if some list changes.
    fn rewrite(&mut self, change: impl Fn(&Self, &mut Vec<Route>)) {
        let mut changed = HashMap::new();
        for (old, &id) in self.ids.iter().filter(|(_, id)| self.lists[id.index()].prefixes > 0) {
            let mut new = old.clone();
            change(self, &mut new);
            if new != *old {
                changed.insert(id, new);
            }
        }
        if changed.is_empty() {
            return;
        }
        let affected: Vec<_> =
            self.prefixes.iter().filter(|(_, id)| changed.contains_key(id)).collect();
        for (prefix, id) in affected {
            self.set(prefix, changed[&id].clone());
        }
    }

    fn routes_to(&self, prefix: Ipv6Net) -> &[Route] {
        self.prefixes.get(prefix).map_or(&[], |id| &self.lists[id.index()].routes)
    }

    fn set(&mut self, prefix: Ipv6Net, routes: Vec<Route>) {
        let new = (!routes.is_empty()).then(|| self.share(routes));
        let old = self.prefixes.set(prefix, new);
        if old != new && !self.is_new {
            self.changed_prefixes.push(prefix);
        }
        if let Some(old) = old {
            let list = &mut self.lists[old.index()];
            list.prefixes -= 1;
            if list.prefixes == 0 {
                self.changed_lists.insert(old);
            }
        }
    }

    fn share(&mut self, routes: Vec<Route>) -> PathListId {
        let id = self.ids.get(&routes).copied().unwrap_or_else(|| {
            let id = self.free.pop().unwrap_or_else(|| {
                self.lists.push(List::default());
                PathListId(self.lists.len() as u32 - 1)
            });
            self.lists[id.index()].routes = routes.clone();
            self.ids.insert(routes, id);
            self.changed_lists.insert(id);
            id
        });
        self.lists[id.index()].prefixes += 1;
        id
    }

    /// The steps by which the workers come to have the table as it is now. A list that no prefix
    /// has any more goes last, so that every prefix has a way in between.
    pub fn take_changes(&mut self) -> Vec<RouteChanges> {
        let mut lists = std::mem::take(&mut self.changed_lists);
        if std::mem::take(&mut self.must_review) {
            lists.extend(self.ids.values());
        }
        let mut changes = RouteChanges::default();
        for &id in &lists {
            let routes = &self.lists[id.index()].routes;
            let shown = || routes.iter().filter(|route| !is_hidden(route, routes));
            let ways = Side::BOTH.map(|side| shown().find_map(|route| self.way(route, side)));
            if ways != self.lists[id.index()].ways {
                self.lists[id.index()].ways = ways.clone();
                changes.ways.push((id, ways));
            }
        }
        changes.whole = std::mem::take(&mut self.is_new).then(|| self.prefixes.clone());
        let mut steps = vec![changes];
        for prefixes in std::mem::take(&mut self.changed_prefixes).chunks(PREFIXES_AT_ONCE) {
            let prefixes = prefixes.iter().map(|&it| (it, self.prefixes.get(it))).collect();
            steps.push(RouteChanges { prefixes, ..RouteChanges::default() });
        }
        let mut last = RouteChanges::default();
        for id in lists {
            if self.lists[id.index()].prefixes == 0 {
                self.ids.remove(&std::mem::take(&mut self.lists[id.index()]).routes);
                self.free.push(id);
                last.ways.push((id, PathLists::default()));
            }
        }
        steps.push(last);
        steps.retain(|step| !step.is_empty());
        steps
    }

    /// `None` if the route leads through no working uplink of `side`. Paths count alike, whatever
    /// their weights.
    fn way(&self, route: &Route, side: Side) -> Option<PathList> {
        let hops = match &route.target {
            Target::Hops(hops) if hops.is_empty() => return Some(PathList::UNREACHABLE),
            Target::Hops(hops) => hops.iter().filter(|it| !self.is_dead(it)).copied().collect(),
            Target::Object(id) => self.hops_of_object(*id)?,
            Target::Other => return None,
        };
        let is_unreachable = matches!(route.target, Target::Object(_)) && hops.is_empty();
        let mut way = PathList { paths: Vec::new(), mtu: route.mtu.unwrap_or(u16::MAX) };
        for Hop { interface, router, .. } in hops {
            let Some(link) = self.links.get(&interface).filter(|it| it.has_carrier) else {
                continue;
            };
            let uplink = self.uplinks.iter().position(|it| it.0 == side && it.1 == link.name);
            if let Some(uplink) = uplink.filter(|_| way.paths.len() < MAX_PATHS) {
                way.paths.push(Path { uplink: UplinkId(uplink as u8), router });
                way.mtu = way.mtu.min(link.mtu);
            }
        }
        (is_unreachable || !way.paths.is_empty()).then_some(way)
    }

    /// A blackhole has none.
    fn hops_of_object(&self, id: u32) -> Option<Vec<Hop>> {
        let hop = |id: &u32| match self.objects.get(id) {
            Some(&Nexthop::Hop(hop)) => Some(hop),
            _ => None,
        };
        Some(match self.objects.get(&id)? {
            Nexthop::Group(members) => members.iter().filter_map(hop).collect(),
            _ => hop(&id).into_iter().collect(),
        })
    }

    /// The routers on the ways that the workers have been told of.
    pub fn routers(&self) -> HashSet<Neighbour> {
        let ways = self.lists.iter().flat_map(|list| list.ways.iter().flatten());
        let paths = ways.flat_map(|way| &way.paths);
        paths.filter_map(|it| Some(Neighbour { uplink: it.uplink, ip: it.router? })).collect()
    }
}

fn hops(route: &Route) -> &[Hop] {
    match &route.target {
        Target::Hops(hops) => hops,
        _ => &[],
    }
}

/// IPv6 keeps each path as a route of its own, and joins those through routers that have one metric.
fn can_join(route: &Route) -> bool {
    !route.is_ipv4 && hops(route).first().is_some_and(|hop| hop.router.is_some())
}

/// A dump leaves out the routes that stand between joined paths, so none of their metric is used.
fn is_hidden(route: &Route, all: &[Route]) -> bool {
    let hides =
        |other: &Route| can_join(other) && hops(other).len() > 1 && other.metric == route.metric;
    !can_join(route) && all.iter().any(hides)
}

fn shares_a_hop(one: &Route, other: &Route) -> bool {
    one.metric == other.metric && hops(one).iter().any(|hop| hops(other).contains(hop))
}

/// A message's hops may be marked dead because their link is down, where ours are not.
fn is_same(one: &Route, other: &Route) -> bool {
    let key = |it: &Route| (it.metric, it.source, it.variant);
    one == other || (one.is_ipv4 && !hops(one).is_empty() && key(one) == key(other))
}

fn add(routes: &mut Vec<Route>, new: Route, position: Position) {
    // A change of a nexthop object, or a dump that overlaps the events, repeats a route.
    if routes.iter().any(|route| is_same(route, &new)) {
        return;
    }
    let first = routes.partition_point(|route| route.metric < new.metric);
    let equals = first..routes.partition_point(|route| route.metric <= new.metric);
    let find = |suits: &dyn Fn(&Route) -> bool| equals.clone().find(|&at| suits(&routes[at]));
    let replaced = match position {
        Position::Replacing => find(&|old| can_join(old) == can_join(&new)).or(find(&|_| true)),
        // The message about a further IPv6 path has the others too.
        _ => find(&|old| can_join(&new) && shares_a_hop(old, &new)),
    };
    match replaced {
        Some(at) => routes[at] = new,
        // The kernel does not say where each of the joined paths stands among their equals.
        None if can_join(&new) => routes.insert(equals.start, new),
        None if new.is_ipv4 && position == Position::First => routes.insert(equals.start, new),
        None => routes.insert(equals.end, new),
    }
}

fn remove(routes: &mut Vec<Route>, gone: &Route) {
    if let Some(at) = routes.iter().position(|route| is_same(route, gone)) {
        routes.remove(at);
    } else if let Some(at) = routes.iter().position(|it| !it.is_ipv4 && shares_a_hop(it, gone))
        && let Target::Hops(kept) = &mut routes[at].target
    {
        kept.retain(|hop| !hops(gone).contains(hop));
        if kept.is_empty() {
            routes.remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    fn link(index: u32, is_up: bool) -> Event {
        let name = index.to_string();
        let link = Link { name, mtu: 1580, is_up, has_carrier: is_up, is_operational: is_up };
        Event::Link(index, Some(link))
    }

    #[test]
    fn no_prefix_is_without_a_working_way_while_many_lose_one_of_two_routes() {
        let addresses = (0..3 * PREFIXES_AT_ONCE as u128).map(|it| Ipv6Addr::from_bits(it << 64));
        for (failing, left) in [(0, 1), (1, 0)] {
            let mut table =
                KernelRoutes::new(["0", "1"].map(|it| (Side::Fabric, it.into())).into());
            for interface in 0..2 {
                table.apply(link(interface, true));
                let target = Target::Hops(vec![Hop { interface, router: None, is_dead: false }]);
                let (metric, mtu, source) = (interface, None, None);
                let route = Route { is_ipv4: false, metric, target, mtu, source, variant: 0 };
                for address in addresses.clone() {
                    table.apply(Event::Route(address.into(), route.clone(), Some(Position::Last)));
                }
            }
            let mut routes = crate::state::Routes::default();
            table.take_changes().into_iter().for_each(|step| drop(routes.apply(step)));
            table.apply(link(failing, false));
            let steps = table.take_changes();
            assert!(steps.len() > 3);
            for step in steps {
                routes.apply(step);
                let uplink = |to| routes.find(Side::Fabric, to).unwrap().1.paths[0].uplink;
                assert!(addresses.clone().all(|to| uplink(to) == UplinkId(left)));
            }
        }
    }
}
