//! Keeping the workers' clones of switched networks as the controller says.
//!
//! Workers are clones of each other too, so each phase of an update is in force on all of them
//! before it is acknowledged.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use segue_agent::{Context, Effect, Feature, NodeConfig, Outbox, Service, Stage, Update};
use segue_api::{
    NetworkId,
    channel::{FeatureMessage, Hello, Replica, ToForwarder},
    config::{ConfigError, ConfigFile},
};
use segue_forwarder::{
    nodes::Pipeline,
    state::Packet,
    worker::{Workers, commands::GetShortfall},
};
use tokio::{sync::mpsc, time::sleep_until};

use crate::{
    datapath::{
        Change, Rules,
        commands::{
            Commit, Freeze, GetCounts, IsDrained, Lapse, Load, PacketOut, Remove, ReportTo, Thaw,
            Wire,
        },
    },
    lapses::Lapses,
    messages::{
        Bytes, CLONES, CloneOrder, CloneReport, Counts, FromHost, PacketIn, RuleId, Timeout,
        ToHost, Wiring,
    },
    openflow::{Action, Rule, ensemble::MAX_RULES},
};

/// How long an answer waits for held frames to leave.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(250);
/// How long frames are held for an update when the controller has gone. It waits as long for a host.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(250);
const MAX_PACKET_INS: usize = 8192;

/// The feature's part of a host.
pub struct Clones {
    workers: Workers,
    outbox: Outbox,
    networks: HashSet<NetworkId>,
    last_tick: Instant,
    packet_ins: mpsc::Receiver<(NetworkId, PacketIn)>,
    /// Names the run of each clone's counters.
    instances: HashMap<NetworkId, u64>,
    /// A predecessor's, until its tables have been read.
    saved_instances: HashMap<NetworkId, u64>,
    /// What the workers have, in the form of the orders that gave it.
    told: HashMap<NetworkId, Told>,
}

#[derive(Default)]
struct Told {
    wiring: Wiring,
    rules: Option<Bytes>,
    /// What has changed since those were given.
    changes: HashMap<RuleId, Option<Box<[u8]>>>,
    frozen: Option<Frozen>,
    lapses: Lapses,
}

#[derive(Clone)]
struct Frozen {
    rules: Bytes,
    removed: Vec<RuleId>,
    timeouts: Vec<(RuleId, Timeout)>,
    since: Instant,
}

fn parse(rules: &Bytes) -> anyhow::Result<Vec<Arc<Rule>>> {
    let parsed = Rule::read_all(&rules.0).map(|rule| rule.map(Arc::new));
    parsed.collect::<Result<_, _>>().map_err(|fault| anyhow!("a rule is not understood: {fault:?}"))
}

impl Told {
    fn rules(&self) -> Option<Bytes> {
        let kept = Rule::split_all(&self.rules.as_ref()?.0)
            .filter(|(id, _)| !self.changes.contains_key(id));
        let changed = self.changes.values().flatten().map(Box::as_ref);
        Some(Bytes(kept.map(|(_, bytes)| bytes).chain(changed).collect::<Vec<_>>().concat()))
    }

    fn commit(&mut self) {
        let Some(Frozen { rules, removed, timeouts, .. }) = self.frozen.take() else { return };
        let changed = Rule::split_all(&rules.0).map(|(id, _)| id).chain(removed.iter().copied());
        self.lapses.change(changed, timeouts);
        self.changes.extend(removed.into_iter().map(|id| (id, None)));
        self.changes.extend(Rule::split_all(&rules.0).map(|(id, bytes)| (id, Some(bytes.into()))));
        if self.changes.len() > MAX_RULES {
            (self.rules, self.changes) = (self.rules(), HashMap::new());
        }
    }
}

impl Clones {
    /// Returns the answer, if the order has one.
    pub fn obey(
        &mut self,
        network: NetworkId,
        serial: u64,
        order: CloneOrder,
    ) -> anyhow::Result<Option<CloneReport>> {
        let fresh = || RandomState::new().hash_one(network) | 1;
        let instance = *self.instances.entry(network).or_insert_with(fresh);
        let (workers, told) = (&self.workers, self.told.entry(network).or_default());
        let counts = match order {
            CloneOrder::Wire(wiring) => {
                told.wiring = wiring.clone();
                workers.each(Wire(network, wiring));
                return Ok(None);
            }
            CloneOrder::Send { from, actions, frame } => {
                let actions =
                    Action::read_list(&actions.0, None).map_err(|it| anyhow!("{it:?}"))?;
                let mut packet = Packet::default();
                anyhow::ensure!(
                    frame.0.len() >= 14 && packet.copy_from(&frame.0).is_ok(),
                    "no frame"
                );
                workers.first().run(PacketOut((network, from), actions, packet));
                return Ok(None);
            }
            CloneOrder::Load { rules, timeouts } => {
                told.lapses = Lapses::new(timeouts);
                // A new controller has yet to remove those whose end has come meanwhile.
                let over =
                    told.lapses.take_due(Vec::new, Instant::now(), segue_api::unix_micros() / 1000);
                load(workers, network, Rules::new(parse(&rules)?), &over);
                if told.rules.is_none() {
                    warn_of_small_uplinks(workers);
                }
                (told.rules, told.changes, told.frozen) = (Some(rules), HashMap::new(), None);
                Vec::new()
            }
            CloneOrder::Freeze { rules, removed, timeouts } => {
                let change = Arc::new(Change { rules: parse(&rules)?, removed: removed.clone() });
                if told
                    .frozen
                    .replace(Frozen { rules, removed, timeouts, since: Instant::now() })
                    .is_some()
                {
                    told.rules = None;
                }
                workers.each(Freeze(network, change));
                Vec::new()
            }
            CloneOrder::Commit => {
                told.commit();
                let counts = workers.each(Commit(network));
                await_drain(workers, network);
                counts
            }
            CloneOrder::Count { traffic } => workers.each(GetCounts(network, traffic)),
            CloneOrder::Remove => self.remove(network),
        };
        Ok(Some(CloneReport::Done { serial, instance, counts: Counts::sum(counts) }))
    }

