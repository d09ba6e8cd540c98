//! Each target gives any bytes to a running part of Segue, and panics if that does anything but
//! serve or refuse them. `fuzz/run.sh` drives them with libFuzzer, and the tests with seeded damage.
#![forbid(unsafe_code)]

mod api;
#[path = "../../features/bgp/fuzz.rs"]
mod bgp_fuzz;
mod configuration;
mod descriptors;
#[path = "../../features/lisp/fuzz.rs"]
mod lisp_fuzz;
#[path = "../../features/lisp/fuzz_tunnels.rs"]
mod lisp_tunnels_fuzz;
mod messages;
mod packets;
#[path = "../../features/router/fuzz.rs"]
mod router_fuzz;
#[path = "../../features/switch/fuzz.rs"]
mod switch_fuzz;

use segue_testkit::{
    FrontEnd, HostRig, Nic, ip,
    packets::{udp, with_hop_limit},
    running,
};

pub const ALL: &[Target] = &[
    packets::TARGET,
    messages::TARGET,
    descriptors::TARGET,
    api::TARGET,
    configuration::TARGET,
    bgp_fuzz::TARGET,
    lisp_fuzz::TARGET,
    lisp_tunnels_fuzz::TARGET,
    switch_fuzz::TARGET,
    router_fuzz::TARGET,
];

const CONTROLLER: segue_controller::Features = &[
    &segue_switch::Controller,
    &segue_router::Controller,
    &segue_bgp::Controller,
    &segue_lisp::Controller,
];

/// Takes one input, and says whether that was accepted.
pub type Run = Box<dyn FnMut(&[u8]) -> bool>;

pub struct Target {
    pub name: &'static str,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
    pub start: fn() -> Run,
}

/// A host on which VM 1 behaves, and VM 2 has a port to misbehave on.
struct Bystander {
    host: HostRig,
    guest: FrontEnd,
}

impl Bystander {
    fn new() -> Self {
        let mut host = HostRig::new(1);
        host.ignore_reports();
        let guest = host.boot(1, running(1), Nic::default());
        host.place(2, running(1));
        Self { host, guest }
    }

    /// The counters add up, and VM 1 is still served.
    fn check(&mut self) {
        self.host.settle();
        self.host.fabric.discard();
        while self.guest.try_receive_unfinished().is_some() {
            self.guest.refill();
        }
        let packet = udp(ip(1), ip(1), 0, 100);
        self.guest.send(&packet);
        while self.guest.receive() != with_hop_limit(&packet, 63) {}
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

    use super::*;

    pub fn damage(Target { seeds, start, .. }: Target, cases: u32) {
        let (seeds, run, refused) = (seeds(), RefCell::new(start()), Cell::new(0));
        for seed in &seeds {
            assert!(run.borrow_mut()(seed), "{}", seed.escape_ascii());
        }
        let byte = prop_oneof![any::<u8>(), 0..9u8, b' '..b'~'];
        let edits = prop::collection::vec((any::<Index>(), 0..8u8, byte), 1..6);
        let config = ProptestConfig {
            cases,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        };
        proptest!(config, |(mut input in prop::sample::select(seeds), edits in edits)| {
            for (at, kind, byte) in edits {
                match (at.index(input.len() + 1), kind) {
                    (at, 0) => input.truncate(at),
                    (at, 1) => input.insert(at, byte),
                    (at, _) => input.iter_mut().skip(at).take(1).for_each(|old| *old = byte),
                }
            }
            refused.set(refused.get() + u32::from(!run.borrow_mut()(&input)));
        });
        assert!(refused.get() > cases / 20, "only {} were refused", refused.get());
    }

    #[test]
    fn a_damaged_packet_is_forwarded_or_counted() {
        damage(packets::TARGET, 10_000);
    }

    #[test]
    fn damaged_messages_harm_no_other_port() {
        damage(messages::TARGET, 2000);
    }

    #[test]
    fn damaged_descriptors_harm_no_other_port() {
        damage(descriptors::TARGET, 1000);
    }

    #[test]
    fn a_damaged_request_is_answered() {
        damage(api::TARGET, 3000);
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_by_name() {
        damage(configuration::TARGET, 2000);
    }
}
