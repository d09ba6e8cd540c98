//! Keeping in step with whatever supervises the daemon.

use std::{
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    time::Duration,
};

use rustix::process::{
    Pid, Signal, getppid, parent_process_death_signal, set_parent_process_death_signal,
};

/// Tells systemd, if that has started the daemon (`sd_notify(3)`).
pub fn notify(state: &str) {
    let Ok(path) = std::env::var("NOTIFY_SOCKET") else { return };
    let address = match path.strip_prefix('@') {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&path),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to));
    if let Err(error) = sent {
        tracing::warn!("cannot tell the service manager {state}: {error}");
    }
}

pub fn death_signal() -> Option<i32> {
    parent_process_death_signal().ok().flatten().map(Signal::as_raw)
}

/// Asks for `signal` at the end of the next parent, which this process gets when `predecessor` ends.
pub async fn inherit_death_signal(predecessor: Option<Pid>, signal: i32) {
    while getppid() == predecessor {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let _ = set_parent_process_death_signal(Signal::from_named_raw(signal));
}
