//! The rules of one network's switches, as the tenant knows them, and what a flow-mod does to them
//! (section 6.4).

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use crate::{
    messages::{Bytes, Count, RuleId, Timeout},
    openflow::{
        Instructions, Key, Pattern, Rule,
        wire::{Command, Fault, FlowMod, Reader, Selection, reply::Removal},
    },
};

/// The limits of one network. All its rules fit one message to a host.
pub const MAX_RULES: usize = 65_536;
const MAX_BYTES: usize = 8 << 20;
/// A table is searched once for each different mask in it.
const MAX_MASKS: usize = 1024;

/// Reading or sending this many bytes is as much work as looking at a rule; storing one byte is.
pub const WORK_BYTES: usize = 16;

/// The stored form of a rule. Its match and instructions are as OpenFlow writes them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredFlow {
    pub switch: u64,
    pub table: u8,
    pub priority: u16,
    pub pattern: Bytes,
    pub instructions: Bytes,
    pub cookie: u64,
    pub idle_s: u16,
    pub hard_s: u16,
    pub flags: u16,
    pub added_us: u64,
    /// What clones that are gone had counted.
    pub retired: Count,
}

impl StoredFlow {
    fn timeout(&self) -> Option<Timeout> {
        let end_ms = self.added_us / 1000 + 1000 * u64::from(self.hard_s);
        let timeout = Timeout(self.idle_s, if self.hard_s > 0 { end_ms } else { 0 });
        (timeout != Timeout(0, 0)).then_some(timeout)
    }

    fn size(&self) -> usize {
        Rule::FIXED_LEN + self.pattern.0.len() + self.instructions.0.len()
    }
}

pub struct Flow {
    pub stored: StoredFlow,
    pub pattern: Pattern,
    /// When its count was last seen to rise.
    pub active_us: u64,
}

/// Switch, table, priority and match.
type Identity = (u64, u8, u16, Pattern);

impl Flow {
    fn identity(&self) -> Identity {
        (self.stored.switch, self.stored.table, self.stored.priority, self.pattern)
    }

    fn mask(&self) -> (u64, u8, Key) {
        (self.stored.switch, self.stored.table, self.pattern.mask)
    }

    pub fn is_table_miss(&self) -> bool {
        self.stored.priority == 0 && self.pattern == Pattern::ANY
    }

    fn is_in(&self, switch: u64, selection: &Selection) -> bool {
        let StoredFlow { table, cookie, ref instructions, .. } = self.stored;
        let outputs_to = |port| {
            Instructions::read(&instructions.0, &self.pattern, table)
                .is_ok_and(|it| it.outputs_to(port))
        };
        self.stored.switch == switch
            && !selection.has_group
            && selection.table.is_none_or(|wanted| wanted == table)
            && (cookie ^ selection.cookie) & selection.cookie_mask == 0
            && match selection.strict {
                Some(priority) => {
                    (priority, selection.pattern) == (self.stored.priority, self.pattern)
                }
                None => selection.pattern.covers(&self.pattern),
            }
            && selection.out_port.is_none_or(outputs_to)
    }

    fn expiry(&self, now_us: u64, may_idle: bool) -> Option<Removal> {
        let is_over = |since_us: u64, seconds: u16| {
            seconds > 0 && now_us.saturating_sub(since_us) >= u64::from(seconds) * 1_000_000
        };
        let hard = is_over(self.stored.added_us, self.stored.hard_s).then_some(Removal::Hard);
        hard.or((may_idle && is_over(self.active_us, self.stored.idle_s)).then_some(Removal::Idle))
    }
}

#[derive(Default)]
pub struct Flows {
    pub all: BTreeMap<RuleId, Flow>,
    ids: HashMap<Identity, RuleId>,
    masks: HashMap<(u64, u8, Key), usize>,
    bytes: usize,
    pub per_switch: HashMap<u64, usize>,
    /// Those that have a timeout.
    timed: BTreeSet<RuleId>,
    last_id: u64,
    /// The rules that the clones have yet to be told of, and those that have yet to be stored.
    pub unsent: BTreeSet<RuleId>,
    pub unstored: BTreeSet<RuleId>,
    /// Removed, and waiting for their last counts. Those with a reason are reported.
    pub departed: BTreeMap<RuleId, (Flow, Option<Removal>)>,
    /// How many rules have been looked through.
    pub work: usize,
}

