//! An [`Ensemble`] and its clones in memory. Each message waits on its link until the test delivers it.

use std::{collections::VecDeque, sync::Arc};

use segue_api::{Mac, Name};
use segue_forwarder::state::Packet;
use segue_switch::{
    datapath::{Change, Exits, Rules, Scratch, Tables},
    messages::{CloneOrder, CloneReport, Counts, Jack, PacketIn, RuleId},
    openflow::{
        Action, Ensemble, Rule,
        ensemble::{ConnectionId, Layout, Plug, Sending, StoredFlow},
    },
};

use crate::{openflow, vm};

/// What has come out of the switches.
#[derive(Default)]
pub struct Outcome {
    /// Each frame, and the number of the VM that gets it.
    pub frames: Vec<(u16, Vec<u8>)>,
    events: Vec<PacketIn>,
}

impl Exits for Outcome {
    fn is_running(&self, _: Mac) -> bool {
        true
    }

    fn copy(&mut self, frame: &[u8], vms: &[Mac]) {
        self.frames.extend(vms.iter().map(|vm| (vm.0[5].into(), frame.to_vec())));
    }

    fn packet_in(&mut self, event: impl FnOnce() -> PacketIn) {
        self.events.push(event());
    }
}

#[derive(Default)]
pub struct Site {
    tables: Tables,
    instance: u64,
    held: Vec<(u16, Vec<u8>)>,
    pub orders: VecDeque<(u64, CloneOrder)>,
    pub reports: VecDeque<CloneReport>,
}

/// Switch `n` has the datapath id `n`, and a connection with that number.
#[derive(Default)]
pub struct Clones {
    pub ensemble: Ensemble,
    pub sites: [Site; 3],
    pub outcome: Outcome,
    /// What the tenant has been sent, and what has been stored.
    pub heard: Vec<Vec<u8>>,
    pub store: std::collections::BTreeMap<RuleId, StoredFlow>,
    pub now_us: u64,
    scratch: Scratch,
    packet: Packet,
    instances: u64,
}

pub fn host(index: usize) -> Name {
    format!("h{index}").parse().unwrap()
}

/// VM `n` is on port `n` of the switch given for it.
pub fn layout(switches: u64, vms: &[u64], links: &[[Jack; 2]]) -> Layout {
    let plugs = (1..).zip(vms).map(|(id, &switch)| {
        let (name, mac) = (vm(id).name.to_string(), vm(id).mac);
        Plug { jack: Jack(switch, id.into()), name, mac, is_up: Some(true) }
    });
    let switches = (1..=switches).map(|id| (id, format!("s{id}"))).collect();
    Layout { switches, links: links.into(), vms: plugs.collect(), naive_updates: false }
}

fn parse(rules: &[u8]) -> Vec<Arc<Rule>> {
    let ids: Vec<_> = Rule::split_all(rules).map(|(id, _)| id).collect();
    let rules: Vec<_> = Rule::read_all(rules).map(|rule| Arc::new(rule.unwrap())).collect();
    assert!(rules.iter().map(|rule| rule.id).eq(ids));
    rules
}

impl Clones {
    /// Begins afresh, with clones on the first two hosts. It keeps its memory, which is slow to make.
    pub fn reset(&mut self, layout: Layout) {
        (self.sites, self.outcome, self.store) = Default::default();
        self.start_controller(layout, true);
        self.settle();
    }

    /// A new controller, which has only what was stored.
    pub fn start_controller(&mut self, layout: Layout, are_connected: bool) {
        self.ensemble = Ensemble::default();
        self.ensemble.set_time(self.now_us);
        for (&id, flow) in &self.store {
            self.ensemble.restore_rule(id, flow.clone(), self.now_us).unwrap();
        }
        let switches: Vec<_> = layout.switches.keys().copied().collect();
        self.ensemble.set_layout(layout);
        self.ensemble.set_hosts([0, 1].map(|index| (host(index), are_connected)));
        for switch in switches {
            assert!(self.ensemble.connect(ConnectionId(switch), switch, true));
            self.ask(switch, openflow::hello());
        }
        self.heard.clear();
    }

    pub fn ask(&mut self, switch: u64, message: Vec<u8>) {
        self.ensemble.receive_from_tenant(ConnectionId(switch), message);
        self.collect();
    }

    /// Asks, and returns all that the tenant has heard once nothing is under way.
    pub fn exchange(&mut self, switch: u64, message: Vec<u8>) -> Vec<Vec<u8>> {
        self.ask(switch, message);
        self.settle()
    }

