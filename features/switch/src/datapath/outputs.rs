//! What comes out of the switches, apart from the one frame that goes on in its own buffer.

use std::net::Ipv6Addr;

use segue_api::{GuestAddr, Mac, NetworkId};
use segue_forwarder::{
    graph::DropReason,
    srv6::{Hold, HoldMemory, Millis, frame},
    state::{Batch, Bucket, Locations, Origin},
};
use tokio::sync::mpsc;

use super::pipeline::Exits;
use crate::{drops, messages::PacketIn};

/// For one network.
const MAX_BYTES: usize = 32 << 20;

pub type PacketIns = mpsc::Sender<(NetworkId, PacketIn)>;

/// One network's frames that go to several VMs, or must stay behind such frames.
pub struct Copies {
    /// Each record is a count of VMs, their MACs, and the frame that they get.
    records: Hold,
    memory: HoldMemory,
    /// How many VMs of the first record have had their copy.
    served: usize,
    /// The copies that are still to be made.
    pub waiting: usize,
    /// Its packet-ins: 1,000 a second, in bursts of as many.
    limit: Bucket<1, 1000>,
}

impl Default for Copies {
    fn default() -> Self {
        let (records, memory) = (Hold::new(usize::MAX), HoldMemory::new(MAX_BYTES));
        Self { records, memory, served: 0, waiting: 0, limit: Bucket::default() }
    }
}

impl Copies {
    /// Pushes copies, from `source`, while there is `room`.
    pub fn release(
        &mut self,
        batch: &mut Batch<'_>,
        room: &mut usize,
        network: NetworkId,
        source: Ipv6Addr,
    ) {
        while batch.room().min(*room) > 0
            && let Some((&count, rest)) =
                self.records.front().and_then(|(it, _)| it.split_first_chunk())
        {
            let (vms, bytes) = rest.split_at(6 * usize::from(u16::from_be_bytes(count)));
            batch.push(|packet| {
                (packet.meta_mut().origin, packet.meta_mut().network) = (Origin::Local, network);
                packet.copy_from(bytes)?;
                frame::wrap(packet, source, Mac(vms.as_chunks().0[self.served]).port_address())
            });
            (*room, self.served, self.waiting) = (*room - 1, self.served + 1, self.waiting - 1);
            if 6 * self.served == vms.len() {
                self.records.pop(&mut self.memory);
                self.served = 0;
            }
        }
    }
}

/// What the networks on a worker share.
pub struct Outputs {
    pub record: Vec<u8>,
    /// Outputs that have failed, and have yet to be counted by the graph.
    spoiled: Vec<(DropReason, usize)>,
    pub unreported: usize,
    pub packet_ins: Option<PacketIns>,
    /// All outputs there have been, and the packet-ins among them.
    pub made: u64,
    pub reported: u64,
    /// Longer frames would not fit the uplinks during a move.
    pub max_frame: usize,
}

impl Outputs {
    pub fn new(max_frame: usize) -> Self {
        Self {
            record: Vec::new(),
            spoiled: Vec::with_capacity(8),
            unreported: 0,
            packet_ins: None,
            made: 0,
            reported: 0,
            max_frame,
        }
    }

    pub fn spoil(&mut self, reason: DropReason, count: usize) {
        match self.spoiled.iter_mut().find(|(other, _)| *other == reason) {
            Some((_, earlier)) => *earlier += count,
            None => self.spoiled.push((reason, count)),
        }
        self.unreported += count;
        self.made += count as u64;
    }

    pub fn report_drops(&mut self, batch: &mut Batch<'_>) {
        while self.unreported > 0
            && batch.room() > 0
            && let Some((reason, count)) = self.spoiled.iter_mut().find(|(_, count)| *count > 0)
        {
            (*count, self.unreported) = (*count - 1, self.unreported - 1);
            batch.discard(&[], *reason);
        }
    }
}

/// The outputs, as one network's frames see them.
pub struct NetworkExits<'a> {
    pub outputs: &'a mut Outputs,
    pub network: NetworkId,
    pub copies: &'a mut Copies,
    pub locations: &'a Locations,
    pub now: Millis,
}

impl Exits for NetworkExits<'_> {
    fn is_running(&self, vm: Mac) -> bool {
        self.locations.find(GuestAddr { network: self.network, ip: vm.port_address() }).is_some()
    }

    fn copy(&mut self, frame: &[u8], vms: &[Mac]) {
        let Outputs { record, made, max_frame, .. } = self.outputs;
        let Copies { records: copies, memory, waiting, .. } = self.copies;
        record.clear();
        record.extend((vms.len() as u16).to_be_bytes());
        record.extend(vms.iter().flat_map(|vm| vm.0));
        record.extend_from_slice(frame);
        let fits = if frame.len() <= *max_frame { Ok(()) } else { Err(DropReason::TOO_BIG) };
        match fits.and_then(|()| copies.push(record, self.now, memory)) {
            Ok(()) => (*waiting, *made) = (*waiting + vms.len(), *made + vms.len() as u64),
            Err(reason) => self.outputs.spoil(reason, vms.len()),
        }
    }

    fn packet_in(&mut self, event: impl FnOnce() -> PacketIn) {
        let channel = self.outputs.packet_ins.as_ref().filter(|_| self.copies.limit.take(self.now));
        if channel.is_some_and(|channel| channel.try_send((self.network, event())).is_ok()) {
            self.outputs.made += 1;
            self.outputs.reported += 1;
        } else {
            self.outputs.spoil(drops::PACKET_IN_LIMIT, 1);
        }
    }
}
