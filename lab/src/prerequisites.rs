//! What the lab needs from the machine.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

/// Each program, and the Debian package that has it.
const PROGRAMS: &[(&str, &str)] = &[
    ("ip", "iproute2"),
    ("ethtool", "ethtool"),
    ("nsenter", "util-linux"),
    ("unshare", "util-linux"),
    ("setpriv", "util-linux"),
    ("mount", "mount"),
];

pub const GUESTS: [(&str, &str); 6] = [
    ("ldd", "libc-bin"),
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("busybox", "busybox-static"),
    ("mke2fs", "e2fsprogs"),
    ("tcpdump", "tcpdump"),
    ("dhcpcd", "dhcpcd-base"),
];
pub const MACHINE: [(&str, &str); 2] = [("debootstrap", "debootstrap"), ("xz", "xz-utils")];
pub const ETCD: (&str, &str) = ("etcd", "etcd-server");
pub const OOR: (&str, &str) = ("oor", "openoverlayrouter");
pub const LIBVIRT: [(&str, &str); 2] =
    [("libvirtd", "libvirt-daemon libvirt-daemon-driver-qemu"), ("virsh", "libvirt-clients")];

pub const FRR: Option<(&str, &str)> = Some(("vtysh", "frr"));

pub fn find(program: &str) -> anyhow::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = std::env::split_paths(&path).map(|directory| directory.join(program));
    candidates
        .find(|candidate| candidate.is_file())
        .with_context(|| format!("{program} is not on the PATH"))
}

pub fn require_root() -> anyhow::Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "the lab makes network namespaces, so it needs root: run it with sudo"
    );
    Ok(())
}

/// Names everything that is missing at once.
pub fn check(extra: impl IntoIterator<Item = (&'static str, &'static str)>) -> anyhow::Result<()> {
    require_root()?;
    let (programs, mut packages): (Vec<&str>, Vec<&str>) =
        PROGRAMS.iter().copied().chain(extra).filter(|(program, _)| find(program).is_err()).unzip();
    packages.dedup();
    ensure!(
        programs.is_empty(),
        "the lab needs {}: apt-get install {}",
        programs.join(", "),
        packages.join(" ")
    );
    ensure!(Path::new("/dev/net/tun").exists(), "the lab needs /dev/net/tun: modprobe tun");
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the lab's guests run this machine's programs, so it must be x86-64"
    );
    Ok(())
}
