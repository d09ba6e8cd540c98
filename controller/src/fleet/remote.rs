//! A VM that is in another site, or moves between two. A gateway stands for that site in the VM's
//! location, and a feature takes the steps.

use segue_api::{FailureKind, MoveId, Name, channel::QemuOutcome, sites::Stage};

use super::{
    Fleet, Tracked, shortened,
    stored::{Record, RemoteSite},
};

impl Record {
    /// The other site has the VM, and this one only relays.
    pub fn is_away(&self) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.crossing.stage == Stage::Away)
    }

    pub fn is_crossing(&self) -> bool {
        let record = self.moving.as_ref().map(|moving| &moving.record);
        record.is_some_and(|record| record.from_site.is_some() || record.to_site.is_some())
    }

    /// The other site, while it still has to do with the VM.
    pub fn other_site(&self) -> Option<&RemoteSite> {
        self.remote.as_deref().filter(|_| self.is_away() || self.is_crossing())
    }
}

impl Tracked {
    pub fn command_reported(&mut self, host: &Name, id: MoveId, outcome: QemuOutcome) {
        let moving = self.stored.moving.as_mut();
        let Some(moving) =
            moving.filter(|it| it.record.id == id && it.hosts().any(|own| own == host))
        else {
            return;
        };
        match outcome {
            QemuOutcome::Sending { was_running } => moving.stays_paused = !was_running,
            QemuOutcome::Progress(progress) => self.progress = Some(progress),
            QemuOutcome::Listening(listening) => {
                moving.appeared = true;
                self.pending().listening = Some(listening);
            }
            QemuOutcome::Sent => self.pending().sent = true,
            QemuOutcome::Settled { error } => {
                self.pending().settled = Some(error.as_deref().map(shortened))
            }
            QemuOutcome::Failed { error, kind } => {
                _ = self.pending().trouble.get_or_insert(kind.because(shortened(&error)))
            }
        }
    }
}

impl Fleet {
    /// Deals with the removal of a node that the VM's location names.
    pub fn evict_remote(&mut self, vm: &mut Tracked, node: &Name) {
        match &mut vm.stored.remote {
            Some(remote) if remote.crossing.stage == Stage::Coming => {
                (remote.crossing.stage, remote.until_us) = (Stage::Away, 0)
            }
            Some(remote) if remote.crossing.stage == Stage::Away => {}
            _ => vm.stored.remote = None,
        }
        self.relocate(vm, None);
        self.finish(vm, Some(FailureKind::NodeLost.because(format!("{node} was removed"))));
    }

    /// A move that the gateway stands in.
    pub fn crossing_by(&self, gateway: &Name) -> Option<MoveId> {
        let mut all = self.remote_vms.iter().filter_map(|name| self.vms.get(name));
        all.find_map(|vm| {
            vm.record().filter(|_| vm.stored.remote.iter().any(|it| it.gateway == *gateway))
        })
        .map(|it| it.id)
    }
}
