//! What a VM's location says of another site. These types are stored with the VM.

use std::{
    fmt, io,
    net::{IpAddr, Ipv6Addr},
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Where a VM is, seen from one of the two sites of its latest move between sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    Here,
    Leaving,
    Away,
    Coming,
}

/// In the VM's location, a gateway stands for the other site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crossing {
    pub stage: Stage,
    /// Those of the other site.
    pub rlocs: Vec<Rloc>,
    /// Where hosts reach this site's gateways.
    pub xtrs: Vec<Ipv6Addr>,
    /// For the Change Priority messages of this move alone.
    pub key: Key,
    /// False in the reactive mode, and in the destination of a move that has failed.
    pub relays: bool,
}

/// A routing locator: an address at which a site takes tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Rloc {
    #[schema(value_type = String)]
    pub address: IpAddr,
    /// The lowest is used.
    pub priority: u8,
    /// Shares flows out among equal priorities.
    pub weight: u8,
}
impl Rloc {
    /// The priority of one that must not be used.
    pub const UNUSABLE: u8 = 255;
}

/// Its bytes are those of the text, as with other routers.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(pub String);
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}
impl Key {
    pub const MAX_LEN: usize = 256;

    pub fn random() -> io::Result<Self> {
        let bytes: [u8; 32] = crate::random()?;
        Ok(Self(bytes.iter().map(|byte| format!("{byte:02x}")).collect()))
    }
}
