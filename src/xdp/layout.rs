//! How large a NIC's buffers are, and how many each of its queues gets.

use serde::{Deserialize, Serialize};

use crate::{
    ethernet::{self, MAX_MTU},
    kernel,
};

pub const MAX_QUEUES: u32 = 1024;

/// The kernel keeps this much of each buffer for itself.
const HEADROOM: usize = 256;
const SMALL_BUFFER: usize = 2048;
const LARGE_BUFFER: usize = 4096;
/// What a frame has beyond its MTU: the Ethernet header, a VLAN tag and the checksum.
pub const FRAMING: usize = ethernet::HEADER_LEN + ethernet::TAG_LEN + 4;
/// Intel's 82599 rounds a zero-copy buffer down to whole KiB, and drops every longer frame, those
/// for the kernel too.
const HARDWARE_STEP: usize = 1024;

/// The buffers of one worker on one NIC, over all its queues.
const WORKER_BYTES: usize = 112 << 20;
/// A default hold that another host relays at once must fit, with room for live traffic.
const MOST_RECEIVE_BUFFERS: usize = 16_384;
pub const TRANSMIT_BUFFERS: usize = 2048;

/// Whether this kernel's AF_XDP sockets can take a frame in several buffers.
pub fn has_multi_buffer() -> bool {
    kernel::version() >= [6, 6]
}

/// Without that, a driver keeps a frame in one page with two headers of its own. virtio-net takes a
/// program at a larger MTU, and then drops the longer frames.
pub fn suits_a_driver(mtu: usize) -> bool {
    has_multi_buffer() || mtu <= 3480
}

/// The longest IP packet that an uplink can carry on a kernel without that.
pub const fn single_buffer_mtu(is_tagged: bool) -> usize {
    LARGE_BUFFER - HEADROOM - ethernet::HEADER_LEN - if is_tagged { ethernet::TAG_LEN } else { 0 }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub buffer_len: usize,
    /// A frame may take several buffers. Many drivers then copy, so it is used only where needed.
    pub is_multi_buffer: bool,
    /// Of each queue.
    pub receive_buffers: usize,
}

/// What a [`Layout`] is chosen for.
#[derive(Clone, Copy)]
pub struct Demand {
    pub mtu: usize,
    pub is_hardware: bool,
    pub queues_per_worker: usize,
    pub has_multi_buffer: bool,
}

impl Layout {
    pub fn choose(demand: Demand) -> Self {
        let step = if demand.is_hardware { HARDWARE_STEP } else { 1 };
        let fits = |buffer_len| demand.mtu + FRAMING <= (buffer_len - HEADROOM) / step * step;
        let buffer_len = if fits(SMALL_BUFFER) { SMALL_BUFFER } else { LARGE_BUFFER };
        let share = (WORKER_BYTES / buffer_len - TRANSMIT_BUFFERS) / demand.queues_per_worker;
        Self {
            buffer_len,
            is_multi_buffer: demand.has_multi_buffer && !fits(buffer_len),
            // An even number of buffers is a whole number of pages.
            receive_buffers: share.min(MOST_RECEIVE_BUFFERS) & !1,
        }
    }

    /// The longest frame that a socket receives whole.
    pub fn capacity(self) -> usize {
        if self.is_multi_buffer { MAX_MTU + FRAMING } else { self.buffer_len - HEADROOM }
    }

    /// The most buffers that a frame takes.
    pub fn buffers_per_frame(self) -> usize {
        self.capacity().div_ceil(self.buffer_len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NIC: Demand =
        Demand { mtu: 1580, is_hardware: true, queues_per_worker: 1, has_multi_buffer: true };

    #[test]
    fn a_nic_that_rounds_buffers_down_to_whole_kib_still_takes_every_frame() {
        for mtu in 1280..=MAX_MTU {
            let layout = Layout::choose(Demand { mtu, ..NIC });
            let rounded = (layout.buffer_len - HEADROOM) & !1023;
            assert!(layout.is_multi_buffer || mtu + FRAMING <= rounded, "{mtu}: {layout:?}");
            assert!(mtu + FRAMING <= layout.capacity());
        }
    }

    #[test]
    fn several_buffers_are_used_only_where_needed_and_possible() {
        let is_multi_buffer = |demand| Layout::choose(demand).is_multi_buffer;
        assert!(!is_multi_buffer(NIC));
        assert!(is_multi_buffer(Demand { mtu: 9000, ..NIC }));
        let old = Layout::choose(Demand { mtu: 9000, has_multi_buffer: false, ..NIC });
        assert!(!old.is_multi_buffer);
        assert_eq!(old.capacity(), single_buffer_mtu(false) + ethernet::HEADER_LEN);
    }

    #[test]
    fn a_worker_takes_under_128_mib_for_any_number_of_queues() {
        for queues_per_worker in 1..=MAX_QUEUES as usize {
            for (mtu, is_hardware) in [(1580, false), (1580, true), (9216, true)] {
                let layout = Layout::choose(Demand { mtu, is_hardware, queues_per_worker, ..NIC });
                let buffers = queues_per_worker * layout.receive_buffers + TRANSMIT_BUFFERS;
                assert!(buffers * layout.buffer_len < 128 << 20, "{layout:?}");
                assert!(layout.receive_buffers > layout.buffers_per_frame());
            }
        }
    }
}
