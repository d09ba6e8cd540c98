//! Takes a wrapped frame to the end of its pseudowire, and there does what that end is for.

use segue_api::{Function, channel::Tag};
use segue_forwarder::{
    ethernet,
    graph::DropReason,
    ip, ipv6,
    nodes::FeatureNode,
    srv6::{Policy, Stop, frame},
    state::{Origin, Packet, WorkerState},
};

use crate::{
    datapath::{Attachment, Misfit, Routing},
    drops,
    messages::WireEnd,
};

segue_forwarder::edges! {
    pub enum Next {
        /// The end is on another node.
        Steer,
        Router,
        /// By an attachment.
        Sent,
        /// It is on no pseudowire.
        Other,
    }
}

pub struct Pseudowire;

/// The node that has `end`, if a frame for it can begin here.
fn node_of(end: WireEnd, routing: &Routing) -> Option<Stop> {
    match end {
        WireEnd::Guest(id) => routing.routers.get(&id).map(|router| router.home),
        // An attachment that is missing still sends its notices.
        WireEnd::Interface(id, _) => (routing.attachments.iter().find(|it| it.way().1 == end))
            .map_or_else(|| node_of(WireEnd::Guest(id), routing), |it| Some(it.near)),
        WireEnd::Attachment(..) => None,
    }
}

impl FeatureNode for Pseudowire {
    const NAME: &'static str = "pseudowire";
    type Feature = Routing;
    type Next = Next;

    #[inline]
    fn bypass(routing: &Routing) -> Option<Next> {
        routing.routers.is_empty().then_some(Next::Other)
    }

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
        let end = frame::unwrap(packet)
            .and(WireEnd::at(ip::destination(packet)))
            .ok_or(DropReason::NO_LOCATION)?;
        let (meta, here) = (packet.meta_mut(), Stop::from(state.settings.locator));
        let node = match (meta.origin, meta.policy) {
            (Origin::Fabric, _) => here,
            (_, Some(Policy::One(node, _))) => node,
            _ => node_of(end, routing).ok_or(drops::NO_WIRE)?,
        };
        if node != here {
            (meta.policy, meta.tag) = (Some(Policy::One(node, Function::Fw)), Tag::default());
            return Ok(Next::Steer);
        }
        let WireEnd::Attachment(id, number) = end else { return Ok(Next::Router) };
        let attachment =
            routing.attachments.iter().find(|it| (it.router, it.number) == (id, number));
        let attachment = attachment.ok_or(drops::NO_WIRE)?;
        if packet.len() - ipv6::HEADER_LEN - ethernet::HEADER_LEN > attachment.mtu {
            return send_long(packet, attachment.clone(), routing, state).map(|()| Next::Sent);
        }
        attachment.send(&packet[ipv6::HEADER_LEN..])?;
        routing.sent += 1;
        Ok(Next::Sent)
    }
}

#[cold]
fn send_long(
    packet: &mut Packet,
    attachment: Attachment,
    routing: &mut Routing,
    state: &mut WorkerState,
) -> Result<(), DropReason> {
    packet.strip(ipv6::HEADER_LEN);
    let misfit =
        Misfit { router: attachment.router, start: ethernet::HEADER_LEN, mtu: attachment.mtu };
    let back = attachment.way().1.address();
    let offload = routing.fit(packet, misfit, (back, None), state.millis)?;
    let send = |piece: &[u8]| attachment.send(piece).map(|()| routing.sent += 1);
    state.software_offload.finish(packet, ethernet::HEADER_LEN, offload, send)
}
