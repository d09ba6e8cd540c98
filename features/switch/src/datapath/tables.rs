//! One worker's copy of a switched network: its wiring, its rules, and what they have counted.

use std::{cmp::Reverse, collections::BTreeSet, sync::Arc};

use foldhash::HashMap;
use segue_api::Mac;

use super::classifier::{Classifier, Rank};
use crate::{
    messages::{Count, Counts, Jack, RuleId, Wiring},
    openflow::{Action, Instructions, Rule, port},
};

#[derive(Clone, Copy)]
pub(super) enum Peer {
    Vm(Mac),
    /// The port at the link's other end.
    Link(usize),
}

#[derive(Clone)]
pub(super) struct Port {
    pub jack: Jack,
    pub peer: Peer,
    /// Received and sent.
    pub counts: [Count; 2],
    /// The bytes from this VM to each port; empty until it first sends here.
    pub traffic: Vec<u64>,
}

/// The flow tables of each switch that has a rule, by its datapath id.
#[derive(Clone, Default)]
pub(super) struct Classifiers(Vec<(u64, Vec<Classifier>)>);

impl Classifiers {
    #[inline]
    pub fn of(&self, switch: u64) -> &[Classifier] {
        self.0.iter().find(|(id, _)| *id == switch).map_or(&[], |(_, tables)| tables)
    }

    fn get_mut(&mut self, (switch, table): (u64, u8)) -> &mut Classifier {
        let index = self.0.iter().position(|(id, _)| *id == switch).unwrap_or_else(|| {
            self.0.push((switch, Vec::new()));
            self.0.len() - 1
        });
        let (tables, table) = (&mut self.0[index].1, usize::from(table));
        tables.resize_with(tables.len().max(table + 1), Classifier::default);
        &mut tables[table]
    }

    fn settle(&mut self, changed: BTreeSet<(u64, u8)>) {
        changed.into_iter().for_each(|table| self.get_mut(table).settle());
        self.0.retain(|(_, tables)| tables.iter().any(|table| table.masks() > 0));
    }
}

fn rank(rule: &Rule, slot: u32) -> Rank {
    Rank { priority: rule.priority, age: Reverse(rule.id), slot }
}

/// What every frame that matches a rule touches.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(super) struct Tally {
    pub count: Count,
    /// All that the rule does is to send to this numbered port, so it need not be read.
    pub sole_output: Option<u32>,
}

fn sole_output(instructions: &Instructions) -> Option<u32> {
    match (instructions, &instructions.apply[..]) {
        (
            Instructions { goto: None, clear: false, write, .. },
            &[Action::Output(number @ ..=port::MAX)],
        ) => write.is_empty().then_some(number),
        _ => None,
    }
}

/// All rules of a network. It is made off the workers, and copied for each.
#[derive(Clone, Default)]
pub struct Rules {
    pub(super) classifiers: Classifiers,
    pub(super) slots: Vec<Option<Arc<Rule>>>,
    pub(super) tallies: Vec<Tally>,
    ids: HashMap<RuleId, u32>,
    free: Vec<u32>,
}

/// An update. A rule that is there already gets new instructions, and keeps its counters.
#[derive(Default)]
pub struct Change {
    pub rules: Vec<Arc<Rule>>,
    pub removed: Vec<RuleId>,
}

impl Rules {
    pub fn new(rules: Vec<Arc<Rule>>) -> Self {
        let mut all = Self::default();
        all.apply(&Change { rules, removed: Vec::new() });
        all
    }

    fn get(&self, id: RuleId) -> Option<&Rule> {
        self.slots[*self.ids.get(&id)? as usize].as_deref()
    }

    /// Returns what the removed rules had counted.
    fn apply(&mut self, Change { rules, removed }: &Change) -> Vec<(RuleId, Count)> {
        let (mut changed, mut counts) = (BTreeSet::new(), Vec::new());
        for (id, slot) in removed.iter().filter_map(|id| self.ids.remove_entry(id)) {
            let Some(rule) = self.slots[slot as usize].take() else { continue };
            self.classifiers
                .get_mut((rule.switch, rule.table))
                .remove(&rule.pattern, rank(&rule, slot));
            changed.insert((rule.switch, rule.table));
            counts.push((id, std::mem::take(&mut self.tallies[slot as usize]).count));
            self.free.push(slot);
        }
        self.ids.reserve(rules.len());
        for rule in rules {
            let slot = *self.ids.entry(rule.id).or_insert_with(|| {
                let slot = self.free.pop().unwrap_or_else(|| {
                    self.slots.push(None);
                    self.tallies.push(Tally::default());
                    self.slots.len() as u32 - 1
                });
                self.classifiers
                    .get_mut((rule.switch, rule.table))
                    .insert(&rule.pattern, rank(rule, slot));
                changed.insert((rule.switch, rule.table));
                slot
            });
            self.tallies[slot as usize].sole_output = sole_output(&rule.instructions);
            self.slots[slot as usize] = Some(rule.clone());
        }
        self.classifiers.settle(changed);
        counts
    }

    fn counted(&self) -> impl Iterator<Item = (RuleId, Count)> {
        let used = self.tallies.iter().zip(&self.slots).filter(|(tally, _)| tally.count.0 > 0);
        used.filter_map(|(tally, rule)| Some((rule.as_ref()?.id, tally.count)))
    }

