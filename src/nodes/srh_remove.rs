//! Takes the SRH off a packet that has reached its last SID, leaving it as it was sent.

use crate::{
    graph::{Done, DropReason, Node},
    ip::Problem,
    ipv6,
    srv6::Srh,
    state::{Packet, WorkerState},
};

pub struct SrhRemove;

impl Node<WorkerState> for SrhRemove {
    const NAME: &'static str = "srh-remove";
    type Next = Done;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        remove(packet, state).map_err(|problem| state.reject(packet, problem))
    }
}

#[inline(always)]
fn remove(packet: &mut Packet, state: &WorkerState) -> Result<Done, Problem> {
    let expired = ipv6::header(packet)?.hop_limit() <= 1;
    let srh = Srh::find(packet)?;
    if expired {
        return Err(Problem::TimeExceeded);
    }
    if !ipv6::is_routable(srh.final_segment()) {
        return Err(DropReason::BAD_ADDRESS.into());
    }
    let tag = srh.tag();
    let removed = srh.remove()?;
    packet.meta_mut().tag = tag;
    packet.strip(removed);
    super::ingress_filter::fit(packet, state)?;
    ipv6::header_mut(packet)?.spend_hop()?;
    ipv6::refuse_routing_header(packet)?;
    Ok(Done::Done)
}
