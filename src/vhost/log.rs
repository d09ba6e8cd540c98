//! The dirty log: one bit for each guest page that was written, shared with the front end.

use std::sync::atomic::Ordering;

use super::{Fault, window::Window};

const PAGE_LEN: u64 = 4096;

#[derive(Clone)]
pub struct DirtyLog(pub Window);

impl DirtyLog {
    /// Whether there is a bit for every address below `end`.
    pub fn covers(&self, end: u64) -> bool {
        end.div_ceil(PAGE_LEN * 8) <= self.0.len() as u64
    }

    /// Marks a range, after it has been written: the front end clears a bit and then copies the
    /// page, so a bit that is set first can lose the write.
    #[inline]
    pub fn mark(&self, address: u64, len: usize) -> Result<(), Fault> {
        let end = address.checked_add(len as u64).ok_or(Fault::Address(address))?;
        for page in address / PAGE_LEN..end.div_ceil(PAGE_LEN) {
            self.0.u8_at((page / 8) as usize)?.fetch_or(1 << (page % 8), Ordering::Release);
        }
        Ok(())
    }
}
