//! One frame's way through the switches of its network (OpenFlow 1.3.5, section 5), from the port
//! that it came in by to every VM that gets it. A link is only a step to the next switch.

use arrayvec::ArrayVec;
use segue_api::Mac;
use segue_forwarder::graph::{DropReason, Packet};

use super::{
    classifier::Cache,
    fields,
    tables::{Classifiers, Peer, Port, Tables, Tally, note_traffic},
};
use crate::{
    drops,
    messages::{Bytes, Jack, PacketIn, RuleId},
    openflow::{Action, Field, Key, Rule, port},
};

/// The work that one frame may take, and what each thing costs of it. A search costs one for each
/// mask in its table.
const BUDGET: usize = 16_384;
const SWITCH_COST: usize = 128;
const ACTION_COST: usize = 4;
/// Keeping a copy of the frame costs one for each so many bytes.
const COPIED_BYTES: usize = 16;
/// There is one action of each kind in an action set.
const SET_LEN: usize = Field::ALL.len() + 3;

/// Where frames go when they leave the switches.
pub trait Exits {
    /// Whether a flood should include this VM.
    fn is_running(&self, vm: Mac) -> bool;

    /// The frame is about to change, and these VMs get it as it is.
    fn copy(&mut self, frame: &[u8], vms: &[Mac]);

    fn packet_in(&mut self, event: impl FnOnce() -> PacketIn);
}

/// What a worker keeps from one frame to the next, so as not to allocate.
pub struct Scratch {
    cache: Cache,
    /// After a pass, the VMs that get the frame as it then is.
    pub vms: Vec<Mac>,
    /// The frame as it came into each switch that has changed it and must give it back.
    saved: Vec<u8>,
}

impl Default for Scratch {
    fn default() -> Self {
        let vms = Vec::with_capacity(BUDGET / ACTION_COST);
        Self { cache: Cache::default(), vms, saved: Vec::with_capacity(1 << 16) }
    }
}

/// A frame in one switch.
struct Visit {
    from: Jack,
    table: u8,
    rule: Option<RuleId>,
    metadata: u64,
    /// Whoever sent it here goes on with it afterwards.
    must_restore: bool,
    saved_at: Option<usize>,
    /// It has changed since its key was read.
    is_changed: bool,
}

enum Stop {
    Affected,
    Failed(DropReason),
}

struct Pass<'a, E> {
    classifiers: &'a Classifiers,
    slots: &'a [Option<std::sync::Arc<Rule>>],
    tallies: &'a mut [Tally],
    ports: &'a mut [Port],
    /// Makes it a dry run, which has no effect but to find whether one of these rules would win.
    pending: Option<&'a Classifiers>,
    /// The port of the VM that sent the frame.
    sender: Option<usize>,
    scratch: &'a mut Scratch,
    exits: &'a mut E,
    spent: usize,
    has_matched: bool,
}

impl Tables {
    #[inline(always)]
    fn pass<'a, E>(
        &'a mut self,
        scratch: &'a mut Scratch,
        exits: &'a mut E,
        is_dry: bool,
    ) -> Pass<'a, E> {
        scratch.vms.clear();
        Pass {
            classifiers: &self.rules.classifiers,
            slots: &self.rules.slots,
            tallies: &mut self.rules.tallies,
            ports: &mut self.ports,
            pending: self.frozen.as_ref().filter(|_| is_dry),
            sender: None,
            scratch,
            exits,
            spent: 0,
            has_matched: false,
        }
    }

    /// Whether the frame must wait for the rules, or for the end of an update.
    #[inline]
    pub fn must_hold<M>(
        &mut self,
        frame: &mut Packet<M>,
        from: Mac,
        scratch: &mut Scratch,
        exits: &mut impl Exits,
    ) -> bool {
        !self.is_loaded
            || self.frozen.is_some()
                && self.by_mac.get(&from).copied().is_some_and(|port| {
                    matches!(
                        self.pass(scratch, exits, true).enter(frame, port, true),
                        Err(Stop::Affected)
                    )
                })
    }

    /// Takes a VM's frame through the switches. Returns why it is dropped, if nobody gets it; and
    /// as an error, why its way was cut short.
    #[inline]
    pub fn forward<M>(
        &mut self,
        frame: &mut Packet<M>,
        from: Mac,
        scratch: &mut Scratch,
        exits: &mut impl Exits,
    ) -> Result<DropReason, DropReason> {
        let port = self.by_mac.get(&from).copied();
        let mut pass = Pass { sender: port, ..self.pass(scratch, exits, false) };
        let outcome = pass.enter(frame, port.ok_or(drops::NO_SWITCH_PORT)?, false);
        pass.verdict(outcome)
    }

    /// The same for a packet-out.
    pub fn send<M>(
        &mut self,
        frame: &mut Packet<M>,
        (from, actions): (Jack, &[Action]),
        scratch: &mut Scratch,
        exits: &mut impl Exits,
    ) -> Result<DropReason, DropReason> {
        let mut pass = Pass { has_matched: true, ..self.pass(scratch, exits, false) };
        let outcome = pass.act(frame, actions, &mut Visit::new(from, false));
        pass.verdict(outcome)
    }
}

