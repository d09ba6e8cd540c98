//! The commands for the core's parts of a worker. Roles and features declare theirs beside their callers.

use std::{io, sync::Arc, time::Instant};

use crossbeam_channel::Sender;
use ipnet::Ipv6Net;
use rustix::thread::{CpuSet, sched_setaffinity};
use segue_api::{Mac, report::GraphNode};

use super::Forwarder;
use crate::{
    commands,
    graph::{Graph, Observer},
    srv6::Stop,
    state::{
        Connection, Fib, Meta, Neighbour, NicId, PathListId, PrefixTable, ProbeRequest,
        QueueSnapshot, RouteChanges, Settings, Side, UplinkId, Uplinks, Via, Wire, WorkerState,
    },
};

// Routes and neighbours.
commands!(
    #[derive(Clone)]
    pub fn ChangeRoutes(fib: &mut Fib, changes: RouteChanges) -> Option<PrefixTable<PathListId>> {
        fib.change_routes(changes)
    }

    /// Adds, changes and removes the routes to the outside that a routing protocol has learned.
    #[derive(Clone)]
    pub fn LearnRoutes(fib: &mut Fib, changes: Arc<[(Ipv6Net, Option<Via>)]>) {
        fib.learn(&changes);
    }

    #[derive(Clone)]
    pub fn SetNeighbour(fib: &mut Fib, neighbour: Neighbour, mac: Option<Mac>) {
        fib.set_neighbour(neighbour, mac);
    }

    #[derive(Clone)]
    pub fn SetProber(fib: &mut Fib, prober: Sender<ProbeRequest>) {
        fib.path_mtus.prober = Some(prober);
    }

    #[derive(Clone)]
    pub fn SetPathMtu(fib: &mut Fib, node: Stop, mtu: Option<u16>) {
        fib.path_mtus.set(node, mtu);
    }
);

// Uplinks and settings.
commands!(
    #[derive(Clone)]
    pub fn Connect(uplinks: &mut Uplinks, id: UplinkId, connection: Connection) {
        uplinks.connect(id, connection);
    }

    pub fn OpenNic(uplinks: &mut Uplinks, id: NicId, wire: Box<dyn Wire>) {
        uplinks.open(id, wire);
    }

    #[derive(Clone)]
    pub fn CloseNic(uplinks: &mut Uplinks, id: NicId) -> Option<Box<dyn Wire>> {
        uplinks.close(id)
    }

    /// The outside uplink takes frames for these MACs too.
    #[derive(Clone)]
    pub fn SetOtherMacs(uplinks: &mut Uplinks, macs: Vec<Mac>) {
        uplinks.set_other_macs(Side::Outside, &macs);
    }

    /// By how much the uplinks' MTU is too small for the guests' Ethernet frames.
    pub fn GetShortfall(state: &mut WorkerState) -> usize {
        state.settings.shortfall(state.uplinks.max_frame())
    }

    pub fn GetSettings(settings: &mut Settings) -> Settings {
        settings.clone()
    }

    #[derive(Clone)]
    pub fn SetSeveralQueues(settings: &mut Settings, are_several: bool) {
        settings.several_queues = are_several;
    }
);

// The graph.
commands!(
    pub fn GetLayout(graph: &mut Graph<WorkerState>) -> Vec<GraphNode> {
        graph.layout()
    }

    pub fn AddObserver(
        graph: &mut Graph<WorkerState>,
        name: &'static str,
        observer: Box<dyn Observer<Meta>>,
    ) {
        graph.observers.add(name, observer);
    }

    #[derive(Clone)]
    pub fn RemoveObserver(graph: &mut Graph<WorkerState>, name: &'static str) {
        graph.observers.remove(name);
    }
);

// Starting, and the steps of an upgrade in their order.
commands!(
    pub(super) fn PinToCpu(_forwarder: &mut Forwarder, cpu: usize) -> rustix::io::Result<()> {
        let mut only = CpuSet::new();
        only.set(cpu);
        sched_setaffinity(None, &only)
    }

    #[derive(Clone)]
    pub fn IsSettled(state: &mut WorkerState) -> bool {
        state.is_settled()
    }

    #[derive(Clone)]
    pub fn SnapshotRound(state: &mut WorkerState, is_first: bool, budget: usize) -> QueueSnapshot {
        state.snapshot_round(is_first, budget)
    }

    #[derive(Clone)]
    pub fn Halt(state: &mut WorkerState) {
        state.halted = true;
    }

    /// One more round. True if it has found no packet, and none is between two steps.
    #[derive(Clone)]
    pub fn Finish(forwarder: &mut Forwarder) -> bool {
        forwarder.poll(Instant::now()) == 0 && forwarder.state.is_still()
    }

    #[derive(Clone)]
    pub fn IsStill(state: &mut WorkerState) -> bool {
        state.is_still()
    }

    /// Also says how many packets are queued.
    #[derive(Clone)]
    pub fn LastSnapshot(state: &mut WorkerState) -> io::Result<(QueueSnapshot, usize)> {
        Ok((state.last_snapshot()?, state.held()))
    }

    pub fn RestoreSnapshot(state: &mut WorkerState, snapshot: QueueSnapshot) -> anyhow::Result<()> {
        state.restore_snapshot(snapshot)
    }

    #[derive(Clone)]
    pub fn Resume(forwarder: &mut Forwarder) {
        forwarder.resume();
    }
);
