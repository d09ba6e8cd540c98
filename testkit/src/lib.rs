//! What the forwarder's tests and benches stand on: real graphs and workers, with wires in memory
//! and a vhost-user front end written from the specifications. Everything here panics on failure.
#![forbid(unsafe_code)]

pub mod bgp;
mod calls;
#[path = "../../features/switch/testkit/clones.rs"]
pub mod clones;
mod driver;
#[path = "../../features/router/testkit/fpm.rs"]
pub mod fpm;
mod front_end;
#[path = "../../features/lisp/testkit/lisp.rs"]
pub mod lisp;
pub mod offloads;
#[path = "../../features/switch/testkit/openflow.rs"]
pub mod openflow;
pub mod packets;
mod rig;
#[path = "../../features/router/testkit/routers.rs"]
pub mod routers;
pub mod scene;
#[path = "../../features/bgp/testkit/speaker.rs"]
pub mod speaker;
mod wires;

pub use calls::{Call, CallEach};
pub use driver::{Driver, Layout};
pub use front_end::{FrontEnd, Nic, Socket, allow_many_files, request};
pub use rig::{
    HostRig, Rig, TAG, default_routes, eventually, ip, ip4, locator, moving, placement, running, vm,
};
pub use wires::{Cable, Replay};
