//! Post-copy, in which a guest runs here before all of its memory has come.
//!
//! A worker never waits for a page. One that needs a page leaves the port alone and asks the port's
//! own thread, which has the [`Pager`] wait in its place, and then wakes the port.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::atomic::Ordering::Release,
    thread,
};

use crossbeam_channel::{Receiver, Sender};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

use super::{devices::ChangeDevice, pager::Pager};
use crate::{
    handover::Fd,
    state::PortId,
    virtio::{
        Device, MAX_QUEUE_PAIRS,
        memory::RegionEntry,
        pages::{Order, PAGE_LEN, PRESENT, Pages, Request},
        window::Window,
    },
    worker::Workers,
};

/// What QEMU is told of a region: its guest address, its length, the pager's address, and its offset.
type Answer = [u64; 4];

/// One incoming migration that may turn to post-copy.
pub struct Postcopy {
    pager: Pager,
    /// Present once it has.
    requests: Option<Sender<Request>>,
    /// By guest address.
    answers: BTreeMap<u64, Answer>,
    /// What each queue pair has been told.
    told: Vec<BTreeSet<Answer>>,
    /// The pairs that have begun to start since the rings last stopped.
    started: usize,
    /// The pair that is starting has had its answers before it has asked.
    has_answered_early: bool,
}

impl Postcopy {
    /// QEMU announces post-copy for each queue pair, and last for the first. It can place only that
    /// pair's faults, so only the last pager is kept.
    pub fn announce(earlier: Option<Self>) -> io::Result<Self> {
        let pairs = earlier.map_or(0, |it| it.told.len()) + 1;
        Ok(Self {
            pager: Pager::start()?,
            requests: None,
            answers: BTreeMap::new(),
            told: vec![BTreeSet::new(); pairs.min(MAX_QUEUE_PAIRS)],
            started: 0,
            has_answered_early: false,
        })
    }

    pub fn userfault(&self) -> Fd {
        self.pager.userfault.clone()
    }

    pub fn has_begun(&self) -> bool {
        self.requests.is_some()
    }

    pub fn begin(&mut self, workers: Workers, port: PortId) -> io::Result<()> {
        if !self.has_begun() {
            let ((sender, requests), line) = (crossbeam_channel::unbounded(), self.pager.line()?);
            let thread = thread::Builder::new().name("post-copy".into());
            thread.spawn(move || fetch(&requests, line, &workers, port))?;
            (self.requests, self.started) = (Some(sender), 0);
        }
        Ok(())
    }

    /// Has the pager map a region. `None` before post-copy has begun.
    pub fn watch(&mut self, region: &RegionEntry) -> io::Result<Option<Pages>> {
        let Some(requests) = self.requests.clone() else { return Ok(None) };
        let &RegionEntry { guest_address, len, offset, .. } = region;
        let (address, order) = self.pager.place(region)?;
        let count = len.div_ceil(PAGE_LEN as u64);
        let file = Fd::new(memfd_create("segue-pages", MemfdFlags::CLOEXEC)?);
        ftruncate(&file, count)?;
        let states = Window::map(&file, 0, count)?;
        let _ = requests.send((order, None));
        self.answers.insert(guest_address, [guest_address, len, address, offset]);
        Ok(Some(Pages { address, len, states, requests }))
    }

    pub fn forget(&mut self, guest_address: u64) {
        self.answers.remove(&guest_address);
    }

    /// Tells QEMU where it will see the pager's faults in a region. `None` before post-copy.
    pub fn answer(&self, region: &RegionEntry) -> Option<Vec<Answer>> {
        let &RegionEntry { guest_address, len, offset, .. } = region;
        let answer = self.answers.get(&guest_address).copied();
        let answer = answer.unwrap_or([guest_address, len, 0, offset]);
        self.has_begun().then(|| if self.has_answered_early { vec![] } else { vec![answer] })
    }

    /// The answers for a queue pair that is about to start, unless it is the first.
    ///
    /// QEMU waits for them again with each pair, but QEMU 10 asks only with the first, and would
    /// hang with the guest half moved. So they are sent unasked, which QEMU 7.2 cannot tell.
    pub fn begin_pair(&mut self) -> Option<Vec<Answer>> {
        let pair = self.started;
        self.started += 1;
        let told = self.told.get_mut(pair).filter(|_| pair > 0 && self.requests.is_some())?;
        self.has_answered_early = true;
        Some(self.answers.values().copied().filter(|answer| told.insert(*answer)).collect())
    }

    /// QEMU has the answers about all its regions.
    pub fn end_regions(&mut self) {
        let all: BTreeSet<_> = self.answers.values().copied().collect();
        self.told.iter_mut().take(self.started).for_each(|told| told.clone_from(&all));
        self.has_answered_early = false;
    }

    pub fn stop_pairs(&mut self) {
        self.started = 0;
    }
}

fn fetch(
    requests: &Receiver<Request>,
    pager: impl Fn(&Order) -> io::Result<()>,
    workers: &Workers,
    port: PortId,
) {
    for (order, state) in requests {
        // Without a pager, the port waits until all pages have come.
        if pager(&order).is_err() {
            return;
        }
        let Some(Ok(state)) = state.as_ref().map(|it| it.u8_at(0)) else { continue };
        state.store(PRESENT, Release);
        for worker in workers.iter() {
            worker.run(ChangeDevice(port, Device::try_again));
        }
    }
}
