//! What a front end has set up so far. A successor makes the same device from it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::request::{LogFile, Request};
use crate::{
    handover::Fd,
    virtio::{features::FeatureSet, memory::RegionEntry, ring::Addresses},
};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NegotiatedRing {
    pub size: Option<u32>,
    pub base: u16,
    pub addresses: Option<Addresses>,
    pub enabled: bool,
    pub call: Option<Fd>,
    /// Present while the ring runs.
    pub kick: Option<Fd>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Negotiated {
    pub offered: FeatureSet,
    pub features: u64,
    pub protocol_features: u64,
    pub memory: Vec<RegionEntry>,
    pub log: Option<LogFile>,
    pub rings: BTreeMap<u32, NegotiatedRing>,
}

impl Negotiated {
    pub fn ring(&mut self, index: u32) -> &mut NegotiatedRing {
        self.rings.entry(index).or_default()
    }

    pub fn is_running(&self, index: u32) -> bool {
        self.rings.get(&index).is_some_and(|ring| ring.kick.is_some())
    }

    pub fn any_is_running(&self) -> bool {
        self.rings.values().any(|ring| ring.kick.is_some())
    }

    /// The requests that lead to this state.
    pub fn requests(self) -> Vec<Request> {
        let mut all = vec![
            Request::SetProtocolFeatures(self.protocol_features),
            Request::SetFeatures(self.features),
            Request::SetMemTable(self.memory),
        ];
        all.extend(self.log.map(Request::SetLogBase));
        for (index, NegotiatedRing { size, base, addresses, enabled, call, kick }) in self.rings {
            all.extend(size.map(|size| Request::SetVringNum(index, size)));
            all.push(Request::SetVringBase(index, base));
            all.extend(addresses.map(|addresses| Request::SetVringAddr(index, addresses)));
            all.push(Request::SetVringEnable(index, enabled));
            all.extend(kick.map(|kick| Request::SetVringKick(index, kick)));
            all.push(Request::SetVringCall(index, call));
        }
        all
    }
}
