//! SRv6 without I/O: the Segment Routing Header, tunnels, the policies for R and M, end markers, and the hold.

mod encap;
pub mod frame;
mod hold;
pub mod marker;
mod policy;
mod srh;

pub use encap::{Tunnel, tunnel_len};
pub use hold::{Excerpt, Hold, HoldMemory, Millis};
pub use policy::{Policy, StaticRoute, Steering, Stop};
pub use srh::{MAX_SEGMENTS, Progress, Srh, ends_here, insert, srh_len};
