//! Whether this gateway is fit to be used: by the hosts, whose probes its workers answer, and by the
//! outside, to which its features announce it.

mod outside;
mod siblings;

use std::{collections::HashMap, io, net::IpAddr, time::Instant};

use segue_agent::{Context, Fitness, Outbox};
use segue_api::{Function, Locator, channel::Gateways};
use segue_forwarder::{
    commands,
    gateway_probe::{GatewayState, Grade, INTERVAL, Prober},
    state::WorkerState,
    worker::Workers,
};
use tokio::sync::watch;

use self::{outside::Routers, siblings::Siblings};

commands!(
    #[derive(Clone)]
    fn SetGatewayState(state: &mut WorkerState, new: GatewayState) {
        state.gateway_state = new;
    }

    /// Returns the packets to this node's SIDs, the grade of its routes, and its outside routers.
    #[derive(Clone)]
    fn Look(
        state: &mut WorkerState,
        is_backed: bool,
        has_heard: bool,
    ) -> (u64, Grade, Vec<IpAddr>) {
        state.is_backed = is_backed;
        if has_heard {
            state.set_time(Instant::now());
            state.absences.confirmed = Some(state.millis);
        }
        (state.sids.iter().map(|sid| sid.packets).sum(), state.fib.grade(), outside::of(state))
    }
);

pub struct Health {
    workers: Workers,
    fitness: watch::Sender<Fitness>,
    here: Locator,
    prober: Prober,
    siblings: Siblings,
    routers: Routers,
    /// Another gateway can do its work, and it is being drained.
    is_relieved: bool,
    is_stopping: bool,
    has_way_out: bool,
    gateway_state: GatewayState,
    trouble: Option<&'static str>,
    /// At the last round: the controller's messages, and the packets to this node's SIDs.
    heard: u64,
    traffic: u64,
    last_round: Instant,
    /// The routers that are to be probed once more, half way to the next round.
    halfway: Vec<IpAddr>,
}

impl Health {
    pub fn new(context: &Context, here: Locator, outside: String) -> io::Result<Self> {
        Ok(Self {
            workers: context.workers.clone(),
            fitness: context.fitness.clone(),
            here,
            prober: Prober::open()?,
            siblings: Siblings::default(),
            routers: Routers::open(outside)?,
            is_relieved: false,
            is_stopping: false,
            has_way_out: true,
            gateway_state: GatewayState::default(),
            trouble: None,
            heard: 0,
            traffic: 0,
            last_round: Instant::now(),
            halfway: Vec::new(),
        })
    }

    pub fn set_gateways(
        &mut self,
        Gateways { mut locators, is_relieved, is_covered, .. }: Gateways,
    ) {
        locators.retain(|&locator| locator != self.here);
        self.siblings.set(locators);
        (self.is_relieved, self.siblings.do_cover) = (is_relieved, is_covered);
        self.publish(self.gateway_state.is_connected);
    }

    pub fn stop(&mut self) {
        self.is_stopping = true;
        self.publish(self.gateway_state.is_connected);
    }

    /// It is not to be announced.
    fn is_withdrawn(&self) -> bool {
        (self.is_relieved && self.siblings.can_relieve())
            || self.is_stopping
            || self.siblings.handicap().is_some()
    }

    fn publish(&mut self, is_connected: bool) {
        let grade =
            if self.is_withdrawn() || !self.has_way_out { Grade::Closed } else { Grade::Open };
        let gateway_state = GatewayState {
            grade,
            is_connected,
            is_drained: self.is_relieved,
            tunnel_ends: self.fitness.borrow().own_tunnel_ends,
        };
        let is_withdrawn = self.is_withdrawn();
        self.fitness.send_if_modified(|it| {
            std::mem::replace(&mut it.is_withdrawn, is_withdrawn) != is_withdrawn
        });
        if std::mem::replace(&mut self.gateway_state, gateway_state) != gateway_state {
            self.workers.each(SetGatewayState(gateway_state));
        }
    }

    /// Waits for the next round, and does it. It is safe to cancel.
    pub async fn attend(&mut self, outbox: &Outbox) {
        // Hosts hear of a dead link only by their own next probe, so it must be found sooner.
        if !self.halfway.is_empty() {
            tokio::time::sleep_until((self.last_round + INTERVAL / 2).into()).await;
            self.has_way_out = self.routers.probe(&std::mem::take(&mut self.halfway));
            self.publish(outbox.is_connected());
        }
        tokio::time::sleep_until((self.last_round + INTERVAL).into()).await;
        self.last_round = Instant::now();
        let has_heard = std::mem::replace(&mut self.heard, outbox.heard()) != self.heard;
        let is_backed = self.siblings.has_way_out();
        let sights = self.workers.each(Look(is_backed, has_heard));
        let traffic = sights.iter().map(|(packets, ..)| packets).sum();
        let has_traffic = std::mem::replace(&mut self.traffic, traffic) != traffic;
        let (_, routes, routers) = sights.into_iter().next().unwrap_or_default();

        let (answers, sid): (HashMap<_, _>, _) =
            (self.prober.answers().collect(), |it: Locator| it.sid(Function::Fw).0);
        self.siblings.hear(|it| answers.get(&sid(it)).copied(), has_traffic, outbox.is_connected());
        self.siblings.all().for_each(|sibling| self.prober.ask(sid(sibling)));
        let has_siblings = self.siblings.all().next().is_some();
        self.halfway = if has_siblings { routers } else { Vec::new() };
        self.has_way_out = self.routers.probe(&self.halfway);

        let silence = (!self.has_way_out).then_some("its outside routers do not answer");
        let lack = match routes {
            Grade::Closed if has_siblings => Some("it has no route on its outside link"),
            Grade::Local if is_backed => Some("it has no route beyond its own segment"),
            _ => None,
        };
        self.complain(self.siblings.handicap().or(lack).or(silence));
        self.publish(outbox.is_connected());
        let dead = self.siblings.dead_tunnel_ends(GatewayState {
            grade: self.gateway_state.grade.max(routes),
            ..self.gateway_state
        });
        self.fitness.send_modify(|fitness| fitness.dead_tunnel_ends = dead);
    }

    fn complain(&mut self, trouble: Option<&'static str>) {
        match (std::mem::replace(&mut self.trouble, trouble) != trouble, trouble) {
            (true, Some(why)) => tracing::warn!("asking not to be used: {why}"),
            (true, None) => tracing::info!("fit to be used again"),
            (false, _) => {}
        }
    }
}
