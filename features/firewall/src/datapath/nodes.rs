//! The two nodes that apply a NIC's security groups. A host without such a NIC skips both.

use segue_api::security_groups::Direction;
use segue_forwarder::{
    graph::{DropReason, Target},
    ip,
    nodes::{FeatureNode, FeatureSource, Pipeline, Point, WithState},
    srv6::marker,
    state::{Batch, Origin, Packet, PortId, ROUTER_ADDRESS, ROUTER_IPV4, Resume, WorkerState},
};

use super::{Case, Firewall};
use crate::{
    rules::Policy,
    tracker::{Headers, Verdict, rule_of},
};

segue_forwarder::edges! {
    pub enum Next {
        Pass,
        /// The port's home worker decides.
        HandOff,
        /// A fragment that waits for the first of its packet.
        Early,
    }
}

pub fn add(pipeline: &mut Pipeline) {
    pipeline.add_state::<Firewall>();
    let (egress, onwards) = pipeline.insert(Point::Ingress, WithState::new(Egress::default()));
    let (ingress, to_port) = pipeline.insert(Point::PortEgress, WithState::new(Ingress::default()));
    let handoff = pipeline.handoff;
    for (node, onwards) in [(egress, onwards), (ingress, to_port)] {
        pipeline.builder.wire(node, |next| match next {
            Next::Pass => onwards,
            Next::HandOff => handoff,
            Next::Early => Target::DONE,
        });
    }
    pipeline.add_source(Fragments::<true>, egress.input);
    pipeline.add_source(Fragments::<false>, ingress.input);
}

/// What both nodes keep for one vector.
#[derive(Default)]
struct Judge {
    now: u32,
    /// By the packets' numbers in a trace.
    remarks: Vec<(u16, String)>,
}

impl Judge {
    #[inline]
    fn prepare(&mut self, firewall: &Firewall, state: &WorkerState) {
        self.now = firewall.clock.at(state.now);
        self.remarks.clear();
    }

    #[inline(always)]
    fn case<'a>(&self, id: u32, direction: Direction, packet: &'a Packet) -> Case<'a> {
        Case { id, direction, bytes: packet, whole_len: packet.whole_len(), now: self.now }
    }

    #[inline(always)]
    fn decide(
        &mut self,
        (id, direction): (u32, Direction),
        packet: &mut Packet,
        firewall: &mut Firewall,
        state: &WorkerState,
    ) -> Result<Next, DropReason> {
        let (trace, case) = (packet.meta().trace, self.case(id, direction, packet));
        let is_early = firewall.judge(
            &case,
            #[inline(always)]
            |policy, headers, verdict| {
                if trace != 0 {
                    self.remarks.push((trace, explain(policy, headers, verdict)));
                }
            },
        )?;
        if !is_early {
            return Ok(Next::Pass);
        }
        state.deferred.complete(packet);
        firewall.keep(&self.case(id, direction, packet), *packet.meta()).map(|()| Next::Early)
    }

    fn remark(&mut self, packet: &Packet) -> Option<String> {
        let index = self.remarks.iter().position(|(trace, _)| *trace == packet.meta().trace)?;
        Some(self.remarks.swap_remove(index).1)
    }
}

#[cold]
fn explain(policy: &Policy, headers: &Headers<'_>, verdict: Verdict<'_>) -> String {
    match verdict {
        Verdict::Allowed(rule) => format!("new, by {rule}"),
        Verdict::Tracked(opened) => match rule_of(policy, headers, opened) {
            Some(rule) => format!("in a connection, by {rule}"),
            None => "in a connection".into(),
        },
        Verdict::Related => "an error about a connection".into(),
        Verdict::Fragment => "its first fragment has passed".into(),
        Verdict::Early => "it waits for its first fragment".into(),
    }
}

/// For what a guest sends.
#[derive(Default)]
struct Egress(Judge);

impl FeatureNode for Egress {
    const NAME: &'static str = "groups-egress";
    const HEADERS_ONLY: bool = true;
    type Feature = Firewall;
    type Next = Next;

    #[inline]
    fn bypass(firewall: &Firewall) -> Option<Next> {
        firewall.nics.is_empty().then_some(Next::Pass)
    }

    #[inline]
    fn prepare(&mut self, _packets: &[Packet], firewall: &mut Firewall, state: &WorkerState) {
        self.0.prepare(firewall, state);
    }

