//! One worker's copy of a router's data plane, and the decision on a transit packet.

use std::net::Ipv6Addr;

use foldhash::HashMap;
use ipnet::Ipv6Net;
use segue_api::Mac;
use segue_forwarder::{
    ethernet,
    graph::DropReason,
    ip::{self, Flow},
    ipv4, ipv6,
    state::PrefixTable,
};

use super::{
    fpm::{Hop, Way},
    neighbours::Neighbour,
};
use crate::drops;

#[derive(Clone, Debug)]
pub enum Change {
    Way(u32, Way),
    Route(Ipv6Net, Option<u32>),
    Neighbour(Neighbour, Option<Mac>),
    /// Whether the routes say what the guest would do, for IPv4 and for IPv6.
    Trusted([bool; 2]),
    /// All the interfaces that are down.
    Down(Vec<u16>),
}

#[derive(Clone, Default)]
pub struct Table {
    routes: PrefixTable<u32>,
    ways: Vec<Way>,
    neighbours: HashMap<Neighbour, Mac>,
    is_trusted: [bool; 2],
    down: Vec<u16>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Forward {
        interface: u16,
        to: Mac,
    },
    /// It is for the router, or the guest must find its next hop.
    Guest,
    /// The guest may have an error to send, or an option to act on. Otherwise it is dropped for this reason.
    Exception(DropReason),
}

impl Table {
    pub(super) fn new(routes: PrefixTable<u32>, ways: Vec<Way>) -> Self {
        Self { routes, ways, ..Self::default() }
    }

    pub fn apply(&mut self, change: &Change) {
        match *change {
            Change::Way(slot, ref way) => {
                self.ways.resize(self.ways.len().max(slot as usize + 1), Way::Guest);
                self.ways[slot as usize] = way.clone();
            }
            Change::Route(prefix, slot) => _ = self.routes.set(prefix, slot),
            Change::Neighbour(neighbour, Some(mac)) => _ = self.neighbours.insert(neighbour, mac),
            Change::Neighbour(neighbour, None) => _ = self.neighbours.remove(&neighbour),
            Change::Trusted(is_trusted) => self.is_trusted = is_trusted,
            Change::Down(ref down) => self.down.clone_from(down),
        }
    }

    /// For a frame to the router's MAC. The router's own addresses need no list: each is on a link where
    /// no neighbour has it, or on an interface that is no link.
    #[inline]
    pub fn decide(&self, frame: &[u8], mtu: u16) -> Result<Verdict, DropReason> {
        let (header, packet) = frame.split_at(ethernet::HEADER_LEN);
        let (len, has_options) = match [header[12], header[13]] {
            ethernet::IPV4 if self.is_trusted[0] => (ipv4::checked_len(packet)?, packet[0] != 0x45),
            ethernet::IPV6 if self.is_trusted[1] => {
                (ipv6::checked_len(packet)?, packet[6] == ipv6::HOP_BY_HOP)
            }
            _ => return Ok(Verdict::Guest),
        };
        let ends @ [_, destination] = [ip::source(packet), ip::destination(packet)];
        let is_routable = |address: Ipv6Addr| {
            segue_api::is_routable(address) && segue_api::is_ipv4(address) == ip::is_ipv4(packet)
        };
        if !ends.into_iter().all(is_routable) {
            return Ok(Verdict::Guest);
        }
        let hop = match self.routes.find(destination).map(|(_, slot)| &self.ways[slot as usize]) {
            None | Some(Way::Reject) => return Ok(Verdict::Exception(DropReason::NO_ROUTE)),
            Some(Way::Drop) => return Err(drops::BLACKHOLE),
            Some(Way::Guest) => return Ok(Verdict::Guest),
            Some(Way::Hops(hops)) => match pick(hops.iter(), header, packet) {
                Some(hop) if self.down.contains(&hop.interface) => pick(
                    hops.iter().filter(|it| !self.down.contains(&it.interface)),
                    header,
                    packet,
                ),
                hop => hop,
            },
        };
        let known = hop.and_then(|hop| {
            Some((
                hop.interface,
                *self.neighbours.get(&(hop.interface, hop.router.unwrap_or(destination)))?,
            ))
        });
        Ok(match known {
            None => Verdict::Guest,
            _ if ip::hop_limit(packet) <= 1 => Verdict::Exception(DropReason::HOP_LIMIT),
            _ if len > mtu.into() => Verdict::Exception(DropReason::TOO_BIG),
            _ if has_options => Verdict::Exception(drops::IP_OPTIONS),
            Some((interface, to)) => Verdict::Forward { interface, to },
        })
    }
}

/// A flow takes the same hop on every host. `header` begins with the router's MAC.
#[inline]
fn pick<'a>(
    mut hops: impl Iterator<Item = &'a Hop> + Clone,
    header: &[u8],
    packet: &[u8],
) -> Option<&'a Hop> {
    if hops.clone().nth(1).is_none() {
        return hops.next();
    }
    let flow = Flow::of(packet).salted(u64::from_be_bytes(*header.first_chunk()?) >> 16);
    let mut share = flow.pick(hops.clone().map(|hop| usize::from(hop.weight)).sum());
    hops.find(|hop| share.checked_sub(hop.weight.into()).map(|rest| share = rest).is_none())
}
