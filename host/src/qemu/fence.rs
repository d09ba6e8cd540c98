//! The steps of a fenced migration, in which the controller decides which QEMU runs the VM. Left
//! to themselves, both would if the network broke between the last byte and its acknowledgement.

use std::{
    io::{self, ErrorKind},
    net::SocketAddrV6,
    os::fd::AsFd,
    path::Path,
    time::{Duration, Instant},
};

use rustix::net::sockopt;
use segue_api::qmp::{self, execute};
use serde_json::json;
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};

/// The VM stays paused until the end of its migration has been noticed.
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A stream that has made no progress for this long fails.
const STALL: Duration = Duration::from_secs(5);
const DESCRIPTOR: &str = "segue-migration";

/// Has a QEMU that waits for the VM neither run it nor lock its disks once it has it.
pub async fn hold_back(qmp: &Path) -> io::Result<()> {
    let status = execute(qmp, "query-status", json!({})).await?;
    if status["status"] != "inmigrate" {
        return Err(io::Error::other("the QEMU there does not wait for a migration"));
    }
    let capabilities = json!([{"capability": "late-block-activate", "state": true}]);
    execute(qmp, "migrate-set-capabilities", json!({"capabilities": capabilities})).await?;
    execute(qmp, "stop", json!({})).await.map(drop)
}

/// Makes the stream's connection, and returns its URI. On one of its own, QEMU would keep the guest
/// paused and its monitor deaf for as long as TCP keeps trying.
pub async fn connect(qmp: &Path, to: SocketAddrV6) -> io::Result<String> {
    let stream = timeout(STALL, TcpStream::connect(to)).await.map_err(io::Error::from).flatten();
    let stream = stream.map_err(|error| io::Error::other(format!("cannot reach {to}: {error}")))?;
    stream.set_nodelay(true)?;
    sockopt::set_tcp_user_timeout(&stream, STALL.as_millis() as u32)?;
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, Duration::from_secs(1))?;
    sockopt::set_tcp_keepintvl(&stream, Duration::from_secs(1))?;
    qmp::pass(qmp, DESCRIPTOR, stream.as_fd()).await?;
    Ok(format!("fd:{DESCRIPTOR}"))
}

/// `None` once it is the migration that has paused the guest.
pub async fn is_running(qmp: &Path) -> Option<bool> {
    let status = execute(qmp, "query-status", json!({})).await.ok()?;
    ["running", "paused"].iter().position(|&state| status["status"] == state).map(|it| it == 0)
}

/// Ends any migration from this QEMU, and returns once it has the VM.
pub async fn keep(qmp: &Path, run: bool) -> io::Result<()> {
    let start = Instant::now();
    loop {
        match try_to_keep(qmp, run, start.elapsed() > 2 * STALL).await {
            Err(error) if !matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) => {
                return Err(error);
            }
            Ok(true) => return Ok(()),
            _ => sleep(POLL_INTERVAL).await,
        }
    }
}

async fn try_to_keep(qmp: &Path, run: bool, is_overdue: bool) -> io::Result<bool> {
    let migration = super::migration(qmp).await?;
    let status = execute(qmp, "query-status", json!({})).await?;
    match status["status"].as_str() {
        Some("inmigrate") if is_overdue => Err(io::Error::other("its QEMU has not got the VM")),
        Some("inmigrate") => Ok(false),
        _ if super::is_under_way(&migration) => {
            execute(qmp, "migrate_cancel", json!({})).await.map(|_| false)
        }
        Some("finish-migrate") => Ok(false),
        Some("paused" | "postmigrate") if run => {
            execute(qmp, "cont", json!({})).await.map(|_| true)
        }
        // Only running gets it out of this state, in which it would be taken for one that has left.
        Some("postmigrate") => {
            execute(qmp, "cont", json!({})).await?;
            execute(qmp, "stop", json!({})).await.map(|_| true)
        }
        _ => Ok(true),
    }
}
