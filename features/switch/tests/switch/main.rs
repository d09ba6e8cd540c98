//! Virtual switches: their clones in memory, and on real workers.

mod clones;
mod switches;

use std::net::Ipv6Addr;

use segue_testkit::{
    Rig, ip,
    packets::{steered, udp, with_hop_limit},
    scene::*,
    vm,
};
