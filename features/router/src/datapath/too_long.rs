//! What becomes of a frame that is too long for an attachment, or for the uplinks under a pseudowire.
//!
//! A wire has no address, so the error goes back as if from the packet's destination.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{Icmpv4Type, Icmpv6Type, PacketBuilder, icmpv4::DestUnreachableHeader};
use segue_forwarder::{
    ethernet, graph::DropReason, ip, ipv4, ipv6, offload::Offload, srv6::Millis, state::PortId,
};

use super::Routing;
use crate::messages::RouterId;

const HOP_LIMIT: u8 = 64;
/// The error then fits the least MTU of either family.
const MAX_QUOTE: usize = 520;

#[derive(Clone, Copy)]
pub struct Misfit {
    pub router: RouterId,
    /// Where the frame's packet begins, and how long that may be.
    pub start: usize,
    pub mtu: usize,
}

impl Routing {
    /// Says how to fragment the frame, or else tells its sender: by an attachment, or at an address.
    #[cold]
    pub(crate) fn fit(
        &mut self,
        frame: &[u8],
        Misfit { router, start, mtu }: Misfit,
        (address, attachment): (Ipv6Addr, Option<PortId>),
        now: Millis,
    ) -> Result<Offload, DropReason> {
        let (header, packet) = frame.split_at_checked(start).ok_or(DropReason::TRUNCATED)?;
        let (len, mtu) = match header.last_chunk() {
            Some(&ethernet::IPV4) => (ipv4::checked_len(packet)?, mtu as u16),
            Some(&ethernet::IPV6) => (ipv6::checked_len(packet)?, mtu as u16),
            _ => return Err(DropReason::TOO_BIG),
        };
        if ip::is_ipv4(packet) && ipv4::header(packet)?.may_fragment() {
            let fits = len == packet.len() && len > mtu.into() && mtu >= ipv4::MIN_MTU;
            return fits
                .then_some(Offload::Fragment { tail: len as u16, mtu })
                .ok_or(DropReason::TOO_BIG);
        }
        if self.routers.get_mut(&router).is_some_and(|it| it.usage.exceptions.take(now))
            && let Some(error) = error(header, packet, mtu)
        {
            match attachment.and_then(|index| self.attachments.get(usize::from(index.0))) {
                Some(attachment) => drop(attachment.send(&error)),
                None => self.generated += u64::from(self.queue(&error, address, now).is_ok()),
            }
        }
        Err(DropReason::TOO_BIG)
    }
}

fn error(header: &[u8], packet: &[u8], mtu: u16) -> Option<Vec<u8>> {
    let ends = [ip::destination(packet), ip::source(packet)];
    let is_unicast = header[0] & 1 == 0 && ends.into_iter().all(segue_api::is_routable);
    let mut frame = [&header[6..12], &header[..6], &header[12..]].concat();
    let quote = &packet[..packet.len().min(MAX_QUOTE)];
    let written = match ends.map(|end| end.to_canonical()) {
        _ if !is_unicast => return None,
        [IpAddr::V4(from), IpAddr::V4(to)] => {
            let problem = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu };
            PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT)
                .icmpv4(Icmpv4Type::DestinationUnreachable(problem))
                .write(&mut frame, quote)
        }
        _ => PacketBuilder::ipv6(ends[0].octets(), ends[1].octets(), HOP_LIMIT)
            .icmpv6(Icmpv6Type::PacketTooBig { mtu: mtu.into() })
            .write(&mut frame, quote),
    };
    written.ok().map(|()| frame)
}
