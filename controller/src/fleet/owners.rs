//! Which VM owns an address. The prefixes in one network never overlap.

use std::collections::BTreeMap;

use segue_api::{GuestAddr, Name, NetworkPrefix, Prefix};

#[derive(Default)]
pub struct Owners(BTreeMap<GuestAddr, (Prefix, Name)>);

impl Owners {
    pub fn of(&self, address: GuestAddr) -> Option<&Name> {
        let (key, (prefix, owner)) = self.0.range(..=address).next_back()?;
        (key.network == address.network && prefix.contains(address.ip)).then_some(owner)
    }

    /// The prefixes that overlap `network_prefix`, with their owners.
    pub fn overlapping(
        &self,
        network_prefix: NetworkPrefix,
    ) -> impl Iterator<Item = &(Prefix, Name)> {
        let last = GuestAddr { network: network_prefix.network, ip: network_prefix.prefix.last() };
        (self.0.range(..=last).rev())
            .take_while(move |(key, (prefix, _))| {
                key.network == network_prefix.network && prefix.overlaps(network_prefix.prefix)
            })
            .map(|(_, owned)| owned)
    }

    pub fn claim(&mut self, network_prefix: NetworkPrefix, owner: &Name) {
        self.0.insert(network_prefix.key(), (network_prefix.prefix, owner.clone()));
    }

    pub fn release(&mut self, network_prefix: NetworkPrefix) {
        self.0.remove(&network_prefix.key());
    }
}
