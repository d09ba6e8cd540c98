//! The requests and answers about virtual routers.

use std::{collections::BTreeMap, fmt, net::IpAddr, str::FromStr};

use easy_ext::ext;
use segue_api::{Invalid, Mac, MoveId, Name, Prefix};
use segue_transport::client::{self, Client};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a router's interface is wired to: `NODE:INTERFACE`, or `ROUTER:NUMBER`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FarEnd {
    Attachment { node: Name, interface: String },
    Router { router: Name, number: u16 },
}

impl FromStr for FarEnd {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let end = text.trim().split_once(':').and_then(|(name, rest)| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
            match rest.bytes().all(|byte| byte.is_ascii_digit()) {
                true => {
                    Some(Self::Router { router: name.parse().ok()?, number: rest.parse().ok()? })
                }
                false if rest.len() < 16 && rest.bytes().all(is_plain) => {
                    Some(Self::Attachment { node: name.parse().ok()?, interface: rest.into() })
                }
                false => None,
            }
        });
        end.ok_or_else(|| Invalid {
            kind: "end of a link",
            value: text.to_owned(),
            advice: "write a node and one of its interfaces, such as gw1:eth2, or a router and a number, such as r2:10",
        })
    }
}

impl fmt::Display for FarEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Attachment { node, interface } => write!(f, "{node}:{interface}"),
            Self::Router { router, number } => write!(f, "{router}:{number}"),
        }
    }
}

segue_api::serde_as_text!(FarEnd);

/// The body of `POST /v1/routers`. Its guest is a VM of the same name.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRouter {
    pub name: Name,
    pub mac: Mac,
    /// By the interface's number, which in the guest is both its VLAN and its index.
    #[serde(default)]
    pub links: BTreeMap<u16, FarEnd>,
    #[serde(default)]
    pub memory_mib: u32,
    /// Routers that back each other up have the same.
    #[serde(default)]
    pub group: Option<Name>,
    /// Where it will start. Needed only if that host listens on its vhost-user sockets.
    #[serde(default)]
    pub host: Option<Name>,
}

/// The body of `PATCH /v1/routers/{name}`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct RouterChange {
    /// Binds these interfaces anew, or with null unbinds them.
    #[schema(value_type = Object)]
    pub links: BTreeMap<u16, Option<FarEnd>>,
    /// For comparison: every packet goes through the guest.
    pub forward_in_guest: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RouterStatus {
    pub name: Name,
    pub mac: Mac,
    pub memory_mib: u32,
    pub group: Option<Name>,
    pub links: BTreeMap<u16, FarEnd>,
    pub forward_in_guest: bool,
    /// The host of its guest.
    pub control_plane: Option<Name>,
    /// The host that forwards, and in a move the other one.
    pub data_planes: Vec<Name>,
    pub moving: Option<MoveId>,
    /// Whether FRR is feeding the table.
    pub fpm_connected: bool,
    pub routes: u64,
    /// The recent peak of what it forwards.
    pub mbps: u32,
    /// Why an attachment is not working.
    pub problems: Vec<String>,
}

/// What a host tells of a data plane that it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataPlaneReport {
    pub router: Name,
    pub fpm_connected: bool,
    pub routes: u64,
    /// Equal for two data planes that forward alike.
    pub digest: String,
    pub neighbours: Vec<NeighbourReport>,
    /// Packets that went from link to link, and from a link to the guest.
    pub forwarded: u64,
    pub to_guest: u64,
    /// Of the address that was asked for.
    pub route: Option<RouterRoute>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NeighbourReport {
    pub interface: u16,
    pub address: IpAddr,
    pub mac: Mac,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouterRoute {
    pub prefix: Prefix,
    /// `drop`, `reject`, `guest`, or each next hop as `INTERFACE` or `ADDRESS%INTERFACE`.
    pub via: Vec<String>,
}

#[ext(RouterCalls)]
pub impl Client {
    fn routers(&self) -> impl Future<Output = client::Result<Vec<RouterStatus>>> {
        self.get("/v1/routers")
    }

    fn router(&self, name: &Name) -> impl Future<Output = client::Result<RouterStatus>> {
        let path = format!("/v1/routers/{name}");
        async move { self.get(&path).await }
    }

    fn add_router(&self, new: &NewRouter) -> impl Future<Output = client::Result<RouterStatus>> {
        self.post("/v1/routers", new)
    }

    fn change_router(
        &self,
        name: &Name,
        change: &RouterChange,
    ) -> impl Future<Output = client::Result<RouterStatus>> {
        let path = format!("/v1/routers/{name}");
        async move { self.patch(&path, change).await }
    }

    fn remove_router(
        &self,
        name: &Name,
        force: bool,
    ) -> impl Future<Output = client::Result<RouterStatus>> {
        let query = if force { "?force=true" } else { "" };
        async move { self.delete(&format!("/v1/routers/{name}{query}")).await }
    }

    /// A host's data planes, each with its route to `address`.
    fn data_planes(
        &self,
        address: &Option<IpAddr>,
    ) -> impl Future<Output = client::Result<Vec<DataPlaneReport>>> {
        self.post("/v1/data-planes", address)
    }
}
