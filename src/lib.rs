//! Segue's data path. A role, host or gateway, and its features add their nodes to the [`nodes::Pipeline`].
//! Each [`worker`] runs that [`graph`] over the tables and ports of its own [`state`].

pub mod arp;
pub mod checksum;
pub mod cpu;
pub mod ethernet;
pub mod gateway_probe;
pub mod graph;
pub mod handover;
pub mod heap;
pub mod ip;
mod ip_problem;
pub mod ipv4;
pub mod ipv6;
pub mod kernel;
mod meta;
pub mod mirror;
pub mod ndp;
pub mod nodes;
pub mod offload;
pub mod path_mtu;
pub mod problems;
pub mod srv6;
pub mod state;
pub mod uplinks;
pub mod vhost;
pub mod virtio;
pub mod wake;
pub mod worker;
pub mod xdp;
