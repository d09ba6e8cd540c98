//! What a host tells its workers.

use std::{sync::Arc, time::Duration};

use segue_api::{
    Name, Network, NetworkPrefix, Vm,
    channel::{Placement, Tag},
};
use segue_forwarder::{
    commands,
    ip::Prefixes,
    state::{
        Exits, HoldCounts, Locations, PortId, Ports, TooManyPorts, WhenDown, WorkerId, WorkerState,
    },
};

use crate::{guest_router, placement};

// Locations and gateways.
commands!(
    pub fn Place(
        state: &mut WorkerState,
        placement: Placement,
        port: Option<(PortId, Network)>,
        home: Option<WorkerId>,
    ) {
        placement::apply(state, &placement, port, home);
    }

    #[derive(Clone)]
    pub fn Release(locations: &mut Locations, network_prefix: NetworkPrefix) {
        locations.remove(network_prefix);
    }

    /// Ends the relays that have `expired`, and measures the ports' rates.
    #[derive(Clone)]
    pub fn Tick(state: &mut WorkerState, expired: Vec<NetworkPrefix>, elapsed: Duration) {
        expired
            .into_iter()
            .for_each(|network_prefix| placement::stop_relaying(state, network_prefix));
        state.ports.measure(elapsed);
    }

    #[derive(Clone)]
    pub fn SetExits(state: &mut WorkerState, exits: Exits) {
        state.gateways = exits;
    }

    #[derive(Clone)]
    pub fn SetVmPrefixes(state: &mut WorkerState, prefixes: Prefixes) {
        state.vm_prefixes = prefixes;
    }
);

// Ports.
commands!(
    pub fn ChoosePort(ports: &mut Ports, vm: Name) -> Result<PortId, TooManyPorts> {
        ports.choose(&vm)
    }

    /// Opens a port that carries nothing, or takes its VM from it.
    #[derive(Clone)]
    pub fn OpenStray(ports: &mut Ports, id: PortId, nobody: Vm) {
        ports.open(id, &nobody, &Network::default());
        if let Some(port) = ports.get_mut(id) {
            port.direct(WhenDown::Drop, Tag::default(), false);
            port.device.set_muted(false);
        }
    }

    #[derive(Clone)]
    pub fn ClosePort(state: &mut WorkerState, vm: Name) {
        placement::close(state, &vm);
    }

    #[derive(Clone)]
    pub fn SetNetwork(ports: &mut Ports, id: PortId, network: Network) -> Option<Network> {
        Some(std::mem::replace(&mut ports.get_mut(id)?.network, network))
    }

    #[derive(Clone)]
    pub fn SetReceiveOffloads(ports: &mut Ports, are_trusted: bool) {
        ports.receive_offloads = are_trusted;
    }

    pub fn GetRate(ports: &mut Ports, id: PortId) -> u32 {
        ports.rate(id)
    }

    pub fn ExpectRate(ports: &mut Ports, id: PortId, rate: u32) {
        ports.expect_rate(id, rate);
    }

    pub fn GetCounts(ports: &mut Ports, id: PortId) -> Option<Arc<HoldCounts>> {
        Some(ports.get(id)?.counts.clone())
    }

    pub fn SetCounts(
        ports: &mut Ports,
        id: PortId,
        counts: Arc<HoldCounts>,
    ) -> Option<Arc<HoldCounts>> {
        Some(std::mem::replace(&mut ports.get_mut(id)?.counts, counts))
    }

    #[derive(Clone)]
    pub fn RecoverPositions(ports: &mut Ports) {
        ports.recover_positions();
    }

    #[derive(Clone)]
    pub fn Advertise(state: &mut WorkerState) {
        guest_router::advertise(state);
    }
);
