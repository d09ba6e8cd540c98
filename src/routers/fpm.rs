//! FRR's Forwarding Plane Manager protocol: netlink messages, in frames with a header of four bytes.
//! Netlink has the byte order of the guest, which is taken to be little-endian.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
const NETLINK: u8 = 1;
const MAIN_TABLE: u32 = 254;
/// The most next hops of one route.
pub const MAX_HOPS: usize = 256;

const NEW_ROUTE: u16 = 24;
const DELETE_ROUTE: u16 = 25;
const NEW_NEXT_HOP: u16 = 104;
const DELETE_NEXT_HOP: u16 = 105;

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
        let len = u32::from_le_bytes(word(rest)?) as usize;
        let (header, body) = take(&mut rest, len)?.split_at_checked(16).ok_or(SHORT)?;
        updates.extend(match u16::from_le_bytes([header[4], header[5]]) {
            kind @ (NEW_ROUTE | DELETE_ROUTE) => route(body, kind == NEW_ROUTE)?,
            kind @ (NEW_NEXT_HOP | DELETE_NEXT_HOP) => Some(object(body, kind == NEW_NEXT_HOP)?),
            _ => None,
        });
    }
    Ok(Some(updates))
}

fn word<const N: usize>(bytes: &[u8]) -> Result<[u8; N], Malformed> {
    bytes.first_chunk().copied().ok_or(SHORT)
}

/// Also skips the padding.
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    let taken = bytes.get(..len).ok_or(SHORT)?;
    *bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    Ok(taken)
}

/// The values of the attributes with the first 32 types.
fn attributes(mut bytes: &[u8]) -> Result<[Option<&[u8]>; 32], Malformed> {
    let mut all = [None; 32];
    while !bytes.is_empty() {
        let [a, b, c, d] = word(bytes)?;
        let value = take(&mut bytes, u16::from_le_bytes([a, b]).into())?.get(4..).ok_or(SHORT)?;
        all.get_mut(usize::from(u16::from_le_bytes([c, d & 0x3f]))).map(|it| it.replace(value));
    }
    Ok(all)
}

fn number(value: Option<&[u8]>) -> Result<Option<u32>, Malformed> {
    value.map(|bytes| word(bytes).map(u32::from_le_bytes)).transpose()
}

fn address(bytes: &[u8]) -> Result<Ipv6Addr, Malformed> {
    match bytes.len() {
        4 => word(bytes).map(|it| Ipv4Addr::from_octets(it).to_ipv6_mapped()),
        16 => word(bytes).map(Ipv6Addr::from_octets),
        _ => Err(Malformed("an address has neither 4 nor 16 bytes")),
    }
}

fn hop(index: u32, router: Option<&[u8]>, weight: u16) -> Result<Hop, Malformed> {
    let router = router.map(address).transpose()?.filter(|it| !it.to_canonical().is_unspecified());
    Ok(Hop { interface: index.try_into().unwrap_or(0), router, weight })
}

/// None if the hop has labels or a tunnel.
fn route_hop(index: u32, all: &[Option<&[u8]>; 32], weight: u16) -> Result<Option<Hop>, Malformed> {
    let (gateway, via, encapsulation) = (all[5], all[18], all[22]);
    let via = via.map(|bytes| bytes.get(2..).ok_or(SHORT)).transpose()?;
    encapsulation.is_none().then(|| hop(index, gateway.or(via), weight)).transpose()
}

/// None for a route that is not of the main IPv4 or IPv6 table.
fn route(body: &[u8], is_new: bool) -> Result<Option<Update>, Malformed> {
    let [family, len, source_len, _, table, _, _, kind, ..] = word::<12>(body)?;
    let all = attributes(&body[12..])?;
    let (destination, interface, multipath, long_table, object) =
        (all[1], all[4], all[9], all[15], all[30]);
    let size = match family {
        2 => 4,
        10 => 16,
        _ => return Ok(None),
    };
    if source_len != 0 || number(long_table)?.unwrap_or(table.into()) != MAIN_TABLE {
        return Ok(None);
    }
    let first = address(destination.unwrap_or(&[0; 16]).get(..size).ok_or(SHORT)?)?;
    let prefix = Ipv6Net::new(first, len.saturating_add(8 * (16 - size as u8)));
    let prefix = prefix.or(Err(Malformed("a prefix is too long")))?.trunc();
    let way = match (kind, number(object)?, multipath) {
        _ if size == 16 && segue_api::is_ipv4(prefix.addr()) => return Ok(None),
        _ if !is_new => return Ok(Some(Update::Route(prefix, None))),
        (6, ..) => Way::Drop,
        (7 | 8, ..) => Way::Reject,
        (1, Some(id), _) => {
            return Ok(Some(Update::Route(prefix, Some(Target::Objects(vec![(id, 1)])))));
        }
        (1, None, None) => {
            let only = route_hop(number(interface)?.unwrap_or(0), &all, 1)?;
            only.map_or(Way::Guest, |hop| Way::Hops(vec![hop]))
        }
        (1, None, Some(mut bytes)) => {
            let mut hops = Vec::new();
            while !bytes.is_empty() {
                let [a, b, _, weight, index @ ..] = word::<8>(bytes)?;
                let nested =
                    take(&mut bytes, u16::from_le_bytes([a, b]).into())?.get(8..).ok_or(SHORT)?;
                hops.push(route_hop(
                    u32::from_le_bytes(index),
                    &attributes(nested)?,
                    u16::from(weight) + 1,
                )?);
            }
            let hops: Option<Vec<_>> = hops.into_iter().collect();
            hops.filter(|hops| (1..=MAX_HOPS).contains(&hops.len())).map_or(Way::Guest, Way::Hops)
        }
        _ => Way::Guest,
    };
    Ok(Some(Update::Route(prefix, Some(Target::Way(way)))))
}

fn object(body: &[u8], is_new: bool) -> Result<Update, Malformed> {
    let all = attributes(body.get(8..).ok_or(SHORT)?)?;
    let (group, blackhole, interface, gateway, encapsulation) =
        (all[2], all[4], all[5], all[6], all[8]);
    let id = number(all[1])?.ok_or(Malformed("a next hop has no id"))?;
    let target = match (group, number(interface)?) {
        _ if !is_new => return Ok(Update::Object(id, None)),
        (Some(members), _) if (8..=8 * MAX_HOPS).contains(&members.len()) => {
            let member = |&[a, b, c, d, weight, ..]: &[u8; 8]| {
                (u32::from_le_bytes([a, b, c, d]), u16::from(weight) + 1)
            };
            Target::Objects(members.as_chunks().0.iter().map(member).collect())
        }
        _ if blackhole.is_some() => Target::Way(Way::Drop),
        (None, Some(index)) if encapsulation.is_none() => {
            Target::Way(Way::Hops(vec![hop(index, gateway, 1)?]))
        }
        _ => Target::Way(Way::Guest),
    };
    Ok(Update::Object(id, Some(target)))
}
