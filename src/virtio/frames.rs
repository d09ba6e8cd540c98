//! Copying Ethernet frames between rings and our own buffers (VIRTIO 1.2, section 5.1.6).

use virtio_bindings::virtio_net::{
    VIRTIO_NET_HDR_F_NEEDS_CSUM, VIRTIO_NET_HDR_GSO_ECN, VIRTIO_NET_HDR_GSO_NONE,
    VIRTIO_NET_HDR_GSO_TCPV4, VIRTIO_NET_HDR_GSO_TCPV6,
};

use super::{
    Delivery, Fault,
    deferred_copy::{self, DeferredCopies, HEAD_LEN, Tail},
    log::DirtyLog,
    memory::Memory,
    ring::{Buffer, MAX_DESCRIPTORS, Ring},
};
use crate::{
    ethernet,
    graph::{DropReason, MAX_FRAME},
    ip,
    meta::{Batch, Meta, Packet},
    offload::{self, Offload},
};

/// Of the virtio-net header; a legacy one lacks the last two bytes.
pub const HEADER_LEN: usize = 12;

/// The negotiated form of frames.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    pub header_len: usize,
    pub mergeable: bool,
}

pub struct Tally {
    /// What the frames make once they are segmented.
    pub packets: usize,
    pub unsegmented: u64,
}

/// Pushes frames, each with `mark` applied, until they make `limit` packets.
#[inline(never)]
pub fn read_run(
    ring: &mut Ring,
    (framing, memory): (Framing, &Memory),
    batch: &mut Batch<'_>,
    deferred: &mut DeferredCopies,
    tally: &mut Tally,
    limit: usize,
    mark: impl Fn(&mut Meta),
) -> Result<(), Fault> {
    while tally.packets < limit
        && let Some(buffer) = ring.next(false, memory)?
    {
        if buffer.len == 0 && memory.is_arriving() {
            await_pages(ring, buffer.head, memory)?;
        }
        tally.packets += 1;
        let mut fault = Ok(());
        batch.push(
            #[inline(always)]
            |packet| {
                mark(packet.meta_mut());
                read(ring, buffer, framing, memory, deferred, packet).unwrap_or_else(|found| {
                    fault = Err(found);
                    Err(DropReason::BAD_DESCRIPTOR)
                })?;
                if let Offload::Segment { tail, mss } = packet.meta().offload {
                    tally.unsegmented += 1;
                    tally.packets += usize::from(tail / mss.max(1));
                }
                Ok(())
            },
        );
        fault?;
        ring.complete(buffer.head, 0)?;
    }
    Ok(())
}

/// A frame stays in its ring until all of it has arrived. Other faults are left for the reading.
#[cold]
fn await_pages(ring: &Ring, head: u16, memory: &Memory) -> Result<(), Fault> {
    let mut unread = HEADER_LEN + MAX_FRAME;
    let walked = ring.walk(head, false, memory, |address, len| {
        let len = len.min(unread);
        unread -= len;
        memory.require(address, len)
    });
    if walked == Err(Fault::PageMissing) { Err(Fault::PageMissing) } else { Ok(()) }
}

/// Makes `packet` the frame in `buffer`, with what the guest has left undone on it.
#[inline(always)]
fn read(
    ring: &Ring,
    buffer: Buffer,
    framing: Framing,
    memory: &Memory,
    deferred: &mut DeferredCopies,
    packet: &mut Packet,
) -> Result<Result<(), DropReason>, Fault> {
    let header;
    let len = (buffer.len as usize).wrapping_sub(framing.header_len);
    if len <= MAX_FRAME
        && let Some((window, at)) = memory.find_whole(buffer.address, buffer.len as usize)
    {
        header = u128::from(window.u64_at(at)?) | u128::from(window.u64_at(at + 2)? >> 48) << 64;
        let (at, frame) = (at + framing.header_len, packet.resize(len));
        if len < deferred_copy::MIN_LEN {
            window.read(at, frame)?;
        } else if let Some((head, rest)) = frame.split_first_chunk_mut() {
            window.read(at, head)?;
            if deferred_copy::is_plain(head, len) {
                let tail = Tail { window, offset: at + HEAD_LEN, len: rest.len() };
                packet.meta_mut().deferred_copy = Some(deferred.add(tail));
                packet.defer(HEAD_LEN);
            } else {
                window.read(at + HEAD_LEN, rest)?;
            }
        }
    } else {
        let mut bytes = [0; 16];
        if let Err(reason) =
            read_parts(ring, buffer.head, framing, memory, &mut bytes[..10], packet)?
        {
            return Ok(Err(reason));
        }
        header = u128::from_le_bytes(bytes);
    }
    let Some(offload) = requested(header, packet.whole_len()) else {
        // A capture shows what is dropped.
        deferred.complete(packet);
        return Ok(Err(DropReason::GUEST_OFFLOAD));
    };
    packet.meta_mut().offload = offload;
    Ok(Ok(()))
}

