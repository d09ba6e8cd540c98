//! What a host tells its workers' clones.

use std::{sync::Arc, time::Instant};

use segue_api::NetworkId;
use segue_forwarder::{
    commands,
    state::{Packet, WorkerState},
};

use super::{Change, PacketIns, Rules, Switching, Tables};
use crate::{
    messages::{Counts, Jack, RuleId, Wiring},
    openflow::Action,
};

commands!(
    #[derive(Clone)]
    pub fn ReportTo(switching: &mut Switching, packet_ins: PacketIns) {
        switching.report_to(packet_ins);
    }

    #[derive(Clone)]
    pub fn Wire(switching: &mut Switching, network: NetworkId, wiring: Wiring) {
        switching.tables(network).wire(&wiring);
    }

    /// The rules that are `over` lapse at once.
    pub fn Load(
        switching: &mut Switching,
        network: NetworkId,
        rules: Rules,
        over: Vec<RuleId>,
    ) -> Box<dyn Send> {
        let tables = switching.tables(network);
        Box::new((tables.load(rules), tables.lapse(over)))
    }

    #[derive(Clone)]
    pub fn Freeze(switching: &mut Switching, network: NetworkId, change: Arc<Change>) {
        switching.tables(network).freeze(change);
    }

    #[derive(Clone)]
    pub fn Thaw(switching: &mut Switching, network: NetworkId) {
        switching.tables(network).thaw();
    }

    #[derive(Clone)]
    pub fn Commit(switching: &mut Switching, network: NetworkId) -> Counts {
        switching.tables(network).commit()
    }

    #[derive(Clone)]
    pub fn Lapse(switching: &mut Switching, network: NetworkId, rules: Vec<RuleId>) {
        switching.tables(network).lapse(rules);
    }

    #[derive(Clone)]
    pub fn GetCounts(switching: &mut Switching, network: NetworkId, traffic: bool) -> Counts {
        switching.tables(network).counts(traffic)
    }

    #[derive(Clone)]
    pub fn Remove(switching: &mut Switching, network: NetworkId) -> Option<Tables> {
        switching.remove(network)
    }

    /// No held frame can leave any more.
    pub fn IsDrained(state: &mut WorkerState, network: NetworkId) -> bool {
        state.halted || state.features.get_mut::<Switching>().is_drained(network)
    }

    pub fn PacketOut(
        state: &mut WorkerState,
        from: (NetworkId, Jack),
        actions: Box<[Action]>,
        frame: Packet,
    ) -> Packet {
        let mut frame = frame;
        state.set_time(Instant::now());
        let switching = state.features.get_mut::<Switching>();
        switching.set_max_frame(state.uplinks.max_frame());
        switching.send(from, &actions, &mut frame, &state.locations, state.millis);
        frame
    }
);
