//! ARP for Ethernet and IPv4 (RFC 826).

use std::net::Ipv4Addr;

use segue_api::Mac;

use crate::ethernet;

/// The hardware and protocol types, and the lengths of their addresses.
const PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: u16 = 1;
const REPLY: u16 = 2;
/// Of an Ethernet frame, without its checksum.
const SHORTEST_FRAME: usize = 60;

#[derive(Clone, Copy)]
pub struct Arp {
    pub operation: u16,
    pub sender: (Mac, Ipv4Addr),
    pub target: (Mac, Ipv4Addr),
}

impl Arp {
    pub const LEN: usize = 28;

    /// With an unspecified sender, it is a probe that claims no address (RFC 5227).
    pub fn request(sender: (Mac, Ipv4Addr), target: Ipv4Addr) -> Self {
        Self { operation: REQUEST, sender, target: (Mac([0; 6]), target) }
    }

    #[inline]
    pub fn read(packet: &[u8]) -> Option<Self> {
        let (&operation, rest) = packet.strip_prefix(&PREAMBLE)?.split_first_chunk()?;
        let end = |bytes: &[u8]| {
            let (&mac, rest) = bytes.split_first_chunk()?;
            Some((Mac(mac), Ipv4Addr::from_octets(*rest.first_chunk()?)))
        };
        let (sender, target) = (end(rest)?, end(rest.get(10..)?)?);
        Some(Self { operation: u16::from_be_bytes(operation), sender, target })
    }

    pub fn in_frame(frame: &[u8]) -> Option<Self> {
        Self::read(frame.get(12..)?.strip_prefix(&ethernet::ARP)?)
    }

    /// The answer that the target is at `mac`, if this is a request.
    pub fn reply(self, mac: Mac) -> Option<Self> {
        let (sender, target) = ((mac, self.target.1), self.sender);
        (self.operation == REQUEST).then_some(Self { operation: REPLY, sender, target })
    }

    pub fn bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..6].copy_from_slice(&PREAMBLE);
        bytes[6..8].copy_from_slice(&self.operation.to_be_bytes());
        for (at, (Mac(mac), ip)) in [(8, self.sender), (18, self.target)] {
            bytes[at..at + 6].copy_from_slice(&mac);
            bytes[at + 6..at + 10].copy_from_slice(&ip.octets());
        }
        bytes
    }

    /// A request goes to all, and a reply to who asked.
    pub fn frame(self) -> Vec<u8> {
        let to = if self.operation == REQUEST { Mac([0xff; 6]) } else { self.target.0 };
        let packet = self.bytes();
        let mut frame = [&ethernet::header(to, self.sender.0, &packet)[..], &packet].concat();
        frame.resize(SHORTEST_FRAME, 0);
        frame
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_whole_packet_is_written_as_it_was_read(rest in prop::collection::vec(any::<u8>(), 0..40)) {
            let packet = [&PREAMBLE[..], &rest].concat();
            let again = Arp::read(&packet).map(Arp::bytes);
            prop_assert_eq!(again.as_ref(), packet.first_chunk());
        }
    }
}
