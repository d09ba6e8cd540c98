//! Keeps the workers' routes and neighbours equal to the kernel's.
//!
//! The kernel never sees our traffic, so it would not resolve or confirm our next hops by itself.
//! It is asked to: for routers as soon as a route names them, and for others when a packet waits.

mod events;
mod routes;

use std::{
    collections::{HashMap, HashSet},
    io,
    net::IpAddr,
    thread,
    time::Duration,
};

use crossbeam_channel::{Receiver, Sender, select};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
    },
};
use segue_api::Mac;

use self::{
    events::{Event, GET_NEXTHOP, NEXTHOP_HEADER_LEN},
    routes::KernelRoutes,
};
use crate::{
    kernel::netlink::Netlink,
    state::{Neighbour, Side, UplinkId},
    worker::{
        Workers,
        commands::{ChangeRoutes, SetNeighbour},
    },
};

const CONFIRM_INTERVAL: Duration = Duration::from_secs(10);
/// A router that has not answered gets no packets where a route has another, so none asks for it.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const QUEUE_LEN: usize = 1024;
const ADDRESS_HEADER_LEN: usize = 8;
const ROUTE_HEADER_LEN: usize = 12;

/// A mirror that has not been started.
pub struct Mirror {
    /// For the workers to name the neighbours that they need.
    pub resolver: Sender<Neighbour>,
    requests: Receiver<Neighbour>,
}

impl Default for Mirror {
    fn default() -> Self {
        let (resolver, requests) = crossbeam_channel::bounded(QUEUE_LEN);
        Self { resolver, requests }
    }
}

impl Mirror {
    /// Copies the tables, then follows them until the process ends. `uplinks` has the side and the
    /// name of each.
    pub fn start(self, workers: Workers, uplinks: Vec<(Side, String)>) -> io::Result<()> {
        // Subscribe first, so that nothing falls between the copy and the notifications.
        let notifications = Netlink::open(&[
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEXTHOP,
        ])?;
        let (notify, events) = crossbeam_channel::bounded(QUEUE_LEN);
        let mut tables = Tables {
            netlink: Netlink::open(&[])?,
            workers,
            uplinks,
            indices: Vec::new(),
            routes: KernelRoutes::default(),
            routers: HashSet::new(),
            neighbours: HashMap::new(),
            is_behind: false,
        };
        tables.copy_all()?;
        thread::Builder::new()
            .name("netlink".into())
            .spawn(move || listen(&notifications, &notify))?;
        thread::Builder::new()
            .name("mirror".into())
            .spawn(move || tables.follow(&events, &self.requests))?;
        Ok(())
    }
}

/// `None` stands for events that were lost.
fn listen(socket: &Netlink, events: &Sender<Option<Event>>) {
    loop {
        let mut batch = Vec::new();
        if socket.notifications(|notice| batch.extend(Event::of(notice).map(Some))).is_err() {
            batch.push(None);
        }
        if batch.into_iter().any(|event| events.send(event).is_err()) {
            return;
        }
    }
}

struct Tables {
    netlink: Netlink,
    workers: Workers,
    uplinks: Vec<(Side, String)>,
    /// The kernel's index of each uplink that exists.
    indices: Vec<Option<u32>>,
    routes: KernelRoutes,
    routers: HashSet<Neighbour>,
    /// The resolved neighbours, and whether the kernel has yet to confirm each again.
    neighbours: HashMap<Neighbour, (Mac, bool)>,
    /// Events were lost, and the tables have not been copied since.
    is_behind: bool,
}

impl Tables {
    fn follow(&mut self, events: &Receiver<Option<Event>>, requests: &Receiver<Neighbour>) {
        let [ticks, retries] = [CONFIRM_INTERVAL, RETRY_INTERVAL].map(crossbeam_channel::tick);
        loop {
            select! {
                recv(events) -> event => {
                    let Ok(first) = event else { return };
                    self.apply(std::iter::once(first).chain(events.try_iter().take(QUEUE_LEN)));
                }
                recv(requests) -> request => match request {
                    Ok(neighbour) => self.solicit(neighbour),
                    Err(_) => return,
                },
                recv(retries) -> _ => {
                    self.apply(std::iter::empty());
                    let silent = self.routers.iter().filter(|router| !self.neighbours.contains_key(router));
                    silent.for_each(|&router| self.solicit(router));
                }
                recv(ticks) -> _ => {
                    self.routers.iter().chain(self.neighbours.keys()).for_each(|&known| self.solicit(known));
                }
            }
        }
    }

