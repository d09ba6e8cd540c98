//! Sends frames on their uplink, finished.

use crate::{
    ethernet,
    graph::{Done, DropReason, Node},
    plane::{Meta, Packet, Plane},
};

pub struct UplinkOutput;

impl Node<Plane> for UplinkOutput {
    const NAME: &'static str = "uplink-output";
    const FLUSHES: bool = true;
    type Next = Done;

    #[inline(always)]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        let &Meta { next_hop, offload, .. } = packet.meta();
        let uplink = plane.uplinks.get(next_hop.uplink)?;
        let transmit = |frame: &[u8]| uplink.wire.transmit(frame).map(|()| uplink.sent += 1);
        plane.finisher.finish(packet, ethernet::HEADER_LEN, offload, transmit).map(|()| Done::Done)
    }

    fn flush(&mut self, plane: &mut Plane) {
        plane.uplinks.flush();
    }
}
