//! A mapping of a file that another process may shorten at any time.
//!
//! Touching a page that is gone raises SIGBUS. The handler then puts zeroed memory in the place of
//! the whole mapping, so the access goes on, and marks the mapping as lost.
#![allow(unsafe_code)]

use std::{
    collections::BTreeMap,
    ffi::{c_int, c_void},
    io,
    ops::Range,
    ptr,
    sync::{
        Arc, Mutex, MutexGuard, Once, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};
use vm_memory::{FileOffset, MmapRegion};

use crate::handover::Fd;

const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// The length and the mark of each mapping, by its address.
type Mappings = BTreeMap<usize, (usize, Arc<AtomicBool>)>;

/// The handler can take this lock, for no thread touches a mapping while it has it.
fn mappings() -> MutexGuard<'static, Mappings> {
    static ALL: Mutex<Mappings> = Mutex::new(BTreeMap::new());
    ALL.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Mapping {
    region: MmapRegion,
    lost: Arc<AtomicBool>,
}

impl Mapping {
    /// Some whole pages of `file`. `lost` is set if they stop being that file's.
    pub fn new(file: &Fd, bytes: Range<u64>, lost: Arc<AtomicBool>) -> io::Result<Self> {
        catch_bus_errors();
        let len = (bytes.end - bytes.start) as usize;
        let file = FileOffset::from_arc(file.0.clone(), bytes.start);
        let region = MmapRegion::from_file(file, len).map_err(io::Error::other)?;
        let start = region.as_ptr();
        mappings().insert(start.expose_provenance(), (len, lost.clone()));
        let mapping = Self { region, lost };
        // SAFETY: this only keeps a guest's secrets out of a core dump.
        unsafe { madvise(start.cast(), len, Advice::LinuxDontDump)? };
        Ok(mapping)
    }

    pub fn start(&self) -> *mut u8 {
        self.region.as_ptr()
    }

    #[inline]
    pub fn is_lost(&self) -> bool {
        self.lost.load(Relaxed)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        mappings().remove(&self.start().addr());
    }
}

/// # Safety
/// The range must be a live [`Mapping`], whose bytes may change at any time.
unsafe fn replace(address: usize, len: usize, lost: &AtomicBool) -> io::Result<()> {
    lost.store(true, Relaxed);
    let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
    // SAFETY: the caller has seen to it.
    Ok(unsafe { mmap_anonymous(ptr::with_exposed_provenance_mut(address), len, ACCESS, flags) }
        .map(drop)?)
}

type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// `None` is the default, which ends the process.
fn set_handler(handler: Option<Handler>) {
    let handler = handler.map_or(libc::SIG_DFL, |handler| handler as *const () as usize);
    // SAFETY: all zeroes are a valid action, and the handler is the default or takes three arguments.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler, libc::SA_SIGINFO | libc::SA_RESTART);
        libc::sigaction(libc::SIGBUS, &action, ptr::null_mut());
    }
}

/// From now on, a SIGBUS that no access has caused is ignored.
pub fn catch_bus_errors() {
    static HANDLER: Once = Once::new();
    HANDLER.call_once(|| set_handler(Some(on_bus_error)));
}

/// # Safety
/// Only the kernel may call it, as the handler of SIGBUS.
unsafe extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes the description of a signal.
    let info = unsafe { &*info };
    // Sent by a process, or an early warning. It may have interrupted a thread that has the lock.
    if info.si_code <= libc::SI_USER || info.si_code == libc::BUS_MCEERR_AO {
        return;
    }
    // SAFETY: the signal is a fault, which has an address.
    let address = unsafe { info.si_addr() }.addr();
    if let Some((&start, (len, lost))) = mappings().range(..=address).next_back()
        && address - start < *len
        // SAFETY: a mapping is listed for as long as it lives.
        && unsafe { replace(start, *len, lost) }.is_ok()
    {
        return;
    }
    // The access is tried again, and then ends the process.
    set_handler(None);
}
