//! Puts a frame from a router's guest, or from an attachment, on the pseudowire to the data plane.

use segue_api::link::routers::WireEnd;

use crate::{
    ethernet,
    graph::{DropReason, Node},
    offload::Offload,
    plane::{Origin, Packet, Plane},
    srv6::frame,
    switch::fields,
};

crate::edges! { pub enum Next { Pseudowire, Queued } }

pub struct WireInput;

impl Node<Plane> for WireInput {
    const NAME: &'static str = "wire-input";
    type Next = Next;

    #[inline]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Next, DropReason> {
        let (port, routing) = (packet.meta().port, &mut plane.routing);
        let end = match packet.meta().origin {
            Origin::Switched => plane
                .ports
                .get(port)
                .and_then(|it| routing.guests.get(&it.vm.mac))
                .map(|&id| WireEnd::Guest(id)),
            _ => routing
                .attachments
                .get(usize::from(port.0))
                .map(|it| WireEnd::Interface(it.router, it.number)),
        };
        let to = end.ok_or(DropReason::NoWire)?.address();
        if packet.len() < ethernet::HEADER_LEN {
            return Err(DropReason::Truncated);
        }
        let (start, offload) = fields::take_offload(packet)?;
        if offload.longest(packet) > plane.switching.max_frame() {
            return Err(DropReason::TooBig);
        } else if offload != Offload::None || routing.held() > 0 {
            let queue = |piece: &[u8]| routing.queue(piece, to, plane.millis);
            return plane.finisher.finish(packet, start, offload, queue).map(|()| Next::Queued);
        }
        (packet.meta_mut().origin, packet.meta_mut().framed) = (Origin::Local, false);
        frame::wrap(packet, plane.settings.tunnel_source, to).map(|()| Next::Pseudowire)
    }
}
