//! vhost-user ports for virtio-net.
//!
//! One control thread ([`Vhost`]) speaks the protocol for every port. A message is answered only after
//! the workers have applied it to their devices.

mod connection;
mod control;
pub mod custodian;
mod custody;

mod devices;
mod diagnosis;

mod negotiated;
pub mod pager;
mod postcopy;
mod request;

mod session;
mod socket;
mod states;
pub mod vm_user;

pub use control::{FrontEnds, SocketMode, Vhost};

use rustix::{
    process::DumpableBehavior,
    thread::{CapabilitySet, CapabilitySets},
};
pub use states::PortStates;

/// For the daemon's helpers, which have guests' memory.
fn give_up_privileges() -> std::io::Result<()> {
    let none = CapabilitySet::empty();
    let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
    rustix::thread::set_capabilities(None, sets)?;
    rustix::thread::set_no_new_privs(true)?;
    Ok(rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}
