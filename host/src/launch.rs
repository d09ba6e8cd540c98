//! `segue launch`: running a VM's QEMU as a user of its own, who can reach nothing of Segue's but that
//! VM's sockets.

use std::{
    convert::Infallible,
    ffi::OsString,
    fs, io,
    os::unix::{net::UnixDatagram, process::CommandExt},
    path::Path,
    process::Command,
};

use anyhow::Context;
use nix::unistd::{Gid, Group, Uid, setgroups, setresgid, setresuid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use segue_api::Name;
use segue_forwarder::vhost::vm_user;

pub fn require_capabilities() -> io::Result<()> {
    if thread::capabilities(None)?.effective.contains(CapabilitySet::SETUID | CapabilitySet::SETGID)
    {
        return Ok(());
    }
    Err(io::Error::other(
        "running a QEMU as its VM's user needs root, or CAP_SETUID and CAP_SETGID; add them to the unit's \
         AmbientCapabilities and CapabilityBoundingSet",
    ))
}

/// The user is also in `groups`, and in `kvm` if there is such a group.
pub fn run(
    directory: &Path,
    vm: &Name,
    groups: &[String],
    command: &[OsString],
) -> anyhow::Result<Infallible> {
    require_capabilities()?;
    let mut ids = Vec::from_iter(Group::from_name("kvm")?.map(|group| group.gid));
    for name in groups {
        ids.push(
            Group::from_name(name)?
                .with_context(|| format!("there is no group called {name:?}"))?
                .gid,
        );
    }
    let user = vm_user::open_directory(directory).and_then(|()| vm_user::of(directory, vm));
    let user = user.with_context(|| {
        format!(
            "cannot let {vm}'s user into {}, which needs access control lists",
            directory.display()
        )
    })?;
    for extension in ["sock", "qmp"] {
        remove_if_dead(&directory.join(format!("{vm}.{extension}")));
    }

    let (user, group) = (Uid::from_raw(user), Gid::from_raw(vm_user::GROUP));
    setgroups(&ids)?;
    setresgid(group, group, group)?;
    setresuid(user, user, user)?;
    let none = CapabilitySet::empty();
    thread::set_capabilities(
        None,
        CapabilitySets { effective: none, permitted: none, inheritable: none },
    )?;
    thread::set_no_new_privs(true)?;
    rustix::process::umask(0o077.into());
    let (program, arguments) = command.split_first().context("there is no command")?;
    let error = Command::new(program).args(arguments).exec();
    Err(error).with_context(|| format!("cannot run {} as {vm}'s user", program.display()))
}

/// The new user could not remove another's file. A datagram socket finds out whether anyone listens,
/// and is not taken for a connection.
fn remove_if_dead(socket: &Path) {
    let attempt = vm_user::check(socket).and_then(|it| UnixDatagram::unbound()?.connect(&it.path));
    if attempt.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        let _ = fs::remove_file(socket);
    }
}
