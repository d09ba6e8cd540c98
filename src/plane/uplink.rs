//! The interfaces that lead to the fabric and, on a gateway, to the outside.

use std::{collections::BTreeMap, os::fd::RawFd};

use segue_api::{Mac, report::UplinkReport};
use serde::{Deserialize, Serialize};

use super::{Batch, Origin};
use crate::{graph::DropReason, srv6::Millis};

/// An uplink that has had no room for this long is not waited for.
const STALL_MS: u32 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Side {
    #[default]
    Fabric,
    Outside,
}

/// Something that carries Ethernet frames.
pub trait Wire: Send {
    /// Shows `take` up to `limit` frames that have arrived.
    fn receive(&mut self, limit: usize, take: &mut Arrivals<'_, '_>);

    /// Queues a copy of the frame.
    fn transmit(&mut self, frame: &[u8]) -> Result<(), DropReason>;

    /// Starts sending what is queued. False if it needs another call later.
    fn flush(&mut self) -> bool;

    /// How many frames a sender that can wait may `transmit` now, without crowding out those that
    /// cannot.
    fn room(&mut self) -> usize;

    /// What becomes readable when frames arrive.
    fn descriptors(&self) -> Vec<RawFd>;

    /// Frames lost before `receive` or after `transmit`, by cause.
    fn drops(&self) -> BTreeMap<String, u64>;

    /// How many frames had not come back from being sent at the last look.
    fn unsent(&self) -> usize {
        0
    }

    /// Which have not, for a successor that shares them.
    fn in_flight(&mut self) -> Vec<u64> {
        Vec::new()
    }

    fn set_in_flight(&mut self, _frames: &[u64]) {}
}

/// Where a wire puts the frames that it has received.
pub struct Arrivals<'a, 'b> {
    batch: &'a mut Batch<'b>,
    origin: Origin,
    uplink: UplinkId,
}

impl Arrivals<'_, '_> {
    #[inline(always)]
    pub fn push(&mut self, frame: &[u8]) {
        self.batch.push(|packet| {
            let meta = packet.meta_mut();
            (meta.origin, meta.framed, meta.next_hop.uplink) = (self.origin, true, self.uplink);
            packet.copy_from(frame)
        });
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UplinkId(pub u8);

pub struct Uplink {
    pub name: String,
    pub side: Side,
    pub mac: Mac,
    /// Frames for these are taken too. They are those of a gateway's BGP sessions.
    pub other_macs: Vec<Mac>,
    pub mtu: usize,
    pub wire: Box<dyn Wire>,
    pub received: u64,
    pub sent: u64,
    full_since: Option<Millis>,
}

impl Uplink {
    pub fn new(name: &str, side: Side, mac: Mac, mtu: usize, wire: impl Wire + 'static) -> Self {
        let (name, wire) = (name.to_owned(), Box::new(wire));
        Self {
            name,
            side,
            mac,
            other_macs: Vec::new(),
            mtu,
            wire,
            received: 0,
            sent: 0,
            full_since: None,
        }
    }

    pub fn report(&self) -> UplinkReport {
        let Self { received, sent, .. } = *self;
        let (unsent, socket_drops) = (self.wire.unsent() as u64, self.wire.drops());
        UplinkReport { name: self.name.clone(), received, sent, unsent, socket_drops }
    }
}

pub struct Uplinks {
    all: Vec<Uplink>,
    /// For each side, counts polls, so that its uplinks take turns at being first.
    turns: [usize; 2],
}

impl Uplinks {
    /// The id of each is its index.
    pub fn new(all: Vec<Uplink>) -> Self {
        Self { all, turns: [0; 2] }
    }

    #[inline]
    pub fn get(&mut self, id: UplinkId) -> Result<&mut Uplink, DropReason> {
        self.all.get_mut(usize::from(id.0)).ok_or(DropReason::NoRoute)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Uplink> {
        self.all.iter()
    }

    pub fn set_other_macs(&mut self, side: Side, macs: &[Mac]) {
        let chosen = self.all.iter_mut().filter(|uplink| uplink.side == side);
        chosen.for_each(|uplink| uplink.other_macs = macs.to_vec());
    }

    pub(super) fn wires(&mut self) -> impl Iterator<Item = &mut Box<dyn Wire>> {
        self.all.iter_mut().map(|uplink| &mut uplink.wire)
    }

    pub fn receive(&mut self, side: Side, batch: &mut Batch<'_>) {
        let origin = if side == Side::Fabric { Origin::Fabric } else { Origin::Outside };
        let turn = &mut self.turns[side as usize];
        *turn = if *turn + 1 < self.all.len() { *turn + 1 } else { 0 };
        for index in (*turn..self.all.len()).chain(0..*turn) {
            let (uplink, room) = (&mut self.all[index], batch.room());
            if uplink.side == side && room > 0 {
                let id = UplinkId(index as u8);
                uplink.wire.receive(room, &mut Arrivals { batch, origin, uplink: id });
                uplink.received += (room - batch.room()) as u64;
            }
        }
    }

    /// How many frames each working uplink of a side has room for; `None` if none is working.
    pub fn room(&mut self, side: Side, now: Millis) -> Option<usize> {
        let chosen = self.all.iter_mut().filter(|uplink| uplink.side == side);
        let rooms = chosen.filter_map(|uplink| {
            let room = uplink.wire.room();
            uplink.full_since = (room == 0).then(|| uplink.full_since.unwrap_or(now));
            uplink.full_since.is_none_or(|since| now.since(since) < STALL_MS).then_some(room)
        });
        rooms.min()
    }

    /// False if an uplink still has frames to send.
    pub fn flush(&mut self) -> bool {
        self.all.iter_mut().fold(true, |done, uplink| uplink.wire.flush() & done)
    }
}
