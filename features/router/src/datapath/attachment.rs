//! A Linux interface at the end of a router's link. It is a packet socket, so it can come and go
//! while the workers run, and the kernel keeps the interface.

use std::io::{IoSlice, IoSliceMut};

use rustix::io::{Errno, readv, writev};
use segue_forwarder::{
    graph::{DropReason, MAX_FRAME},
    handover::Fd,
    kernel::Tap,
    srv6::Stop,
    state::{Batch, Origin, PortId},
    virtio,
};

use super::Routing;
use crate::{
    drops,
    messages::{RouterId, WireEnd},
};

/// The most frames that one gives in a turn.
const TURN: usize = 64;

#[derive(Clone)]
pub struct Attachment {
    pub router: RouterId,
    pub number: u16,
    /// The host whose data plane takes its frames.
    pub near: Stop,
    pub mtu: usize,
    pub socket: Fd,
}

impl Attachment {
    pub fn way(&self) -> (Stop, WireEnd) {
        (self.near, WireEnd::Interface(self.router, self.number))
    }

    pub fn send(&self, frame: &[u8]) -> Result<(), DropReason> {
        match writev(&self.socket, &[IoSlice::new(&[0; Tap::HEADER_LEN]), IoSlice::new(frame)]) {
            Ok(_) => Ok(()),
            Err(Errno::MSGSIZE) => Err(DropReason::TOO_BIG),
            Err(Errno::AGAIN | Errno::NOBUFS) => Err(DropReason::UPLINK_FULL),
            Err(_) => Err(drops::NO_WIRE),
        }
    }
}

impl Routing {
    /// Pushes up to `room` frames, each with its attachment's index as its port.
    pub fn receive(&mut self, batch: &mut Batch<'_>, mut room: usize) {
        let scratch = &mut self.scratch;
        scratch.resize(if self.attachments.is_empty() { 0 } else { MAX_FRAME }, 0);
        let count = self.attachments.len();
        self.attachments.rotate_left(count.min(1));
        self.is_readable = false;
        for (index, attachment) in (0..).zip(&self.attachments) {
            let mut is_empty = false;
            for _ in 0..TURN.min(room).min(batch.room()) {
                let mut header = [0; 16];
                let parts = &mut [
                    IoSliceMut::new(&mut header[..Tap::HEADER_LEN]),
                    IoSliceMut::new(scratch),
                ];
                let len = match readv(&attachment.socket, parts) {
                    Ok(len) => len.saturating_sub(Tap::HEADER_LEN),
                    // Any other error is given once, and frames may lie behind it.
                    Err(error) => {
                        is_empty = error == Errno::AGAIN;
                        break;
                    }
                };
                (room, self.received) = (room - 1, self.received + 1);
                batch.push(|packet| {
                    packet.copy_from(&scratch[..len])?;
                    let meta = packet.meta_mut();
                    (meta.origin, meta.framed) = (Origin::Outside, true);
                    (meta.network, meta.port) = (crate::NETWORK, PortId(index));
                    meta.offload = virtio::requested(u128::from_le_bytes(header), len)
                        .ok_or(DropReason::GUEST_OFFLOAD)?;
                    Ok(())
                });
            }
            self.is_readable |= !is_empty;
        }
    }
}
