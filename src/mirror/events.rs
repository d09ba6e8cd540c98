//! The kernel's messages about links, addresses, routes, nexthop objects and neighbours, reduced to
//! what forwarding needs. An entry of a dump reads as the notification that would have added it.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_MULTIPART, NLM_F_REPLACE, NlasIterator};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{LinkAttribute, LinkFlags, LinkMessage},
    neighbour::NeighbourMessage,
    route::{
        RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric,
        RouteNextHopFlags, RouteType, RouteVia,
    },
};
use segue_api::{Prefix, mapped};

use crate::kernel::netlink::Notice;

const NEW_NEXTHOP: u16 = 104;
const DELETE_NEXTHOP: u16 = 105;
pub const GET_NEXTHOP: u16 = 106;
pub const NEXTHOP_HEADER_LEN: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub mtu: u16,
    pub is_up: bool,
    pub has_carrier: bool,
    /// The kernel's own view of the carrier, which follows it after a moment.
    pub is_operational: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub interface: u32,
    pub router: Option<Ipv6Addr>,
    /// An IPv4 route passes it over until its link comes up, or gets an address.
    pub is_dead: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// Sorted. There are none for a route that makes its prefix unreachable.
    Hops(Vec<Hop>),
    /// The id of a nexthop object.
    Object(u32),
    /// A kind of route that Segue passes over, such as `throw`.
    Other,
}

/// One of the main table's routes to a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub is_ipv4: bool,
    pub metric: u32,
    pub target: Target,
    pub mtu: Option<u16>,
    /// The route goes away with this address.
    pub source: Option<Ipv4Addr>,
    /// A hash of whatever else tells IPv4 routes apart.
    pub variant: u64,
}

/// Where a new route goes among those with the same prefix and metric.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Position {
    First,
    Last,
    Replacing,
}

pub enum Nexthop {
    Hop(Hop),
    Group(Vec<u32>),
    Blackhole,
}

/// Where there is an `Option`, `None` is a removal.
pub enum Event {
    Link(u32, Option<Link>),
    Ipv4Address { interface: u32, address: Ipv4Net, is_removed: bool },
    Route(Ipv6Net, Route, Option<Position>),
    Nexthop(u32, Option<Nexthop>),
    Neighbour { entry: NeighbourMessage, is_removed: bool },
}

impl Event {
    pub fn of(notice: Notice<'_>) -> Option<Self> {
        if matches!(notice.kind, NEW_NEXTHOP | DELETE_NEXTHOP) {
            let (id, object) = nexthop(notice.payload())?;
            return Some(Self::Nexthop(id, (notice.kind == NEW_NEXTHOP).then_some(object)));
        }
        match notice.parse()? {
            // A bridge sends these about its ports, and they say nothing of the link itself.
            Message::NewLink(message) | Message::DelLink(message)
                if message.header.interface_family == AddressFamily::Bridge =>
            {
                None
            }
            Message::NewLink(message) => {
                Some(Self::Link(message.header.index, Some(link(message))))
            }
            Message::DelLink(message) => Some(Self::Link(message.header.index, None)),
            Message::NewAddress(message) => ipv4_address(&message, false),
            Message::DelAddress(message) => ipv4_address(&message, true),
            Message::NewRoute(message) => route(&message, Some(position(notice.flags))),
            Message::DelRoute(message) => route(&message, None),
            Message::NewNeighbour(entry) => Some(Self::Neighbour { entry, is_removed: false }),
            Message::DelNeighbour(entry) => Some(Self::Neighbour { entry, is_removed: true }),
            _ => None,
        }
    }
}

fn position(flags: u16) -> Position {
    if flags & (NLM_F_MULTIPART | NLM_F_APPEND) != 0 {
        Position::Last
    } else if flags & NLM_F_REPLACE != 0 {
        Position::Replacing
    } else {
        Position::First
    }
}

fn link(message: LinkMessage) -> Link {
    let flags = message.header.flags;
    let mut link = Link {
        name: String::new(),
        mtu: u16::MAX,
        is_up: flags.contains(LinkFlags::Up),
        has_carrier: flags.contains(LinkFlags::LowerUp),
        is_operational: flags.contains(LinkFlags::Running),
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu.try_into().unwrap_or(u16::MAX),
            _ => {}
        }
    }
    link
}

fn ipv4_address(message: &AddressMessage, is_removed: bool) -> Option<Event> {
    message.attributes.iter().find_map(|attribute| match *attribute {
        AddressAttribute::Local(IpAddr::V4(address)) => {
            let address = Ipv4Net::new(address, message.header.prefix_len).ok()?;
            Some(Event::Ipv4Address { interface: message.header.index, address, is_removed })
        }
        _ => None,
    })
}

