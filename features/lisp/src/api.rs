//! What a gateway says of LISP, to the controller and on its status socket.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
};

use easy_ext::ext;
use segue_api::{Prefix, sites::Rloc};
use segue_transport::client::{self, Client};
use serde::{Deserialize, Serialize};

use crate::statement::SiteStatus;

pub const DATA_PORT: u16 = 4341;
pub const CONTROL_PORT: u16 = 4342;
/// Of one site.
pub const MAX_RLOCS: usize = 16;

/// The key of [`Xtr`] in a gateway's first message.
pub const XTR: &str = "xtr";

/// What a gateway that speaks LISP tells the controller.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Xtr {
    /// Those of the whole site.
    pub rlocs: Vec<Rloc>,
    /// Where hosts reach it.
    pub address: Ipv6Addr,
    /// The guests'.
    pub mtu: u16,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LispReport {
    pub rlocs: Vec<Rloc>,
    /// The prefixes of this site's VMs, and of those that it relays for.
    pub database: Vec<EidReport>,
    pub cache: Vec<CacheReport>,
    /// Control messages by kind, and those that were ignored by reason.
    pub received: BTreeMap<String, u64>,
    pub sent: BTreeMap<String, u64>,
    pub ignored: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EidReport {
    pub prefix: Prefix,
    /// Where clients are told to send.
    pub rlocs: Vec<Rloc>,
    pub here: bool,
    /// Every Map-Server has acknowledged it.
    pub registered: bool,
    /// The xTRs that are known to have asked for it.
    pub clients: Vec<IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheReport {
    pub prefix: Prefix,
    pub rlocs: Vec<Rloc>,
    /// `encapsulate`, `native` or `drop`.
    pub action: String,
    pub expires_in_s: u64,
}

#[ext(LispCalls)]
pub impl Client {
    fn sites(&self) -> impl Future<Output = client::Result<Vec<SiteStatus>>> {
        self.get("/v1/sites")
    }

    fn lisp(&self) -> impl Future<Output = client::Result<LispReport>> {
        self.get("/v1/lisp")
    }
}
