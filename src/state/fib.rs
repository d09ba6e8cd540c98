//! Routes and neighbours, as mirrored from the kernel or learned, and the packets that wait for a neighbour.
//!
//! While any packet waits for a neighbour, newer ones wait behind it, so none overtakes.

use std::net::Ipv6Addr;

use anyhow::Context;
use crossbeam_channel::Sender;
use ipnet::Ipv6Net;
use segue_api::{Mac, report::WaitReport};
use serde::{Deserialize, Serialize};

use super::{
    Batch, NextHop, Path, PathListId, PathMtus, PrefixTable, ProbeRequest, RouteChanges, Routes,
    Side, UplinkId, Uplinks, Via, learned::Learned, routes::Summary,
};
use crate::{
    gateway_probe::Grade,
    graph::DropReason,
    ipv6,
    srv6::{Excerpt, Hold, HoldMemory, Millis, Stop},
};

/// These limits hold for each [`Class`].
const MAX_UNRESOLVED: usize = 128;
const MAX_WAITING_PACKETS: usize = 8192;
const MAX_WAITING_BYTES: usize = 16 << 20;
/// The kernel gives up on a neighbour after three solicitations, a second apart.
const MAX_WAIT_MS: u32 = 3000;
const ASK_AGAIN_MS: u32 = 1000;
const CACHE_BITS: u32 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Neighbour {
    pub uplink: UplinkId,
    pub ip: Ipv6Addr,
}

pub enum Resolution {
    Known(NextHop),
    /// The packet has to [`wait`](Fib::wait) in this queue.
    Waiting(usize),
}

/// Routers and on-link destinations, of each side, wait apart: a scan of one subnet must not keep
/// the others from being resolved.
type Class = usize;

struct Waiting {
    class: Class,
    neighbour: Neighbour,
    packets: Hold,
    asked: Millis,
}

/// The next hop of one recent destination.
#[derive(Clone, Copy)]
struct Cached {
    destination: Ipv6Addr,
    /// The generation of routes and neighbours that it came from, its side and its lane.
    stamp: u64,
    next_hop: NextHop,
}

/// The destinations that share a cache line, newest first.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Set([Cached; 2]);

pub struct Fib {
    routes: Routes,
    learned: Learned,
    pub path_mtus: PathMtus,
    neighbours: foldhash::HashMap<Neighbour, Mac>,
    cache: Box<[Set; 1 << CACHE_BITS]>,
    /// Counts changes, in the bits of a stamp that are above side and lane.
    generation: u64,
    waiting: Vec<Waiting>,
    memory: [HoldMemory; 4],
    resolver: Sender<Neighbour>,
}

impl Fib {
    /// Unknown neighbours are sent to `resolver`, which must be a bounded channel.
    pub fn new(resolver: Sender<Neighbour>) -> Self {
        let empty = Cached {
            destination: Ipv6Addr::UNSPECIFIED,
            stamp: u64::MAX,
            next_hop: NextHop::default(),
        };
        Self {
            routes: Default::default(),
            learned: Learned::default(),
            path_mtus: PathMtus::default(),
            neighbours: Default::default(),
            cache: Box::new([Set([empty; 2]); _]),
            generation: 0,
            waiting: Vec::new(),
            memory: std::array::from_fn(|_| HoldMemory::new(MAX_WAITING_BYTES)),
            resolver,
        }
    }

    fn forget_cache(&mut self) {
        self.generation += 1 << 16;
    }

    #[inline]
    fn stamp(&self, side: Side, lane: u8) -> u64 {
        self.generation | (side as u64) << 8 | u64::from(lane)
    }

    /// Returns a table that has been replaced, so that the caller's thread can free it.
    pub fn change_routes(&mut self, changes: RouteChanges) -> Option<PrefixTable<PathListId>> {
        self.forget_cache();
        self.routes.apply(changes)
    }

    /// The kernel's.
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    /// No packet up to this length is too long for any path on `side`.
    #[inline]
    pub fn surely_fits(&self, side: Side) -> usize {
        match side {
            Side::Fabric => ipv6::MIN_MTU,
            Side::Outside => self.routes.summary(side).least_mtu.into(),
        }
    }