impl Visit {
    #[inline]
    fn new(from: Jack, must_restore: bool) -> Self {
        Self {
            from,
            table: 0,
            rule: None,
            metadata: 0,
            must_restore,
            saved_at: None,
            is_changed: true,
        }
    }
}

impl<E: Exits> Pass<'_, E> {
    fn verdict(&self, outcome: Result<(), Stop>) -> Result<DropReason, DropReason> {
        match outcome {
            Err(Stop::Failed(reason)) => Err(reason),
            _ => Ok(if self.has_matched { drops::RULE_DROP } else { drops::TABLE_MISS }),
        }
    }

    #[inline]
    fn spend(&mut self, cost: usize) -> Result<(), Stop> {
        self.spent += cost;
        if self.spent > BUDGET { Err(Stop::Failed(drops::SWITCH_LOOP)) } else { Ok(()) }
    }

    #[inline]
    fn enter<M>(
        &mut self,
        frame: &mut Packet<M>,
        port: usize,
        must_restore: bool,
    ) -> Result<(), Stop> {
        if self.pending.is_none() {
            self.ports[port].counts[0].note(frame.len());
        }
        self.switch(frame, self.ports[port].jack, must_restore)
    }

    fn switch<M>(
        &mut self,
        frame: &mut Packet<M>,
        from: Jack,
        must_restore: bool,
    ) -> Result<(), Stop> {
        let mut visit = Visit::new(from, must_restore);
        let outcome = self.spend(SWITCH_COST).and_then(|()| self.tables(frame, &mut visit));
        if let Some(start) = visit.saved_at {
            self.flush(frame);
            frame.copy_from(&self.scratch.saved[start..]).map_err(Stop::Failed)?;
            self.scratch.saved.truncate(start);
        }
        outcome
    }

    #[inline(always)]
    fn tables<M>(&mut self, frame: &mut Packet<M>, visit: &mut Visit) -> Result<(), Stop> {
        let (classifiers, slots, len) =
            (self.classifiers.of(visit.from.0), self.slots, frame.len());
        let (mut key, mut set) = (Key::ZERO, ArrayVec::<Action, SET_LEN>::new());
        loop {
            if std::mem::take(&mut visit.is_changed) {
                key = Key::ZERO;
                key.put(Field::InPort, &visit.from.1.to_be_bytes());
                fields::read(frame, &mut key);
            }
            key.put(Field::Metadata, &visit.metadata.to_be_bytes());
            let table = classifiers.get(usize::from(visit.table));
            self.spend(1 + table.map_or(0, |table| table.masks()))?;
            let slot = table.and_then(|table| table.find(&key, &mut self.scratch.cache));
            if let Some(Tally { count, sole_output: Some(number) }) =
                slot.map(|slot| &mut self.tallies[slot as usize])
                && self.pending.is_none()
                && set.is_empty()
            {
                count.note(len);
                self.has_matched = true;
                let to = Jack(visit.from.0, *number);
                return if to == visit.from { Ok(()) } else { self.output(frame, to) };
            }
            let found =
                slot.and_then(|slot| Some((slot as usize, slots[slot as usize].as_deref()?)));
            if let Some(pending) = self.pending {
                let table = pending.of(visit.from.0).get(usize::from(visit.table));
                let rival = table.and_then(|table| table.search(&key)).map(|rank| rank.priority);
                if rival.is_some() && rival >= found.map(|(_, rule)| rule.priority) {
                    return Err(Stop::Affected);
                }
            }
            self.has_matched = found.is_some();
            let Some((slot, Rule { id, instructions, .. })) = found else { return Ok(()) };
            if self.pending.is_none() {
                self.tallies[slot].count.note(len);
            }
            visit.rule = Some(*id);
            self.act(frame, &instructions.apply, visit)?;
            if instructions.clear {
                set.clear();
            }
            for &action in &instructions.write {
                self.spend(ACTION_COST)?;
                set.retain(|other| !other.is_like(action));
                set.push(action);
            }
            let [value, mask] = instructions.metadata;
            visit.metadata = visit.metadata & !mask | value & mask;
            match instructions.goto {
                Some(next) => visit.table = next,
                None if set.is_empty() => return Ok(()),
                None => break,
            }
        }
        set.sort_unstable();
        self.act(frame, &set, visit)
    }

    fn flush(&mut self, frame: &[u8]) {
        if !self.scratch.vms.is_empty() {
            self.exits.copy(frame, &self.scratch.vms);
            self.scratch.vms.clear();
        }
    }

    #[inline]
    fn act<M>(
        &mut self,
        frame: &mut Packet<M>,
        actions: &[Action],
        visit: &mut Visit,
    ) -> Result<(), Stop> {
        for &action in actions {
            self.spend(ACTION_COST)?;
            match action {
                Action::Output(number @ ..=port::MAX) if number == visit.from.1 => {}
                Action::Output(number @ ..=port::MAX) => {
                    self.output(frame, Jack(visit.from.0, number))?
                }
                Action::Output(reserved) => self.output_reserved(frame, reserved, visit)?,
                edit => self.edit(frame, edit, visit)?,
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn edit<M>(
        &mut self,
        frame: &mut Packet<M>,
        action: Action,
        visit: &mut Visit,
    ) -> Result<(), Stop> {
        if !self.scratch.vms.is_empty() {
            self.spend(frame.len() / COPIED_BYTES)?;
        }
        self.flush(frame);
        if visit.must_restore && visit.saved_at.is_none() {
            visit.saved_at = Some(self.scratch.saved.len());
            self.scratch.saved.extend_from_slice(frame);
        }
        visit.is_changed = true;
        match action {
            Action::Set(field, value) => fields::set(frame, field, &value),
            Action::PushVlan(kind) => fields::push_tag(frame, kind).map_err(Stop::Failed)?,
            Action::PopVlan => fields::pop_tag(frame),
            Action::Output(_) => {}
        }
        Ok(())
    }

    #[inline(never)]
    fn output_reserved<M>(
        &mut self,
        frame: &mut Packet<M>,
        number: u32,
        visit: &Visit,
    ) -> Result<(), Stop> {
        let &Visit { from, table, rule, metadata, .. } = visit;
        match number {
            port::IN_PORT => self.output(frame, from)?,
            port::TABLE => self.switch(frame, from, true)?,
            port::CONTROLLER if self.pending.is_some() => {}
            port::CONTROLLER => self.exits.packet_in(|| PacketIn {
                from,
                table,
                rule,
                metadata,
                frame: Bytes(frame.to_vec()),
            }),
            _ => {
                let first = self.ports.partition_point(|port| port.jack.0 < from.0);
                for index in first..self.ports.partition_point(|port| port.jack.0 <= from.0) {
                    self.spend(ACTION_COST)?;
                    let Port { jack, peer, .. } = self.ports[index];
                    if jack != from && !matches!(peer, Peer::Vm(vm) if !self.exits.is_running(vm)) {
                        self.transmit(frame, index)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// A port that does not exist swallows the frame.
    #[inline]
    fn output<M>(&mut self, frame: &mut Packet<M>, to: Jack) -> Result<(), Stop> {
        match self.ports.binary_search_by_key(&to, |port| port.jack) {
            Ok(index) => self.transmit(frame, index),
            Err(_) => Ok(()),
        }
    }

    #[inline]
    fn transmit<M>(&mut self, frame: &mut Packet<M>, port: usize) -> Result<(), Stop> {
        let is_real = self.pending.is_none();
        if is_real {
            self.ports[port].counts[1].note(frame.len());
        }
        match self.ports[port].peer {
            Peer::Link(other) => return self.enter(frame, other, true),
            Peer::Vm(vm) if is_real => self.scratch.vms.push(vm),
            Peer::Vm(_) => {}
        }
        if let Some(sender) = self.sender {
            note_traffic(self.ports, sender, port, frame.len() as u64);
        }
        Ok(())
    }
}
