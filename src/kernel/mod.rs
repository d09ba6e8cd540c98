//! The kernel's interfaces, sockets and netlink, behind safe types.

pub mod ethtool;

pub mod icmp;
mod interface;
pub mod netlink;
pub(crate) mod option;
pub(crate) mod packet;
pub mod process;

mod tap;
pub mod tcp;

pub use interface::{Interface, Kind, Watch};

pub use tap::{Tap, index_of, listen};

/// The first two numbers of the running kernel's version.
pub fn version() -> [u32; 2] {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(|it: char| !it.is_ascii_digit());
    [(); 2].map(|()| numbers.next().and_then(|number| number.parse().ok()).unwrap_or(0))
}
