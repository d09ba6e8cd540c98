//! ICMP errors (RFC 1812 section 4.3, RFC 4443): deciding on one, limiting their rate, and building
//! it.

use std::{collections::VecDeque, net::Ipv6Addr};

use arrayvec::ArrayVec;
use etherparse::{Icmpv4Type, Icmpv6Type, PacketBuilder, icmpv4, icmpv6};
use segue_api::NetworkId;

use super::{Batch, Bucket, Origin, Packet, ROUTER_ADDRESS, ROUTER_IPV4, Settings};
use crate::{
    graph::DropReason,
    ip::{self, Problem},
    ipv4,
    ipv6::{self, Link},
    srv6::{Millis, Srh},
};

/// Each guest has one, and so have the fabric and the outside: none can use up another's errors.
pub type ErrorLimit = Bucket<1, 50>;

const MAX_WAITING: usize = crate::graph::VECTOR_SIZE;
const HOP_LIMIT: u8 = 64;
const MAX_QUOTE: usize = ipv6::MIN_MTU - ipv6::HEADER_LEN - 8;
const MAX_IPV4_QUOTE: usize = 576 - ipv4::HEADER_LEN - 8;
const PARAMETER_PROBLEM: u8 = 4;
const REDIRECT: u8 = 137;

type Message = ArrayVec<u8, { ipv6::MIN_MTU }>;

/// The errors that wait to enter the graph.
pub struct Errors {
    queue: VecDeque<(NetworkId, Message)>,
    fabric: ErrorLimit,
    outside: ErrorLimit,
    pub generated: u64,
}

impl Default for Errors {
    fn default() -> Self {
        let (fabric, outside) = Default::default();
        Self { queue: VecDeque::with_capacity(MAX_WAITING), fabric, outside, generated: 0 }
    }
}

