//! What the hosts say of their QEMUs, and what follows from it for a VM that is not moving.

use segue_api::{
    Location, Mode, Name, Role,
    channel::{Order, PortReport, PortState, ToForwarder},
};

use super::{Fleet, Tracked};

const MAX_PORTS_OF_A_HOST: usize = 8192;

impl Tracked {
    pub fn probed(&mut self, host: &Name, nonce: u64) {
        if let Some((_, _, answered)) =
            self.probe.as_mut().filter(|(asked, sent, _)| (asked, *sent) == (host, nonce))
        {
            *answered = true;
        }
    }
}

impl Fleet {
    pub fn port_reported(&mut self, host: &Name, report: PortReport) {
        if self.sight(host, &report) {
            self.update(&report.vm, |fleet, vm| {
                vm.probe = None;
                fleet.port_changed(vm, host, report.state, report.since_us);
            });
        }
    }

    /// Records a report. False if it is stale or beyond the limit.
    pub fn sight(&mut self, host: &Name, report: &PortReport) -> bool {
        let Some(member) =
            self.members.get_mut(host).filter(|member| member.node.role == Role::Host)
        else {
            return false;
        };
        let full = member.ports.len() >= MAX_PORTS_OF_A_HOST && !member.ports.contains(&report.vm);
        if report.since_us <= member.reported_us || full {
            return false;
        }
        member.reported_us = report.since_us;
        if report.state == PortState::Absent {
            member.ports.remove(&report.vm);
            self.unsight(host, &report.vm);
        } else {
            member.ports.insert(report.vm.clone());
            self.port_reports
                .entry(report.vm.clone())
                .or_default()
                .insert(host.clone(), report.clone());
            if report.state == PortState::Waiting && !self.vms.contains_key(&report.vm) {
                self.send(
                    host,
                    ToForwarder::Remove { vm: report.vm.clone(), revision: self.revision },
                );
            }
        }
        true
    }

    pub fn unsight(&mut self, host: &Name, vm: &Name) {
        if self
            .port_reports
            .get_mut(vm)
            .is_some_and(|hosts| hosts.remove(host).is_some() && hosts.is_empty())
        {
            self.port_reports.remove(vm);
        }
    }

    pub fn port_report(&self, vm: &Tracked, host: &Name) -> Option<&PortReport> {
        self.port_reports.get(&vm.stored.vm.name)?.get(host)
    }

    /// `None` while it cannot be known.
    pub fn port(&self, vm: &Tracked, host: &Name) -> Option<PortState> {
        let absent = self.is_connected(host) && !self.unsure.contains_key(host);
        self.port_report(vm, host)
            .map(|report| report.state)
            .or(absent.then_some(PortState::Absent))
    }

    /// The host has a QEMU that has not migrated the VM to `claimant`, whose word then does not take it away.
    pub fn keeps(&self, vm: &Tracked, host: &Name, claimant: &Name) -> bool {
        self.port_report(vm, host).is_some_and(|report| {
            let went_elsewhere =
                |(to, since_us): &(Name, u64)| *since_us == report.since_us && to != claimant;
            report.keeps_vm || vm.abandoned.as_ref().is_some_and(went_elsewhere)
        })
    }

    /// It keeps its location, but has no QEMU there that could be migrated.
    pub fn is_shut_down(&self, vm: &Tracked) -> bool {
        matches!(&vm.stored.location, Some(Location::Running { host }) if self.port(vm, host) == Some(PortState::Absent))
    }

    /// Whether the VM runs on `host` although it has started elsewhere. A report that its rings
    /// have stopped may only be late, so the host is asked first.
    pub fn still_runs(&mut self, vm: &mut Tracked, host: &Name) -> bool {
        if vm.probe.is_none() {
            self.last_nonce += 1;
            vm.probe = Some((host.clone(), self.last_nonce, false));
            self.order(vm, host, Order::Probe { nonce: self.last_nonce });
        }
        matches!(vm.probe, Some((_, _, true)))
    }

    pub fn note_duplicate(&mut self, vm: &mut Tracked, host: &Name) {
        tracing::warn!(vm = %vm.stored.vm.name, %host, "a second copy of the VM is running; it gets no traffic");
        vm.stored.duplicates.insert(host.clone());
    }

    /// Takes one step for a VM that is not moving. False if there is none to take.
    pub fn watch(&mut self, vm: &mut Tracked) -> bool {
        use PortState::{Absent, Ready, Running, Stopped, Waiting};

        let duplicates = std::mem::take(&mut vm.stored.duplicates);
        vm.stored.duplicates =
            duplicates.into_iter().filter(|host| self.port(vm, host) != Some(Absent)).collect();
        let leftovers = std::mem::take(&mut vm.stored.leftovers);
        vm.stored.leftovers =
            leftovers.into_iter().filter(|(host, _)| self.port(vm, host) != Some(Absent)).collect();
        let home = vm.stored.location.as_ref().map(|location| location.last_host().clone());
        let others = self
            .port_reports
            .get(&vm.stored.vm.name)
            .into_iter()
            .flatten()
            .filter(|(host, _)| Some(*host) != home.as_ref())
            .filter(|(host, _)| vm.stored.leftovers.iter().all(|(other, _)| other != *host));
        let first = |test: &dyn Fn(&Name, &PortReport) -> bool| {
            others
                .clone()
                .filter(|(host, report)| test(host, report))
                .min_by_key(|(_, report)| report.since_us)
                .map(|(host, _)| host.clone())
        };
        let running = first(&|_, report| report.state == Running);
        let unexpected =
            first(&|host, report| report.state == Running && !vm.stored.duplicates.contains(host));
        let waiting = first(&|host, report| {
            report.state == Waiting && vm.rejected.get(host) != Some(&report.since_us)
        });
        let starting = running.or(first(&|_, report| matches!(report.state, Waiting | Ready)));

        // While its host is away the VM may well be running there, so another QEMU has to wait.
        let Some(at_home) = home.as_ref().map_or(Some(Absent), |home| self.port(vm, home)) else {
            return false;
        };
        match (at_home, home, unexpected, waiting) {
            (Absent, ..) => match starting {
                Some(host) => self.relocate(vm, Some(Location::Running { host })),
                None => return false,
            },
            // A move that had been given up has gone through after all.
            (Stopped | Ready, Some(home), Some(host), _) if !self.keeps(vm, &home, &host) => {
                self.open_record(vm, home, host, Mode::ZeroLoss);
                self.commit(vm);
            }
            (Running | Stopped | Ready, Some(home), Some(host), _)
                if self.still_runs(vm, &home) =>
            {
                self.note_duplicate(vm, &host)
            }
            (_, Some(home), _, Some(host)) => self.begin(vm, home, host, Mode::ZeroLoss, true),
            _ => return false,
        }
        true
    }
}
