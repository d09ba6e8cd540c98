//! Sends what is for no known VM along a configured route, or out through a gateway. If it may be
//! for a VM, the controller is also asked for that VM's location, so that later packets go there
//! directly.

use segue_agent::Outbox;
use segue_api::{GuestAddr, NetworkId, channel::ToController};
use segue_forwarder::{
    graph::{DropReason, Node},
    ip::{self, Flow},
    nodes::Unlocated,
    srv6::Millis,
    state::{Origin, Packet, PortId, WorkerState},
};

use crate::drops;

/// Addresses share these slots, which remember a question for `ASK_AGAIN_MS`.
const SLOTS: usize = 256;
const ASK_AGAIN_MS: u32 = 100;

pub struct ToGateway {
    outbox: Outbox,
    questions: u64,
    asked: [Option<(GuestAddr, Millis)>; SLOTS],
}

impl ToGateway {
    pub fn new(outbox: Outbox) -> Self {
        Self { outbox, questions: 0, asked: [None; SLOTS] }
    }

    /// Each guest has its own ration of questions, so one that scans keeps no other from asking.
    fn ask(&mut self, address: GuestAddr, sender: PortId, state: &mut WorkerState) {
        let (now, sum) = (state.millis, address.ip.octets().into_iter().fold(0, u8::wrapping_add));
        let slot = &mut self.asked[usize::from(sum)];
        if slot.is_none_or(|(asked, at)| asked != address || now.since(at) >= ASK_AGAIN_MS)
            && state.ports.get_mut(sender).is_some_and(|port| port.question_limit.take(now))
        {
            *slot = Some((address, now));
            self.questions += 1;
            self.outbox.offer(ToController::Follow { address });
        }
    }
}

impl Node<WorkerState> for ToGateway {
    const NAME: &'static str = "to-gateway";
    type Next = Unlocated;

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("locations-asked", self.questions)]
    }

    #[inline]
    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Unlocated, DropReason> {
        let meta = packet.meta();
        // The gateway would only send it here again.
        if meta.origin == Origin::Fabric {
            return Err(DropReason::NO_LOCATION);
        }
        let address = GuestAddr { network: meta.network, ip: ip::destination(packet) };
        let may_be_vm = address.network != NetworkId::DEFAULT
            || state.vm_prefixes.contains(address.ip)
            || state.gateways.all.is_empty();
        if may_be_vm && meta.origin == Origin::Guest {
            self.ask(address, meta.port, state);
        }
        // Only a gateway knows whether the address is a VM's, and an end marker follows that way.
        let hairpin = state.gateways.hairpin.filter(|_| may_be_vm);
        let outbound = || {
            let all = &state.gateways.all;
            let index = if all.len() > 1 { Flow::of(packet).pick(all.len()) } else { 0 };
            all.get(index).copied()
        };
        let policy = hairpin
            .or_else(|| state.static_route(address))
            .or_else(outbound)
            .ok_or(drops::NO_GATEWAY)?;
        packet.meta_mut().policy = Some(policy);
        Ok(Unlocated::Steer)
    }
}
