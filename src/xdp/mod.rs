//! AF_XDP on NICs that are shared with the kernel.
//!
//! Frames are copied in and out, so no buffer of a NIC is ever held. The XDP program is attached by
//! an unpinned link: it goes away with the last process that has it, however that ends.

mod layout;
mod link;
mod nic;
mod program;
mod queue;
mod repair;
mod rings;
mod wire;

pub use self::{
    layout::{has_multi_buffer, single_buffer_mtu},
    nic::{Attachment, Nic},
    program::Taken,
    wire::XdpWire,
};
pub use program::{TAKE_ERRORS, TAKE_NOTHING};