    pub fn route_mtu(&self, side: Side, destination: Ipv6Addr) -> u16 {
        let way = self.routes.find(side, self.through(side, destination));
        way.map_or(u16::MAX, |(_, way)| way.mtu)
    }

    /// The MTU of the whole path to a SID.
    #[inline]
    pub fn path_mtu(&mut self, request: ProbeRequest, now: Millis) -> u16 {
        let route_mtu =
            || self.routes.find(Side::Fabric, request.0).map_or(u16::MAX, |it| it.1.mtu);
        self.path_mtus.towards(request, self.routes.version, now, route_mtu)
    }

    /// Adds, changes and removes learned routes to the outside.
    pub fn learn(&mut self, changes: &[(Ipv6Net, Option<Via>)]) {
        self.forget_cache();
        changes.iter().for_each(|&(prefix, via)| self.learned.set(prefix, via));
    }

    /// The longer prefix wins, and of equals the kernel's.
    fn learned(&self, destination: Ipv6Addr) -> Option<Via> {
        let kernel = self.routes.find(Side::Outside, destination);
        self.learned.find(destination, kernel.map_or(0, |(prefix, _)| prefix.prefix_len() + 1))
    }

    /// The address that the kernel's routes are asked for: a learned route's router, if there is one.
    fn through(&self, side: Side, destination: Ipv6Addr) -> Ipv6Addr {
        match (side == Side::Outside).then(|| self.learned(destination)) {
            Some(Some(Via::Router(router))) => router,
            _ => destination,
        }
    }

    /// How far the routes to the outside lead.
    pub fn grade(&self) -> Grade {
        match self.routes.summary(Side::Outside) {
            Summary { most_paths: 0, .. } => Grade::Closed,
            Summary { has_router: false, .. } if self.learned.is_empty() => Grade::Local,
            _ => Grade::Open,
        }
    }

    /// The gateway that has the way out to `destination`, if that is another.
    #[inline]
    pub fn relay(&self, destination: Ipv6Addr) -> Option<Stop> {
        match self.learned.has_relays().then(|| self.learned(destination))?? {
            Via::Gateway(gateway) => Some(gateway),
            Via::Router(_) => None,
        }
    }

    pub fn set_neighbour(&mut self, neighbour: Neighbour, mac: Option<Mac>) {
        self.forget_cache();
        match mac {
            Some(mac) => self.neighbours.insert(neighbour, mac),
            None => self.neighbours.remove(&neighbour),
        };
    }

    pub fn held(&self) -> usize {
        self.waiting.iter().map(|waiting| waiting.packets.len()).sum()
    }

    pub fn report(&self, now: Millis) -> impl Iterator<Item = WaitReport> {
        self.waiting.iter().map(move |Waiting { neighbour, packets, .. }| WaitReport {
            waiting_for: "neighbour".into(),
            address: neighbour.ip.to_canonical(),
            held: packets.len() as u64,
            oldest_ms: packets.oldest_ms(now),
        })
    }

    pub(super) fn excerpts(&mut self, now: Millis) -> Vec<(Neighbour, Class, Excerpt)> {
        let all =
            |it: &mut Waiting| (it.neighbour, it.class, it.packets.excerpt(true, usize::MAX, now));
        self.waiting.iter_mut().map(all).collect()
    }

    pub(super) fn catch_up(
        &mut self,
        neighbour: Neighbour,
        class: Class,
        excerpt: &Excerpt,
        now: Millis,
    ) -> anyhow::Result<()> {
        let memory = self.memory.get_mut(class).context("a queue is of an unknown class")?;
        let mut packets = Hold::new(MAX_WAITING_PACKETS);
        packets.catch_up(excerpt, now, memory)?;
        self.waiting.push(Waiting { class, neighbour, packets, asked: now });
        Ok(())
    }

    /// Whether packets on `side` are to be spread over lanes.
    #[inline]
    pub fn has_lanes(&self, side: Side) -> bool {
        self.routes.summary(side).most_paths > 1
    }

    /// What [`resolve`](Self::resolve) has lately found, if it still holds.
    #[inline(always)]
    pub fn recall(&self, side: Side, destination: Ipv6Addr, lane: u8) -> Option<&NextHop> {
        let (Set(set), stamp) = (&self.cache[slot(destination, lane)], self.stamp(side, lane));
        set.iter()
            .find(|it| it.destination == destination && it.stamp == stamp)
            .map(|it| &it.next_hop)
    }

