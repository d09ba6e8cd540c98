//! What one process passes to the next in an upgrade: JSON, with descriptors and raw bytes attached.
//!
//! Every type that is sent is part of the hand-over format. A change that an older reader would
//! misread needs a new [`FORMAT`], and a successor must go on reading the older ones.

mod attachments;
mod channel;
#[cfg(test)]
mod tests;

pub use self::{
    attachments::{Blob, Fd},
    channel::Channel,
};

pub const FORMAT: u32 = 1;
