//! A guest's memory, by guest-physical address. Every write to it is logged while there is a log.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use serde::{Deserialize, Serialize};

use super::{Fault, log::DirtyLog, pages::Pages, window::Window};
use crate::handover::Fd;

/// As many as QEMU has slots.
pub const MAX_REGIONS: usize = 512;
/// Of all regions together.
pub const MAX_BYTES: u64 = 16 << 40;
/// Up to this many are searched one by one.
const FEW_REGIONS: usize = 8;

/// A region as the front end describes it.
#[derive(Clone, Serialize, Deserialize)]
pub struct RegionEntry {
    pub guest_address: u64,
    pub len: u64,
    pub user_address: u64,
    pub offset: u64,
    pub file: Fd,
}

#[derive(Clone)]
struct Region {
    guest_address: u64,
    /// Where the front end has it mapped; rings are named by these addresses.
    user_address: u64,
    window: Window,
    /// Which pages have arrived, during post-copy.
    pages: Option<Pages>,
}

impl Region {
    #[inline]
    fn offset_of(&self, address: u64) -> Option<usize> {
        let offset = address.wrapping_sub(self.guest_address) as usize;
        (offset < self.window.len()).then_some(offset)
    }

    fn require(&self, offset: usize, len: usize) -> Result<(), Fault> {
        self.pages.as_ref().map_or(Ok(()), |pages| pages.require(offset, len))
    }
}

#[derive(Clone, Default)]
pub struct Memory {
    /// Those whose pages are all there, in the order of their addresses.
    whole: Vec<Region>,
    /// Those that are still arriving by post-copy. The quick paths do not find them.
    arriving: Vec<Region>,
    /// To change a region, a front end removes it and then adds its new form, while the rings run.
    /// So a removed region can be used for a little longer.
    removed: Vec<Region>,
    lost: Arc<AtomicBool>,
}

/// Changing it.
impl Memory {
    pub fn add(&mut self, entry: &RegionEntry, pages: Option<Pages>) -> io::Result<()> {
        let &RegionEntry { guest_address, len, user_address, offset, ref file } = entry;
        if guest_address.max(user_address).checked_add(len).is_none() {
            return Err(io::Error::other("a region wraps round the address space"));
        }
        if self.whole.len() + self.arriving.len() == MAX_REGIONS {
            return Err(io::Error::other(format!("the limit is {MAX_REGIONS} regions of memory")));
        }
        let regions = self.whole.iter().chain(&self.arriving).chain(&self.removed);
        if len.saturating_add(regions.map(|it| it.window.len() as u64).sum()) > MAX_BYTES {
            return Err(io::Error::other(format!(
                "the limit is {} TiB of memory",
                MAX_BYTES >> 40
            )));
        }
        let window = Window::map_marking(file, offset, len, self.lost.clone())?;
        let list = if pages.is_some() { &mut self.arriving } else { &mut self.whole };
        let position = list.partition_point(|other| other.guest_address <= guest_address);
        list.insert(position, Region { guest_address, user_address, window, pages });
        Ok(())
    }

    pub fn remove(&mut self, guest_address: u64) {
        for list in [&mut self.whole, &mut self.arriving] {
            self.removed.extend(list.extract_if(.., |it| it.guest_address == guest_address));
        }
        self.removed.drain(..self.removed.len().saturating_sub(MAX_REGIONS));
    }

    /// Lets go of the regions that have been removed. False if there are none.
    pub fn release_removed(&mut self) -> bool {
        !std::mem::take(&mut self.removed).is_empty()
    }

    /// Every page has arrived.
    pub fn end_postcopy(&mut self) {
        self.whole.append(&mut self.arriving);
        self.whole.iter_mut().chain(&mut self.removed).for_each(|region| region.pages = None);
        self.whole.sort_by_key(|region| region.guest_address);
    }
}

