//! Passing packets between the workers of one daemon.
//!
//! Packets are copied into batches, and each worker has one inbox, so what one worker hands to
//! another keeps its order. Nothing is dropped here: a worker whose batch finds no room takes in no
//! new packets until it has, and goes on emptying its own inbox meanwhile.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd, RawFd},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst, fence},
    },
};

use crossbeam_channel::{Receiver, Sender, bounded};
use rustix::event::{EventfdFlags, eventfd};

use super::{Batch, Meta, Packet, WorkerId};

pub const MAX_WORKERS: usize = 32;
const INBOX_BATCHES: usize = 16;

#[derive(Default)]
struct HandoffBatch {
    bytes: Vec<u8>,
    /// The notes of each packet, and where it ends.
    packets: Vec<(Meta, usize)>,
}

struct HandoffQueue {
    inbox: Sender<HandoffBatch>,
    asleep: AtomicBool,
    wake_up: OwnedFd,
}

/// One worker's connection to all of them, itself included.
pub struct WorkerGroup {
    pub me: WorkerId,
    queues: Arc<[HandoffQueue]>,
    inbox: Receiver<HandoffBatch>,
    /// The batch that is being unpacked, and how many of its packets have been.
    open: Option<(HandoffBatch, usize)>,
    outboxes: Vec<HandoffBatch>,
    spares: (Sender<HandoffBatch>, Receiver<HandoffBatch>),
    /// A batch waits for room now, and one did when this round began.
    blocked: bool,
    congested: bool,
    /// What the ports' queues of all workers take.
    pub(super) hold_chunks: Arc<AtomicUsize>,
    pub handed_off: u64,
    /// The packets that it has put in inboxes, and taken out of its own.
    pub posted: u64,
    pub fetched: u64,
}

impl WorkerGroup {
    pub fn of(count: usize) -> io::Result<Vec<Self>> {
        let (senders, inboxes): (Vec<_>, Vec<_>) =
            (0..count).map(|_| bounded(INBOX_BATCHES)).unzip();
        let queues = senders.into_iter().map(|inbox| {
            let wake_up = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
            Ok(HandoffQueue { inbox, asleep: AtomicBool::new(false), wake_up })
        });
        let queues: Arc<[HandoffQueue]> = queues.collect::<io::Result<_>>()?;
        let spares = bounded(count * (INBOX_BATCHES + 1));
        let hold_chunks = Arc::default();
        let member = |(me, inbox)| Self {
            me: WorkerId(me),
            queues: queues.clone(),
            inbox,
            open: None,
            outboxes: (0..count).map(|_| HandoffBatch::default()).collect(),
            spares: spares.clone(),
            blocked: false,
            congested: false,
            hold_chunks: Arc::clone(&hold_chunks),
            handed_off: 0,
            posted: 0,
            fetched: 0,
        };
        Ok((0..).zip(inboxes).map(member).collect())
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.outboxes.len()
    }

    /// What becomes readable when a batch arrives for a worker that sleeps.
    pub fn descriptor(&self) -> RawFd {
        self.queues[usize::from(self.me.0)].wake_up.as_raw_fd()
    }

    /// All sources of a round get the same answer to [`is_congested`](Self::is_congested), or the
    /// first to fill an inbox would shut out the others for good.
    pub fn begin_round(&mut self) {
        if self.blocked {
            self.flush();
        }
        self.congested = self.blocked;
    }

    /// Work waits on another worker, which will not wake this one.
    pub(super) fn must_retry(&self) -> bool {
        self.blocked || self.congested
    }

    /// No new packet may enter the graph in this round.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.congested
    }

    /// Call [`flush`](Self::flush) after the last packet.
    #[inline]
    pub fn hand_off(&mut self, to: WorkerId, packet: &Packet) {
        let Some(handed) = self.outboxes.get_mut(usize::from(to.0)) else { return };
        handed.bytes.extend_from_slice(packet);
        handed.packets.push((*packet.meta(), handed.bytes.len()));
        self.handed_off += 1;
    }

    pub fn flush(&mut self) {
        self.blocked = false;
        for (handed, queue) in self.outboxes.iter_mut().zip(self.queues.iter()) {
            if handed.packets.is_empty() {
                continue;
            }
            let count = handed.packets.len() as u64;
            match queue.inbox.try_send(std::mem::take(handed)) {
                Ok(()) => {
                    *handed = self.spares.1.try_recv().unwrap_or_default();
                    self.posted += count;
                }
                Err(refusal) => (*handed, self.blocked) = (refusal.into_inner(), true),
            }
            fence(SeqCst);
            if queue.asleep.swap(false, SeqCst) {
                let _ = rustix::io::write(&queue.wake_up, &1u64.to_ne_bytes());
            }
        }
    }

    /// Pushes what other workers have handed to this one.
    pub fn receive(&mut self, batch: &mut Batch<'_>) {
        while batch.room() > 0
            && let Some((mut handed, mut done)) = self.open.take().or_else(|| self.fetch())
        {
            let mut start = done.checked_sub(1).map_or(0, |last| handed.packets[last].1);
            for &(meta, end) in handed.packets[done..].iter().take(batch.room()) {
                batch.push(|packet| {
                    *packet.meta_mut() = meta;
                    packet.copy_from(&handed.bytes[start..end])
                });
                (start, done) = (end, done + 1);
            }
            if done < handed.packets.len() {
                self.open = Some((handed, done));
            } else {
                handed.bytes.clear();
                handed.packets.clear();
                let _ = self.spares.0.try_send(handed);
            }
        }
    }

    fn fetch(&mut self) -> Option<(HandoffBatch, usize)> {
        let handed = self.inbox.try_recv().ok()?;
        self.fetched += handed.packets.len() as u64;
        Some((handed, 0))
    }

    /// The packets in its outboxes, and in the batch that it is unpacking.
    pub fn held(&self) -> usize {
        let unread = self.open.as_ref().map_or(0, |(handed, done)| handed.packets.len() - done);
        unread + self.outboxes.iter().map(|handed| handed.packets.len()).sum::<usize>()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.open.is_none() && self.inbox.is_empty() && !self.must_retry()
    }

    /// Asks the others for a wake-up. False if there is work now.
    pub(super) fn arm(&self) -> bool {
        self.queues[usize::from(self.me.0)].asleep.store(true, SeqCst);
        fence(SeqCst);
        self.open.is_none() && self.inbox.is_empty()
    }
}
