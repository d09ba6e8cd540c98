//! What each vhost-user request means, for one connection.

use std::{fs::File, io, os::fd::OwnedFd};

use rustix::fs::OFlags;
use segue_api::link::PortState;
use vhost::{
    VhostUserMemoryRegionBase,
    vhost_user::{
        Error, GpuBackend, Result, VhostUserBackendReqHandlerMut,
        message::{
            VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags,
            VhostUserInflight, VhostUserLog, VhostUserMemoryRegion, VhostUserProtocolFeatures,
            VhostUserShMemConfig, VhostUserSharedMsg, VhostUserSingleMemoryRegion,
            VhostUserVringAddrFlags, VhostUserVringState,
        },
    },
};

use super::{
    Device, Fault, MAX_QUEUE_PAIRS,
    features::{Features, OFFERED_FEATURES},
    log::DirtyLog,
    memory::Memory,
    ring::Addresses,
    window::Window,
};
use crate::{
    plane::PortId,
    worker::{Worker, Workers},
};

const OFFERED_PROTOCOL_FEATURES: VhostUserProtocolFeatures = VhostUserProtocolFeatures::LOG_SHMFD
    .union(VhostUserProtocolFeatures::MQ)
    .union(VhostUserProtocolFeatures::RARP)
    .union(VhostUserProtocolFeatures::REPLY_ACK)
    .union(VhostUserProtocolFeatures::MTU);

/// When it is dropped, the port's device is reset and its link goes down.
pub struct Session {
    port: PortId,
    workers: Workers,
    /// A bit for each ring that has started.
    running: u64,
    /// The front end may ask for any request to be acknowledged.
    pub reply_ack: bool,
    pub state: PortState,
}

impl Session {
    pub fn new(port: PortId, workers: Workers) -> Self {
        Self { port, workers, running: 0, reply_ack: false, state: PortState::Ready }
    }

    /// The worker that has a ring. The guest's transmit rings are dealt out from the port's home.
    fn owner(&self, index: u32) -> &Worker {
        let offset = if index % 2 == 1 { index as usize / 2 } else { 0 };
        self.workers.after(self.port, offset)
    }

    fn change_on<R: Send + 'static>(
        &self,
        worker: &Worker,
        change: impl FnOnce(&mut Device) -> std::result::Result<R, Fault> + Send + 'static,
    ) -> Result<R> {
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
        result.ok_or(Error::BackendInternalError)?.map_err(refuse)
    }

    fn change_ring<R: Send + 'static>(
        &self,
        index: u32,
        change: impl FnOnce(&mut Device) -> std::result::Result<R, Fault> + Send + 'static,
    ) -> Result<R> {
        self.change_on(self.owner(index), change)
    }

    /// Changes the device on every worker. What they return is freed here.
    fn change_all<R: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Device) -> std::result::Result<R, Fault> + Clone + Send + 'static,
    ) -> Result<()> {
        self.workers.iter().try_for_each(|worker| self.change_on(worker, change.clone()).map(drop))
    }

    fn set_running(&mut self, running: u64) {
        self.running = running;
        self.state = match (running & 0b11, self.state) {
            (0b11, _) => PortState::Running,
            (_, PortState::Ready) => PortState::Ready,
            _ => PortState::Stopped,
        };
    }

    pub fn check_mtu(&self, mtu: u64) -> Result<()> {
        let limit = self.workers.home(self.port).call(|forwarder| forwarder.plane.settings.mtu);
        if mtu > limit.into() {
            return Err(refuse(format!("the guest's MTU of {mtu} is above this host's {limit}")));
        }
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.reset_owner();
    }
}

fn refuse(why: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::ReqHandlerError(io::Error::other(why))
}

/// Requests that belong to features which are not offered.
macro_rules! not_offered {
    ($($request:ident($($argument:ty),*) -> $answer:ty;)*) => {$(
        fn $request(&mut self, $(_: $argument),*) -> Result<$answer> {
            Err(Error::InvalidOperation(concat!(stringify!($request), " is not offered")))
        }
    )*};
}

