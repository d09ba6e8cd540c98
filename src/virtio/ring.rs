//! The device's side of a running split virtqueue (VIRTIO 1.2, section 2.7).
//!
//! Buffers are used in the order they were made available, and none is in flight between
//! vectors. So a front end that lost its back end can resume from the used index.

use std::sync::atomic::{Ordering, fence};

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use virtio_bindings::virtio_ring::{
    VRING_AVAIL_F_NO_INTERRUPT, VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE,
    VRING_USED_F_NO_NOTIFY,
};

use super::{Fault, frames::HEADER_LEN, log::DirtyLog, memory::Memory, window::Window};
use crate::cpu::CACHE_LINE;

/// The most descriptors that one frame may take.
pub const MAX_DESCRIPTORS: usize = 1024;

/// How many buffers are looked up at once, so that their cache misses overlap.
const LOOK_AHEAD: usize = 32;
const DESCRIPTOR_LEN: usize = 16;
const FLAGS_AT: usize = 0;
const INDEX_AT: usize = 2;
const ENTRIES_AT: usize = 4;

/// Where a ring is, in the front end's address space.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Addresses {
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    /// The guest address at which writes to the used ring are logged.
    pub log: Option<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct RingFeatures {
    pub event_index: bool,
    pub indirect: bool,
}

struct Parts {
    descriptors: Window,
    available: Window,
    used: Window,
    used_address: u64,
}

impl Parts {
    fn map(size: u16, at: Addresses, memory: &Memory) -> Result<Self, Fault> {
        let size = usize::from(size);
        let (descriptors, _) = memory.ring_part(at.descriptors, DESCRIPTOR_LEN * size, 16)?;
        let (available, _) = memory.ring_part(at.available, ENTRIES_AT + 2 * size + 2, 2)?;
        let (used, used_address) = memory.ring_part(at.used, ENTRIES_AT + 8 * size + 2, 4)?;
        Ok(Self { descriptors, available, used, used_address })
    }
}

/// An available buffer.
#[derive(Clone, Copy)]
pub struct Buffer {
    pub head: u16,
    pub address: u64,
    /// Zero, unless the buffer is a single descriptor of the right direction.
    pub len: u32,
}

struct Descriptor {
    address: u64,
    len: u32,
    flags: u32,
    next: u16,
}

impl Descriptor {
    #[inline(always)]
    fn new(address: u64, rest: u64) -> Self {
        Self {
            address,
            len: rest as u32,
            flags: u32::from((rest >> 32) as u16),
            next: (rest >> 48) as u16,
        }
    }
}

pub struct Ring {
    parts: Parts,
    addresses: Addresses,
    size: u16,
    features: RingFeatures,
    next_available: u16,
    /// The guest's available index, when it was last read.
    known_available: u16,
    /// The buffers from the available index `ahead_from` on.
    ahead: ArrayVec<Buffer, LOOK_AHEAD>,
    ahead_from: u16,
    next_used: u16,
    published: u16,
    /// The guest may have been asked to kick.
    armed: bool,
}

impl Ring {
    /// `size` is a power of two.
    pub fn start(
        size: u16,
        base: u16,
        addresses: Addresses,
        features: RingFeatures,
        memory: &Memory,
    ) -> Result<Self, Fault> {
        let parts = Parts::map(size, addresses, memory)?;
        let used = load(&parts.used, INDEX_AT)?;
        Ok(Self {
            parts,
            addresses,
            size,
            features,
            next_available: base,
            known_available: base,
            ahead: ArrayVec::new(),
            ahead_from: base,
            next_used: used,
            published: used,
            armed: true,
        })
    }

    /// Goes on from `base`, where another process has left off.
    pub fn restart(&mut self, base: u16, memory: &Memory) -> Result<(), Fault> {
        Self::start(self.size, base, self.addresses, self.features, memory).map(|it| *self = it)
    }

    /// Goes on after the last buffer that has been given back, where a daemon has died. That may not
    /// have logged its last write.
    pub fn recover(&mut self, memory: &Memory, log: Option<&mut DirtyLog>) -> Result<(), Fault> {
        self.restart(load(&self.parts.used, INDEX_AT)?, memory)?;
        self.log_used(log)
    }

