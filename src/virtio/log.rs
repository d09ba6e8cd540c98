//! The dirty log: one bit for each guest page that was written, shared with the front end.
//!
//! The front end clears a bit and then copies the page, so a bit is set after the write, never
//! before. Setting one waits for all earlier writes; they are therefore noted, and set together.

use std::{
    ops::Range,
    sync::atomic::{Ordering, fence},
};

use arrayvec::ArrayVec;

use super::{Fault, window::Window};

const PAGE_LEN: u64 = 4096;

#[derive(Clone)]
pub struct DirtyLog {
    bits: Window,
    /// Pages whose bits are still to be set.
    noted: Box<ArrayVec<Range<u64>, 128>>,
}

impl DirtyLog {
    pub fn new(bits: Window) -> Self {
        Self { bits, noted: Box::default() }
    }

    /// Whether there is a bit for every address below `end`.
    pub fn covers(&self, end: u64) -> bool {
        end.div_ceil(PAGE_LEN * 8) <= self.bits.len() as u64
    }

    /// Notes a range that has been written. Call [`commit`](Self::commit) after the last one.
    #[inline]
    pub fn note(&mut self, address: u64, len: usize) -> Result<(), Fault> {
        let end = address.checked_add(len as u64).ok_or(Fault::Address(address))?;
        self.noted.push(address / PAGE_LEN..end.div_ceil(PAGE_LEN));
        if self.noted.is_full() { self.commit() } else { Ok(()) }
    }

    pub fn commit(&mut self) -> Result<(), Fault> {
        // After this, a bit that is seen to be set is cleared later than the writes can be seen.
        fence(Ordering::SeqCst);
        for page in self.noted.drain(..).flatten() {
            let (byte, bit) = (self.bits.u8_at((page / 8) as usize)?, 1 << (page % 8));
            if byte.load(Ordering::Relaxed) & bit == 0 {
                byte.fetch_or(bit, Ordering::Release);
            }
        }
        if self.bits.is_lost() { Err(Fault::Truncated) } else { Ok(()) }
    }
}
