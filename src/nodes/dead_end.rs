//! The target of every edge that no packet can take in this role, such as a guest's ARP on a
//! gateway. A packet that a bug sends this way is counted as a drop, and not as sent.

use crate::{
    graph::{Done, DropReason, Node},
    state::{Packet, WorkerState},
};

pub struct DeadEnd;

impl Node<WorkerState> for DeadEnd {
    const NAME: &'static str = "dead-end";
    const HEADERS_ONLY: bool = true;
    type Next = Done;

    fn process(&mut self, _: &mut Packet, _: &mut WorkerState) -> Result<Done, DropReason> {
        Err(DropReason::IMPOSSIBLE_EDGE)
    }
}
