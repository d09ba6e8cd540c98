//! The same world with moves that Segue drives, and hosts that fence them as the real ones do.

use segue_api::channel::{QemuOrder, QemuOutcome};

use super::*;

/// A source's work on a `Send`.
#[derive(Clone, Copy)]
pub struct Job {
    id: MoveId,
    to: usize,
    stage: Stage,
    is_cancelled: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// QEMU goes on with this by itself, also when its daemon has died.
    Copying,
    Offering {
        can_keep: bool,
    },
}

impl World {
    fn guest(&self, host: usize, vm: usize) -> Option<Guest> {
        self.machines[host].qemus[vm].map(|qemu| qemu.guest)
    }

    fn answer(&mut self, host: usize, vm: usize, id: MoveId, outcome: QemuOutcome) {
        self.send_up(host, ToController::Qemu { vm: self.vms[vm].clone(), id, outcome });
    }

    pub fn drive(&mut self, host: usize, vm: usize, order: QemuOrder) {
        let (guest, failed) = (
            self.guest(host, vm),
            QemuOutcome::Failed { error: "no".into(), kind: Default::default() },
        );
        let settled =
            |is_done: bool| QemuOutcome::Settled { error: (!is_done).then(|| "no".into()) };
        match order {
            QemuOrder::Listen { id, .. } => {
                if matches!(guest, None | Some(Guest::Left)) {
                    self.set(host, vm, None);
                    self.set(host, vm, Some(Guest::Incoming));
                }
                let can_listen = self.guest(host, vm) == Some(Guest::Incoming);
                self.machines[host].listeners[vm] = Some(id);
                self.answer(host, vm, id, if can_listen { listening() } else { failed });
            }
            QemuOrder::Send { .. } if self.machines[host].jobs[vm].is_some() => {}
            QemuOrder::Send { id, .. } if self.machines[host].failed[vm] == Some(id) => {
                self.answer(host, vm, id, failed);
            }
            QemuOrder::Send { id, .. } => {
                let placement = self.machines[host].replica.get(&self.vms[vm]).unwrap();
                let to = *placement.location.last_host();
                let to = self.nodes.iter().position(|node| node.locator == to).unwrap();
                let stage = match guest {
                    None => return self.answer(host, vm, id, failed),
                    Some(Guest::Left) => Stage::Offering { can_keep: false },
                    Some(_) => Stage::Copying,
                };
                let machine = &mut self.machines[host];
                machine.jobs[vm] = Some(Job { id, to, stage, is_cancelled: false });
                machine.streams[vm] = (stage == Stage::Copying).then_some(to);
            }
            QemuOrder::Cancel => {
                self.machines[host].jobs[vm].iter_mut().for_each(|job| job.is_cancelled = true)
            }
            QemuOrder::Keep { id, .. } => {
                let has_it = matches!(guest, Some(Guest::Loaded | Guest::Running));
                if has_it {
                    self.set(host, vm, Some(Guest::Running));
                }
                self.answer(host, vm, id, settled(has_it));
            }
            QemuOrder::End { id, has_left } => {
                if guest == Some(Guest::Left) || (!has_left && guest != Some(Guest::Running)) {
                    self.set(host, vm, None);
                }
                self.answer(host, vm, id, settled(true));
            }
            QemuOrder::Discard if guest == Some(Guest::Incoming) => self.set(host, vm, None),
            QemuOrder::Discard => {}
        }
    }

    /// QEMU's stream takes a step. If it `breaks`, that may be after the last byte.
    fn stream(&mut self, host: usize, vm: usize, breaks: bool) {
        let Some(to) = self.machines[host].streams[vm] else { return };
        let is_awaited = self.machines[to].qemus[vm].is_some_and(|it| it.guest == Guest::Incoming);
        match self.guest(host, vm) {
            Some(Guest::Running) if is_awaited && !breaks => {
                return self.set(host, vm, Some(Guest::Paused));
            }
            Some(Guest::Paused) if is_awaited && (!breaks || self.random.bool()) => {
                self.set(to, vm, Some(Guest::Loaded));
                self.set(host, vm, Some(if breaks { Guest::Running } else { Guest::Left }));
            }
            Some(_) => self.set(host, vm, Some(Guest::Running)),
            None => {}
        }
        self.machines[host].streams[vm] = None;
    }

