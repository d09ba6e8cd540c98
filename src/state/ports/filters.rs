//! Ports whose packets a feature decides on.
//!
//! A filter goes by the NIC's name, so it is in force from the moment at which the port opens. A packet for
//! the guest is decided on when the guest can take it: by the feature's node if the port
//! [delivers at once](super::Port::delivers_at_once), and else when it leaves the port's queue.

use std::time::Instant;

use segue_api::Name;

use super::{Port, Ports};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filter {
    /// The feature's own number for it.
    pub id: u32,
    /// The link counts as down: the guest is not read, and its packets are held.
    pub is_closed: bool,
}

impl Ports {
    /// The filter has changed, so it is shown again what it has admitted and the guest has yet to take.
    pub fn readmit(&mut self, nic: &Name) {
        if let Some(port) = self.find(nic).and_then(|id| self.get_mut(id)) {
            (port.admitted, port.is_admitting) = (0, false);
        }
    }

    pub fn set_filter(&mut self, nic: &Name, filter: Option<Filter>, now: Instant) {
        match filter {
            Some(filter) => self.filters.insert(nic.clone(), filter),
            None => self.filters.remove(nic),
        };
        if let Some(id) = self.find(nic)
            && let Some(port) = self.get_mut(id)
        {
            port.set_filter(filter);
            self.wake(id, now);
        }
    }
}

impl Port {
    pub(super) fn set_filter(&mut self, filter: Option<Filter>) {
        self.is_admitting &= filter.is_some();
        self.filter = filter.map(|it| it.id);
        self.device.set_gated(filter.is_some_and(|it| it.is_closed));
    }

    /// Whether the filter's node is to decide on a packet. If so, that is not shown to the filter again, even if the
    /// guest's ring turns out to be full.
    #[inline]
    pub fn delivers_at_once(&mut self) -> bool {
        self.is_admitting = self.queue.is_empty() && self.device.link_up();
        self.is_admitting
    }
}
