//! Gives packets to their port, which delivers them at once or queues them.

use crate::{
    graph::{DropReason, Node},
    plane::{Packet, Plane, Resume},
};

crate::edges! { pub enum Next { Sent, HandOff } }

pub struct PortOutput;

impl Node<Plane> for PortOutput {
    const NAME: &'static str = "port-output";
    type Next = Next;

    #[inline]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Next, DropReason> {
        let home = packet.meta().port.home(plane.crew.size());
        if home != plane.crew.me {
            packet.meta_mut().hand_to(home, Resume::PortOutput);
            return Ok(Next::HandOff);
        }
        plane.ports.send(packet, &mut plane.finisher, plane.millis).map(|()| Next::Sent)
    }

    fn finish(&mut self, plane: &mut Plane) {
        plane.ports.flush();
    }
}
