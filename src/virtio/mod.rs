//! A virtio-net device as a worker sees it: guest memory, the dirty log and the rings.
//!
//! Each worker has a [`Device`] for each port, with the rings that are dealt to it. The messages that
//! set one up are in `vhost`.

mod deferred_copy;
mod device;
pub(crate) mod features;
mod frames;
pub(crate) mod log;
pub(crate) mod mapping;
pub(crate) mod memory;
pub(crate) mod pages;
pub(crate) mod ring;
pub(crate) mod window;

pub use self::{
    deferred_copy::{DeferredCopies, Tail},
    device::{Delivery, Device},
    features::FeatureSet,
    frames::{Frame, requested},
};

/// The protocol numbers rings with 8 bits.
pub(crate) const MAX_QUEUE_PAIRS: usize = 128;

/// Something a front end or its guest did wrong. It fails that port, never the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("there is no ring {0}; a port has at most {MAX_QUEUE_PAIRS} queue pairs")]
    NoSuchRing(u32),
    #[error("ring size {0} is not a power of two up to 32768")]
    RingSize(u32),
    #[error("a ring was started before its size, addresses and memory were set")]
    Unconfigured,
    #[error("the size or index of a running ring was changed")]
    Running,
    #[error("ring address {0:#x} is misaligned or outside the memory table")]
    RingAddress(u64),
    #[error("the available index is {0} entries ahead, more than the ring holds")]
    AvailableIndex(u16),
    #[error("descriptor {0} is outside its table")]
    DescriptorIndex(u16),
    #[error("a descriptor chain loops, or a frame takes more than 1024 descriptors")]
    ChainTooLong,
    #[error("an indirect descriptor is nested, not negotiated, or has a bad length")]
    Indirect,
    #[error("a descriptor is readable where it must be writable, or the reverse")]
    Direction,
    #[error("a receive buffer is smaller than the virtio-net header")]
    BufferTooSmall,
    #[error("guest address {0:#x} is outside the memory that QEMU has shared")]
    Address(u64),
    /// The only one that does not fail the port, which waits for the page.
    #[error("a page has not yet arrived by post-copy")]
    PageMissing,
    #[error("an access to shared memory is out of bounds")]
    Bounds,
    #[error("a file of shared memory has been truncated")]
    Truncated,
}
