//! Sends a packet from the fabric to the function that its destination names.

use segue_api::Function;

use crate::{
    graph::{DropReason, Node},
    ip, ipv6,
    state::{Packet, QueueBarrier, WorkerState},
};

crate::edges! { pub enum Next { Fw, Fwp, Bfw, Marker, Dt4, Dt6, Barrier } }

pub struct LocalSid;

impl Node<WorkerState> for LocalSid {
    const NAME: &'static str = "local-sid";
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let sid = state.settings.locator.function(ipv6::header(packet)?.destination());
        let (function, argument) = sid.ok_or_else(|| why_not_ours(packet, state))?;
        if state.settings.several_queues
            && QueueBarrier::suits(packet, &state.settings.fabric)
            && function != Function::Marker
        {
            return Ok(Next::Barrier);
        }
        let counts = &mut state.sids[function as usize - 1];
        counts.packets += 1;
        counts.bytes += packet.len() as u64;
        let meta = packet.meta_mut();
        (meta.network, meta.tag) = (argument.network, argument.tag);
        Ok(match function {
            Function::Fw => Next::Fw,
            Function::Fwp => Next::Fwp,
            Function::Bfw => Next::Bfw,
            Function::Marker => Next::Marker,
            Function::Dt4 => Next::Dt4,
            Function::Dt6 => Next::Dt6,
        })
    }
}

#[cold]
fn why_not_ours(packet: &Packet, state: &WorkerState) -> DropReason {
    match state.settings.fabric.contains(ip::destination(packet)) {
        true => DropReason::UNKNOWN_SID,
        false => DropReason::FABRIC_ERROR,
    }
}
