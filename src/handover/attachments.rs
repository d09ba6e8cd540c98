//! Values that JSON cannot carry. In a message each is its position in a list that travels beside it.

use std::{
    cell::RefCell,
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, Error},
};

/// An open file of any kind, which its clones share.
#[derive(Clone, Debug)]
pub struct Fd(pub Arc<File>);

#[derive(Clone, Default)]
pub struct Blob(pub Arc<Vec<u8>>);

impl Fd {
    pub fn new(fd: impl Into<OwnedFd>) -> Self {
        Self(Arc::new(fd.into().into()))
    }

    pub fn copy_of(fd: impl AsFd) -> io::Result<Self> {
        fd.as_fd().try_clone_to_owned().map(Self::new)
    }

    /// A descriptor of its own for the same file.
    pub fn open<T: From<OwnedFd>>(&self) -> io::Result<T> {
        self.as_fd().try_clone_to_owned().map(T::from)
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[derive(Default)]
pub(super) struct Attachments {
    pub files: Vec<Fd>,
    pub blobs: Vec<Blob>,
}

thread_local! {
    /// Those of the message that is being written or read; serde passes no context.
    static CURRENT: RefCell<Attachments> = RefCell::default();
}

pub(super) fn encode(value: &impl Serialize) -> io::Result<(Vec<u8>, Attachments)> {
    let (text, attachments) = (serde_json::to_vec(value), CURRENT.take());
    Ok((text?, attachments))
}

pub(super) fn decode<T: DeserializeOwned>(text: &[u8], attachments: Attachments) -> io::Result<T> {
    CURRENT.set(attachments);
    let (value, _used) = (serde_json::from_slice(text), CURRENT.take());
    Ok(value?)
}

macro_rules! attached {
    ($kind:ty, $list:ident) => {
        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let position = CURRENT.with_borrow_mut(|Attachments { $list, .. }| {
                    $list.push(self.clone());
                    $list.len() - 1
                });
                position.serialize(serializer)
            }
        }

        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let position = usize::deserialize(deserializer)?;
                let found = CURRENT.with_borrow(|current| current.$list.get(position).cloned());
                found.ok_or_else(|| Error::custom(format!("attachment {position} is missing")))
            }
        }
    };
}

attached!(Fd, files);
attached!(Blob, blobs);

/// A value of a type that only its feature or service knows.
#[derive(Serialize, Deserialize)]
pub struct Sealed {
    json: Blob,
    files: Vec<Fd>,
    blobs: Vec<Blob>,
}

impl Sealed {
    pub fn new(value: &impl Serialize) -> io::Result<Self> {
        let (json, Attachments { files, blobs }) = encode(value)?;
        Ok(Self { json: Blob(Arc::new(json)), files, blobs })
    }

    pub fn open<T: DeserializeOwned>(self) -> io::Result<T> {
        decode(&self.json.0, Attachments { files: self.files, blobs: self.blobs })
    }
}
