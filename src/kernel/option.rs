//! Setting the socket options that `rustix` and `socket2` lack.
#![allow(unsafe_code)]

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use libc::c_int;

/// Not for an option that holds a pointer.
pub fn set<T: ?Sized>(socket: impl AsFd, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of_val(value) as libc::socklen_t);
    // SAFETY: the kernel reads at most the `len` bytes of `value`.
    match unsafe { libc::setsockopt(fd, level, option, std::ptr::from_ref(value).cast(), len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