    pub fn collect(&mut self) {
        while self.collect_once() {}
    }

    /// Returns whether there is more.
    pub fn collect_once(&mut self) -> bool {
        let output = self.ensemble.take_output();
        for (id, flow) in output.rules {
            self.store.remove(&id);
            self.store.extend(flow.map(|flow| (id, flow)));
        }
        for (to, serial, order) in output.orders {
            let index = (0..).find(|&index| host(index) == to).unwrap();
            self.sites[index].orders.push_back((serial, order));
        }
        for (_, sending) in output.messages {
            if let Sending::Bytes(bytes) | Sending::PacketIn(bytes) = sending {
                self.heard.extend(openflow::split(&bytes, 2));
            }
        }
        output.has_more
    }

    pub fn wait(&mut self, ms: u64) {
        self.now_us += 1000 * ms;
        self.ensemble.set_time(self.now_us);
        self.ensemble.tick();
        self.collect();
    }

    pub fn settle(&mut self) -> Vec<Vec<u8>> {
        self.collect();
        while (0..3).any(|site| self.deliver_order(site) || self.deliver_report(site)) {}
        std::mem::take(&mut self.heard)
    }

    pub fn deliver_report(&mut self, site: usize) -> bool {
        let Some(report) = self.sites[site].reports.pop_front() else { return false };
        self.ensemble.receive_from_host(&host(site), report);
        self.collect();
        true
    }

    pub fn deliver_order(&mut self, index: usize) -> bool {
        let site = &mut self.sites[index];
        let Some((serial, order)) = site.orders.pop_front() else { return false };
        if site.instance == 0 {
            self.instances += 1;
            site.instance = self.instances;
        }
        let (instance, mut counts) = (site.instance, Some(Counts::default()));
        match order {
            CloneOrder::Wire(wiring) => {
                site.tables.wire(&wiring);
                counts = None;
            }
            CloneOrder::Send { from, actions, frame } => {
                let actions = Action::read_list(&actions.0, None).unwrap();
                self.packet.copy_from(&frame.0).unwrap();
                let _ = site.tables.send(
                    &mut self.packet,
                    (from, &actions),
                    &mut self.scratch,
                    &mut self.outcome,
                );
                self.finish(index);
                counts = None;
            }
            CloneOrder::Load { rules, .. } => drop(site.tables.load(Rules::new(parse(&rules.0)))),
            CloneOrder::Freeze { rules, removed, .. } => {
                site.tables.freeze(Arc::new(Change { rules: parse(&rules.0), removed }))
            }
            CloneOrder::Commit => counts = Some(site.tables.commit()),
            CloneOrder::Count { traffic } => counts = Some(site.tables.counts(traffic)),
            CloneOrder::Remove => {
                counts = Some(site.tables.counts(false));
                self.crash(index);
            }
        }
        if self.sites[index].tables.is_open() {
            for (from, frame) in std::mem::take(&mut self.sites[index].held) {
                self.send(index, from, &frame);
            }
        }
        self.sites[index].reports.extend(counts.map(|counts| CloneReport::Done {
            serial,
            instance,
            counts,
        }));
        true
    }

    /// The host loses its clone.
    pub fn crash(&mut self, site: usize) {
        (self.sites[site].tables, self.sites[site].instance) = Default::default();
    }

    /// What is on the link is lost.
    pub fn cut(&mut self, site: usize) {
        (self.sites[site].orders, self.sites[site].reports) = Default::default();
        self.ensemble.host_left(&host(site));
        self.collect();
    }

    pub fn reconnect(&mut self, site: usize) {
        self.ensemble.host_connected(&host(site), self.sites[site].instance != 0);
        self.collect();
    }

    /// VM `from` sends a frame on this host.
    pub fn send(&mut self, index: usize, from: u16, frame: &[u8]) {
        let (site, mac) = (&mut self.sites[index], vm(from).mac);
        self.packet.copy_from(frame).unwrap();
        if site.tables.must_hold(&mut self.packet, mac, &mut self.scratch, &mut self.outcome) {
            return site.held.push((from, self.packet.to_vec()));
        }
        assert_eq!(&self.packet[..], frame, "a dry run changes nothing");
        let _ = site.tables.forward(&mut self.packet, mac, &mut self.scratch, &mut self.outcome);
        self.finish(index);
    }

    fn finish(&mut self, site: usize) {
        self.outcome.copy(&self.packet, &self.scratch.vms);
        self.sites[site].reports.extend(self.outcome.events.drain(..).map(CloneReport::PacketIn));
    }
}
