//! Waiting for descriptors. There are a few for each session, so the list is made anew each time.

use std::{
    os::fd::{AsFd, AsRawFd, RawFd},
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, poll};

#[derive(Default)]
pub struct Interests<'a>(Vec<PollFd<'a>>);

pub struct Ready {
    descriptors: Vec<RawFd>,
    /// Whatever had come by then is among them.
    pub as_of: Instant,
}

impl<'a> Interests<'a> {
    pub fn read(&mut self, fd: &'a impl AsFd) {
        self.0.push(PollFd::new(fd, PollFlags::IN));
    }

    pub fn write(&mut self, fd: &'a impl AsFd) {
        self.0.push(PollFd::new(fd, PollFlags::OUT));
    }

    pub fn wait(mut self, timeout: Option<Duration>) -> Ready {
        let (as_of, timeout) = (Instant::now(), timeout.and_then(|it| it.try_into().ok()));
        // It fails only for want of memory, and then nothing counts as ready.
        let _ = rustix::io::retry_on_intr(|| poll(&mut self.0, timeout.as_ref()));
        let ready = self.0.iter().filter(|fd| !fd.revents().is_empty());
        Ready { descriptors: ready.map(|fd| fd.as_fd().as_raw_fd()).collect(), as_of }
    }
}

impl Ready {
    /// A descriptor that was opened since the wait may be taken for one that was closed.
    pub fn has(&self, fd: &impl AsFd) -> bool {
        self.descriptors.contains(&fd.as_fd().as_raw_fd())
    }
}