    /// A lane keeps its own path while that has a neighbour, and else takes one that has.
    fn choose(&self, side: Side, destination: Ipv6Addr, lane: u8) -> Option<Neighbour> {
        let destination = self.through(side, destination);
        let paths = &self.routes.find(side, destination)?.1.paths;
        let neighbour =
            |&Path { uplink, router }| Neighbour { uplink, ip: router.unwrap_or(destination) };
        let own = neighbour(&paths[usize::from(lane).checked_rem(paths.len())?]);
        if self.neighbours.contains_key(&own) {
            return Some(own);
        }
        let mut alive =
            paths.iter().map(neighbour).filter(|next| self.neighbours.contains_key(next));
        let other = (usize::from(lane) / paths.len()).checked_rem(alive.clone().count());
        other.map_or(Some(own), |index| alive.nth(index))
    }

    /// Finds the next hop to `destination`. Of several, packets of one `lane` get the same.
    pub fn resolve(
        &mut self,
        side: Side,
        destination: Ipv6Addr,
        lane: u8,
        now: Millis,
    ) -> Result<Resolution, DropReason> {
        let neighbour = self.choose(side, destination, lane).ok_or(DropReason::NO_ROUTE)?;
        if let Some(queue) = self.waiting.iter().position(|other| other.neighbour == neighbour) {
            return Ok(Resolution::Waiting(queue));
        }
        if let Some(&mac) = self.neighbours.get(&neighbour) {
            let (stamp, next_hop) =
                (self.stamp(side, lane), NextHop { uplink: neighbour.uplink, mac });
            let Set(set) = &mut self.cache[slot(destination, lane)];
            *set = [Cached { destination, stamp, next_hop }, set[0]];
            return Ok(Resolution::Known(next_hop));
        }
        let class = 2 * side as usize + usize::from(neighbour.ip == destination);
        if self.waiting.iter().filter(|other| other.class == class).count() == MAX_UNRESOLVED {
            return Err(DropReason::NO_NEIGHBOUR);
        }
        // A request that finds the channel full is repeated by `release`.
        let _ = self.resolver.try_send(neighbour);
        let packets = Hold::new(MAX_WAITING_PACKETS);
        self.waiting.push(Waiting { class, neighbour, packets, asked: now });
        Ok(Resolution::Waiting(self.waiting.len() - 1))
    }

    /// Keeps a copy of `packet` in the queue that has just been named for it.
    pub fn wait(&mut self, queue: usize, packet: &[u8], now: Millis) -> Result<(), DropReason> {
        let Waiting { class, packets, .. } = &mut self.waiting[queue];
        packets.push(packet, now, &mut self.memory[*class]).or(Err(DropReason::NO_NEIGHBOUR))
    }

    /// Pushes the packets whose neighbour is now known, and drops those that waited too long.
    pub fn release(&mut self, batch: &mut Batch<'_>, uplinks: &mut Uplinks, now: Millis) {
        self.waiting.retain_mut(|Waiting { class, neighbour, packets, asked }| {
            let mac = self.neighbours.get(neighbour);
            if mac.is_none() && now.since(*asked) >= ASK_AGAIN_MS {
                *asked = now;
                let _ = self.resolver.try_send(*neighbour);
            }
            let mut room = uplinks.room_of(neighbour.uplink);
            while batch.room() > 0
                && let Some((bytes, since)) = packets.front()
            {
                match mac {
                    _ if now.since(since) > MAX_WAIT_MS => {
                        batch.discard(bytes, DropReason::NO_NEIGHBOUR)
                    }
                    Some(&mac) if room > 0 => batch.push(|packet| {
                        room -= 1;
                        packet.meta_mut().next_hop = NextHop { uplink: neighbour.uplink, mac };
                        packet.copy_from(bytes)
                    }),
                    _ => break,
                }
                packets.pop(&mut self.memory[*class]);
            }
            !packets.is_empty()
        });
    }
}

#[inline]
fn slot(address: Ipv6Addr, lane: u8) -> usize {
    let bits = u128::from_ne_bytes(address.octets());
    let folded = ((bits >> 64) as u64 ^ bits as u64).swap_bytes();
    (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CACHE_BITS)) as usize ^ usize::from(lane)
}
