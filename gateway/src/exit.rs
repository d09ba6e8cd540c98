//! The way back out: what is for no VM follows a configured route, goes to the gateway that has
//! learned the way, or leaves by the outside interface.

use segue_api::{Function, GuestAddr, NetworkId};
use segue_forwarder::{
    graph::{DropReason, Node},
    ip,
    nodes::Unlocated,
    plane::{Origin, Packet, Plane, Side},
    srv6::Policy,
};

pub struct Exit;

impl Node<Plane> for Exit {
    const NAME: &'static str = "exit";
    type Next = Unlocated;

    #[inline]
    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Unlocated, DropReason> {
        let (ip, meta) = (ip::destination(packet), packet.meta_mut());
        meta.policy = plane.static_route(GuestAddr { network: meta.network, ip });
        if meta.policy.is_some() {
            return Ok(Unlocated::Steer);
        }
        // The outside routes the VM prefixes here, so sending them out would make a loop.
        let is_inside = meta.network != NetworkId::DEFAULT || plane.vm_prefixes.contains(ip);
        if is_inside || meta.origin == Origin::Outside {
            return Err(DropReason::NoLocation);
        }
        if let Some(gateway) = plane.fib.relay(ip) {
            meta.policy = Some(Policy::One(gateway, Function::Fw));
            return Ok(Unlocated::Steer);
        }
        meta.side = Side::Outside;
        Ok(Unlocated::Lookup)
    }
}
