//! The queues of one NIC that one worker serves.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use socket2::Socket;

use super::{queue::Queue, repair};
use crate::{
    graph::{DropReason, VECTOR_SIZE},
    handover::Fd,
    kernel::packet,
    state::{Arrivals, Wire},
};

/// Transmit buffers that guests and draining queues leave to traffic which cannot wait.
const LIVE_RESERVE: usize = 4 * VECTOR_SIZE;
/// A worker that sends through the kernel gives a NIC no more while it has this many bytes.
const MAX_BACKLOG: usize = 128 << 10;

/// What the wires of one NIC count together.
#[derive(Default)]
pub struct Counters {
    /// Frames that came with an unfinished checksum.
    pub unfinished: AtomicU64,
    /// Frames that were still in a queue when it was closed.
    pub unread: AtomicU64,
    /// Frames that were given to the kernel and not sent.
    pub unsent: AtomicU64,
}

pub struct XdpWire {
    /// The first also transmits, unless there is a `socket`.
    queues: Vec<Queue>,
    /// For a worker beyond the NIC's last queue, which sends through the kernel.
    socket: Option<Socket>,
    /// Frames may come straight from a Linux sender, without having been on a cable.
    is_virtual: bool,
    counters: Arc<Counters>,
    first_to_poll: usize,
}

impl XdpWire {
    pub(super) fn new(
        queues: Vec<Queue>,
        socket: Option<Socket>,
        is_virtual: bool,
        counters: Arc<Counters>,
    ) -> Self {
        Self { queues, socket, is_virtual, counters, first_to_poll: 0 }
    }

    fn has_backlog(&self) -> bool {
        self.socket.as_ref().is_some_and(|socket| packet::backlog(socket) > MAX_BACKLOG)
    }

    fn sender(&mut self) -> Option<&mut Queue> {
        self.queues.first_mut().filter(|_| self.socket.is_none())
    }
}

impl Wire for XdpWire {
    fn receive(&mut self, mut limit: usize, take: &mut Arrivals<'_, '_>) {
        self.first_to_poll = (self.first_to_poll + 1).checked_rem(self.queues.len()).unwrap_or(0);
        let (last, first) = self.queues.split_at_mut(self.first_to_poll);
        for queue in first.iter_mut().chain(last) {
            let capacity = queue.files.layout.capacity();
            queue.receive(limit, |frame| {
                limit -= 1;
                if frame.len() == capacity {
                    repair::mark_as_too_big(frame);
                } else if self.is_virtual && repair::finish_checksum(frame) {
                    self.counters.unfinished.fetch_add(1, Relaxed);
                }
                take.push(frame);
            });
        }
    }

    fn transmit(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        match &self.socket {
            None => self.queues[0].transmit(frame),
            Some(socket) => socket.send(frame).map(drop).or(Err(DropReason::UPLINK_FULL)),
        }
    }

    fn flush(&mut self) -> bool {
        let Some(queue) = self.sender() else { return !self.has_backlog() };
        let is_done = queue.flush();
        if let count @ 1.. = queue.take_dropped() {
            self.counters.unsent.fetch_add(count, Relaxed);
        }
        is_done
    }

    fn room(&mut self) -> usize {
        let Some(queue) = self.sender() else {
            return if self.has_backlog() { 0 } else { VECTOR_SIZE };
        };
        let buffers = queue.free_buffers().saturating_sub(LIVE_RESERVE);
        match queue.files.layout {
            layout if layout.is_multi_buffer => buffers / layout.buffers_per_frame(),
            _ => buffers,
        }
    }

    fn descriptors(&self) -> Vec<Fd> {
        self.queues.iter().map(|queue| queue.files.socket.clone()).collect()
    }

    fn unsent(&self) -> usize {
        self.queues.first().map_or(0, Queue::unsent)
    }

    fn in_flight(&mut self) -> Vec<u64> {
        self.sender().map(Queue::in_flight).unwrap_or_default()
    }

    fn set_in_flight(&mut self, buffers: &[u64]) {
        if let Some(queue) = self.sender() {
            queue.set_in_flight(buffers);
        }
    }

    fn close(&mut self) {
        self.flush();
        for queue in &self.queues {
            let (unread, unsent) = queue.left_in_rings();
            self.counters.unread.fetch_add(unread, Relaxed);
            self.counters.unsent.fetch_add(unsent, Relaxed);
        }
    }
}
