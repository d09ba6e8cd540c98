//! Virtual routers. Transit packets are forwarded by a [`Table`] in the graph and never enter the
//! guest, which gets only what is for the router itself.
//!
//! Links are pseudowires: wrapped frames for a [`WireEnd`], in a network of their own. The guest has
//! one NIC, on which each interface is a VLAN, and is reached by its location like any VM. So the
//! guest and the data plane need not be on the same host.

mod agent;
mod attachment;
mod commands;
mod control;
mod feed;
mod fib;
mod fib_agent;
pub mod fpm;
mod links;
mod neighbours;
mod netfilter;
mod obstacles;
mod sockets;
mod status;
mod stream;
mod table;
mod too_long;
mod twin;

use std::net::Ipv6Addr;

use foldhash::HashMap;
use segue_api::{Mac, report::Totals};
use segue_forwarder::state::Feature;
use tokio::sync::mpsc;

use crate::messages::{RouterId, WireEnd};

pub use self::{
    agent::run_agent,
    attachment::Attachment,
    control::{Routers, SavedState},
    fib_agent::{FibAgent, MANAGEMENT},
    obstacles::Obstacles,
    table::Table,
};
pub(crate) use self::{neighbours::is_telling, table::Verdict, too_long::Misfit};
use segue_forwarder::{
    graph::DropReason,
    srv6::{Hold, HoldMemory, Millis, Stop},
    state::{Batch, Bucket, Origin},
};

const QUEUE_BYTES: usize = 32 << 20;

/// A router, the interface that an untagged frame came in by, and the frame.
pub type Heard = (RouterId, u16, Vec<u8>);

/// What a worker knows of a router that its node has a part in.
pub struct VirtualRouter {
    pub mac: Mac,
    pub home: Stop,
    /// The node and the end that each interface's frames go to.
    pub links: HashMap<u16, (Stop, WireEnd)>,
    pub forwards_in_guest: bool,
    /// Only where it has a data plane.
    pub table: Option<Table>,
    pub usage: Usage,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub forwarded: u64,
    pub bytes: u64,
    pub to_guest: u64,
    /// 100 exceptions a second go to the guest, and 1,000 frames about neighbours to the FIB agent.
    pub exceptions: Bucket<10, 100>,
    pub lessons: Bucket<1, 1000>,
}

pub struct Routing {
    pub routers: HashMap<RouterId, VirtualRouter>,
    pub guests: HashMap<Mac, RouterId>,
    pub attachments: Vec<Attachment>,
    /// Only the first worker reads the attachments.
    is_reader: bool,
    /// An attachment may have frames.
    pub is_readable: bool,
    pub fib_agent: Option<mpsc::Sender<Heard>>,
    /// What an attachment's frame is read into.
    scratch: Vec<u8>,
    /// Frames, each followed by its address: segments, what came after them, and the FIB agent's own.
    queue: Hold,
    memory: HoldMemory,
    /// From attachments; from the FIB agent; and to either.
    pub received: u64,
    pub generated: u64,
    pub sent: u64,
}

impl Default for Routing {
    fn default() -> Self {
        let (routers, guests, attachments, is_readable, fib_agent, received, generated, sent) =
            Default::default();
        let (queue, memory) = (Hold::new(usize::MAX), HoldMemory::new(QUEUE_BYTES));
        Self {
            routers,
            guests,
            attachments,
            is_reader: false,
            is_readable,
            fib_agent,
            scratch: Vec::new(),
            queue,
            memory,
            received,
            generated,
            sent,
        }
    }
}

impl Routing {
    /// Queues a frame for `to`, which is a wire's end or a guest's port address.
    pub fn queue(&mut self, frame: &[u8], to: Ipv6Addr, now: Millis) -> Result<(), DropReason> {
        self.queue.push(&[frame, &to.octets()].concat(), now, &mut self.memory)
    }

    /// Pushes up to `room` of those, each wrapped as if from `source`.
    pub fn release(&mut self, batch: &mut Batch<'_>, room: usize, source: Ipv6Addr) {
        for _ in 0..room.min(batch.room()) {
            let Some((frame, &to)) = self.queue.front().and_then(|(it, _)| it.split_last_chunk())
            else {
                break;
            };
            batch.push(|packet| {
                (packet.meta_mut().origin, packet.meta_mut().network) =
                    (Origin::Local, crate::NETWORK);
                packet.copy_from(frame)?;
                segue_forwarder::srv6::frame::wrap(packet, source, Ipv6Addr::from_octets(to))
            });
            self.queue.pop(&mut self.memory);
        }
    }
}

impl Feature for Routing {
    fn name(&self) -> &'static str {
        "router"
    }

    #[inline]
    fn held(&self) -> usize {
        self.queue.len()
    }

    fn has_work(&self) -> bool {
        self.held() > 0
    }

    fn has_input(&self) -> bool {
        self.is_readable
    }

    fn wake(&mut self) {
        self.is_readable = self.is_reader;
    }

    fn totals(&self) -> Totals {
        Totals {
            received: self.received,
            generated: self.generated,
            sent: self.sent,
            ..Totals::default()
        }
    }
}
