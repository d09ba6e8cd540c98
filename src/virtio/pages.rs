//! Which pages of a region have arrived by post-copy. A worker that needs another asks for it, and
//! leaves the port alone meanwhile.

use std::sync::atomic::Ordering::Acquire;

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};

use super::{Fault, window::Window};
use crate::handover::Fd;

pub const PAGE_LEN: usize = 4096;

const MAX_REQUESTS: usize = 1024;

/// The states of a page.
const UNKNOWN: u8 = 0;

const REQUESTED: u8 = 1;

pub const PRESENT: u8 = 2;

/// Addresses are the pager's. It answers each order with one byte.
#[derive(Serialize, Deserialize)]
pub enum Order {
    Map {
        address: u64,
        file: Fd,
        offset: u64,
        len: u64,
    },
    /// Wait until the first and the last of some bytes are there.
    Touch([u64; 2]),
}

/// An order, and the state of the page that it is for.
pub type Request = (Order, Option<Window>);

/// What is known of one region's pages.
#[derive(Clone)]
pub struct Pages {
    /// Where the pager has the region.
    pub address: u64,
    pub len: u64,
    /// A byte for each page. It is a file, so that only the parts in use take memory.
    pub states: Window,
    pub requests: Sender<Request>,
}

impl Pages {
    /// Fails, and has them fetched, unless all pages of this range are known to be there.
    pub fn require(&self, offset: usize, len: usize) -> Result<(), Fault> {
        let mut outcome = Ok(());
        for page in offset / PAGE_LEN..(offset + len).div_ceil(PAGE_LEN) {
            let state = self.states.u8_at(page)?;
            if state.load(Acquire) == PRESENT {
                continue;
            }
            outcome = Err(Fault::PageMissing);
            // With a full queue, the port is woken for other pages and asks again.
            if self.requests.len() < MAX_REQUESTS
                && state.compare_exchange(UNKNOWN, REQUESTED, Acquire, Acquire).is_ok()
            {
                // A region need not begin with a page.
                let first = (page * PAGE_LEN) as u64;
                let ends = [first, (first + PAGE_LEN as u64).min(self.len) - 1];
                let order = Order::Touch(ends.map(|offset| self.address + offset));
                let _ = self.requests.send((order, Some(self.states.part(page, 1, 1)?)));
            }
        }
        outcome
    }
}
