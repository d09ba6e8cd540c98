//! Puts the Ethernet header for the next hop on a packet.

use crate::{
    ethernet,
    graph::{Done, DropReason, Node},
    state::{Meta, Packet, WorkerState},
};

pub struct Rewrite;

impl Node<WorkerState> for Rewrite {
    const NAME: &'static str = "rewrite";
    type Next = Done;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let &Meta { next_hop, offload, .. } = packet.meta();
        let uplink = &state.uplinks.get(next_hop.uplink)?.connection;
        if offload.longest(packet) > uplink.mtu {
            return Err(DropReason::TOO_BIG);
        }
        let header = ethernet::header(next_hop.mac, uplink.mac, packet);
        packet.prepend(header.len())?[..header.len()].copy_from_slice(&header);
        packet.meta_mut().framed = true;
        Ok(Done::Done)
    }
}
