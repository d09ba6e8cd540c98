//! The ITR: puts a packet in a LISP tunnel to the site that has its destination (RFC 9300,
//! section 5.3), or has it wait until that is known.

use std::net::Ipv6Addr;

use segue_api::{GuestAddr, NetworkId, sites::Stage};
use segue_forwarder::{
    checksum::Sum,
    graph::DropReason,
    ip::{self, Flow},
    ipv4,
    nodes::FeatureNode,
    offload::Offload,
    state::{Meta, Origin, Packet, Side, WorkerState},
};

use super::{HEADERS_LEN, OVERHEAD};
use crate::{
    api::DATA_PORT,
    drops,
    mappings::{Mappings, Way},
};

segue_forwarder::edges! {
    pub enum Next {
        Lookup,
        /// It leaves without a tunnel.
        Native,
        Waiting,
    }
}

const DONT_FRAGMENT: u8 = 0x40;
/// Source ports carry a flow's hash, in the range for private use.
const FIRST_PORT: u16 = 0xc000;

pub struct Encap;

impl FeatureNode for Encap {
    const NAME: &'static str = "lisp-encap";
    type Feature = Mappings;
    type Next = Next;

    #[inline]
    fn bypass(mappings: &Mappings) -> Option<Next> {
        mappings.rlocs.is_empty().then_some(Next::Native)
    }

    fn process(
        &mut self,
        packet: &mut Packet,
        mappings: &mut Mappings,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let (meta, destination) = (*packet.meta(), ip::destination(packet));
        if !may_tunnel(meta, destination, mappings, state) {
            return Ok(Next::Native);
        }
        let WorkerState { software_offload, millis: now, .. } = state;
        if matches!(meta.origin, Origin::Outside | Origin::Local)
            && !mappings.admits_stranger(destination, *now)
        {
            return Err(drops::NO_MAPPING);
        }
        // One that is to be fragmented goes through the queue, which takes its pieces.
        let queues = meta.offload != Offload::None
            || (meta.origin != Origin::Released && mappings.is_awaited(destination));
        let way = match mappings.detour(destination) {
            _ if queues => None,
            Some(detour) if detour.stage != Stage::Here => Some(&detour.way),
            _ => mappings.way(ip::source(packet), destination, *now),
        };
        match way {
            Some(Way::Tunnel(rlocs)) => {
                let flow = Flow::of(packet);
                let share = flow.pick(rlocs.last().map_or(0, |&(_, total)| total));
                let &(to, _) =
                    rlocs.iter().find(|&&(_, sum)| share < sum).ok_or(drops::NO_MAPPING)?;
                let to = mappings.alive(to, destination);
                let from = mappings
                    .rlocs
                    .iter()
                    .find(|&&own| segue_api::is_ipv4(own) == segue_api::is_ipv4(to));
                enclose(packet, [*from.ok_or(drops::NO_MAPPING)?, to], flow)
            }
            Some(Way::Native) => Ok(Next::Native),
            Some(Way::Drop) => Err(drops::NO_MAPPING),
            None => {
                let wait = |piece: &[u8]| mappings.wait(piece, *now);
                software_offload.finish(packet, 0, meta.offload, wait).map(|()| Next::Waiting)
            }
        }
    }
}

#[inline]
fn may_tunnel(
    Meta { network, origin, .. }: Meta,
    ip: Ipv6Addr,
    mappings: &Mappings,
    state: &WorkerState,
) -> bool {
    match origin {
        _ if network != NetworkId::DEFAULT => false,
        _ if origin == Origin::Released || mappings.detour(ip).is_some() => true,
        _ if state.static_route(GuestAddr { network, ip }).is_some() => false,
        Origin::Tunnel => false,
        // A client without LISP reaches a VM in another site by way of this one.
        _ if state.vm_prefixes.contains(ip) => true,
        _ => origin != Origin::Outside && mappings.may_be_eid(ip),
    }
}

fn enclose(packet: &mut Packet, ends: [Ipv6Addr; 2], flow: Flow) -> Result<Next, DropReason> {
    packet.meta_mut().side = Side::Outside;
    let (hops, class) = (ip::hop_limit(packet), ip::traffic_class(packet));
    let is_ipv4 = segue_api::is_ipv4(ends[1]);
    let overhead = OVERHEAD[usize::from(!is_ipv4)];
    let bytes = packet.prepend(overhead)?;
    let (header, datagram) = bytes.split_at_mut(overhead - HEADERS_LEN);
    let [from, to] = ends.map(|end| end.octets());
    let udp =
        [FIRST_PORT | flow.label() as u16, DATA_PORT, datagram.len() as u16].map(u16::to_be_bytes);
    // LISP's own header has no flag set, and so nothing in it.
    datagram[..HEADERS_LEN].fill(0);
    datagram[..6].copy_from_slice(udp.as_flattened());
    if is_ipv4 {
        header[..12].copy_from_slice(&[
            0x45,
            class,
            0,
            0,
            0,
            0,
            DONT_FRAGMENT,
            0,
            hops,
            ip::UDP,
            0,
            0,
        ]);
        header[12..16].copy_from_slice(&from[12..]);
        header[16..].copy_from_slice(&to[12..]);
        ipv4::seal(bytes);
    } else {
        header[..4]
            .copy_from_slice(&(6 << 28 | u32::from(class) << 20 | flow.label()).to_be_bytes());
        header[4..8].copy_from_slice(&[udp[2][0], udp[2][1], ip::UDP, hops]);
        header[8..].copy_from_slice([from, to].as_flattened());
        // LISP allows none, but over IPv6 many a middlebox and host does not.
        let sum = Sum::pseudo_header(&header[8..], ip::UDP, datagram.len());
        let checksum = sum.and(&Sum::of_long(datagram).folded()).checksum();
        datagram[6..8].copy_from_slice(&if checksum == [0; 2] { [0xff; 2] } else { checksum });
    }
    Ok(Next::Lookup)
}
