//! Sending the markers that make a destination discard what its source has delivered.

use segue_api::{GuestAddr, Sid};

use super::{Ports, slot};
use crate::{
    graph::DropReason,
    srv6::Millis,
    state::{Batch, PortId, ReorderBuffers, WhenDown, port::Recall},
};

impl Ports {
    #[inline]
    pub fn has_recalls(&self) -> bool {
        !self.recalling.is_empty()
    }

    /// Pushes the markers that are due, from `own`.
    pub fn recall(
        &mut self,
        batch: &mut Batch<'_>,
        reorder_buffers: &mut ReorderBuffers,
        own: Sid,
        now: Millis,
    ) {
        self.recalling.retain(|&id| {
            let Some(port) = slot(&mut self.slots, id) else { return false };
            let address: Option<GuestAddr> = port
                .vm
                .network_prefixes(port.network.id)
                .next()
                .map(|network_prefix| network_prefix.key());
            if port.copies.recall.is_due(now)
                && let (WhenDown::Copy(policy), Some(address)) = (port.when_down(), address)
                && let Some((token, missing)) =
                    reorder_buffers.send_recall(batch, own, address, (policy, port.relay_tag()))
            {
                port.copies.recall = Recall::Sent { token, missing, at: now };
            }
            port.copies.recall.is_open()
        });
    }

    pub fn note_recall(&mut self, id: PortId) {
        self.recalled.push(id);
    }

    /// Call it when the packets that came with the recalls have been queued too.
    pub fn heed_recalls(&mut self) {
        for id in self.recalled.drain(..) {
            slot(&mut self.slots, id).into_iter().for_each(|port| port.recall());
        }
    }

    pub fn recall_returned(&mut self, token: u64) -> Result<(), DropReason> {
        let is_awaited =
            |&id: &_| slot(&mut self.slots, id).is_some_and(|it| it.copies.recall.returned(token));
        self.recalling.iter().any(is_awaited).then_some(()).ok_or(DropReason::STRAY_MARKER)
    }
}
