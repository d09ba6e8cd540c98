//! Taking a peer's routes into its Adj-RIB-In.

use std::{net::Ipv6Addr, sync::Arc};

use segue_api::{Prefix, bgp::Rule, is_ipv4, is_routable, mapped};

use super::{Local, Peer, Speaker};
use crate::bgp::{
    path::Path,
    table::Slot,
    wire::{Announced, CeaseError, Dialect, Notification, Update, cease},
};

impl Peer {
    /// No route leads into the VM prefixes or the fabric, or to multicast addresses.
    pub(super) fn accepts(&self, local: &Local, prefix: Prefix) -> bool {
        let covers = |own: &Prefix| own.contains(prefix.first()) && own.length() <= prefix.length();
        let multicast = match prefix.first().to_ipv4_mapped() {
            Some(address) => address.is_multicast(),
            None => prefix.first().is_multicast(),
        };
        !multicast
            && !local.vm_prefixes.iter().chain(&local.fabric).any(covers)
            && self.terms.as_ref().is_some_and(|it| it.families[usize::from(prefix.is_ipv4())])
            && self.settings.import.as_ref().is_none_or(|rules| Rule::permit(rules, prefix))
    }

    /// The path as it is kept, unless it loops or has no next hop of use (RFC 4271, section 6.3).
    fn usable(
        &self,
        local: &Local,
        mut path: Path,
        link_local: Option<Ipv6Addr>,
        ipv4: bool,
    ) -> Option<Path> {
        let is_external = !self.settings.is_internal();
        let is_neighbour = is_external && local.subnet(mapped(self.settings.peer)).is_some();
        let leads_on = |&hop: &Ipv6Addr| match hop.is_unicast_link_local() {
            true => !ipv4 && (is_neighbour || self.gateway().is_some()),
            false => {
                is_ipv4(hop) == ipv4
                    && is_routable(hop)
                    && (!is_neighbour || local.subnet(hop).is_some())
                    && !local.addresses.contains(&hop)
                    && !self.settings.addresses().contains(&hop.to_canonical())
            }
        };
        path.next_hop = [path.next_hop].into_iter().chain(link_local).find(leads_on)?;
        let loops = path.as_path.numbers().any(|asn| asn == local.asn)
            || path.originator == Some(local.router_id);
        (!loops).then_some(path)
    }
}

impl Speaker {
    pub(super) fn import(&mut self, index: usize, body: &[u8]) -> Result<(), Notification> {
        let peer = &mut self.peers[index];
        let dialect = Dialect {
            wide: peer.terms.as_ref().is_some_and(|terms| terms.wide),
            internal: peer.settings.is_internal(),
            gateways: peer.gateway().is_some(),
        };
        peer.counts.updates_received += 1;
        let Update { withdrawn, announced, damage } = Update::read(body, dialect)?;
        if let Some(damage) = damage {
            peer.counts.malformed += 1;
            if peer.counts.malformed.is_power_of_two() {
                let (session, count) = (&peer.settings.name, peer.counts.malformed);
                tracing::warn!(%session, count, "malformed UPDATE, {damage:?}: {body:02x?}");
            }
        }
        withdrawn.into_iter().for_each(|prefix| self.learn(index, prefix, None));
        for Announced { path, link_local, prefixes } in announced {
            let ipv4 = prefixes.first().is_some_and(|prefix| prefix.is_ipv4());
            let path = self.peers[index].usable(&self.local, path, link_local, ipv4);
            let path = path.map(|path| self.table.share(path));
            for prefix in prefixes {
                let peer = &mut self.peers[index];
                let path = path.clone().filter(|_| peer.accepts(&self.local, prefix));
                peer.counts.rejected += u64::from(path.is_none());
                self.learn(index, prefix, path);
            }
        }
        self.require_limit(index)
    }

    pub(super) fn require_limit(&self, index: usize) -> Result<(), Notification> {
        let Peer { learned, settings, .. } = &self.peers[index];
        match learned.len() > settings.max_prefixes as usize {
            true => Err(cease(|value| CeaseError::MaximumNumberOfPrefixesReached { value })),
            false => Ok(()),
        }
    }

    pub(super) fn learn(&mut self, index: usize, prefix: Prefix, path: Option<Arc<Path>>) {
        let slot =
            if path.is_some() { Some(self.table.slot(prefix)) } else { self.table.find(prefix) };
        slot.into_iter().for_each(|slot| self.set_learned(index, slot, path.clone()));
    }

    pub(super) fn set_learned(&mut self, index: usize, slot: Slot, path: Option<Arc<Path>>) {
        if self.peers[index].learned.set(slot, path) {
            self.touch(slot);
        }
    }

    pub(super) fn filter_again(&mut self, index: usize) {
        let (peer, table) = (&self.peers[index], &self.table);
        let slots = peer.learned.iter().map(|(slot, _)| slot);
        let denied: Vec<_> =
            slots.filter(|&it| !peer.accepts(&self.local, table.prefix(it))).collect();
        denied.into_iter().for_each(|slot| self.set_learned(index, slot, None));
    }
}
