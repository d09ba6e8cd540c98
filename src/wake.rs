//! Descriptors that wake a worker.

use std::{io, os::fd::AsRawFd, sync::Arc};

use mio::{Interest, Registry, Token, unix::SourceFd};

use crate::handover::Fd;

/// An eventfd or a socket that wakes the worker. It is edge-triggered, so an eventfd need not be read.
pub struct Watch {
    fd: Fd,
    registry: Arc<Registry>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        // Closing is not enough: epoll keeps the entry while the front end has the file open.
        let _ = self.registry.deregister(&mut SourceFd(&self.fd.0.as_raw_fd()));
    }
}

impl Watch {
    pub(crate) fn new(registry: &Arc<Registry>, fd: Fd, token: Token) -> io::Result<Self> {
        registry.register(&mut SourceFd(&fd.0.as_raw_fd()), token, Interest::READABLE)?;
        Ok(Self { fd, registry: registry.clone() })
    }
}
