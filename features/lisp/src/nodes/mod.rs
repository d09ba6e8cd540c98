//! LISP's data plane (RFC 9300), one node to a file.

mod decap;
mod encap;

use segue_forwarder::{
    graph::Target,
    nodes::{FeatureSource, Pipeline, Point, WithState},
    srv6::Millis,
    state::{Batch, Side, WorkerState},
};

use self::{decap::Decap, encap::Encap};
use crate::{
    mappings::{Mappings, News, Note},
    senders::Claim,
};

/// UDP's and LISP's.
const HEADERS_LEN: usize = 16;
const ASK_AGAIN_MS: u32 = 500;
/// The bytes that a tunnel adds, over IPv4 and over IPv6.
pub const OVERHEAD: [usize; 2] = [20 + HEADERS_LEN, 40 + HEADERS_LEN];

pub fn add(pipeline: &mut Pipeline) {
    pipeline.add_state::<Mappings>();
    let (decap, _) = pipeline.insert(Point::OutsideTunnel, WithState::new(Decap));
    let (encap, onwards) = pipeline.insert(Point::LookupMiss, WithState::new(Encap));
    let Pipeline { ref mut builder, ingress_filter, lookup, .. } = *pipeline;
    builder.wire(decap, |next| match next {
        decap::Next::Done => ingress_filter,
        decap::Next::Waiting => Target::DONE,
    });
    builder.wire(encap, |next| match next {
        encap::Next::Lookup => lookup,
        encap::Next::Native => onwards,
        encap::Next::Waiting => Target::DONE,
    });
    pipeline.add_source(MappingQueues, encap.input);
    pipeline.add_source(SenderQueues::default(), decap.input);
}

/// The packets that have waited for a mapping, no faster than the outside takes them.
struct MappingQueues;

impl FeatureSource for MappingQueues {
    const NAME: &'static str = "mapping-queues";
    type Feature = Mappings;

    #[inline]
    fn is_due(mappings: &Mappings) -> bool {
        !mappings.is_idle()
    }

    fn poll(&mut self, batch: &mut Batch<'_>, mappings: &mut Mappings, state: &mut WorkerState) {
        if !state.halted {
            let room = state.uplinks.room(Side::Outside, state.millis).unwrap_or(0);
            mappings.release(batch, room, state.millis);
        }
    }
}

/// The tunnels that have waited for their sources' mappings, which are asked for again meanwhile.
#[derive(Default)]
struct SenderQueues {
    asked: Millis,
}

impl FeatureSource for SenderQueues {
    const NAME: &'static str = "sender-queues";
    type Feature = Mappings;

    #[inline]
    fn is_due(mappings: &Mappings) -> bool {
        !mappings.senders.is_idle()
    }

    fn poll(&mut self, batch: &mut Batch<'_>, mappings: &mut Mappings, state: &mut WorkerState) {
        if state.halted {
            return;
        }
        let room = state.uplinks.room(Side::Fabric, state.millis).unwrap_or(0);
        mappings.senders.release(batch, room, state.millis);
        if state.millis.since(self.asked) >= ASK_AGAIN_MS {
            self.asked = state.millis;
            for Claim { source, .. } in mappings.senders.claims().collect::<Vec<_>>() {
                let note = Note { source, destination: source, news: News::Disputed };
                mappings.note(note, state.millis);
            }
        }
    }
}