impl Flows {
    pub fn restore(&mut self, id: RuleId, stored: StoredFlow, now_us: u64) -> Result<(), Fault> {
        let pattern = Pattern::read(&mut Reader::new(&stored.pattern.0, Fault::MATCH_LEN))?;
        Instructions::read(&stored.instructions.0, &pattern, stored.table.min(Rule::TABLES))?;
        let flow = Flow { stored, pattern, active_us: now_us };
        // A rule's successor may have been stored, and its own removal not.
        match self.ids.get(&flow.identity()).copied() {
            Some(newer) if newer > id => _ = self.unstored.insert(id),
            older => {
                older.into_iter().for_each(|older| drop(self.take(older)));
                self.insert(id, flow);
            }
        }
        Ok(())
    }

    fn insert(&mut self, id: RuleId, flow: Flow) {
        self.ids.insert(flow.identity(), id);
        *self.masks.entry(flow.mask()).or_default() += 1;
        *self.per_switch.entry(flow.stored.switch).or_default() += 1;
        self.bytes += flow.stored.size();
        self.timed.extend((flow.stored.idle_s | flow.stored.hard_s != 0).then_some(id));
        self.last_id = self.last_id.max(id.0);
        self.all.insert(id, flow);
    }

    fn take(&mut self, id: RuleId) -> Option<Flow> {
        let flow = self.all.remove(&id)?;
        self.ids.remove(&flow.identity());
        if self.masks.get_mut(&flow.mask()).is_some_and(|n| std::mem::replace(n, *n - 1) == 1) {
            self.masks.remove(&flow.mask());
        }
        self.per_switch.entry(flow.stored.switch).and_modify(|count| *count -= 1);
        self.bytes -= flow.stored.size();
        self.timed.remove(&id);
        self.unstored.insert(id);
        Some(flow)
    }

    pub fn remove(&mut self, id: RuleId, why: Option<Removal>) {
        if let Some(flow) = self.take(id) {
            let why = why.filter(|_| flow.stored.flags & FlowMod::SEND_REMOVED != 0);
            self.departed.insert(id, (flow, why));
            self.unsent.insert(id);
        }
    }

    /// Puts `flow` in the place of `old`, whose counters it keeps unless `flags` say otherwise.
    fn put(&mut self, old: Option<RuleId>, mut flow: Flow, flags: u16, now_us: u64) {
        let kept = old.filter(|_| flags & FlowMod::RESET_COUNTS == 0);
        // The clock keeps an id from coming back after a restart.
        let id = kept.unwrap_or(RuleId(now_us.max(self.last_id + 1)));
        let earlier = kept.and_then(|id| self.take(id)).map(|it| it.stored);
        old.into_iter().for_each(|old| self.remove(old, None));
        flow.stored.retired = earlier.as_ref().map(|it| it.retired).unwrap_or_default();
        let new = (&flow.stored.instructions, flow.stored.timeout());
        if earlier.is_none_or(|it| (&it.instructions, it.timeout()) != new) {
            self.unsent.insert(id);
        }
        self.work += flow.stored.size();
        self.unstored.insert(id);
        self.insert(id, flow);
    }

    pub fn select(&mut self, switch: u64, selection: &Selection) -> Vec<RuleId> {
        let fits = |id: &RuleId| self.all[id].is_in(switch, selection);
        if let (Some(table), Some(priority)) = (selection.table, selection.strict) {
            let id = self.ids.get(&(switch, table, priority, selection.pattern));
            return id.copied().filter(fits).into_iter().collect();
        }
        self.work += self.all.len() + selection.out_port.map_or(0, |_| self.bytes / WORK_BYTES);
        self.all.iter().filter(|(_, it)| it.is_in(switch, selection)).map(|(&id, _)| id).collect()
    }

