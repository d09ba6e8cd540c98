//! The file in which a NIC's connections live. It outlasts the daemon, so neither a crash nor an upgrade
//! has anything to save.
//!
//! The file has the size of the largest table, and memory only for the part that is in use.
#![allow(unsafe_code)]

use std::{fs::File, io, mem::offset_of, ops::Range, os::unix::fs::OpenOptionsExt, path::Path};

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, fallocate};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::entry::{Entry, FORMAT};

pub const MAX_ENTRIES: usize = 1 << 20;
/// The most buckets for each entry that there is memory for.
pub const BUCKETS_PER_ENTRY: usize = 4;
/// Memory is taken and given back for this many entries at a time, which is whole pages.
const STEP: usize = 256;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    format: u32,
    pub len: u32,
    /// The entries that there is memory for.
    pub reserved: u32,
    pub buckets: u32,
    pub secret: [u64; 6],
    /// The last move that has brought the VM here, and its [`Arrival`](super::Arrival).
    pub move_id: u64,
    pub arrival: u64,
    _rest_of_page: [u64; 502],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Contents {
    pub header: Header,
    /// The number of each bucket's first entry, from 1.
    pub heads: [u32; BUCKETS_PER_ENTRY * MAX_ENTRIES],
    pub entries: [Entry; MAX_ENTRIES],
}

pub struct TableFile {
    file: File,
    map: MmapMut,
}

impl TableFile {
    /// A file that exists is not written to. One of another format is an error.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let file =
            options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        if file.metadata()?.len() == 0 {
            file.set_len(size_of::<Contents>() as u64)?;
        }
        let other_format = || io::Error::new(io::ErrorKind::InvalidData, "it has another format");
        if file.metadata()?.len() != size_of::<Contents>() as u64 {
            return Err(other_format());
        }
        fallocate(&file, FallocateFlags::empty(), 0, size_of::<Header>() as u64)?;
        // SAFETY: Only the daemon's user can open the file. In an upgrade two processes have it, and the new one
        // writes nothing until the old one has halted. Any bytes are valid contents.
        let map = unsafe { MmapMut::map_mut(&file)? };
        let mut opened = Self { file, map };
        match opened.get().header.format {
            FORMAT => {}
            0 => {
                opened.reserve(STEP)?;
                let header = &mut opened.get_mut().header;
                header.secret = zerocopy::transmute!(segue_api::random::<48>()?);
                (header.buckets, header.format) = (1, FORMAT);
            }
            _ => return Err(other_format()),
        }
        Ok(opened)
    }

    #[inline(always)]
    pub fn get(&self) -> &Contents {
        Contents::ref_from_bytes(&self.map).expect("the mapping has this size")
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> &mut Contents {
        Contents::mut_from_bytes(&mut self.map).expect("the mapping has this size")
    }

    /// Makes sure of the memory for `count` entries. A page that a full file system refused later would kill the daemon.
    pub fn reserve(&mut self, count: usize) -> io::Result<()> {
        let (old, new) = (self.get().header.reserved as usize, count.next_multiple_of(STEP));
        if new > old {
            self.allocate(FallocateFlags::empty(), old..new)?;
            self.get_mut().header.reserved = new as u32;
        }
        Ok(())
    }

    /// Gives back most of the memory beyond `count` entries.
    pub fn release(&mut self, count: usize) {
        let (old, new) = (self.get().header.reserved as usize, count.next_multiple_of(STEP) + STEP);
        if old > new {
            self.get_mut().header.reserved = new as u32;
            // A file system that cannot do it only keeps the memory.
            let _ = self.allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, new..old);
        }
    }

    fn allocate(&self, how: FallocateFlags, entries: Range<usize>) -> io::Result<()> {
        let parts = [
            (offset_of!(Contents, heads), 4 * BUCKETS_PER_ENTRY),
            (offset_of!(Contents, entries), size_of::<Entry>()),
        ];
        for (start, each) in parts {
            fallocate(
                &self.file,
                how,
                (start + entries.start * each) as u64,
                (entries.len() * each) as u64,
            )?;
        }
        Ok(())
    }
}
