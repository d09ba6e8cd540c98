//! Keeps a packet back until the path that its VM was last reached by is empty.

use segue_api::GuestAddr;

use crate::{
    graph::{Done, DropReason, Node},
    ip,
    state::{Packet, WorkerState},
};

pub struct ReorderBuffer;

impl Node<WorkerState> for ReorderBuffer {
    const NAME: &'static str = "reorder-buffer";
    type Next = Done;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let (meta, ip) = (*packet.meta(), ip::destination(packet));
        let found = state.locations.find(GuestAddr { network: meta.network, ip });
        let (key, _) = found.ok_or(DropReason::NO_LOCATION)?;
        let hold = |piece: &[u8]| state.reorder_buffers.hold(key, piece, state.millis);
        state.software_offload.finish(packet, 0, meta.offload, hold).map(|()| Done::Done)
    }
}