    fn remark(&mut self, packet: &Packet) -> Option<String> {
        self.0.remark(packet)
    }

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        firewall: &mut Firewall,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let port = packet.meta().port;
        let is_handed = packet.meta().resume == Resume::Ingress;
        let Some(id) = state.ports.get(port).and_then(|port| port.filter) else {
            return if is_handed { unfiltered(port, firewall, state) } else { Ok(Next::Pass) };
        };
        let home = port.home(state.workers.size());
        if home != state.workers.me {
            firewall.nic(id).into_iter().for_each(|nic| nic.in_flight += 1);
            packet.meta_mut().hand_to(home, Resume::Ingress);
            return Ok(Next::HandOff);
        }
        if is_handed {
            firewall.nic(id).into_iter().for_each(|nic| nic.in_flight -= 1);
        }
        self.0.decide((id, Direction::Egress), packet, firewall, state)
    }
}

/// Another worker has heard of the NIC's first group before this one, or of the end of its last after it.
#[cold]
fn unfiltered(
    port: PortId,
    firewall: &mut Firewall,
    state: &WorkerState,
) -> Result<Next, DropReason> {
    let name = &state.ports.get(port).ok_or(DropReason::NO_LOCATION)?.vm.name;
    firewall
        .nics
        .iter_mut()
        .flatten()
        .filter(|nic| nic.name == *name)
        .for_each(|nic| nic.in_flight -= 1);
    Ok(Next::Pass)
}

/// For what a guest is to get. It runs on the port's home worker.
#[derive(Default)]
struct Ingress(Judge);

impl FeatureNode for Ingress {
    const NAME: &'static str = "groups-ingress";
    const HEADERS_ONLY: bool = true;
    type Feature = Firewall;
    type Next = Next;

    #[inline]
    fn bypass(firewall: &Firewall) -> Option<Next> {
        Egress::bypass(firewall)
    }

    #[inline]
    fn prepare(&mut self, _packets: &[Packet], firewall: &mut Firewall, state: &WorkerState) {
        self.0.prepare(firewall, state);
    }

    fn remark(&mut self, packet: &Packet) -> Option<String> {
        self.0.remark(packet)
    }

    #[inline(always)]
    fn process(
        &mut self,
        packet: &mut Packet,
        firewall: &mut Firewall,
        state: &mut WorkerState,
    ) -> Result<Next, DropReason> {
        let Some(port) = state.ports.get_mut(packet.meta().port) else { return Ok(Next::Pass) };
        let Some(id) = port.filter else { return Ok(Next::Pass) };
        let (is_due, is_relaying) = (port.delivers_at_once(), port.is_relaying());
        if packet.meta().origin == Origin::Local && is_own_error(packet, state) {
            return Ok(Next::Pass);
        }
        if !is_due {
            // A packet that is relayed is for the VM's other host to decide on.
            if !is_relaying && marker::token(packet).is_none() {
                firewall.foresee(self.0.case(id, Direction::Ingress, packet))?;
            }
            let trace = packet.meta().trace;
            self.0.remarks.extend(
                (trace != 0).then(|| (trace, "decided when it leaves the port's queue".into())),
            );
            return Ok(Next::Pass);
        }

        self.0.decide((id, Direction::Ingress), packet, firewall, state)
    }
}

/// This host refuses some packets, such as those that are too big, before they can open a connection.
#[cold]
fn is_own_error(packet: &[u8], state: &WorkerState) -> bool {
    let own = [state.settings.address, ROUTER_ADDRESS, ROUTER_IPV4.to_ipv6_mapped()];
    own.contains(&ip::source(packet))
        && Headers::read(packet, packet.len(), Direction::Ingress).is_some_and(|it| it.is_error())
}

struct Fragments<const FROM_GUEST: bool>;

impl<const FROM_GUEST: bool> FeatureSource for Fragments<FROM_GUEST> {
    const NAME: &'static str = if FROM_GUEST { "egress-fragments" } else { "ingress-fragments" };
    type Feature = Firewall;

    #[inline]
    fn is_due(firewall: &Firewall) -> bool {
        firewall.early.len() > 0
    }

    fn poll(&mut self, batch: &mut Batch<'_>, firewall: &mut Firewall, state: &mut WorkerState) {
        firewall.push_fragments(Direction::BOTH[usize::from(FROM_GUEST)], batch, state);
    }
}
