//! Puts a frame from a router's guest, or from an attachment, on the pseudowire to the data plane.

use segue_api::Mac;
use segue_forwarder::{
    ethernet,
    graph::DropReason,
    nodes::{FeatureNode, take_offload},
    offload::Offload,
    srv6::frame,
    state::{Feature, Origin, Packet, WorkerState},
};

use crate::{
    datapath::{Misfit, Routing},
    drops,
    messages::WireEnd,
};

segue_forwarder::edges! { pub enum Next { Pseudowire, Queued, Other } }

/// Segments that are too long are cut shorter, down to this.
const LEAST_MSS: usize = 536;

pub struct WireInput;

impl FeatureNode for WireInput {
    const NAME: &'static str = "wire-input";
    type Feature = Routing;
    type Next = Next;

    #[inline]
    fn process(
        &mut self,
        packet: &mut Packet,
        routing: &mut Routing,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        if packet.meta().network != crate::NETWORK {
            return Ok(Next::Other);
        }
        let port = packet.meta().port;
        let end = match packet.meta().origin {
            Origin::Frame => state
                .ports
                .get(port)
                .and_then(|it| routing.guests.get(&it.vm.mac))
                .map(|&id| WireEnd::Guest(id)),
            _ => routing
                .attachments
                .get(usize::from(port.0))
                .map(|it| WireEnd::Interface(it.router, it.number)),
        };
        let end = end.ok_or(drops::NO_WIRE)?;
        let to = end.address();
        if packet.len() < ethernet::HEADER_LEN {
            return Err(DropReason::TRUNCATED);
        }
        let (start, mut offload) = take_offload(packet)?;
        // On the way to the guest, the frame gets a tag.
        let excess = (offload.longest(packet) + 4).saturating_sub(state.uplinks.max_frame());
        if let Offload::Segment { mss, .. } = &mut offload {
            let left = usize::from(*mss)
                .checked_sub(excess)
                .filter(|&left| excess == 0 || left >= LEAST_MSS);
            *mss = left.ok_or(DropReason::TOO_BIG)? as u16;
        } else if excess > 4 {
            let mtu = state.uplinks.max_frame().saturating_sub(ethernet::HEADER_LEN + 4);
            let (router, attachment) = match end {
                WireEnd::Guest(id) => (id, None),
                WireEnd::Interface(id, _) | WireEnd::Attachment(id, _) => (id, Some(port)),
            };
            let sender = Mac(packet[6..].as_chunks().0[0]).port_address();
            let misfit = Misfit { router, start, mtu };
            offload = routing.fit(packet, misfit, (sender, attachment), state.millis)?;
        }
        if offload != Offload::None || routing.held() > 0 {
            let queue = |piece: &[u8]| routing.queue(piece, to, state.millis);
            return state
                .software_offload
                .finish(packet, start, offload, queue)
                .map(|()| Next::Queued);
        }
        (packet.meta_mut().origin, packet.meta_mut().framed) = (Origin::Local, false);
        frame::wrap(packet, state.settings.tunnel_source, to).map(|()| Next::Pseudowire)
    }
}
