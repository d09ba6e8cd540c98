//! A session's own place on the outside segment. Every frame between the kernel and the peer passes
//! through here, so shutting the gate freezes the connection, and no reset can escape.

use std::{
    io::{self, Read, Write},
    net::IpAddr,
    time::{Duration, Instant},
};

use segue_api::{Mac, Packets};
use segue_forwarder::{
    kernel::Tap,
    srv6::{Hold, HoldMemory, Millis},
};

use super::{
    frames,
    ready::{Interests, Ready},
};

/// Two gateways that both claim a session must not answer each other for ever.
const DEFEND_INTERVAL: Duration = Duration::from_millis(100);
/// Far more than TCP sends without an acknowledgement at these buffer sizes.
const MAX_HELD: usize = 1024;
/// The most frames that go each way in one turn.
const BURST: usize = 256;
/// A frame that the kernel has merged, with its headers.
const MAX_FRAME: usize = (1 << 16) + 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    /// Nothing passes until it is known that no other gateway has the session.
    Probing,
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
    held: Hold,
    memory: HoldMemory,
    /// Since the gate was last shut.
    pub packets: Packets,
    /// When a frame last came from another station with this MAC.
    pub twin_heard: Option<Instant>,
    announced: Option<Instant>,
    /// Somebody has deleted the device.
    pub is_broken: bool,
    buffer: Vec<u8>,
}

impl Link {
    pub fn new(tap: Tap, mac: Mac, addresses: &[IpAddr], gate: Gate) -> Self {
        let (held, memory) = (Hold::new(MAX_HELD), HoldMemory::new(MAX_HELD * MAX_FRAME));
        let (packets, twin_heard, announced, is_broken) = Default::default();
        let (addresses, buffer) = (addresses.to_vec(), vec![0; MAX_FRAME]);
        Self {
            tap,
            mac,
            addresses,
            gate,
            held,
            memory,
            packets,
            twin_heard,
            announced,
            is_broken,
            buffer,
        }
    }

    pub fn gate(&self) -> Gate {
        self.gate
    }

    pub fn set_gate(&mut self, gate: Gate) {
        self.gate = gate;
        while let Some(mut frame) = self.held.front().map(|(frame, _)| frame.to_vec()) {
            self.held.pop(&mut self.memory);
            if gate != Gate::Shut {
                self.packets.released += 1;
                self.pass(&mut frame);
            }
        }
        if gate == Gate::Shut {
            self.packets = Packets::default();
        }
    }

    /// Has the segment's switches learn the MAC here, and its stations learn that for the addresses.
    pub fn announce(&mut self) {
        self.announced = Some(Instant::now());
        self.addresses
            .iter()
            .for_each(|&address| self.emit(&frames::announcement(self.mac, address)));
    }

    /// Makes a twin speak up. `from` is another MAC, so that switches go on sending to that twin.
    pub fn probe(&mut self, from: Mac) {
        self.twin_heard = None;
        self.addresses.iter().for_each(|&address| self.emit(&frames::probe(from, address)));
    }

    fn defend(&mut self) {
        if self.gate == Gate::Open && self.announced.is_none_or(|at| at.elapsed() > DEFEND_INTERVAL)
        {
            self.announce();
        }
    }

    fn emit(&self, frame: &[u8]) {
        let _ = (&*self.tap.wire.0).write(&[&[0; Tap::HEADER_LEN], frame].concat());
    }

    pub fn register<'a>(&'a self, interests: &mut Interests<'a>) {
        interests.read(&self.tap.wire);
        if self.gate == Gate::Open && !self.is_broken {
            interests.read(&self.tap.device);
        }
    }

    /// From the segment to the kernel.
    pub fn take_in(&mut self, ready: &Ready) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..if ready.has(&self.tap.wire) { BURST } else { 0 } {
            let Ok(len) = (&*self.tap.wire.0).read(&mut buffer) else { break };
            let Some(frame) =
                buffer.get(Tap::HEADER_LEN..len).filter(|it| it.len() >= frames::SHORTEST)
            else {
                continue;
            };
            let is_unicast = frame[0] & 1 == 0;
            if frame[6..12] == self.mac.0 {
                self.twin_heard = Some(Instant::now());
                self.defend();
            } else if self.addresses.iter().any(|&address| frames::is_arp_probe(frame, address)) {
                self.defend();
            } else if self.gate == Gate::Probing || !frames::is_for(frame, &self.addresses) {
            } else if self.gate == Gate::Open {
                self.pass(&mut buffer[..len]);
            } else if is_unicast {
                match self.held.push(&buffer[..len], Millis::default(), &mut self.memory) {
                    Ok(()) => self.packets.held += 1,
                    Err(_) => self.packets.dropped += 1,
                }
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
            let read = (&*self.tap.device.0).read(&mut self.buffer);
            self.is_broken |= read.as_ref().is_err_and(|it| it.kind() != io::ErrorKind::WouldBlock);
            let Ok(len) = read else { break };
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

    /// Closing a device takes the kernel tens of milliseconds, which other sessions must not wait for.
    pub fn close(self) {
        let _ = std::thread::Builder::new().name("bgp-close".into()).spawn(move || drop(self));
    }
}
