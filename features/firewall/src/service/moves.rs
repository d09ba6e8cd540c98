//! Which end of a move this host is for each NIC.

use std::{sync::Arc, time::Instant};

use segue_api::{Invitation, Location, Name};
use tokio::{sync::Notify, task::AbortHandle};

use super::{SecurityGroups, transfer::End};
use crate::{
    datapath::commands::{BeginArrival, GetProgress, SetGate, TrackChanges},
    tracker::Arrival,
};

/// It ends when this is dropped.
pub struct Task {
    handle: AbortHandle,
    pub news: Arc<Notify>,
}

impl Task {
    fn spawn<F: Future<Output = ()> + Send + 'static>(
        end: End,
        run: impl FnOnce(End) -> F,
    ) -> Self {
        Self { news: end.news.clone(), handle: tokio::spawn(run(end)).abort_handle() }
    }

    pub fn is_finished(&self) -> bool {
        self.handle.is_finished()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.handle.abort();
    }
}

impl SecurityGroups {
    fn end(&self, name: &Name) -> Option<End> {
        let nic = self.nics.get(name)?;
        Some(End {
            workers: self.workers.clone(),
            nic: name.clone(),
            id: nic.id,
            port: nic.port?,
            news: Arc::default(),
        })
    }

    /// Brings the NIC's gate and its tasks in line with its location.
    pub(super) fn follow_location(&mut self, name: &Name) {
        let (Some(end), Some(nic)) = (self.end(name), self.nics.get_mut(name)) else { return };
        let (home, here) = (self.workers.home(end.port), self.here);
        let is_here = nic.location.is_some_and(|it| it.includes(&here));
        let is_arriving = matches!(nic.location, Some(Location::Moving { to, .. }) if to == here);
        // A daemon that starts goes through the stored locations, of moves that are long over too.
        if let Some(id) = nic.cause.filter(|_| is_arriving && self.is_running) {
            home.run(BeginArrival(
                nic.id,
                id.0,
                if self.settings.transfer { Arrival::Awaited } else { Arrival::Settled },
            ));
        }
        let arrival = home.run(GetProgress(nic.id)).arrival.unwrap_or(Arrival::Settled);
        self.workers.each(SetGate(nic.id, arrival == Arrival::Awaited));

        let is_leaving =
            matches!(nic.location, Some(Location::Moving { from, .. }) if from == here);
        nic.left = nic.left.or(Some(Instant::now())).filter(|_| !is_here);
        if is_here && !is_leaving && nic.departure.take().is_some() {
            home.run(TrackChanges(nic.id, false));
        }
        if !is_here || is_leaving || !self.is_running {
            nic.arrival = None;
        }
        match arrival {
            _ if !is_here || !self.is_running => {}
            Arrival::Settled => {}
            Arrival::Complete if !is_arriving => end.set_arrival(Arrival::Settled),
            _ if nic
                .arrival
                .as_ref()
                .is_some_and(|(cause, _)| !is_arriving || *cause == nic.cause) => {}
            _ => {
                let (address, outbox, cause) =
                    (self.settings.address, self.outbox.clone(), nic.cause);
                nic.arrival =
                    Some((cause, Task::spawn(end, |end| end.arrive(address, outbox, cause))));
            }
        }
    }

    pub(super) fn depart(&mut self, name: &Name, invitation: Invitation) {
        let (Some(end), Some(nic)) = (self.end(name), self.nics.get_mut(name)) else { return };
        let is_repeated = nic
            .departure
            .as_ref()
            .is_some_and(|(last, task)| *last == invitation && !task.is_finished());
        let is_source = nic.location.is_some_and(|it| *it.last_host() != self.here);
        if is_source && !is_repeated && self.is_running {
            self.workers.home(end.port).run(TrackChanges(nic.id, true));
            nic.departure = Some((invitation, Task::spawn(end, |end| end.depart(invitation))));
        }
    }
}
