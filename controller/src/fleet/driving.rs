//! A move in which Segue drives QEMU: giving the hosts their orders, and taking their answers.
//!
//! Once the source may have been told to send, only its answer says where the VM is. So whatever
//! else goes wrong from then on makes the controller ask it to cancel, and wait.

use segue_api::{
    Failure, FailureKind, MoveId, Name, Phase,
    channel::{Listening, Order, PortState, QemuOrder, QemuOutcome},
};

use super::{Fleet, Key, Tracked, driver::NODE_TIMEOUT, shortened, stored::Moving};

/// What the hosts of this site have been told in a move, and have answered.
#[derive(Default)]
pub struct PendingCommand {
    pub ordered: Option<QemuOrder>,
    pub is_told_to_cancel: bool,
    pub rate: u32,
    /// In a move from another site.
    pub listening: Option<Listening>,
    pub sent: bool,
    /// Why the source of a move within the site has kept the VM.
    pub kept: Option<Failure>,
    /// With the error, if the last order could not be carried out.
    pub settled: Option<Option<String>>,
    pub trouble: Option<Failure>,
}

pub fn offers_no_key(destination: &Name) -> Failure {
    FailureKind::Refused.because(format!(
        "{destination} would take the VM without TLS; upgrade it, or set moves.plain in the controller's file"
    ))
}

impl Tracked {
    pub fn pending(&mut self) -> &mut PendingCommand {
        self.pending.get_or_insert_default()
    }

    /// Remembers an `End` that has had no answer. Call it as the move ends.
    pub fn note_leftover(&mut self) {
        let pending = self.pending.as_ref().filter(|pending| pending.settled.is_none());
        if let Some(order @ QemuOrder::End { has_left, .. }) =
            pending.and_then(|it| it.ordered.clone())
            && let Some(record) = self.record()
        {
            let host = if has_left { record.from.clone() } else { record.to.clone() };
            self.stored.leftovers.push((host, order));
        }
    }

    /// The source may be sending the VM, or may have sent it.
    pub fn is_fenced(&self) -> bool {
        self.stored.moving.as_ref().is_some_and(|moving| moving.listening.is_some())
    }
}

impl Fleet {
    pub fn qemu_reported(
        &mut self,
        vm: &mut Tracked,
        host: &Name,
        id: MoveId,
        outcome: QemuOutcome,
    ) {
        if let QemuOutcome::Settled { .. } = outcome {
            let is_it =
                |order: &QemuOrder| matches!(order, QemuOrder::End { id: own, .. } if *own == id);
            vm.stored.leftovers.retain(|(other, order)| other != host || !is_it(order));
        }
        if vm.stored.is_crossing() {
            return vm.command_reported(host, id, outcome);
        }
        let Some(moving) = vm.stored.moving.as_mut().filter(|it| it.driven && it.record.id == id)
        else {
            return;
        };
        let (is_source, is_destination) = (*host == moving.record.from, *host == moving.record.to);
        let (phase, pending) = (moving.record.phase, vm.pending.get_or_insert_default());
        match outcome {
            QemuOutcome::Settled { error }
                if if phase == Phase::Committing { is_source } else { is_destination } =>
            {
                pending.settled = Some(error.as_deref().map(shortened));
            }
            _ if phase != Phase::Transferring => {}
            QemuOutcome::Listening(Listening { key: None, .. })
                if is_destination && moving.listening.is_none() && !self.is_plain =>
            {
                pending.trouble = Some(offers_no_key(host));
            }
            QemuOutcome::Listening(listening) if is_destination && moving.listening.is_none() => {
                moving.listening = Some(listening);
                // The next leader must know of it if the source does.
                self.dirty.insert(Key::Revision);
            }
            QemuOutcome::Failed { error, kind } if is_destination && moving.listening.is_none() => {
                pending.trouble = Some(kind.because(shortened(&error)));
            }
            _ if !is_source => {}
            QemuOutcome::Sending { was_running } => moving.stays_paused = !was_running,
            QemuOutcome::Progress(progress) => vm.progress = Some(progress),
            QemuOutcome::Sent => pending.sent = true,
            QemuOutcome::Failed { error, kind } => {
                pending.kept = Some(kind.because(shortened(&error)))
            }
            QemuOutcome::Listening(_) | QemuOutcome::Settled { .. } => {}
        }
    }

