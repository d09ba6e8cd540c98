//! The diamond of the VROOM paper: a virtual router that can be on either of two hosts, between
//! neighbours that run FRR.
//!
//! ```text
//!                ┌─ host1 ─┐
//! west ─── gw1 ──┤   r1    ├── host3 ─── east
//! world ──┘      └─ host2 ─┘
//! ```
//! `west` and `east` speak OSPF and BGP with `r1`. `world` gives it a BGP table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::traffic::Family;

pub const ROUTER: &str = "r1";

/// A place at the far end of one of the router's links.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Neighbour {
    pub place: &'static str,
    /// Where it is attached, by an interface that has the place's name.
    pub node: &'static str,
    /// Of the router's interface.
    pub number: u8,
}

pub const WEST: Neighbour = Neighbour { place: "west", node: "gw1", number: 10 };
pub const EAST: Neighbour = Neighbour { place: "east", node: "host3", number: 11 };
pub const WORLD: Neighbour = Neighbour { place: "world", node: "gw1", number: 12 };
pub(crate) const NEIGHBOURS: [Neighbour; 3] = [WEST, EAST, WORLD];

pub fn address(subnet: u8, host: u8, family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(10, 0, subnet, host).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0xa, subnet.into(), 0, 0, 0, host.into()).into(),
    }
}

impl Neighbour {
    /// On its link, the router is 1 and it is 2.
    pub fn on_link(self, end: u8) -> [IpAddr; 2] {
        Family::BOTH.map(|family| address(self.number, end, family))
    }

    /// An address that the router must learn: IPv4 from OSPF and IPv6 from BGP, or `world`'s both from BGP.
    pub fn loopback(self, family: Family) -> IpAddr {
        address(255, self.number, family)
    }

    /// How a data plane names it as a next hop. FRR prefers a link-local address, so that may differ.
    pub fn is_next_hop(self, via: &[String]) -> bool {
        matches!(via, [only] if only.ends_with(&format!("%{}", self.number)))
    }
}

/// What the guest needs of this machine's FRR.
pub(crate) const GUEST_FILES: [&str; 4] = [
    "/usr/lib/frr/zebra",
    "/usr/lib/frr/ospfd",
    "/usr/lib/frr/bgpd",
    "/usr/lib/x86_64-linux-gnu/frr/modules/dplane_fpm_nl.so",
];
