//! Passes a packet to another worker, and goes on with it there.

use crate::{
    graph::{Done, DropReason, Node},
    plane::{self, Packet, Plane},
};

pub struct Handoff;

impl Node<Plane> for Handoff {
    const NAME: &'static str = "handoff";
    const FLUSHES: bool = true;
    type Next = Done;

    #[inline(always)]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        plane.crew.hand_off(packet.meta().worker, packet);
        Ok(Done::Done)
    }

    fn flush(&mut self, plane: &mut Plane) {
        plane.crew.flush();
    }
}

pub struct Resume;

impl Node<Plane> for Resume {
    const NAME: &'static str = "resume";
    type Next = plane::Resume;

    #[inline(always)]
    fn process(&mut self, packet: &mut Packet, _: &mut Plane) -> Result<Self::Next, DropReason> {
        Ok(packet.meta().resume)
    }
}
