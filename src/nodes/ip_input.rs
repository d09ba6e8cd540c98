//! Checks the IP header, drops Ethernet padding, and sorts packets by who sent them.

use crate::{
    graph::{DropReason, Node},
    ip, ipv4, ipv6, ndp,
    offload::Offload,
    state::{Origin, Packet, WorkerState},
};

crate::edges! {
    pub enum Next {
        Fabric,
        /// From a guest or from the outside.
        Edge,
        /// From the outside, for one of this gateway's tunnel ends.
        Tunnel,
        /// From a guest, and not to be forwarded.
        LinkLocal,
    }
}

pub struct Ipv6Input;

impl Node<WorkerState> for Ipv6Input {
    const NAME: &'static str = "ipv6-input";
    const HEADERS_ONLY: bool = true;
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let len = ipv6::checked_len_within(packet, packet.whole_len())?;
        let header = ipv6::header(packet)?;
        let routable = ipv6::is_routable(header.source())
            && ipv6::is_routable(header.destination())
            && !(packet.meta().origin == Origin::Guest && is_solicitation(packet, len));
        sort(packet, len, routable, state)
    }
}

/// A guest probes a neighbour that it knows by unicast (RFC 4861, section 7.3.3).
#[inline]
fn is_solicitation(packet: &[u8], len: usize) -> bool {
    packet.get(6) == Some(&ipv6::ICMP)
        && len > ipv6::HEADER_LEN
        && packet.get(ipv6::HEADER_LEN) == Some(&ndp::SOLICITATION)
}

pub struct Ipv4Input;

impl Node<WorkerState> for Ipv4Input {
    const NAME: &'static str = "ipv4-input";
    const HEADERS_ONLY: bool = true;
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let len = ipv4::checked_len_within(packet, packet.whole_len())?;
        let ends = [ip::source(packet), ip::destination(packet)];
        sort(packet, len, ends.into_iter().all(segue_api::is_routable), state)
    }
}

#[inline(always)]
fn sort(
    packet: &mut Packet,
    len: usize,
    routable: bool,
    state: &WorkerState,
) -> Result<Next, DropReason> {
    let padding = packet.whole_len() - len;
    if padding > 0 {
        packet.truncate(len);
    }
    match (packet.meta().origin, routable) {
        (Origin::Guest, _) => {
            if !matches!(packet.meta().offload, Offload::None) {
                packet.meta_mut().offload = packet.meta().offload.checked(packet, len, padding)?;
            }
            Ok(if routable { Next::Edge } else { Next::LinkLocal })
        }
        (Origin::Outside, true)
            if state.settings.tunnel_ends.iter().any(|&own| own == ip::destination(packet)) =>
        {
            Ok(Next::Tunnel)
        }
        (Origin::Outside, true) => Ok(Next::Edge),
        (_, true) => Ok(Next::Fabric),
        (_, false) => Err(DropReason::BAD_ADDRESS),
    }
}
