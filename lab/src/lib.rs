//! A datacenter on one machine: network namespaces, Segue's daemons and real QEMU guests.
//!
//! A lab changes nothing outside its own directory and namespaces. Its processes are children of
//! a [`keeper`] and die with it, and its namespaces have no names, so they go with the processes.
#![forbid(unsafe_code)]

pub mod bench;

mod controllers;
mod debian;
mod features;
mod footprint;
mod frr;
pub mod guest;
pub mod keeper;
mod lab;
mod links;
pub mod machine;
mod network;
mod nodes;
mod ovs;
mod peers;
mod plan;
mod prerequisites;
mod process;
pub mod report;
pub mod routers;
pub mod scenarios;
pub mod sites;
pub mod switches;
pub mod traffic;

#[path = "../../features/bgp/lab/mod.rs"]
pub mod bgp;
#[path = "../../features/lisp/lab/mod.rs"]
mod lisp;
#[path = "../../features/router/lab/mod.rs"]
mod router;
#[path = "../../features/switch/lab/mod.rs"]
mod switch;

pub use lab::{Lab, Owned};
pub use links::{Bond, Link};
pub use plan::{Guest, MTU, NodeInfo, Options, Plan, Summary};
pub use process::{Running, output, wait_until};
use segue_probe::quantile;
pub use segue_transport::block_on;
