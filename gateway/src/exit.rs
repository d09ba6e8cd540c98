//! The way back out: what is for no VM here follows a configured route, goes to the
//! gateway that has learned the way, or leaves by the outside interface.

use segue_api::{Function, GuestAddr, NetworkId};
use segue_forwarder::{
    graph::{DropReason, Node},
    ip::{self, Problem},
    nodes::Unlocated,
    srv6::Policy,
    state::{Origin, Packet, Side, WorkerState},
};

pub struct Exit;

impl Node<WorkerState> for Exit {
    const NAME: &'static str = "exit";
    type Next = Unlocated;

    #[inline]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Unlocated, DropReason> {
        let (ip, meta) = (ip::destination(packet), packet.meta_mut());

        meta.policy = state.static_route(GuestAddr { network: meta.network, ip });
        if meta.policy.is_some() {
            return Ok(Unlocated::Steer);
        }

        // The outside routes the VM prefixes here, so sending them out would make a loop.
        let is_inside = meta.network != NetworkId::DEFAULT || state.vm_prefixes.contains(ip);
        if is_inside || matches!(meta.origin, Origin::Outside | Origin::Tunnel) {
            return Err(refuse(packet, state));
        }
        if let Some(gateway) = state.fib.relay(ip) {
            meta.policy = Some(Policy::One(gateway, Function::Fw));
            return Ok(Unlocated::Steer);
        }
        meta.side = Side::Outside;
        Ok(Unlocated::Lookup)
    }
}

/// With tunnels, the VM may be in another site. An end marker has no sender that could be told.
#[cold]
fn refuse(packet: &mut Packet, state: &mut WorkerState) -> DropReason {
    let address = GuestAddr { network: packet.meta().network, ip: ip::destination(packet) };
    let is_final = (address.network != NetworkId::DEFAULT || state.settings.tunnel_ends.is_empty())
        && !segue_api::is_port_address(address.ip)
        && !state.settings.fabric.contains(ip::source(packet))
        && state.absences.is_certain(address, state.millis);
    let reason = DropReason::NO_LOCATION;
    if is_final { state.reject(packet, Problem::Unreachable(reason)) } else { reason }
}
