//! Deciding whether a packet is one that the operator asked for.

use std::net::Ipv6Addr;

use segue_api::{Locator, NetworkId, Prefix, watch::Filter};
use segue_forwarder::state::{Origin, Packet, PortId, WorkerState};

use super::headers::Headers;

#[derive(Clone)]
pub struct Matcher {
    filter: Filter,
    /// The id of the filter's network.
    network: Option<NetworkId>,
    vm: Option<(PortId, NetworkId, Vec<Prefix>)>,
    locator: Locator,
}

impl Matcher {
    pub fn new(
        filter: Filter,
        network: Option<NetworkId>,
        state: &WorkerState,
    ) -> Result<Self, String> {
        let vm = filter.vm.as_ref().map(|name| {
            let found = state.ports.find(name).and_then(|id| Some((id, state.ports.get(id)?)));
            let (id, port) =
                found.ok_or_else(|| format!("{name} has no port here; filter by its address"))?;
            Ok::<_, String>((
                id,
                port.network.id,
                port.vm.network_prefixes(port.network.id).map(|it| it.prefix).collect(),
            ))
        });
        Ok(Self { vm: vm.transpose()?, filter, network, locator: state.settings.locator })
    }

    pub fn matches(&self, packet: &Packet) -> bool {
        let (meta, Filter { address, protocol, port, .. }) = (packet.meta(), &self.filter);
        let Headers { layers, arp, .. } = Headers::of(packet, meta.framed);
        let sid = layers.first().and_then(|outer| self.locator.function(outer.destination));
        let network = match sid {
            Some((_, argument)) if meta.origin == Origin::Fabric => argument.network,
            _ => meta.network,
        };
        let has = |prefix: &Prefix| {
            let ends = layers.iter().flat_map(|layer| {
                let last = layer.srh.map(|(_, list)| Ipv6Addr::from(list[0]));
                [layer.source, layer.destination].into_iter().chain(last)
            });
            ends.chain(arp.into_iter().flatten()).any(|ip| prefix.contains(ip))
        };
        let is_of_vm = |(port, home, prefixes): &(PortId, NetworkId, Vec<Prefix>)| {
            (matches!(meta.origin, Origin::Guest | Origin::Frame) && meta.port == *port)
                || (network == *home && prefixes.iter().any(has))
        };
        let mut ports = layers.iter().filter_map(|layer| layer.ports).flatten();
        address.as_ref().is_none_or(has)
            && self.network.is_none_or(|wanted| wanted == network)
            && self.vm.as_ref().is_none_or(is_of_vm)
            && protocol.is_none_or(|wanted| layers.iter().any(|it| it.protocol == Some(wanted)))
            && port.is_none_or(|wanted| ports.any(|port| port == wanted))
    }
}
