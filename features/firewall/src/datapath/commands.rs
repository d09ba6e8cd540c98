//! What the service tells a worker's firewall.

use std::{sync::Arc, time::Instant};

use segue_api::{Name, security_groups::Direction};
use segue_forwarder::{
    commands,
    state::{Filter, PortId, Ports, WorkerState},
};

use super::{Firewall, Nic};
use crate::{
    drops,
    rules::Policy,
    tracker::{Arrival, Entry, Kind, Table},
};

/// How many entries one command deals with, so that packets wait for it no longer than some 100 µs.
pub const SLICE: usize = 512;

/// A NIC with its rules. Without any it is open again.
#[derive(Clone)]
pub struct Setting {
    pub id: u32,
    pub name: Name,
    pub policy: Option<Arc<Policy>>,
    pub is_resident: bool,
}

pub struct NicState {
    pub id: u32,
    pub name: Name,
    pub policy: Arc<Policy>,
    /// On its home worker.
    pub entries: Option<usize>,
    pub drops: [[u64; drops::ALL.len()]; 2],
}

/// What the source of a move, or its destination, has to know.
#[derive(Clone, Copy)]
pub struct Progress {
    pub has_rings: bool,
    pub in_flight: i64,
    /// On the home worker.
    pub arrival: Option<Arrival>,
}

impl Progress {
    /// The guest may have sent or got a packet here.
    pub fn runs_here(self) -> bool {
        self.arrival == Some(Arrival::Settled)
            || (self.arrival == Some(Arrival::Complete) && self.has_rings)
    }
}

fn progress(state: &mut WorkerState, id: u32) -> Progress {
    let nic = state.features.get_mut::<Firewall>().nic(id);
    let port = nic.as_ref().and_then(|nic| state.ports.get(state.ports.find(&nic.name)?));
    Progress {
        has_rings: port.is_some_and(|port| port.device.has_rings()),
        in_flight: nic.as_ref().map_or(0, |nic| nic.in_flight),
        arrival: nic.and_then(|nic| nic.table.as_ref().map(Table::arrival)),
    }
}

commands!(
    /// No packet comes between the changes. Returns what they replace.
    #[derive(Clone)]
    pub fn Configure(
        state: &mut WorkerState,
        settings: Vec<Setting>,
    ) -> (Vec<Arc<Policy>>, Vec<Table>) {
        let (firewall, mut policies, mut tables) =
            (state.features.get_mut::<Firewall>(), Vec::new(), Vec::new());
        for Setting { id, name, policy, is_resident } in settings {
            firewall.nics.resize_with(firewall.nics.len().max(id as usize + 1), || None);
            let old = firewall.nics[id as usize].take();
            let Some(policy) = policy else {
                state.ports.set_filter(&name, None, state.now);
                firewall.early.release(|early| early.id == id);
                tables.extend(old.and_then(|old| old.table));
                continue;
            };
            let mut nic = old.unwrap_or_else(|| Nic::new(name));
            if nic.policy.generation == 0 {
                state.ports.set_filter(&nic.name, Some(Filter { id, is_closed: false }), state.now);
            }
            state.ports.readmit(&nic.name);
            policies.push(std::mem::replace(&mut nic.policy, policy));
            nic.is_resident = is_resident;
            firewall.nics[id as usize] = Some(nic);
        }
        while firewall.nics.pop_if(|nic| nic.is_none()).is_some() {}
        (policies, tables)
    }

    #[derive(Clone)]
    pub fn SetLimit(firewall: &mut Firewall, limit: usize) {
        firewall.limit = limit;
    }

    pub fn FindPort(ports: &mut Ports, name: Name) -> Option<PortId> {
        ports.find(&name)
    }

    /// It may come before the NIC's rules. Returns the table that the NIC had.
    pub fn SetTable(
        firewall: &mut Firewall,
        id: u32,
        name: Name,
        table: Option<Table>,
    ) -> Option<Table> {
        firewall.nics.resize_with(firewall.nics.len().max(id as usize + 1), || None);
        std::mem::replace(
            &mut firewall.nics[id as usize].get_or_insert_with(|| Nic::new(name)).table,
            table,
        )
    }

    /// Looks at this many entries of each table for their age.
    pub fn Sweep(firewall: &mut Firewall, counts: Vec<(u32, usize)>) {
        let now = firewall.clock.at(Instant::now());
        for (id, count) in counts {
            firewall.table(id).into_iter().for_each(|table| table.sweep(count, now));
        }
    }

    #[derive(Clone)]
    pub fn ListNics(firewall: &mut Firewall) -> Vec<NicState> {
        let all = (0..).zip(&firewall.nics).filter_map(|(id, nic)| Some((id, nic.as_ref()?)));
        let describe = |(id, Nic { name, policy, table, drops, .. }): (u32, &Nic)| {
            let entries = table.as_ref().map(|table| table.entries().len());
            NicState { id, name: name.clone(), policy: policy.clone(), entries, drops: *drops }
        };
        all.map(describe).collect()
    }

    /// The connections among the next entries, each with the seconds that it has left.
    pub fn ListConnections(firewall: &mut Firewall, id: u32, start: usize) -> Vec<Entry> {
        let now = firewall.clock.at(Instant::now());
        let next = firewall
            .table(id)
            .into_iter()
            .flat_map(|table| table.entries().iter().skip(start).take(SLICE));
        let live =
            next.filter(|it| it.expires > now && !matches!(it.key.kind(), Kind::Fragments(_)));
        live.map(|entry| entry.left_at(now)).collect()
    }
);

