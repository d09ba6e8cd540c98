//! FRR's Forwarding Plane Manager protocol: netlink messages, in frames with a header of four bytes.
//! Netlink has the byte order of the guest, which is taken to be that of the host.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use libc::{RTA_DST, RTA_MULTIPATH, RTA_TABLE, RTM_DELROUTE, RTM_NEWROUTE};
use netlink_packet_core::{
    NetlinkBuffer, NlaBuffer, NlasIterator, ParseableParametrized, parse_ip, parse_u32,
};
use netlink_packet_route::{
    AddressFamily,
    route::{RouteAddress, RouteAttribute, RouteHeader, RouteLwEnCapType, RouteType, RouteVia},
};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
const NETLINK: u8 = 1;

/// The most next hops of one route.
pub const MAX_HOPS: usize = 256;

const NEW_NEXT_HOP: u16 = 104;
const DELETE_NEXT_HOP: u16 = 105;
/// `rtmsg`, `rtnexthop` and `nhmsg`.
const ROUTE_HEADER_LEN: usize = 12;
const HOP_HEADER_LEN: usize = 8;
const NEXT_HOP_HEADER_LEN: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("a malformed FPM message: {0}")]
pub struct Malformed(&'static str);

const SHORT: Malformed = Malformed("it is cut short");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Hop {
    /// The guest's index of it; 0 if that is none that a link could have.
    pub interface: u16,
    /// None for a destination on the link.
    pub router: Option<Ipv6Addr>,
    pub weight: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Way {
    Hops(Vec<Hop>),
    /// Only the guest can do what the route says.
    Guest,
    Drop,
    /// The guest may answer with an ICMP error.
    Reject,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Target {
    Way(Way),
    /// The next-hop objects with these ids and weights.
    Objects(Vec<(u32, u16)>),
}

/// Without a target, the thing is removed.
#[derive(Debug, PartialEq, Eq)]
pub enum Update {
    Route(Ipv6Net, Option<Target>),
    Object(u32, Option<Target>),
}

/// Takes the first frame off `stream`, if all of it is there, and returns what it says.
pub fn read_frame(stream: &mut &[u8]) -> Result<Option<Vec<Update>>, Malformed> {
    let &[version, kind, high, low, ..] = *stream else { return Ok(None) };
    let len = usize::from(u16::from_be_bytes([high, low]));
    if (version, kind) != (VERSION, NETLINK) || len < 4 {
        return Err(Malformed("it is not netlink, version 1"));
    }
    let Some(frame) = stream.split_off(..len) else { return Ok(None) };
    let (mut rest, mut updates) = (&frame[4..], Vec::new());
    while !rest.is_empty() {
        let message = NetlinkBuffer::new_checked(rest).or(Err(SHORT))?;
        let body = message.payload();
        rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        updates.extend(match message.message_type() {
            kind @ (RTM_NEWROUTE | RTM_DELROUTE) => route(body, kind == RTM_NEWROUTE)?,
            kind @ (NEW_NEXT_HOP | DELETE_NEXT_HOP) => Some(object(body, kind == NEW_NEXT_HOP)?),
            _ => None,
        });
    }
    Ok(Some(updates))
}

fn hop(index: u32, router: Option<IpAddr>, weight: u16) -> Hop {
    let router = router.filter(|it| !it.to_canonical().is_unspecified()).map(segue_api::mapped);
    Hop { interface: index.try_into().unwrap_or(0), router, weight }
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

/// None if the hop has labels or a tunnel.
fn route_hop(mut index: u32, attributes: &[RouteAttribute], weight: u16) -> Option<Hop> {
    let mut router = None;
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(given) => index = *given,
            RouteAttribute::Gateway(address) => router = Some(ip(address)?),
            RouteAttribute::Via(RouteVia::Inet(ip)) => router = Some((*ip).into()),
            RouteAttribute::Via(RouteVia::Inet6(ip)) => router = Some((*ip).into()),
            RouteAttribute::Via(_) | RouteAttribute::Encap(_) => return None,
            _ => {}
        }
    }
    Some(hop(index, router, weight))
}

/// None if only the guest can follow it.
fn unicast(attributes: &[RouteAttribute]) -> Option<Target> {
    let mut several = None;
    for attribute in attributes {
        match attribute {
            RouteAttribute::NhId(id) => return Some(Target::Objects(vec![(*id, 1)])),
            RouteAttribute::MultiPath(hops) => several = Some(hops),
            _ => {}
        }
    }
    let hops: Vec<_> = match several {
        None => vec![route_hop(0, attributes, 1)?],
        Some(hops) => hops
            .iter()
            .map(|it| route_hop(it.interface_index, &it.attributes, u16::from(it.hops) + 1))
            .collect::<Option<_>>()?,
    };
    (1..=MAX_HOPS).contains(&hops.len()).then_some(Target::Way(Way::Hops(hops)))
}

/// No next hop has next hops of its own. The crate would follow those to any depth, on the stack.
fn is_flat(mut hops: &[u8]) -> bool {
    while let Some(&len) = hops.first_chunk() {
        let len = usize::from(u16::from_ne_bytes(len));
        let Some(attributes) = hops.get(HOP_HEADER_LEN..len) else { return false };
        if !NlasIterator::new(attributes).all(|it| it.is_ok_and(|it| it.kind() != RTA_MULTIPATH)) {
            return false;
        }
        hops = &hops[len..];
    }
    true
}

/// None for a route that is not of the main IPv4 or IPv6 table.
fn route(body: &[u8], is_new: bool) -> Result<Option<Update>, Malformed> {
    let header = RouteHeader::parse(body).or(Err(SHORT))?;
    let mut first: IpAddr = match header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return Ok(None),
    };
    let (mut table, mut attributes, mut is_understood) = (header.table.into(), Vec::new(), true);
    for raw in NlasIterator::new(body.get(ROUTE_HEADER_LEN..).ok_or(SHORT)?) {
        let (raw, context) =
            (raw.or(Err(SHORT))?, (header.address_family, header.kind, RouteLwEnCapType::None));
        if raw.kind() == RTA_MULTIPATH && !is_flat(raw.value()) {
            is_understood = false;
            continue;
        }
        match RouteAttribute::parse_with_param(&raw, context) {
            Ok(RouteAttribute::Destination(address)) => first = ip(&address).ok_or(SHORT)?,
            Ok(RouteAttribute::Table(given)) => table = given,
            Ok(other) => attributes.push(other),
            Err(_) if matches!(raw.kind(), RTA_DST | RTA_TABLE) => return Err(SHORT),
            Err(_) => is_understood = false,
        }
    }
    if header.source_prefix_length != 0 || table != u32::from(RouteHeader::RT_TABLE_MAIN) {
        return Ok(None);
    }
    let len = header.destination_prefix_length.saturating_add(if first.is_ipv4() { 96 } else { 0 });
    let prefix = Ipv6Net::new(segue_api::mapped(first), len)
        .or(Err(Malformed("a prefix is too long")))?
        .trunc();
    let target = match header.kind {
        _ if first.is_ipv6() && segue_api::is_ipv4(prefix.addr()) => return Ok(None),
        _ if !is_new => return Ok(Some(Update::Route(prefix, None))),
        RouteType::BlackHole => Target::Way(Way::Drop),
        RouteType::Unreachable | RouteType::Prohibit => Target::Way(Way::Reject),
        RouteType::Unicast if is_understood && let Some(target) = unicast(&attributes) => target,
        _ => Target::Way(Way::Guest),
    };
    Ok(Some(Update::Route(prefix, Some(target))))
}

/// `netlink-packet-route` has no types for next-hop objects.
fn object(body: &[u8], is_new: bool) -> Result<Update, Malformed> {
    let all = NlasIterator::new(body.get(NEXT_HOP_HEADER_LEN..).ok_or(SHORT)?);
    let all: Vec<_> = all.collect::<Result<_, _>>().or(Err(SHORT))?;
    let [id, group, blackhole, interface, gateway, encapsulation] = [1, 2, 4, 5, 6, 8]
        .map(|kind| all.iter().find(|it| it.kind() == kind).map(NlaBuffer::value));
    let number = |value: Option<&[u8]>| value.map(parse_u32).transpose().or(Err(SHORT));
    let id = number(id)?.ok_or(Malformed("a next hop has no id"))?;
    let target = match (group, number(interface)?) {
        _ if !is_new => return Ok(Update::Object(id, None)),
        (Some(members), _) if (8..=8 * MAX_HOPS).contains(&members.len()) => {
            let member = |&[a, b, c, d, weight, ..]: &[u8; 8]| {
                (u32::from_ne_bytes([a, b, c, d]), u16::from(weight) + 1)
            };
            Target::Objects(members.as_chunks().0.iter().map(member).collect())
        }
        _ if blackhole.is_some() => Target::Way(Way::Drop),
        (None, Some(index)) if encapsulation.is_none() => {
            let router = gateway
                .map(parse_ip)
                .transpose()
                .or(Err(Malformed("an address has neither 4 nor 16 bytes")))?;
            Target::Way(Way::Hops(vec![hop(index, router, 1)]))
        }
        _ => Target::Way(Way::Guest),
    };
    Ok(Update::Object(id, Some(target)))
}

#[cfg(test)]
mod tests {
    use segue_testkit::fpm::{UNICAST, attribute, route};

    use super::*;

    #[test]
    fn next_hops_that_nest_as_deep_as_a_frame_allows_are_left_to_the_guest() {
        let nest = |inner: Vec<u8>, _| {
            let len = (HOP_HEADER_LEN + inner.len()) as u16;
            attribute(RTA_MULTIPATH, &[&len.to_ne_bytes()[..], &[0; 6], &inner].concat())
        };
        let frame = route("10.0.0.0/8", UNICAST, &(0..5400).fold(Vec::new(), nest));
        let updates = read_frame(&mut &frame[..]).ok().flatten().unwrap();
        assert!(matches!(updates[..], [Update::Route(_, Some(Target::Way(Way::Guest)))]));
    }
}
