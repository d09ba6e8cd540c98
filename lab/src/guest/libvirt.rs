//! Guests under libvirt, with one daemon for each host and no hook.

use std::{fs, process::Command};

use segue_api::Mode;

use super::{agent::READY, qemu::kernel_command_line};
use crate::{Lab, output, wait_until};

impl Lab {
    fn libvirt_uri(&self, host: &str) -> String {
        format!(
            "qemu+unix:///system?socket={}/{host}.libvirt/run/libvirt/libvirt-sock",
            self.directory.display()
        )
    }

    fn virsh(&self, host: &str) -> Command {
        let mut command = Command::new("timeout");
        command.args(["180", "virsh", "--connect", &self.libvirt_uri(host)]);
        command
    }

    pub(crate) fn start_libvirt(&self, host: &str) -> anyhow::Result<()> {
        let (name, lab) = (format!("libvirtd@{host}"), self.directory.to_string_lossy());
        let isolate = ["unshare", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"];
        self.start(
            &name,
            host,
            &[&isolate[..], &["sh", "-c", include_str!("libvirtd.sh"), "libvirtd", &lab, host]]
                .concat(),
        )?;
        wait_until(&format!("{name} answers"), 60, || {
            self.require_running(&name)?;
            Ok(output(self.virsh(host).arg("list")).ok().map(drop))
        })
    }

    pub(crate) fn virsh_create(&self, vm: &str, host: &str) -> anyhow::Result<()> {
        let (guest, lab) = (self.guest(vm)?, self.directory.display());
        let (mac, boot) = (guest.vm.mac, kernel_command_line(guest));
        let (file, console) = (
            self.directory.join(format!("{vm}.xml")),
            self.sockets_of(host).join(format!("{vm}.console")),
        );
        let memory = self.plan.options.memory_mib;
        let domain = format!(
            r#"<domain type="qemu" xmlns:qemu="http://libvirt.org/schemas/domain/qemu/1.0">
  <name>{vm}</name>
  <memory unit="MiB">{memory}</memory>
  <memoryBacking><source type="memfd"/><access mode="shared"/></memoryBacking>
  <os>
    <type arch="x86_64" machine="q35">hvm</type>
    <kernel>{lab}/vmlinuz</kernel><initrd>{lab}/initramfs</initrd><cmdline>{boot}</cmdline>
  </os>
  <features><acpi/></features>
  <devices>
    <interface type="vhostuser">
      <mac address="{mac}"/>
      <source type="unix" path="{lab}/vms/{vm}.sock" mode="server"/>
      <model type="virtio"/>
      <rom enabled="no"/>
    </interface>
    <disk type="file"><source file="{lab}/disk"/><target dev="vda" bus="virtio"/><readonly/></disk>
    <serial type="file"><source path="{lab}/vms/{vm}.console"/></serial>
    <controller type="usb" model="none"/><memballoon model="none"/>
  </devices>
  <qemu:commandline><qemu:arg value="-global"/><qemu:arg value="virtio-net-pci.vectors=0"/></qemu:commandline>
</domain>
"#
        );
        fs::write(&file, domain)?;
        // libvirt's daemon cannot see the cache that the link leads to.
        let kernel = self.directory.join("vmlinuz");
        let image = fs::read(&kernel)?;
        fs::remove_file(&kernel).and_then(|()| fs::write(&kernel, image))?;
        output(self.virsh(host).arg("create").arg(file))?;
        wait_until(&format!("{vm} has booted"), 180, || {
            Ok(fs::read_to_string(&console).is_ok_and(|said| said.contains(READY)).then_some(()))
        })
    }

    pub(crate) fn virsh_migrate(
        &self,
        vm: &str,
        from: &str,
        to: &str,
        mode: Mode,
    ) -> anyhow::Result<()> {
        if mode != Mode::ZeroLoss {
            self.announce(vm, to, mode)?;
        }
        let stream = format!("tcp://[{}]", self.node(to)?.link_address(2));
        output(self.virsh(from).args(["migrate", "--live", vm, &self.libvirt_uri(to), &stream]))
            .map(drop)
    }
}
