//! LISP's data plane (RFC 9300), one node to a file.

mod decap;
pub mod encap;

use segue_forwarder::{
    graph::Source,
    plane::{Batch, Plane, Side},
};

pub use self::{decap::Decap, encap::Encap};

/// UDP's and LISP's.
const HEADERS_LEN: usize = 16;
/// The bytes that a tunnel adds, over IPv4 and over IPv6.
pub const OVERHEAD: [usize; 2] = [20 + HEADERS_LEN, 40 + HEADERS_LEN];

/// The packets that have waited for a mapping, no faster than the outside takes them.
pub struct MappingQueues;

impl Source<Plane> for MappingQueues {
    fn poll(&mut self, batch: &mut Batch<'_>, plane: &mut Plane) {
        if !plane.mappings.is_idle() && !plane.halted {
            let room = plane.uplinks.room(Side::Outside, plane.millis).unwrap_or(0);
            plane.mappings.release(batch, room, plane.millis);
        }
    }
}
