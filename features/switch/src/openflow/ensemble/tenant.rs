//! The OpenFlow connections to a network's switches. Each is to one switch, and no message names
//! another.

use super::{BUDGET, Ensemble, MAX_RULES, Sending, Step, flows::WORK_BYTES};
use crate::{
    messages::{Bytes, CloneOrder, Count, Jack, PacketIn},
    openflow::{
        Rule,
        wire::{self, Fault, Request, kind, part, reply},
    },
};

/// A connection is not read while this many of its requests wait.
const MAX_WAITING: usize = 1024;
/// Nor is any, while so many bytes of the network's do.
const MAX_WAITING_BYTES: usize = 8 << 20;
/// What a request costs of a tenant's budget: 100,000 flow-mods a second, or 10,000 others.
const FLOW_MOD_COST: usize = 100;
const OTHER_COST: usize = 2000;
/// Packet-outs share a host's link with everything else, so only this much of them is on its way.
const MAX_UNANSWERED_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

pub(super) struct Connection {
    pub switch: u64,
    is_dialled: bool,
    is_greeted: bool,
    is_closed: bool,
    /// As in Open vSwitch, a connection that was accepted gets events once it has set this.
    miss_send_len: u16,
    waiting: usize,
}

pub(super) struct Job {
    from: ConnectionId,
    switch: u64,
    message: Vec<u8>,
    request: Result<(u32, Request), Fault>,
}

impl Ensemble {
    /// `is_dialled` is for the connection to the tenant's controller. False if there is no such switch.
    pub fn connect(&mut self, id: ConnectionId, switch: u64, is_dialled: bool) -> bool {
        let exists = self.switches.contains_key(&switch);
        if exists {
            let (miss_send_len, [is_greeted, is_closed]) =
                (128 * u16::from(is_dialled), [false; 2]);
            let new =
                Connection { switch, is_dialled, is_greeted, is_closed, miss_send_len, waiting: 0 };
            self.connections.insert(id, new);
            self.send(id, reply::hello());
        }
        exists
    }

    /// What it has asked for is still done.
    pub fn disconnect(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
    }

    pub(super) fn hang_up(&mut self, id: ConnectionId) {
        self.connections.entry(id).and_modify(|connection| connection.is_closed = true);
        self.output.messages.push((id, Sending::HangUp));
    }

    pub fn is_controlled(&self, switch: u64) -> bool {
        self.connections.values().any(|it| it.switch == switch && it.is_dialled && it.is_greeted)
    }

    /// Whether the connection may be read. The requests of those that have ended count for all.
    pub fn has_room_for(&self, id: ConnectionId) -> bool {
        let own = self.connections.get(&id).map_or(0, |connection| connection.waiting);
        own < MAX_WAITING
            && self.jobs.len() < 8 * MAX_WAITING
            && self.job_bytes < MAX_WAITING_BYTES
            && self.flows.work < BUDGET
    }

    /// `message` has the length that its header gives.
    pub fn receive_from_tenant(&mut self, from: ConnectionId, message: Vec<u8>) {
        let Some(connection) = self.connections.get_mut(&from).filter(|it| !it.is_closed) else {
            return;
        };
        match (Request::read(&message), connection.is_greeted) {
            (Ok((_, Request::Hello(true))), false) => connection.is_greeted = true,
            (_, false) => {
                self.send(from, reply::error(Fault::INCOMPATIBLE, &message));
                self.hang_up(from);
            }
            (Ok((_, Request::Hello(_) | Request::Ignored)), _) => {}
            (Ok((xid, Request::Echo(body))), _) => {
                self.send(from, wire::message(kind::ECHO_REPLY, xid, &body))
            }
            (request, _) => {
                connection.waiting += 1;
                self.job_bytes += message.len();
                let switch = connection.switch;
                return self.jobs.push_back(Job { from, switch, message, request });
            }
        }
        self.flows.work += OTHER_COST + message.len() / WORK_BYTES;
    }

    fn send(&mut self, to: ConnectionId, bytes: Vec<u8>) {
        self.flows.work += bytes.len() / WORK_BYTES;
        self.output.messages.push((to, Sending::Bytes(bytes)));
    }

    pub(super) fn announce(&mut self, switch: u64, event: impl Fn() -> Sending) {
        let hears = |it: &Connection| it.is_greeted && (it.is_dialled || it.miss_send_len > 0);
        let audience = self.connections.iter().filter(|(_, it)| it.switch == switch && hears(it));
        self.output.messages.extend(audience.map(|(&id, _)| (id, event())));
    }

    pub(super) fn packet_in(&mut self, event: &PacketIn) {
        let departed = |id| self.flows.departed.get(&id).map(|(flow, _)| flow);
        let flow = event.rule.and_then(|id| self.flows.all.get(&id).or(departed(id)));
        let (cookie, is_miss) =
            flow.map_or((u64::MAX, false), |it| (it.stored.cookie, it.is_table_miss()));
        let message = reply::packet_in(event, cookie, is_miss);
        self.announce(event.from.0, || Sending::PacketIn(message.clone()));
    }

