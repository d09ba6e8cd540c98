//! A session's own place on the outside segment. Every frame between the kernel and the peer passes
//! through here, so shutting the gate freezes the connection, and no reset can escape.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Instant,
};

use etherparse::{Icmpv6Type, PacketBuilder, icmpv6::NeighborAdvertisementHeader};
use segue_api::{Mac, Packets};
use segue_forwarder::{ethernet, kernel::Tap};

use super::ready::{Interests, Ready};

/// Far more than TCP sends without an acknowledgement at these buffer sizes.
const MAX_HELD: u64 = 1024;
/// The most frames that go each way in one turn.
const BURST: usize = 256;
/// A frame that the kernel has merged, with its headers.
const MAX_FRAME: usize = (1 << 16) + 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// Frames from the peer are held.
    Shut,
    /// The session has left. Its frames are sent on, from this MAC.
    Relaying(Mac),
}

pub struct Link {
    pub tap: Tap,
    pub mac: Mac,
    addresses: Vec<IpAddr>,
    gate: Gate,
    held: Vec<Vec<u8>>,
    /// Since the gate was last shut.
    pub packets: Packets,
    /// When a frame last came from another station with this MAC.
    pub twin_heard: Option<Instant>,
    buffer: Vec<u8>,
}

impl Link {
    pub fn new(tap: Tap, mac: Mac, addresses: &[IpAddr], gate: Gate) -> Self {
        let (held, packets, twin_heard) = Default::default();
        let (addresses, buffer) = (addresses.to_vec(), vec![0; MAX_FRAME]);
        Self { tap, mac, addresses, gate, held, packets, twin_heard, buffer }
    }

    pub fn set_gate(&mut self, gate: Gate) {
        self.gate = gate;
        if gate == Gate::Shut {
            (self.packets, self.held) = Default::default();
        }
        for mut frame in std::mem::take(&mut self.held) {
            self.packets.released += 1;
            self.pass(&mut frame);
        }
    }

    /// Has the segment's switches learn the MAC here, and its stations learn that for the addresses.
    pub fn announce(&self) {
        for &address in &self.addresses {
            let mut frame = vec![0; Tap::HEADER_LEN];
            write_announcement(self.mac, address, &mut frame);
            let _ = (&*self.tap.wire.0).write(&frame);
        }
    }

    pub fn register<'a>(&'a self, interests: &mut Interests<'a>) {
        interests.read(&self.tap.wire);
        if self.gate == Gate::Open {
            interests.read(&self.tap.device);
        }
    }

    /// From the segment to the kernel.
    pub fn take_in(&mut self, ready: &Ready) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..if ready.has(&self.tap.wire) { BURST } else { 0 } {
            let Ok(len) = (&*self.tap.wire.0).read(&mut buffer) else { break };
            let Some(frame) = buffer.get(Tap::HEADER_LEN..len).filter(|it| it.len() >= 42) else {
                continue;
            };
            let is_unicast = frame[0] & 1 == 0;
            if frame[6..12] == self.mac.0 {
                self.twin_heard = Some(Instant::now());
            } else if !self.is_wanted(frame) {
            } else if self.gate == Gate::Open {
                self.pass(&mut buffer[..len]);
            } else if is_unicast && self.packets.held == MAX_HELD {
                self.packets.dropped += 1;
            } else if is_unicast {
                self.packets.held += 1;
                self.held.push(buffer[..len].to_vec());
            }
        }
        self.buffer = buffer;
        if let Gate::Relaying(_) = self.gate {
            self.set_gate(self.gate);
        }
    }

    /// From the kernel to the segment.
    pub fn let_out(&mut self) {
        for _ in 0..if self.gate == Gate::Open { BURST } else { 0 } {
            let Ok(len) = (&*self.tap.device.0).read(&mut self.buffer) else { break };
            // TCP repeats what is lost here.
            let _ = (&*self.tap.wire.0).write(&self.buffer[..len]);
        }
    }

    fn pass(&self, frame: &mut [u8]) {
        let _: io::Result<_> = match self.gate {
            Gate::Relaying(Mac(from)) => {
                frame[Tap::HEADER_LEN + 6..][..6].copy_from_slice(&from);
                (&*self.tap.wire.0).write(frame)
            }
            _ => (&*self.tap.device.0).write(frame),
        };
    }

    /// ARP, neighbour and listener discovery, and what is for the session's addresses. Not router
    /// advertisements, which would give the device routes.
    fn is_wanted(&self, frame: &[u8]) -> bool {
        let packet = &frame[ethernet::HEADER_LEN..];
        let is_ours =
            |address: Option<IpAddr>| address.is_some_and(|it| self.addresses.contains(&it));
        match ([frame[12], frame[13]], packet[6], packet.get(40)) {
            (ethernet::ARP, ..) | (ethernet::IPV6, 58, Some(135 | 136)) => true,
            (ethernet::IPV6, 58, Some(134)) => false,
            (ethernet::IPV6, 0, Some(58)) => packet.get(48) == Some(&130),
            (ethernet::IPV6, ..) => {
                is_ours(packet[24..].first_chunk().map(|&it| Ipv6Addr::from(it).into()))
            }
            (ethernet::IPV4, ..) => {
                is_ours(packet[16..].first_chunk().map(|&it| Ipv4Addr::from(it).into()))
            }
            _ => false,
        }
    }

    /// Closing a device takes the kernel tens of milliseconds, which other sessions must not wait for.
    pub fn close(self) {
        let _ = std::thread::Builder::new().name("bgp-close".into()).spawn(move || drop(self));
    }
}

/// A gratuitous ARP (RFC 5227), or an unsolicited neighbour advertisement (RFC 4861, section 7.2.6).
fn write_announcement(Mac(mac): Mac, address: IpAddr, frame: &mut Vec<u8>) {
    match address {
        IpAddr::V4(ip) => {
            let (request, ip) = ([0, 1, 8, 0, 6, 4, 0, 1], &ip.octets()[..]);
            let parts =
                [&[0xff; 6][..], &mac, &ethernet::ARP, &request, &mac, ip, &[0; 6], ip, &[0; 18]];
            frame.extend(parts.concat());
        }
        IpAddr::V6(ip) => {
            let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
            let flags =
                NeighborAdvertisementHeader { router: false, solicited: false, r#override: true };
            let _ = PacketBuilder::ethernet2(mac, [0x33, 0x33, 0, 0, 0, 1])
                .ipv6(ip.octets(), all_nodes.octets(), 255)
                .icmpv6(Icmpv6Type::NeighborAdvertisement(flags))
                .write(frame, &[&ip.octets()[..], &[2, 1], &mac].concat());
        }
    }
}
