//! The kernel's main tables, reduced to the routes through the uplinks of one side.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use netlink_packet_route::{
    AddressFamily,
    route::{
        RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteNextHopFlags, RouteType,
        RouteVia,
    },
};
use segue_api::{Prefix, mapped};

use crate::plane::{Path, Routes, UplinkId};

/// Flows are dealt over 64 lanes, so further paths would get none.
const MAX_PATHS: usize = 64;

/// `uplink` says which uplink an interface index is, if it is one that can be used. Of several
/// routes for one prefix, the one with the lowest metric counts. Paths count alike, whatever their
/// weights.
pub fn through(uplink: impl Fn(u32) -> Option<UplinkId>, table: &[RouteMessage]) -> Routes {
    let mut found: Vec<_> = table.iter().filter_map(|message| parse(&uplink, message)).collect();
    // Of equals, the kernel uses the one that it lists first.
    found.reverse();
    found.sort_by_key(|&(metric, ..)| std::cmp::Reverse(metric));
    // The default route of IPv6 must not take IPv4's mapped addresses.
    let barrier = (Prefix::from(IpNet::V4(Ipv4Net::default())).mapped(), Vec::new());
    [barrier].into_iter().chain(found.into_iter().map(|(_, net, paths)| (net, paths))).collect()
}

fn parse(
    uplink: impl Fn(u32) -> Option<UplinkId>,
    message: &RouteMessage,
) -> Option<(u32, Ipv6Net, Vec<Path>)> {
    let header = &message.header;
    if header.table != RouteHeader::RT_TABLE_MAIN || header.source_prefix_length != 0 {
        return None;
    }
    let mut destination = match header.address_family {
        AddressFamily::Inet => IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => IpAddr::V6(Ipv6Addr::UNSPECIFIED),
        _ => return None,
    };
    let path =
        |index, attributes| Some(Path { uplink: uplink(index)?, router: router(attributes) });
    let (mut metric, mut paths) = (0, Vec::new());
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Destination(address) => destination = ip(address)?,
            RouteAttribute::Oif(index) => paths.extend(path(*index, &message.attributes)),
            RouteAttribute::MultiPath(hops) => {
                let alive = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                let ours = alive.filter_map(|hop| path(hop.interface_index, &hop.attributes));
                paths.extend(ours.take(MAX_PATHS));
            }
            _ => {}
        }
    }
    match header.kind {
        RouteType::Unicast if !paths.is_empty() => {}
        RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit => paths.clear(),
        _ => return None,
    }
    let prefix = IpNet::new(destination, header.destination_prefix_length).ok()?;
    Some((metric, Prefix::from(prefix).mapped(), paths))
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

fn router(attributes: &[RouteAttribute]) -> Option<Ipv6Addr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(router) => ip(router).map(mapped),
        // An IPv4 route through an IPv6 neighbour (RFC 8950).
        RouteAttribute::Via(RouteVia::Inet6(router)) => Some(*router),
        _ => None,
    })
}