    pub fn change(&mut self, switch: u64, order: &FlowMod, now_us: u64) -> Result<(), Fault> {
        let chosen = self.select(switch, &order.selection);
        let instructions = Bytes(order.instructions.clone());
        match order.command {
            Command::Add => return self.add(switch, order, chosen.first().copied(), now_us),
            Command::Delete => {
                chosen.into_iter().for_each(|id| self.remove(id, Some(Removal::Deleted)))
            }
            Command::Modify => {
                let freed: usize =
                    chosen.iter().map(|id| self.all[id].stored.instructions.0.len()).sum();
                if self.bytes - freed + chosen.len() * instructions.0.len() > MAX_BYTES {
                    return Err(Fault::TABLE_FULL);
                }
                for id in chosen {
                    let old = &self.all[&id];
                    let stored =
                        StoredFlow { instructions: instructions.clone(), ..old.stored.clone() };
                    self.put(Some(id), Flow { stored, ..*old }, order.flags, now_us);
                }
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        switch: u64,
        order: &FlowMod,
        old: Option<RuleId>,
        now_us: u64,
    ) -> Result<(), Fault> {
        let &FlowMod {
            selection: Selection { table, strict, pattern, cookie, .. },
            idle_s,
            hard_s,
            flags,
            ..
        } = order;
        let (table, priority) = (table.unwrap_or_default(), strict.unwrap_or_default());
        if flags & FlowMod::CHECK_OVERLAP != 0 {
            self.work += self.all.len();
            let clashes = |other: &Flow| {
                (other.stored.switch, other.stored.table, other.stored.priority)
                    == (switch, table, priority)
                    && other.pattern.overlaps(&pattern)
            };
            if self.all.iter().any(|(&id, other)| Some(id) != old && clashes(other)) {
                return Err(Fault::OVERLAP);
            }
        }
        let mut stored = StoredFlow {
            switch,
            table,
            priority,
            pattern: Bytes::default(),
            instructions: Bytes(order.instructions.clone()),
            cookie,
            idle_s,
            hard_s,
            flags,
            added_us: now_us,
            retired: Count::default(),
        };
        pattern.write(&mut stored.pattern.0);
        let flow = Flow { stored, pattern, active_us: now_us };
        let freed = old.map_or(0, |id| self.all[&id].stored.size());
        if (old.is_none() && self.all.len() >= MAX_RULES)
            || self.bytes - freed + flow.stored.size() > MAX_BYTES
            || (self.masks.len() >= MAX_MASKS && !self.masks.contains_key(&flow.mask()))
        {
            return Err(Fault::TABLE_FULL);
        }
        self.put(old, flow, flags, now_us);
        Ok(())
    }

    pub fn has_idle_timeouts(&self) -> bool {
        self.timed.iter().any(|id| self.all[id].stored.idle_s > 0)
    }

    /// `may_idle` says that every clone has just given its counts.
    pub fn expire(&mut self, now_us: u64, may_idle: bool) {
        let due =
            self.timed.iter().filter_map(|&id| Some((id, self.all[&id].expiry(now_us, may_idle)?)));
        due.collect::<Vec<_>>().into_iter().for_each(|(id, why)| self.remove(id, Some(why)));
    }

    pub fn timeouts<'a>(
        &self,
        ids: impl IntoIterator<Item = &'a RuleId>,
    ) -> Vec<(RuleId, Timeout)> {
        ids.into_iter().filter_map(|id| Some((*id, self.all.get(id)?.stored.timeout()?))).collect()
    }

    /// Those of `ids` that exist, as a host gets them.
    pub fn encode<'a>(&self, ids: impl IntoIterator<Item = &'a RuleId>) -> Bytes {
        let mut out = Vec::new();
        for (&id, flow) in ids.into_iter().filter_map(|id| self.all.get_key_value(id)) {
            Rule::write(&mut out, id, &flow.stored);
        }
        Bytes(out)
    }
}
