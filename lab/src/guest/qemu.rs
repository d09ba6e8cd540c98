//! QEMU's command line and monitor.

use std::{fs, path::PathBuf};

use segue_api::Role;
use serde_json::Value;

use crate::{Guest, Lab, MTU, block_on, plan::CONSOLE, wait_until};

/// The kernel hands words that it does not know to init, as its environment. A tmpfs would limit the
/// root to half of the memory that is free while the initramfs is unpacked.
pub(super) fn kernel_command_line(guest: &Guest) -> String {
    format!("console=ttyS0 quiet rootfstype=ramfs nokaslr mitigations=off NAME={}", guest.vm.name)
}

impl Lab {
    /// The lab's own monitor. The host daemon has another.
    fn monitor(&self, vm: &str, host: &str) -> PathBuf {
        self.sockets_of(host).join(format!("{vm}.lab"))
    }

    /// Runs a QMP command in the VM's QEMU on `host`.
    pub fn qmp(
        &self,
        vm: &str,
        host: &str,
        command: &str,
        arguments: Value,
    ) -> anyhow::Result<Value> {
        Ok(block_on(segue_api::qmp::execute(&self.monitor(vm, host), command, arguments))?)
    }

    /// Starts a QEMU that boots the VM, or that waits to receive it.
    pub fn start_qemu(&self, vm: &str, host: &str, incoming: bool) -> anyhow::Result<()> {
        let (guest, options) = (self.guest(vm)?, &self.plan.options);
        anyhow::ensure!(self.node(host)?.role == Role::Host, "{host} is not a host");
        let stem = self.sockets_of(host).join(vm);
        let (stem, mac, queues) = (stem.display(), guest.vm.mac, options.queues);
        let socket_role = if options.segue_listens { "reconnect=1" } else { "server=on,wait=off" };
        let multiqueue = (queues > 1).then(|| "mq=on".to_owned());
        let properties: String =
            options.nic.iter().chain(&multiqueue).map(|property| format!(",{property}")).collect();
        // Without KVM, QEMU 7.2 crashes when a vhost-user guest enables MSI-X; hence vectors=0.
        let devices = |console: &str| {
            format!(
            "-chardev socket,id=segue,path={stem}.sock,{socket_role}
             -netdev vhost-user,id=eth0,chardev=segue,queues={queues}
             -device virtio-net-pci,netdev=eth0,mac={mac},host_mtu={MTU},vectors=0,romfile={properties}
             {console} -qmp unix:{stem}.qmp,server=on,wait=off"
        )
        };
        let for_init = if options.foreign || options.switched { " FOREIGN=1" } else { "" };
        self.launch(
            guest,
            host,
            devices,
            for_init,
            if incoming { &["-incoming", "defer"] } else { &[] },
        )
    }

    /// `devices` is given the NIC for `lab exec`, which must be the second.
    pub(super) fn launch(
        &self,
        guest: &Guest,
        place: &str,
        devices: impl Fn(&str) -> String,
        more_for_init: &str,
        more_for_qemu: &[&str],
    ) -> anyhow::Result<()> {
        let (vm, id, lab) = (guest.vm.name.as_str(), guest.id, self.directory.display());
        let (process, monitor) = (format!("{vm}@{place}"), self.monitor(vm, place));
        let devices = devices(&format!(
            "-netdev tap,id=lab0,ifname={vm}-{place},script={lab}/tap-{CONSOLE},downscript=no
             -device virtio-net-pci,netdev=lab0,mac=52:54:00:00:02:{id:02x},romfile="
        ));
        let memory = self.plan.options.memory_kib();
        let words = format!(
            "qemu-system-x86_64 -name {process} -nodefaults -no-user-config -display none -serial stdio
             -accel tcg -M q35,memory-backend=ram -m {memory}K,slots=2,maxmem=2G
             -object memory-backend-memfd,id=ram,size={memory}K,share=on
             -kernel {lab}/vmlinuz -initrd {lab}/initramfs {devices}
             -drive if=none,id=disk,format=raw,readonly=on,file={lab}/disk -device virtio-blk-pci,drive=disk
             -qmp unix:{},server=on,wait=off",
            monitor.display(),
        );
        let boot = format!(
            "{} CONSOLE_ADDRESS={}{more_for_init}",
            kernel_command_line(guest),
            guest.console_address()
        );
        let mut argv: Vec<&str> = words.split_whitespace().chain(["-append", &boot]).collect();
        argv.extend(more_for_qemu);

        fs::create_dir_all(self.sockets_of(place))?;
        self.kill(&process)?;
        let _ = fs::remove_file(&monitor);
        let is_favoured = self.plan.options.favour_vm1 && process.starts_with("vm1@");
        let priority = ["nice", "-n", "-8"].into_iter().filter(|_| is_favoured);
        let argv: Vec<&str> = priority.chain(argv.iter().map(AsRef::as_ref)).collect();
        self.start(&process, place, &argv)?;
        wait_until(&format!("{process} has opened its sockets"), 30, || {
            // The file is there a moment before its socket listens, which this flag says.
            let sockets =
                fs::read_to_string(format!("/proc/{}/net/unix", self.require_running(&process)?));
            let is_it = |line: &str| {
                line.contains(" 00010000 ") && line.ends_with(&*monitor.to_string_lossy())
            };
            Ok(sockets.unwrap_or_default().lines().any(is_it).then_some(()))
        })
    }
}
