//! Moves: asking for one, and its record.

use std::{collections::BTreeSet, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Failure, FailureKind, GraftFigures, Invalid, Name, NetworkPlan, RouterStep, Transfer};

/// How the network follows a move. All but the first lose packets, and exist for comparison.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Steer through both hosts, and hold what neither can deliver.
    #[default]
    ZeroLoss,
    /// Steer through both hosts, and drop what neither can deliver.
    NoBuffer,
    /// Steer to the source until the migration has completed.
    Reactive,
}

impl Mode {
    /// From the most lossy to the least.
    pub const ALL: [Self; 3] = [Self::Reactive, Self::NoBuffer, Self::ZeroLoss];

    fn as_str(self) -> &'static str {
        match self {
            Self::ZeroLoss => "zero-loss",
            Self::NoBuffer => "no-buffer",
            Self::Reactive => "reactive",
        }
    }
}

impl FromStr for Mode {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::ALL.into_iter().find(|mode| mode.as_str() == text).ok_or_else(|| Invalid {
            kind: "mode",
            value: text.to_owned(),
            advice: "use zero-loss, no-buffer or reactive",
        })
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

crate::serde_as_text!(Mode);

/// Later moves have higher numbers.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
pub struct MoveId(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MoveRequest {
    pub vm: Name,
    pub to: Name,
    /// The paired site that the host is in, if it is not in this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<Name>,
    #[serde(default)]
    pub mode: Mode,
    /// Only prepare the network, and leave QEMU to another tool.
    #[serde(default)]
    pub prepare_only: bool,
    #[serde(default, skip_serializing_if = "Transfer::is_default")]
    pub transfer: Transfer,
}

impl MoveRequest {
    /// One within the site that Segue drives, with every default.
    pub fn new(vm: Name, to: Name) -> Self {
        let (site, mode, prepare_only, transfer) = Default::default();
        Self { vm, to, site, mode, prepare_only, transfer }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    /// The new place is made ready. For a VM, M is being put in force, and the destination QEMU waits.
    Preparing,
    /// QEMU may migrate the VM, the session's routes are copied, or the network's VMs move.
    Transferring,
    /// It has arrived, and the others are being told.
    Committing,
    /// It stays, and the others are being told.
    Aborting,
    Completed,
    Failed,
}

impl Phase {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Completed | Self::Failed)
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PhaseTime {
    pub phase: Phase,
    /// When it began, in microseconds since 1970.
    pub at_us: u64,
}

/// What became of the packets that found the VM's link down, or the session's connection frozen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Packets {
    pub held: u64,
    /// At the new place, or at the old if the move failed.
    pub released: u64,
    pub dropped: u64,
}

impl Packets {
    pub fn plus(self, other: Self) -> Self {
        Self {
            held: self.held.saturating_add(other.held),
            released: self.released.saturating_add(other.released),
            dropped: self.dropped.saturating_add(other.dropped),
        }
    }
}

/// How much of the guest's memory, or of the session's routes, has yet to be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Progress {
    pub remaining_bytes: u64,
    pub total_bytes: u64,
}

/// What moves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Subject {
    Vm(Name),
    Session(Name),
    Network(Name),
    Router(Name),
}

impl Subject {
    /// As the key of a record's JSON.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Vm(_) => "vm",
            Self::Session(_) => "session",
            Self::Network(_) => "network",
            Self::Router(_) => "router",
        }
    }

    pub fn name(&self) -> &Name {
        let (Self::Vm(name) | Self::Session(name) | Self::Network(name) | Self::Router(name)) =
            self;
        name
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}

/// The record of one move.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Move {
    pub id: MoveId,
    #[serde(flatten)]
    pub subject: Subject,
    pub from: Name,
    pub to: Name,
    /// Of a move between sites: the other one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from_site: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to_site: Option<Name>,
    /// Of a move from another site: its id there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_id: Option<MoveId>,
    pub mode: Mode,
    pub phase: Phase,
    pub phases: Vec<PhaseTime>,
    /// From the source's rings stopping to the destination's starting, by the two hosts' clocks. For a session, how long its connection had no owner.
    pub pause_ms: Option<u64>,
    pub packets: Packets,
    /// Known only while Segue drives QEMU, or copies routes.
    pub progress: Option<Progress>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub graft: Option<GraftFigures>,
    /// Of a network's move, whose `from` and `to` are those of the first step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plan: Option<NetworkPlan>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub router_step: Option<RouterStep>,
    /// Why more packets may have been lost than it counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<String>,
    pub error: Option<String>,
    /// What kind of error that is. Records from Segue 0.1 have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error_kind: Option<FailureKind>,
}

impl Move {
    pub fn new(id: MoveId, subject: Subject, from: Name, to: Name, mode: Mode) -> Self {
        let (phases, pause_ms, packets, progress, graft, error) = Default::default();
        let phase = Phase::Preparing;
        Self {
            id,
            subject,
            from,
            to,
            from_site: None,
            to_site: None,
            source_id: None,
            mode,
            phase,
            phases,
            pause_ms,
            packets,
            progress,
            graft,
            plan: None,
            router_step: None,
            doubt: None,
            error,
            error_kind: None,
        }
    }

    /// Sets the error, in the place of any earlier one.
    pub fn fail(&mut self, Failure { kind, message }: Failure) {
        (self.error, self.error_kind) = (Some(message), Some(kind));
    }

    /// Sets the error, unless the move has one.
    pub fn fail_once(&mut self, failure: Failure) {
        if self.error.is_none() {
            self.fail(failure);
        }
    }

    pub fn failure(&self) -> Option<Failure> {
        Some(Failure { kind: self.error_kind.unwrap_or_default(), message: self.error.clone()? })
    }

    /// When its present phase began, in microseconds since 1970.
    pub fn phase_began_us(&self) -> u64 {
        self.phases.last().map_or(0, |phase| phase.at_us)
    }

    /// Source and destination, each as `HOST`, `SITE/HOST` or a list of hosts.
    pub fn ends(&self) -> [String; 2] {
        if let Some(NetworkPlan { steps, .. }) = &self.plan {
            let ends = steps.iter().map(|step| (step.from.as_str(), step.to.as_str()));
            let (from, to): (BTreeSet<_>, BTreeSet<_>) = ends.unzip();
            return [from, to].map(|hosts| Vec::from_iter(hosts).join(","));
        }
        [(&self.from_site, &self.from), (&self.to_site, &self.to)].map(|(site, host)| match site {
            Some(site) => format!("{site}/{host}"),
            None => host.to_string(),
        })
    }
}

/// Where the VMs and routers of some hosts, or the sessions of a gateway, would go.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DrainPlan {
    pub steps: Vec<DrainStep>,
    /// A gateway's eBGP sessions that have no addresses of their own, and so cannot move.
    #[serde(default)]
    pub staying: Vec<Name>,
    /// The VMs and routers that have no QEMU, and so need no move.
    #[serde(default)]
    pub shut_down: Vec<Name>,
    /// The node's interfaces that routers are wired to. They stay, too.
    #[serde(default)]
    pub attachments: Vec<String>,
    /// The hosts that a consolidation leaves with nothing.
    #[serde(default)]
    pub emptied: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DrainStep {
    #[serde(flatten)]
    pub subject: Subject,
    pub to: Name,
}
