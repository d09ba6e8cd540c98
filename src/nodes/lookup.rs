//! Finds the next hop for a packet's destination, on the side that it is to leave by.

use crate::{
    gateway_probe::Grade,
    graph::{DropReason, Node},
    ip::{self, Flow, Problem},
    ipv6,
    state::{Meta, Packet, Resolution, Side, WorkerState},
};

crate::edges! { pub enum Next { Rewrite, Waiting } }

pub struct Lookup;

impl Node<WorkerState> for Lookup {
    const NAME: &'static str = "lookup";
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let side = packet.meta().side;
        if packet.len() > state.fib.surely_fits(side) {
            super::too_big::fit(packet, state)?;
        }
        let lane = if state.fib.has_lanes(side) { lane(packet, side) } else { 0 };
        match state.fib.recall(side, ip::destination(packet), lane) {
            Some(&next_hop) => {
                packet.meta_mut().next_hop = next_hop;
                Ok(Next::Rewrite)
            }
            None => resolve(packet, lane, state),
        }
    }
}

#[inline(never)]
pub(super) fn lane(packet: &[u8], side: Side) -> u8 {
    match (side, ipv6::header(packet)) {
        // A packet with an inserted SRH has its sender's label, which may be none.
        (Side::Fabric, Ok(header)) if header.flow_label() != 0 => {
            Flow::labelled(header.flow_label()).lane()
        }
        _ => Flow::of(packet).lane(),
    }
}

#[cold]
fn resolve(packet: &mut Packet, lane: u8, state: &mut WorkerState) -> Result<Next, DropReason> {
    let &Meta { side, offload, .. } = packet.meta();
    let resolution = state.fib.resolve(side, ip::destination(packet), lane, state.millis);
    match resolution.map_err(|reason| refuse(packet, reason, state))? {
        Resolution::Known(next_hop) => {
            packet.meta_mut().next_hop = next_hop;
            Ok(Next::Rewrite)
        }
        Resolution::Waiting(queue) => {
            let wait = |piece: &[u8]| state.fib.wait(queue, piece, state.millis);
            state.software_offload.finish(packet, 0, offload, wait).map(|()| Next::Waiting)
        }
    }
}

/// A gateway that hosts are turning away from says nothing, since its sender's next try will go through another.
fn refuse(packet: &mut Packet, reason: DropReason, state: &mut WorkerState) -> DropReason {
    let is_final = reason == DropReason::NO_ROUTE
        && packet.meta().side == Side::Outside
        && state.grade() <= if state.is_backed { Grade::Open } else { Grade::Local }
        && !state.settings.tunnel_ends.contains(&ip::source(packet));
    if is_final { state.reject(packet, Problem::Unreachable(reason)) } else { reason }
}
