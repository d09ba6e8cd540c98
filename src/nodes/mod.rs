//! The nodes that hosts and gateways share, one to a file, and the [`Pipeline`] that wires them.

mod bfw;
mod dead_end;
mod decap;
mod dt;
mod ethernet_input;
mod feature;
mod frames;
mod fw;
mod fwp;
mod h_encaps;
mod handoff;
mod ingress_filter;
mod ip_input;
mod l2_encaps;
mod local_sid;
mod locate;
mod lookup;
mod marker_barrier;
mod marker_echo;
mod marker_return;
mod pipeline;
mod port_output;

mod reorder_buffer;
mod rewrite;
mod sid_ping;
mod sources;
mod srh_remove;
mod steer;
mod t_insert;
mod too_big;
mod uplink_output;

pub use self::{
    feature::{FeatureNode, FeatureSource, WithState},
    frames::take_offload,
    pipeline::{Pipeline, Point, Unlocated},
};
use crate::graph::Node;

/// The nodes and sources between which a packet is on its way from one worker to another.
pub const BETWEEN_WORKERS: [&str; 4] = [
    handoff::Handoff::NAME,
    marker_barrier::MarkerBarrier::NAME,
    sources::HandoffInput::NAME,
    sources::BarrierMarkers::NAME,
];
