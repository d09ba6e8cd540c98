//! Checks a frame's addresses and type, and takes its Ethernet header off. An Ethernet port's
//! frame stays as it is.

use segue_api::Mac;

use crate::{
    ethernet,
    graph::{DropReason, Node},
    offload::Offload,
    state::{Origin, Packet, WorkerState},
};

crate::edges! { pub enum Next { Ipv6, Ipv4, Arp, Frame } }

pub struct EthernetInput;

impl Node<WorkerState> for EthernetInput {
    const NAME: &'static str = "ethernet-input";
    const HEADERS_ONLY: bool = true;
    type Next = Next;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let header: &[u8; ethernet::HEADER_LEN] =
            packet.first_chunk().ok_or(DropReason::TRUNCATED)?;
        let [destination, source] = [0, 1].map(|index| Mac(header.as_chunks().0[index]));
        let meta = packet.meta();
        let next = match ([header[12], header[13]], meta.origin) {
            (_, Origin::Frame) => return Ok(Next::Frame),
            (ethernet::IPV6, _) => Next::Ipv6,
            (ethernet::IPV4, Origin::Guest | Origin::Outside) => Next::Ipv4,
            // Later nodes know ARP by the first byte of its hardware type.
            (ethernet::ARP, Origin::Guest) if packet.get(ethernet::HEADER_LEN) == Some(&0) => {
                if meta.offload != Offload::None {
                    return Err(DropReason::GUEST_OFFLOAD);
                }
                Next::Arp
            }
            _ => return Err(DropReason::NOT_IP),
        };
        if meta.origin == Origin::Guest {
            // All that a guest sends is routed. One that has come from another switch still has
            // that one's router and its neighbours in its caches, so any destination will do.
            match state.ports.get(meta.port) {
                Some(port) if port.is_stray => return Err(DropReason::UNREGISTERED),
                Some(port) if port.vm.mac == source => {}
                _ => return Err(DropReason::SPOOFED_MAC),
            }
        } else {
            let uplink = state.uplinks.get(meta.next_hop.uplink)?;
            if destination != uplink.connection.mac && !uplink.other_macs.contains(&destination) {
                return Err(DropReason::WRONG_MAC);
            }
        }
        packet.strip(ethernet::HEADER_LEN);
        packet.meta_mut().framed = false;
        Ok(next)
    }
}
