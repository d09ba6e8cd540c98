//! What one process passes to the next in an upgrade: JSON, with descriptors and raw bytes attached.
//!
//! Every type that is sent is part of the hand-over format. A change that an older reader would
//! misread needs a new [`FORMAT`]. A daemon refuses a successor that does not read its own.

mod attachments;
mod channel;

pub use self::{
    attachments::{Blob, Fd, Sealed},
    channel::Channel,
};

pub const FORMAT: u32 = 2;

/// For the tests that pin the format: `sample` is read as a `T`, and nothing of it is lost.
#[track_caller]
pub fn assert_reads<T: serde::Serialize + serde::de::DeserializeOwned>(sample: &str) {
    let files = vec![Fd::new(std::fs::File::open("/dev/null").unwrap()); 8];
    let attachments = attachments::Attachments { files, blobs: vec![Blob::default(); 8] };
    let read = attachments::decode::<T>(sample.as_bytes(), attachments).unwrap();
    let (again, _) = attachments::encode(&read).unwrap();
    let value = |text| serde_json::from_slice::<serde_json::Value>(text).unwrap();
    assert_eq!(value(&again), value(sample.as_bytes()));
}