    /// Does what cannot wait for a controller that is away. The next one loads all rules anew.
    pub fn stand_in(&mut self, now: Instant) {
        for (&network, Told { frozen, lapses, .. }) in &mut self.told {
            let counts = || {
                let each = self.workers.each(GetCounts(network, false));
                Counts::sum(each).rules
            };
            let due = lapses.take_due(counts, now, segue_api::unix_micros() / 1000);
            if !due.is_empty() {
                self.workers.each(Lapse(network, due));
            }
            if frozen.as_ref().is_some_and(|frozen| now - frozen.since > FREEZE_TIMEOUT) {
                self.workers.each(Thaw(network));
            }
        }
    }

    fn remove(&mut self, network: NetworkId) -> Vec<Counts> {
        self.told.remove(&network);
        self.instances.remove(&network);
        await_drain(&self.workers, network);
        let tables = self.workers.each(Remove(network));
        tables.iter().flatten().map(|tables| tables.counts(false)).collect()
    }

    /// The orders that would bring a new process to where this one is.
    fn orders(&self) -> impl Iterator<Item = (NetworkId, CloneOrder)> {
        self.told.iter().flat_map(|(&network, told @ Told { wiring, frozen, .. })| {
            let load = told
                .rules()
                .map(|rules| CloneOrder::Load { rules, timeouts: told.lapses.timeouts() });
            let freeze = frozen.clone().map(|Frozen { rules, removed, timeouts, .. }| {
                CloneOrder::Freeze { rules, removed, timeouts }
            });
            let orders = [CloneOrder::Wire(wiring.clone())].into_iter().chain(load).chain(freeze);
            orders.map(move |order| (network, order))
        })
    }
}

impl Feature for Clones {
    fn load(_file: &ConfigFile, _node: &mut NodeConfig) -> Result<(), ConfigError> {
        Ok(())
    }

    fn add_nodes(pipeline: &mut Pipeline) {
        crate::nodes::add(pipeline);
    }
}

impl Service for Clones {
    const NAME: &str = "switch";
    type Settings = ();
    type SavedState = HashMap<NetworkId, u64>;

    fn start(Context { workers, outbox, .. }: &Context, (): ()) -> anyhow::Result<Self> {
        let (sender, packet_ins) = mpsc::channel(MAX_PACKET_INS);
        workers.each(ReportTo(sender));
        let (networks, instances, saved_instances, told) = Default::default();
        Ok(Self {
            workers: workers.clone(),
            outbox: outbox.clone(),
            networks,
            last_tick: Instant::now(),
            packet_ins,
            instances,
            saved_instances,
            told,
        })
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        if let Update::Networks(networks) = update {
            let old = std::mem::replace(
                &mut self.networks,
                networks.iter().map(|network| network.id).collect(),
            );
            for gone in &old - &self.networks {
                self.remove(gone);
            }
        }
        Ok(())
    }

    fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Option<Effect>> {
        let Some(ToHost::Clone { network, serial, order }) = message.read().transpose()? else {
            return Ok(None);
        };
        let effect = if order.lasts() { Effect::Lasting } else { Effect::Passing };
        // Stored tables may still have orders for a network that is gone.
        if self.networks.contains(&network)
            && let Some(report) = self.obey(network, serial, order)?
        {
            self.outbox.send(FromHost::Clone { network, report });
        }
        Ok(Some(effect))
    }

    fn restate(&self) -> Vec<ToForwarder> {
        self.orders()
            .map(|(network, order)| ToHost::Clone { network, serial: 0, order }.into())
            .collect()
    }

    fn greet(&self, hello: &mut Hello, _replica: &Replica) {
        hello.features.set(CLONES, Vec::from_iter(self.told.keys()));
    }

    async fn attend(&mut self) {
        tokio::select! {
            Some((network, event)) = self.packet_ins.recv() => {
                self.outbox.send(FromHost::Clone { network, report: CloneReport::PacketIn(event) });
            }
            () = sleep_until((self.last_tick + TICK).into()), if !self.told.is_empty() => {
                self.last_tick = Instant::now();
                if !self.outbox.is_connected() {
                    self.stand_in(self.last_tick);
                }
            }
        }
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        if stage == Stage::Reopen {
            self.instances = std::mem::take(&mut self.saved_instances);
        }
        Ok(())
    }

    fn save(&mut self) -> anyhow::Result<Self::SavedState> {
        Ok(self.instances.clone())
    }

    fn restore(&mut self, saved: Self::SavedState) -> anyhow::Result<()> {
        self.saved_instances = saved;
        Ok(())
    }
}

fn load(workers: &Workers, network: NetworkId, rules: Rules, over: &[RuleId]) {
    for (worker, rules) in workers.iter().zip(std::iter::repeat_n(rules, workers.iter().len())) {
        worker.run(Load(network, rules, over.to_vec()));
    }
    await_drain(workers, network);
}

/// Waits until the frames that an update held have left, or each further update could hold them anew.
fn await_drain(workers: &Workers, network: NetworkId) {
    let start = Instant::now();
    for worker in workers.iter() {
        while !worker.run(IsDrained(network)) && start.elapsed() < DRAIN_TIMEOUT {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

fn warn_of_small_uplinks(workers: &Workers) {
    if let missing @ 1.. = workers.first().run(GetShortfall) {
        tracing::warn!("switched networks drop long frames; raise the uplinks' MTU by {missing}");
    }
}
