//! Getting a QEMU ready to receive a VM.

use std::{
    io::{self, ErrorKind},
    net::SocketAddrV6,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use segue_api::Name;
use serde_json::{Value, json};
use tokio::{
    process::{Child, Command},
    time::sleep,
};

use super::{
    Job,
    fence::{self, ask},
};
use crate::{LaunchUser, QemuSettings, launch, qmp::execute};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const LAUNCH_TIMEOUT: Duration = Duration::from_secs(60);

/// Has QEMU wait for a migration. It will neither run the VM nor lock its disks.
pub async fn prepare(job: &Job, post_copy: bool) -> io::Result<()> {
    let Job { vm, qmp, qemu, .. } = job;
    // The VM may have left one behind while this host was away.
    fence::end(qmp, &["postmigrate"]).await.map_err(advise)?;
    let status = match ask(qmp, "query-migrate").await {
        Err(error) if !fence::is_busy(&error) && !qemu.launch.is_empty() => {
            launch(qemu, vm, qmp).await?
        }
        result => result.map_err(advise)?,
    };
    if fence::state(qmp).await? != "inmigrate" {
        return Err(advise(io::Error::other("the QEMU there does not wait for a migration")));
    }
    ask(qmp, "stop").await?;
    if status["socket-address"].is_null() && !fence::is_under_way(&status) {
        let capabilities = [("late-block-activate", true), ("postcopy-ram", post_copy)];
        fence::set_capabilities(qmp, &capabilities).await?;
    }
    Ok(())
}

/// Returns the address at which QEMU itself listens, for a stream without TLS from anyone.
pub async fn listen(Job { qmp, qemu, .. }: &Job) -> io::Result<SocketAddrV6> {
    let (address, mut status) = (qemu.address, ask(qmp, "query-migrate").await?);
    if status["socket-address"].is_null() {
        let uri = json!({"uri": format!("tcp:[{address}]:0")});
        execute(qmp, "migrate-incoming", uri).await.map_err(advise)?;
        status = ask(qmp, "query-migrate").await?;
    }
    let port = status["socket-address"][0]["port"].as_str().and_then(|port| port.parse().ok());
    let port = port.ok_or_else(|| io::Error::other("QEMU did not say on which port it listens"))?;
    Ok(SocketAddrV6::new(address, port, 0, 0))
}

fn advise(error: io::Error) -> io::Error {
    io::Error::other(format!("{error}; start the destination QEMU with -incoming defer"))
}

/// Runs the operator's command, and waits for the QEMU that it starts.
async fn launch(qemu: &QemuSettings, vm: &Name, qmp: &Path) -> io::Result<Value> {
    let command = &qemu.launch;
    let failed = |why: &dyn std::fmt::Display| {
        io::Error::other(format!("the launch command {:?} failed: {why}", command[0]))
    };
    let is_confined = qemu.launch_user == LaunchUser::Vm;
    let mut child = Command::new(if is_confined { "/proc/self/exe" } else { &command[0] });
    if is_confined {
        launch::require_capabilities().map_err(|error| failed(&error))?;
        child.arg0("segue").arg("launch").arg("--directory").arg(&qemu.directory);
        child.args(qemu.launch_groups.iter().map(|group| format!("--group={group}")));
        child.args([vm.as_str(), "--", &command[0]]);
    }
    // In a group of its own, so that Ctrl-C for this daemon does not end a VM.
    child.args(&command[1..]).arg(vm.as_str()).stdin(Stdio::null()).process_group(0);
    let child = if is_confined { child.spawn() } else { spawn_without_capabilities(&mut child) };
    let mut child = child.map_err(|error| failed(&error))?;
    let start = Instant::now();
    loop {
        if let Some(status) = child.try_wait()?.filter(|status| !status.success()) {
            return Err(failed(&status));
        }
        match ask(qmp, "query-migrate").await {
            Err(_) if start.elapsed() < LAUNCH_TIMEOUT => sleep(POLL_INTERVAL).await,
            result => return result.map_err(|error| failed(&error)),
        }
    }
}

/// Ambient capabilities belong to a thread, and this one keeps them for the next upgrade.
fn spawn_without_capabilities(command: &mut Command) -> io::Result<Child> {
    let runtime = tokio::runtime::Handle::current();
    let spawn = || {
        let _inside = runtime.enter();
        rustix::thread::clear_ambient_capability_set()?;
        command.spawn()
    };
    std::thread::scope(|scope| scope.spawn(spawn).join().unwrap_or(Err(ErrorKind::Other.into())))
}

#[cfg(all(test, feature = "lab-tests"))]
mod tests {
    use rustix::thread::{self, CapabilitySet};

    use super::*;

    #[tokio::test]
    async fn a_launched_command_gets_none_of_the_daemons_capabilities() {
        let sets = thread::capabilities(None).unwrap();
        let inheritable = CapabilitySet::NET_RAW;
        thread::set_capabilities(None, thread::CapabilitySets { inheritable, ..sets })
            .expect("this test needs root");
        thread::configure_capability_in_ambient_set(inheritable, true).unwrap();
        let mut has_none = Command::new("grep");
        has_none.args(["-q", "^CapAmb:.0*$", "/proc/self/status"]);
        assert!(spawn_without_capabilities(&mut has_none).unwrap().wait().await.unwrap().success());
        assert!(!has_none.status().await.unwrap().success());
    }
}
