//! What each vhost-user request means, for one connection.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustix::fs::OFlags;
use segue_api::{channel::PortState, report::Problem};
use vhost::vhost_user::message::VhostUserVringState;

use super::{
    devices::ChangeDevice,
    diagnosis,
    negotiated::Negotiated,
    postcopy::Postcopy,
    request::{Reply, Request},
};
use crate::{
    state::PortId,
    virtio::{
        Device, Fault, MAX_QUEUE_PAIRS,
        features::{
            FeatureSet, Features, LOG_ALL, MEMORY_SLOTS, OFFERED_PROTOCOL_FEATURES, REPLY_ACK,
        },
        log::DirtyLog,
        memory::{MAX_REGIONS, Memory, RegionEntry},
        ring::Addresses,
        window::Window,
    },
    worker::{Worker, Workers, commands::GetSettings},
};

/// How long a removed region stays mapped at least.
const REMOVAL_DELAY: Duration = Duration::from_secs(1);

/// When it is dropped, the port's device is reset and its link goes down.
pub struct Session {
    port: PortId,
    workers: Workers,
    pub negotiated: Negotiated,
    pub state: PortState,
    pub began: Instant,
    memory: Memory,
    last_removal: Instant,
    postcopy: Option<Postcopy>,
    /// The guest's own writes have been seen in its rings.
    is_memory_shared: bool,
}

impl Session {
    pub fn new(port: PortId, workers: Workers, offered: FeatureSet) -> Self {
        Self {
            port,
            workers,
            negotiated: Negotiated { offered, ..Negotiated::default() },
            state: PortState::Ready,
            began: Instant::now(),
            memory: Memory::default(),
            last_removal: Instant::now(),
            postcopy: None,
            is_memory_shared: false,
        }
    }

    /// Takes up the state that an earlier process has left. Stopped rings are not in the negotiated state.
    pub fn resume(&mut self, state: PortState) -> anyhow::Result<()> {
        self.state = state;
        self.change_all(move |device| {
            device.has_run |= state == PortState::Stopped;
            Ok(())
        })
    }

    /// This process has a pager for the guest, which another could not take over.
    pub fn expects_postcopy(&self) -> bool {
        self.postcopy.is_some()
    }

    /// Call it every few seconds. It says what is wrong with a front end that breaks no rule.
    pub fn review(&mut self) -> Option<Problem> {
        if self.last_removal.elapsed() >= REMOVAL_DELAY
            && !self.is_paging()
            && self.memory.release_removed()
        {
            // A ring that lies in such a region keeps it mapped.
            let _ = self.publish_memory();
        }
        if self.is_memory_shared {
            return None;
        }
        // QEMU itself writes once to each descriptor.
        let kicks = diagnosis::kicks(self.negotiated.rings.get(&0)?.kick.as_ref()?);
        let is_blank = self.change_ring(0, |device| Ok(device.is_blank())).ok()??;
        self.is_memory_shared = !is_blank;
        (is_blank && kicks > 1).then(diagnosis::private_memory)
    }

    /// The front end may ask for any request to be acknowledged.
    pub fn acknowledges(&self) -> bool {
        self.negotiated.protocol_features & REPLY_ACK != 0
    }

