//! Answers ARP requests (RFC 826). Every address but the guest's own lies beyond the router,
//! whatever prefix the guest believes in.

use std::net::Ipv4Addr;

use segue_forwarder::{
    graph::{Done, DropReason, Node},
    plane::{Packet, Plane, ROUTER_IPV4, ROUTER_MAC},
};

const LEN: usize = 28;
const REQUEST: [u8; 2] = [0, 1];
const REPLY: [u8; 2] = [0, 2];

pub struct Arp;

impl Node<Plane> for Arp {
    const NAME: &'static str = "arp";
    type Next = Done;

    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        let port = super::port(packet, plane)?;
        if packet.len() < LEN || packet[..6] != segue_forwarder::ethernet::ARP_FOR_IPV4 {
            return Err(DropReason::BadSolicitation);
        }
        if packet[8..14] != port.vm.mac.0 {
            return Err(DropReason::SpoofedMac);
        }
        let [sender, target] =
            [14, 24].map(|at| Ipv4Addr::from_octets(packet[at..].as_chunks().0[0]));
        let is_own = |ip: Ipv4Addr| port.addresses.contains(ip.to_ipv6_mapped());
        let is_routable = |ip: Ipv4Addr| segue_api::is_routable(ip.to_ipv6_mapped());
        if is_routable(sender) && !is_own(sender) {
            return Err(DropReason::SpoofedSource);
        }
        // A probe (RFC 5227) has no sender, and must hear nothing.
        let is_beyond = target == ROUTER_IPV4 || (is_routable(target) && !is_own(target));
        if packet[6..8] != REQUEST || sender.is_unspecified() || !is_beyond {
            return Err(DropReason::NotForRouter);
        }
        packet.truncate(LEN);
        packet.copy_within(8..18, 18);
        packet[6..8].copy_from_slice(&REPLY);
        packet[8..14].copy_from_slice(&ROUTER_MAC.0);
        packet[14..18].copy_from_slice(&target.octets());
        Ok(Done::Done)
    }
}
