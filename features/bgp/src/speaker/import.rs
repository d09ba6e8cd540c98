//! Taking a peer's routes into its Adj-RIB-In.

use std::{net::Ipv6Addr, sync::Arc};

use segue_api::{Prefix, is_ipv4, is_routable, mapped};

use super::{Local, Peer, Speaker};
use crate::{
    api::Session,
    path::Path,
    table::Slot,
    wire::{Announced, CeaseError, Dialect, Notification, Update, cease, write_refresh},
};

impl Peer {
    /// No route leads into the VM prefixes or the fabric, or to multicast addresses.
    pub(super) fn accepts(&self, local: &Local, prefix: Prefix) -> bool {
        let multicast = match prefix.first().to_ipv4_mapped() {
            Some(address) => address.is_multicast(),
            None => prefix.first().is_multicast(),
        };
        !multicast
            && !local.vm_prefixes.iter().chain(&local.fabric).any(|own| own.covers(prefix))
            && self.negotiated.as_ref().is_some_and(|it| it.families[usize::from(prefix.is_ipv4())])
            && self.settings.permits(&self.settings.import, prefix)
    }

    /// RFC 4271, section 6.3.
    fn can_use(&self, local: &Local, next_hop: Ipv6Addr, ipv4: bool) -> bool {
        let Session { peer, .. } = self.settings;
        let is_neighbour = !self.settings.is_internal() && local.subnet(mapped(peer)).is_some();
        if next_hop.is_unicast_link_local() {
            return !ipv4 && (is_neighbour || self.gateway().is_some());
        }
        is_ipv4(next_hop) == ipv4
            && is_routable(next_hop)
            && (!is_neighbour || local.subnet(next_hop).is_some())
            && !local.addresses.contains(&next_hop)
            && !self.settings.addresses().contains(&next_hop.to_canonical())
    }

    /// The path as it is kept, unless it loops, comes from no AS, or has no next hop of use.
    fn usable(
        &self,
        local: &Local,
        mut path: Path,
        link_local: Option<Ipv6Addr>,
        ipv4: bool,
    ) -> Option<Path> {
        let mut offered = [path.next_hop].into_iter().chain(link_local);
        path.next_hop = offered.find(|&it| self.can_use(local, it, ipv4))?;
        let is_wrong = path.as_path.numbers().any(|asn| asn == local.asn)
            || path.originator == Some(local.router_id)
            || (path.as_path.hops() == 0 && !self.settings.is_internal());
        (!is_wrong).then_some(path)
    }
}

impl Speaker {
    pub(super) fn import(&mut self, index: usize, body: &[u8]) -> Result<(), Notification> {
        let peer = &mut self.peers[index];
        let dialect = Dialect {
            wide: peer.negotiated.as_ref().is_some_and(|negotiated| negotiated.wide),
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

    /// Drops the routes that would not be accepted now, and asks for those that might be.
    pub(super) fn import_again(&mut self, index: usize) {
        let (peer, local) = (&self.peers[index], &self.local);
        let denied = peer.learned.iter().filter(|&(slot, path)| {
            let prefix = self.table.prefix(slot);
            !peer.accepts(local, prefix) || !peer.can_use(local, path.next_hop, prefix.is_ipv4())
        });
        let denied: Vec<_> = denied.map(|(slot, _)| slot).collect();
        denied.into_iter().for_each(|slot| self.set_learned(index, slot, None));
        let peer = &mut self.peers[index];
        if let Some((negotiated, output)) =
            peer.negotiated.clone().filter(|it| it.refresh).zip(peer.output())
        {
            write_refresh(negotiated.families, output);
        }
    }
}
