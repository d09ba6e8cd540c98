//! Takes a packet out of its tunnel (RFC 8986, sections 4.16.3 and 4.1.1).

use crate::{
    graph::{DropReason, Node},
    ip::{self, Problem},
    ipv4, ipv6,
    srv6::{self, Progress, marker},
    state::{Packet, WorkerState},
};

crate::edges! { pub enum Next { Locate, Ping } }

const ECHO_REQUEST: u8 = 128;

pub struct Decap;

impl Node<WorkerState> for Decap {
    const NAME: &'static str = "decap";
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        decapsulate(packet, state).map_err(|problem| state.reject(packet, problem))
    }
}

#[inline(always)]
fn decapsulate(packet: &mut Packet, state: &WorkerState) -> Result<Next, Problem> {
    let (mut payload, tag) = match Progress::of(packet)? {
        Progress::OnTheWay(srh) => (srh.payload(), Some(srh.tag())),
        Progress::Arrived { payload, tag } => (payload, tag),
    };
    if payload.is_extension() {
        let upper = payload.seek(packet, |kind| kind == ipv6::FRAGMENT)?;
        payload =
            upper.filter(|upper| !upper.is_extension()).ok_or(DropReason::NO_SEGMENTS_LEFT)?;
    }
    let inner = &packet[payload.offset..];
    let (len, routable) = match payload.kind {
        ip::IPV4 => (ipv4::checked_len(inner)?, segue_api::is_routable(ip::destination(inner))),
        ip::IPV6 => {
            let len = ipv6::checked_len(inner)?;
            ipv6::refuse_routing_header(&inner[..len])?;
            (len, ipv6::is_routable(ip::destination(inner)) || marker::token(inner).is_some())
        }
        ipv6::ICMP if inner.first() == Some(&ECHO_REQUEST) => return Ok(Next::Ping),
        _ => return Err(srv6::ends_here(payload)),
    };
    if !routable || !segue_api::is_routable(ip::source(inner)) {
        return Err(DropReason::BAD_ADDRESS.into());
    }
    // A node whose `fabric` misses this locator would let its guests send here (RFC 8754, 5.1).
    if !state.settings.fabric.contains(ip::source(packet)) {
        return Err(DropReason::SPOOFED_SOURCE.into());
    }
    if state.settings.fabric.contains(ip::destination(inner)) {
        return Err(DropReason::FABRIC_ADDRESS.into());
    }
    // Without an SRH, the tag came in the SID's argument.
    packet.meta_mut().tag = tag.unwrap_or(packet.meta().tag);
    let class = ip::traffic_class(packet);
    packet.strip(payload.offset);
    packet.truncate(len);
    ip::inherit_ecn(packet, class)?;
    super::ingress_filter::fit(packet, state)?;
    ip::spend_hop(packet)?;
    Ok(Next::Locate)
}