    pub fn remap(&mut self, memory: &Memory) -> Result<(), Fault> {
        self.parts = Parts::map(self.size, self.addresses, memory)?;
        Ok(())
    }

    pub fn log_at(&mut self, address: Option<u64>) {
        self.addresses.log = address;
    }

    pub fn size(&self) -> u16 {
        self.size
    }

    pub fn next_available(&self) -> u16 {
        self.next_available
    }

    /// The guest has never written to it, as far as this process can see.
    pub fn is_blank(&self) -> bool {
        load(&self.parts.available, INDEX_AT) == Ok(0) && self.parts.descriptors.u64_at(0) == Ok(0)
    }

    fn slot(&self, index: u16) -> usize {
        usize::from(index & (self.size - 1))
    }

    /// The head of the available buffer that is `ahead` places after the next one.
    #[inline]
    pub fn peek(&mut self, ahead: u16) -> Result<Option<u16>, Fault> {
        if self.known_available.wrapping_sub(self.next_available) <= ahead {
            let index = load(&self.parts.available, INDEX_AT)?;
            let waiting = index.wrapping_sub(self.next_available);
            if waiting > self.size {
                return Err(Fault::AvailableIndex(waiting));
            }
            self.known_available = index;
            if waiting <= ahead {
                return Ok(None);
            }
        }
        let slot = self.slot(self.next_available.wrapping_add(ahead));
        load(&self.parts.available, ENTRIES_AT + 2 * slot).map(Some)
    }

    /// The next available buffer.
    #[inline(always)]
    pub fn next(&mut self, writable: bool, memory: &Memory) -> Result<Option<Buffer>, Fault> {
        match self.ahead.get(usize::from(self.next_available.wrapping_sub(self.ahead_from))) {
            Some(&buffer) => Ok(Some(buffer)),
            None => self.look_ahead(writable, memory).map(|()| self.ahead.first().copied()),
        }
    }

    #[inline(never)]
    fn look_ahead(&mut self, writable: bool, memory: &Memory) -> Result<(), Fault> {
        self.ahead.clear();
        self.ahead_from = self.next_available;
        self.peek(0)?;
        let direction = if writable { VRING_DESC_F_WRITE } else { 0 };
        let waiting = self.known_available.wrapping_sub(self.next_available);
        let table = &self.parts.descriptors;
        for ahead in 0..waiting.min(LOOK_AHEAD as u16) {
            let slot = self.slot(self.next_available.wrapping_add(ahead));
            let head = load(&self.parts.available, ENTRIES_AT + 2 * slot)?;
            table.prefetch(usize::from(head) * DESCRIPTOR_LEN, false);
            self.ahead.push(Buffer { head, address: 0, len: 0 });
        }
        for buffer in &mut self.ahead {
            // `walk` reports a head that is out of range, when its turn has come.
            let Ok(entry) = table.span(usize::from(buffer.head) * DESCRIPTOR_LEN, DESCRIPTOR_LEN)
            else {
                continue;
            };
            let Descriptor { address, len, flags, .. } =
                Descriptor::new(entry.u64_at(0)?, entry.u64_at(8)?);
            if flags == direction
                && let Some((window, offset)) = memory.find(address)
            {
                (buffer.address, buffer.len) = (address, len);
                // The virtio-net header seldom changes, and may have a line to itself.
                window.prefetch(offset, false);
                window.prefetch(offset + HEADER_LEN, writable);
                window.prefetch(offset + HEADER_LEN + CACHE_LINE, writable);
            }
        }
        Ok(())
    }