/// Using it.
impl Memory {
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.lost.load(Relaxed)
    }

    #[inline]
    pub fn is_arriving(&self) -> bool {
        !self.arriving.is_empty()
    }

    /// One past the highest address.
    pub fn end(&self) -> u64 {
        let regions = self.whole.iter().chain(&self.arriving);
        regions.map(|region| region.guest_address + region.window.len() as u64).max().unwrap_or(0)
    }

    /// The part of a ring at the front end's address `user_address`, and its guest address.
    pub fn ring_part(
        &self,
        user_address: u64,
        len: usize,
        align: usize,
    ) -> Result<(Window, u64), Fault> {
        let mut regions = self.whole.iter().chain(&self.arriving).chain(self.removed.iter().rev());
        let found = regions.find_map(|region| {
            let offset = user_address.checked_sub(region.user_address)?;
            Some((region, offset, region.window.part(offset as usize, len, align).ok()?))
        });
        let (region, offset, part) = found.ok_or(Fault::RingAddress(user_address))?;
        region.require(offset as usize, len).map(|()| (part, region.guest_address + offset))
    }

    /// The whole region that holds `address`, and the offset in it.
    #[inline]
    pub fn find(&self, address: u64) -> Option<(&Window, usize)> {
        let mut regions = &self.whole[..];
        if regions.len() > FEW_REGIONS {
            regions = self.last_from(address);
        }
        regions.iter().find_map(|region| Some((&region.window, region.offset_of(address)?)))
    }

    /// The last whole region that begins no later than `address`, if there is one.
    #[inline(never)]
    fn last_from(&self, address: u64) -> &[Region] {
        let end = self.whole.partition_point(|region| region.guest_address <= address);
        &self.whole[end.saturating_sub(1)..end]
    }

    /// The same, if that region holds `len` bytes from there on.
    #[inline]
    pub fn find_whole(&self, address: u64, len: usize) -> Option<(&Window, usize)> {
        self.find(address).filter(|(window, offset)| len <= window.len() - offset)
    }

    /// The region of any kind that holds `address`, the offset in it, and how many of the `len`
    /// bytes from there on it has. Those can be touched without waiting.
    #[inline]
    fn reach(&self, address: u64, len: usize) -> Result<(&Window, usize, usize), Fault> {
        match self.find(address) {
            Some((window, offset)) => Ok((window, offset, len.min(window.len() - offset))),
            None => self.reach_others(address, len),
        }
    }

    #[cold]
    fn reach_others(&self, address: u64, len: usize) -> Result<(&Window, usize, usize), Fault> {
        let mut regions = self.arriving.iter().chain(self.removed.iter().rev());
        let found = regions.find_map(|region| Some((region, region.offset_of(address)?)));
        let (region, offset) = found.ok_or(Fault::Address(address))?;
        let len = len.min(region.window.len() - offset);
        region.require(offset, len).map(|()| (&region.window, offset, len))
    }

    /// Fails as a read of these bytes would.
    pub fn require(&self, mut address: u64, mut len: usize) -> Result<(), Fault> {
        while len > 0 {
            let (_, _, reached) = self.reach(address, len)?;
            address = address.wrapping_add(reached as u64);
            len -= reached;
        }
        Ok(())
    }

    /// A buffer may continue from one region into the next.
    #[inline]
    pub fn read(&self, mut address: u64, mut into: &mut [u8]) -> Result<(), Fault> {
        while !into.is_empty() {
            let (window, offset, len) = self.reach(address, into.len())?;
            let (part, rest) = into.split_at_mut(len);
            window.read(offset, part)?;
            (address, into) = (address.wrapping_add(len as u64), rest);
        }
        Ok(())
    }

    #[inline]
    pub fn write(
        &self,
        mut address: u64,
        mut bytes: &[u8],
        mut log: Option<&mut DirtyLog>,
    ) -> Result<(), Fault> {
        while !bytes.is_empty() {
            let (window, offset, len) = self.reach(address, bytes.len())?;
            let (part, rest) = bytes.split_at(len);
            window.write(offset, part)?;
            if let Some(log) = &mut log {
                log.note(address, len)?;
            }
            (address, bytes) = (address.wrapping_add(len as u64), rest);
        }
        Ok(())
    }
}