    /// Returns the reply, if the request has one of its own.
    pub fn serve(&mut self, request: Request) -> anyhow::Result<Option<Reply>> {
        let reply = |word: u64| Ok(Some(Reply::word(word)));
        match request {
            Request::GetFeatures => return reply(self.negotiated.offered.bits()),
            Request::GetProtocolFeatures => return reply(OFFERED_PROTOCOL_FEATURES),
            Request::GetQueueNum => return reply(MAX_QUEUE_PAIRS as u64),
            Request::SetFeatures(features) => {
                self.set_features(features)?;
                // A guest that is being sent away has all its memory, and no pair starts.
                let postcopy = self.postcopy.as_mut().filter(|_| features & LOG_ALL == 0);
                let early = postcopy.and_then(Postcopy::begin_pair);
                return Ok(early.map(Reply::Regions));
            }
            Request::SetProtocolFeatures(features) => {
                let surplus = features & !OFFERED_PROTOCOL_FEATURES;
                ensure!(surplus == 0, "protocol features {surplus:#x} were not offered");
                self.negotiated.protocol_features = features;
            }
            Request::ResetOwner => self.reset()?,
            Request::SetMemTable(table) => {
                ensure!(!self.is_paging(), "post-copy needs regions that are added one by one");
                self.memory = Memory::default();
                table.iter().try_for_each(|region| self.memory.add(region, None))?;
                self.publish_memory()?;
                self.negotiated.memory = table;
            }
            Request::GetMaxMemSlots => return reply(MAX_REGIONS as u64),
            Request::AddMemReg(region) => return self.add_region(region),
            // QEMU 7.2 adds and removes each region once for each queue pair.
            Request::RemMemReg(place) => {
                let is_it = |it: &RegionEntry| [it.guest_address, it.len, it.user_address] == place;
                if self.negotiated.memory.iter().any(is_it) {
                    self.remove_region(place[0]);
                    self.publish_unless_paging()?;
                }
            }
            Request::RegionsDone => {
                ensure!(self.is_paging(), "it belongs to post-copy, which has not begun");
                self.postcopy.iter_mut().for_each(Postcopy::end_regions);
                self.publish_memory()?;
            }
            Request::PostcopyAdvise => {
                ensure!(
                    self.negotiated.protocol_features & MEMORY_SLOTS != 0 && !self.is_paging(),
                    "post-copy needs memory slots, and can begin only once"
                );
                let postcopy = Postcopy::announce(self.postcopy.take()).context("its pager")?;
                let postcopy = self.postcopy.insert(postcopy);
                return Ok(Some(Reply::File(postcopy.userfault())));
            }
            Request::PostcopyListen => {
                let postcopy = self.postcopy.as_mut().context("post-copy was not announced")?;
                postcopy.begin(self.workers.clone(), self.port)?;
            }
            Request::PostcopyEnd => {
                self.memory.end_postcopy();
                self.publish_memory()?;
                self.postcopy = None;
            }
            Request::SetLogBase(log) => {
                let window = Window::map(&log.file, log.offset, log.len)?;
                self.change_all(move |device| Ok(device.set_log(DirtyLog::new(window))))?;
                self.negotiated.log = Some(log);
                return reply(0);
            }
            Request::SetVringNum(index, size) => {
                self.postcopy.iter_mut().for_each(Postcopy::end_regions);
                self.change_ring(index, move |device| device.set_size(index, size))?;
                self.negotiated.ring(index).size = Some(size);
            }
            Request::SetVringAddr(index, new) => {
                let ring = self.negotiated.rings.get(&index).filter(|ring| ring.kick.is_some());
                // A running ring stays where it is.
                let old = ring.and_then(|ring| ring.addresses).unwrap_or(new);
                let addresses = Addresses { log: new.log, ..old };
                self.change_ring(index, move |device| device.set_addresses(index, addresses))?;
                self.negotiated.ring(index).addresses = Some(addresses);
            }
            Request::SetVringBase(index, base) => {
                self.change_ring(index, move |device| device.set_base(index, base))?;
                self.negotiated.ring(index).base = base;
            }
            Request::GetVringBase(index) => {
                return Ok(Some(Reply::of(VhostUserVringState::new(
                    index,
                    self.stop(index)?.into(),
                ))));
            }
            Request::SetVringKick(index, file) => {
                let kick = self.owner(index).watch(file.clone(), self.port)?;
                self.change_ring(index, move |device| device.start(index, kick))?;
                self.negotiated.ring(index).kick = Some(file);
                // QEMU says nothing if the migration has ended without post-copy.
                self.postcopy.take_if(|postcopy| !postcopy.has_begun());
                self.review_state();
            }
            Request::SetVringCall(index, file) => {
                // The worker writes to it, and must not wait.
                file.iter().try_for_each(|it| rustix::fs::fcntl_setfl(it, OFlags::NONBLOCK))?;
                let call = file.clone();
                self.change_ring(index, move |device| device.set_call(index, call))?;
                self.negotiated.ring(index).call = file;
            }
            Request::SetVringEnable(index, enabled) => {
                self.change_ring(index, move |device| device.set_enabled(index, enabled))?;
                self.negotiated.ring(index).enabled = enabled;
            }
            Request::NetSetMtu(mtu) => {
                let limit = self.workers.home(self.port).run(GetSettings).mtu;
                ensure!(
                    mtu <= limit.into(),
                    "the guest's host_mtu of {mtu} is above this host's node.mtu of {limit}"
                );
            }
            Request::Moot => {}
        }
        Ok(None)
    }

    pub fn is_paging(&self) -> bool {
        self.postcopy.as_ref().is_some_and(Postcopy::has_begun)
    }

