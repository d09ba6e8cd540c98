//! What a connection is found by. Both directions have one key, since it is written from the VM's side.

use std::net::Ipv6Addr;

use segue_api::security_groups::{Direction, Protocol};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::rules::Opening;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Flow,
    /// An ICMP request that has gone in this direction, and its replies. The local port is its identifier,
    /// and the remote one its type and code.
    Query(Direction),
    /// The fragments of one packet. The ports are its identification.
    Fragments(Direction),
}

/// The local address, the remote address, and then ports, protocol and kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct Key(pub(super) [u64; 5]);

impl Key {
    #[inline(always)]
    pub(super) fn new(
        kind: Kind,
        protocol: u8,
        [local, remote]: [Ipv6Addr; 2],
        ports: [u16; 2],
    ) -> Self {
        let [local, remote] =
            [u128::from_le_bytes(local.octets()), u128::from_le_bytes(remote.octets())];
        let kind = match kind {
            Kind::Flow => 0,
            Kind::Query(direction) => 2 + direction as u64,
            Kind::Fragments(direction) => 4 + direction as u64,
        };
        let rest = u64::from(ports[0])
            | u64::from(ports[1]) << 16
            | u64::from(protocol) << 32
            | kind << 40;
        Self([local as u64, (local >> 64) as u64, remote as u64, (remote >> 64) as u64, rest])
    }

    /// The local one first.
    pub fn addresses(&self) -> [Ipv6Addr; 2] {
        [0, 2].map(|at| {
            Ipv6Addr::from_octets(
                (u128::from(self.0[at]) | u128::from(self.0[at + 1]) << 64).to_le_bytes(),
            )
        })
    }

    pub fn ports(&self) -> [u16; 2] {
        [self.0[4] as u16, (self.0[4] >> 16) as u16]
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        Protocol((self.0[4] >> 32) as u8)
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        let direction = Direction::BOTH[(self.0[4] >> 40) as usize & 1];
        match self.0[4] >> 41 {
            0 => Kind::Flow,
            1 => Kind::Query(direction),
            _ => Kind::Fragments(direction),
        }
    }

    /// What the rules are asked about a connection that is opened in `direction`.
    pub fn opening(&self, direction: Direction) -> Opening {
        let service = match self.kind() {
            Kind::Flow => self.ports()[direction as usize],
            _ => self.ports()[1] >> 8,
        };
        Opening { direction, protocol: self.protocol().0, service, remote: self.addresses()[1] }
    }

    /// Whoever lacks the `secret` cannot choose keys that collide.
    #[inline(always)]
    pub(super) fn hash(&self, secret: &[u64; 6]) -> u32 {
        let fold = |one: u64, other: u64| {
            let product = u128::from(one) * u128::from(other);
            product as u64 ^ (product >> 64) as u64
        };
        let [a, b, c, d, rest] = self.0;
        let addresses = fold(a ^ secret[0], b ^ secret[1]) ^ fold(c ^ secret[2], d ^ secret[3]);
        let mixed = fold(addresses ^ secret[4], rest ^ secret[5]);
        (fold(mixed, 0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }
}