    fn next_job(&mut self) -> Option<Job> {
        let job = self.jobs.pop_front()?;
        self.job_bytes -= job.message.len();
        self.connections.entry(job.from).and_modify(|connection| connection.waiting -= 1);
        Some(job)
    }

    /// False if there is no job, or if the next must wait until the changes so far are in force.
    pub(super) fn serve_next(&mut self) -> bool {
        match self.jobs.front().map(|job| job.request.as_ref().map(|(_, request)| request)) {
            Some(Ok(Request::FlowMod(_)) | Err(_)) => self.flows.work += FLOW_MOD_COST,
            None => return false,
            _ if !self.flows.unsent.is_empty() || self.is_storing() => return false,
            Some(Ok(Request::PacketOut { .. })) if self.unanswered_bytes > MAX_UNANSWERED_BYTES => {
                // With nothing frozen this changes no rule, and is answered once the frames have left.
                self.commit();
                return true;
            }
            Some(Ok(Request::Flows { .. } | Request::PortCounts(_))) => {
                self.flows.work += OTHER_COST + self.flows.all.len();
                self.begin(Step::Count, CloneOrder::Count { traffic: false });
                return true;
            }
            Some(Ok(_)) => self.flows.work += OTHER_COST,
        }
        self.serve_first();
        true
    }

    /// Serves the first job, by the counts that there are.
    pub(super) fn serve_first(&mut self) {
        let Some(Job { from, switch, message, request }) = self.next_job() else { return };
        if self.switches.contains_key(&switch) {
            match request.and_then(|(xid, request)| self.answer(from, switch, xid, request)) {
                Ok(None) => {}
                Ok(Some(answer)) => self.send(from, answer),
                Err(fault) => self.send(from, reply::error(fault, &message)),
            }
        }
    }

    fn answer(
        &mut self,
        from: ConnectionId,
        switch: u64,
        xid: u32,
        request: Request,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let (now_us, connection) = (self.now_us, self.connections.get_mut(&from));
        Ok(match request {
            Request::FlowMod(order) => self.flows.change(switch, &order, now_us).map(|()| None)?,
            Request::PacketOut { in_port, actions, frame } => {
                self.unanswered_bytes += actions.len() + frame.len();
                let (from, actions, frame) = (Jack(switch, in_port), Bytes(actions), Bytes(frame));
                // Always the first, so that packet-outs keep their order.
                let host = self.clones.iter().find(|(_, clone)| clone.is_loaded);
                let order = CloneOrder::Send { from, actions, frame };
                self.output.orders.extend(host.map(|(host, _)| (host.clone(), 0, order)));
                None
            }
            Request::SetConfig { miss_send_len } => {
                connection.into_iter().for_each(|it| it.miss_send_len = miss_send_len);
                None
            }
            Request::Hello(_) | Request::Echo(_) | Request::Ignored => None,
            // Nobody is left to read a long answer.
            _ if connection.is_none() => None,
            Request::GetConfig => connection.map(|it| reply::config(xid, it.miss_send_len)),
            Request::Features => Some(reply::features(xid, switch)),
            Request::Barrier => Some(wire::message(kind::BARRIER_REPLY, xid, &[])),
            Request::Description => Some(reply::description(xid, &self.switches[&switch])),
            Request::Ports => Some(reply::multipart(xid, part::PORTS, self.describe_ports(switch))),
            Request::TableFeatures => {
                let all = (0..Rule::TABLES).map(|it| reply::table_features(it, MAX_RULES as u32));
                Some(reply::multipart(xid, part::TABLE_FEATURES, all))
            }
            Request::PortCounts(only) => match self.count_ports(switch, only) {
                none if none.is_empty() && only.is_some() => return Err(Fault::PORT),
                entries => Some(reply::multipart(xid, part::PORT_COUNTS, entries)),
            },
            Request::Flows { selection, aggregate } => {
                let ids = self.flows.select(switch, &selection);
                let flows = ids.iter().map(|id| (&self.flows.all[id].stored, id));
                let counted = flows.map(|(flow, &id)| (flow, self.count_of(id, flow)));
                Some(if aggregate {
                    let mut sum = Count::default();
                    counted.for_each(|(_, count)| sum.add(count));
                    reply::multipart(
                        xid,
                        part::AGGREGATE,
                        [reply::aggregate(sum, ids.len() as u32)],
                    )
                } else {
                    let entries = counted.map(|(flow, count)| reply::flow(flow, count, now_us));
                    reply::multipart(xid, part::FLOWS, entries)
                })
            }
        })
    }
}
