//! One AF_XDP socket with its own buffers.
//!
//! Every buffer has one owner at a time: the kernel (fill, receive, transmit and completion
//! rings), or this type (peeked at, free or staged). Only the latter are read or written.
#![allow(unsafe_code)]

use std::{
    os::fd::AsFd,
    time::{Duration, Instant},
};

use anyhow::Context;
use rustix::{
    fs::{MemfdFlags, ftruncate, memfd_create},
    io::{Errno, Result as OsResult},
    net::{
        AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt,
        xdp::{
            self, SocketAddrXdp, SocketAddrXdpFlags, XdpDescOptions, XdpUmemReg, XdpUmemRegFlags,
        },
    },
};
use serde::{Deserialize, Serialize};

use super::{
    layout::{Layout, TRANSMIT_BUFFERS},
    rings::{Descriptor, Mapping, Ring},
};
use crate::{
    cpu::CACHE_LINE,
    graph::{DropReason, VECTOR_SIZE},
    handover::Fd,
    kernel::option,
};

/// The kernel frees a closed socket's queue a little later.
const REBIND_TIMEOUT: Duration = Duration::from_secs(3);
/// The socket option, since Linux 6.17, for how many frames one call sends in copy mode.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// In copy mode a frame counts against the socket's send buffer until the NIC has sent it.
const SEND_BUFFER: usize = 4 << 20;
/// The frame goes on in the next buffer.
const CONTINUED: u32 = XdpDescOptions::XDP_PKT_CONTD.bits();
/// No kernel spreads a frame over more.
const MAX_BUFFERS_OF_FRAME: usize = 64;

/// What another process needs to serve the same queue.
#[derive(Clone, Serialize, Deserialize)]
pub struct QueueFiles {
    pub socket: Fd,
    memory: Fd,
    pub layout: Layout,
    transmit_buffers: usize,
}

impl QueueFiles {
    pub fn memory_len(&self) -> usize {
        (self.layout.receive_buffers + self.transmit_buffers) * self.layout.buffer_len
    }

    /// Of the receive and fill rings, and of the other two.
    fn ring_sizes(&self) -> [u32; 2] {
        [self.layout.receive_buffers, self.transmit_buffers].map(|it| it.next_power_of_two() as u32)
    }

    fn transmit_addresses(&self) -> impl Iterator<Item = u64> + use<> {
        let Layout { buffer_len, receive_buffers, .. } = self.layout;
        (0..self.transmit_buffers).map(move |index| ((receive_buffers + index) * buffer_len) as u64)
    }
}

pub struct Queue {
    pub files: QueueFiles,
    buffers: Mapping,
    fill: Ring<u64>,
    rx: Ring<Descriptor>,
    tx: Ring<Descriptor>,
    completions: Ring<u64>,
    free: Vec<u64>,
    /// Buffers in the transmit ring that the kernel cannot see yet.
    staged: usize,
    /// Where a frame of several buffers is put together.
    joined: Vec<u8>,
    /// Frames that the NIC would not send.
    dropped: u64,
}

