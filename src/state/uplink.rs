//! The interfaces that lead to the fabric and, on a gateway, to the outside, and the NICs that
//! carry them. A bond has several NICs, and several VLANs may share one.

use segue_api::{Mac, report::UplinkReport};

use super::{Batch, Origin, Side, UplinkId};
use crate::{
    ethernet,
    graph::DropReason,
    handover::Fd,
    srv6::{Millis, frame},
};

/// A NIC that has had no room for this long is not waited for.
const STALL_MS: u32 = 100;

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
    fn descriptors(&self) -> Vec<Fd>;

    /// How many frames had not come back from being sent at the last look.
    fn unsent(&self) -> usize {
        0
    }

    /// Which have not, for a successor that shares them.
    fn in_flight(&mut self) -> Vec<u64> {
        Vec::new()
    }

    fn set_in_flight(&mut self, _frames: &[u64]) {}

    /// The last call: counts the frames that will now be neither read nor sent.
    fn close(&mut self) {}
}

/// An uplink, as one of its NICs sees it.
struct Member {
    uplink: UplinkId,
    origin: Origin,
    vlan: Option<u16>,
    /// The frames of the current poll.
    received: u64,
}

/// Where a wire puts the frames that it has received.
pub struct Arrivals<'a, 'b> {
    batch: &'a mut Batch<'b>,
    /// There is at least one.
    members: &'a mut [Member],
}

impl Arrivals<'_, '_> {
    #[inline(always)]
    pub fn push(&mut self, frame: &[u8]) {
        let [member @ Member { vlan: None, .. }] = self.members else {
            return self.push_by_vlan(frame);
        };
        member.received += 1;
        self.batch.push(|packet| {
            let meta = packet.meta_mut();
            (meta.origin, meta.framed, meta.next_hop.uplink) = (member.origin, true, member.uplink);
            packet.copy_from(frame)
        });
    }

    /// Takes an uplink's tag off. A frame with any other keeps it, and the graph drops it.
    #[inline(never)]
    fn push_by_vlan(&mut self, frame: &[u8]) {
        let vlan = ethernet::vlan(frame);
        let found = self.members.iter().position(|member| member.vlan == vlan);
        let member = &mut self.members[found.unwrap_or(0)];
        member.received += 1;
        self.batch.push(|packet| {
            let meta = packet.meta_mut();
            (meta.origin, meta.framed, meta.next_hop.uplink) = (member.origin, true, member.uplink);
            packet.copy_from(frame)?;
            match (found, vlan) {
                (Some(_), Some(_)) => ethernet::remove_tag(packet),
                (Some(_), None) => {}
                (None, _) => return Err(DropReason::NOT_IP),
            }
            Ok(())
        });
    }
}

/// The kernel's index of a NIC.
pub type NicId = u32;

/// What an uplink's interface is at the moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Connection {
    pub mac: Mac,
    pub mtu: usize,
    /// The tag that its frames have on the NICs.
    pub vlan: Option<u16>,
    /// Each NIC, and whether it is one that sends.
    pub nics: Vec<(NicId, bool)>,
}

pub struct Uplink {
    pub name: String,
    pub side: Side,
    pub connection: Connection,
    /// Frames for these are taken too. A feature has asked for them.
    pub other_macs: Vec<Mac>,
    pub received: u64,
    pub sent: u64,
    /// The positions of the open NICs that send.
    senders: Vec<usize>,
}

struct Nic {
    id: NicId,
    wire: Box<dyn Wire>,
    members: Vec<Member>,
    /// The side whose source polls it. That is the fabric if it has any uplink to there.
    polled_by: Option<Side>,
    /// Whether it sends for each side.
    sends_for: [bool; 2],
    full_since: Option<Millis>,
}

pub struct Uplinks {
    all: Vec<Uplink>,
    nics: Vec<Nic>,
    /// For each side, counts polls, so that its NICs take turns at being first.
    turns: [usize; 2],
    /// The wires have changed since the worker last asked for their descriptors.
    has_new_wires: bool,
    max_frame: usize,
}

impl Uplinks {
    /// The id of each is its index. None is connected yet.
    pub fn new(uplinks: impl IntoIterator<Item = (Side, String)>) -> Self {
        let uplink = |(side, name)| Uplink {
            name,
            side,
            connection: Connection::default(),
            other_macs: Vec::new(),
            received: 0,
            sent: 0,
            senders: Vec::new(),
        };
        let all = uplinks.into_iter().map(uplink).collect();
        Self { all, nics: Vec::new(), turns: [0; 2], has_new_wires: false, max_frame: 0 }
    }

    pub fn open(&mut self, id: NicId, wire: Box<dyn Wire>) {
        self.nics.push(Nic {
            id,
            wire,
            members: Vec::new(),
            polled_by: None,
            sends_for: [false; 2],
            full_since: None,
        });
        self.has_new_wires = true;
        self.rewire();
    }

    /// Returns the wire, so that the caller's thread can free it.
    pub fn close(&mut self, id: NicId) -> Option<Box<dyn Wire>> {
        let mut wire = self.nics.remove(self.nics.iter().position(|nic| nic.id == id)?).wire;
        wire.close();
        self.has_new_wires = true;
        self.rewire();
        Some(wire)
    }

    /// Says what an uplink's interface is now.
    pub fn connect(&mut self, id: UplinkId, connection: Connection) {
        self.all[usize::from(id.0)].connection = connection;
        let fabric = self.all.iter().filter(|uplink| uplink.side == Side::Fabric);
        let mtu = fabric.map(|uplink| uplink.connection.mtu).min().unwrap_or_default();
        self.max_frame = mtu.saturating_sub(frame::OVERHEAD);
        self.rewire();
    }