fn route(message: &RouteMessage, position: Option<Position>) -> Option<Event> {
    let header = &message.header;
    let is_for_all = header.source_prefix_length == 0 && header.tos == 0;
    let is_cached = header.flags.contains(RouteFlags::Cloned);
    if header.table != RouteHeader::RT_TABLE_MAIN || !is_for_all || is_cached {
        return None;
    }
    let mut destination = match header.address_family {
        AddressFamily::Inet => IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => IpAddr::V6(Ipv6Addr::UNSPECIFIED),
        _ => return None,
    };
    let is_ipv4 = destination.is_ipv4();
    let mut route =
        Route { is_ipv4, metric: 0, target: Target::Other, mtu: None, source: None, variant: 0 };
    let mut variant = DefaultHasher::new();
    (u8::from(header.protocol), u8::from(header.scope)).hash(&mut variant);
    let mut hops = Vec::new();
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Priority(metric) => route.metric = *metric,
            RouteAttribute::Destination(address) => destination = ip(address)?,
            RouteAttribute::PrefSource(RouteAddress::Inet(source)) => route.source = Some(*source),
            RouteAttribute::NhId(id) => route.target = Target::Object(*id),
            RouteAttribute::Oif(interface) => {
                let is_dead = is_ipv4 && header.flags.contains(RouteFlags::Dead);
                hops.push((hop(*interface, &message.attributes, is_dead), 0));
            }
            RouteAttribute::MultiPath(all) => hops.extend(all.iter().map(|it| {
                let is_dead = is_ipv4 && it.flags.contains(RouteNextHopFlags::Dead);
                (hop(it.interface_index, &it.attributes, is_dead), it.hops)
            })),
            RouteAttribute::Metrics(metrics) => {
                format!("{metrics:?}").hash(&mut variant);
                route.mtu = metrics.iter().find_map(|metric| match *metric {
                    RouteMetric::Mtu(mtu @ 1..) => mtu.try_into().ok(),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    if route.target == Target::Other {
        u8::from(header.kind).hash(&mut variant);
        hops.iter()
            .for_each(|(hop, weight)| (hop.interface, hop.router, weight).hash(&mut variant));
    }
    route.variant = if is_ipv4 { variant.finish() } else { 0 };
    let mut hops: Vec<_> = hops.into_iter().map(|(hop, _)| hop).collect();
    hops.sort_unstable();
    match header.kind {
        // With `nexthop_compat_mode` the message also repeats what the object is at the moment.
        _ if route.target != Target::Other => {}
        RouteType::Unicast if !hops.is_empty() => route.target = Target::Hops(hops),
        RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit => {
            route.target = Target::Hops(Vec::new());
        }
        _ => {}
    }
    let prefix = IpNet::new(destination, header.destination_prefix_length).ok()?;
    // Some distributions reject IPv4's mapped addresses by an IPv6 route, which is none for IPv4.
    if !is_ipv4 && prefix.prefix_len() >= 96 && destination.to_canonical().is_ipv4() {
        return None;
    }
    Some(Event::Route(Prefix::from(prefix).mapped(), route, position))
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

fn hop(interface: u32, attributes: &[RouteAttribute], is_dead: bool) -> Hop {
    let router = attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(router) => ip(router).map(mapped),
        // An IPv4 route through an IPv6 neighbour (RFC 8950).
        RouteAttribute::Via(RouteVia::Inet6(router)) => Some(*router),
        _ => None,
    });
    Hop { interface, router, is_dead }
}

/// `netlink-packet-route` has no nexthop messages. Linux's `nexthop.h` gives the numbers.
fn nexthop(payload: &[u8]) -> Option<(u32, Nexthop)> {
    const ID: u16 = 1;
    const GROUP: u16 = 2;
    const INTERFACE: u16 = 5;
    const GATEWAY: u16 = 6;
    const MEMBER_LEN: usize = 8;

    let number = |bytes: &[u8]| bytes.first_chunk().copied().map(u32::from_ne_bytes);
    let (mut id, mut members, mut interface, mut router) = (None, None, None, None);
    for attribute in NlasIterator::new(payload.get(NEXTHOP_HEADER_LEN..)?) {
        let attribute = attribute.ok()?;
        let value = attribute.value();
        match attribute.kind() {
            ID => id = number(value),
            GROUP => members = value.chunks(MEMBER_LEN).map(number).collect(),
            INTERFACE => interface = number(value),
            GATEWAY => {
                let ipv4 = value.try_into().map(|it| Ipv4Addr::from_octets(it).to_ipv6_mapped());
                router = ipv4.or(value.try_into().map(Ipv6Addr::from_octets)).ok();
            }
            _ => {}
        }
    }
    let object = match (members, interface) {
        (Some(members), _) => Nexthop::Group(members),
        (None, Some(interface)) => Nexthop::Hop(Hop { interface, router, is_dead: false }),
        (None, None) => Nexthop::Blackhole,
    };
    Some((id?, object))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn message(attributes: &[(u16, Vec<u8>)]) -> Vec<u8> {
        let mut bytes = vec![0; NEXTHOP_HEADER_LEN];
        for (kind, value) in attributes {
            bytes.extend((4 + value.len() as u16).to_ne_bytes());
            bytes.extend(kind.to_ne_bytes());
            bytes.extend(value);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        bytes
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_nexthop_message_of_any_shape_gives_its_id_or_nothing(
            others in vec((2..9u16, vec(any::<u8>(), 0..24)), 0..5),
            cut in 0..120usize,
        ) {
            let bytes = message(&[&[(1, 7u32.to_ne_bytes().into())], &others[..]].concat());
            prop_assert_eq!(nexthop(&bytes).map(|(id, _)| id), Some(7));
            prop_assert!(nexthop(&bytes[..cut.min(bytes.len())]).is_none_or(|(id, _)| id == 7));
        }
    }
}
