//! The router as a guest sees it on its link. Each of its nodes turns a question into the answer,
//! from what the port knows of the VM and its network. Nothing is stored, so every host gives the
//! same answers.

mod arp;
mod dhcp4;
mod dhcp6;
mod discovery;
mod ping;

use std::io::Write;

use segue_forwarder::{
    checksum::Sum,
    edges,
    graph::{Builder, Done, DropReason, Node, Target},
    ip, ipv4, ipv6,
    offload::Offload,
    state::{Packet, Port, WorkerState},
};

pub use self::discovery::advertise;

/// Neighbour discovery with any other hop limit has crossed a router.
const ON_LINK: u8 = 255;
const UDP_HEADER_LEN: usize = 8;
/// How long a guest may keep an address, and when it is to ask again, in seconds.
const LEASE_S: u32 = 86_400;
const RENEW_S: u32 = 1800;
const REBIND_S: u32 = 3600;

/// Adds the nodes, whose answers go to `output`, and returns the first.
pub fn add(graph: &mut Builder<WorkerState>, output: Target) -> Target {
    let sorter = graph.add(GuestRouter);
    let answerers @ [arp, discovery, ping, dhcp4, dhcp6] = [
        graph.add(arp::Arp),
        graph.add(discovery::Discovery::default()),
        graph.add(ping::Ping),
        graph.add(dhcp4::Dhcp4::default()),
        graph.add(dhcp6::Dhcp6::default()),
    ];
    graph.wire(sorter, |next| match next {
        Next::Arp => arp.input,
        Next::Discovery => discovery.input,
        Next::Ping => ping.input,
        Next::Dhcp4 => dhcp4.input,
        Next::Dhcp6 => dhcp6.input,
    });
    answerers.into_iter().for_each(|node| graph.wire(node, |Done::Done| output));
    sorter.input
}

edges! { enum Next { Arp, Discovery, Ping, Dhcp4, Dhcp6 } }

struct GuestRouter;

impl Node<WorkerState> for GuestRouter {
    const NAME: &'static str = "guest-router";
    type Next = Next;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        if packet.first() == Some(&0) {
            return Ok(Next::Arp);
        }
        let mut offload = std::mem::take(&mut packet.meta_mut().offload);
        offload.finish_checksum(packet);
        // An answer as long as the question would take a hold's memory faster than its limit says.
        if packet.len() > state.settings.mtu.into() {
            return Err(DropReason::TOO_BIG);
        }
        let (source, own) = (ip::source(packet), &port(packet, state)?.addresses);
        let (protocol, message) = message(packet)?;
        match (ip::is_ipv4(packet), protocol, message) {
            _ if offload != Offload::None => Err(DropReason::NOT_FOR_ROUTER),
            // A guest must be able to hear that its address has been taken away.
            (true, ip::UDP, [_, _, 0, 67, ..]) => Ok(Next::Dhcp4),
            _ if segue_api::is_routable(source) && !own.contains(source) => {
                Err(DropReason::SPOOFED_SOURCE)
            }
            (true, ipv4::ICMP, [8, ..]) | (false, ipv6::ICMP, [128, ..]) => Ok(Next::Ping),
            (false, ipv6::ICMP, [133 | 135, ..]) => Ok(Next::Discovery),
            (false, ip::UDP, [_, _, 2, 35, ..]) => Ok(Next::Dhcp6),
            _ => Err(DropReason::NOT_FOR_ROUTER),
        }
    }
}

fn port<'a>(packet: &Packet, state: &'a WorkerState) -> Result<&'a Port, DropReason> {
    state.ports.get(packet.meta().port).ok_or(DropReason::NO_LOCATION)
}

/// The upper-layer protocol and its bytes.
fn message(packet: &[u8]) -> Result<(u8, &[u8]), DropReason> {
    let (protocol, offset) = ip::upper_layer(packet).ok_or(DropReason::NOT_FOR_ROUTER)?;
    Ok((protocol, packet.get(offset..).unwrap_or_default()))
}

fn is_intact(packet: &[u8], protocol: u8, message: &[u8]) -> bool {
    Sum::pseudo_header(ip::addresses(packet), protocol, message.len()).and(message).is_intact()
}

/// The payload of a sound UDP datagram.
fn datagram(packet: &[u8]) -> Option<&[u8]> {
    let (_, message) = message(packet).ok()?;
    let &[.., high, low, sum_high, sum_low] = message.first_chunk::<UDP_HEADER_LEN>()?;
    let message = message.get(..u16::from_be_bytes([high, low]).into())?;
    let is_unchecked = ip::is_ipv4(packet) && [sum_high, sum_low] == [0, 0];
    message.get(UDP_HEADER_LEN..).filter(|_| is_unchecked || is_intact(packet, ip::UDP, message))
}

/// Replaces the packet with what `write` writes.
fn answer<E>(
    packet: &mut Packet,
    write: impl FnOnce(&mut &mut dyn Write) -> Result<(), E>,
) -> Result<Done, DropReason> {
    packet.fill(|mut space| {
        let room = space.len();
        write(&mut (&mut space as &mut dyn Write)).or(Err(DropReason::FRAME_TOO_LONG))?;
        Ok(room - space.len())
    })?;
    Ok(Done::Done)
}