impl VhostUserBackendReqHandlerMut for Session {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn reset_owner(&mut self) -> Result<()> {
        self.set_running(0);
        self.change_all(|device| Ok(device.reset()))
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(OFFERED_FEATURES)
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        if features & !OFFERED_FEATURES != 0 {
            return Err(refuse(format!(
                "features {:#x} were not offered",
                features & !OFFERED_FEATURES
            )));
        }
        let is_running = self.running != 0;
        self.change_all(move |device| {
            device.set_features(Features(features), is_running);
            Ok(())
        })
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(OFFERED_PROTOCOL_FEATURES)
    }

    fn set_protocol_features(&mut self, features: u64) -> Result<()> {
        let surplus = features & !OFFERED_PROTOCOL_FEATURES.bits();
        if surplus != 0 {
            return Err(refuse(format!("protocol features {surplus:#x} were not offered")));
        }
        self.reply_ack = features & VhostUserProtocolFeatures::REPLY_ACK.bits() != 0;
        Ok(())
    }

    fn set_mem_table(
        &mut self,
        table: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        let memory = Memory::map(table, files).map_err(Error::ReqHandlerError)?;
        self.change_all(move |device| device.set_memory(memory)).map(|()| None)
    }

    fn set_log_base(&mut self, log: &VhostUserLog, file: File) -> Result<()> {
        let window =
            Window::map(file, log.mmap_offset, log.mmap_size).map_err(Error::ReqHandlerError)?;
        self.change_all(move |device| Ok(device.set_log(DirtyLog::new(window))))
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        self.change_ring(index, move |device| device.set_size(index, size))
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        log: u64,
    ) -> Result<()> {
        let log = flags.contains(VhostUserVringAddrFlags::VHOST_VRING_F_LOG).then_some(log);
        self.change_ring(index, move |device| {
            device.set_addresses(index, Addresses { descriptors, available, used, log })
        })
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.change_ring(index, move |device| device.set_base(index, base as u16))
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let base = self.change_ring(index, move |device| device.stop(index))?;
        let was_running = self.running != 0;
        self.set_running(self.running & !(1 << index));
        if was_running && self.running == 0 {
            self.change_all(|device| Ok(device.rest()))?;
        }
        Ok(VhostUserVringState::new(index, base.into()))
    }

    fn set_vring_kick(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let file = file.ok_or_else(|| refuse("a ring without a kick descriptor is not served"))?;
        let index = u32::from(index);
        let kick =
            self.owner(index).watch(file.into(), self.port).map_err(Error::ReqHandlerError)?;
        self.change_ring(index, move |device| device.start(index, kick))?;
        self.set_running(self.running | 1 << index);
        Ok(())
    }

    fn set_vring_call(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let call = file.map(OwnedFd::from);
        if let Some(call) = &call {
            // The worker writes to it, and must not wait.
            rustix::fs::fcntl_setfl(call, OFlags::NONBLOCK).map_err(refuse)?;
        }
        self.change_ring(index.into(), move |device| device.set_call(index.into(), call))
    }

    /// Faults are reported in the log and the port's counters instead.
    fn set_vring_err(&mut self, _: u8, _: Option<File>) -> Result<()> {
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, enabled: bool) -> Result<()> {
        self.change_ring(index, move |device| device.set_enabled(index, enabled))
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_QUEUE_PAIRS as u64)
    }

    not_offered! {
        reset_device() -> ();
        get_config(u32, u32, VhostUserConfigFlags) -> Vec<u8>;
        set_config(u32, &[u8], VhostUserConfigFlags) -> ();
        set_gpu_socket(GpuBackend) -> ();
        get_shared_object(VhostUserSharedMsg) -> File;
        get_inflight_fd(&VhostUserInflight) -> (VhostUserInflight, File);
        set_inflight_fd(&VhostUserInflight, File) -> ();
        get_max_mem_slots() -> u64;
        add_mem_region(&VhostUserSingleMemoryRegion, File, Option<bool>) -> Option<VhostUserMemoryRegionBase>;
        remove_mem_region(&VhostUserSingleMemoryRegion) -> ();
        set_device_state_fd(VhostTransferStateDirection, VhostTransferStatePhase, File) -> Option<File>;
        check_device_state() -> ();
        get_shmem_config() -> VhostUserShMemConfig;
    }
}
