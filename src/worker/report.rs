//! Reading each worker's counters, and adding them up.

use std::collections::BTreeMap;

use segue_api::{
    Function,
    report::{PortReport, Report, SidReport, Totals, WorkerReport},
};

use super::Forwarder;
use crate::state::WorkerState;

crate::commands!(
    #[derive(Clone)]
    pub fn Count(forwarder: &mut Forwarder) -> Share {
        Share::of(forwarder)
    }
);

/// What one worker knows.
pub struct Share {
    report: Report,
    /// Packets that it has put in the workers' inboxes, and taken out of its own.
    posted: u64,
    fetched: u64,
}

impl Share {
    pub fn of(Forwarder { graph, state, cpu }: &Forwarder) -> Self {
        let WorkerState { ports, uplinks, reorder_buffers, workers, millis: now, .. } = state;
        let nodes = graph.report();
        let (from_guests, to_guests) = ports.totals();
        let mut totals = Totals {
            received: state.restored
                + from_guests
                + uplinks.iter().map(|uplink| uplink.received).sum::<u64>(),
            generated: state.errors.generated
                + reorder_buffers.sent
                + state.software_offload.generated
                + ports.told,
            sent: to_guests
                + reorder_buffers.returned
                + uplinks.iter().map(|uplink| uplink.sent).sum::<u64>(),
            held: (state.held() + workers.held()) as u64,
            dropped: nodes.iter().flat_map(|node| node.drops.values()).sum(),
        };
        for own in state.features.iter().map(|feature| feature.totals()) {
            totals.received += own.received;
            totals.generated += own.generated;
            totals.sent += own.sent;
        }
        let sids = Function::ALL.into_iter().zip(state.sids).map(|(function, counts)| SidReport {
            sid: state.settings.locator.sid(function),
            function: function.name().into(),
            packets: counts.packets,
            bytes: counts.bytes,
        });
        let worker =
            WorkerReport { cpu: *cpu, received: totals.received, handed_off: workers.handed_off };
        let report = Report {
            totals,
            nodes,
            workers: vec![worker],
            ports: ports.report(*now),
            uplinks: uplinks.report(),
            sids: sids.collect(),
            waits: state
                .fib
                .report(*now)
                .chain(reorder_buffers.report(*now))
                .chain(state.features.iter().flat_map(|feature| feature.waits(*now)))
                .collect(),
            hold_bytes: ports.hold_bytes() as u64,
            locations: state.locations.count() as u64,
            marker_timeouts: reorder_buffers.timeouts,
            connected: false,
            problems: Vec::new(),
            meanings: graph
                .drop_reasons()
                .map(|it| (it.name().into(), it.meaning().into()))
                .collect(),
        };
        Self { report, posted: workers.posted, fetched: workers.fetched }
    }
}

/// `parts` are in the order of the workers.
pub fn sum(parts: Vec<Share>) -> Report {
    let posted: u64 = parts.iter().map(|part| part.posted).sum();
    let fetched: u64 = parts.iter().map(|part| part.fetched).sum();
    let ports = sum_ports(&parts);
    let mut whole = parts.into_iter().map(|part| part.report).reduce(add).unwrap_or_default();
    // Only the inboxes themselves are taken on trust. A later worker may have fetched packets that
    // an earlier one received after it was read.
    whole.totals.held += posted.saturating_sub(fetched);
    whole.totals.received += fetched.saturating_sub(posted);
    Report { ports, ..whole }
}

/// Each port as its home worker has it, with what the others have read from its guest.
fn sum_ports(parts: &[Share]) -> Vec<PortReport> {
    let copies = || {
        let parts = parts.iter().enumerate();
        parts.flat_map(|(worker, part)| {
            part.report.ports.iter().map(move |port| (port.worker == worker, port))
        })
    };
    let homes = copies().filter(|&(is_home, _)| is_home);
    let mut ports: BTreeMap<_, _> = homes.map(|(_, port)| (&port.vm, port.clone())).collect();
    for (_, copy) in copies().filter(|&(is_home, _)| !is_home) {
        if let Some(port) = ports.get_mut(&copy.vm) {
            port.from_guest += copy.from_guest;
            port.unsegmented += copy.unsegmented;
            port.fault = port.fault.take().or_else(|| copy.fault.clone());
        }
    }
    ports.into_values().collect()
}

fn add(mut whole: Report, part: Report) -> Report {
    let add_all = |into: &mut BTreeMap<String, u64>, counts: BTreeMap<String, u64>| {
        counts.into_iter().for_each(|(name, count)| *into.entry(name).or_default() += count);
    };
    whole.totals.received += part.totals.received;
    whole.totals.generated += part.totals.generated;
    whole.totals.sent += part.totals.sent;
    whole.totals.held += part.totals.held;
    whole.totals.dropped += part.totals.dropped;
    for (node, other) in whole.nodes.iter_mut().zip(part.nodes) {
        node.vectors += other.vectors;
        node.packets += other.packets;
        node.cycles += other.cycles;
        add_all(&mut node.drops, other.drops);
        add_all(&mut node.counters, other.counters);
    }
    for (uplink, other) in whole.uplinks.iter_mut().zip(part.uplinks) {
        uplink.received += other.received;
        uplink.sent += other.sent;
        uplink.unsent += other.unsent;
    }
    for (sid, other) in whole.sids.iter_mut().zip(part.sids) {
        sid.packets += other.packets;
        sid.bytes += other.bytes;
    }
    whole.workers.extend(part.workers);
    whole.waits.extend(part.waits);
    whole.meanings.extend(part.meanings);
    whole.hold_bytes += part.hold_bytes;
    whole.marker_timeouts += part.marker_timeouts;
    whole
}
