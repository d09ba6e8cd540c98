//! Keeping each VM's port and socket in line with its location and its QEMU.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use segue_api::{
    Location, Name, Network, NetworkId,
    channel::{Placement, PortState, ToController},
};
use segue_forwarder::state::{HoldCounts, PortId, WorkerId};

use super::{Host, Local};
use crate::commands::{ChoosePort, ClosePort, Place, SetCounts, SetNetwork};

impl Host {
    pub(super) fn place(&mut self, placement: &Placement) -> anyhow::Result<()> {
        let name = &placement.vm.name;
        let until = Instant::now() + Duration::from_millis(placement.relay_ms.into());
        match placement.relay_ms {
            0 => self.relaying_until.remove(name),
            _ => self
                .relaying_until
                .insert(name.clone(), (until, placement.network_prefixes().collect())),
        };
        if !matches!(placement.location, Location::Moving { to, .. } if to == self.here) {
            self.driver.close_listeners(name);
        }
        self.driver.forget(name);
        if matches!(placement.location, Location::Running { host } if host == self.here) {
            self.driver.take_key_back(name);
        }
        self.arrange(placement, placement.is_at_home(self.here))?;

        if let (Location::Moving { .. }, Some(&Local { port, .. })) =
            (placement.location, self.locals.get(name))
        {
            let counts = Arc::<HoldCounts>::default();
            self.counts.insert(name.clone(), counts.clone());
            self.workers.home(port).run(SetCounts(port, counts));
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, vm: &Name) {
        self.driver.close_listeners(vm);
        self.driver.forget(vm);
        self.counts.remove(vm);
        self.relaying_until.remove(vm);
        if let Some(Local { port, .. }) = self.locals.remove(vm) {
            let _ = self.vhost.set_resident(vm, false);
            if self.is_served(vm) {
                return self.strays.add(vm, port);
            }
        }
        if !self.strays.ports.contains_key(vm) && self.homes.remove(vm).is_some() {
            self.workers.each(ClosePort(vm.clone()));
        }
    }

    pub(super) fn set_networks(&mut self, networks: &[Network]) {
        let networks = networks.iter().map(|network| (network.id, network.clone())).collect();
        let old = std::mem::replace(&mut self.networks, networks);

        for &Local { port, ref placement, .. } in self.locals.values() {
            let network = self.network(placement.network);
            if old.get(&network.id) != Some(&network) {
                self.workers.each(SetNetwork(port, network));
            }
        }
    }

    /// Brings the VM's port and socket in line with `placement` and with its QEMU.
    fn arrange(&mut self, placement: &Placement, admitted: bool) -> anyhow::Result<()> {
        let name = &placement.vm.name;
        if let Some(prefix) = placement.vm.prefixes().find(|it| self.fabric.overlaps(it.mapped())) {
            anyhow::bail!("{prefix} overlaps a fabric prefix");
        }
        let resident = placement.location.includes(&self.here);
        if resident || self.locals.contains_key(name) {
            self.vhost.set_resident(name, resident)?;
        }
        let port =
            (resident || self.is_served(name)).then(|| self.choose_port(name)).transpose()?;
        self.strays.forget(name);

        // The home worker is first, for the others may hand it packets at once.
        let (home, count) = (self.homes.get(name).copied(), self.workers.iter().len() as u8);
        for offset in 0..count {
            let worker = self.workers.get(WorkerId((home.unwrap_or_default().0 + offset) % count));
            worker.run(Place(
                placement.clone(),
                port.map(|id| (id, self.network(placement.network))),
                home,
            ));
        }
        match port {
            Some(port) => self
                .locals
                .insert(name.clone(), Local { placement: placement.clone(), port, admitted }),
            None => self.locals.remove(name),
        };
        self.admit(name);
        Ok(())
    }

    pub(super) fn is_served(&self, vm: &Name) -> bool {
        !matches!(self.vhost.states.of(vm), PortState::Absent | PortState::Waiting)
    }

    /// The port of a NIC, which is a stray unless its VM has one.
    pub(super) fn any_port(&mut self, vm: &Name) -> anyhow::Result<PortId> {
        if let Some(local) = self.locals.get(vm) {
            return Ok(local.port);
        }
        let port = self.choose_port(vm)?;
        self.strays.add(vm, port);
        Ok(port)
    }

    /// Answers a QEMU that waits, although no move or start of its VM has been prepared.
    pub(super) fn serve_anyway(&mut self, vm: &Name) {
        if self.vhost.states.of(vm) == PortState::Waiting {
            match self.any_port(vm) {
                Ok(port) => self.vhost.admit(vm, port),
                Err(error) => tracing::warn!(%vm, "cannot serve its QEMU: {error:#}"),
            }
        }
    }

    /// A VM's first port is on the worker that has the fewest.
    fn choose_port(&mut self, vm: &Name) -> anyhow::Result<PortId> {
        let home = *self.homes.entry(vm.clone()).or_insert_with(|| {
            let count = self.workers.iter().len();
            let load = |id: &WorkerId| {
                self.locals.values().filter(|it| it.port.home(count) == *id).count()
            };
            (0..count as u8).map(WorkerId).min_by_key(load).unwrap_or_default()
        });
        Ok(self.workers.get(home).run(ChoosePort(vm.clone()))?)
    }

    fn network(&self, id: NetworkId) -> Network {
        self.networks.get(&id).cloned().unwrap_or_else(|| Network { id, ..Network::default() })
    }

    pub(super) fn admit(&self, vm: &Name) {
        if let Some(local) = self.locals.get(vm).filter(|local| local.admitted) {
            self.vhost.admit(vm, local.port);
        }
    }

    pub(super) fn report_ports(&mut self) {
        for report in self.vhost.states.take_changes() {
            let (vm, state) = (report.vm.clone(), report.state);
            self.outbox.send(ToController::Port(report));
            match state {
                PortState::Waiting => self.waiting.insert(vm.clone(), Instant::now()),
                _ => self.waiting.remove(&vm),
            };
            if !self.is_served(&vm) && self.strays.close(&vm) {
                self.homes.remove(&vm);
            }
            if self.driver.is_ending(&vm) {
                self.serve_anyway(&vm);
            }
            let Some(local) = self.locals.get(&vm) else { continue };
            if !local.placement.location.includes(&self.here) {
                self.close_if_left(&vm);
            } else if state == PortState::Waiting {
                self.admit(&vm);
            } else if state == PortState::Running {
                let _ = self.started.send(local.placement.clone());
            }
        }
    }

    /// Once the QEMU that the VM has left is gone, its port goes too.
    pub(super) fn close_if_left(&mut self, vm: &Name) {
        if let Some(Local { placement, .. }) = self.locals.get(vm)
            && !placement.location.includes(&self.here)
            && !self.is_served(vm)
        {
            let relay_ms =
                if self.relaying_until.contains_key(vm) { placement.relay_ms } else { 0 };
            let _ = self.arrange(&Placement { relay_ms, ..placement.clone() }, false);
        }
    }
}
