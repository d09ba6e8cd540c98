//! Keeps an end marker until this worker has read what arrived before it.

use crate::{
    graph::{Done, DropReason, Node},
    plane::{Packet, Plane},
};

pub struct MarkerTour;

impl Node<Plane> for MarkerTour {
    const NAME: &'static str = "marker-tour";
    type Next = Done;

    fn process(&mut self, packet: &mut Packet, plane: &mut Plane) -> Result<Done, DropReason> {
        plane.tours.park(packet, plane.millis).map(|()| Done::Done)
    }
}
