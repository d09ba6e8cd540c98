//! What the controllers of two sites tell each other. Each dials the other, and sends its whole
//! [`Statement`] whenever that changes and at every heartbeat; so no message needs an earlier one.

use std::net::SocketAddrV6;

use segue_api::{
    Mode, MoveId, Name, Packets, Phase, Secret, Vm,
    channel::Revision,
    sites::{Key, Rloc},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The value of the `Upgrade` header.
pub const PROTOCOL: &str = "segue-pair/1";
/// The most moves under way from one site to another.
pub const MAX_DEPARTURES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// A move whose id is not above this, and which is not listed, has ended.
    pub revision: Revision,
    /// Empty while no gateway that speaks LISP is connected.
    pub rlocs: Vec<Rloc>,
    /// The guests'.
    pub mtu: u16,
    /// From the sender to the receiver.
    pub departures: Vec<Departure>,
    /// The answers to the receiver's departures.
    pub arrivals: Vec<Arrival>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    pub id: MoveId,
    pub vm: Vm,
    pub from: Name,
    pub to: Name,
    pub mode: Mode,
    /// The source alone decides it.
    pub phase: Phase,
    pub key: Key,
    /// The packets a second that the VM gets.
    pub rate: u32,
    pub paused_us: Option<u64>,
    /// The guest was not running before the move, and is not to run after it.
    pub stays_paused: bool,
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// That of the departure.
    pub id: MoveId,
    pub state: ArrivalState,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "kebab-case")]
pub enum ArrivalState {
    Working,
    /// Packets are held, and QEMU is on its way.
    Prepared,
    Listening {
        address: SocketAddrV6,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        key: Option<Secret>,
    },
    /// Asks the source to give up, if it still can.
    Troubled {
        error: String,
    },
    Ended {
        packets: Packets,
        pause_ms: Option<u64>,
        error: Option<String>,
    },
}

/// A paired site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SiteStatus {
    pub name: Name,
    /// Its controller is being heard.
    pub connected: bool,
    pub rlocs: Vec<Rloc>,
}
