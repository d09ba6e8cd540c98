//! H.Encaps: puts the packet in a tunnel along its policy. Each of our SIDs names its network.

use segue_api::{Argument, link::Tag};

use crate::{
    graph::{Done, DropReason, Node},
    plane::{Meta, Packet, Plane},
    srv6::{Policy, Steering, Tunnel},
};

pub struct HEncaps;

impl Node<Plane> for HEncaps {
    const NAME: &'static str = "h-encaps";
    type Next = Done;

    #[inline]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        let &Meta { policy, tag, network, .. } = packet.meta();
        let (source, reduced) =
            (plane.settings.tunnel_source, plane.steering == Steering::EncapReduced);
        match policy.ok_or(DropReason::NoLocation)? {
            Policy::Static(index) => {
                let route = &plane.routes[usize::from(index)];
                let reduced = route.steering == Steering::EncapReduced;
                Tunnel { source, reduced, tag: Tag::default() }.enclose(packet, &route.segments)?
            }
            policy => {
                let lacks_srh = reduced && matches!(policy, Policy::One(..));
                let argument =
                    Argument { tag: if lacks_srh { tag } else { Tag::default() }, network };
                Tunnel { source, reduced, tag }.enclose(packet, &policy.sids(argument))?
            }
        }
        Ok(Done::Done)
    }
}
