//! ARP for Ethernet and IPv4 (RFC 826).

use std::net::Ipv4Addr;

use etherparse::{ArpEthIpv4Packet, ArpOperation, ArpPacket};
use segue_api::Mac;

use crate::ethernet;

/// Of an Ethernet frame, without its checksum.
const SHORTEST_FRAME: usize = 60;

#[derive(Clone, Copy)]
pub struct Arp {
    operation: ArpOperation,
    pub sender: (Mac, Ipv4Addr),
    pub target: (Mac, Ipv4Addr),
}

impl Arp {
    pub const LEN: usize = ArpEthIpv4Packet::LEN;

    /// With an unspecified sender, it is a probe that claims no address (RFC 5227).
    pub fn request(sender: (Mac, Ipv4Addr), target: Ipv4Addr) -> Self {
        Self { operation: ArpOperation::REQUEST, sender, target: (Mac([0; 6]), target) }
    }

    pub fn read(packet: &[u8]) -> Option<Self> {
        let it = ArpPacket::from_slice(packet).ok()?.try_eth_ipv4().ok()?;
        let sender = (Mac(it.sender_mac), it.sender_ipv4_addr());
        Some(Self {
            operation: it.operation,
            sender,
            target: (Mac(it.target_mac), it.target_ipv4_addr()),
        })
    }

    pub fn in_frame(frame: &[u8]) -> Option<Self> {
        Self::read(frame.get(12..)?.strip_prefix(&ethernet::ARP)?)
    }

    /// The answer that the target is at `mac`, if this is a request.
    pub fn reply(self, mac: Mac) -> Option<Self> {
        let (sender, target) = ((mac, self.target.1), self.sender);
        (self.operation == ArpOperation::REQUEST).then_some(Self {
            operation: ArpOperation::REPLY,
            sender,
            target,
        })
    }

    pub fn bytes(self) -> [u8; Self::LEN] {
        let [(sender_mac, sender_ipv4), (target_mac, target_ipv4)] =
            [self.sender, self.target].map(|(Mac(mac), ip)| (mac, ip.octets()));
        ArpEthIpv4Packet {
            operation: self.operation,
            sender_mac,
            sender_ipv4,
            target_mac,
            target_ipv4,
        }
        .to_bytes()
    }

    /// A request goes to all, and a reply to who asked.
    pub fn frame(self) -> Vec<u8> {
        let to =
            if self.operation == ArpOperation::REQUEST { Mac([0xff; 6]) } else { self.target.0 };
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
            let packet = [&[0, 1, 8, 0, 6, 4][..], &rest].concat();
            let again = Arp::read(&packet).map(Arp::bytes);
            prop_assert_eq!(again.as_ref(), packet.first_chunk());
        }
    }
}
