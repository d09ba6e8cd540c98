//! A guest's further NICs. Each sits in a PCIe slot of its own, and the VM's later QEMUs start with it.

use std::{collections::BTreeMap, fs, path::PathBuf};

use anyhow::Context;
use segue_api::{Mac, NewVm, Vm};
use serde_json::{Value, json};

use crate::{Lab, block_on, output, wait_until};

/// By slot.
type Plugged = BTreeMap<u16, Vm>;

fn device(slot: u16, mac: Mac, mtu: u16) -> Value {
    let (id, netdev, bus) = (format!("nic{slot}"), format!("net{slot}"), format!("slot{slot}"));
    json!({"driver": "virtio-net-pci", "id": id, "netdev": netdev, "bus": bus, "mac": mac, "host_mtu": mtu, "vectors": 0, "romfile": ""})
}

impl Lab {
    fn plugged_file(&self, vm: &str) -> PathBuf {
        self.directory.join(format!("{vm}.nics"))
    }

    fn plugged(&self, vm: &str) -> anyhow::Result<Plugged> {
        Ok(serde_json::from_slice(&fs::read(self.plugged_file(vm)).unwrap_or("{}".into()))?)
    }

    fn nic_socket(&self, nic: &Vm, host: &str) -> PathBuf {
        self.sockets_of(host).join(format!("{}.sock", nic.name))
    }

    /// QEMU's arguments for the slots, and for what is in them.
    pub(super) fn further_nics(&self, vm: &str, host: &str) -> anyhow::Result<String> {
        let options = &self.plan.options;
        let mut words: String = (0..options.nic_slots)
            .map(|slot| format!(" -device pcie-root-port,id=slot{slot},chassis={}", slot + 1))
            .collect();
        for (slot, nic) in self.plugged(vm)? {
            let (path, role) = (self.nic_socket(&nic, host), self.socket_role(host));
            words += &format!(
                " -chardev socket,id=socket{slot},path={},{role} -netdev vhost-user,id=net{slot},chardev=socket{slot} -device {}",
                path.display(),
                device(slot, nic.mac, options.mtu)
            );
        }
        Ok(words)
    }

    /// Registers a NIC whose name is `VM@NIC`. If the VM is running on a `host`, it is hot-plugged.
    pub fn plug_nic(&self, nic: &Vm, host: Option<&str>) -> anyhow::Result<()> {
        let vm = nic.name.vm().to_string();
        let mut plugged = self.plugged(&vm)?;
        let slot = (0..self.plan.options.nic_slots)
            .find(|it| !plugged.contains_key(it))
            .context("no slot is free")?;
        block_on(self.controller().add_vm(&NewVm { vm: nic.clone(), host: None, force: false }))?;
        if let Some(host) = host {
            let (socket, is_server) = (format!("socket{slot}"), !self.plan.options.segue_listens);
            let mut data = json!({"addr": {"type": "unix", "data": {"path": self.nic_socket(nic, host)}}, "server": is_server});
            if is_server {
                data["wait"] = false.into();
            }
            self.qmp(
                &vm,
                host,
                "chardev-add",
                json!({"id": socket, "backend": {"type": "socket", "data": data}}),
            )?;
            self.qmp(
                &vm,
                host,
                "netdev_add",
                json!({"type": "vhost-user", "id": format!("net{slot}"), "chardev": socket}),
            )?;
            self.qmp(&vm, host, "device_add", device(slot, nic.mac, self.plan.options.mtu))?;
        }
        plugged.insert(slot, nic.clone());
        Ok(fs::write(self.plugged_file(&vm), serde_json::to_vec(&plugged)?)?)
    }

    /// Has the guest take the NIC's addresses and routes from DHCP and router advertisements.
    pub fn configure_nic(&self, nic: &Vm) -> anyhow::Result<()> {
        let (vm, mac) = (nic.name.vm().to_string(), nic.mac);
        let ask = |script: &str| output(self.command(&vm)?.args(["sh", "-c", script]));
        let find = format!("grep -l {mac} /sys/class/net/*/address | cut -d / -f 5");
        let interface = wait_until(&format!("{vm} has {mac}"), 60, || {
            Ok(Some(ask(&find)?.trim().to_owned()).filter(|it| !it.is_empty()))
        })?;
        self.shell(&vm, &format!("echo 200 >/proc/sys/net/ipv6/neigh/{interface}/retrans_time_ms; dhcpcd --background --quiet --script /lease.sh {interface} >/dev/null 2>&1"))?;
        wait_until(&format!("{} has its addresses", nic.name), 60, || {
            let listed = ask(&format!("/usr/bin/ip -o address show dev {interface} -tentative"))?;
            Ok(nic.prefixes().all(|it| listed.contains(&format!(" {it}/"))).then_some(()))
        })
    }

    /// Takes the NIC from the running guest, and then from the register.
    pub fn unplug_nic(&self, nic: &Vm, host: &str) -> anyhow::Result<()> {
        let vm = nic.name.vm().to_string();
        let mut plugged = self.plugged(&vm)?;
        let (slot, _) = plugged
            .extract_if(.., |_, it| it.name == nic.name)
            .next()
            .context("it is not plugged in")?;
        self.qmp(&vm, host, "device_del", json!({"id": format!("nic{slot}")}))?;
        let path = json!({"path": format!("/machine/peripheral/nic{slot}")});
        wait_until("the guest has let the NIC go", 60, || {
            Ok(self.qmp(&vm, host, "qom-list", path.clone()).err())
        })?;
        // That takes its chardev away too.
        self.qmp(&vm, host, "netdev_del", json!({"id": format!("net{slot}")}))?;
        wait_until("the NIC can be removed", 20, || {
            Ok(block_on(self.controller().remove_vm(&nic.name, false)).ok())
        })?;
        Ok(fs::write(self.plugged_file(&vm), serde_json::to_vec(&plugged)?)?)
    }
}