    fn apply(&mut self, events: impl Iterator<Item = Option<Event>>) {
        for event in events {
            match event {
                None => self.is_behind = true,
                Some(Event::Neighbour { entry, is_removed }) => drop(self.note(&entry, is_removed)),
                Some(event) => self.routes.apply(event),
            }
        }
        let outcome = if self.is_behind { self.copy_all() } else { self.publish() };
        self.is_behind = outcome.is_err();
        if let Err(error) = outcome {
            tracing::warn!("cannot read the kernel's tables: {error}");
        }
    }

    fn copy_all(&mut self) -> io::Result<()> {
        let mut routes = KernelRoutes::new(self.uplinks.clone());
        let tables = [
            (libc::RTM_GETLINK, size_of::<libc::ifinfomsg>()),
            (libc::RTM_GETADDR, ADDRESS_HEADER_LEN),
            (GET_NEXTHOP, NEXTHOP_HEADER_LEN),
            (libc::RTM_GETROUTE, ROUTE_HEADER_LEN),
        ];
        for (request, header_len) in tables {
            self.netlink.walk(request, header_len, |notice| {
                if let Some(event) = Event::of(notice) {
                    routes.apply(event);
                }
            })?;
        }
        self.routes = routes;
        self.indices.clear();
        self.publish()
    }

    /// Gives the workers what has changed.
    fn publish(&mut self) -> io::Result<()> {
        let indices = self.routes.indices();
        if indices != self.indices {
            self.indices = indices;
            self.copy_neighbours()?;
        }
        let steps = self.routes.take_changes();
        let has_new_ways = steps.iter().any(|it| it.whole.is_some() || !it.ways.is_empty());
        for changes in steps {
            self.workers.each(ChangeRoutes(changes));
        }
        if has_new_ways {
            let old = std::mem::replace(&mut self.routers, self.routes.routers());
            self.routers.difference(&old).for_each(|&router| self.solicit(router));
        }
        Ok(())
    }

    fn copy_neighbours(&mut self) -> io::Result<()> {
        let request = NeighbourMessage::default();
        let mut gone: HashSet<_> = self.neighbours.keys().copied().collect();
        for message in self.netlink.dump(Message::GetNeighbour(request))? {
            if let Message::NewNeighbour(entry) = message
                && let Some(neighbour) = self.note(&entry, false)
            {
                gone.remove(&neighbour);
            }
        }
        gone.into_iter().for_each(|neighbour| self.set(neighbour, None));
        Ok(())
    }

    /// Records an entry of the kernel's, and returns whose it is if it is on an uplink.
    fn note(&mut self, entry: &NeighbourMessage, removed: bool) -> Option<Neighbour> {
        let uplink = self.indices.iter().position(|&index| index == Some(entry.header.ifindex))?;
        let (mut ip, mut mac) = (None, None);
        for attribute in &entry.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => {
                    ip = Some(*address)
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => {
                    ip = Some(address.to_ipv6_mapped())
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => {
                    mac = bytes[..].try_into().ok().map(Mac)
                }
                _ => {}
            }
        }
        let neighbour = Neighbour { uplink: UplinkId(uplink as u8), ip: ip? };
        let stale = entry.header.state == NeighbourState::Stale;
        self.set(neighbour, mac.filter(|_| !removed).map(|mac| (mac, stale)));
        Some(neighbour)
    }

    fn set(&mut self, neighbour: Neighbour, state: Option<(Mac, bool)>) {
        let old = match state {
            Some(state) => self.neighbours.insert(neighbour, state),
            None => self.neighbours.remove(&neighbour),
        };
        let mac = state.map(|(mac, _)| mac);
        if mac != old.map(|(mac, _)| mac) {
            self.workers.each(SetNeighbour(neighbour, mac));
        }
    }

    /// Has the kernel treat an unknown or stale neighbour as if it had a packet for it. Others are
    /// left alone: the request would turn a permanent entry into an ordinary one.
    fn solicit(&self, neighbour: Neighbour) {
        let Some(&Some(index)) = self.indices.get(usize::from(neighbour.uplink.0)) else { return };
        if matches!(self.neighbours.get(&neighbour), Some((_, false))) {
            return;
        }
        let (family, address) = match neighbour.ip.to_canonical() {
            IpAddr::V4(ip) => (AddressFamily::Inet, NeighbourAddress::Inet(ip)),
            IpAddr::V6(ip) => (AddressFamily::Inet6, NeighbourAddress::Inet6(ip)),
        };
        let mut request = NeighbourMessage::default();
        request.header.family = family;
        request.header.ifindex = index;
        request.header.flags = NeighbourFlags::Use;
        request.attributes.push(NeighbourAttribute::Destination(address));
        if let Err(error) = self.netlink.change(Message::NewNeighbour(request), NLM_F_CREATE) {
            tracing::debug!("the kernel will not resolve {}: {error}", neighbour.ip);
        }
    }
}
