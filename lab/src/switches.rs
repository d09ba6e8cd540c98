//! The switched networks that a lab declares.

use std::net::Ipv4Addr;

use segue_api::{
    Network, NetworkId, Vm,
    topology::{OpenFlowAddress, Switch, Topology},
};

/// On the loopback of the controller's place. A switch listens at 10 times its network's id, plus
/// its datapath id, above that.
pub(crate) const CONTROLLER_PORT: u16 = 6653;

fn address(port: u16) -> OpenFlowAddress {
    OpenFlowAddress((Ipv4Addr::LOCALHOST, port).into())
}

pub fn listener(network: u32, switch: u64) -> OpenFlowAddress {
    address(CONTROLLER_PORT + 10 * network as u16 + switch as u16)
}

/// Its switches are `s1`, `s2`, …, with those datapath ids.
pub fn network(name: &str, id: u32, switches: u64, links: &[[&str; 2]]) -> Network {
    let named = "the lab's networks and switches have names";
    let switches = (1..=switches).map(|datapath_id| Switch {
        name: format!("s{datapath_id}").parse().expect(named),
        datapath_id,
        listen: Some(listener(id, datapath_id)),
    });
    let topology = Topology {
        switches: switches.collect(),
        links: links.iter().map(|link| link.map(|end| end.parse().expect(named))).collect(),
        controller: Some(address(CONTROLLER_PORT)),
        naive_updates: false,
        plain_openflow: false,
    };
    let (name, topology) = (name.parse().expect(named), Some(Box::new(topology)));
    Network { name, id: NetworkId(id), topology, ..Network::default() }
}

/// The two switches of a lab whose guests are switched, as in figure 6 of the LIME paper.
pub fn ensemble() -> Network {
    network("blue", 1, 2, &[["s1:100", "s2:100"]])
}

/// `vm` as Segue knows it, if it is plugged in at `port`.
pub fn plugged(vm: &Vm, network: &Network, port: &str) -> anyhow::Result<Vm> {
    let (network, port) = (network.name.clone(), Some(Box::new(port.parse()?)));
    Ok(Vm { network, port, ipv6: None, ipv4: None, ..vm.clone() })
}
