//! The socket between a daemon and its successor.
//!
//! A message is the numbers of its descriptors and of its blobs, one byte for each batch of
//! descriptors, and then the JSON and each blob, each after its length. Numbers have 32 bits, and
//! are little-endian.

use std::{
    io::{self, BufWriter, ErrorKind, IoSlice, IoSliceMut, Read, Write},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net::UnixStream,
    },
    sync::Arc,
    time::Duration,
};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Serialize, de::DeserializeOwned};

use super::attachments::{self, Attachments, Blob, Fd};

/// The kernel takes up to 253 descriptors at a time.
const BATCH: usize = 250;

pub struct Channel(UnixStream);

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Channel {
    /// A message that has begun must keep moving, with pauses shorter than `time_limit`.
    pub fn new(stream: UnixStream, time_limit: Duration) -> io::Result<Self> {
        stream.set_read_timeout(Some(time_limit))?;
        stream.set_write_timeout(Some(time_limit))?;
        Ok(Self(stream))
    }

    pub fn send(&self, value: &impl Serialize) -> io::Result<()> {
        let (text, Attachments { files, blobs }) = attachments::encode(value)?;
        let number = |count| u32::try_from(count).map(u32::to_le_bytes).map_err(io::Error::other);
        let mut writer = BufWriter::new(&self.0);
        writer.write_all([number(files.len())?, number(blobs.len())?].as_flattened())?;
        for batch in files.chunks(BATCH) {
            writer.flush()?;
            let descriptors: Vec<_> = batch.iter().map(AsFd::as_fd).collect();
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut attached = SendAncillaryBuffer::new(&mut space);
            attached.push(SendAncillaryMessage::ScmRights(&descriptors));
            let flags = SendFlags::NOSIGNAL;
            rustix::io::retry_on_intr(|| {
                sendmsg(&self.0, &[IoSlice::new(&[0])], &mut attached, flags)
            })?;
        }
        for bytes in [&text].into_iter().chain(blobs.iter().map(|blob| &*blob.0)) {
            writer.write_all(&number(bytes.len())?)?;
            writer.write_all(bytes)?;
        }
        writer.flush()
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        let (file_count, blob_count) = (self.number()?, self.number()?);
        let mut files = Vec::new();
        while files.len() < file_count {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut attached = RecvAncillaryBuffer::new(&mut space);
            let (expected, flags) = (file_count.min(files.len() + BATCH), RecvFlags::CMSG_CLOEXEC);
            rustix::io::retry_on_intr(|| {
                recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0])], &mut attached, flags)
            })?;
            if let Some(RecvAncillaryMessage::ScmRights(batch)) = attached.drain().next() {
                files.extend(batch.map(Fd::new));
            }
            if files.len() != expected {
                return Err(io::Error::other(
                    "descriptors are missing; is the file limit too low?",
                ));
            }
        }
        let text = self.bytes()?;
        let blobs = (0..blob_count).map(|_| self.bytes().map(|bytes| Blob(Arc::new(bytes))));
        attachments::decode(&text, Attachments { files, blobs: blobs.collect::<Result<_, _>>()? })
    }

    fn number(&self) -> io::Result<usize> {
        let mut bytes = [0; 4];
        (&self.0).read_exact(&mut bytes).map(|()| u32::from_le_bytes(bytes) as usize)
    }

    fn bytes(&self) -> io::Result<Vec<u8>> {
        let len = self.number()?;
        let mut bytes = Vec::with_capacity(len.min(4 << 20));
        if (&self.0).take(len as u64).read_to_end(&mut bytes)? < len {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn descriptors_in_several_batches_and_blobs_arrive_in_their_places() {
        let [near, far] = <[_; 2]>::from(UnixStream::pair().unwrap())
            .map(|stream| Channel::new(stream, Duration::from_secs(20)).unwrap());
        let [even, odd] = [0, 1].map(|byte| {
            let file = tempfile::tempfile().unwrap();
            file.write_all_at(&[byte], 0).unwrap();
            Fd::new(file)
        });
        let files: Vec<_> = [even, odd].into_iter().cycle().take(BATCH + 3).collect();
        let blobs = [1 << 20, 0, 3].map(|len| Blob(Arc::new(vec![len as u8; len])));
        let sent = (files, blobs.clone(), "text");
        std::thread::spawn(move || near.send(&sent).unwrap());

        let (files, received, text): (Vec<Fd>, [Blob; 3], String) = far.receive().unwrap();
        assert_eq!((files.len(), &*text), (BATCH + 3, "text"));
        assert!(received.map(|it| it.0) == blobs.map(|it| it.0));
        for (position, file) in files.iter().enumerate() {
            let mut byte = [9];
            file.0.read_exact_at(&mut byte, 0).unwrap();
            assert_eq!(usize::from(byte[0]), position % 2);
        }
        assert_eq!(far.receive::<()>().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}
