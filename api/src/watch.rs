//! Asking a forwarder to show its packets, and what a trace answers.

use serde::{Deserialize, Serialize};

use crate::{Name, NetworkRef, Prefix};

/// A packet matches if it fits everything that is given. Of an encapsulated packet, the inner one
/// counts too.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Filter {
    /// Source, destination or final segment.
    pub address: Option<Prefix>,
    pub network: Option<NetworkRef>,
    /// From or to this VM, which has a port here.
    pub vm: Option<Name>,
    pub protocol: Option<u8>,
    /// Source or destination port.
    pub port: Option<u16>,
}

/// The body of `POST /v1/trace`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TraceRequest {
    pub filter: Filter,
    pub count: u32,
}

impl TraceRequest {
    pub const MAX_COUNT: u32 = 1000;
}

/// The body of `POST /v1/capture`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CaptureRequest {
    pub filter: Filter,
    pub count: Option<u64>,
    pub seconds: Option<u32>,
    pub only_drops: bool,
    /// The most bytes that are kept of each packet.
    pub snap_len: u32,
}

/// The way of one packet through the graph.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trace {
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub worker: usize,
    pub node: String,
    /// The edge that the packet took, or else why it was dropped.
    pub edge: Option<String>,
    pub drop: Option<String>,
    /// Its headers as the node left them.
    pub packet: String,
}
