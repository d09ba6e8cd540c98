//! Which VM owns an address. The blocks in one network never overlap.

use std::collections::BTreeMap;

use segue_api::{Block, GuestAddr, Name, Prefix};

#[derive(Default)]
pub struct Owners(BTreeMap<GuestAddr, (Prefix, Name)>);

impl Owners {
    pub fn of(&self, address: GuestAddr) -> Option<&Name> {
        let (key, (prefix, owner)) = self.0.range(..=address).next_back()?;
        (key.network == address.network && prefix.contains(address.ip)).then_some(owner)
    }

    /// The blocks that overlap `block`, with their owners.
    pub fn overlapping(&self, block: Block) -> impl Iterator<Item = &(Prefix, Name)> {
        let last = GuestAddr { network: block.network, ip: block.prefix.last() };
        (self.0.range(..=last).rev())
            .take_while(move |(key, (prefix, _))| {
                key.network == block.network && prefix.overlaps(block.prefix)
            })
            .map(|(_, owned)| owned)
    }

    pub fn claim(&mut self, block: Block, owner: &Name) {
        self.0.insert(block.key(), (block.prefix, owner.clone()));
    }

    pub fn release(&mut self, block: Block) {
        self.0.remove(&block.key());
    }
}