// Moves.
commands!(
    #[derive(Clone)]
    pub fn GetProgress(state: &mut WorkerState, id: u32) -> Progress {
        progress(state, id)
    }

    #[derive(Clone)]
    pub fn SetGate(state: &mut WorkerState, id: u32, is_closed: bool) {
        if let Some(nic) = state.features.get_mut::<Firewall>().nic(id) {
            state.ports.set_filter(&nic.name, Some(Filter { id, is_closed }), state.now);
        }
    }

    pub fn BeginArrival(firewall: &mut Firewall, id: u32, move_id: u64, arrival: Arrival) {
        firewall.table(id).into_iter().for_each(|table| table.begin_arrival(move_id, arrival));
    }

    /// Does nothing once the guest has run here, except to settle. Returns whether the gate is closed.
    pub fn SetArrival(state: &mut WorkerState, id: u32, arrival: Arrival) -> bool {
        let arrival = if progress(state, id).runs_here() { Arrival::Settled } else { arrival };
        state
            .features
            .get_mut::<Firewall>()
            .table(id)
            .into_iter()
            .for_each(|table| table.set_arrival(arrival));
        let is_closed = arrival == Arrival::Awaited;
        segue_forwarder::worker::Command::run(SetGate(id, is_closed), state);
        is_closed
    }

    pub fn Import(state: &mut WorkerState, id: u32, entries: Vec<Entry>) -> Vec<Entry> {
        let runs_here = progress(state, id).runs_here();
        let firewall = state.features.get_mut::<Firewall>();
        let (limit, now) = (firewall.limit, firewall.clock.at(Instant::now()));
        if let Some(Nic { table: Some(table), policy, .. }) = firewall.nic(id) {
            table.import(&entries, runs_here, limit, policy, now);
        }
        entries
    }

    pub fn TrackChanges(firewall: &mut Firewall, id: u32, is_wanted: bool) {
        firewall.table(id).into_iter().for_each(|table| table.track_changes(is_wanted));
    }

    pub fn TakeChanges(
        firewall: &mut Firewall,
        id: u32,
        start: usize,
    ) -> (Vec<Entry>, Option<usize>) {
        let now = firewall.clock.at(Instant::now());
        firewall.table(id).map(|table| table.take_changes(start, SLICE, now)).unwrap_or_default()
    }

    /// Gives the fragments that wait for the guest to its port, which relays them.
    pub fn ReleaseFragments(firewall: &mut Firewall, id: u32) {
        firewall.early.release(|early| early.id == id && early.direction == Direction::Ingress);
    }
);

impl Nic {
    fn new(name: Name) -> Self {
        Self {
            name,
            policy: Arc::default(),
            table: None,
            is_resident: false,
            drops: Default::default(),
            in_flight: 0,
        }
    }
}
