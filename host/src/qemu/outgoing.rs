//! The source's part of a migration: it ends, and it ends with the VM in one place.

use std::{
    io,
    net::{Shutdown, TcpStream},
    os::fd::AsFd,
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use rustix::net::sockopt;
use segue_api::{
    Failure,
    FailureKind::{Qemu, Timeout},
    MoveId, Progress, Transfer,
    channel::{Listening, QemuOutcome},
};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{
    Job, failure_of,
    fence::{self, ask, is_post_copy, is_under_way},
    stream, tls,
    verdict::Call,
};
use crate::qmp::execute;

/// For the handshake of TLS, and for QEMU to begin to track the guest's memory.
const LONGEST_SETUP: Duration = Duration::from_secs(60);
/// How much longer than QEMU's aim the pause may last, and the least that the destination then has
/// for its answer. With QEMU's default, a guest is back within 5 s.
const PAUSE_MARGIN: Duration = Duration::from_millis(3500);
const ANSWER_MARGIN: Duration = Duration::from_millis(700);
const REPORT_INTERVAL: Duration = Duration::from_millis(50);

/// In bytes a second: the cap that QEMU has unless it is given one, and one that no link reaches.
const QEMUS_BANDWIDTH: u64 = 128 << 20;
const NO_CAP: u64 = 1 << 50;
/// A guest that is slowed by this much, and still dirties too much in so many passes, cannot move.
const FULL_THROTTLE: u64 = 99;
const THROTTLED_PASSES: u64 = 10;

struct Sending<'a> {
    job: &'a Job,
    id: MoveId,
    transfer: Transfer,
    known: Mutex<Known>,
}

struct Known {
    /// When the guest was last seen not to be in the migration's pause, and how long that may last.
    unpaused: Instant,
    longest_pause: Duration,
    /// QEMU has been told to change to post-copy, or has.
    is_post_copy: bool,
}

/// `Ok` once the destination may run the VM. After an error it never will, and this QEMU has the VM.
pub async fn send(job: &Job, id: MoveId, to: Listening, transfer: Transfer) -> io::Result<()> {
    let (qmp, unpaused, longest_pause) = (&job.qmp, Instant::now(), PAUSE_MARGIN);
    let known = Mutex::new(Known { unpaused, longest_pause, is_post_copy: false });
    let sending = Sending { job, id, transfer, known };
    let before = patiently(qmp, "query-migrate").await?;
    let state = patiently(qmp, "query-status").await?;
    // A QEMU that has migrated once may have been told to run on since.
    let is_stopped = matches!(state["status"].as_str(), Some("postmigrate" | "finish-migrate"));
    if is_post_copy(&before) || (has_left(&before) && is_stopped) {
        // An earlier process may have given the word.
        let _ = sending.hand_over(to, false).await;
        return Ok(());
    }

    let parameters = patiently(qmp, "query-migrate-parameters").await?;
    let aim_ms = transfer.downtime_ms.map(u64::from).or(parameters["downtime-limit"].as_u64());
    sending.known().longest_pause += Duration::from_millis(aim_ms.unwrap_or_default());
    sending.observe(state["status"].as_str().unwrap_or_default(), true);
    let mut stream = None;
    let outcome = async {
        if !is_under_way(&before) {
            match to.key {
                Some(key) => tls::give(qmp, key, "client").await?,
                None => tls::withdraw(qmp).await,
            }
            sending.prepare(&parameters).await?;
            let connection = stream.insert(stream::connect(to.address, to.key).await?);
            stream::begin(qmp, "migrate", connection.as_fd()).await?;
        }
        sending.known().unpaused = Instant::now();
        let followed = tokio::select! {
            followed = sending.follow(stream.as_ref()) => followed,
            error = sending.watch() => Err(error),
        };
        match followed {
            Ok(is_whole) => sending.hand_over(to, is_whole).await,
            // If the destination has all of the VM, that outlives its QEMU here.
            Err(error) if to.invitation.is_some() && has_died(&error) => {
                sending.hand_over(to, true).await.or(Err(error))
            }
            Err(error) => Err(error),
        }
    };
    let Err(error) = outcome.await else { return Ok(()) };
    // Without this, QEMU would wait in the pause, with its monitor deaf, for as long as TCP tries.
    let _ = stream.map(|stream| stream.shutdown(Shutdown::Both));
    let kept = fence::keep(qmp, !job.stays_paused.load(Relaxed)).await;
    let restored = json!({
        "max-bandwidth": parameters["max-bandwidth"],
        "downtime-limit": parameters["downtime-limit"],
    });
    let _ = execute(qmp, "migrate-set-parameters", restored).await;
    Err(match kept {
        Err(why) if !has_died(&why) => io::Error::other(
            failure_of(&error)
                .reworded(|error| format!("{error}; and the guest may not be running: {why}")),
        ),
        _ => error,
    })
}

