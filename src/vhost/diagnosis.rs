//! Why a port does not work, in an operator's words.

use std::{fs, os::fd::AsRawFd};

use segue_api::report::Problem;

use crate::{
    handover::Fd,
    virtio::{Fault, MAX_QUEUE_PAIRS, features::FeatureSet},
};

const SHARE_MEMORY: &str = "give QEMU shared memory: share=on on each memory backend, or \
                            <access mode=\"shared\"/> under libvirt's <memoryBacking>";

/// A front end has been dropped for this error.
pub fn refused(error: &anyhow::Error) -> Problem {
    match error.downcast_ref() {
        Some(Fault::RingAddress(_) | Fault::Unconfigured) => Problem::failure(
            "the guest's rings lie outside the memory that QEMU has shared, so that memory is private",
            SHARE_MEMORY,
        ),
        _ => Problem::failure(
            format!("its QEMU was dropped for {error:#}"),
            "correct the NIC's settings in QEMU, and start the VM again",
        ),
    }
}

/// QEMU 7.2 passes the file of private memory, which then has none of the guest's writes.
pub fn private_memory() -> Problem {
    Problem::failure(
        "the guest announces buffers, but its rings are blank in the memory that QEMU has passed, \
         so that memory is private",
        SHARE_MEMORY,
    )
}

/// QEMU tells a back end nothing of why it will not have it.
pub fn hangs_up(offered: FeatureSet) -> Problem {
    let mut cause = format!(
        "QEMU keeps hanging up straight after the handshake, as it does with more than \
         {MAX_QUEUE_PAIRS} queue pairs"
    );
    let mut remedy = format!("give its netdev queues={MAX_QUEUE_PAIRS} or fewer");
    if offered != FeatureSet::default() {
        cause += ", or with a guest that uses features which ports.features withholds";
        remedy += ", or take ports.features out; QEMU's own log says which";
    }
    Problem::failure(cause, remedy)
}

pub fn lost_in_postcopy() -> Problem {
    Problem::failure(
        "its QEMU was lost during post-copy, and is not served for ten minutes, since pages may be missing",
        "when the migration has completed, run `systemctl reload segue-host` to serve it sooner",
    )
}

/// How often a kick descriptor has been written to. Reading it would take a wake-up from the worker.
pub fn kicks(eventfd: &Fd) -> u64 {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", eventfd.0.as_raw_fd()));
    let info = info.unwrap_or_default();
    let count = info.lines().find_map(|line| line.strip_prefix("eventfd-count:"));
    count.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0)
}
