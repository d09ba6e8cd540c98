//! One vhost-user socket. It never blocks, whatever the front end sends or fails to read.
//!
//! A message is read only when all of it has arrived and a reply would fit. So none is ever half
//! read, and another process can carry on at any time.

use std::{
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{fd::AsFd, unix::net::UnixStream},
};

use anyhow::{Context, ensure};
use rustix::{
    event::{PollFd, PollFlags, Timespec},
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
        SendAncillaryMessage, SendFlags, recv, recvmsg, sendmsg,
    },
};
use vhost::vhost_user::message::{MAX_MSG_SIZE, VhostUserHeaderFlag};

use super::{
    request::{MAX_TABLE_REGIONS, Reply, Request},
    session::Session,
};
use crate::handover::Fd;

const HEADER_LEN: usize = 12;

/// The bits of a header's flags.
const VERSION: u32 = 1;
const REPLY: u32 = VhostUserHeaderFlag::REPLY.bits();
const NEED_REPLY: u32 = VhostUserHeaderFlag::NEED_REPLY.bits();
/// Messages served before other ports get their turn.
const TURN: usize = 32;

pub enum Progress {
    /// Nothing can be done until the socket is readable or writable again.
    Blocked,
    /// More messages may be waiting.
    Unfinished,
    Closed,
}

pub struct Connection {
    /// It must not block.
    pub stream: UnixStream,
    pub session: Session,
}

/// Whether a reply would fit; `None` if the other end has hung up.
pub fn writable(stream: &UnixStream) -> io::Result<Option<bool>> {
    let mut state = [PollFd::new(stream, PollFlags::OUT | PollFlags::RDHUP)];
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut state, Some(&Timespec::default())))?;
    let state = state[0].revents();
    let closed = state.intersects(PollFlags::RDHUP | PollFlags::HUP | PollFlags::ERR);
    Ok((!closed).then_some(state.contains(PollFlags::OUT)))
}

impl Connection {
    /// Serves the messages that have arrived. After an error the connection must be dropped.
    pub fn serve(&mut self) -> anyhow::Result<Progress> {
        for _ in 0..TURN {
            let Some(writable) = writable(&self.stream)? else { return Ok(Progress::Closed) };
            let arrived = rustix::io::ioctl_fionread(&self.stream)? as usize;
            if arrived < HEADER_LEN || !writable {
                return Ok(Progress::Blocked);
            }
            let mut header = [[0; 4]; 3];
            let (peeked, _) = recv(&self.stream, header.as_flattened_mut(), RecvFlags::PEEK)?;
            let [code, flags, size] = header.map(u32::from_ne_bytes);
            ensure!(
                peeked == HEADER_LEN
                    && size as usize <= MAX_MSG_SIZE
                    && flags & !NEED_REPLY == VERSION,
                "request {code} has a malformed header"
            );
            if arrived < HEADER_LEN + size as usize {
                return Ok(Progress::Blocked);
            }
            self.answer(code, flags, size as usize).with_context(|| format!("request {code}"))?;
        }
        Ok(Progress::Unfinished)
    }

    fn answer(&mut self, code: u32, flags: u32, size: usize) -> anyhow::Result<()> {
        let mut message = vec![0; HEADER_LEN + size];
        let files = self.read(&mut message)?;
        let request = Request::parse(code, &message[HEADER_LEN..], &files);
        let mut outcome = request.map_err(anyhow::Error::msg).and_then(|it| self.session.serve(it));
        let status = (self.session.acknowledges() && flags & NEED_REPLY != 0)
            .then(|| Reply::word(outcome.is_err().into()));
        if let Some(reply) = outcome.as_mut().ok().and_then(Option::take).or(status) {
            self.reply(code, &reply)?;
        }
        outcome.map(drop)
    }

    fn reply(&self, code: u32, reply: &Reply) -> anyhow::Result<()> {
        let mut message = Vec::new();
        for (code, body) in reply.messages(code) {
            message
                .extend([code, VERSION | REPLY, body.len() as u32].map(u32::to_ne_bytes).concat());
            message.extend(body);
        }
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let descriptor = if let Reply::File(file) = reply { Some(file.as_fd()) } else { None };
        let mut attached = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            attached.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        let sent =
            sendmsg(&self.stream, &[IoSlice::new(&message)], &mut attached, SendFlags::NOSIGNAL)?;
        ensure!(sent == message.len(), "its reply does not fit");
        Ok(())
    }

    /// Fills `into` with bytes that have arrived, and returns the descriptors that came with them.
    fn read(&self, mut into: &mut [u8]) -> anyhow::Result<Vec<Fd>> {
        let mut files = Vec::new();
        while !into.is_empty() {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_TABLE_REGIONS))];
            let mut attached = RecvAncillaryBuffer::new(&mut space);
            let buffers = &mut [IoSliceMut::new(into)];
            let read = recvmsg(&self.stream, buffers, &mut attached, RecvFlags::CMSG_CLOEXEC)?;
            for message in attached.drain() {
                if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                    files.extend(descriptors.map(Fd::new));
                }
            }
            ensure!(read.bytes > 0, "it breaks off");
            ensure!(
                files.len() <= MAX_TABLE_REGIONS && !read.flags.contains(ReturnFlags::CTRUNC),
                "it brings more descriptors than fit"
            );
            into = &mut into[read.bytes..];
        }
        Ok(files)
    }
}
