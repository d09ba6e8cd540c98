//! Declaring networks and VMs all at once.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Name, Network, Vm};

/// The body of `POST /v1/apply`. Either all of it is done, or none.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Declaration {
    pub networks: Vec<Network>,
    pub vms: Vec<Vm>,
    /// Remove the networks and VMs that are not declared here.
    pub prune: bool,
    /// Only say what would change.
    pub dry_run: bool,
    /// Even cut running VMs off, and take addresses that no gateway serves.
    pub force: bool,
}

/// With no `old`, the thing is added; with no `new`, removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Difference<T> {
    pub name: Name,
    pub old: Option<Box<T>>,
    pub new: Option<T>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Differences {
    pub networks: Vec<Difference<Network>>,
    pub vms: Vec<Difference<Vm>>,
    /// The VMs among them that may be running, and that it cuts off.
    #[serde(default)]
    pub cut_off: Vec<Name>,
}
