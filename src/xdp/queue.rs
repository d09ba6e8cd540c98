//! One AF_XDP socket with its own frames.
//!
//! Every frame has one owner at a time: the kernel (fill, receive, transmit and completion
//! rings), or this type (peeked at, free or staged). Only the latter are read or written.
#![allow(unsafe_code)]

use std::{
    io,
    os::fd::{AsFd, AsRawFd, RawFd},
    time::{Duration, Instant},
};

use anyhow::Context;
use rustix::{
    fs::{MemfdFlags, ftruncate, memfd_create},
    io::Errno,
    net::{
        AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt,
        xdp::{self, SocketAddrXdp, SocketAddrXdpFlags, XdpUmemReg, XdpUmemRegFlags},
    },
};
use serde::{Deserialize, Serialize};

use super::rings::{Frame, Mapping, Ring};
use crate::{
    cpu::CACHE_LINE,
    graph::{DropReason, VECTOR_SIZE},
    handover::Fd,
    kernel::{Interface, option},
};

/// A default hold that another host relays at once must fit, with room for live traffic.
const RECEIVE_FRAMES: u32 = 16384;
const TRANSMIT_FRAMES: u32 = 2048;
const FRAMES: usize = (RECEIVE_FRAMES + TRANSMIT_FRAMES) as usize;
/// The kernel keeps this much of each frame for itself.
pub const XDP_HEADROOM: usize = 256;
/// The kernel frees a closed socket's queue a little later.
const REBIND_PATIENCE: Duration = Duration::from_secs(5);
/// The socket option, since Linux 6.17, for how many frames one call sends in copy mode.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;

/// What another process needs to serve the same queue.
#[derive(Clone, Serialize, Deserialize)]
pub struct QueueFiles {
    pub socket: Fd,
    memory: Fd,
    frame_len: usize,
}

pub struct Queue {
    pub files: QueueFiles,
    frames: Mapping,
    fill: Ring<u64, RECEIVE_FRAMES>,
    rx: Ring<Frame, RECEIVE_FRAMES>,
    tx: Ring<Frame, TRANSMIT_FRAMES>,
    completions: Ring<u64, TRANSMIT_FRAMES>,
    free: Vec<u64>,
    /// Frames in the transmit ring that the kernel cannot see yet.
    staged: usize,
}

