//! The forwarder through its wires and sockets, with the graphs that the daemons run.

mod contributing;
mod copies;
mod dead_ends;
mod deferred_copy;
mod discovery;
mod edge;
mod guest_router;
mod hold;
mod hostile_front_end;
mod layout;
mod leases;
mod logging;
mod memory;
mod neighbours;
mod offloads;
mod paths;
mod rings;
mod srv6;
mod steady;
mod tunnels;
mod unreachable;
mod uplinks;
mod workers;

use proptest::test_runner::{Config, RngSeed};
use segue_api::Function;
use segue_testkit::{
    Cable, Rig, ip, locator,
    packets::{CLIENT, steered, udp, with_hop_limit, with_srh},
    scene::*,
    vm,
};
use std::net::Ipv6Addr;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