fn has_died(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    fence::is_gone(error) || matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}

async fn patiently(qmp: &Path, command: &str) -> io::Result<Value> {
    loop {
        match ask(qmp, command).await {
            Err(error) if fence::is_busy(&error) => sleep(REPORT_INTERVAL).await,
            result => return result,
        }
    }
}

/// Without a downtime, a completed migration is the one that brought the VM here.
fn has_left(migration: &Value) -> bool {
    migration["status"] == "completed" && migration["downtime"].is_u64()
}

impl Sending<'_> {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes note of QEMU's run state. The guest may be paused or resumed during the migration.
    fn observe(&self, state: &str, must_report: bool) {
        if !matches!(state, "finish-migrate" | "postmigrate") {
            let was_running = state == "running";
            self.known().unpaused = Instant::now();
            if self.job.stays_paused.swap(!was_running, Relaxed) == was_running || must_report {
                self.job.report(self.id, QemuOutcome::Sending { was_running });
            }
        }
    }

    async fn prepare(&self, parameters: &Value) -> io::Result<()> {
        let (qmp, Transfer { bandwidth_mbps, downtime_ms, post_copy, .. }) =
            (&self.job.qmp, self.transfer);
        // With a return path, "completed" means that the destination has loaded the VM.
        let capabilities =
            [("return-path", true), ("auto-converge", !post_copy), ("postcopy-ram", post_copy)];
        fence::set_capabilities(qmp, &capabilities).await?;
        let given = parameters["max-bandwidth"].as_u64().filter(|&it| it != QEMUS_BANDWIDTH);
        let bandwidth = bandwidth_mbps.map(|mbps| u64::from(mbps) * 125_000).or(given);
        let mut parameters = json!({"max-bandwidth": bandwidth.unwrap_or(NO_CAP)});
        if let Some(ms) = downtime_ms {
            parameters["downtime-limit"] = ms.into();
        }
        execute(qmp, "migrate-set-parameters", parameters).await.map(drop)
    }

    /// Returns when the destination can run the VM: true if it has all of it, and false in post-copy.
    async fn follow(&self, stream: Option<&TcpStream>) -> io::Result<bool> {
        let (qmp, mut next_report, mut throttled_at) = (&self.job.qmp, Instant::now(), None);
        let start = Instant::now();
        loop {
            let state = patiently(qmp, "query-status").await?;
            let state = state["status"].as_str().unwrap_or_default();
            self.observe(state, false);
            let is_due = Instant::now() >= next_report;
            if is_due || !matches!(state, "running" | "paused") {
                let migration = patiently(qmp, "query-migrate").await?;
                if has_left(&migration) {
                    return Ok(true);
                } else if is_post_copy(&migration) {
                    self.known().is_post_copy = true;
                    // A stall is better than the loss of the guest.
                    let _ = stream.map(|it| sockopt::set_tcp_user_timeout(it, 0));
                    let _ = stream.map(|it| sockopt::set_socket_keepalive(it, false));
                    return Ok(false);
                } else if !is_under_way(&migration) {
                    return Err(failure(&migration));
                } else if migration["status"] == "setup" && start.elapsed() > LONGEST_SETUP {
                    return Err(io::Error::other(
                        Timeout.because("the destination's QEMU does not answer"),
                    ));
                } else if is_due {
                    next_report = Instant::now() + REPORT_INTERVAL;
                    self.steer(&migration, &mut throttled_at).await?;
                }
            }
            sleep(fence::POLL_INTERVAL).await;
        }
    }

    /// Reports the progress of a migration, and sees to it that it ends.
    async fn steer(&self, migration: &Value, throttled_at: &mut Option<u64>) -> io::Result<()> {
        let [remaining, total, passes, rate] =
            ["remaining", "total", "dirty-sync-count", "dirty-pages-rate"]
                .map(|key| migration["ram"][key].as_u64());
        let (Some(remaining_bytes), Some(total_bytes)) = (remaining, total) else { return Ok(()) };
        self.job.report(self.id, QemuOutcome::Progress(Progress { remaining_bytes, total_bytes }));
        let passes = passes.unwrap_or_default();
        if self.known().is_post_copy {
            return Ok(());
        } else if self.transfer.post_copy && passes > 1 {
            self.known().is_post_copy = true;
            // It is refused if the migration has just ended, which is seen next.
            let _ = ask(&self.job.qmp, "migrate-start-postcopy").await;
            return Ok(());
        }
        let throttle = migration["cpu-throttle-percentage"].as_u64().unwrap_or_default();
        let is_stuck = throttle >= FULL_THROTTLE
            && passes >= *throttled_at.get_or_insert(passes) + THROTTLED_PASSES;
        let seconds = migration["total-time"].as_u64().unwrap_or_default() / 1000;
        if !is_stuck && seconds < self.transfer.deadline_s.unwrap_or(Transfer::DEADLINE_S).into() {
            return Ok(());
        }
        let (left_mib, dirtied_mib) = (remaining_bytes >> 20, rate.unwrap_or_default() >> 8);
        Err(io::Error::other(Timeout.because(format!("the migration has not converged in {seconds} s: {left_mib} MiB are left in pass {passes}, and the \
             guest, slowed by {throttle}%, changes {dirtied_mib} MiB a second; allow more bandwidth, \
             downtime or time, or ask for post-copy"))))
    }

    /// Returns the reason to give up, whether or not QEMU's monitor answers.
    async fn watch(&self) -> io::Error {
        loop {
            sleep(REPORT_INTERVAL).await;
            let mut known = self.known();
            if self.job.do_rings_run() {
                known.unpaused = Instant::now();
            }
            if known.is_post_copy {
                continue;
            } else if self.job.is_cancelled.load(Relaxed) {
                return io::Error::other(Failure::cancelled());
            } else if known.unpaused.elapsed() > known.longest_pause {
                let ms = known.longest_pause.as_millis();
                return io::Error::other(Timeout.because(format!(
                    "the destination has not taken the VM in a pause of {ms} ms"
                )));
            }
        }
    }

    /// Gives the destination the word, if that is this host's to give. It fails only if `can_keep`.
    async fn hand_over(&self, to: Listening, can_keep: bool) -> io::Result<()> {
        let Some(invitation) = to.invitation else { return Ok(()) };
        let (run, limit) = {
            let known = self.known();
            (!self.job.stays_paused.load(Relaxed), known.unpaused + known.longest_pause)
        };
        let refusal = match Call::make(invitation, limit.max(Instant::now() + ANSWER_MARGIN)).await
        {
            Ok(_) if can_keep && self.job.is_cancelled.load(Relaxed) => Some(Failure::cancelled()),
            Ok(call) => call
                .give(run)
                .await
                .map(|why| Qemu.because(format!("the destination cannot run it: {why}"))),
            Err(error) => Some(failure_of(&error)),
        };
        refusal.filter(|_| can_keep).map_or(Ok(()), |why| Err(io::Error::other(why)))
    }
}

fn failure(migration: &Value) -> io::Error {
    io::Error::other(match migration["error-desc"].as_str() {
        _ if migration["status"] == "cancelled" => "the migration was cancelled".into(),
        why => format!("QEMU's migration failed: {}", why.unwrap_or("it gives no reason")),
    })
}
