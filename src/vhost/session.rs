//! What each vhost-user request means, for one connection.

use anyhow::{Context, ensure};
use rustix::fs::OFlags;
use segue_api::link::PortState;

use super::{
    Device, Fault, MAX_QUEUE_PAIRS,
    features::{Features, LOG_ALL, OFFERED_FEATURES, OFFERED_PROTOCOL_FEATURES, REPLY_ACK},
    log::DirtyLog,
    memory::Memory,
    request::Request,
    ring::Addresses,
    terms::Terms,
    window::Window,
};
use crate::{
    plane::PortId,
    worker::{Worker, Workers},
};

/// When it is dropped, the port's device is reset and its link goes down.
pub struct Session {
    port: PortId,
    workers: Workers,
    pub terms: Terms,
    pub state: PortState,
}

impl Session {
    pub fn new(port: PortId, workers: Workers) -> Self {
        Self { port, workers, terms: Terms::default(), state: PortState::Ready }
    }

    /// The front end may ask for any request to be acknowledged.
    pub fn acknowledges(&self) -> bool {
        self.terms.protocol_features & REPLY_ACK != 0
    }

    /// Returns the reply, if the request has one of its own.
    pub fn serve(&mut self, request: Request) -> anyhow::Result<Option<[u8; 8]>> {
        let reply = |word: u64| Ok(Some(word.to_ne_bytes()));
        match request {
            Request::GetFeatures => return reply(OFFERED_FEATURES),
            Request::GetProtocolFeatures => return reply(OFFERED_PROTOCOL_FEATURES),
            Request::GetQueueNum => return reply(MAX_QUEUE_PAIRS as u64),
            Request::SetFeatures(features) => self.set_features(features)?,
            Request::SetProtocolFeatures(features) => {
                let surplus = features & !OFFERED_PROTOCOL_FEATURES;
                ensure!(surplus == 0, "protocol features {surplus:#x} were not offered");
                self.terms.protocol_features = features;
            }
            Request::ResetOwner => self.reset()?,
            Request::SetMemTable(table) => {
                let memory = Memory::map(&table)?;
                self.change_all(move |device| device.set_memory(memory))?;
                self.terms.memory = table;
            }
            Request::SetLogBase(log) => {
                let window = Window::map(&log.file, log.offset, log.len)?;
                self.change_all(move |device| Ok(device.set_log(DirtyLog::new(window))))?;
                self.terms.log = Some(log);
                return reply(0);
            }
            Request::SetVringNum(index, size) => {
                self.change_ring(index, move |device| device.set_size(index, size))?;
                self.terms.ring(index).size = Some(size);
            }
            Request::SetVringAddr(index, new) => {
                let ring = self.terms.rings.get(&index).filter(|ring| ring.kick.is_some());
                // A running ring stays where it is.
                let old = ring.and_then(|ring| ring.addresses).unwrap_or(new);
                let addresses = Addresses { log: new.log, ..old };
                self.change_ring(index, move |device| device.set_addresses(index, addresses))?;
                self.terms.ring(index).addresses = Some(addresses);
            }
            Request::SetVringBase(index, base) => {
                self.change_ring(index, move |device| device.set_base(index, base))?;
                self.terms.ring(index).base = base;
            }
            Request::GetVringBase(index) => {
                let state = [index, self.stop(index)?.into()].map(u32::to_ne_bytes);
                return Ok(state.as_flattened().try_into().ok());
            }
            Request::SetVringKick(index, file) => {
                let kick = self.owner(index).watch(file.clone(), self.port)?;
                self.change_ring(index, move |device| device.start(index, kick))?;
                self.terms.ring(index).kick = Some(file);
                self.review_state();
            }
            Request::SetVringCall(index, file) => {
                // The worker writes to it, and must not wait.
                file.iter().try_for_each(|it| rustix::fs::fcntl_setfl(it, OFlags::NONBLOCK))?;
                let call = file.clone();
                self.change_ring(index, move |device| device.set_call(index, call))?;
                self.terms.ring(index).call = file;
            }
            Request::SetVringEnable(index, enabled) => {
                self.change_ring(index, move |device| device.set_enabled(index, enabled))?;
                self.terms.ring(index).enabled = enabled;
            }
            Request::NetSetMtu(mtu) => {
                let limit = self.workers.home(self.port).call(|it| it.plane.settings.mtu);
                ensure!(
                    mtu <= limit.into(),
                    "the guest's MTU of {mtu} is above this host's {limit}"
                );
            }
            Request::Moot => {}
        }
        Ok(None)
    }

    /// While any ring runs, this changes logging and nothing else.
    fn set_features(&mut self, mut features: u64) -> anyhow::Result<()> {
        let surplus = features & !OFFERED_FEATURES;
        ensure!(surplus == 0, "features {surplus:#x} were not offered");
        if self.terms.any_is_running() {
            features = self.terms.features & !LOG_ALL | features & LOG_ALL;
        }
        self.terms.features = features;
        self.change_all(move |device| {
            device.set_features(Features(features));
            Ok(())
        })
    }

    fn stop(&mut self, index: u32) -> anyhow::Result<u16> {
        let base = self.change_ring(index, move |device| device.stop(index))?;
        let ring = self.terms.ring(index);
        ring.base = base;
        if ring.kick.take().is_some() && !self.terms.any_is_running() {
            self.terms.log = None;
            self.change_all(|device| Ok(device.rest()))?;
        }
        self.review_state();
        Ok(base)
    }

    fn reset(&mut self) -> anyhow::Result<()> {
        self.terms = Terms { protocol_features: self.terms.protocol_features, ..Terms::default() };
        self.review_state();
        self.change_all(|device| Ok(device.reset()))
    }

    fn review_state(&mut self) {
        self.state = match (self.terms.is_running(0) && self.terms.is_running(1), self.state) {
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
        let id = self.port;
        let result = worker.call(move |forwarder| {
            let plane = &mut forwarder.plane;
            let device = &mut plane.ports.get_mut(id)?.device;
            let result = change(device);
            device.refresh();
            // A ring that was filled before it started gets no new kick.
            plane.ports.wake(id, plane.now);
            Some(result)
        });
        Ok(result.context("the port has been closed")??)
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
