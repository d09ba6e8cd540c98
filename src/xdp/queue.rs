//! One AF_XDP socket with its own frames.
//!
//! Every frame has one owner at a time: the kernel (fill, receive, transmit and completion
//! rings), or this type (`arrived`, `free` and `pending`). Only the latter are read or written.
#![allow(unsafe_code)]

use std::{
    error::Error,
    io::{self, Write},
    num::NonZeroU32,
    os::fd::{AsRawFd, RawFd},
    time::{Duration, Instant},
};

use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem,
    config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig},
};

use crate::{
    graph::{DropReason, VECTOR_SIZE},
    kernel::Interface,
};

/// A default hold that another host relays at once must fit, with room for live traffic.
const RECEIVE_FRAMES: u32 = 16384;
const TRANSMIT_FRAMES: u32 = 2048;
/// The kernel keeps this much of each frame for itself.
pub const XDP_HEADROOM: usize = 256;
/// The kernel frees a closed socket's queue a little later.
const REBIND_PATIENCE: Duration = Duration::from_secs(5);

pub struct Queue {
    umem: Umem,
    fill: FillQueue,
    rx: RxQueue,
    tx: TxQueue,
    completions: CompQueue,
    arrived: Box<[FrameDesc; VECTOR_SIZE]>,
    free: Vec<FrameDesc>,
    /// Written, but not yet in the transmit ring.
    pending: Vec<FrameDesc>,
}

impl Queue {
    pub fn bind(interface: &Interface, id: u32) -> anyhow::Result<Self> {
        let deadline = Instant::now() + REBIND_PATIENCE;
        loop {
            match Self::try_bind(interface, id) {
                Err(error) if Instant::now() < deadline && error.chain().any(is_busy) => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                result => return result,
            }
        }
    }

    fn try_bind(interface: &Interface, id: u32) -> anyhow::Result<Self> {
        let frame_len = if XDP_HEADROOM + 14 + interface.mtu <= 2048 { 2048 } else { 4096 };
        let (receive, transmit) =
            (QueueSize::new(RECEIVE_FRAMES)?, QueueSize::new(TRANSMIT_FRAMES)?);
        let layout = UmemConfig::builder()
            .frame_size(FrameSize::new(frame_len)?)
            .fill_queue_size(receive)
            .comp_queue_size(transmit)
            .build()?;
        let (umem, mut frames) =
            Umem::new(layout, NonZeroU32::try_from(RECEIVE_FRAMES + TRANSMIT_FRAMES)?, false)?;
        let config = SocketConfig::builder()
            .rx_queue_size(receive)
            .tx_queue_size(transmit)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        // SAFETY: the UMEM is new, so no other socket shares it, and libxdp loads no program.
        let (tx, rx, rings) = unsafe { Socket::new(config, &umem, &interface.name.parse()?, id)? };
        let (mut fill, completions) = rings.ok_or_else(|| anyhow::anyhow!("no fill ring"))?;

        let free = frames.split_off(RECEIVE_FRAMES as usize);
        // SAFETY: the frames belong to this UMEM, and are not kept.
        let filled = unsafe { fill.produce(&frames) };
        anyhow::ensure!(filled == frames.len(), "the fill ring did not take its frames");
        let arrived = Box::new([FrameDesc::default(); VECTOR_SIZE]);
        let pending = Vec::with_capacity(free.len());
        Ok(Self { umem, fill, rx, tx, completions, arrived, free, pending })
    }

    pub fn descriptor(&self) -> RawFd {
        self.rx.fd().as_raw_fd()
    }

    /// Shows `take` up to `limit` frames, and gives them back to the kernel.
    #[inline]
    pub fn receive(&mut self, limit: usize, mut take: impl FnMut(&[u8])) {
        // SAFETY: the descriptors are overwritten with frames of this socket's UMEM.
        let count = unsafe { self.rx.consume(&mut self.arrived[..limit.min(VECTOR_SIZE)]) };
        if count == 0 {
            return;
        }
        for frame in &self.arrived[..count] {
            // SAFETY: the frame has left the receive ring and is not yet in the fill ring.
            take(unsafe { self.umem.data(frame) }.contents());
        }
        // SAFETY: the frames are not used again. The ring has a place for each receive frame.
        unsafe { self.fill.produce(&self.arrived[..count]) };
        if self.fill.needs_wakeup() {
            let _ = self.rx.poll(0);
        }
    }

    #[inline]
    pub fn transmit(&mut self, bytes: &[u8]) -> Result<(), DropReason> {
        if self.free.is_empty() {
            self.flush();
        }
        let mut frame = self.free.pop().ok_or(DropReason::UplinkFull)?;
        // SAFETY: a free frame is in none of the kernel's rings.
        let mut data = unsafe { self.umem.data_mut(&mut frame) };
        let mut cursor = data.cursor();
        cursor.set_pos(0);
        if cursor.write_all(bytes).is_err() {
            self.free.push(frame);
            return Err(DropReason::FrameTooLong);
        }
        self.pending.push(frame);
        Ok(())
    }

    /// True once every frame has been sent and is free again.
    pub fn flush(&mut self) -> bool {
        if self.free.len() == TRANSMIT_FRAMES as usize {
            return true;
        }
        // In copy mode a call sends only a few frames, so call for as long as frames complete. The
        // transmit ring's own index is no guide: before Linux 6.17 it lags behind.
        loop {
            // SAFETY: the frames that the ring takes are not used again until they complete.
            let taken = unsafe { self.tx.produce(&self.pending) };
            self.pending.drain(..taken);
            if self.tx.needs_wakeup() {
                // A failure leaves the frames in the ring, for the next flush.
                let _ = self.tx.wakeup();
            }
            let (before, free) = (self.free.len(), self.free_frames());
            if free == before || free == TRANSMIT_FRAMES as usize {
                return free == TRANSMIT_FRAMES as usize;
            }
        }
    }

    /// How many frames are free to transmit.
    pub fn free_frames(&mut self) -> usize {
        loop {
            // SAFETY: the descriptors are overwritten with frames of this socket's UMEM.
            let count = unsafe { self.completions.consume(&mut self.arrived[..]) };
            if count == 0 {
                return self.free.len();
            }
            self.free.extend_from_slice(&self.arrived[..count]);
        }
    }

    pub fn drops(&self) -> Vec<(&'static str, u64)> {
        let Ok(counts) = self.rx.fd().xdp_statistics() else { return Vec::new() };
        vec![
            ("rx-dropped", counts.rx_dropped()),
            ("rx-ring-full", counts.rx_ring_full()),
            ("rx-invalid", counts.rx_invalid_descs()),
            ("tx-invalid", counts.tx_invalid_descs()),
        ]
    }
}

fn is_busy(error: &(dyn Error + 'static)) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
}