impl Queue {
    pub fn bind(
        (interface, id): (u32, u32),
        layout: Layout,
        transmits: bool,
        must_copy: bool,
    ) -> OsResult<Self> {
        let (family, kind) = (AddressFamily::XDP, SocketType::RAW);
        let files = QueueFiles {
            socket: Fd::new(rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?),
            memory: Fd::new(memfd_create("segue-frames", MemfdFlags::CLOEXEC)?),
            layout,
            transmit_buffers: if transmits { TRANSMIT_BUFFERS } else { 0 },
        };
        ftruncate(&files.memory, files.memory_len() as u64)?;
        let buffers = Mapping::new(files.memory.as_fd(), 0, files.memory_len())?;

        let socket = &files.socket;
        let memory = XdpUmemReg {
            addr: buffers.address(),
            len: files.memory_len() as u64,
            chunk_size: layout.buffer_len as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(socket, memory)?;
        let [receive_size, transmit_size] = files.ring_sizes();
        sockopt::set_xdp_umem_fill_ring_size(socket, receive_size)?;
        sockopt::set_xdp_rx_ring_size(socket, receive_size)?;
        sockopt::set_xdp_tx_ring_size(socket, transmit_size)?;
        sockopt::set_xdp_umem_completion_ring_size(socket, transmit_size)?;
        sockopt::set_socket_send_buffer_size_force(socket, SEND_BUFFER)?;
        // An older kernel refuses, and sends fewer.
        let _ = option::set(socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(VECTOR_SIZE as u32));

        let mut queue = Self::map(files, buffers)?;
        for index in 0..layout.receive_buffers {
            queue.fill.stage(index, (index * layout.buffer_len) as u64);
        }
        queue.fill.produce(layout.receive_buffers);
        let mut flags = SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP;
        flags.set(SocketAddrXdpFlags::XDP_COPY, must_copy);
        flags.set(SocketAddrXdpFlags::XDP_USE_SG, layout.is_multi_buffer);
        let deadline = Instant::now() + REBIND_TIMEOUT;
        loop {
            match rustix::net::bind(&queue.files.socket, &SocketAddrXdp::new(flags, interface, id))
            {
                Err(Errno::BUSY) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                result => return result.map(|()| queue),
            }
        }
    }

    pub fn inherit(files: QueueFiles) -> anyhow::Result<Self> {
        let buffers = Mapping::new(files.memory.as_fd(), 0, files.memory_len())?;
        Self::map(files, buffers).context("mapping the rings of a bound socket needs Linux 6.4")
    }

    fn map(files: QueueFiles, buffers: Mapping) -> OsResult<Self> {
        let (at, fd) = (sockopt::xdp_mmap_offsets(&files.socket)?, files.socket.as_fd());
        let [receive_size, transmit_size] = files.ring_sizes();
        // SAFETY: each ring gets the kernel's own offsets, and the size that it was made with.
        let (fill, rx, tx, completions) = unsafe {
            (
                Ring::map(fd, xdp::XDP_UMEM_PGOFF_FILL_RING, at.fr, receive_size)?,
                Ring::map(fd, xdp::XDP_PGOFF_RX_RING, at.rx, receive_size)?,
                Ring::map(fd, xdp::XDP_PGOFF_TX_RING, at.tx, transmit_size)?,
                Ring::map(fd, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, at.cr, transmit_size)?,
            )
        };
        Ok(Self {
            fill,
            rx,
            tx,
            completions,
            free: files.transmit_addresses().collect(),
            staged: 0,
            joined: Vec::with_capacity(files.layout.capacity()),
            dropped: 0,
            files,
            buffers,
        })
    }

    pub fn transmits(&self) -> bool {
        self.files.transmit_buffers > 0
    }

    pub fn unsent(&self) -> usize {
        self.files.transmit_buffers - self.free.len()
    }

    pub fn in_flight(&mut self) -> Vec<u64> {
        if self.flush() {
            return Vec::new();
        }
        self.free.sort_unstable();
        self.files.transmit_addresses().filter(|it| self.free.binary_search(it).is_err()).collect()
    }

    /// `buffers` are in order.
    pub fn set_in_flight(&mut self, buffers: &[u64]) {
        self.free.retain(|free| buffers.binary_search(free).is_err());
    }

    /// The frames that wait to be read, and to be sent.
    pub fn left_in_rings(&self) -> (u64, u64) {
        let frames = |ring: &Ring<Descriptor>| {
            ring.peek(usize::MAX).filter(|it| it.options & CONTINUED == 0).count() as u64
        };
        (frames(&self.rx), frames(&self.tx))
    }

    /// Shows `take` up to `limit` frames, and gives their buffers back to the kernel. A frame is
    /// never left half read, so another process can carry on at any time.
    #[inline]
    pub fn receive(&mut self, limit: usize, mut take: impl FnMut(&mut [u8])) {
        let spare = if self.files.layout.is_multi_buffer { MAX_BUFFERS_OF_FRAME } else { 0 };
        let arrived = self.rx.peek(limit + spare);
        if arrived.len() == 0 || limit == 0 {
            return;
        }
        for Descriptor { address, .. } in arrived.clone() {
            self.buffers.prefetch(address);
            self.buffers.prefetch(address + CACHE_LINE as u64);
        }
        let (mut frames, mut read) = (0, 0);
        self.joined.clear();
        for (index, Descriptor { address, len, options }) in arrived.enumerate() {
            // SAFETY: the buffer has come out of the receive ring, and is not yet in the fill ring.
            let mut frame = unsafe { self.buffers.bytes(address, len as usize) };
            self.fill.stage(index, address);
            if options & CONTINUED != 0 {
                self.joined.extend_from_slice(frame);
                continue;
            }
            if index > read {
                self.joined.extend_from_slice(frame);
                frame = &mut self.joined;
            }
            take(frame);
            self.joined.clear();
            read = index + 1;
            frames += 1;
            if frames == limit {
                break;
            }
        }
        self.rx.consume(read);
        self.fill.produce(read);
        if self.fill.needs_wakeup() {
            let _ = rustix::net::recv(&self.files.socket, &mut [0; 0], RecvFlags::DONTWAIT);
        }
    }

    #[inline]
    pub fn transmit(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        if frame.len() > self.files.layout.buffer_len {
            return self.transmit_in_parts(frame);
        }
        self.make_room(1)?;
        self.stage(frame, 0);
        Ok(())
    }

    #[inline(never)]
    fn transmit_in_parts(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        if frame.len() > self.files.layout.capacity() {
            return Err(DropReason::FRAME_TOO_LONG);
        }
        let parts = frame.chunks(self.files.layout.buffer_len);
        let count = parts.len();
        self.make_room(count)?;
        for (number, part) in (1..).zip(parts) {
            self.stage(part, if number < count { CONTINUED } else { 0 });
        }
        Ok(())
    }

    #[inline]
    fn make_room(&mut self, buffers: usize) -> Result<(), DropReason> {
        if self.free.len() < buffers {
            self.flush();
        }
        if self.free.len() < buffers { Err(DropReason::UPLINK_FULL) } else { Ok(()) }
    }

    /// The ring has a place for each buffer.
    #[inline]
    fn stage(&mut self, bytes: &[u8], options: u32) {
        let Some(address) = self.free.pop() else { return };
        // SAFETY: a free buffer is in none of the kernel's rings.
        unsafe { self.buffers.bytes(address, bytes.len()) }.copy_from_slice(bytes);
        self.tx.stage(self.staged, Descriptor { address, len: bytes.len() as u32, options });
        self.staged += 1;
    }

    /// True once every frame has been sent and its buffers are free again.
    pub fn flush(&mut self) -> bool {
        if self.unsent() == 0 {
            return true;
        }
        self.tx.produce(std::mem::take(&mut self.staged));
        // In copy mode a call sends only a few frames, so call for as long as frames complete. The
        // transmit ring's own index is no guide: before Linux 6.17 it lags behind.
        loop {
            // Any other failure leaves the frames in the ring, for the next flush.
            if self.tx.needs_wakeup()
                && rustix::net::send(&self.files.socket, &[], SendFlags::DONTWAIT)
                    == Err(Errno::BUSY)
            {
                self.dropped += 1;
            }
            let before = self.free.len();
            if self.free_buffers() == before || self.unsent() == 0 {
                return self.unsent() == 0;
            }
        }
    }

    /// How many frames the NIC has refused since the last call.
    #[inline]
    pub fn take_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.dropped)
    }

    /// How many buffers are free to transmit.
    pub fn free_buffers(&mut self) -> usize {
        let before = self.free.len();
        self.free.extend(self.completions.peek(TRANSMIT_BUFFERS));
        self.completions.consume(self.free.len() - before);
        self.free.len()
    }
}