    /// Gives the next order of a transfer. True if it has ended.
    pub fn drive(&mut self, vm: &mut Tracked, from: &Name, to: &Name) -> bool {
        let destination = self.port(vm, to);
        let Some(moving) = vm.stored.moving.as_deref() else { return false };
        let &Moving { listening, transfer, stays_paused, appeared, is_cancelled, .. } = moving;
        let (id, pending) = (moving.record.id, vm.pending.get_or_insert_default());
        let trouble = is_cancelled.then(Failure::cancelled).or(pending.trouble.clone());
        match (listening, pending.sent, pending.settled.clone(), pending.kept.clone()) {
            (None, ..) if let Some(why) = trouble => self.abort(vm, why),
            (None, ..) => {
                let is_to_come = match destination {
                    Some(PortState::Waiting | PortState::Ready) => true,
                    Some(PortState::Absent | PortState::Stopped) | None => !appeared,
                    Some(PortState::Running) => false,
                };
                if is_to_come {
                    let (post_copy, plain) = (transfer.post_copy, self.is_plain);
                    self.have_done(
                        vm,
                        to,
                        QemuOrder::Listen { id, fenced: true, post_copy, plain },
                    );
                }
                return false;
            }
            (_, true, Some(None), _) => self.commit(vm),
            (_, true, Some(Some(why)), _) => {
                let why = FailureKind::Qemu.because(format!(
                    "{to} was given the VM, and does not run it: {why}; the old QEMU is left paused on {from}"
                ));
                vm.stored.moving.iter_mut().for_each(|it| it.record.fail(why.clone()));
                self.abort(vm, why);
            }
            // The source has most likely told it so itself.
            (_, true, None, _) => {
                self.have_done(vm, to, QemuOrder::Keep { id, run: !stays_paused });
                return false;
            }
            (_, _, _, Some(why)) => {
                // The source may have failed before it could resume the guest.
                self.order(vm, from, Order::Qemu(QemuOrder::Keep { id, run: !stays_paused }));
                // Either may be the cause of the other.
                let why = match trouble {
                    Some(trouble) if why.kind == FailureKind::Cancelled => trouble,
                    Some(trouble) => trouble.reworded(|trouble| format!("{why}; {trouble}")),
                    None => why,
                };
                self.abort(vm, why);
            }
            (Some(listening), ..) => {
                let is_sending = matches!(pending.ordered, Some(QemuOrder::Send { .. }));
                let must_cancel =
                    trouble.is_some() && !std::mem::replace(&mut pending.is_told_to_cancel, true);
                if !is_sending {
                    self.have_done(
                        vm,
                        from,
                        QemuOrder::Send { id, listening, fenced: true, transfer, stays_paused },
                    );
                }
                if must_cancel {
                    self.order(vm, from, Order::Qemu(QemuOrder::Cancel));
                }
                return false;
            }
        }
        true
    }

    /// Has the QEMU ended that does not have the VM. True once it has, or cannot be.
    pub fn tidy(&mut self, vm: &mut Tracked) -> bool {
        let Some(moving) = vm.stored.moving.as_deref().filter(|it| it.driven) else { return true };
        let (id, from, to) =
            (moving.record.id, moving.record.from.clone(), moving.record.to.clone());
        let has_left = moving.record.phase == Phase::Committing;
        let host = if has_left { &from } else { &to };
        // Without a QEMU on the source, one that has loaded the VM is all there is of it.
        let is_last = match self.port(vm, &from) {
            _ if has_left => false,
            None if vm.is_fenced() => return false,
            state => state == Some(PortState::Absent),
        };
        // Before the transfer, a QEMU that has run a guest is not this move's to end. Any other gets
        // an `End`, which is repeated until it is answered: a `Discard` can be lost with the daemon.
        let has_run = matches!(self.port(vm, host), Some(PortState::Running | PortState::Stopped));
        if has_left && !vm.is_fenced() {
            return true;
        } else if is_last || (!vm.is_fenced() && has_run) {
            self.have_done(vm, host, QemuOrder::Discard);
            return true;
        }
        self.have_done(vm, host, QemuOrder::End { id, has_left });
        vm.pending().settled.is_some() || self.is_away_for(host, NODE_TIMEOUT)
    }

    /// Has a host that is back end the QEMU that a move has left there.
    pub fn tidy_leftover(&mut self, vm: &mut Tracked, host: &Name) {
        if let Some((_, order)) =
            vm.stored.leftovers.iter().find(|(other, _)| other == host).cloned()
        {
            self.tell(vm, host);
            self.order(vm, host, Order::Qemu(order));
        }
    }

    /// Gives the order, unless the host has had it on this connection.
    pub fn have_done(&mut self, vm: &mut Tracked, host: &Name, order: QemuOrder) {
        if vm.pending().ordered.replace(order.clone()).as_ref() != Some(&order) {
            self.order(vm, host, Order::Qemu(order));
        }
    }
}