impl Errors {
    /// `guest` is the limit of the guest that sent the packet, if one did.
    pub(super) fn report(
        &mut self,
        packet: &Packet,
        problem: Problem,
        guest: Option<&mut ErrorLimit>,
        settings: &Settings,
        now: Millis,
    ) {
        let limit = guest.unwrap_or(match packet.meta().origin {
            Origin::Outside | Origin::Tunnel => &mut self.outside,
            _ => &mut self.fabric,
        });
        let build = if ip::is_ipv4(packet) { build_ipv4 } else { build_ipv6 };
        if !matches!(problem, Problem::Silent(_))
            && self.queue.len() < MAX_WAITING
            && limit.take(now)
            && let Some(message) = build(packet, problem, settings)
        {
            self.queue.push_back((packet.meta().network, message));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn release(&mut self, batch: &mut Batch<'_>) {
        while batch.room() > 0
            && let Some((network, message)) = self.queue.pop_front()
        {
            self.generated += 1;
            batch.push(|packet| {
                packet.meta_mut().origin = Origin::Local;
                packet.meta_mut().network = network;
                packet.copy_from(&message)
            });
        }
    }
}

fn build_ipv4(packet: &Packet, problem: Problem, settings: &Settings) -> Option<Message> {
    let kind =
        match problem {
            Problem::TimeExceeded => {
                Icmpv4Type::TimeExceeded(icmpv4::TimeExceededCode::TtlExceededInTransit)
            }
            Problem::TooBig { mtu } => Icmpv4Type::DestinationUnreachable(
                icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu },
            ),
            Problem::Unreachable(reason) => Icmpv4Type::DestinationUnreachable(match reason {
                DropReason::NO_ROUTE => icmpv4::DestUnreachableHeader::Network,
                _ => icmpv4::DestUnreachableHeader::Host,
            }),
            _ => return None,
        };
    let header = ipv4::header(packet).ok()?;
    let is_query = matches!(packet.get(header.header_len()), Some(0 | 8 | 13..=18));
    if header.is_later_fragment() || (header.protocol() == ipv4::ICMP && !is_query) {
        return None;
    }
    let source = match packet.meta().origin {
        Origin::Guest => ROUTER_IPV4,
        _ => settings.ipv4_address.unwrap_or(ipv4::DUMMY_ADDRESS),
    };
    let mut message = Message::new();
    PacketBuilder::ipv4(source.octets(), header.source().octets(), HOP_LIMIT)
        .icmpv4(kind)
        .write(&mut message, &packet[..packet.len().min(MAX_IPV4_QUOTE)])
        .ok()?;
    Some(message)
}

fn build_ipv6(packet: &Packet, problem: Problem, settings: &Settings) -> Option<Message> {
    let header = ipv6::header(packet).ok()?;
    let sender = header.source();
    let kind = match problem {
        Problem::Silent(_) => return None,
        Problem::TimeExceeded => {
            Icmpv6Type::TimeExceeded(icmpv6::TimeExceededCode::HopLimitExceeded)
        }
        Problem::TooBig { mtu } => Icmpv6Type::PacketTooBig { mtu: mtu.into() },
        Problem::PortUnreachable => {
            Icmpv6Type::DestinationUnreachable(icmpv6::DestUnreachableCode::Port)
        }
        Problem::Unreachable(reason) => Icmpv6Type::DestinationUnreachable(match reason {
            DropReason::NO_ROUTE => icmpv6::DestUnreachableCode::NoRoute,
            _ => icmpv6::DestUnreachableCode::Address,
        }),
        Problem::Parameter { code, pointer, .. } => Icmpv6Type::Unknown {
            type_u8: PARAMETER_PROBLEM,
            code_u8: code,
            bytes5to8: u32::from(pointer).to_be_bytes(),
        },
    };
    if !ipv6::is_routable(sender) || may_be_an_error(packet) {
        return None;
    }

    let mut copy: ArrayVec<u8, { crate::ethernet::MAX_MTU }> =
        packet[..packet.len().min(crate::ethernet::MAX_MTU)].try_into().ok()?;
    // A sender beyond the fabric did not write the SRH, and must recognise the packet it sent.
    let start = if packet.meta().origin == Origin::Fabric && !settings.fabric.contains(sender) {
        match Srh::find(&mut copy) {
            Ok(srh) => srh.remove().ok()?,
            Err(_) if matches!(problem, Problem::PortUnreachable | Problem::Parameter { .. }) => {
                return None;
            }
            Err(_) => 0,
        }
    } else {
        0
    };
    let quote = &copy[start..copy.len().min(start + MAX_QUOTE)];
    let source = ipv6_source(quote, packet.meta().origin, problem, settings)?;

    let mut message = Message::new();
    PacketBuilder::ipv6(source.octets(), sender.octets(), HOP_LIMIT)
        .icmpv6(kind)
        .write(&mut message, quote)
        .ok()?;
    Some(message)
}

/// Only the fabric's own nodes learn its addresses. For others a host speaks as the guests' router, or
/// in the name of the VM that it would have delivered to.
fn ipv6_source(
    quote: &[u8],
    origin: Origin,
    problem: Problem,
    Settings { fabric, address, .. }: &Settings,
) -> Option<Ipv6Addr> {
    let (is_internal, destination) = (fabric.contains(ip::source(quote)), ip::destination(quote));
    Some(match problem {
        _ if !is_internal && fabric.contains(destination) => return None,
        Problem::PortUnreachable => destination,
        _ if is_internal || !fabric.contains(*address) => *address,
        _ if origin == Origin::Guest => ROUTER_ADDRESS,
        _ => destination,
    })
}

/// An error is never answered with another (RFC 4443, section 2.4 e).
fn may_be_an_error(packet: &[u8]) -> bool {
    match Link::first(packet).and_then(|first| first.seek(packet, |_| false)) {
        Ok(Some(Link { kind: ipv6::ICMP, offset, .. })) => {
            packet.get(offset).is_none_or(|&kind| kind < 128 || kind == REDIRECT)
        }
        Ok(_) => false,
        Err(_) => true,
    }
}
