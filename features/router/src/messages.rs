//! What the controller and a node say about the virtual routers that the node has a part in.

use std::net::Ipv6Addr;

use segue_api::{
    Invitation, Locator, Mac, MoveId, Name,
    channel::{Message, Revision},
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum ToNode {
    /// All that the node has a part in.
    Routers { revision: Revision, routers: Vec<RouterView> },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum FromNode {
    /// What it was told with this revision is in force.
    Routers { revision: Revision, states: Vec<(RouterId, RouterState)> },
}

impl Message for ToNode {
    const TYPES: &[&str] = &["routers"];
}

impl Message for FromNode {
    const TYPES: &[&str] = &["routers"];
}

/// In a node's first message: whether it has a part in any router.
pub const HAS_ROUTERS: &str = "has_routers";

/// It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RouterId(pub u32);

/// The last segment of a pseudowire. It is a port address that no MAC makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WireEnd {
    /// The data plane, for what came in by this interface.
    Interface(RouterId, u16),
    /// The data plane, for what the router's guest sends.
    Guest(RouterId),
    /// The attachment that this interface is wired to.
    Attachment(RouterId, u16),
}

impl WireEnd {
    #[inline]
    pub fn address(self) -> Ipv6Addr {
        let (kind, RouterId(id), number) = match self {
            Self::Interface(id, number) => (1, id, number),
            Self::Guest(id) => (2, id, 0),
            Self::Attachment(id, number) => (3, id, number),
        };
        Ipv6Addr::from_bits(1 << 120 | kind << 48 | u128::from(id) << 16 | u128::from(number))
    }

    #[inline]
    pub fn at(address: Ipv6Addr) -> Option<Self> {
        let bits = address.to_bits();
        let (id, number) = (RouterId((bits >> 16) as u32), bits as u16);
        match (bits ^ 1 << 120) >> 48 {
            1 => Some(Self::Interface(id, number)),
            2 => Some(Self::Guest(id)),
            3 => Some(Self::Attachment(id, number)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Far {
    Attachment {
        node: Locator,
        interface: String,
    },
    /// The node is that whose data plane takes this link.
    Router {
        node: Locator,
        id: RouterId,
        number: u16,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkView {
    pub number: u16,
    /// The host whose data plane takes what comes in by it.
    pub near: Locator,
    pub far: Option<Far>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouterView {
    pub name: Name,
    pub id: RouterId,
    pub mac: Mac,
    /// The host whose data plane the guest talks to.
    pub home: Locator,
    /// The other one that has a data plane, and the move that made two.
    pub second: Option<(Locator, MoveId)>,
    pub is_cloning: bool,
    pub feed: Option<Invitation>,
    pub links: Vec<LinkView>,
    pub forward_in_guest: bool,
    /// That of FRR's last connection, so that a host which knows nothing of it can end it.
    pub fpm_port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "kebab-case")]
pub enum Twinning {
    Waiting(Invitation),
    /// The routes are in force, and changes pass both ways.
    Ready,
    Broken {
        error: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouterState {
    pub twinning: Option<(MoveId, Twinning)>,
    pub fpm_port: Option<u16>,
    pub routes: u64,
    pub mbps: u32,
    pub problems: Vec<String>,
}
