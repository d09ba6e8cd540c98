//! A guest's memory, by guest-physical address. Every write to it is logged while there is a log.

use std::io;

use serde::{Deserialize, Serialize};

use super::{Fault, log::DirtyLog, window::Window};
use crate::handover::Fd;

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
}

#[derive(Clone, Default)]
pub struct Memory(Vec<Region>);

impl Memory {
    pub fn map(table: &[RegionEntry]) -> io::Result<Self> {
        let region = |&RegionEntry { guest_address, len, user_address, offset, ref file }| {
            if guest_address.max(user_address).checked_add(len).is_none() {
                return Err(io::Error::other("a region wraps round the address space"));
            }
            Ok(Region { guest_address, user_address, window: Window::map(file, offset, len)? })
        };
        table.iter().map(region).collect::<io::Result<_>>().map(Self)
    }

    #[inline]
    pub fn is_lost(&self) -> bool {
        self.0.iter().any(|region| region.window.is_lost())
    }

    /// One past the highest address.
    pub fn end(&self) -> u64 {
        let ends = self
            .0
            .iter()
            .map(|region| region.guest_address.saturating_add(region.window.len() as u64));
        ends.max().unwrap_or(0)
    }

    /// The part of a ring at the front end's address `user_address`, and its guest address.
    pub fn ring_part(
        &self,
        user_address: u64,
        len: usize,
        align: usize,
    ) -> Result<(Window, u64), Fault> {
        let found = self.0.iter().find_map(|region| {
            let offset = user_address.checked_sub(region.user_address)?;
            let part = region.window.part(offset as usize, len, align).ok()?;
            Some((part, region.guest_address.checked_add(offset)?))
        });
        found.ok_or(Fault::RingAddress(user_address))
    }

    /// The region that holds `address`, and the offset in it.
    #[inline]
    pub fn find(&self, address: u64) -> Result<(&Window, usize), Fault> {
        for region in &self.0 {
            let offset = address.wrapping_sub(region.guest_address) as usize;
            if offset < region.window.len() {
                return Ok((&region.window, offset));
            }
        }
        Err(Fault::Address(address))
    }

    /// The same, if that region holds `len` bytes from there on.
    #[inline]
    pub fn find_whole(&self, address: u64, len: usize) -> Option<(&Window, usize)> {
        self.find(address).ok().filter(|(window, offset)| len <= window.len() - offset)
    }

    /// A buffer may continue from one region into the next.
    #[inline]
    pub fn read(&self, mut address: u64, mut into: &mut [u8]) -> Result<(), Fault> {
        while !into.is_empty() {
            let (window, offset) = self.find(address)?;
            let (part, rest) = into.split_at_mut(into.len().min(window.len() - offset));
            window.read(offset, part)?;
            (address, into) = (address.wrapping_add(part.len() as u64), rest);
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
            let (window, offset) = self.find(address)?;
            let (part, rest) = bytes.split_at(bytes.len().min(window.len() - offset));
            window.write(offset, part)?;
            if let Some(log) = &mut log {
                log.note(address, part.len())?;
            }
            (address, bytes) = (address.wrapping_add(part.len() as u64), rest);
        }
        Ok(())
    }
}
