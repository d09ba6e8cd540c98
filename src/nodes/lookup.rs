//! Finds the next hop for a packet's destination, on the side that it is to leave by.

use crate::{
    graph::{DropReason, Node},
    ip::{self, Flow},
    ipv6,
    plane::{Meta, Packet, Plane, Resolution, Side},
};

crate::edges! { pub enum Next { Rewrite, Waiting } }

pub struct Lookup;

impl Node<Plane> for Lookup {
    const NAME: &'static str = "lookup";
    type Next = Next;

    #[inline(always)]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Next, DropReason> {
        let side = packet.meta().side;
        let lane = if plane.fib.has_lanes(side) { lane(packet, side) } else { 0 };
        match plane.fib.recall(side, ip::destination(packet), lane) {
            Some(&next_hop) => {
                packet.meta_mut().next_hop = next_hop;
                Ok(Next::Rewrite)
            }
            None => resolve(packet, lane, plane),
        }
    }
}

#[inline(never)]
fn lane(packet: &[u8], side: Side) -> u8 {
    match (side, ipv6::header(packet)) {
        (Side::Fabric, Ok(header)) => Flow::labelled(header.flow_label()).lane(),
        _ => Flow::of(packet).lane(),
    }
}

#[cold]
fn resolve(packet: &mut Packet, lane: u8, plane: &mut Plane) -> Result<Next, DropReason> {
    let &Meta { side, offload, .. } = packet.meta();
    match plane.fib.resolve(side, ip::destination(packet), lane, plane.millis)? {
        Resolution::Known(next_hop) => {
            packet.meta_mut().next_hop = next_hop;
            Ok(Next::Rewrite)
        }
        Resolution::Waiting(queue) => {
            let wait = |piece: &[u8]| plane.fib.wait(queue, piece, plane.millis);
            plane.finisher.finish(packet, 0, offload, wait).map(|()| Next::Waiting)
        }
    }
}
