//! Reading a frame's fields, and changing them.
//!
//! As in Open vSwitch, a header that is cut short reads as zeros, and so do the ports of any
//! fragment. Setting a field that the frame does not have changes nothing.

use segue_forwarder::{
    arp::Arp,
    checksum::Sum,
    ethernet,
    graph::{DropReason, Packet},
    ip::{TCP, UDP},
    ipv4,
    ipv6::{self, Link},
};

use crate::openflow::{Field, Key};

const TYPE_AT: usize = 12;
const TAG_LEN: usize = 4;
/// The type of an 802.3 frame without a SNAP header.
const NO_TYPE: [u8; 2] = [0x05, 0xff];
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

/// Where a frame's headers are.
#[derive(Clone, Copy, Default)]
struct Shape {
    kind: [u8; 2],
    /// Where what follows the tags begins, and where it ends if its header is sound; else 0.
    network: usize,
    end: usize,
    protocol: u8,
    /// Where a whole transport header is, or 0.
    transport: usize,
    is_fragment: bool,
}

fn is_tag(frame: &[u8], at: usize) -> bool {
    matches!(frame.get(at..), Some([0x81, 0x00, _, _, _, _, ..] | [0x88, 0xa8, _, _, _, _, ..]))
}

#[inline(always)]
fn number(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}

impl Shape {
    /// `frame` has an Ethernet header.
    #[inline(always)]
    fn of(frame: &[u8]) -> Self {
        let mut at = TYPE_AT;
        while is_tag(frame, at) {
            at += TAG_LEN;
        }
        let mut shape =
            Self { kind: [frame[at], frame[at + 1]], network: at + 2, ..Self::default() };
        if shape.kind[0] < 6 {
            shape.kind = NO_TYPE;
            if let Some(&[high @ 6..=255, low, ..]) = frame[shape.network..].strip_prefix(&SNAP) {
                (shape.kind, shape.network) = ([high, low], shape.network + 8);
            }
        }
        let packet = &frame[shape.network..];
        let (len, upper) = match shape.kind {
            ethernet::IPV4 if packet.len() >= ipv4::HEADER_LEN => {
                let (header_len, len) = (usize::from(packet[0] & 0xf) * 4, number(packet, 2));
                if !(ipv4::HEADER_LEN..=len).contains(&header_len) || len > packet.len() {
                    return shape;
                }
                (shape.protocol, shape.is_fragment) = (packet[9], number(packet, 6) & 0x3fff != 0);
                (len, (number(packet, 6) & 0x1fff == 0).then_some(header_len))
            }
            ethernet::IPV6 if packet.len() >= ipv6::HEADER_LEN => {
                let len = ipv6::HEADER_LEN + number(packet, 4);
                let Some(packet) = packet.get(..len) else { return shape };
                (len, shape.beyond_ipv6(packet))
            }
            ethernet::ARP if Arp::read(packet).is_some() => (Arp::LEN, None),
            _ => return shape,
        };
        shape.end = shape.network + len;
        let needed = if shape.protocol == TCP { 20 } else { 8 };
        shape.transport = upper.filter(|at| at + needed <= len).map_or(0, |at| shape.network + at);
        shape
    }

    #[inline]
    fn beyond_ipv6(&mut self, packet: &[u8]) -> Option<usize> {
        let mut link = Link::first(packet).ok()?;
        while link.is_extension() {
            let next = link.next(packet).ok()?;
            if link.kind == ipv6::FRAGMENT {
                let place = number(packet, link.offset + 2);
                self.is_fragment |= place & 0xfff9 != 0;
                if place >> 3 != 0 {
                    self.protocol = ipv6::FRAGMENT;
                    return None;
                }
            }
            link = next;
        }
        self.protocol = link.kind;
        Some(link.offset)
    }

    fn is_icmp(&self) -> bool {
        matches!(
            (self.kind, self.protocol),
            (ethernet::IPV4, ipv4::ICMP) | (ethernet::IPV6, ipv6::ICMP)
        )
    }

