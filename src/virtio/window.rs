//! Bounds-checked access to memory that another process shares and may change at any time.
//!
//! No plain reference to that memory is ever made: bytes are copied, and indices are atomics.
#![allow(unsafe_code)]

use std::{
    io,
    marker::PhantomData,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, AtomicU16, Ordering, compiler_fence},
    },
};

use super::{Fault, mapping::Mapping};
use crate::{cpu, handover::Fd};

/// A range of a shared mapping, which it keeps alive.
#[derive(Clone)]
pub struct Window<K = Arc<Mapping>> {
    start: *mut u8,
    len: usize,
    mapping: K,
}

/// One that is borrowed from another, and costs nothing to make.
pub type Span<'a> = Window<PhantomData<&'a Window>>;

// SAFETY: the pointer refers to a mapping that is not tied to a thread and that `mapping` keeps.
unsafe impl Send for Window {}

impl Window {
    /// Maps `len` bytes of `file` from `offset`.
    pub fn map(file: &Fd, offset: u64, len: u64) -> io::Result<Self> {
        Self::map_marking(file, offset, len, Arc::default())
    }

    /// The same, with a mark of loss that other windows may share.
    pub fn map_marking(
        file: &Fd,
        offset: u64,
        len: u64,
        lost: Arc<AtomicBool>,
    ) -> io::Result<Self> {
        let size = file.0.metadata()?.len();
        let end =
            offset.checked_add(len).filter(|&end| len > 0 && end <= size).ok_or_else(|| {
                let why = format!("{len} bytes at offset {offset} do not fit a file of {size}");
                io::Error::new(io::ErrorKind::UnexpectedEof, why)
            })?;
        // A file of huge pages is mapped, unmapped and replaced only in whole ones.
        let page_len = rustix::fs::fstatfs(file)?.f_bsize.max(1) as u64;
        let first = offset - offset % page_len;
        let mapping = Mapping::new(file, first..end.next_multiple_of(page_len), lost)?;
        let start = mapping.start().wrapping_add((offset - first) as usize);
        Ok(Self { start, len: len as usize, mapping: Arc::new(mapping) })
    }

    /// Its file has been truncated, and it no longer shares anything.
    #[inline]
    pub fn is_lost(&self) -> bool {
        self.mapping.is_lost()
    }

    pub fn part(&self, offset: usize, len: usize, align: usize) -> Result<Self, Fault> {
        Ok(Self { start: self.at(offset, len, align)?, len, mapping: self.mapping.clone() })
    }

    #[inline(always)]
    pub fn span(&self, offset: usize, len: usize) -> Result<Span<'_>, Fault> {
        Ok(Window { start: self.at(offset, len, 1)?, len, mapping: PhantomData })
    }
}

impl<K> Window<K> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        (self.start, self.len) == (other.start, other.len)
    }

    #[inline(always)]
    pub fn prefetch(&self, offset: usize, to_write: bool) {
        let address = self.start.wrapping_add(offset);
        if to_write { cpu::prefetch_to_write(address) } else { cpu::prefetch(address) }
    }

    #[inline]
    fn at(&self, offset: usize, len: usize, align: usize) -> Result<*mut u8, Fault> {
        let pointer = self.start.wrapping_add(offset);
        let fits = offset <= self.len && len <= self.len - offset;
        if fits && pointer.addr().is_multiple_of(align) { Ok(pointer) } else { Err(Fault::Bounds) }
    }

    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) -> Result<(), Fault> {
        let from = self.at(offset, into.len(), 1)?;
        // SAFETY: `at` checked the range, and `into` is private memory, so they do not overlap.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) };
        // What is checked and what is used must be this one copy, never a second read.
        compiler_fence(Ordering::SeqCst);
        Ok(())
    }

    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Result<(), Fault> {
        let to = self.at(offset, bytes.len(), 1)?;
        // SAFETY: `at` checked the range, and `bytes` is private memory, so they do not overlap.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) };
        Ok(())
    }

    /// Reads a little-endian number at any alignment, exactly once.
    #[inline(always)]
    pub fn u64_at(&self, offset: usize) -> Result<u64, Fault> {
        #[repr(C, packed)]
        struct Unaligned(u64);
        // SAFETY: `at` checked the range, and any bytes are a number.
        Ok(u64::from_le(unsafe { self.at(offset, 8, 1)?.cast::<Unaligned>().read_volatile() }.0))
    }

    /// Writes one only if that changes something, so that the other side's cache keeps the line.
    #[inline(always)]
    pub fn update(&self, offset: usize, value: u64) -> Result<(), Fault> {
        if self.u64_at(offset)? == value {
            Ok(())
        } else {
            self.write(offset, &value.to_le_bytes())
        }
    }

    /// Copies `len` bytes from `other_offset` in another window, or in this one.
    #[inline]
    pub fn copy(
        &self,
        offset: usize,
        other: &Window,
        other_offset: usize,
        len: usize,
    ) -> Result<(), Fault> {
        let (from, to) = (other.at(other_offset, len, 1)?, self.at(offset, len, 1)?);
        // SAFETY: `at` checked both ranges, and they may overlap.
        unsafe { ptr::copy(from, to, len) };
        Ok(())
    }

    #[inline]
    pub fn u8_at(&self, offset: usize) -> Result<&AtomicU8, Fault> {
        // SAFETY: `at` checked the range, and the mapping lives as long as `self`.
        Ok(unsafe { AtomicU8::from_ptr(self.at(offset, 1, 1)?) })
    }

    #[inline]
    pub fn u16_at(&self, offset: usize) -> Result<&AtomicU16, Fault> {
        // SAFETY: `at` checked range and alignment, and the mapping lives as long as `self`.
        Ok(unsafe { AtomicU16::from_ptr(self.at(offset, 2, 2)?.cast()) })
    }
}
