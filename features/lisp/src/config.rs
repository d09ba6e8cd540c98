//! The `[lisp]` table of a gateway's configuration.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv6Addr},
};

use segue_agent::NodeConfig;
use segue_api::{
    Prefix,
    config::{ConfigError, ConfigFile, Spanned, unspanned},
    sites::{Key, Rloc},
};
use segue_forwarder::kernel::Interface;
use serde::Deserialize;

use super::nodes::OVERHEAD;
use crate::{
    api::MAX_RLOCS,
    wire::{Algorithm, Seal},
};

const MAX_SERVERS: usize = 8;
const MAX_PEERS: usize = 1024;
/// Every packet on its way out is compared with each of the `eid_prefixes`.
const MAX_PREFIXES: usize = 64;
const MAX_KEY_LEN: usize = Key::MAX_LEN;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LispSection {
    rlocs: Spanned<Vec<RlocSection>>,
    map_resolvers: Option<Spanned<Vec<Address>>>,
    map_servers: Spanned<Vec<Spanned<Server>>>,
    peers: Option<Spanned<Vec<Spanned<Peer>>>>,
    eid_prefixes: Option<Spanned<Vec<Prefix>>>,
    ttl_minutes: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RlocSection {
    address: Spanned<Address>,
    priority: Option<Spanned<u8>>,
    weight: Option<u8>,
}

/// In any spelling that a prefix has for it.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(pub IpAddr);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match segue_api::address(&text).map_err(|error| error.to_string())? {
            ip if segue_api::is_routable(segue_api::mapped(ip)) => Ok(Self(ip)),
            ip => Err(format!("{ip} is not a global or private unicast address")),
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub address: Address,
    pub key: Key,
    #[serde(default)]
    pub key_id: u8,
    #[serde(default)]
    pub algorithm: Algorithm,
}

impl Server {
    pub fn seal(&self) -> Seal<'_> {
        Seal { key: &self.key, id: self.key_id, algorithm: self.algorithm }
    }
}

/// The xTRs of another site that speak Change Priority.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub rlocs: Vec<Prefix>,
    pub key: Key,
    /// What they may redirect.
    #[serde(default)]
    pub eid_prefixes: Vec<Prefix>,
}

#[derive(Clone)]
pub struct Settings {
    /// Those of the whole site, and the addresses among them that are this gateway's.
    pub rlocs: Vec<Rloc>,
    pub own: Vec<IpAddr>,
    /// The fabric and the VM prefixes, where no client is.
    pub inside: Vec<Prefix>,
    pub resolvers: Vec<IpAddr>,
    pub servers: Vec<Server>,
    pub peers: Vec<Peer>,
    pub eid_prefixes: Vec<Prefix>,
    pub ttl_minutes: u32,
}

impl Settings {
    pub fn own_mapped(&self) -> Vec<Ipv6Addr> {
        self.own.iter().copied().map(segue_api::mapped).collect()
    }

    /// The site's addresses, each with its bit: the same on all gateways, in whatever order they list them.
    pub fn bits(&self) -> impl Iterator<Item = (IpAddr, u16)> {
        let sorted: BTreeSet<_> = self.rlocs.iter().map(|rloc| rloc.address).collect();
        sorted.into_iter().zip((0..u16::BITS).map(|index| 1 << index))
    }

    pub fn own_bits(&self) -> u16 {
        self.bits().filter(|(address, _)| self.own.contains(address)).map(|(_, bit)| bit).sum()
    }

    pub fn is_inside(&self, address: IpAddr) -> bool {
        self.inside.iter().any(|it| it.contains(segue_api::mapped(address)))
    }

    /// The address from which `other` can be reached.
    pub fn source_for(&self, other: IpAddr) -> Option<IpAddr> {
        let same = self.own.iter().copied().find(|own| own.is_ipv4() == other.is_ipv4());
        same.filter(|_| segue_api::is_routable(segue_api::mapped(other)))
    }

    pub fn may_be_client(&self, address: IpAddr) -> bool {
        !self.is_inside(address) && self.source_for(address).is_some()
    }

    pub fn peer(&self, address: IpAddr) -> Option<&Peer> {
        let has =
            |peer: &&Peer| peer.rlocs.iter().any(|it| it.contains(segue_api::mapped(address)));
        self.peers.iter().find(has)
    }
}

