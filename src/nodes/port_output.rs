//! Gives packets to their port, which delivers them at once or queues them.

use crate::{
    graph::{DropReason, Node},
    plane::{Packet, Plane, Resume},
};

crate::edges! { pub enum Next { Sent, HandOff } }

pub struct PortOutput;

impl Node<Plane> for PortOutput {
    const NAME: &'static str = "port-output";
    const HEADERS_ONLY: bool = true;
    const HAS_RUNS: bool = true;
    const FLUSHES: bool = true;
    type Next = Next;

    #[inline(always)]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Next, DropReason> {
        let home = packet.meta().port.home(plane.crew.size());
        if home != plane.crew.me {
            packet.meta_mut().hand_to(home, Resume::PortOutput);
            return Ok(Next::HandOff);
        }
        plane
            .ports
            .send(packet, &plane.loans, &mut plane.finisher, &(plane.now, plane.millis))
            .map(|()| Next::Sent)
    }

    #[inline]
    fn process_run(&mut self, packets: &mut [Packet], plane: &mut Plane) -> usize {
        plane.ports.send_run(packets, &plane.loans)
    }

    fn flush(&mut self, plane: &mut Plane) {
        plane.ports.flush();
    }
}