impl Queue {
    pub fn bind(interface: &Interface, id: u32) -> io::Result<Self> {
        let frame_len = if XDP_HEADROOM + 14 + interface.mtu <= 2048 { 2048 } else { 4096 };
        let memory = memfd_create("segue-frames", MemfdFlags::CLOEXEC)?;
        ftruncate(&memory, (FRAMES * frame_len) as u64)?;
        let frames = Mapping::new(memory.as_fd(), 0, FRAMES * frame_len)?;

        let socket = rustix::net::socket_with(
            AddressFamily::XDP,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let layout = XdpUmemReg {
            addr: frames.address(),
            len: (FRAMES * frame_len) as u64,
            chunk_size: frame_len as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(&socket, layout)?;
        sockopt::set_xdp_umem_fill_ring_size(&socket, RECEIVE_FRAMES)?;
        sockopt::set_xdp_rx_ring_size(&socket, RECEIVE_FRAMES)?;
        sockopt::set_xdp_tx_ring_size(&socket, TRANSMIT_FRAMES)?;
        sockopt::set_xdp_umem_completion_ring_size(&socket, TRANSMIT_FRAMES)?;
        // An older kernel refuses, and sends fewer.
        let _ = option::set(&socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(VECTOR_SIZE as u32));

        let files = QueueFiles { socket: Fd::new(socket), memory: Fd::new(memory), frame_len };
        let mut queue = Self::map(files, frames)?;
        for index in 0..RECEIVE_FRAMES as usize {
            queue.fill.stage(index, (index * frame_len) as u64);
        }
        queue.fill.produce(RECEIVE_FRAMES as usize);
        let address =
            SocketAddrXdp::new(SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP, interface.index, id);
        let deadline = Instant::now() + REBIND_PATIENCE;
        loop {
            match rustix::net::bind(&queue.files.socket, &address) {
                Err(Errno::BUSY) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                result => return Ok(result.map(|()| queue)?),
            }
        }
    }

    pub fn inherit(files: QueueFiles) -> anyhow::Result<Self> {
        let frames = Mapping::new(files.memory.as_fd(), 0, FRAMES * files.frame_len)?;
        Self::map(files, frames).context("mapping the rings of a bound socket needs Linux 6.4")
    }

    fn map(files: QueueFiles, frames: Mapping) -> io::Result<Self> {
        let (at, fd) = (sockopt::xdp_mmap_offsets(&files.socket)?, files.socket.as_fd());
        Ok(Self {
            fill: Ring::map(fd, xdp::XDP_UMEM_PGOFF_FILL_RING, at.fr)?,
            rx: Ring::map(fd, xdp::XDP_PGOFF_RX_RING, at.rx)?,
            tx: Ring::map(fd, xdp::XDP_PGOFF_TX_RING, at.tx)?,
            completions: Ring::map(fd, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, at.cr)?,
            free: transmit_frames(files.frame_len).collect(),
            staged: 0,
            files,
            frames,
        })
    }

    pub fn unsent(&self) -> usize {
        TRANSMIT_FRAMES as usize - self.free.len()
    }

    pub fn in_flight(&mut self) -> Vec<u64> {
        if self.flush() {
            return Vec::new();
        }
        self.free.sort_unstable();
        transmit_frames(self.files.frame_len)
            .filter(|it| self.free.binary_search(it).is_err())
            .collect()
    }

    /// `frames` are in order.
    pub fn set_in_flight(&mut self, frames: &[u64]) {
        self.free.retain(|free| frames.binary_search(free).is_err());
    }

    pub fn descriptor(&self) -> RawFd {
        self.files.socket.0.as_raw_fd()
    }

    /// Shows `take` up to `limit` frames, and gives them back to the kernel.
    #[inline]
    pub fn receive(&mut self, limit: usize, mut take: impl FnMut(&[u8])) {
        let arrived = self.rx.peek(limit);
        let count = arrived.len();
        if count == 0 {
            return;
        }
        for Frame { address, .. } in arrived.clone() {
            self.frames.prefetch(address);
            self.frames.prefetch(address + CACHE_LINE as u64);
        }
        for (index, Frame { address, len, .. }) in arrived.enumerate() {
            // SAFETY: the frame has come out of the receive ring, and is not yet in the fill ring.
            take(unsafe { self.frames.bytes(address, len as usize) });
            self.fill.stage(index, address);
        }
        self.rx.consume(count);
        self.fill.produce(count);
        if self.fill.needs_wakeup() {
            let _ = rustix::net::recv(&self.files.socket, &mut [0; 0], RecvFlags::DONTWAIT);
        }
    }

    #[inline]
    pub fn transmit(&mut self, bytes: &[u8]) -> Result<(), DropReason> {
        if bytes.len() > self.files.frame_len {
            return Err(DropReason::FrameTooLong);
        }
        if self.free.is_empty() {
            self.flush();
        }
        // The ring has a place for each frame.
        let address = self.free.pop().ok_or(DropReason::UplinkFull)?;
        // SAFETY: a free frame is in none of the kernel's rings.
        unsafe { self.frames.bytes(address, bytes.len()) }.copy_from_slice(bytes);
        self.tx.stage(self.staged, Frame { address, len: bytes.len() as u32, options: 0 });
        self.staged += 1;
        Ok(())
    }

    /// True once every frame has been sent and is free again.
    pub fn flush(&mut self) -> bool {
        if self.free.len() == TRANSMIT_FRAMES as usize {
            return true;
        }
        self.tx.produce(std::mem::take(&mut self.staged));
        // In copy mode a call sends only a few frames, so call for as long as frames complete. The
        // transmit ring's own index is no guide: before Linux 6.17 it lags behind.
        loop {
            if self.tx.needs_wakeup() {
                // A failure leaves the frames in the ring, for the next flush.
                let _ = rustix::net::send(&self.files.socket, &[], SendFlags::DONTWAIT);
            }
            let (before, free) = (self.free.len(), self.free_frames());
            if free == before || free == TRANSMIT_FRAMES as usize {
                return free == TRANSMIT_FRAMES as usize;
            }
        }
    }

    /// How many frames are free to transmit.
    pub fn free_frames(&mut self) -> usize {
        let before = self.free.len();
        self.free.extend(self.completions.peek(TRANSMIT_FRAMES as usize));
        self.completions.consume(self.free.len() - before);
        self.free.len()
    }

    pub fn drops(&self) -> Vec<(&'static str, u64)> {
        let Ok(counts) = sockopt::xdp_statistics(&self.files.socket) else { return Vec::new() };
        vec![
            ("rx-dropped", counts.rx_dropped),
            ("rx-ring-full", counts.rx_ring_full.unwrap_or(0)),
            ("rx-invalid", counts.rx_invalid_descs),
            ("tx-invalid", counts.tx_invalid_descs),
        ]
    }
}

fn transmit_frames(frame_len: usize) -> impl Iterator<Item = u64> {
    (RECEIVE_FRAMES as usize..FRAMES).map(move |index| (index * frame_len) as u64)
}
