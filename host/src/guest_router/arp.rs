//! Answers ARP requests (RFC 826). Every address but the guest's own lies beyond the router,
//! whatever prefix the guest believes in.

use std::net::Ipv4Addr;

use segue_forwarder::{
    arp,
    graph::{Done, DropReason, Node},
    state::{Packet, ROUTER_IPV4, ROUTER_MAC, WorkerState},
};

use crate::drops;

pub struct Arp;

impl Node<WorkerState> for Arp {
    const NAME: &'static str = "arp";
    type Next = Done;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let port = super::port(packet, state)?;
        let question = arp::Arp::read(packet).ok_or(drops::BAD_SOLICITATION)?;
        let ((mac, sender), (_, target)) = (question.sender, question.target);
        if mac != port.vm.mac {
            return Err(DropReason::SPOOFED_MAC);
        }
        let is_own = |ip: Ipv4Addr| port.addresses.contains(ip.to_ipv6_mapped());
        let is_routable = |ip: Ipv4Addr| segue_api::is_routable(ip.to_ipv6_mapped());
        if is_routable(sender) && !is_own(sender) {
            return Err(DropReason::SPOOFED_SOURCE);
        }
        // A probe (RFC 5227) has no sender, and must hear nothing.
        // Under another switch, the guest's router may have had another link-local address.
        let is_router = target == ROUTER_IPV4 || (target.is_link_local() && is_own(sender));
        let is_beyond = is_router || (is_routable(target) && !is_own(target));
        let reply = question.reply(ROUTER_MAC).filter(|_| is_beyond && !sender.is_unspecified());
        packet.copy_from(&reply.ok_or(DropReason::NOT_FOR_ROUTER)?.bytes())?;
        Ok(Done::Done)
    }
}