    /// Where a neighbour solicitation or advertisement has its target, and then each of the two
    /// kinds of link-layer address.
    fn discovery(&self, frame: &[u8]) -> [Option<usize>; 3] {
        let mut found = [None; 3];
        let is_icmpv6 = self.kind == ethernet::IPV6 && self.is_icmp() && self.transport > 0;
        if is_icmpv6
            && self.transport + 24 <= self.end
            && matches!(frame[self.transport..], [135 | 136, 0, ..])
        {
            let mut at = self.transport + 24;
            found[0] = Some(at - 16);
            while let [kind, units @ 1..=255, ..] = frame[at..self.end]
                && at + 8 * usize::from(units) <= self.end
            {
                if let (1 | 2, 1) = (kind, units) {
                    found[usize::from(kind)].get_or_insert(at + 2);
                }
                at += 8 * usize::from(units);
            }
        }
        found
    }
}

/// Fills in a key that is zero, apart from the port and the metadata.
#[inline(always)]
pub fn read(frame: &[u8], key: &mut Key) {
    let shape = Shape::of(frame);
    key.put(Field::EthDst, frame);
    key.put(Field::EthSrc, &frame[6..]);
    key.put(Field::EthType, &shape.kind);
    if is_tag(frame, TYPE_AT) {
        key.put(Field::VlanVid, &[frame[14] & 0xf | Field::TAGGED, frame[15]]);
        key.put(Field::VlanPcp, &[frame[14] >> 5]);
    }
    let Some(packet) = frame.get(shape.network..shape.end) else { return };
    let class = match shape.kind {
        ethernet::IPV4 => {
            key.put(Field::Ipv4Src, &packet[12..]);
            key.put(Field::Ipv4Dst, &packet[16..]);
            packet[1]
        }
        ethernet::IPV6 => {
            key.put(Field::Ipv6Label, &[0, packet[1] & 0xf, packet[2], packet[3]]);
            key.put(Field::Ipv6Src, &packet[8..]);
            key.put(Field::Ipv6Dst, &packet[24..]);
            packet[0] << 4 | packet[1] >> 4
        }
        _ => return ARP_FIELDS.into_iter().for_each(|(field, at)| key.put(field, &packet[at..])),
    };
    key.put(Field::IpDscp, &[class >> 2]);
    key.put(Field::IpEcn, &[class & 3]);
    key.put(Field::IpProto, &[shape.protocol]);
    if shape.transport == 0 || shape.is_fragment {
        return;
    }
    let header = &frame[shape.transport..];
    if matches!(shape.protocol, TCP | UDP) {
        key.put(Field::TcpSrc, header);
        key.put(Field::TcpDst, &header[2..]);
    } else if shape.is_icmp() {
        key.put(Field::Icmpv4Type, header);
        key.put(Field::Icmpv4Code, &header[1..]);
        for (field, at) in DISCOVERY_FIELDS.into_iter().zip(shape.discovery(frame)) {
            at.into_iter().for_each(|at| key.put(field, &frame[at..]));
        }
    }
}

const ARP_FIELDS: [(Field, usize); 5] = [
    (Field::ArpOp, 6),
    (Field::ArpSha, 8),
    (Field::ArpSpa, 14),
    (Field::ArpTha, 18),
    (Field::ArpTpa, 24),
];
const DISCOVERY_FIELDS: [Field; 3] = [Field::NdTarget, Field::NdSll, Field::NdTll];

