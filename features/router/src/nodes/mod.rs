//! The feature's nodes, one to a file, and its sources.

mod pseudowire;
mod virtual_router;
mod wire_input;

use segue_forwarder::{
    graph::Target,
    nodes::{FeatureSource, Pipeline, Point, WithState},
    state::{Batch, Feature, WorkerState},
};

use self::{pseudowire::Pseudowire, virtual_router::VirtualRouter, wire_input::WireInput};
use crate::datapath::Routing;

pub fn add(pipeline: &mut Pipeline) {
    pipeline.add_state::<Routing>();
    let (wire_input, other_frames) = pipeline.insert(Point::PortFrame, WithState::new(WireInput));
    let (pseudowire, other_packets) =
        pipeline.insert(Point::LookupMiss, WithState::new(Pseudowire));
    let router = pipeline.add_beside(Point::LookupMiss, WithState::new(VirtualRouter));
    let Pipeline { ref mut builder, locate, steer, .. } = *pipeline;
    builder.wire(wire_input, |next| match next {
        wire_input::Next::Pseudowire => pseudowire.input,
        wire_input::Next::Queued => Target::DONE,
        wire_input::Next::Other => other_frames,
    });
    builder.wire(pseudowire, |next| match next {
        pseudowire::Next::Steer => steer,
        pseudowire::Next::Router => router.input,
        pseudowire::Next::Sent => Target::DONE,
        pseudowire::Next::Other => other_packets,
    });
    builder.wire(router, |next| match next {
        virtual_router::Next::Link => pseudowire.input,
        virtual_router::Next::Guest => locate,
        virtual_router::Next::FibAgent => Target::DONE,
    });
    pipeline.add_source(RouterQueue, locate);
    pipeline.add_source(AttachmentInput, wire_input.input);
}

struct RouterQueue;

impl FeatureSource for RouterQueue {
    const NAME: &'static str = "router-queue";
    type Feature = Routing;

    #[inline]
    fn is_due(routing: &Routing) -> bool {
        routing.held() > 0
    }

    fn poll(&mut self, batch: &mut Batch<'_>, routing: &mut Routing, state: &mut WorkerState) {
        routing.release(batch, state.room_to_release(), state.settings.tunnel_source);
    }
}

struct AttachmentInput;

impl FeatureSource for AttachmentInput {
    const NAME: &'static str = "attachment-input";
    type Feature = Routing;

    #[inline]
    fn is_due(routing: &Routing) -> bool {
        routing.is_readable && routing.held() == 0
    }

    fn poll(&mut self, batch: &mut Batch<'_>, routing: &mut Routing, state: &mut WorkerState) {
        if state.has_intake() {
            routing.receive(batch, state.room_to_release());
        }
    }
}
