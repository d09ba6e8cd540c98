//! Admits a packet from a guest or from the outside to the SR domain (RFC 8754, section 5.1).

use std::net::Ipv6Addr;

use crate::{
    graph::{Done, DropReason, Node},
    ip::{self, Problem},
    ipv4, ipv6,
    offload::Offload,
    state::{Origin, Packet, WorkerState},
};

pub struct IngressFilter;

impl Node<WorkerState> for IngressFilter {
    const NAME: &'static str = "edge";
    const HEADERS_ONLY: bool = true;
    type Next = Done;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        admit(packet, state).map_err(|problem| state.reject(packet, problem))
    }
}

#[inline(always)]
fn admit(packet: &mut Packet, state: &WorkerState) -> Result<Done, Problem> {
    // Each family gets code of its own, which asks for the version only this once.
    if ip::is_ipv4(packet) {
        check_source(ip::source(packet), packet, state)?;
        fit(packet, state)?;
        ipv4::spend_hop(packet)?;
    } else {
        check_source(ipv6::header(packet)?.source(), packet, state)?;
        ipv6::refuse_routing_header(packet)?;
        fit(packet, state)?;
        ipv6::header_mut(packet)?.spend_hop()?;
    }
    ip::clear_control_class(packet);
    Ok(Done::Done)
}

#[inline(always)]
fn check_source(source: Ipv6Addr, packet: &Packet, state: &WorkerState) -> Result<(), DropReason> {
    let genuine = match packet.meta().origin {
        Origin::Guest => {
            state.ports.get(packet.meta().port).is_some_and(|port| port.addresses.contains(source))
        }
        // Other sites have VMs in the same prefixes, and the tunnel's end has checked the sender.
        Origin::Tunnel => !state.settings.fabric.contains(source),
        _ => !state.settings.fabric.contains(source) && !state.vm_prefixes.contains(source),
    };
    if genuine { Ok(()) } else { Err(DropReason::SPOOFED_SOURCE) }
}

/// Keeps a packet to the guests' MTU. Uplinks have room for the headers of a move on top of that.
#[inline(always)]
pub(super) fn fit(packet: &mut Packet, state: &WorkerState) -> Result<(), Problem> {
    let fits = packet.meta().offload.longest(packet) <= state.settings.mtu.into();
    if fits { Ok(()) } else { fragment(packet, state) }
}

/// Has the packet fragmented as it leaves, if its sender allows that (RFC 1812, section 5.2.6).
#[cold]
fn fragment(packet: &mut Packet, state: &WorkerState) -> Result<(), Problem> {
    // Its sender's host has seen that a frame fits.
    if packet.meta().origin == Origin::Fabric && segue_api::is_port_address(ip::destination(packet))
    {
        return Ok(());
    }
    state.deferred.complete(packet);
    let (mut offload, mtu) = (packet.meta().offload, state.settings.mtu);
    offload.finish_checksum(packet);
    if offload != Offload::None || !ip::is_ipv4(packet) || !ipv4::header(packet)?.may_fragment() {
        return Err(Problem::TooBig { mtu });
    }
    packet.meta_mut().offload = Offload::Fragment { tail: packet.len() as u16, mtu };
    Ok(())
}
