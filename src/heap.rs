//! How large tables get their memory.
#![allow(unsafe_code)]

use rustix::mm::{Advice, madvise};

const HUGE_PAGE: usize = 2 << 20;

/// Has large blocks mapped one by one, so that a table which has grown gives its old memory back.
/// By itself, glibc comes to keep blocks of up to 32 MiB.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    for (setting, bytes) in [(libc::M_MMAP_THRESHOLD, 1 << 20), (libc::M_TRIM_THRESHOLD, 4 << 20)] {
        // SAFETY: it takes no pointer, and changes only where later blocks come from.
        unsafe { libc::mallopt(setting, bytes) };
    }
}

/// `len` copies of `value`, in huge pages as far as the kernel has some.
pub fn in_huge_pages<T: Clone>(value: T, len: usize) -> Box<[T]> {
    let mut items = Vec::<T>::with_capacity(len);
    let (start, bytes) = (items.as_mut_ptr().cast::<u8>(), len * size_of::<T>());
    let skipped = start.align_offset(HUGE_PAGE);
    let whole = bytes.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if whole > 0 {
        // SAFETY: the range lies in the allocation, and this advice changes none of its contents.
        let _ = unsafe { madvise(start.add(skipped).cast(), whole, Advice::LinuxHugepage) };
    }
    items.resize(len, value);
    items.into_boxed_slice()
}
