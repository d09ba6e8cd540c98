//! T.Insert: puts the SRH of the packet's policy after its IPv6 header.

use segue_api::{Argument, channel::Tag};

use crate::{
    graph::{Done, DropReason, Node},
    srv6::{self, Policy},
    state::{Packet, WorkerState},
};

pub struct TInsert;

impl Node<WorkerState> for TInsert {
    const NAME: &'static str = "t-insert";
    type Next = Done;

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        match packet.meta().policy {
            // A list of constant length gives straight-line code.
            Some(Policy::One(stop, function)) => {
                srv6::insert(packet, &[stop.sid(function, Argument::default())], packet.meta().tag)?
            }
            _ => insert_any(packet, state)?,
        }
        Ok(Done::Done)
    }
}

#[inline(never)]
fn insert_any(packet: &mut Packet, state: &WorkerState) -> Result<(), DropReason> {
    match packet.meta().policy.ok_or(DropReason::NO_LOCATION)? {
        Policy::Static(index) => {
            srv6::insert(packet, &state.routes[usize::from(index)].segments, Tag::default())
        }
        policy => srv6::insert(packet, &policy.sids(Argument::default()), packet.meta().tag),
    }
}
