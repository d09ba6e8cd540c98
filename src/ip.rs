//! What nodes ask of a packet of either family. An IPv4 address is given in its mapped form.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

pub use crate::ip_problem::Problem;
use crate::{
    graph::DropReason,
    ipv4,
    ipv6::{self, Link},
};

/// Protocol numbers.
pub const IPV4: u8 = 4;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV6: u8 = 41;
pub const ETHERNET: u8 = 143;

#[inline]
pub fn is_ipv4(packet: &[u8]) -> bool {
    packet.first().is_some_and(|byte| byte >> 4 == 4)
}

#[inline(always)]
pub fn source(packet: &[u8]) -> Ipv6Addr {
    address(packet, 12, 8)
}

#[inline(always)]
pub fn destination(packet: &[u8]) -> Ipv6Addr {
    address(packet, 16, 24)
}

/// A packet that is too short has the unspecified address, which cannot be routed. Either family
/// gives one integer: where two arrays or a `Result` meet, the compiler goes byte by byte.
#[inline(always)]
fn address(packet: &[u8], ipv4_at: usize, ipv6_at: usize) -> Ipv6Addr {
    let word = if is_ipv4(packet) {
        let bytes = packet.get(ipv4_at..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |&bytes| u128::from(u32::from_le_bytes(bytes)) << 96 | 0xffff << 80)
    } else {
        packet
            .get(ipv6_at..)
            .and_then(<[u8]>::first_chunk)
            .map_or(0, |&bytes| u128::from_le_bytes(bytes))
    };
    Ipv6Addr::from_octets(word.to_le_bytes())
}

/// Source and destination, as they lie in the header.
#[inline]
pub fn addresses(packet: &[u8]) -> &[u8] {
    packet.get(if is_ipv4(packet) { 12..20 } else { 8..40 }).unwrap_or_default()
}

#[inline]
pub fn hop_limit(packet: &[u8]) -> u8 {
    packet.get(if is_ipv4(packet) { 8 } else { 7 }).copied().unwrap_or(0)
}

const ECN: u8 = 3;

/// DSCP and ECN.
#[inline]
pub fn traffic_class(packet: &[u8]) -> u8 {
    match *packet {
        [0x40..0x50, class, ..] => class,
        [high, low, ..] => high << 4 | low >> 4,
        _ => 0,
    }
}

fn set_traffic_class(packet: &mut [u8], class: u8) {
    if is_ipv4(packet) {
        packet[1] = class;
        ipv4::set_checksum(packet);
    } else {
        packet[0] = packet[0] & 0xf0 | class >> 4;
        packet[1] = packet[1] & 0x0f | class << 4;
    }
}

pub fn set_ecn(packet: &mut [u8], ecn: u8) {
    set_traffic_class(packet, traffic_class(packet) & !ECN | ecn);
}

/// CS6 and above are for the network's own control traffic (RFC 4594, section 3), and become best effort.
#[inline(always)]
pub fn clear_control_class(packet: &mut [u8]) {
    // Those classes begin with two ones, which come after an IPv6 header's version.
    if let [0x6c..0x70, _, ..] | [0x40..0x50, 0xc0..=0xff, ..] = *packet {
        make_best_effort(packet);
    }
}

#[cold]
fn make_best_effort(packet: &mut [u8]) {
    set_traffic_class(packet, traffic_class(packet) & ECN);
}

/// Gives a packet what the traffic class of its tunnel has gathered (RFC 6040, section 4.2).
#[inline(always)]
pub fn inherit_ecn(packet: &mut [u8], outer_class: u8) -> Result<(), DropReason> {
    const ECN_1: u8 = 1;
    const ECN_0: u8 = 2;
    const CONGESTED: u8 = 3;
    if outer_class & 1 != 0 {
        match (traffic_class(packet) & ECN, outer_class & ECN) {
            (0, CONGESTED) => return Err(DropReason::CONGESTION),
            (ECN_0, mark) | (ECN_1, mark @ CONGESTED) => set_ecn(packet, mark),
            _ => {}
        }
    }
    Ok(())
}

#[inline]
pub fn spend_hop(packet: &mut [u8]) -> Result<(), Problem> {
    if is_ipv4(packet) { ipv4::spend_hop(packet) } else { ipv6::header_mut(packet)?.spend_hop() }
}

