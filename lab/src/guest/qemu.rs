//! QEMU's command line and monitor.

use std::{fs, path::PathBuf};

use segue_api::Role;
use serde_json::{Value, json};

use crate::{Guest, Lab, block_on, plan::CONSOLE, wait_until};

/// The kernel hands words that it does not know to init, as its environment. A tmpfs would limit the
/// root to half of the memory that is free while the initramfs is unpacked.
pub(super) fn kernel_command_line(guest: &Guest) -> String {
    format!("console=ttyS0 quiet rootfstype=ramfs nokaslr mitigations=off NAME={}", guest.vm.name)
}

/// The least that Linux can use.
const DIMM_MIB: u32 = 128;

/// A DIMM's memory, and its device.
fn dimm(number: u16) -> [Value; 2] {
    let (id, size) = (format!("memory{number}"), DIMM_MIB << 20);
    [
        json!({"qom-type": "memory-backend-memfd", "id": id, "size": size, "share": true}),
        json!({"driver": "pc-dimm", "id": format!("dimm{number}"), "memdev": id}),
    ]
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
        Ok(block_on(segue_host::qmp::execute(&self.monitor(vm, host), command, arguments))?)
    }

    /// Starts a QEMU that boots the VM, or that waits to receive it.
    pub fn start_qemu(&self, vm: &str, host: &str, incoming: bool) -> anyhow::Result<()> {
        anyhow::ensure!(self.node(host)?.role == Role::Host, "{host} is not a host");
        self.start_qemu_in(vm, host, incoming)
    }

    /// Hot-plugs a DIMM. The VM's later QEMUs start with it.
    pub fn plug_dimm(&self, vm: &str, host: &str) -> anyhow::Result<()> {
        let count = self.dimms(vm);
        let [memory, dimm] = dimm(count);
        self.qmp(vm, host, "object-add", memory)?;
        self.qmp(vm, host, "device_add", dimm)?;
        Ok(fs::write(self.directory.join(format!("{vm}.dimms")), (count + 1).to_string())?)
    }

    fn dimms(&self, vm: &str) -> u16 {
        let count = fs::read_to_string(self.directory.join(format!("{vm}.dimms")));
        count.ok().and_then(|count| count.parse().ok()).unwrap_or(0)
    }

    /// As [`start_qemu`](Self::start_qemu), in any place.
    pub(crate) fn start_qemu_in(&self, vm: &str, host: &str, incoming: bool) -> anyhow::Result<()> {
        let (guest, options) = (self.guest(vm)?, &self.plan.options);
        let mtu = options.mtu;
        let stem = self.sockets_of(host).join(vm);
        let (stem, mac, queues) = (stem.display(), guest.vm.mac, options.queues);
        let socket_role = match (options.segue_listens, self.plan.has_backports(host)) {
            (false, _) => "server=on,wait=off",
            (true, false) => "reconnect=1",
            (true, true) => "reconnect-ms=1000",
        };
        let multiqueue = (queues > 1).then(|| "mq=on".to_owned());
        let properties: String =
            options.nic.iter().chain(&multiqueue).map(|property| format!(",{property}")).collect();
        // Without KVM, QEMU 7.2 crashes when a vhost-user guest enables MSI-X; hence vectors=0.
        let devices = |console: &str| {
            format!(
            "-chardev socket,id=segue,path={stem}.sock,{socket_role}
             -netdev vhost-user,id=eth0,chardev=segue,queues={queues}
             -device virtio-net-pci,netdev=eth0,mac={mac},host_mtu={mtu},vectors=0,romfile={properties}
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
        let options = &self.plan.options;
        let (memory, slots) = (options.memory_kib(), options.dimm_slots);
        let most_mib = options.memory_mib + 1 + u32::from(slots) * DIMM_MIB;
        let share = if options.private_memory { "off" } else { "on" };
        // A guest can move only between QEMUs that make the same machine.
        let machine = if options.first_backported_host > Some(1) { "pc-q35-7.2" } else { "q35" };
        let words = format!(
            "qemu-system-x86_64 -name {process} -nodefaults -no-user-config -display none -serial stdio
             -accel tcg -M {machine},memory-backend=ram -m {memory}K,slots={slots},maxmem={most_mib}M
             -object memory-backend-memfd,id=ram,size={memory}K,share={share}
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
        let dimms: Vec<_> =
            (0..self.dimms(vm)).map(|it| dimm(it).map(|it| it.to_string())).collect();
        argv.extend(dimms.iter().flat_map(|[memory, dimm]| ["-object", memory, "-device", dimm]));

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
