//! What the tracker reads of a packet.

use std::net::Ipv6Addr;

use segue_api::{
    is_ipv4,
    security_groups::{Direction, Protocol},
};
use segue_forwarder::{
    ip, ipv4,
    ipv6::{self, Link},
};

use super::key::{Key, Kind};
use crate::rules::Opening;

#[derive(Clone, Copy)]
pub struct Fragment {
    id: u32,
    /// These count from the start of the part that has been cut up.
    pub offset: usize,
    pub transport_at: usize,
    pub len: usize,
    pub is_last: bool,
}

#[derive(Clone, Copy)]
pub struct Headers<'a> {
    pub direction: Direction,
    /// The local one first.
    addresses: [Ipv6Addr; 2],
    pub protocol: Protocol,
    /// As much as is at hand of the `len` bytes that follow the IP headers.
    pub transport: &'a [u8],
    pub len: usize,
    pub fragment: Option<Fragment>,
}

/// How a packet is tracked.
pub enum Role {
    /// It belongs to this connection, and may open it.
    Opens(Key),
    /// An ICMP reply, which cannot.
    Answers(Key),
    /// An ICMP error about a packet of this connection.
    Reports(Key),
    /// Other ICMP.
    Alone,
}

impl<'a> Headers<'a> {
    /// `packet` is the beginning of one that has `whole_len` bytes.
    #[inline(always)]
    pub fn read(packet: &'a [u8], whole_len: usize, direction: Direction) -> Option<Self> {
        let (protocol, start, fragment) = if ip::is_ipv4(packet) {
            let header = ipv4::header(packet).ok()?;
            let (start, field) = (header.header_len(), header.fragmentation());
            let fragment = header.is_fragment().then(|| Fragment {
                id: u16::from_be_bytes([packet[4], packet[5]]).into(),
                offset: usize::from(field & 0x1fff) * 8,
                transport_at: 0,
                len: whole_len.saturating_sub(start),
                is_last: field & ipv4::MORE_FRAGMENTS == 0,
            });
            (header.protocol(), start, fragment)
        } else {
            match Link::first(packet).ok()? {
                first if first.is_extension() => beyond_extensions(packet, whole_len, first)?,
                first => (first.kind, first.offset, None),
            }
        };
        let addresses = match direction {
            Direction::Ingress => [ip::destination(packet), ip::source(packet)],
            Direction::Egress => [ip::source(packet), ip::destination(packet)],
        };
        let (transport, len) = (packet.get(start..)?, whole_len.checked_sub(start)?);
        Some(Self { direction, addresses, protocol: Protocol(protocol), transport, len, fragment })
    }

