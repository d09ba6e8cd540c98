//! How the state of an attachment crosses its pseudowire, and reaches the guest.
//!
//! While an attachment is down, its node sends a notice along it each second, and one more when it is up.
//! The data plane then avoids that interface. A VLAN has no carrier of its own, so the guest gets the
//! numbers of such interfaces in a datagram, for its agent.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use etherparse::PacketBuilder;
use segue_api::Mac;
use segue_forwarder::state::{ROUTER_IPV4, ROUTER_MAC};

use super::stream::GUEST_IPV4;

/// The Ethernet type for experiments, and a word that tells this one from others.
pub const NOTICE: [u8; 6] = *b"\x88\xb5LINK";
/// Without a further notice, a link is taken to be up again after this.
pub const MEMORY: Duration = Duration::from_secs(4);
/// The agent's, and the data plane's.
pub const PORT: u16 = 2621;

pub fn notice(router: Mac, is_up: bool) -> Vec<u8> {
    [&router.0[..], &ROUTER_MAC.0, &NOTICE, &[is_up.into()]].concat()
}

/// The interfaces that are down, and when that was last said.
#[derive(Default)]
pub struct Links(BTreeMap<u16, Instant>);

impl Links {
    pub fn new(down: Vec<u16>, now: Instant) -> Self {
        Self(down.into_iter().map(|interface| (interface, now)).collect())
    }

    pub fn down(&self) -> Vec<u16> {
        self.0.keys().copied().collect()
    }

    /// Returns the datagram for the guest, if the frame is a notice.
    pub fn hear(
        &mut self,
        interface: u16,
        frame: &[u8],
        guest: Mac,
        now: Instant,
    ) -> Option<Vec<u8>> {
        match frame.get(12..)?.strip_prefix(&NOTICE)? {
            [0] => self.0.insert(interface, now),
            _ => self.0.remove(&interface),
        };
        let numbers: Vec<_> = self.0.keys().flat_map(|number| number.to_be_bytes()).collect();
        let mut datagram = Vec::new();
        let builder = PacketBuilder::ethernet2(ROUTER_MAC.0, guest.0)
            .ipv4(ROUTER_IPV4.octets(), GUEST_IPV4, 255)
            .udp(PORT, PORT);
        builder.write(&mut datagram, &numbers).ok().map(|()| datagram)
    }

    /// True if any has come up.
    pub fn forget(&mut self, now: Instant) -> bool {
        self.0.extract_if(.., |_, &mut heard| now - heard > MEMORY).count() > 0
    }
}
