//! Takes a wrapped frame to the end of its pseudowire, and there does what that end is for.

use segue_api::{
    Function,
    link::{Tag, routers::WireEnd},
};

use crate::{
    graph::{DropReason, Node},
    ip, ipv6,
    plane::{Origin, Packet, Plane},
    routers::Routing,
    srv6::{Policy, Stop, frame},
};

crate::edges! {
    pub enum Next {
        /// The end is on another node.
        Steer,
        Router,
        /// By an attachment.
        Sent,
    }
}

pub struct Pseudowire;

/// The node that has `end`, if a frame for it can begin here.
fn node_of(end: WireEnd, routing: &Routing) -> Option<Stop> {
    match end {
        WireEnd::Guest(id) => routing.routers.get(&id).map(|router| router.home),
        _ => routing.attachments.iter().find(|it| it.way().1 == end).map(|it| it.near),
    }
}

impl Node<Plane> for Pseudowire {
    const NAME: &'static str = "pseudowire";
    type Next = Next;

    #[inline]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Next, DropReason> {
        let end = frame::unwrap(packet)
            .and(WireEnd::at(ip::destination(packet)))
            .ok_or(DropReason::NoLocation)?;
        let (meta, here) = (packet.meta_mut(), Stop::from(plane.settings.locator));
        let node = match (meta.origin, meta.policy) {
            (Origin::Fabric, _) => here,
            (_, Some(Policy::One(node, _))) => node,
            _ => node_of(end, &plane.routing).ok_or(DropReason::NoWire)?,
        };
        if node != here {
            (meta.policy, meta.tag) = (Some(Policy::One(node, Function::Fw)), Tag::default());
            return Ok(Next::Steer);
        }
        let WireEnd::Attachment(id, number) = end else { return Ok(Next::Router) };
        let attachment =
            plane.routing.attachments.iter().find(|it| (it.router, it.number) == (id, number));
        attachment.ok_or(DropReason::NoWire)?.send(&packet[ipv6::HEADER_LEN..])?;
        plane.routing.sent += 1;
        Ok(Next::Sent)
    }
}
