//! The switches of one network as their tenant sees them, whichever hosts have clones.
//!
//! Every clone has all switches of the network. Requests are served one after the other, and
//! those that concern the clones make a [`Step`], which ends when each has answered.
//!
//! Invariants:
//! - No clone is told to commit a change before every clone holds the frames that it affects. So
//!   no frame meets the old rule after another has met the new.
//! - A change is stored by the time of that order. A new controller therefore loads either the old
//!   rules, which no clone has left, or some or all of the new, for which all are waiting.
//! - A counter is what the clones have last said, plus what those that are gone had said.

mod clones;
mod flows;
mod ports;
mod tenant;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use segue_api::Name;

use self::{
    clones::HostClone,
    flows::Flows,
    ports::Port,
    tenant::{Connection, Job},
};
pub use self::{
    flows::{MAX_RULES, StoredFlow},
    ports::{Layout, Plug},
    tenant::ConnectionId,
};
use crate::messages::{CloneOrder, Count, Jack, RuleId, Wiring};
use crate::openflow::wire::{Fault, reply};

/// How long everything waits for a host that is away. It then forwards by old rules until it is back.
const HOST_TIMEOUT_US: u64 = 5_000_000;
/// How often timeouts are looked at.
const SWEEP_US: u64 = 500_000;
/// The work that a tenant may cause between two ticks, in rules looked through.
const BUDGET: usize = 2_000_000;
/// The most rules in one output. Every other network, and every move, waits while they are stored.
pub const MAX_WRITES: usize = 1024;

/// The writes must be durable before the orders and messages go out.
#[derive(Default)]
pub struct Output {
    pub rules: Vec<(RuleId, Option<StoredFlow>)>,
    /// What clones that are gone had counted on each port.
    pub ports: Option<Vec<(Jack, [Count; 2])>>,
    pub orders: Vec<(Name, u64, CloneOrder)>,
    pub messages: Vec<(ConnectionId, Sending)>,
    /// Further rules wait to be stored, so take the next output at once.
    pub has_more: bool,
}

pub enum Sending {
    Bytes(Vec<u8>),
    /// It may be dropped if the controller does not keep up.
    PacketIn(Vec<u8>),
    HangUp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Freeze,
    Commit,
    /// For the first of the jobs.
    Count,
    /// For idle timeouts, or for a plan.
    Survey,
    Remove,
}

#[derive(Default)]
pub struct Ensemble {
    switches: BTreeMap<u64, String>,
    ports: BTreeMap<Jack, Port>,
    wiring: Wiring,
    is_naive: bool,
    flows: Flows,
    clones: BTreeMap<Name, HostClone>,
    connections: BTreeMap<ConnectionId, Connection>,
    jobs: VecDeque<Job>,
    job_bytes: usize,
    /// Of the packet-outs since the clones last answered an order.
    unanswered_bytes: usize,
    step: Option<Step>,
    /// That of the step's order, and the hosts that have yet to answer it.
    serial: u64,
    awaited: BTreeSet<Name>,
    /// The order of the update that is under way, for a host that comes back.
    freeze: Option<CloneOrder>,
    /// When the step began, and when timeouts were last looked at.
    began_us: u64,
    swept_us: u64,
    /// A survey has just ended, and whether no clone left meanwhile.
    surveyed: Option<bool>,
    has_lost_clone: bool,
    /// How many surveys of the traffic have been asked for, begun and made.
    surveys: [u64; 3],
    now_us: u64,
    output: Output,
}

impl Ensemble {
    pub fn restore_rule(&mut self, id: RuleId, flow: StoredFlow, now_us: u64) -> Result<(), Fault> {
        self.flows.restore(id, flow, now_us)
    }

    pub fn rule_ids(&self) -> impl Iterator<Item = RuleId> {
        self.flows.all.keys().chain(&self.flows.unstored).copied()
    }

    pub fn rules_of(&self, switch: u64) -> usize {
        self.flows.per_switch.get(&switch).copied().unwrap_or(0)
    }

    pub fn set_time(&mut self, now_us: u64) {
        self.now_us = now_us;
    }

    /// Call it ten times a second.
    pub fn tick(&mut self) {
        self.flows.work = 0;
    }

    /// Does all that can be done now.
    pub fn take_output(&mut self) -> Output {
        while self.advance() {}
        if self.step != Some(Step::Freeze) || self.awaited.is_empty() {
            let Flows { all, unstored, .. } = &mut self.flows;
            // Newest first, so no rule is gone from the store before its successor is there.
            let ids = std::iter::from_fn(|| unstored.pop_last()).take(MAX_WRITES);
            self.output.rules.extend(ids.map(|id| (id, all.get(&id).map(|it| it.stored.clone()))));
            self.output.has_more = !unstored.is_empty();
        }
        std::mem::take(&mut self.output)
    }

