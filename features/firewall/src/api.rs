//! The firewall's part of the controller's API, and of a host's.

use std::net::IpAddr;

use segue_api::{
    Name,
    security_groups::{Direction, Protocol, Rule, SecurityGroup},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct GroupStatus {
    #[serde(flatten)]
    pub group: SecurityGroup,
    /// The NICs that are in it.
    pub members: Vec<Name>,
}

/// The body of `PATCH /v1/security-groups/NAME`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(tag = "do", rename_all = "kebab-case", deny_unknown_fields)]
pub enum GroupChange {
    /// Adds a rule. The first for egress ends the freedom of a group that had no such key.
    Allow {
        direction: Direction,
        rule: Rule,
    },
    Revoke {
        direction: Direction,
        rule: Rule,
    },
    /// `nic` is a VM's name, or VM@NIC.
    Attach {
        nic: Name,
    },
    Detach {
        nic: Name,
    },
}

/// What a host answers to `GET /v1/security-groups`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupsReport {
    pub nics: Vec<NicReport>,
    pub rules: Vec<RuleHits>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NicReport {
    pub name: Name,
    pub groups: Vec<Name>,
    /// What counts against its limit. Some may have ended, and are yet to be swept.
    pub entries: u64,
    pub drops: Vec<DropCount>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropCount {
    pub direction: Direction,
    pub reason: String,
    pub packets: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RuleHits {
    pub group: Name,
    pub direction: Direction,
    /// From 1.
    pub number: usize,
    pub rule: Rule,
    /// The connections that it has allowed on this host.
    pub hits: u64,
}

/// A host answers `GET /v1/connections/NIC` with a list of these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Connection {
    pub nic: Name,
    /// The direction in which it was opened.
    pub direction: Direction,
    pub protocol: Protocol,
    pub local: IpAddr,
    pub local_port: Option<u16>,
    pub remote: IpAddr,
    pub remote_port: Option<u16>,
    pub icmp_id: Option<u16>,
    pub state: String,
    /// It is forgotten after this long a silence.
    pub expires_s: u32,
}
