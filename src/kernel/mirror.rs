//! Keeps the workers' routes and neighbours equal to the kernel's.
//!
//! The kernel never sees our traffic, so it would not resolve or confirm our next hops by itself.
//! It is asked to: for routers as soon as a route names them, and for others when a packet waits.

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
    link::{LinkFlags, LinkMessage},
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
    },
    route::RouteMessage,
};
use segue_api::Mac;

use super::{netlink::Netlink, routes};
use crate::{
    plane::{Fib, Neighbour, Side, UplinkId},
    worker::Workers,
};

const CONFIRM_INTERVAL: Duration = Duration::from_secs(10);
/// A router that has not answered gets no packets where a route has another, so none asks for it.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const QUEUE_LEN: usize = 1024;

enum Change {
    Routes,
    Neighbour {
        entry: NeighbourMessage,
        removed: bool,
    },
    /// Notifications were lost.
    Unknown,
}

/// A mirror that has not been started.
pub struct Mirror {
    resolver: Sender<Neighbour>,
    requests: Receiver<Neighbour>,
}

impl Default for Mirror {
    fn default() -> Self {
        let (resolver, requests) = crossbeam_channel::bounded(QUEUE_LEN);
        Self { resolver, requests }
    }
}

impl Mirror {
    /// An empty table for one worker.
    pub fn fib(&self) -> Fib {
        Fib::new(self.resolver.clone())
    }

    /// Copies the tables, then follows them until the process ends. `interfaces` has the side and
    /// the kernel's index of each uplink.
    pub fn start(self, workers: Workers, interfaces: Vec<(Side, u32)>) -> io::Result<()> {
        // Subscribe first, so that nothing falls between the copy and the notifications. Routes
        // change without one of their own when a link or an IPv4 address does.
        let notifications = Netlink::open(&[
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEXTHOP,
        ])?;
        let (notify, changes) = crossbeam_channel::bounded(QUEUE_LEN);
        let mut tables = Tables {
            netlink: Netlink::open(&[])?,
            workers,
            interfaces,
            routers: HashSet::new(),
            neighbours: HashMap::new(),
        };
        tables.copy_all()?;
        thread::Builder::new()
            .name("netlink".into())
            .spawn(move || listen(&notifications, &notify))?;
        thread::Builder::new()
            .name("mirror".into())
            .spawn(move || tables.follow(&changes, &self.requests))?;
        Ok(())
    }
}

fn listen(socket: &Netlink, changes: &Sender<Change>) {
    let classify = |message| match message {
        Message::NewNeighbour(entry) => Change::Neighbour { entry, removed: false },
        Message::DelNeighbour(entry) => Change::Neighbour { entry, removed: true },
        _ => Change::Routes,
    };
    loop {
        let batch = match socket.notifications() {
            Ok(messages) => messages.into_iter().map(classify).collect(),
            Err(_) => vec![Change::Unknown],
        };
        if batch.into_iter().any(|change| changes.send(change).is_err()) {
            return;
        }
    }
}

struct Tables {
    netlink: Netlink,
    workers: Workers,
    interfaces: Vec<(Side, u32)>,
    routers: HashSet<Neighbour>,
    /// The resolved neighbours, and whether the kernel has yet to confirm each again.
    neighbours: HashMap<Neighbour, (Mac, bool)>,
}

impl Tables {
    fn follow(&mut self, changes: &Receiver<Change>, requests: &Receiver<Neighbour>) {
        let [ticks, retries] = [CONFIRM_INTERVAL, RETRY_INTERVAL].map(crossbeam_channel::tick);
        loop {
            select! {
                recv(changes) -> change => {
                    let Ok(first) = change else { return };
                    let burst = std::iter::once(first).chain(changes.try_iter().take(QUEUE_LEN));
                    if let Err(error) = self.apply(burst) {
                        tracing::warn!("cannot read the kernel's tables: {error}");
                    }
                }
                recv(requests) -> request => match request {
                    Ok(neighbour) => self.solicit(neighbour),
                    Err(_) => return,
                },
                recv(retries) -> _ => {
                    let silent = self.routers.iter().filter(|router| !self.neighbours.contains_key(router));
                    silent.for_each(|&router| self.solicit(router));
                }
                recv(ticks) -> _ => {
                    self.routers.iter().chain(self.neighbours.keys()).for_each(|&known| self.solicit(known));
                }
            }
        }
    }

    fn apply(&mut self, changes: impl Iterator<Item = Change>) -> io::Result<()> {
        let (mut routes, mut all) = (false, false);
        for change in changes {
            match change {
                Change::Routes => routes = true,
                Change::Unknown => all = true,
                Change::Neighbour { entry, removed } => drop(self.note(&entry, removed)),
            }
        }
        match (all, routes) {
            (true, _) => self.copy_all(),
            (_, true) => self.copy_routes(),
            _ => Ok(()),
        }
    }

    fn copy_all(&mut self) -> io::Result<()> {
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
        self.copy_routes()
    }

    fn copy_routes(&mut self) -> io::Result<()> {
        let running = self.netlink.dump(Message::GetLink(LinkMessage::default()))?;
        let is_running = |index| {
            running.iter().any(|message| {
                matches!(message, Message::NewLink(link)
                    if link.header.index == index && link.header.flags.contains(LinkFlags::LowerUp))
            })
        };
        let table: Vec<_> = (self
            .netlink
            .dump(Message::GetRoute(RouteMessage::default()))?
            .into_iter())
        .filter_map(
            |message| if let Message::NewRoute(route) = message { Some(route) } else { None },
        )
        .collect();
        self.routers.clear();
        for side in [Side::Fabric, Side::Outside] {
            let uplink = |index| {
                let position = self.interfaces.iter().position(|&known| known == (side, index))?;
                is_running(index).then_some(UplinkId(position as u8))
            };
            let routes = routes::through(uplink, &table);
            self.routers.extend(
                routes
                    .values()
                    .flatten()
                    .filter_map(|path| Some(Neighbour { uplink: path.uplink, ip: path.router? })),
            );
            self.workers.each(move |forwarder| forwarder.plane.fib.replace_routes(side, routes));
        }
        self.routers.iter().for_each(|&router| self.solicit(router));
        Ok(())
    }

    /// Records an entry of the kernel's, and returns whose it is if it is on an uplink.
    fn note(&mut self, entry: &NeighbourMessage, removed: bool) -> Option<Neighbour> {
        let uplink =
            self.interfaces.iter().position(|&(_, index)| index == entry.header.ifindex)?;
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
            self.workers.each(move |forwarder| forwarder.plane.fib.set_neighbour(neighbour, mac));
        }
    }

    /// Has the kernel treat an unknown or stale neighbour as if it had a packet for it. Others are
    /// left alone: the request would turn a permanent entry into an ordinary one.
    fn solicit(&self, neighbour: Neighbour) {
        let (_, index) = self.interfaces[usize::from(neighbour.uplink.0)];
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
