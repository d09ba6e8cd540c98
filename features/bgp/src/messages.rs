//! What the controller and a gateway say about the sessions that can be grafted.

use segue_api::{MoveId, channel::Message};
use serde::{Deserialize, Serialize};

use crate::api::{Assignment, Declared, GraftState};

/// In a gateway's first message: its [`Declared`].
pub const DECLARED: &str = "bgp";

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum ToGateway {
    /// All that it has a part in.
    Sessions { sessions: Vec<Assignment> },
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum FromGateway {
    /// Its file has been read again.
    Bgp(Declared),
    Graft {
        id: MoveId,
        state: GraftState,
    },
}

impl Message for ToGateway {
    const TYPES: &[&str] = &["sessions"];
}

impl Message for FromGateway {
    const TYPES: &[&str] = &["bgp", "graft"];
}
