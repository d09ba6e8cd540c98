//! H.Encaps: puts the packet in a tunnel along its policy. Each of our SIDs names its network.

use segue_api::{Argument, channel::Tag};

use crate::{
    graph::{Done, DropReason, Node},
    ip,
    srv6::{Policy, Steering, Tunnel},
    state::{Meta, Packet, WorkerState},
};

pub struct HEncaps;

impl Node<WorkerState> for HEncaps {
    const NAME: &'static str = "h-encaps";
    type Next = Done;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        let &Meta { policy, tag, network, .. } = packet.meta();
        let Some(Policy::One(stop, function)) = policy else {
            return enclose_any(packet, state).map(|()| Done::Done);
        };
        // Each arm has its own length, and so its own straight-line code. Without an SRH, the tag goes in
        // the SID; a copy needs the SRH for its flag.
        let (source, sid) =
            (state.settings.tunnel_source, |tag| stop.sid(function, Argument { tag, network }));
        match state.steering {
            Steering::EncapReduced if !tag.is_of_a_copy() => {
                Tunnel { source, reduced: true, tag }.enclose(packet, &[sid(tag)])?
            }
            _ => Tunnel { source, reduced: false, tag }.enclose(packet, &[sid(Tag::default())])?,
        }
        Ok(Done::Done)
    }
}

#[inline(never)]
fn enclose_any(packet: &mut Packet, state: &WorkerState) -> Result<(), DropReason> {
    let &Meta { policy, tag, network, .. } = packet.meta();
    let own;
    let (steering, tag, sids) = match policy.ok_or(DropReason::NO_LOCATION)? {
        Policy::Static(index) => {
            let route = &state.routes[usize::from(index)];
            (route.steering, Tag::default(), &route.segments[..])
        }
        policy => {
            own = policy.sids(Argument { tag: Tag::default(), network });
            (state.steering, tag, &own[..])
        }
    };
    let (source, reduced) = (state.settings.tunnel_source, steering == Steering::EncapReduced);
    Tunnel { source, reduced, tag }.enclose(packet, sids)?;
    // Another make of router may not copy a mark of congestion back (RFC 6040, section 4.3).
    if matches!(policy, Some(Policy::Static(_))) {
        ip::set_ecn(packet, 0);
    }
    Ok(())
}
