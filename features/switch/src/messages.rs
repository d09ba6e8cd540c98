//! What the controller and a host say about the host's clone of a switched network.
//!
//! Unlike the control channel's other messages these count on their order, so a new connection begins with
//! [`Wire`](CloneOrder::Wire) and [`Load`](CloneOrder::Load). Rules and actions are in the
//! encoding of [`openflow`](crate::openflow).

use std::{collections::BTreeMap, fmt, str::FromStr};

use base64::{Engine, prelude::BASE64_STANDARD};
use segue_api::{Invalid, Mac, NetworkId, channel::Message};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum ToHost {
    Clone { network: NetworkId, serial: u64, order: CloneOrder },
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum FromHost {
    Clone { network: NetworkId, report: CloneReport },
}

impl Message for ToHost {
    const TYPES: &[&str] = &["clone"];
}

impl Message for FromHost {
    const TYPES: &[&str] = &["clone"];
}

/// In a host's first message: the networks that it has clones of.
pub const CLONES: &str = "clones";

/// Written as Base64.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

impl FromStr for Bytes {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        BASE64_STANDARD.decode(text).map(Self).map_err(|_| Invalid {
            kind: "string of bytes",
            value: text.chars().take(32).collect(),
            advice: "use Base64",
        })
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(&self.0))
    }
}

segue_api::serde_as_text!(Bytes);

/// Names a rule for as long as its counters run. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RuleId(pub u64);

/// A switch's datapath id, and the number of one of its ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Jack(pub u64, pub u32);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wiring {
    pub vms: Vec<(Jack, Mac)>,
    pub links: Vec<[Jack; 2]>,
}

/// For a host that has lost the controller: a rule's idle timeout in seconds, and its end in
/// milliseconds since 1970. Zero is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeout(pub u16, pub u64);

/// Each but `Wire` and `Send` is answered with [`CloneReport::Done`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "kebab-case")]
pub enum CloneOrder {
    Wire(Wiring),
    /// These are all the rules. Those that the clone has keep their counters.
    Load {
        rules: Bytes,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        timeouts: Vec<(RuleId, Timeout)>,
    },
    /// The first phase of an update: hold the frames that these changes could affect.
    Freeze {
        rules: Bytes,
        removed: Vec<RuleId>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        timeouts: Vec<(RuleId, Timeout)>,
    },
    /// The second: make the changes, and release the frames. The answer counts the removed rules.
    Commit,
    Count {
        traffic: bool,
    },
    /// A packet-out.
    Send {
        from: Jack,
        actions: Bytes,
        frame: Bytes,
    },
    /// The answer has the last counts.
    Remove,
}

impl CloneOrder {
    /// Whether a host that starts again needs it.
    pub fn lasts(&self) -> bool {
        !matches!(self, Self::Count { .. } | Self::Send { .. })
    }
}

/// Frames and bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count(pub u64, pub u64);

impl Count {
    pub fn add(&mut self, other: Self) {
        *self = Self(self.0.saturating_add(other.0), self.1.saturating_add(other.1));
    }

    #[inline]
    pub fn note(&mut self, frame_len: usize) {
        *self = Self(self.0.wrapping_add(1), self.1.wrapping_add(frame_len as u64));
    }
}

/// What a clone has counted since it was made. What is zero is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub rules: Vec<(RuleId, Count)>,
    /// Received and sent.
    pub ports: Vec<(Jack, [Count; 2])>,
    /// The bytes from one VM's port to another's.
    pub traffic: Vec<([Jack; 2], u64)>,
}

impl Counts {
    pub fn sum(parts: Vec<Self>) -> Self {
        let (mut rules, mut ports, mut traffic) = Default::default();
        fn merge<K: Ord, V: Default>(
            whole: &mut BTreeMap<K, V>,
            part: Vec<(K, V)>,
            add: impl Fn(&mut V, V),
        ) {
            part.into_iter().for_each(|(key, value)| add(whole.entry(key).or_default(), value));
        }
        for part in parts {
            merge(&mut rules, part.rules, Count::add);
            merge(&mut ports, part.ports, |sum, [received, sent]| {
                sum[0].add(received);
                sum[1].add(sent);
            });
            merge(&mut traffic, part.traffic, |sum, bytes| *sum = sum.saturating_add(bytes));
        }
        Self {
            rules: Vec::from_iter(rules),
            ports: Vec::from_iter(ports),
            traffic: Vec::from_iter(traffic),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PacketIn {
    pub from: Jack,
    pub table: u8,
    /// None for a packet-out that sends to the controller.
    pub rule: Option<RuleId>,
    pub metadata: u64,
    pub frame: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "kebab-case")]
pub enum CloneReport {
    Done {
        /// That of the order.
        serial: u64,
        /// Changes when the counters begin again.
        instance: u64,
        counts: Counts,
    },
    PacketIn(PacketIn),
}