/// Copies the header and the frame out of a buffer of any shape.
#[inline(never)]
fn read_parts(
    ring: &Ring,
    head: u16,
    framing: Framing,
    memory: &Memory,
    header: &mut [u8],
    packet: &mut Packet,
) -> Result<Result<(), DropReason>, Fault> {
    let (mut seen, space) = (0, packet.resize(MAX_FRAME));
    let walked = ring.walk(head, false, memory, |address, len| {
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
    });
    let len = match seen.checked_sub(framing.header_len) {
        None => Err(DropReason::TRUNCATED),
        Some(len) if len > MAX_FRAME => Err(DropReason::FRAME_TOO_LONG),
        Some(len) => Ok(len),
    };
    packet.truncate(len.ok().filter(|_| walked.is_ok()).unwrap_or(0));
    walked.map(|_| len.map(drop))
}

/// What the virtio-net header of a frame of `len` bytes asks for.
#[inline(always)]
pub fn requested(header: u128, len: usize) -> Option<Offload> {
    let word = |index: u32| (header >> (16 * index)) as u16;
    let ([flags, kind], mss, start, field) = (word(0).to_le_bytes(), word(2), word(3), word(4));
    let tail = || len.checked_sub(start.into())?.try_into().ok();
    // That bit says only that the TCP header has CWR, which is always kept to the first segment.
    let kind = u32::from(kind) & !VIRTIO_NET_HDR_GSO_ECN;
    match (u32::from(flags) & VIRTIO_NET_HDR_F_NEEDS_CSUM != 0, kind) {
        (false, VIRTIO_NET_HDR_GSO_NONE) => Some(Offload::None),
        (true, VIRTIO_NET_HDR_GSO_NONE) => Some(Offload::Checksum { tail: tail()?, field }),
        (true, VIRTIO_NET_HDR_GSO_TCPV4 | VIRTIO_NET_HDR_GSO_TCPV6) => {
            Some(Offload::Segment { tail: tail()?, mss })
        }
        _ => None,
    }
}

/// The virtio-net header that leaves `offload` to the guest, without its count of buffers.
#[inline(always)]
fn describe(packet: &[u8], len: usize, offload: Offload) -> u128 {
    let (kind, headers_len, mss, tail, field) = match offload {
        Offload::None | Offload::Fragment { .. } => return 0,
        Offload::Checksum { tail, field } => (VIRTIO_NET_HDR_GSO_NONE, 0, 0, tail, field),
        Offload::Segment { tail, mss } => {
            let kind = if ip::is_ipv4(packet) {
                VIRTIO_NET_HDR_GSO_TCPV4
            } else {
                VIRTIO_NET_HDR_GSO_TCPV6
            };
            let start = len - usize::from(tail);
            let headers_len = ethernet::HEADER_LEN + offload::headers_len(packet, start);
            let ecn = if offload::has_cwr(packet, start) { VIRTIO_NET_HDR_GSO_ECN } else { 0 };
            (kind | ecn, headers_len as u16, mss, tail, offload::TCP_CHECKSUM_AT)
        }
    };
    let start = (ethernet::HEADER_LEN + len - usize::from(tail)) as u16;
    let first = (kind << 8 | VIRTIO_NET_HDR_F_NEEDS_CSUM) as u16;
    [field, start, mss, headers_len, first]
        .into_iter()
        .fold(0, |all, word| all << 16 | u128::from(word))
}

/// What is to be written to a guest.
pub struct Frame<'a> {
    pub ethernet: [u8; ethernet::HEADER_LEN],
    pub packet: &'a [u8],
    /// What follows `packet`.
    pub tail: Option<Tail<'a>>,
    pub offload: Offload,
}