    /// The next output cannot store all that has changed, so nobody may hear of that yet.
    fn is_storing(&self) -> bool {
        self.flows.unstored.len() > MAX_WRITES
    }

    /// False if there is no step to take.
    fn advance(&mut self) -> bool {
        let (step, now_us) = (self.step, self.now_us);
        // A host that has frozen may stay so; one that has not must be waited for.
        self.awaited.retain(|host| {
            self.clones.get(host).is_some_and(|clone| match step {
                Some(Step::Freeze) => now_us.saturating_sub(self.began_us) < HOST_TIMEOUT_US,
                _ => clone.away_since_us.is_none(),
            })
        });
        if !self.awaited.is_empty() || self.is_storing() {
            return false;
        }
        match self.step.take() {
            Some(Step::Freeze) => self.commit(),
            Some(Step::Commit) => self.report_removals(),
            Some(Step::Count) => self.serve_first(),
            Some(Step::Survey) => {
                self.surveys[2] = self.surveys[1];
                (self.swept_us, self.surveyed) = (now_us, Some(!self.has_lost_clone));
            }
            Some(Step::Remove) => self.forget_removed_clones(),
            None => return self.begin_next(),
        }
        true
    }

    fn begin_next(&mut self) -> bool {
        self.load_clones();
        let now_us = self.now_us;
        if self.remove_clones() {
            return true;
        } else if self.clones.values().any(|it| it.is_expected(now_us)) {
            return false;
        }
        // Rules change only from here on, so no clone is loaded with what the others have not frozen.
        let surveyed =
            self.surveyed.take().filter(|_| now_us.saturating_sub(self.swept_us) < SWEEP_US);
        let is_due = now_us.saturating_sub(self.swept_us) >= SWEEP_US;
        let traffic = self.surveys[0] > self.surveys[1];
        if surveyed.is_none() && (traffic || (is_due && self.flows.has_idle_timeouts())) {
            (self.has_lost_clone, self.surveys[1]) = (false, self.surveys[0]);
            self.begin(Step::Survey, CloneOrder::Count { traffic });
            return true;
        } else if is_due || surveyed.is_some() {
            self.swept_us = now_us;
            self.flows.expire(now_us, surveyed == Some(true));
        }
        while self.flows.work < BUDGET && self.step.is_none() && self.serve_next() {}
        self.update();
        self.step.is_some()
    }

    /// Gives `order` to each clone that has the rules.
    fn begin(&mut self, step: Step, order: CloneOrder) {
        self.unanswered_bytes = 0;
        let hosts = self.clones.iter().filter(|(_, clone)| clone.is_loaded);
        self.begin_on(hosts.map(|(host, _)| host.clone()).collect(), step, order);
    }

    fn begin_on(&mut self, hosts: BTreeSet<Name>, step: Step, order: CloneOrder) {
        (self.step, self.serial, self.began_us) = (Some(step), self.serial + 1, self.now_us);
        self.output.orders.extend(hosts.iter().map(|it| (it.clone(), self.serial, order.clone())));
        self.awaited = hosts;
    }

    /// Begins to put the changed rules in force, if there are any.
    fn update(&mut self) {
        let changed = std::mem::take(&mut self.flows.unsent);
        if changed.is_empty() {
            return;
        }
        let removed = changed.iter().filter(|id| !self.flows.all.contains_key(id));
        let (rules, removed) = (self.flows.encode(&changed), removed.copied().collect());
        let order = CloneOrder::Freeze { rules, removed, timeouts: self.flows.timeouts(&changed) };
        self.freeze = Some(order.clone());
        self.begin(Step::Freeze, order);
        if self.is_naive {
            self.commit();
        }
    }

    fn commit(&mut self) {
        self.freeze = None;
        self.begin(Step::Commit, CloneOrder::Commit);
    }

    fn report_removals(&mut self) {
        for (id, (flow, why)) in std::mem::take(&mut self.flows.departed) {
            let count = self.count_of(id, &flow.stored);
            self.clones.values_mut().for_each(|clone| _ = clone.rules.remove(&id));
            if let Some(why) = why {
                let message = reply::flow_removed(&flow.stored, why, count, self.now_us);
                self.announce(flow.stored.switch, || Sending::Bytes(message.clone()));
            }
        }
    }

    /// Has the clones asked what the VMs have sent to each other. Returns a ticket for
    /// [`traffic`](Self::traffic).
    pub fn survey(&mut self) -> u64 {
        self.surveys[0] += 1;
        self.surveys[0]
    }

    /// The bytes from port to port that the present clones have counted, once they have answered.
    pub fn traffic(&self, ticket: u64) -> Option<impl Iterator<Item = ([Jack; 2], u64)>> {
        let all = self.clones.values().flat_map(|clone| clone.traffic.iter().copied());
        (self.surveys[2] >= ticket).then_some(all)
    }
}
