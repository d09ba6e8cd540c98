//! What the forwarder learns from the kernel: interfaces, routes and neighbours. And what a
//! gateway's BGP sessions need of it.

mod interface;
mod mirror;
mod netlink;
pub(crate) mod option;
mod routes;
mod tap;
pub mod tcp;

pub use interface::Interface;
pub use mirror::Mirror;
pub use tap::{Tap, index_of, listen};
