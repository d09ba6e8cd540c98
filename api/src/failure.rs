//! Why a move has failed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a script can act on. The words of a failure may change from release to release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum FailureKind {
    /// An administrator has cancelled the move.
    Cancelled,
    /// A step has taken longer than it may.
    Timeout,
    /// A host or gateway that the move needs is not connected, has been restarted, or has been removed.
    NodeLost,
    /// A node or the controller will not do its part, as things are set up.
    Refused,
    /// A QEMU has failed, has gone away, or has never appeared.
    #[default]
    Qemu,
    /// The VM runs on both hosts.
    SecondCopy,
    /// The state of what moves could not be passed from node to node.
    Transfer,
    /// The other site cannot be reached, or has reported a failure.
    OtherSite,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: FailureKind,
    pub message: String,
}

impl FailureKind {
    /// The message may come from a node, and goes into the store. So its length is limited.
    pub fn because(self, message: impl Into<String>) -> Failure {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(Failure::MAX_LEN));
        Failure { kind: self, message }
    }
}

impl Failure {
    const MAX_LEN: usize = 1536;

    pub fn cancelled() -> Self {
        FailureKind::Cancelled.because("the move was cancelled")
    }

    /// The same kind of failure, in other words.
    pub fn reworded(self, words: impl FnOnce(&str) -> String) -> Self {
        self.kind.because(words(&self.message))
    }
}
