//! What a host is told to do with a QEMU, and what it answers.
//!
//! Every migration is fenced: neither QEMU runs the VM after the transfer until it is told to. Within a
//! site the source host decides which, and tells the destination itself where it can. Between sites, the
//! source's controller decides.

use std::net::SocketAddrV6;

use serde::{Deserialize, Serialize};

use crate::{FailureKind, Invitation, MoveId, Progress, Secret, Transfer};

/// Each may be repeated. `fenced` is always true: a 0.1 host, which must be drained before it is
/// upgraded, fences only when it is told to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "to", rename_all = "kebab-case")]
pub enum QemuOrder {
    /// Have the VM's QEMU listen for the migration, starting it if the host knows how.
    Listen {
        id: MoveId,
        fenced: bool,
        #[serde(default)]
        post_copy: bool,
        /// Without TLS.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        plain: bool,
    },
    /// Have the VM's QEMU migrate. The answer is `Sent` or `Failed`.
    Send {
        id: MoveId,
        #[serde(flatten)]
        listening: Listening,
        fenced: bool,
        #[serde(default)]
        transfer: Transfer,
        /// What an earlier `Sending` has said, for a host that has forgotten it.
        #[serde(default)]
        stays_paused: bool,
    },
    /// This QEMU has the VM.
    Keep {
        id: MoveId,
        run: bool,
    },
    /// The other one has it. If `has_left`, this one is ended only if it has sent the VM away.
    End {
        id: MoveId,
        #[serde(default)]
        has_left: bool,
    },
    Cancel,
    /// End the VM's QEMU if it is still waiting for the migration.
    Discard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listening {
    /// For QEMU's stream.
    pub address: SocketAddrV6,
    /// The pre-shared key of that stream's TLS, unless it is plain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Secret>,
    /// Where the destination host waits for the source's word.
    #[serde(default)]
    pub invitation: Option<Invitation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "kebab-case")]
pub enum QemuOutcome {
    Listening(Listening),
    Progress(Progress),
    /// A migration begins, or is under way.
    Sending {
        was_running: bool,
    },
    /// The destination has the VM, and the source will not run it again by itself.
    Sent,
    /// The answer to `Keep` or `End`.
    Settled {
        error: Option<String>,
    },
    /// From a source: the destination has not been told to run the VM, and never will be.
    Failed {
        error: String,
        #[serde(default)]
        kind: FailureKind,
    },
}
