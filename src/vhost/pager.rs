//! The process that waits for a guest's pages during post-copy, and the daemon's handle of it.
//!
//! QEMU learns of the pages that are wanted from a userfaultfd (`userfaultfd(2)`). Whoever has one
//! can fill any missing page of the process that made it. So the daemon makes none. Each arriving
//! guest has a pager instead, which has no capability and nothing but that guest's memory.
#![allow(unsafe_code)]

use std::{
    io::{self, Read, Write},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    process::{Child, Command, Stdio},
    ptr,
    time::Duration,
};

use rustix::{
    mm::{MapFlags, ProtFlags, UserfaultfdFlags, mmap, mmap_anonymous, userfaultfd},
    process::Signal,
};

use crate::{
    handover::{Channel, Fd},
    virtio::{
        memory::{MAX_BYTES, RegionEntry},
        pages::Order,
    },
};

const START_TIMEOUT: Duration = Duration::from_secs(5);
/// The largest page, to which a mapping's address and offset are aligned.
const ALIGNMENT: u64 = 1 << 30;
/// The addresses that the pager keeps for regions.
const SPACE: u64 = 2 * MAX_BYTES;

/// Only faults in the program itself are reported, which needs no capability.
const USER_MODE_ONLY: u32 = 1;
const API_VERSION: u64 = 0xaa;
const MISSING_PAGES: u64 = 1;
const API: u32 = 0xc018_aa3f;
const REGISTER: u32 = 0xc020_aa00;

/// The process is killed when this is dropped, which ends its wait and leaves the page missing.
pub struct Pager {
    process: Option<Child>,
    pub userfault: Fd,
    stream: UnixStream,
    free: std::ops::Range<u64>,
}

impl Pager {
    /// Runs this program as `segue pager`, which must call [`serve`].
    pub fn start() -> io::Result<Self> {
        let (stream, far) = UnixStream::pair()?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("segue").arg("pager").env_clear().stdout(Stdio::null());
        let mut process = command.stdin(OwnedFd::from(far)).spawn()?;
        drop(command);
        match Channel::new(stream.try_clone()?, START_TIMEOUT)?.receive::<(Fd, u64)>() {
            Ok((userfault, start)) => {
                let free = start.next_multiple_of(ALIGNMENT)..start + SPACE;
                Ok(Self { process: Some(process), userfault, stream, free })
            }
            Err(error) => process.kill().and(process.wait()).and(Err(error)),
        }
    }

    /// The address that a region gets, and the order to map it there.
    pub fn place(&mut self, region: &RegionEntry) -> io::Result<(u64, Order)> {
        let (address, lead) = (self.free.start, region.offset % ALIGNMENT);
        let len = region.len.saturating_add(lead);
        if len > self.free.end.saturating_sub(address) {
            return Err(io::Error::other("its regions keep changing during post-copy"));
        }
        self.free.start += len.next_multiple_of(ALIGNMENT);
        let (file, offset) = (region.file.clone(), region.offset - lead);
        Ok((address + lead, Order::Map { address, file, offset, len }))
    }

    /// A function that gives an order, and returns when it has been carried out.
    pub fn line(&self) -> io::Result<impl Fn(&Order) -> io::Result<()> + use<>> {
        let stream = self.stream.try_clone()?;
        let channel = Channel::new(stream.try_clone()?, START_TIMEOUT)?;
        stream.set_read_timeout(None)?;
        Ok(move |order: &Order| channel.send(order).and_then(|()| (&stream).read_exact(&mut [0])))
    }
}

impl Drop for Pager {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            // Its mappings may take a while to go.
            let _ = std::thread::Builder::new().spawn(move || process.wait());
        }
    }
}

/// The pager's side. Its standard input is the socket to the daemon.
pub fn serve() -> io::Result<()> {
    super::give_up_privileges()?;
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;

    let flags = UserfaultfdFlags::NONBLOCK | UserfaultfdFlags::from_bits_retain(USER_MODE_ONLY);
    // SAFETY: this process registers only guest memory, and never looks at what it reads there.
    let userfault = Fd::new(unsafe { userfaultfd(flags) }?);
    // SAFETY: this request has three words.
    unsafe { control(&userfault, API, [API_VERSION, 0, 0, 0])? };
    let (access, flags) = (ProtFlags::empty(), MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel chooses addresses that are free.
    let space = unsafe { mmap_anonymous(ptr::null_mut(), SPACE as usize, access, flags)? };

    let mut stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let channel = Channel::new(stream.try_clone()?, START_TIMEOUT)?;
    stream.set_read_timeout(None)?;
    channel.send(&(&userfault, space.addr() as u64))?;
    let at = |address: u64, len: u64| {
        let offset = address.wrapping_sub(space.addr() as u64);
        match offset.checked_add(len).is_some_and(|end| end <= SPACE) {
            true => Ok(space.with_addr(address as usize)),
            false => Err(io::Error::other("an address is outside the guest's space")),
        }
    };
    while let Ok(order) = channel.receive() {
        match order {
            Order::Map { address, file, offset, len } => {
                let len = len.next_multiple_of(rustix::fs::fstatfs(&file)?.f_bsize.max(1) as u64);
                let access = ProtFlags::READ | ProtFlags::WRITE;
                let flags = MapFlags::SHARED | MapFlags::FIXED | MapFlags::NORESERVE;
                // SAFETY: it is a part of `space`, to which there is no reference.
                unsafe { mmap(at(address, len)?, len as usize, access, flags, &file, offset)? };
                // SAFETY: this request has four words.
                unsafe { control(&userfault, REGISTER, [address, len, MISSING_PAGES, 0])? };
            }
            Order::Touch(addresses) => {
                for address in addresses {
                    // SAFETY: it is a byte of `space`. One that is not mapped ends this process.
                    unsafe { at(address, 1)?.cast::<u8>().read_volatile() };
                }
            }
        }
        stream.write_all(&[0])?;
    }
    Ok(())
}

/// # Safety
/// The request must read and write at most four words, and no memory that they point to.
unsafe fn control(userfault: &Fd, request: u32, mut words: [u64; 4]) -> io::Result<()> {
    // SAFETY: the caller has seen to it.
    match unsafe { libc::ioctl(userfault.as_fd().as_raw_fd(), request as _, words.as_mut_ptr()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