    /// A source takes a step. Where there is `trouble`, the network fails at some point in it.
    pub fn work(&mut self, host: usize, vm: usize, trouble: bool) {
        let Some(job @ Job { id, to, stage, is_cancelled }) = self.machines[host].jobs[vm] else {
            return self.stream(host, vm, trouble);
        };
        let is_given = match stage {
            Stage::Copying if self.machines[host].streams[vm].is_some() => {
                return self.stream(host, vm, trouble || is_cancelled);
            }
            Stage::Copying if self.guest(host, vm) == Some(Guest::Left) => {
                let stage = Stage::Offering { can_keep: true };
                self.machines[host].jobs[vm] = Some(Job { stage, ..job });
                return;
            }
            Stage::Copying => false,
            Stage::Offering { can_keep } => {
                let is_ready = self.machines[to].listeners[vm] == Some(id)
                    && self.guest(to, vm) == Some(Guest::Loaded)
                    && !(trouble && self.random.bool());
                let gives = is_ready && !(can_keep && is_cancelled);
                if gives && !trouble {
                    self.set(to, vm, Some(Guest::Running));
                }
                gives || !can_keep
            }
        };
        if !is_given && self.guest(host, vm).is_some() {
            self.set(host, vm, Some(Guest::Running));
        }
        self.machines[host].jobs[vm] = None;
        self.machines[host].failed[vm] = (!is_given).then_some(id);
        let failed =
            QemuOutcome::Failed { error: "the stream broke".into(), kind: Default::default() };
        self.answer(host, vm, id, if is_given { QemuOutcome::Sent } else { failed });
    }

    /// An operator moves a VM, a source works, or a QEMU that has not run its VM is killed.
    pub fn operate_fenced(&mut self) {
        let (host, vm, luck) =
            (self.random.usize(..HOSTS), self.random.usize(..VMS), self.random.u8(..40));
        let guest = self.guest(host, vm);
        match (luck, &mut self.fleet) {
            (0..6, Some(fleet)) => {
                let request = MoveRequest::new(self.vms[vm].clone(), self.nodes[host].name.clone());
                let _ = fleet.start_move(request);
            }
            (6, _) if guest == Some(Guest::Incoming) => self.set(host, vm, None),
            _ => (0..HOSTS).for_each(|host| self.work(host, vm, luck < 10)),
        }
    }
}

fn never_two(histories: u64) {
    let mut ended = [0; 2];
    for seed in 0..histories {
        let mut world = World { is_driven: true, ..World::new(seed) };
        (0..VMS).for_each(|vm| world.set(vm, vm, Some(Guest::Running)));
        world.heal();
        let calm = [200, 1000, 4000][seed as usize % 3];
        for _ in 0..1500 {
            world.step(calm);
            for vm in 0..VMS {
                let guests = [0, 1, 2].map(|host| world.guest(host, vm));
                let count = |wanted: &[Guest]| {
                    guests.iter().flatten().filter(|it| wanted.contains(it)).count()
                };
                assert!(count(&[Guest::Running]) < 2, "seed {seed}: two copies run: {guests:?}");
                assert!(
                    count(&[Guest::Incoming]) < guests.iter().flatten().count(),
                    "seed {seed}: lost"
                );
            }
        }
        // Unlike in `settle`, nobody clears up.
        world.heal();
        world.check(seed);
        let fleet = world.fleet.unwrap();
        assert!(fleet.vms().iter().all(|vm| vm.duplicates.is_empty()), "seed {seed}");
        fleet.moves().iter().for_each(|it| ended[usize::from(it.error.is_some())] += 1);
    }
    assert!(ended.iter().all(|&count| count > histories / 2), "too tame: {ended:?}");
}

#[test]
fn in_a_thousand_histories_never_two_copies_run_and_one_does_at_the_end() {
    never_two(1000);
}

mod soak {
    #[test]
    fn in_ten_thousand_histories_never_two_copies_run_and_one_does_at_the_end() {
        super::never_two(10_000);
    }
}
