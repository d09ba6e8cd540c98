//! The virtual switches that a network may declare. These types are stored with the network.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Invalid, Name};

/// What makes a network a switched one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Topology {
    pub switches: Vec<Switch>,
    #[serde(default)]
    pub links: Vec<[SwitchPort; 2]>,
    /// The tenant's OpenFlow controller. Each switch dials it.
    #[serde(default)]
    pub controller: Option<OpenFlowAddress>,
    /// For comparison: each clone takes a change of rules as soon as it hears of it.
    #[serde(default)]
    pub naive_updates: bool,
    /// OpenFlow has no TLS even beyond loopback.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub plain_openflow: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Switch {
    pub name: Name,
    pub datapath_id: u64,
    /// Where Segue's controller takes OpenFlow connections to this switch, such as ovs-ofctl's.
    #[serde(default)]
    pub listen: Option<OpenFlowAddress>,
}

/// `ADDRESS:PORT`, with or without the `tcp:` that Open vSwitch puts before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OpenFlowAddress(pub SocketAddr);

impl OpenFlowAddress {
    /// Whether one machine could not listen on both.
    pub fn overlaps(self, other: Self) -> bool {
        let [ip, other_ip] = [self, other].map(|it| it.0.ip().to_canonical());
        let covers =
            |all: IpAddr, one: IpAddr| all.is_unspecified() && (all.is_ipv6() || one.is_ipv4());
        self.0.port() == other.0.port()
            && (ip == other_ip || covers(ip, other_ip) || covers(other_ip, ip))
    }
}

impl FromStr for OpenFlowAddress {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let address = text.trim().strip_prefix("tcp:").unwrap_or(text.trim()).parse().ok();
        address.filter(|it: &SocketAddr| it.port() != 0).map(Self).ok_or_else(|| Invalid {
            kind: "OpenFlow address",
            value: text.to_owned(),
            advice: "write an IP address and a TCP port, such as 192.0.2.7:6653 or [2001:db8::7]:6653",
        })
    }
}

impl fmt::Display for OpenFlowAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::serde_as_text!(OpenFlowAddress);

/// `SWITCH:NUMBER`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SwitchPort {
    pub switch: Name,
    pub number: u32,
}

impl FromStr for SwitchPort {
    type Err = Invalid;

    /// The numbers are those that Open vSwitch's tools can name.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let port = text.trim().split_once(':').and_then(|(switch, number)| {
            let number = number.parse().ok().filter(|number| (1..0xff00).contains(number))?;
            Some(Self { switch: switch.parse().ok()?, number })
        });
        port.ok_or_else(|| Invalid {
            kind: "switch port",
            value: text.to_owned(),
            advice: "write a switch's name and a number from 1 to 65279, such as s1:2",
        })
    }
}

impl fmt::Display for SwitchPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}:{}", self.switch, self.number))
    }
}

crate::serde_as_text!(SwitchPort);
