//! The ETR: takes a packet out of a LISP tunnel (RFC 9300, section 5.3).

use std::net::Ipv6Addr;

use segue_api::{GuestAddr, NetworkId, sites::Stage};
use segue_forwarder::{
    graph::DropReason,
    ip, ipv4, ipv6,
    nodes::FeatureNode,
    state::{Origin, Packet, WorkerState},
};

use super::HEADERS_LEN;
use crate::{
    api::DATA_PORT,
    drops,
    mappings::{Mappings, News, Note},
    senders::Claim,
};

const INSTANCE: u8 = 0x08;
/// Another inner protocol (RFC 9305), and encryption (RFC 8061).
const EXTENSIONS: u8 = 0x07;

segue_forwarder::edges! { pub enum Next { Done, Waiting } }

pub struct Decap;

impl FeatureNode for Decap {
    const NAME: &'static str = "lisp-decap";
    type Feature = Mappings;
    type Next = Next;

    fn process(
        &mut self,
        packet: &mut Packet,
        mappings: &mut Mappings,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let Some((ip::UDP, at)) = ip::upper_layer(packet) else { return Err(drops::BAD_LISP) };
        let headers = packet.get(at..).and_then(<[u8]>::first_chunk::<HEADERS_LEN>);
        let &[_, _, p0, p1, l0, l1, _, _, flags, _, _, _, i0, i1, i2, _] =
            headers.ok_or(DropReason::TRUNCATED)?;
        if u16::from_be_bytes([p0, p1]) != DATA_PORT
            || usize::from(u16::from_be_bytes([l0, l1])) != packet.len() - at
            || flags & EXTENSIONS != 0
            || (flags & INSTANCE != 0 && [i0, i1, i2] != [0; 3])
        {
            return Err(drops::BAD_LISP);
        }
        let inner = &packet[at + HEADERS_LEN..];
        let len =
            if ip::is_ipv4(inner) { ipv4::checked_len(inner)? } else { ipv6::checked_len(inner)? };
        let (source, destination) = (ip::source(inner), ip::destination(inner));
        let is_routable =
            if ip::is_ipv4(inner) { segue_api::is_routable } else { ipv6::is_routable };
        if !is_routable(source) || !is_routable(destination) {
            return Err(DropReason::BAD_ADDRESS);
        }
        let claim = Claim { rloc: ip::source(packet), source };
        let senders = &mappings.senders;
        let must_queue = packet.meta().origin != Origin::Released && senders.is_awaited(claim);
        if !is_genuine(claim, destination, mappings, state)? || must_queue {
            return mappings.senders.wait(claim, packet, state.millis).map(|()| Next::Waiting);
        }
        packet.meta_mut().stays = admit(claim, destination, mappings, state)?;

        let (hops, class) = (ip::hop_limit(packet), ip::traffic_class(packet));
        packet.strip(at + HEADERS_LEN);
        packet.truncate(len);
        packet.meta_mut().origin = Origin::Tunnel;
        lower_hop_limit(packet, hops);
        ip::inherit_ecn(packet, class).map(|()| Next::Done)
    }
}

/// Whether the sender may carry packets from this source. If not, a new mapping may yet say so.
fn is_genuine(
    claim: Claim,
    destination: Ipv6Addr,
    mappings: &mut Mappings,
    state: &mut WorkerState,
) -> Result<bool, DropReason> {
    let WorkerState { locations, vm_prefixes, millis: now, .. } = state;
    let Claim { rloc, source } = claim;
    // The other site of a move relays any client's packets, and may send back what a VM of ours sent.
    let is_other_site = |vm| mappings.detour(vm).is_some_and(|it| it.rlocs.contains(&rloc));
    if is_other_site(destination) || is_other_site(source) {
        return Ok(true);
    }
    if locations.find(GuestAddr { network: NetworkId::DEFAULT, ip: source }).is_some()
        && mappings.detour(source).is_none_or(|it| it.stage != Stage::Away)
    {
        return Err(DropReason::SPOOFED_SOURCE);
    }
    let is_inside = vm_prefixes.contains(source);
    if is_inside || mappings.may_be_eid(source) {
        mappings.way(destination, source, *now);
    }
    // A source that is behind no known router could as well have come without a tunnel.
    let is_genuine = mappings.senders.covers(claim).unwrap_or(!is_inside)
        || (!is_inside && mappings.senders.peers.contains(&rloc));
    if !is_genuine {
        mappings
            .note(Note { source: destination, destination: source, news: News::Disputed }, *now);
    }
    Ok(is_genuine)
}

/// Says whether the packet is for the hold of a VM that is coming.
fn admit(
    Claim { rloc, source }: Claim,
    destination: Ipv6Addr,
    mappings: &mut Mappings,
    state: &mut WorkerState,
) -> Result<bool, DropReason> {
    let WorkerState { millis: now, .. } = state;
    let detour =
        mappings.detour(destination).map(|it| (it.stage, it.relays, it.rlocs.contains(&rloc)));
    match detour {
        Some((stage @ (Stage::Leaving | Stage::Away), relays, _)) => {
            mappings.note(Note { source, destination, news: News::Client(rloc) }, *now);
            if stage == Stage::Away && !relays {
                return Err(DropReason::STALE_LOCATION);
            }
        }
        // The VM's answer will need this mapping, and it can be fetched during the pause.
        Some((Stage::Coming, ..)) if mappings.may_be_eid(source) => {
            _ = mappings.way(destination, source, *now)
        }
        _ => {}
    }
    Ok(matches!(detour, Some((Stage::Coming, _, true))))
}

fn lower_hop_limit(packet: &mut [u8], hops: u8) {
    let hops = hops.min(ip::hop_limit(packet));
    if ip::is_ipv4(packet) {
        packet[8] = hops;
        ipv4::seal(packet);
    } else {
        packet[7] = hops;
    }
}
