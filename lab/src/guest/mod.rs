//! The lab's guests: Debian's unmodified cloud kernel, a small initramfs and a disk, under QEMU.
//!
//! Each has two NICs. `eth0` is on Segue. `lab0` is on a Linux bridge and carries only `lab exec`,
//! so that a command neither depends on the network under test nor shows up in it.

pub mod agent;
pub(crate) mod disk;
pub(crate) mod initramfs;
mod kernel;
mod libvirt;
pub mod light;
mod migration;
mod qemu;
mod router;
pub(crate) mod servers;

use std::{fs, os::unix::fs::PermissionsExt};

use anyhow::Context;
use segue_api::{Declaration, NewVm};

use crate::{Guest, Lab, Plan, block_on, output, plan::CONSOLE, traffic::Family, wait_until};

impl Lab {
    pub fn guest(&self, name: &str) -> anyhow::Result<&Guest> {
        self.plan
            .guests
            .iter()
            .chain(&self.plan.linux)
            .find(|guest| guest.vm.name.as_str() == name)
            .with_context(|| {
                let names: Vec<_> =
                    self.plan.guests.iter().map(|guest| guest.vm.name.as_str()).collect();
                format!("the lab has no VM called {name} (found: {})", names.join(", "))
            })
    }

    pub(crate) fn boot_guests(&self, progress: &dyn Fn(&str)) -> anyhow::Result<()> {
        if self.plan.guests.is_empty() {
            return Ok(());
        }
        let kernel = kernel::cached(progress)?;
        std::os::unix::fs::symlink(kernel.join("vmlinuz"), self.directory.join("vmlinuz"))?;
        initramfs::write(&self.directory.join("initramfs"), &kernel, &self.plan)?;
        disk::write(&self.directory.join("disk"), &self.plan.program)?;
        self.write_tap_hook(CONSOLE)?;
        if self.plan.linux.is_some() {
            self.start_router()?;
        }

        let mut networks = vec![Plan::network("default", 0)];
        networks.extend(Plan::tenants().into_iter().filter(|_| self.plan.options.tenants));
        networks.extend(self.plan.options.switched.then(crate::switches::ensemble));
        let declaration = Declaration { networks, ..Declaration::default() };
        for site in 0..self.plan.sites().len() {
            block_on(self.controller_of(site).apply(&declaration))?;
        }
        for guest in &self.plan.guests {
            if let Some(outcome) =
                crate::features::ALL.iter().find_map(|it| (it.register)(self, guest))
            {
                outcome?;
                continue;
            }
            // A host that listens must be told of a VM; one that dials notices it.
            let host = self.plan.options.segue_listens.then(|| guest.first_host.clone());
            let site = self.plan.site_of(guest.first_host.as_str());
            block_on(self.controller_of(site).add_vm(&NewVm {
                vm: guest.registration(),
                host,
                force: false,
            }))?;
        }
        let booted = self.plan.guests.iter().filter(|_| !self.plan.options.unbooted);
        for guest in booted.clone() {
            progress(&format!("Booting {} on {}", guest.vm.name, guest.first_host));
            self.start_qemu(guest.vm.name.as_str(), guest.first_host.as_str(), false)?;
        }
        booted.clone().try_for_each(|guest| {
            self.await_boot(guest.vm.name.as_str(), guest.first_host.as_str(), 1)
        })?;
        for Guest { vm, .. } in booted.filter(|_| self.plan.options.switched) {
            let [ipv6, ipv4] = Family::BOTH.map(|family| self.address(vm.name.as_str(), family));
            let script = format!(
                "ip address add {}/64 dev eth0 nodad; ip address add {}/24 dev eth0; ip link set eth0 up",
                ipv6?, ipv4?
            );
            self.shell(vm.name.as_str(), &script)?;
        }
        self.plan.linux.iter().try_for_each(|_| self.wire_router())
    }

    /// Writes the script with which QEMU puts a tap on the bridge of `place`, and returns its path.
    fn write_tap_hook(&self, place: &str) -> anyhow::Result<String> {
        let (hook, anchor) =
            (self.directory.join(format!("tap-{place}")), self.plan.anchors[place]);
        fs::write(
            &hook,
            format!(
                "#!/bin/sh\nip link set \"$1\" netns {anchor} && nsenter -t {anchor} -n ip link set \"$1\" master br0 up\n"
            ),
        )?;
        fs::set_permissions(&hook, fs::Permissions::from_mode(0o755))?;
        Ok(hook.to_string_lossy().into_owned())
    }

    /// How often the guest has booted in its QEMUs on `host`.
    pub(crate) fn boots(&self, vm: &str, host: &str) -> anyhow::Result<usize> {
        let log = fs::read(self.directory.join(format!("{vm}@{host}.log")))?;
        let log = String::from_utf8_lossy(&log);
        anyhow::ensure!(!log.contains("Kernel panic"), "{vm} cannot boot");
        Ok(log.matches(agent::READY).count())
    }

    /// Waits until a guest has booted for the `count`th time in its QEMU on `host`.
    pub fn await_boot(&self, vm: &str, host: &str, count: usize) -> anyhow::Result<()> {
        let process = format!("{vm}@{host}");
        wait_until(&format!("{vm} has booted"), 180, || {
            self.require_running(&process)?;
            Ok((self.boots(vm, host)? >= count).then_some(()))
        })
        .with_context(|| format!("{vm}'s console ends with:\n{}", self.log_tail(&process)))?;
        output(self.command(vm)?.arg("true")).map(drop)
    }
}
