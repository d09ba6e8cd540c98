//! What the record of a move adds for a session, a network or a router.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{MoveId, Name};

/// What a graft took, by the source's count and clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct GraftFigures {
    /// In Adj-RIB-In and Adj-RIB-Out together.
    pub routes: u64,
    /// Sent to the target.
    pub bytes: u64,
    /// For at most this long, no gateway served the TCP connection. Unknown if none was moved.
    pub ownerless_us: Option<u64>,
}

/// How the VMs of a network move.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NetworkPlan {
    /// In the order in which they begin.
    pub steps: Vec<NetworkStep>,
    pub parallel: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NetworkStep {
    pub vm: Name,
    pub from: Name,
    pub to: Name,
    /// The bytes a second that will cross between hosts after it, by the traffic when it was planned.
    pub crossing_bytes_per_s: u64,
    /// The VM's own move, once that has begun.
    pub id: Option<MoveId>,
    pub moved: bool,
}

/// How far a router's move is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub enum RouterStep {
    /// Its guest moves, with a record of its own.
    ControlPlane {
        id: MoveId,
    },
    Cloning,
    Links {
        moved: u32,
        of: u32,
    },
    /// The data plane that is not needed goes.
    Removing,
}

/// The body of `POST /v1/network-moves` and of `POST /v1/network-plans`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NetworkMoveRequest {
    pub network: Name,
    pub to: Vec<Name>,
    /// The most VMs that move at once.
    #[serde(default = "NetworkMoveRequest::one")]
    pub parallel: u32,
}

impl NetworkMoveRequest {
    fn one() -> u32 {
        1
    }
}
