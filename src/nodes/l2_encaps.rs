//! Puts the SRH of its policy on a wrapped frame, or on an end marker that follows such frames.

use segue_api::Argument;

use crate::{
    ethernet,
    graph::{Done, DropReason, Node},
    ip::Flow,
    ipv6,
    srv6::{self, frame},
    state::{Meta, Packet, WorkerState},
};

pub struct L2Encaps;

impl Node<WorkerState> for L2Encaps {
    const NAME: &'static str = "l2-encaps";
    type Next = Done;

    #[inline]
    fn process(&mut self, packet: &mut Packet, _: &mut WorkerState) -> Result<Done, DropReason> {
        let &Meta { policy, tag, network, .. } = packet.meta();
        if let Some((header, payload)) = frame::unwrap(packet) {
            let label = Flow::of(ethernet::ip_packet(header, payload)).label();
            ipv6::header_mut(packet)?.set_flow_label(label);
        }
        let sids = policy
            .ok_or(DropReason::NO_LOCATION)?
            .sids(Argument { network, ..Argument::default() });
        srv6::insert(packet, &sids, tag).map(|()| Done::Done)
    }
}