impl LispSection {
    pub fn check(
        self,
        node: &NodeConfig,
        outside: &Interface,
        file: &ConfigFile,
    ) -> Result<Settings, ConfigError> {
        let (rlocs, own) = self.rlocs(node, outside, file)?;
        let everything =
            || unspanned(["0.0.0.0/0", "::/0"].iter().flat_map(|it| it.parse()).collect());
        let eid_prefixes = self.eid_prefixes.unwrap_or_else(everything);
        let peers = self.peers.unwrap_or(unspanned(Vec::new()));
        file.counted("eid_prefixes", &eid_prefixes, [0, MAX_PREFIXES])?;
        file.counted("peers", &peers, [0, MAX_PEERS])?;
        file.counted("map_servers", &self.map_servers, [1, MAX_SERVERS])?;
        let (servers, peers) = (self.map_servers.into_inner(), peers.into_inner());

        let mut addresses: Vec<_> =
            servers.iter().map(|it| (it.get_ref().address.0, it.span())).collect();
        let mut resolvers: Vec<_> = addresses.iter().map(|(ip, _)| *ip).collect();
        if let Some(written) = self.map_resolvers {
            file.counted("map_resolvers", &written, [1, MAX_SERVERS])?;
            resolvers = written.get_ref().iter().map(|it| it.0).collect();
            addresses.extend(resolvers.iter().map(|&ip| (ip, written.span())));
        }
        if let Some((ip, span)) = addresses
            .into_iter()
            .find(|(ip, _)| own.iter().all(|own| own.is_ipv4() != ip.is_ipv4()))
        {
            return Err(file.error(span, format!("this gateway has no RLOC of the family of {ip}")));
        }
        let keys = servers.iter().map(|it| (&it.get_ref().key, it.span()));
        for (key, span) in keys.chain(peers.iter().map(|it| (&it.get_ref().key, it.span()))) {
            if !(1..=MAX_KEY_LEN).contains(&key.0.len()) {
                return Err(file.error(span, format!("a key has 1 to {MAX_KEY_LEN} bytes")));
            }
        }
        for (span, Peer { rlocs, key, eid_prefixes }) in
            peers.iter().map(|it| (it.span(), it.get_ref()))
        {
            if servers.iter().any(|server| server.get_ref().key == *key) {
                return Err(file.error(span, "a peer needs a key of its own, not a Map-Server's"));
            }
            if !(1..=MAX_RLOCS).contains(&rlocs.len()) || eid_prefixes.len() > MAX_PREFIXES {
                let limits = format!(
                    "a peer has 1 to {MAX_RLOCS} rlocs, and up to {MAX_PREFIXES} eid_prefixes"
                );
                return Err(file.error(span, limits));
            }
        }
        Ok(Settings {
            rlocs,
            own,
            inside: node.fabric.iter().chain(&node.node.vm_prefixes).copied().collect(),
            resolvers,
            servers: servers.into_iter().map(Spanned::into_inner).collect(),
            peers: peers.into_iter().map(Spanned::into_inner).collect(),
            eid_prefixes: eid_prefixes.into_inner(),
            ttl_minutes: file.within(
                "ttl_minutes",
                &self.ttl_minutes.unwrap_or(unspanned(5)),
                1,
                1440,
            )?,
        })
    }

    fn rlocs(
        &self,
        node: &NodeConfig,
        outside: &Interface,
        file: &ConfigFile,
    ) -> Result<(Vec<Rloc>, Vec<IpAddr>), ConfigError> {
        file.counted("rlocs", &self.rlocs, [1, MAX_RLOCS])?;
        let mut rlocs = Vec::<Rloc>::new();
        for RlocSection { address: written, priority, weight } in self.rlocs.get_ref() {
            let address = written.get_ref().0;
            let mut inside = node.fabric.iter().chain(&node.node.vm_prefixes);
            if let Some(prefix) = inside.find(|it| it.contains(segue_api::mapped(address))) {
                return Err(file.error(
                    written.span(),
                    format!("{address} is in {prefix}, and so not outside"),
                ));
            }
            if rlocs.iter().any(|other| other.address == address) {
                return Err(file.error(written.span(), format!("{address} is listed twice")));
            }
            let priority = priority.clone().unwrap_or(unspanned(1));
            let priority = file.within("priority", &priority, 0, Rloc::UNUSABLE - 1)?;
            rlocs.push(Rloc { address, priority, weight: weight.unwrap_or(100) });
        }
        let (name, refuse) = (&outside.name, |why| Err(file.error(self.rlocs.span(), why)));
        let addresses = rlocs.iter().map(|rloc| rloc.address);
        let own: Vec<_> =
            addresses.filter(|&ip| outside.nets.iter().any(|net| net.addr() == ip)).collect();
        let Some(overhead) = own.iter().map(|ip| OVERHEAD[usize::from(ip.is_ipv6())]).max() else {
            return refuse(format!("none of rlocs is an address of {name}"));
        };
        let (has, needed) = (outside.mtu, usize::from(node.mtu) + overhead);
        if has < needed {
            return refuse(format!(
                "{name} has MTU {has}, and LISP needs {needed}: raise it, or lower mtu to {} on every node",
                has - overhead
            ));
        }
        Ok((rlocs, own))
    }
}