    /// Calls `visit` with the address and length of each part of the buffer at `head`. Returns how
    /// many of the ring's own descriptors it takes.
    #[inline]
    pub fn walk(
        &self,
        head: u16,
        writable: bool,
        memory: &Memory,
        mut visit: impl FnMut(u64, usize) -> Result<(), Fault>,
    ) -> Result<usize, Fault> {
        let (mut index, mut entries) = (head, usize::from(self.size));
        let (mut indirect_table, mut own) = (None::<u64>, 0);
        for _ in 0..=MAX_DESCRIPTORS {
            if usize::from(index) >= entries {
                return Err(Fault::DescriptorIndex(index));
            }
            let mut bytes = [0; DESCRIPTOR_LEN];
            let offset = usize::from(index) * DESCRIPTOR_LEN;
            match indirect_table {
                Some(table) => memory.read(table.wrapping_add(offset as u64), &mut bytes)?,
                None => {
                    self.parts.descriptors.read(offset, &mut bytes)?;
                    own += 1;
                }
            }
            let bits = u128::from_le_bytes(bytes);
            let Descriptor { address, len, flags, next } =
                Descriptor::new(bits as u64, (bits >> 64) as u64);
            let len = len as usize;
            if flags & VRING_DESC_F_INDIRECT != 0 {
                let well_formed = len > 0 && len.is_multiple_of(DESCRIPTOR_LEN);
                if !well_formed || !self.features.indirect || indirect_table.is_some() {
                    return Err(Fault::Indirect);
                }
                (indirect_table, index, entries) = (Some(address), 0, len / DESCRIPTOR_LEN);
                continue;
            }
            if (flags & VRING_DESC_F_WRITE != 0) != writable {
                return Err(Fault::Direction);
            }
            visit(address, len)?;
            if flags & VRING_DESC_F_NEXT == 0 {
                return Ok(own);
            }
            index = next;
        }
        Err(Fault::ChainTooLong)
    }

    /// Takes the next available buffer, whose head is `head`, and puts it in the used ring.
    #[inline]
    pub fn complete(&mut self, head: u16, written: usize) -> Result<(), Fault> {
        let entry = u64::from(head) | (written as u64) << 32;
        self.parts.used.update(ENTRIES_AT + 8 * self.slot(self.next_used), entry)?;
        self.next_used = self.next_used.wrapping_add(1);
        self.next_available = self.next_available.wrapping_add(1);
        Ok(())
    }

    #[inline]
    fn is_published(&self) -> bool {
        self.published == self.next_used
    }

    /// Shows the guest what has been completed. True if it wants an interrupt for that.
    pub fn publish(&mut self, log: Option<&mut DirtyLog>) -> Result<bool, Fault> {
        if self.is_published() {
            return Ok(false);
        }
        let (old, new) = (std::mem::replace(&mut self.published, self.next_used), self.next_used);
        store(&self.parts.used, INDEX_AT, new)?;
        // A ring that is being served needs no kicks. An event index goes stale by itself.
        if std::mem::take(&mut self.armed) && !self.features.event_index {
            store(&self.parts.used, FLAGS_AT, VRING_USED_F_NO_NOTIFY as u16)?;
        }
        self.log_used(log)?;

        // The index must be visible before the guest's wish is read, or both sides may sleep.
        fence(Ordering::SeqCst);
        if self.features.event_index {
            let event = load(&self.parts.available, ENTRIES_AT + 2 * usize::from(self.size))?;
            Ok(new.wrapping_sub(event).wrapping_sub(1) < new.wrapping_sub(old))
        } else {
            Ok(u32::from(load(&self.parts.available, FLAGS_AT)?) & VRING_AVAIL_F_NO_INTERRUPT == 0)
        }
    }

    /// Asks for a kick when more buffers are available than were last seen. False if they are.
    pub fn arm(&mut self, log: Option<&mut DirtyLog>) -> Result<bool, Fault> {
        if self.features.event_index {
            store(&self.parts.used, ENTRIES_AT + 8 * usize::from(self.size), self.known_available)?;
        } else {
            store(&self.parts.used, FLAGS_AT, 0)?;
        }
        self.armed = true;
        self.log_used(log)?;
        fence(Ordering::SeqCst);
        Ok(load(&self.parts.available, INDEX_AT)? == self.known_available)
    }

    fn log_used(&self, log: Option<&mut DirtyLog>) -> Result<(), Fault> {
        let address = self.addresses.log.unwrap_or(self.parts.used_address);
        log.map_or(Ok(()), |log| log.note(address, self.parts.used.len()).and(log.commit()))
    }
}

#[inline]
fn load(window: &Window, offset: usize) -> Result<u16, Fault> {
    Ok(u16::from_le(window.u16_at(offset)?.load(Ordering::Acquire)))
}

#[inline]
fn store(window: &Window, offset: usize, value: u16) -> Result<(), Fault> {
    window.u16_at(offset).map(|field| field.store(value.to_le(), Ordering::Release))
}
