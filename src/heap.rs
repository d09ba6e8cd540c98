//! How large tables get their memory.
#![allow(unsafe_code)]

/// Has large blocks mapped one by one, so that a table which has grown gives its old memory back.
/// By itself, glibc comes to keep blocks of up to 32 MiB.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    for (setting, bytes) in [(libc::M_MMAP_THRESHOLD, 1 << 20), (libc::M_TRIM_THRESHOLD, 4 << 20)] {
        // SAFETY: it takes no pointer, and changes only where later blocks come from.
        unsafe { libc::mallopt(setting, bytes) };
    }
}
