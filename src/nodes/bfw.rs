//! Buffer and forward: give the packet to the VM's port, which holds it while the link is down.

use crate::{
    graph::{DropReason, Node},
    plane::{Packet, Plane},
    srv6::Srh,
};

crate::edges! { pub enum Next { Remove, Decap } }

pub struct Bfw;

impl Node<Plane> for Bfw {
    const NAME: &'static str = "bfw";
    type Next = Next;

    #[inline(always)]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Next, DropReason> {
        packet.meta_mut().stays = true;
        let inserted =
            Srh::find(packet).is_ok_and(|srh| srh.inner(&plane.settings.fabric).is_none());
        Ok(if inserted { Next::Remove } else { Next::Decap })
    }
}
