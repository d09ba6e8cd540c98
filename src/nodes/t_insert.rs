//! T.Insert: puts the SRH of the packet's policy after its IPv6 header.

use segue_api::{Argument, Function, link::Tag};

use crate::{
    graph::{Done, DropReason, Node},
    plane::{Packet, Plane},
    srv6::{self, Policy},
};

pub struct TInsert;

impl Node<Plane> for TInsert {
    const NAME: &'static str = "t-insert";
    type Next = Done;

    #[inline]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        let (tag, plain) = (packet.meta().tag, Argument::default());
        // Each arm has its own length, and so its own straight-line code.
        match packet.meta().policy.ok_or(DropReason::NoLocation)? {
            Policy::One(stop, function) => srv6::insert(packet, &[stop.sid(function, plain)], tag)?,
            Policy::Move(from, to) => {
                let sids = [from.sid(Function::Fwp, plain), to.sid(Function::Bfw, plain)];
                srv6::insert(packet, &sids, tag)?
            }
            Policy::Static(index) => {
                srv6::insert(packet, &plane.routes[usize::from(index)].segments, Tag::default())?
            }
        }
        Ok(Done::Done)
    }
}