    /// The longest Ethernet frame of a guest that crosses the fabric, even during a move.
    #[inline]
    pub fn max_frame(&self) -> usize {
        self.max_frame
    }

    fn rewire(&mut self) {
        self.all.iter_mut().for_each(|uplink| uplink.senders.clear());
        self.nics.sort_by_key(|nic| nic.id);
        for (position, nic) in self.nics.iter_mut().enumerate() {
            nic.members.clear();
            nic.polled_by = None;
            nic.sends_for = [false; 2];
            for (id, uplink) in (0..).zip(&mut self.all) {
                let Connection { vlan, ref nics, .. } = uplink.connection;
                let Some(&(_, sends)) = nics.iter().find(|(id, _)| *id == nic.id) else { continue };
                let is_fabric = uplink.side == Side::Fabric;
                let origin = if is_fabric { Origin::Fabric } else { Origin::Outside };
                nic.members.push(Member { uplink: UplinkId(id), origin, vlan, received: 0 });
                if is_fabric || nic.polled_by.is_none() {
                    nic.polled_by = Some(uplink.side);
                }
                nic.sends_for[uplink.side as usize] |= sends;
                uplink.senders.extend(sends.then_some(position));
            }
        }
    }

    /// What the worker must listen to from now on, if that has changed.
    pub fn new_descriptors(&mut self) -> Option<Vec<Fd>> {
        let all = || self.nics.iter().flat_map(|nic| nic.wire.descriptors()).collect();
        std::mem::take(&mut self.has_new_wires).then(all)
    }

    #[inline]
    pub fn get(&mut self, id: UplinkId) -> Result<&mut Uplink, DropReason> {
        self.all.get_mut(usize::from(id.0)).ok_or(DropReason::NO_ROUTE)
    }

    /// An uplink, and the wire for a flow. `lane` is asked only where there is a choice.
    #[inline(always)]
    pub fn outlet(
        &mut self,
        id: UplinkId,
        lane: impl FnOnce(Side) -> u8,
    ) -> Result<(&mut Uplink, &mut dyn Wire), DropReason> {
        let uplink = self.all.get_mut(usize::from(id.0)).ok_or(DropReason::NO_ROUTE)?;
        let position = match uplink.senders[..] {
            [] => return Err(DropReason::UPLINK_DOWN),
            [only] => only,
            ref several => several[member_of(lane(uplink.side), several.len())],
        };
        Ok((uplink, &mut *self.nics[position].wire))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Uplink> {
        self.all.iter()
    }

    pub fn set_other_macs(&mut self, side: Side, macs: &[Mac]) {
        let chosen = self.all.iter_mut().filter(|uplink| uplink.side == side);
        chosen.for_each(|uplink| uplink.other_macs = macs.to_vec());
    }

    /// In the order of their ids.
    pub(super) fn wires(&mut self) -> impl Iterator<Item = &mut Box<dyn Wire>> {
        self.nics.iter_mut().map(|nic| &mut nic.wire)
    }

    pub fn receive(&mut self, side: Side, batch: &mut Batch<'_>) {
        let turn = &mut self.turns[side as usize];
        *turn = if *turn + 1 < self.nics.len() { *turn + 1 } else { 0 };
        for position in (*turn..self.nics.len()).chain(0..*turn) {
            let Nic { wire, members, polled_by, .. } = &mut self.nics[position];
            if *polled_by == Some(side) && batch.room() > 0 {
                wire.receive(batch.room(), &mut Arrivals { batch, members });
                for member in members {
                    let uplink = &mut self.all[usize::from(member.uplink.0)];
                    uplink.received += std::mem::take(&mut member.received);
                }
            }
        }
    }

    /// How many frames each working NIC of a side has room for; `None` if none is working.
    pub fn room(&mut self, side: Side, now: Millis) -> Option<usize> {
        let chosen = self.nics.iter_mut().filter(|nic| nic.sends_for[side as usize]);
        let rooms = chosen.filter_map(|nic| {
            let room = nic.wire.room();
            nic.full_since = (room == 0).then(|| nic.full_since.unwrap_or(now));
            nic.full_since.is_none_or(|since| now.since(since) < STALL_MS).then_some(room)
        });
        rooms.min()
    }

    /// The same for one uplink.
    pub fn room_of(&mut self, id: UplinkId) -> usize {
        let senders = self.all.get(usize::from(id.0)).into_iter().flat_map(|it| &it.senders);
        senders.map(|&position| self.nics[position].wire.room()).min().unwrap_or(0)
    }

    /// False if a NIC still has frames to send.
    pub fn flush(&mut self) -> bool {
        self.nics.iter_mut().fold(true, |done, nic| nic.wire.flush() & done)
    }

    pub fn report(&self) -> Vec<UplinkReport> {
        let report = |uplink: &Uplink| UplinkReport {
            name: uplink.name.clone(),
            received: uplink.received,
            sent: uplink.sent,
            unsent: uplink.senders.iter().map(|&at| self.nics[at].wire.unsent() as u64).sum(),
            ..UplinkReport::default()
        };
        self.all.iter().map(report).collect()
    }
}

/// Which of a bond's `count` members a lane takes. End markers take lanes 0 to 15, and so every
/// member. The bits are mixed, since the lowest ones may have chosen this uplink among a route's.
fn member_of(lane: u8, count: usize) -> usize {
    let low = lane % 16;
    usize::from(low ^ low >> 1 ^ low >> 2 ^ low >> 3) % count
}
