//! A virtual router's data plane: from link to link, and between the links and the guest.

use segue_api::{Function, Mac};
use segue_forwarder::{
    ethernet,
    graph::DropReason,
    ip, ipv6,
    nodes::FeatureNode,
    srv6::{Millis, Policy, frame},
    state::{Origin, Packet, WorkerState},
};

use crate::{
    datapath::{MANAGEMENT, Routing, Verdict, VirtualRouter as Router, is_telling},
    drops,
    messages::WireEnd,
};

segue_forwarder::edges! {
    pub enum Next {
        Link,
        Guest,
        /// The FIB agent has it.
        FibAgent,
    }
}

pub struct VirtualRouter;

impl FeatureNode for VirtualRouter {
    const NAME: &'static str = "virtual-router";
    type Feature = Routing;
    type Next = Next;

    #[inline]
    fn process(
        &mut self,
        packet: &mut Packet,
        routing: &mut Routing,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let (id, came_by) = match WireEnd::at(ip::destination(packet)) {
            Some(WireEnd::Interface(id, number)) => (id, Some(number)),
            Some(WireEnd::Guest(id)) => (id, None),
            _ => return Err(drops::NO_WIRE),
        };
        let Routing { routers, fib_agent, sent, .. } = routing;
        let router = routers.get_mut(&id).filter(|it| it.table.is_some()).ok_or(drops::NO_WIRE)?;
        let tell = |number, frame: &[u8]| {
            fib_agent.iter().any(|it| it.try_send((id, number, frame.into())).is_ok())
        };
        packet.strip(ipv6::HEADER_LEN);
        let leaves_by = match (came_by, &packet[12..]) {
            (Some(number), _) => {
                let leaves_by =
                    from_link(router, packet, number, state.settings.mtu, state.millis)?;
                if leaves_by.is_none() {
                    if is_telling(packet) && router.usage.lessons.take(state.millis) {
                        tell(number, packet);
                    }
                    ethernet::add_tag(packet, number)?;
                }
                leaves_by
            }
            (None, &[0x81, 0, high, low, _, _, ..]) => {
                let number = u16::from_be_bytes([high & 0xf, low]);
                ethernet::remove_tag(packet);
                // It tells of its own addresses, and may have taken one over from a neighbour.
                if (Mac(packet.as_chunks().0[0]).is_multicast() || packet[12..14] == ethernet::ARP)
                    && is_telling(packet)
                    && number != MANAGEMENT
                    && router.usage.lessons.take(state.millis)
                {
                    tell(number, packet);
                }
                Some(number)
            }
            (None, [8, 0 | 6, ..]) => {
                if !tell(MANAGEMENT, packet) {
                    return Err(drops::FPM_BUSY);
                }
                *sent += 1;
                return Ok(Next::FibAgent);
            }
            (None, _) => return Err(DropReason::NOT_FOR_ROUTER),
        };
        let (next, policy, to) = match leaves_by.map(|number| router.links.get(&number)) {
            None => (Next::Guest, None, router.mac.port_address()),
            Some(None) => return Err(drops::NO_WIRE),
            Some(Some(&(node, end))) => {
                (Next::Link, Some(Policy::One(node, Function::Fw)), end.address())
            }
        };
        let meta = packet.meta_mut();
        (meta.origin, meta.policy, meta.stays) = (Origin::Local, policy, false);
        frame::wrap(packet, state.settings.tunnel_source, to).map(|()| next)
    }
}

/// Returns the interface that the frame leaves by, or none if it is for the guest.
#[inline]
fn from_link(
    router: &mut Router,
    frame: &mut [u8],
    number: u16,
    mtu: u16,
    now: Millis,
) -> Result<Option<u16>, DropReason> {
    let Router { mac, links, forwards_in_guest, table, usage, .. } = router;
    let to = Mac(frame.as_chunks().0[0]);
    let verdict = match table {
        _ if !links.contains_key(&number) => return Err(drops::NO_WIRE),
        _ if to != *mac && !to.is_multicast() => return Err(DropReason::WRONG_MAC),
        Some(table) if to == *mac && !*forwards_in_guest => table.decide(frame, mtu)?,
        _ => Verdict::Guest,
    };
    match verdict {
        Verdict::Forward { interface, to } => {
            ip::spend_hop(&mut frame[ethernet::HEADER_LEN..])
                .map_err(|problem| problem.reason())?;
            frame[..12].copy_from_slice([to.0, mac.0].as_flattened());
            (usage.forwarded, usage.bytes) =
                (usage.forwarded + 1, usage.bytes + frame.len() as u64);
            return Ok(Some(interface));
        }
        Verdict::Exception(reason) if !usage.exceptions.take(now) => return Err(reason),
        Verdict::Guest | Verdict::Exception(_) => usage.to_guest += 1,
    }
    Ok(None)
}
