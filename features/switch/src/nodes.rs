//! Takes a switched guest's frame through its network's flow tables. What the guest has left undone
//! on it is done first, so rules see and count the frames that a wire would carry.

use segue_api::Mac;
use segue_forwarder::{
    graph::{DropReason, Target},
    nodes::{FeatureNode, FeatureSource, Pipeline, Point, WithState, take_offload},
    offload::Offload,
    srv6::frame,
    state::{Batch, HoldLimits, Origin, Packet, WorkerState},
};

use crate::{
    datapath::{Switched, Switching},
    drops,
};

segue_forwarder::edges! {
    pub enum Next {
        /// For one VM.
        Locate,
        /// It is held, is being copied, or has gone to the controller.
        Queued,
        /// It is in a network that another feature keeps.
        Other,
    }
}

pub fn add(pipeline: &mut Pipeline) {
    pipeline.add_state::<Switching>();
    let ((flow_table, onwards), locate) =
        (pipeline.insert(Point::PortFrame, WithState::new(FlowTable)), pipeline.locate);
    pipeline.builder.wire(flow_table, |next| match next {
        Next::Locate => locate,
        Next::Queued => Target::DONE,
        Next::Other => onwards,
    });
    pipeline.add_source(Copies, locate);
    pipeline.add_source(Queues, flow_table.input);
}

struct FlowTable;

impl FeatureNode for FlowTable {
    const NAME: &'static str = "flow-table";
    type Feature = Switching;
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        switching: &mut Switching,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        if packet.meta().network.is_reserved() {
            return Ok(Next::Other);
        }
        switching.set_max_frame(state.uplinks.max_frame());
        let has_waited = packet.meta().origin == Origin::Released;
        let from = if has_waited {
            Switching::unwrap(packet)
        } else {
            let from = state.ports.get(packet.meta().port).ok_or(drops::NO_SWITCH_PORT)?.vm.mac;
            if (packet.meta().offload != Offload::None
                || switching.has_segments(packet.meta().network))
                && finish(packet, from, switching, state)?
            {
                return Ok(Next::Queued);
            }
            from
        };
        if packet.len() > state.uplinks.max_frame() {
            return Err(DropReason::TOO_BIG);
        }
        match switching.switch(packet, from, &state.locations, state.millis)? {
            Switched::Queued => Ok(Next::Queued),
            Switched::For(vm) => {
                let meta = packet.meta_mut();
                (meta.origin, meta.framed) =
                    (if has_waited { Origin::Local } else { Origin::Guest }, false);
                frame::wrap(packet, state.settings.tunnel_source, vm.port_address())
                    .map(|()| Next::Locate)
            }
        }
    }
}

/// Returns whether the frame has gone into the queue of segments.
#[inline(never)]
fn finish(
    packet: &mut Packet,
    from: Mac,
    switching: &mut Switching,
    state: &mut WorkerState,
) -> Result<bool, DropReason> {
    let (network, (start, offload)) = (packet.meta().network, take_offload(packet)?);
    if offload.longest(packet) > state.uplinks.max_frame() {
        return Err(DropReason::TOO_BIG);
    } else if offload == Offload::None && !switching.has_segments(network) {
        return Ok(false);
    }
    let queue = |piece: &[u8]| switching.queue(network, from, piece, state.millis);
    state.software_offload.finish(packet, start, offload, queue).map(|()| true)
}

/// The copies that floods have left to be made.
struct Copies;

impl FeatureSource for Copies {
    const NAME: &'static str = "switch-copies";
    type Feature = Switching;

    #[inline]
    fn is_due(switching: &Switching) -> bool {
        !switching.is_idle()
    }

    fn poll(&mut self, batch: &mut Batch<'_>, switching: &mut Switching, state: &mut WorkerState) {
        switching.release_copies(batch, state.room_to_release(), state.settings.tunnel_source);
    }
}

/// The frames that have yet to meet the rules.
struct Queues;

impl FeatureSource for Queues {
    const NAME: &'static str = "switch-queues";
    type Feature = Switching;

    #[inline]
    fn is_due(switching: &Switching) -> bool {
        !switching.is_idle()
    }

    fn poll(&mut self, batch: &mut Batch<'_>, switching: &mut Switching, state: &mut WorkerState) {
        let expiry_ms = state.ports.limits().expiry_ms.unwrap_or(HoldLimits::EXPIRY_MS);
        switching.release_frames(batch, state.room_to_release(), expiry_ms, state.millis);
    }
}