    #[inline]
    pub fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|it| it.offset > 0)
    }

    /// IPv6 puts fragments together whatever their protocols (RFC 8200, section 4.5).
    pub fn fragments_key(&self) -> Option<Key> {
        let id = self.fragment?.id;
        let protocol = if is_ipv4(self.addresses[0]) { self.protocol.0 } else { 0 };
        Some(Key::new(
            Kind::Fragments(self.direction),
            protocol,
            self.addresses,
            [id as u16, (id >> 16) as u16],
        ))
    }

    #[inline]
    fn is_icmp(&self) -> bool {
        self.protocol == if is_ipv4(self.addresses[0]) { Protocol::ICMP } else { Protocol::ICMPV6 }
    }

    pub fn is_error(&self) -> bool {
        self.is_icmp()
            && !self.is_later_fragment()
            && matches!(
                (self.protocol, self.transport),
                (Protocol::ICMP, [3..=5 | 11 | 12, ..]) | (Protocol::ICMPV6, [..128, ..])
            )
    }

    /// `None` if the header is cut short. It must not be a later fragment.
    #[inline(always)]
    pub fn role(&self) -> Option<Role> {
        if self.protocol.has_ports() {
            let &[a, b, c, d, ..] = self.transport.first_chunk::<8>()?;
            let (from, to) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
            let ports = if self.direction == Direction::Ingress { [to, from] } else { [from, to] };
            Some(Role::Opens(Key::new(Kind::Flow, self.protocol.0, self.addresses, ports)))
        } else if self.is_icmp() {
            self.icmp_role()
        } else {
            Some(Role::Opens(Key::new(Kind::Flow, self.protocol.0, self.addresses, [0; 2])))
        }
    }

    #[inline(never)]
    fn icmp_role(&self) -> Option<Role> {
        let (&[kind, code, _, _, high, low, ..], quoted) =
            self.transport.split_first_chunk::<8>()?;
        if self.is_error() {
            return Some(self.quoted_key(quoted).map_or(Role::Alone, Role::Reports));
        }
        // Each request with its reply: echo, timestamp, information and address mask; echo and node information.
        let pairs: &[_] = match self.protocol {
            Protocol::ICMP => &[(8, 0), (13, 14), (15, 16), (17, 18)],
            _ => &[(128, 129), (139, 140)],
        };
        let Some(&(request, _)) =
            pairs.iter().find(|&&(request, reply)| kind == request || kind == reply)
        else {
            return Some(Role::Alone);
        };
        let ports = [u16::from_be_bytes([high, low]), u16::from_be_bytes([request, code])];
        let key =
            |direction| Key::new(Kind::Query(direction), self.protocol.0, self.addresses, ports);
        Some(if kind == request {
            Role::Opens(key(self.direction))
        } else {
            Role::Answers(key(self.direction.opposite()))
        })
    }

    /// An error must go to the sender of the packet that it quotes, and be about no other error.
    fn quoted_key(&self, quoted: &[u8]) -> Option<Key> {
        let inner = Headers::read(quoted, quoted.len(), self.direction.opposite())?;
        let receiver = self.direction as usize;
        if inner.addresses[receiver] != self.addresses[receiver]
            || inner.is_later_fragment()
            || inner.is_error()
        {
            return None;
        }
        match inner.role()? {
            Role::Opens(key) | Role::Answers(key) => Some(key),
            Role::Reports(_) | Role::Alone => None,
        }
    }

    /// What the rules are asked about an ICMP packet that belongs to no connection.
    pub fn alone(&self) -> Opening {
        let service = self.transport.first().copied().unwrap_or(0).into();
        Opening {
            direction: self.direction,
            protocol: self.protocol.0,
            service,
            remote: self.addresses[1],
        }
    }

    /// The bytes that have been judged, and that no later fragment may overwrite.
    pub fn header_len(&self) -> usize {
        match (self.protocol, self.transport.get(12)) {
            (Protocol::TCP, Some(words)) => usize::from(words >> 4) * 4,
            _ => 8,
        }
    }
}

#[inline(never)]
fn beyond_extensions(
    packet: &[u8],
    whole_len: usize,
    first: Link,
) -> Option<(u8, usize, Option<Fragment>)> {
    let seek = |from: Link| from.seek(packet, |kind| kind == ipv6::FRAGMENT).ok()?;
    let link = seek(first)?;
    if link.kind != ipv6::FRAGMENT {
        return Some((link.kind, link.offset, None));
    }
    let &[_, _, high, low, id @ ..] = packet.get(link.offset..)?.first_chunk::<8>()?;
    let (field, after) = (u16::from_be_bytes([high, low]), link.next(packet).ok()?);
    let (offset, is_last) = (usize::from(field & !7), field & 1 == 0);
    let upper =
        if offset == 0 { seek(after).filter(|it| it.kind != ipv6::FRAGMENT)? } else { after };
    let (transport_at, len) = (upper.offset - after.offset, whole_len.checked_sub(after.offset)?);
    let fragment = Fragment { id: u32::from_be_bytes(id), offset, transport_at, len, is_last };
    Some((upper.kind, upper.offset, (offset > 0 || !is_last).then_some(fragment)))
}
