//! Telling a QEMU whether it has the VM. Left to themselves, both would run it if the network broke
//! between the last byte and its acknowledgement.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{Pid, PidfdFlags, pidfd_open},
};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::qmp::{connect, execute};

/// The VM stays paused until the end of its migration has been noticed.
pub const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// For a QEMU to finish loading the VM, and for one that has been told to quit.
const LOADING: Duration = Duration::from_secs(10);
const EXITING: Duration = Duration::from_secs(30);

pub async fn ask(qmp: &Path, command: &str) -> io::Result<Value> {
    execute(qmp, command, json!({})).await
}

/// QEMU's run state, such as `running` or `inmigrate`.
pub async fn state(qmp: &Path) -> io::Result<String> {
    Ok(ask(qmp, "query-status").await?["status"].as_str().unwrap_or_default().to_owned())
}

pub async fn set_capabilities(qmp: &Path, all: &[(&str, bool)]) -> io::Result<()> {
    let all: Vec<_> = all.iter().map(|(it, on)| json!({"capability": it, "state": on})).collect();
    execute(qmp, "migrate-set-capabilities", json!({"capabilities": all})).await.map(drop)
}

pub fn is_under_way(migration: &Value) -> bool {
    !matches!(
        migration["status"].as_str(),
        None | Some("none" | "completed" | "failed" | "cancelled")
    )
}

/// Each QEMU has a part of the VM, so there is no way back.
pub fn is_post_copy(migration: &Value) -> bool {
    migration["status"].as_str().is_some_and(|status| status.starts_with("postcopy"))
}

pub fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
}

/// A monitor that is busy says nothing about where the VM is.
pub fn is_busy(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}

/// False if there is nothing to cancel.
pub async fn cancel(qmp: &Path) -> io::Result<bool> {
    let migration = ask(qmp, "query-migrate").await?;
    if !is_under_way(&migration) || is_post_copy(&migration) {
        return Ok(false);
    }
    ask(qmp, "migrate_cancel").await.map(|_| true)
}

/// Ends any migration from this QEMU, and returns once it has the VM.
pub async fn keep(qmp: &Path, run: bool) -> io::Result<()> {
    let start = Instant::now();
    loop {
        match try_to_keep(qmp, run, start.elapsed() > LOADING).await {
            Err(error) if !is_busy(&error) => return Err(error),
            Ok(true) => return Ok(()),
            _ => sleep(POLL_INTERVAL).await,
        }
    }
}

async fn try_to_keep(qmp: &Path, run: bool, is_overdue: bool) -> io::Result<bool> {
    if state(qmp).await? != "inmigrate" && cancel(qmp).await? {
        return Ok(false);
    }
    match &*state(qmp).await? {
        "inmigrate" if is_overdue => Err(io::Error::other("its QEMU has not got the VM")),
        "inmigrate" | "finish-migrate" => Ok(false),
        "paused" | "postmigrate" if run => ask(qmp, "cont").await.map(|_| true),
        // Only running gets it out of this state, in which it would be taken for one that has left.
        "postmigrate" => {
            ask(qmp, "cont").await?;
            ask(qmp, "stop").await.map(|_| true)
        }
        _ => Ok(true),
    }
}

/// Ends a QEMU that is in one of `states`, in which it does not have the VM. Returns when its
/// process has gone, and with it its locks and the files of its sockets.
pub async fn end(qmp: &Path, states: &[&str]) -> io::Result<()> {
    loop {
        match state(qmp).await {
            Ok(state) if states.contains(&&*state) => break,
            Ok(state) if state == "finish-migrate" => {
                if ask(qmp, "query-migrate").await?["status"] == "postcopy-paused" {
                    let why = "post-copy has broken off; both QEMUs wait for `migrate-recover`";
                    return Err(io::Error::other(why));
                }
                sleep(10 * POLL_INTERVAL).await;
            }
            Err(error) if is_busy(&error) => return Err(error),
            _ => return Ok(()),
        }
    }
    // One in another namespace of processes cannot be watched.
    let pid = connect(qmp).await?.peer_cred()?.pid().and_then(Pid::from_raw);
    let process = pid.and_then(|pid| pidfd_open(pid, PidfdFlags::NONBLOCK).ok());
    // It may exit before it has answered.
    let _ = ask(qmp, "quit").await;
    let Some(process) = process else { return Ok(()) };
    let start = Instant::now();
    while poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&Timespec::default())) != Ok(1) {
        if start.elapsed() > EXITING {
            return Err(io::Error::other("the old QEMU does not exit"));
        }
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
