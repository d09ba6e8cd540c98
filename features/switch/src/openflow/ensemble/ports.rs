//! The switches' ports, and the events about them. Nothing here knows where a VM is, so a move
//! makes no event.

use std::collections::BTreeMap;

use segue_api::Mac;

use super::{Ensemble, Sending};
use crate::{
    messages::{CloneOrder, Count, Jack, Wiring},
    openflow::wire::reply::{self, PortEvent},
};

/// What is declared of a network.
#[derive(Default)]
pub struct Layout {
    /// The name of each, by its datapath id.
    pub switches: BTreeMap<u64, String>,
    pub links: Vec<[Jack; 2]>,
    pub vms: Vec<Plug>,
    pub naive_updates: bool,
}

pub struct Plug {
    pub jack: Jack,
    pub name: String,
    pub mac: Mac,
    /// Whether the VM runs. None leaves that as it was.
    pub is_up: Option<bool>,
}

#[derive(Default)]
pub(super) struct Port {
    name: String,
    is_up: bool,
    since_us: u64,
    /// Received and sent, by clones that are gone.
    retired: [Count; 2],
}

impl Port {
    /// Its own MAC is never seen in a frame, unless the tenant puts it there.
    fn describe(&self, Jack(switch, number): Jack) -> Vec<u8> {
        let ([.., a, b, c], [.., d, e]) = (switch.to_be_bytes(), number.to_be_bytes());
        reply::port(number, Mac([2, a, b, c, d, e]), &self.name, self.is_up)
    }
}

fn add(sum: &mut [Count; 2], other: [Count; 2]) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| sum.add(other));
}

impl Ensemble {
    pub fn set_layout(&mut self, Layout { switches, links, vms, naive_updates }: Layout) {
        let of_links =
            links.iter().flatten().map(|&jack| (jack, format!("link{}", jack.1), Some(true)));
        let of_vms = vms.iter().map(|plug| (plug.jack, plug.name.clone(), plug.is_up));
        let mut old = std::mem::take(&mut self.ports);
        let mut events = Vec::new();
        for (jack, name, is_up) in of_links.chain(of_vms) {
            let known = old.remove(&jack);
            let is_up = is_up.or(known.as_ref().map(|port| port.is_up)).unwrap_or(true);
            let event = match &known {
                None => Some(PortEvent::Added),
                Some(port) => {
                    ((&port.name, port.is_up) != (&name, is_up)).then_some(PortEvent::Changed)
                }
            };
            let fresh = Port { since_us: self.now_us, ..Port::default() };
            let port = Port { name, is_up, ..known.unwrap_or(fresh) };
            events.extend(
                event.map(|event| (jack.0, reply::port_status(event, &port.describe(jack)))),
            );
            self.ports.insert(jack, port);
        }
        for (&jack, port) in &old {
            events.push((jack.0, reply::port_status(PortEvent::Removed, &port.describe(jack))));
            self.clones.values_mut().for_each(|clone| _ = clone.ports.remove(&jack));
        }
        if !old.is_empty() {
            self.store_ports();
        }
        for (switch, message) in events {
            self.announce(switch, || Sending::Bytes(message.clone()));
        }

        let vms = vms.iter().map(|plug| (plug.jack, plug.mac)).collect();
        let wiring = Wiring { vms, links };
        let have_changed = !self.switches.keys().eq(switches.keys());
        (self.switches, self.is_naive) = (switches, naive_updates);
        if have_changed {
            self.forget_other_switches();
        }
        if wiring != self.wiring {
            self.rewire(wiring);
        }
    }

    fn rewire(&mut self, wiring: Wiring) {
        let loaded = self.clones.iter().filter(|(_, clone)| clone.is_loaded);
        let orders = loaded.map(|(host, _)| (host.clone(), 0, CloneOrder::Wire(wiring.clone())));
        self.output.orders.extend(orders);
        self.wiring = wiring;
    }

    fn forget_other_switches(&mut self) {
        let is_gone = |switch: u64| !self.switches.contains_key(&switch);
        let rules = self.flows.all.iter().filter(|(_, flow)| is_gone(flow.stored.switch));
        let connections = self.connections.iter().filter(|(_, it)| is_gone(it.switch));
        let (rules, connections): (Vec<_>, Vec<_>) =
            (rules.map(|(&id, _)| id).collect(), connections.map(|(&id, _)| id).collect());
        rules.into_iter().for_each(|id| self.flows.remove(id, None));
        connections.into_iter().for_each(|id| self.hang_up(id));
    }

    /// Call it after the first [`set_layout`](Self::set_layout).
    pub fn restore_ports(&mut self, counts: impl IntoIterator<Item = (Jack, [Count; 2])>) {
        for (jack, counts) in counts {
            self.ports.entry(jack).and_modify(|port| add(&mut port.retired, counts));
        }
    }

    pub(super) fn retire_ports(&mut self, counts: std::collections::HashMap<Jack, [Count; 2]>) {
        if !counts.is_empty() {
            self.restore_ports(counts);
            self.store_ports();
        }
    }

    fn store_ports(&mut self) {
        self.output.ports = Some(self.ports.iter().map(|(&jack, it)| (jack, it.retired)).collect());
    }

    fn ports_of(&self, switch: u64) -> impl Iterator<Item = (&Jack, &Port)> {
        self.ports.range(Jack(switch, 0)..=Jack(switch, u32::MAX))
    }

    pub(super) fn describe_ports(&self, switch: u64) -> Vec<Vec<u8>> {
        self.ports_of(switch).map(|(&jack, port)| port.describe(jack)).collect()
    }

    pub(super) fn count_ports(&self, switch: u64, only: Option<u32>) -> Vec<Vec<u8>> {
        let chosen = self.ports_of(switch).filter(|(jack, _)| only.is_none_or(|it| it == jack.1));
        let entry = |(jack, port): (&Jack, &Port)| {
            let mut sum = port.retired;
            let parts = self.clones.values().filter_map(|clone| clone.ports.get(jack));
            parts.for_each(|&part| add(&mut sum, part));
            reply::port_counts(jack.1, sum, self.now_us.saturating_sub(port.since_us))
        };
        chosen.map(entry).collect()
    }
}