/// Keeps checksums right, or as wrong as they were (RFC 1624).
pub fn set(frame: &mut [u8], field: Field, value: &[u8; 16]) {
    use Field::*;

    let shape @ Shape { network, transport, protocol, .. } = Shape::of(frame);
    let kind = (shape.end > 0).then_some(shape.kind);
    let (is_ipv4, is_ipv6) = (kind == Some(ethernet::IPV4), kind == Some(ethernet::IPV6));
    let has = |wanted| transport > 0 && protocol == wanted;
    // The sums that cover the IPv4 header, the transport header, and the addresses.
    let header_sum = is_ipv4.then_some(network + 10);
    let upper_sum = match protocol {
        _ if transport == 0 => None,
        TCP => Some(transport + 16),
        UDP => Some(transport + 6).filter(|&at| number(frame, at) != 0),
        _ => shape.is_icmp().then_some(transport + 2),
    };
    let pseudo_sum = upper_sum.filter(|_| !(is_ipv4 && protocol == ipv4::ICMP));

    // A field within a 16-bit word: that word, with `width` bits replaced above the lowest `shift`.
    let within = |at: usize, shift: u32, width: u32, new: u16| {
        let mask = ((1 << width) - 1) << shift;
        (number(frame, at) as u16 & !mask | new << shift & mask).to_be_bytes()
    };
    let (byte, whole, word) =
        (u16::from(value[0]), &value[..field.size()], number(value, 0) as u16);
    let class_shift = if is_ipv4 { 0 } else { 4 };
    let (at, bytes, sums): (usize, &[u8], _) = match field {
        EthDst => (0, whole, [None; 2]),
        EthSrc => (6, whole, [None; 2]),
        VlanVid if is_tag(frame, TYPE_AT) => (14, &within(14, 0, 12, word), [None; 2]),
        VlanPcp if is_tag(frame, TYPE_AT) => (14, &within(14, 13, 3, byte), [None; 2]),
        IpDscp if is_ipv4 || is_ipv6 => {
            (network, &within(network, class_shift + 2, 6, byte), [header_sum, None])
        }
        IpEcn if is_ipv4 || is_ipv6 => {
            (network, &within(network, class_shift, 2, byte), [header_sum, None])
        }
        Ipv4Src if is_ipv4 => (network + 12, whole, [header_sum, pseudo_sum]),
        Ipv4Dst if is_ipv4 => (network + 16, whole, [header_sum, pseudo_sum]),
        Ipv6Src if is_ipv6 => (network + 8, whole, [None, pseudo_sum]),
        Ipv6Dst if is_ipv6 => (network + 24, whole, [None, pseudo_sum]),
        Ipv6Label if is_ipv6 => {
            (network + 1, &[frame[network + 1] & 0xf0 | value[1], value[2], value[3]], [None; 2])
        }
        TcpSrc | TcpDst if has(TCP) => {
            (transport + 2 * usize::from(field == TcpDst), whole, [None, upper_sum])
        }
        UdpSrc | UdpDst if has(UDP) => {
            (transport + 2 * usize::from(field == UdpDst), whole, [None, upper_sum])
        }
        Icmpv4Type | Icmpv4Code | Icmpv6Type | Icmpv6Code
            if transport > 0 && shape.is_icmp() && is_ipv4 == (field < Icmpv6Type) =>
        {
            let shift = if matches!(field, Icmpv4Type | Icmpv6Type) { 8 } else { 0 };
            (transport, &within(transport, shift, 8, byte), [None, upper_sum])
        }
        _ => {
            let arp = ARP_FIELDS
                .map(|(field, at)| (field, (kind == Some(ethernet::ARP)).then_some(network + at)));
            let mut places =
                arp.into_iter().chain(DISCOVERY_FIELDS.into_iter().zip(shape.discovery(frame)));
            let Some((_, Some(at))) = places.find(|&(other, _)| other == field) else { return };
            (at, whole, [None, upper_sum])
        }
    };
    let place = at..at + bytes.len();
    for at in sums.into_iter().flatten() {
        let sum = Sum::default().without([frame[at], frame[at + 1]]).and(bytes);
        let checksum = match sum.without(Sum::of(&frame[place.clone()]).folded()).checksum() {
            [0, 0] if protocol == UDP && Some(at) == upper_sum => [0xff; 2],
            checksum => checksum,
        };
        frame[at..at + 2].copy_from_slice(&checksum);
    }
    frame[place].copy_from_slice(bytes);
}

/// The new tag begins as a copy of the outer one, if there is one.
pub fn push_tag<M>(frame: &mut Packet<M>, kind: [u8; 2]) -> Result<(), DropReason> {
    let control = if is_tag(frame, TYPE_AT) { [frame[14] & 0xef, frame[15]] } else { [0; 2] };
    let bytes = frame.prepend(TAG_LEN)?;
    bytes.copy_within(TAG_LEN..TAG_LEN + TYPE_AT, 0);
    bytes[TYPE_AT..TYPE_AT + TAG_LEN].copy_from_slice([kind, control].as_flattened());
    Ok(())
}

pub fn pop_tag<M>(frame: &mut Packet<M>) {
    if is_tag(frame, TYPE_AT) {
        frame.copy_within(..TYPE_AT, TAG_LEN);
        frame.strip(TAG_LEN);
    }
}