/// The protocol and offset of the upper-layer header. A fragment is taken to have none.
#[inline(always)]
pub fn upper_layer(packet: &[u8]) -> Option<(u8, usize)> {
    if is_ipv4(packet) {
        let header = ipv4::header(packet).ok()?;
        return (!header.is_fragment()).then(|| (header.protocol(), header.header_len()));
    }
    let first = Link::first(packet).ok()?;
    if first.is_extension() {
        beyond_extensions(packet, first)
    } else {
        Some((first.kind, first.offset))
    }
}

#[inline(never)]
fn beyond_extensions(packet: &[u8], first: Link) -> Option<(u8, usize)> {
    let upper = first.seek(packet, |kind| kind == ipv6::FRAGMENT).ok()??;
    (upper.kind != ipv6::FRAGMENT).then_some((upper.kind, upper.offset))
}

/// A hash of addresses, protocol and ports. It is the same on every node, and each use takes other
/// bits of it, so that one choice does not decide the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow(u64);

impl Flow {
    #[inline(always)]
    pub fn of(packet: &[u8]) -> Self {
        let transport = match upper_layer(packet) {
            Some((protocol @ (TCP | UDP), offset)) => {
                (packet.get(offset..)).and_then(<[u8]>::first_chunk).map_or(0, |&ports| {
                    u64::from(u32::from_le_bytes(ports)) << 8 | u64::from(protocol)
                })
            }
            _ => 0,
        };
        let [from, to] = [source(packet), destination(packet)]
            .map(|address| u128::from_le_bytes(address.octets()));
        // The two multiplications for the addresses do not wait for each other.
        let ends = fold(from as u64 ^ PI[0], (from >> 64) as u64 ^ PI[1])
            ^ fold(to as u64 ^ PI[2], (to >> 64) as u64 ^ PI[3]);
        Self(mix(mix(ends ^ transport)))
    }

    /// Of a steered packet, whose label stands for its flow.
    #[inline]
    pub fn labelled(label: u32) -> Self {
        Self(mix(mix(label.into())))
    }

    /// Another hash for each `salt`, or routers in a row would all choose alike.
    #[inline]
    pub fn salted(self, salt: u64) -> Self {
        Self(mix(mix(self.0 ^ salt)))
    }

    /// Never zero, which means that there is no label (RFC 6437).
    #[inline]
    pub fn label(self) -> u32 {
        (self.0 as u32 & 0xf_ffff).max(1)
    }

    /// One of `count` gateways or queues.
    #[inline]
    pub fn pick(self, count: usize) -> usize {
        (usize::from((self.0 >> 24) as u16) * count) >> 16
    }

    /// One of 64 lanes, over which next hops are dealt.
    #[inline]
    pub fn lane(self) -> u8 {
        (self.0 >> 58) as u8
    }
}

/// Digits of π, as constants that have no pattern.
const PI: [u64; 4] =
    [0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344, 0xa409_3822_299f_31d0, 0x082e_fa98_ec4e_6c89];

#[inline(always)]
fn fold(one: u64, other: u64) -> u64 {
    let product = u128::from(one) * u128::from(other);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
fn mix(word: u64) -> u64 {
    fold(word ^ PI[0], 0x9e37_79b9_7f4a_7c15)
}

/// A few prefixes, kept in the form that is quickest to compare with.
#[derive(Clone, Default)]
pub struct Prefixes(Vec<(u128, u128)>);

impl FromIterator<Ipv6Net> for Prefixes {
    fn from_iter<I: IntoIterator<Item = Ipv6Net>>(prefixes: I) -> Self {
        Self(prefixes.into_iter().map(|net| (word(net.network()), word(net.netmask()))).collect())
    }
}

impl Prefixes {
    #[inline]
    pub fn contains(&self, address: Ipv6Addr) -> bool {
        self.0.iter().any(|&(network, mask)| word(address) & mask == network)
    }

    pub fn overlaps(&self, other: Ipv6Net) -> bool {
        let (start, own) = (word(other.network()), word(other.netmask()));
        self.0.iter().any(|&(network, mask)| (start ^ network) & mask & own == 0)
    }
}

/// An address as it lies in memory, for comparing without swapping bytes.
#[inline]
fn word(address: Ipv6Addr) -> u128 {
    u128::from_ne_bytes(address.octets())
}

impl From<DropReason> for Problem {
    fn from(reason: DropReason) -> Self {
        Self::Silent(reason)
    }
}
