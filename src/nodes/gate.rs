//! Keeps a packet back until the path that its VM was last reached by is empty.

use segue_api::GuestAddr;

use crate::{
    graph::{Done, DropReason, Node},
    ip,
    plane::{Packet, Plane},
};

pub struct Gate;

impl Node<Plane> for Gate {
    const NAME: &'static str = "gate";
    type Next = Done;

    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        let (meta, ip) = (*packet.meta(), ip::destination(packet));
        let found = plane.locations.find(GuestAddr { network: meta.network, ip });
        let (key, _) = found.ok_or(DropReason::NoLocation)?;
        let hold = |piece: &[u8]| plane.gates.hold(key, piece, plane.millis);
        plane.finisher.finish(packet, 0, meta.offload, hold).map(|()| Done::Done)
    }
}
