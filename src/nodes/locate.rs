//! Finds the VM that a packet without an SRH is for: on a port here, or by a policy elsewhere.
//!
//! A packet from the fabric is steered again only by a location that is newer than the one in its
//! tag. Tags therefore rise along any chain of relays, and the chain cannot loop.

use segue_api::GuestAddr;

use crate::{
    graph::{DropReason, Node},
    ip,
    srv6::marker,
    state::{Entry, Origin, Packet, PortId, Presence, ReorderBuffers, Resume, WorkerState},
};

crate::edges! {
    pub enum Next {
        Deliver,
        Steer,
        /// Another worker decides.
        HandOff,
        /// The path to the VM has just changed.
        ReorderBuffer,
        /// An end marker at the end of its path.
        Marker,
        /// For an address of the fabric.
        Fabric,
        /// Not for a VM that is known here, or for one that is reached through another site.
        Unknown,

    }
}

pub struct Locate;

impl Node<WorkerState> for Locate {
    const NAME: &'static str = "locate";
    const HEADERS_ONLY: bool = true;
    type Next = Next;

    fn prefetch(&self, packets: &[Packet], state: &WorkerState) {
        state.locations.prefetch(packets.iter().map(|packet| GuestAddr {
            network: packet.meta().network,
            ip: ip::destination(packet),
        }));
    }

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let ip = ip::destination(packet);
        let meta = packet.meta_mut();
        let Some((key, entry)) = state.locations.find(GuestAddr { network: meta.network, ip })
        else {
            return match (state.settings.fabric.contains(ip), meta.origin) {
                (false, _) => Ok(Next::Unknown),
                (true, Origin::Guest | Origin::Outside | Origin::Tunnel) => {
                    Err(DropReason::FABRIC_ADDRESS)
                }
                (true, Origin::Fabric) if !state.settings.fabric.contains(ip::source(packet)) => {
                    Err(DropReason::FABRIC_ADDRESS)
                }
                (true, _) => Ok(Next::Fabric),
            };
        };
        let &Entry { port, tag, presence, has_reorder_buffer, home, .. } = entry;
        if let Some(home) = home {
            match meta.origin {
                // It has yet to pass the reorder buffer of the home worker.
                Origin::ReorderBuffer => meta.origin = Origin::Local,
                Origin::Fabric => {}
                _ if has_reorder_buffer => return Ok(Next::ReorderBuffer),
                _ => {}
            }
            meta.hand_to(home, Resume::Locate);
            return Ok(Next::HandOff);
        }

        let crosses = match presence {
            Presence::Leaving => meta.stays,
            Presence::Away
                if has_reorder_buffer && !meta.stays && meta.origin != Origin::ReorderBuffer =>
            {
                return Ok(Next::ReorderBuffer);
            }
            Presence::Away => true,
            Presence::Coming => !matches!(
                (meta.origin, meta.stays),
                (Origin::Tunnel, true) | (Origin::ReorderBuffer, _)
            ),
            _ => false,
        };
        if crosses {
            return Ok(if is_marker(packet, state) { Next::Marker } else { Next::Unknown });
        }
        if meta.origin == Origin::Fabric {
            let resident = matches!(presence, Presence::Here | Presence::Arriving);
            if meta.tag.is_of_a_copy() {
                // The next location after a move, if it is not here, is that of its abort.
                if !resident && tag == meta.tag.next() {
                    return Err(DropReason::RECALLED);
                }
                if let Some(port) = port.and_then(|port| state.ports.get_mut(port)) {
                    port.note_copy();
                }
            }
            if !tag.is_newer_than(meta.tag) || (meta.stays && resident) {
                let port = port.ok_or(DropReason::STALE_LOCATION)?;
                if meta.tag.is_newer_than(tag) {
                    state.ports.await_location(port);
                }
                return Ok(deliver(packet, port, state));
            }
            if presence == Presence::Elsewhere {
                return Err(DropReason::STALE_LOCATION);
            }
        }
        if has_reorder_buffer
            && meta.origin != Origin::ReorderBuffer
            && !(meta.origin == Origin::Fabric && state.reorder_buffers.is_for_guests(key))
        {
            return Ok(Next::ReorderBuffer);
        }
        let is_open = |&port: &PortId| {
            presence != Presence::Arriving
                && state.ports.get(port).is_some_and(|port| port.takes_packets())
        };
        match port.filter(|port| entry.policy.is_none() || is_open(port)) {
            Some(port) => Ok(deliver(packet, port, state)),
            None => {
                (meta.policy, meta.tag) = (entry.policy, tag);
                Ok(Next::Steer)
            }
        }
    }
}

#[inline(always)]
fn deliver(packet: &mut Packet, port: PortId, state: &mut WorkerState) -> Next {
    packet.meta_mut().port = port;
    if marker::token(packet).is_some() && ends_here(packet, port, state) {
        Next::Marker
    } else {
        Next::Deliver
    }
}

/// Only a node of the fabric sends markers.
#[cold]
fn is_marker(packet: &[u8], state: &WorkerState) -> bool {
    marker::token(packet).is_some() && state.settings.fabric.contains(ip::source(packet))
}

/// A port that relays is not the end of the path.
#[cold]
fn ends_here(marker: &[u8], port: PortId, state: &mut WorkerState) -> bool {
    let is_marker = is_marker(marker, state);
    let ends = is_marker && state.ports.get(port).is_some_and(|port| !port.is_relaying());
    if ends && marker::token(marker).is_some_and(ReorderBuffers::is_recall) {
        state.ports.note_recall(port);
    }
    ends
}
