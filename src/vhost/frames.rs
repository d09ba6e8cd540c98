//! Copying Ethernet frames between rings and our own buffers (VIRTIO 1.2, section 5.1.6).

use virtio_bindings::virtio_net::{
    VIRTIO_NET_HDR_F_NEEDS_CSUM, VIRTIO_NET_HDR_GSO_NONE, VIRTIO_NET_HDR_GSO_TCPV4,
    VIRTIO_NET_HDR_GSO_TCPV6,
};

use super::{
    Delivery, Fault,
    log::DirtyLog,
    memory::Memory,
    ring::{MAX_DESCRIPTORS, Ring},
};
use crate::{
    ethernet,
    graph::DropReason,
    ip,
    offload::{self, Offload},
};

const MAX_HEADER_LEN: usize = 12;

/// The negotiated form of frames.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    pub header_len: usize,
    pub mergeable: bool,
}

/// Copies the frame in the buffer at `head` to `space`, and returns its length and what the
/// guest has left undone on it.
#[inline]
pub fn read(
    ring: &Ring,
    head: u16,
    framing: Framing,
    memory: &Memory,
    space: &mut [u8],
) -> Result<Result<(usize, Offload), DropReason>, Fault> {
    let mut header = [0; 10];
    let mut seen = 0;
    ring.walk(head, false, memory, |address, len| {
        if let Some(rest) = header.get_mut(seen..) {
            let count = rest.len().min(len);
            memory.read(address, &mut rest[..count])?;
        }
        let skip = framing.header_len.saturating_sub(seen).min(len);
        let at = seen.saturating_sub(framing.header_len);
        if let Some(part) = space.get_mut(at..at + len - skip) {
            memory.read(address.wrapping_add(skip as u64), part)?;
        }
        seen += len;
        Ok(())
    })?;
    Ok(match seen.checked_sub(framing.header_len) {
        None => Err(DropReason::Truncated),
        Some(len) if len > space.len() => Err(DropReason::FrameTooLong),
        Some(len) => {
            requested(header, len).map(|offload| (len, offload)).ok_or(DropReason::GuestOffload)
        }
    })
}

/// What the virtio-net header of a frame of `len` bytes asks for.
#[inline]
fn requested(header: [u8; 10], len: usize) -> Option<Offload> {
    let [_, _, mss, start, field] =
        [0, 1, 2, 3, 4].map(|index| u16::from_le_bytes(header.as_chunks().0[index]));
    let tail = || len.checked_sub(start.into())?.try_into().ok();
    match (u32::from(header[0]) & VIRTIO_NET_HDR_F_NEEDS_CSUM != 0, header[1].into()) {
        (false, VIRTIO_NET_HDR_GSO_NONE) => Some(Offload::None),
        (true, VIRTIO_NET_HDR_GSO_NONE) => Some(Offload::Checksum { tail: tail()?, field }),
        (true, VIRTIO_NET_HDR_GSO_TCPV4 | VIRTIO_NET_HDR_GSO_TCPV6) => {
            Some(Offload::Segment { tail: tail()?, mss })
        }
        _ => None,
    }
}

/// The virtio-net header that leaves `offload` to the guest.
#[inline]
fn describe(packet: &[u8], offload: Offload) -> [u8; 10] {
    let (kind, headers_len, mss, tail, field) = match offload {
        Offload::None | Offload::Fragment { .. } => return [0; 10],
        Offload::Checksum { tail, field } => (VIRTIO_NET_HDR_GSO_NONE, 0, 0, tail, field),
        Offload::Segment { tail, mss } => {
            let kind = if ip::is_ipv4(packet) {
                VIRTIO_NET_HDR_GSO_TCPV4
            } else {
                VIRTIO_NET_HDR_GSO_TCPV6
            };
            let headers_len = ethernet::HEADER_LEN + offload::headers_len(packet, tail);
            (kind, headers_len as u16, mss, tail, offload::TCP_CHECKSUM_AT)
        }
    };
    let start = (ethernet::HEADER_LEN + packet.len() - usize::from(tail)) as u16;
    let first = (kind << 8 | VIRTIO_NET_HDR_F_NEEDS_CSUM) as u16;
    [first, headers_len, mss, start, field].map(u16::to_le_bytes).as_flattened().as_chunks().0[0]
}

/// What is to be written to a guest.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub ethernet: &'a [u8; ethernet::HEADER_LEN],
    pub packet: &'a [u8],
    pub offload: Offload,
}

/// The guest's buffers for one frame. Kept between frames, so that it allocates only to grow.
#[derive(Default)]
pub struct Writer {
    /// Head and bytes used, of each buffer.
    buffers: Vec<(u16, usize)>,
    /// Address and bytes used, of each descriptor.
    parts: Vec<(u64, usize)>,
}

impl Writer {
    /// Writes one frame, whole or not at all.
    #[inline]
    pub fn write(
        &mut self,
        ring: &mut Ring,
        framing: Framing,
        memory: &Memory,
        log: Option<&DirtyLog>,
        Frame { ethernet, packet, offload }: Frame<'_>,
    ) -> Result<Result<Delivery, DropReason>, Fault> {
        let len = framing.header_len + ethernet.len() + packet.len();
        match self.gather(ring, framing, memory, len)? {
            Ok(Delivery::Done) => {}
            other => return Ok(other),
        }

        let mut headers = [0; MAX_HEADER_LEN + 14];
        headers[..10].copy_from_slice(&describe(packet, offload));
        headers[10..12].copy_from_slice(&(self.buffers.len() as u16).to_le_bytes());
        headers[framing.header_len..][..14].copy_from_slice(ethernet);
        let mut pieces = [&headers[..framing.header_len + 14], packet];
        for &(mut address, mut room) in &self.parts {
            for piece in &mut pieces {
                let (now, later) = piece.split_at(piece.len().min(room));
                memory.write(address, now, log)?;
                (address, room, *piece) =
                    (address.wrapping_add(now.len() as u64), room - now.len(), later);
            }
        }
        for &(head, written) in &self.buffers {
            ring.complete(head, written)?;
        }
        Ok(Ok(Delivery::Done))
    }

    /// Finds room for `len` bytes, without taking it from the ring.
    #[inline]
    fn gather(
        &mut self,
        ring: &mut Ring,
        framing: Framing,
        memory: &Memory,
        len: usize,
    ) -> Result<Result<Delivery, DropReason>, Fault> {
        self.buffers.clear();
        self.parts.clear();
        let (mut missing, mut own_descriptors, mut visited) = (len, 0, 0);
        while missing > 0 {
            let whole_ring_is_too_small = own_descriptors >= usize::from(ring.size());
            if whole_ring_is_too_small || (!framing.mergeable && !self.buffers.is_empty()) {
                return Ok(Err(DropReason::FrameTooLong));
            }
            let Some(head) = ring.peek(self.buffers.len() as u16)? else {
                return Ok(Ok(Delivery::Later));
            };
            let before = missing;
            own_descriptors += ring.walk(head, true, memory, |address, room| {
                visited += 1;
                if visited > MAX_DESCRIPTORS {
                    return Err(Fault::ChainTooLong);
                }
                let used = room.min(missing);
                if used > 0 {
                    self.parts.push((address, used));
                    missing -= used;
                }
                Ok(())
            })?;
            if missing > 0 && before - missing < framing.header_len {
                return Err(Fault::BufferTooSmall);
            }
            self.buffers.push((head, before - missing));
        }
        Ok(Ok(Delivery::Done))
    }
}
