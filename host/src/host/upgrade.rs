//! Handing the ports over to a successor, and getting them back after a crash.

use std::{
    collections::{HashMap, HashSet},
    time::Instant,
};

use segue_api::{Name, channel::PortState};
use segue_forwarder::{state::WorkerId, vhost::FrontEnds};
use serde::{Deserialize, Serialize};

use super::{Host, Local};
use crate::{
    commands::{GetCounts, RecoverPositions, SetExits},
    gateways::Chosen,
    qemu,
};

#[derive(Serialize, Deserialize)]
pub struct SavedState {
    front_ends: FrontEnds,
    homes: HashMap<Name, WorkerId>,
    admitted: HashSet<Name>,
    gateways: Chosen,
    qemus: qemu::SavedState,
}

impl Host {
    pub(super) fn suspend(&mut self) -> anyhow::Result<SavedState> {
        self.vhost.suspend();
        for vm in self.strays.ports.keys().cloned().collect::<Vec<_>>() {
            if !self.is_served(&vm) {
                self.strays.close(&vm);
            }
        }
        self.locals
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|vm| self.close_if_left(vm));
        let admitted = self.locals.iter().filter(|(_, local)| local.admitted);
        Ok(SavedState {
            front_ends: self.vhost.save()?,
            homes: self.homes.clone(),
            admitted: admitted.map(|(vm, _)| vm.clone()).collect(),
            gateways: self.gateways.chosen(),
            qemus: self.driver.save(),
        })
    }

    pub(super) fn take_over(&mut self, saved: SavedState) -> anyhow::Result<()> {
        (self.homes, self.restored) = (saved.homes, (saved.admitted, saved.gateways));
        self.saved_qemus = saved.qemus;
        Ok(self.vhost.restore(saved.front_ends)?)
    }

    pub(super) fn reopen(&mut self) -> anyhow::Result<()> {
        let (admitted, gateways) = std::mem::take(&mut self.restored);

        let exits = self.gateways.adopt(gateways, Instant::now());
        self.workers.each(SetExits(exits));
        for (vm, Local { port, admitted: is_admitted, .. }) in &mut self.locals {
            *is_admitted = admitted.contains(vm);
            let port = *port;

            self.counts
                .extend(self.workers.home(port).run(GetCounts(port)).map(|it| (vm.clone(), it)));
        }
        admitted.iter().for_each(|vm| self.admit(vm));
        self.reopen_devices()
    }

    pub(super) fn recover(&mut self) -> anyhow::Result<()> {
        for vm in self.vhost.recover()? {
            self.vhost.set_resident(&vm, self.locals.contains_key(&vm))?;
        }
        let reopened = self.reopen_devices();
        self.workers.each(RecoverPositions);
        reopened
    }

    /// Sets up the devices of the front ends that another process has served.
    fn reopen_devices(&mut self) -> anyhow::Result<()> {
        let mut ports = HashMap::new();
        for report in
            self.vhost.states.present().into_iter().filter(|it| it.state != PortState::Waiting)
        {
            ports.insert(report.vm.clone(), self.any_port(&report.vm)?);
        }
        self.vhost.reopen(ports)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_hosts_part_of_hand_over_format_2_is_read() {
        let sample = serde_json::json!({
            "front_ends": {"sockets": [], "reports": []},
            "homes": {"a": 1},
            "admitted": ["a"],

            "qemus": {"orders": [["a", {"to": "end", "id": 1, "has_left": true}]], "listeners": []},
            "gateways": {"used": ["fc00:0:101::/48"], "hairpin": "fc00:0:101::/48"},
        });
        let saved: super::SavedState = serde_json::from_value(sample.clone()).unwrap();
        assert_eq!(serde_json::to_value(saved).unwrap(), sample);
    }
}