    fn add_counts(&mut self, counts: impl Iterator<Item = (RuleId, Count)>) {
        for (id, count) in counts {
            self.ids
                .get(&id)
                .into_iter()
                .for_each(|&slot| self.tallies[slot as usize].count.add(count));
        }
    }
}

#[derive(Default)]
pub struct Tables {
    /// Sorted by jack.
    pub(super) ports: Vec<Port>,
    pub(super) by_mac: HashMap<Mac, usize>,
    pub(super) rules: Rules,
    /// The update that awaits its second phase, and the patterns whose frames are held for it.
    pending: Option<Arc<Change>>,
    pub(super) frozen: Option<Classifiers>,
    /// What the rules had counted that have timed out here alone.
    lapsed: Vec<(RuleId, Count)>,
    pub(super) is_loaded: bool,
}

impl Tables {
    /// No frame has to wait.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_loaded && self.frozen.is_none()
    }

    #[inline]
    pub(super) fn port(&self, jack: Jack) -> Option<usize> {
        self.ports.binary_search_by_key(&jack, |port| port.jack).ok()
    }

    pub fn wire(&mut self, Wiring { vms, links }: &Wiring) {
        let counts = Counts { rules: Vec::new(), ..self.counts(true) };
        let ends = links.iter().flat_map(|&[one, other]| [(one, Err(other)), (other, Err(one))]);
        let mut all: Vec<_> = vms.iter().map(|&(jack, mac)| (jack, Ok(mac))).chain(ends).collect();
        all.sort_by_key(|&(jack, _)| jack);
        let index = |jack| all.partition_point(|&(other, _)| other < jack);
        let ports = all.iter().map(|&(jack, peer)| {
            let peer = peer.map_or_else(|other| Peer::Link(index(other)), Peer::Vm);
            Port { jack, peer, counts: Default::default(), traffic: Vec::new() }
        });
        self.ports = ports.collect();
        self.by_mac = vms.iter().map(|&(jack, mac)| (mac, index(jack))).collect();
        self.add_counts(counts);
    }

    /// Ends any update. Returns the old rules, to be freed off the worker.
    pub fn load(&mut self, mut rules: Rules) -> Rules {
        rules.add_counts(self.rules.counted().chain(self.lapsed.drain(..)));
        (self.pending, self.frozen, self.is_loaded) = (None, None, true);
        std::mem::replace(&mut self.rules, rules)
    }

    /// If an update is under way already, its end may have been missed. All frames then wait for a load.
    pub fn freeze(&mut self, change: Arc<Change>) {
        self.is_loaded &= self.pending.is_none();
        let (mut patterns, mut changed) = (Classifiers::default(), BTreeSet::new());
        let removed = change.removed.iter().filter_map(|&id| self.rules.get(id));
        for rule in change.rules.iter().map(Arc::as_ref).chain(removed) {
            patterns.get_mut((rule.switch, rule.table)).insert(&rule.pattern, rank(rule, 0));
            changed.insert((rule.switch, rule.table));
        }
        patterns.settle(changed);
        (self.pending, self.frozen) = (Some(change), Some(patterns));
    }

    /// Lets the frames that are held for an update go on by the old rules.
    pub fn thaw(&mut self) {
        self.frozen = None;
    }

    /// Takes rules out of force until the next load.
    pub fn lapse(&mut self, removed: Vec<RuleId>) {
        self.lapsed.extend(self.rules.apply(&Change { rules: Vec::new(), removed }));
    }

    /// Returns what the removed rules had counted.
    pub fn commit(&mut self) -> Counts {
        self.thaw();
        let rules = self.pending.take().map(|change| self.rules.apply(&change));
        Counts { rules: rules.unwrap_or_default(), ..Counts::default() }
    }

    pub fn counts(&self, with_traffic: bool) -> Counts {
        let ports = self.ports.iter().filter(|port| port.counts != [Count::default(); 2]);
        let traffic = ports.clone().filter(|_| with_traffic).flat_map(|from| {
            let pairs = self.ports.iter().zip(&from.traffic).filter(|&(_, &bytes)| bytes > 0);
            pairs.map(|(to, &bytes)| ([from.jack, to.jack], bytes))
        });
        Counts {
            rules: self.rules.counted().chain(self.lapsed.iter().copied()).collect(),
            traffic: traffic.collect(),
            ports: ports.map(|port| (port.jack, port.counts)).collect(),
        }
    }

    pub(super) fn add_counts(&mut self, Counts { rules, ports, traffic }: Counts) {
        self.rules.add_counts(rules.into_iter());
        for (jack, counts) in ports {
            self.port(jack).into_iter().for_each(|index| self.ports[index].counts = counts);
        }
        for (jacks, bytes) in traffic {
            if let [Some(from), Some(to)] = jacks.map(|jack| self.port(jack)) {
                note_traffic(&mut self.ports, from, to, bytes);
            }
        }
    }
}

#[inline]
pub(super) fn note_traffic(ports: &mut [Port], from: usize, to: usize, bytes: u64) {
    let count = ports.len();
    let traffic = &mut ports[from].traffic;
    if traffic.is_empty() {
        traffic.resize(count, 0);
    }
    traffic[to] = traffic[to].wrapping_add(bytes);
}
