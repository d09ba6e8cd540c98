//! The requests and answers about switches.

use easy_ext::ext;
use segue_api::Name;
use segue_transport::client::{Client, Result};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SwitchStatus {
    pub network: Name,
    pub name: Name,
    pub datapath_id: u64,
    pub rules: u64,
    /// Whether the tenant's controller is connected.
    pub controller_connected: bool,
    /// The hosts on which a clone is in force.
    pub clones: Vec<Name>,
}

#[ext(SwitchCalls)]
pub impl Client {
    fn switches(&self) -> impl Future<Output = Result<Vec<SwitchStatus>>> {
        self.get("/v1/switches")
    }
}