    /// In post-copy, the reply tells QEMU where the pager has the region.
    fn add_region(&mut self, region: RegionEntry) -> anyhow::Result<Option<Reply>> {
        let place = |it: &RegionEntry| (it.guest_address, it.len, it.user_address, it.offset);
        if !self.negotiated.memory.iter().any(|known| place(known) == place(&region)) {
            self.remove_region(region.guest_address);
            let pages = self.postcopy.as_mut().map(|it| it.watch(&region)).transpose()?.flatten();
            self.memory.add(&region, pages)?;
            self.negotiated.memory.push(region.clone());
            self.publish_unless_paging()?;
        }
        Ok(self.postcopy.as_ref().and_then(|it| it.answer(&region)).map(Reply::Regions))
    }

    fn remove_region(&mut self, guest_address: u64) {
        if self.negotiated.memory.extract_if(.., |it| it.guest_address == guest_address).count() > 0
        {
            self.memory.remove(guest_address);
            self.postcopy.iter_mut().for_each(|it| it.forget(guest_address));
            self.last_removal = Instant::now();
        }
    }

    /// In post-copy, QEMU ignores the faults in a new region until it has said that it is done.
    fn publish_unless_paging(&self) -> anyhow::Result<()> {
        if self.is_paging() { Ok(()) } else { self.publish_memory() }
    }

    fn publish_memory(&self) -> anyhow::Result<()> {
        let memory = self.memory.clone();
        self.change_all(move |device| device.set_memory(memory))
    }

    /// While any ring runs, this changes logging and nothing else.
    fn set_features(&mut self, mut features: u64) -> anyhow::Result<()> {
        let surplus = features & !self.negotiated.offered.bits();
        ensure!(surplus == 0, "features {surplus:#x} were not offered");
        if self.negotiated.any_is_running() {
            features = self.negotiated.features & !LOG_ALL | features & LOG_ALL;
        }
        self.negotiated.features = features;
        self.change_all(move |device| {
            device.set_features(Features(features));
            Ok(())
        })
    }

    fn stop(&mut self, index: u32) -> anyhow::Result<u16> {
        let base = self.change_ring(index, move |device| device.stop(index))?;
        self.postcopy.iter_mut().for_each(Postcopy::stop_pairs);
        let ring = self.negotiated.ring(index);
        ring.base = base;
        if ring.kick.take().is_some() && !self.negotiated.any_is_running() {
            self.negotiated.log = None;
            self.change_all(|device| Ok(device.rest()))?;
        }
        self.review_state();
        Ok(base)
    }

    fn reset(&mut self) -> anyhow::Result<()> {
        let Negotiated { offered, protocol_features, .. } = self.negotiated;
        self.negotiated = Negotiated { offered, protocol_features, ..Negotiated::default() };
        self.memory = Memory::default();
        self.review_state();
        let outcome = self.change_all(|device| Ok(device.reset()));
        self.postcopy = None;
        outcome
    }

    fn review_state(&mut self) {
        self.state =
            match (self.negotiated.is_running(0) && self.negotiated.is_running(1), self.state) {
                (true, _) => PortState::Running,
                (_, PortState::Ready) => PortState::Ready,
                _ => PortState::Stopped,
            };
    }

    /// The worker that has a ring. The guest's transmit rings are dealt out from the port's home.
    fn owner(&self, index: u32) -> &Worker {
        let offset = if index % 2 == 1 { index as usize / 2 } else { 0 };
        self.workers.after(self.port, offset)
    }

    fn change_on<R: Send + 'static>(
        &self,
        worker: &Worker,
        change: impl FnOnce(&mut Device) -> Result<R, Fault> + Send + 'static,
    ) -> anyhow::Result<R> {
        Ok(worker.run(ChangeDevice(self.port, change)).context("the port has been closed")??)
    }

    fn change_ring<R: Send + 'static>(
        &self,
        index: u32,
        change: impl FnOnce(&mut Device) -> Result<R, Fault> + Send + 'static,
    ) -> anyhow::Result<R> {
        self.change_on(self.owner(index), change)
    }

    /// Changes the device on every worker. What they return is freed here.
    fn change_all<R: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Device) -> Result<R, Fault> + Clone + Send + 'static,
    ) -> anyhow::Result<()> {
        self.workers.iter().try_for_each(|worker| self.change_on(worker, change.clone()).map(drop))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.reset();
    }
}