impl Frame<'_> {
    /// With its tail.
    #[inline(always)]
    pub(crate) fn packet_len(&self) -> usize {
        self.packet.len() + self.tail.map_or(0, |tail| tail.len)
    }
}

/// Writes the frames of the first `packets` that have one, and that each fit one descriptor. Counts them.
///
/// `frame_of` is inlined here, so a frame is never built in memory. An iterator would not be.
#[inline(never)]
pub fn write_run<'a, P>(
    ring: &mut Ring,
    (framing, memory): (Framing, &Memory),
    mut log: Option<&mut DirtyLog>,
    packets: &'a [P],
    frame_of: impl Fn(&'a P) -> Option<Frame<'a>>,
    count: &mut usize,
) -> Result<(), Fault> {
    for packet in packets {
        let Some(frame) = frame_of(packet) else { break };
        if !write_plain(ring, framing, memory, log.as_deref_mut(), &frame)? {
            break;
        }
        *count += 1;
    }
    Ok(())
}

/// False unless the next buffer is one descriptor, in one region, with room for the frame.
#[inline(always)]
fn write_plain(
    ring: &mut Ring,
    framing: Framing,
    memory: &Memory,
    log: Option<&mut DirtyLog>,
    frame: &Frame<'_>,
) -> Result<bool, Fault> {
    let &Frame { ref ethernet, packet, tail, offload } = frame;
    let packet_at = framing.header_len + ethernet.len();
    let len = packet_at + frame.packet_len();
    let Some(buffer) = ring.next(true, memory)?.filter(|buffer| len <= buffer.len as usize) else {
        return Ok(false);
    };
    let Some((window, at)) = memory.find_whole(buffer.address, len) else { return Ok(false) };
    let room = window.span(at, len)?;

    // The header goes in two words that overlap. A legacy guest has Ethernet over the end of it.
    let header = describe(packet, frame.packet_len(), offload) | 1 << 80;
    room.update(0, header as u64)?;
    room.update(4, (header >> 32) as u64)?;
    room.write(framing.header_len, ethernet)?;
    room.write(packet_at, packet)?;
    if let Some(tail) = tail {
        room.copy(len - tail.len, tail.window, tail.offset, tail.len)?;
    }
    if let Some(log) = log {
        log.note(buffer.address, len)?;
    }
    ring.complete(buffer.head, len).map(|()| true)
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
    /// Writes one frame, whole or not at all. One with a tail is written only to a single descriptor.
    pub fn write(
        &mut self,
        ring: &mut Ring,
        framing: Framing,
        memory: &Memory,
        mut log: Option<&mut DirtyLog>,
        frame: &Frame<'_>,
    ) -> Result<Result<Delivery, DropReason>, Fault> {
        match write_plain(ring, framing, memory, log.as_deref_mut(), frame)? {
            true => Ok(Ok(Delivery::Done)),
            false if frame.tail.is_some() => Ok(Ok(Delivery::Later)),
            false => self.write_parts(ring, framing, memory, log, frame),
        }
    }

    #[inline(never)]
    fn write_parts(
        &mut self,
        ring: &mut Ring,
        framing: Framing,
        memory: &Memory,
        mut log: Option<&mut DirtyLog>,
        &Frame { ref ethernet, packet, offload, .. }: &Frame<'_>,
    ) -> Result<Result<Delivery, DropReason>, Fault> {
        let len = framing.header_len + ethernet.len() + packet.len();
        match self.gather(ring, framing, memory, len)? {
            Ok(Delivery::Done) => {}
            other => return Ok(other),
        }

        let mut headers = [0; HEADER_LEN + 14];
        headers[..10].copy_from_slice(&describe(packet, packet.len(), offload).to_le_bytes()[..10]);
        headers[10..12].copy_from_slice(&(self.buffers.len() as u16).to_le_bytes());
        headers[framing.header_len..][..14].copy_from_slice(ethernet);
        let mut pieces = [&headers[..framing.header_len + 14], packet];
        for &(mut address, mut room) in &self.parts {
            for piece in &mut pieces {
                let (now, later) = piece.split_at(piece.len().min(room));
                memory.write(address, now, log.as_deref_mut())?;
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
                return Ok(Err(DropReason::FRAME_TOO_LONG));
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
