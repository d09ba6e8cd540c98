//! Keeping a node's part in the virtual routers as the controller says: data planes, attachments, and
//! the way from a guest to its data plane.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use segue_agent::Outbox;
use segue_api::{Locator, channel::Revision};
use segue_forwarder::{
    handover::Blob,
    state::Settings,
    worker::{
        Workers,
        commands::{GetSettings, GetShortfall},
    },
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{
    FibAgent, Heard, Usage,
    commands::{Apply, Configure, GetUsages, Inject, Install, SetFibAgent},
    fib_agent::Snapshot,
    sockets::Sockets,
    twin::Twin,
};
use crate::messages::{
    Far, FromNode, RouterId, RouterState, RouterView, ToNode, Twinning, WireEnd,
};

const TICK: Duration = Duration::from_secs(1);
/// The frames that may wait for the FIB agents.
const MAX_HEARD: usize = 8192;
/// A worker makes about this many changes between two vectors.
const BATCH: usize = 1024;

/// A router that this node has a part in.
pub(super) struct Part {
    pub view: RouterView,
    pub fib_agent: Option<FibAgent>,
    pub twin: Option<Twin>,
    /// The bytes that it had forwarded at the last tick, and its recent peak in bits a second.
    bytes: u64,
    peak: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SavedState {
    planes: Vec<DataPlane>,
    sockets: Vec<super::sockets::SavedState>,
}

#[derive(Serialize, Deserialize)]
struct DataPlane {
    id: RouterId,
    snapshot: Snapshot,
    routes: Blob,
}

pub(super) struct State {
    pub workers: Workers,
    pub parts: BTreeMap<RouterId, Part>,
    settings: Settings,
    /// By how much the uplinks' MTU is too small.
    shortfall: usize,
    sockets: Sockets,
    /// What they were like at the last tick.
    attached: BTreeMap<(RouterId, u16), Option<usize>>,
    outbox: Outbox,
    /// The controller's last word, and the last report on it.
    told: (Revision, Vec<RouterView>),
    reported: Option<FromNode>,
    /// It changes nothing, for another process may have a copy of it.
    is_suspended: bool,
}

#[derive(Clone)]
pub struct Routers(Arc<Mutex<State>>);

impl Routers {
    /// It does nothing until it is told to [`proceed`](Self::proceed).
    pub fn start(workers: Workers, outbox: Outbox) -> Self {
        let (sender, heard) = mpsc::channel(MAX_HEARD);
        workers.each(SetFibAgent(sender));
        let (settings, shortfall) =
            (workers.first().run(GetSettings), workers.first().run(GetShortfall));
        let (parts, sockets, told, reported) = Default::default();
        let state = State {
            workers,
            parts,
            settings,
            shortfall,
            sockets,
            attached: BTreeMap::new(),
            outbox,
            told,
            reported,
            is_suspended: true,
        };
        let routers = Self(Arc::new(Mutex::new(state)));
        tokio::spawn(routers.clone().attend(heard));
        routers
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, revision: Revision, views: Vec<RouterView>) {
        let mut state = self.lock();
        (state.told, state.reported) = ((revision, views), None);
        if !state.is_suspended {
            state.enact(self, false);
            state.report();
        }
    }

    /// None if the node has a part in no router.
    pub fn restate(&self) -> Option<ToNode> {
        let (revision, routers) = self.lock().told.clone();
        (!routers.is_empty()).then_some(ToNode::Routers { revision, routers })
    }

    /// Puts the stored tables in force, with what a predecessor had.
    pub fn reopen(&self, SavedState { planes, sockets }: SavedState) -> anyhow::Result<()> {
        let mut state = self.lock();
        state.sockets.restore(sockets);
        state.enact(self, true);
        for DataPlane { id, snapshot, routes } in planes {
            if let Some(mac) = state.parts.get(&id).map(|part| part.view.mac) {
                state.install(id, FibAgent::restore(mac, snapshot, &routes.0, Instant::now())?);
            }
        }
        Ok(())
    }

    /// The router whose two data planes are connected, or about to be. A successor would break that.
    pub fn moving(&self) -> Option<segue_api::Name> {
        let is_live = |twin: &Twin| !matches!(twin.state, Some(Twinning::Broken { .. }));
        let state = self.lock();
        let part = state.parts.values().find(|part| part.twin.as_ref().is_some_and(is_live));
        part.map(|part| part.view.name.clone())
    }

    pub fn proceed(&self) {
        self.lock().is_suspended = false;
    }

    /// FRR repeats what is not acknowledged from now on.
    pub fn suspend(&self) -> SavedState {
        let mut state = self.lock();
        state.is_suspended = true;
        let planes = state.parts.iter().filter_map(|(&id, part)| {
            let (snapshot, routes) = part.fib_agent.as_ref()?.snapshot();
            Some(DataPlane { id, snapshot, routes: Blob(Arc::new(routes)) })
        });
        SavedState { planes: planes.collect(), sockets: state.sockets.save() }
    }

    async fn attend(self, mut heard: mpsc::Receiver<Heard>) {
        let (mut frames, mut ticks) = (Vec::new(), tokio::time::interval(TICK));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let is_tick = tokio::select! {
                _ = heard.recv_many(&mut frames, 64) => false,
                _ = ticks.tick() => true,
            };
            let (mut state, frames) = (self.lock(), std::mem::take(&mut frames));
            if !state.is_suspended && !state.parts.is_empty() {
                frames
                    .iter()
                    .for_each(|(id, interface, frame)| state.hear(*id, *interface, frame, false));
                frames.iter().for_each(|&(id, ..)| state.flush(id));
                if is_tick {
                    state.tick();
                }
            }
        }
    }
}

impl State {
    /// A move that `is_old` began before this process did, so its connection is gone.
    fn enact(&mut self, routers: &Routers, is_old: bool) {
        let (here, mut old) = (self.settings.locator, std::mem::take(&mut self.parts));
        let mut fresh = Vec::new();
        for view in self.told.1.clone() {
            let new =
                || Part { view: view.clone(), fib_agent: None, twin: None, bytes: 0, peak: 0.0 };
            let mut part = old.remove(&view.id).unwrap_or_else(new);
            let is_second = view.second.is_some_and(|(host, _)| host == here);
            let twin = view.second.filter(|_| is_second || view.home == here).map(|(_, id)| id);
            if part.twin.as_ref().map(|twin| twin.id) != twin {
                let state = is_old
                    .then(|| Twinning::Broken { error: "its daemon has started again".into() });
                part.twin = twin.map(|id| Twin { id, state, outgoing: None, task: None });
            }
            if view.home != here && !is_second {
                part.fib_agent = None;
            } else if part.fib_agent.is_none() && !(is_second && view.is_cloning) {
                fresh.push((view.id, view.mac));
            }
            part.rewire(view);
            if let Some(twin) = part
                .twin
                .as_mut()
                .filter(|it| part.view.is_cloning && it.state.is_none() && it.task.is_none())
            {
                twin.begin(&part.view, is_second, &self.settings, routers);
            }
            self.parts.insert(part.view.id, part);
        }
        self.configure_workers();
        fresh.into_iter().for_each(|(id, mac)| self.install(id, FibAgent::new(mac)));
        self.parts.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.flush(id));
    }

    fn configure_workers(&mut self) {
        let views: Vec<_> = self.parts.values().map(|part| &part.view).collect();
        let attachments = self.sockets.keep(&views, self.settings.locator, self.workers.first());
        let has_data_plane = |view: &RouterView, here: Locator| {
            view.home == here || view.second.is_some_and(|(host, _)| host == here)
        };
        let views: Vec<_> = views
            .into_iter()
            .map(|view| (view.clone(), has_data_plane(view, self.settings.locator)))
            .collect();
        self.workers.each(Configure(views, attachments));
    }

    pub fn install(&mut self, id: RouterId, fib_agent: FibAgent) {
        for worker in self.workers.iter() {
            worker.run(Install(id, fib_agent.table()));
        }
        self.parts.get_mut(&id).map(|part| part.fib_agent.replace(fib_agent));
    }

    pub fn twin_is(&mut self, id: RouterId, state: Twinning) {
        self.parts
            .get_mut(&id)
            .and_then(|part| part.twin.as_mut())
            .map(|twin| twin.state.replace(state));
        self.report();
    }

    pub fn hear(&mut self, id: RouterId, interface: u16, frame: &[u8], is_relayed: bool) {
        let Some(Part { fib_agent: Some(fib_agent), twin, .. }) = self.parts.get_mut(&id) else {
            return;
        };
        if fib_agent.receive(interface, frame, is_relayed, Instant::now())
            && let Some(Twin { outgoing, .. }) = twin.as_mut().filter(|_| !is_relayed)
        {
            outgoing.take_if(|it| it.try_send([&interface.to_be_bytes(), frame].concat()).is_err());
        }
    }

    /// Changes are in force before they are acknowledged.
    pub fn flush(&mut self, id: RouterId) {
        let Some(Part { fib_agent: Some(fib_agent), view, .. }) = self.parts.get_mut(&id) else {
            return;
        };
        let (changes, mut start): (Arc<[_]>, _) = (fib_agent.take_changes().into(), 0);
        while start < changes.len() {
            // FRR changes a route by removing and adding it, and no packet may come between the two.
            let is_cut =
                |&end: &usize| matches!(changes[end - 1], super::table::Change::Route(_, Some(_)));
            let longest = changes.len().min(start + 4 * BATCH);
            let end = (start + BATCH..longest).find(is_cut).unwrap_or(longest);
            self.workers.each(Apply(id, changes.clone(), start..end));
            start = end;
        }
        send(&self.workers, std::mem::take(&mut fib_agent.answers), view.mac.port_address());
    }

    fn tick(&mut self) {
        let (now, here, usages) = (Instant::now(), self.settings.locator, self.usages());
        for (id, Part { view, fib_agent, bytes, peak, .. }) in &mut self.parts {
            let Some(fib_agent) = fib_agent else { continue };
            let probes =
                fib_agent.tick(|number| view.links.iter().any(|it| it.number == number), now);
            if view.home == here {
                send(&self.workers, probes, WireEnd::Guest(*id).address());
                view.fpm_port.into_iter().for_each(|port| fib_agent.check_connection(port));
            }
            let total = usages.get(id).map_or(0, |usage| usage.bytes);
            // A peak is forgotten over some ten seconds.
            *peak = (8.0 * total.saturating_sub(std::mem::replace(bytes, total)) as f64)
                .max(0.9 * *peak);
        }
        self.parts.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.flush(id));
        let before = std::mem::replace(&mut self.attached, self.sockets.states());
        if self.sockets.are_amiss() || before != self.attached {
            self.configure_workers();
        }
        for (end @ &(id, number), mtu) in &self.attached {
            let is_news = mtu.is_none() || before.get(end) == Some(&None);
            if let Some(part) = self.parts.get(&id).filter(|_| is_news) {
                let notice = super::links::notice(part.view.mac, mtu.is_some());
                send(&self.workers, vec![notice], WireEnd::Interface(id, number).address());
            }
        }
        self.report();
    }

    /// Summed over the workers.
    pub fn usages(&self) -> HashMap<RouterId, Usage> {
        let mut sums = HashMap::<_, Usage>::new();
        for (id, usage) in self.workers.each(GetUsages).into_iter().flatten() {
            let sum = sums.entry(id).or_default();
            sum.forwarded += usage.forwarded;
            sum.bytes += usage.bytes;
            sum.to_guest += usage.to_guest;
        }
        sums
    }

    fn report(&mut self) {
        let narrow = (self.shortfall > 0).then(|| {
            format!("long frames do not fit; raise the uplinks' MTU by {}", self.shortfall)
        });
        let unattached = self.sockets.problems(self.settings.mtu);
        let state = |(&id, Part { fib_agent, twin, peak, .. }): (&RouterId, &Part)| {
            let own = unattached.iter().filter(|(other, _)| *other == id).map(|(_, it)| it.clone());
            let overflow = fib_agent
                .iter()
                .any(FibAgent::is_incomplete)
                .then(|| "it has too many routes or next hops, so its guest forwards".to_owned());
            let connected = fib_agent.iter().filter(|it| it.port().is_some());
            let obstacles = connected.flat_map(|it| it.obstacles.problems());
            let state = RouterState {
                twinning: twin.as_ref().and_then(|twin| Some((twin.id, twin.state.clone()?))),
                fpm_port: fib_agent.as_ref().and_then(FibAgent::port),
                routes: fib_agent.as_ref().map_or(0, |it| it.fib.count() as u64),
                mbps: (peak / 1e6).round() as u32,
                problems: own.chain(overflow).chain(obstacles).chain(narrow.clone()).collect(),
            };
            (id, state)
        };
        let report = FromNode::Routers {
            revision: self.told.0,
            states: self.parts.iter().map(state).collect(),
        };
        if self.reported.as_ref() != Some(&report) {
            self.outbox.send(self.reported.insert(report).clone());
        }
    }
}

impl Part {
    fn rewire(&mut self, view: RouterView) {
        // A far router that only moves is the same neighbour.
        let identity = |view: &RouterView, number| {
            let far = view.links.iter().find(|link| link.number == number)?.far.clone()?;
            Some(if let Far::Router { id, number, .. } = far { Err((id, number)) } else { Ok(far) })
        };
        let numbers = self.view.links.iter().map(|link| link.number);
        for number in
            numbers.filter(|&number| identity(&self.view, number) != identity(&view, number))
        {
            self.fib_agent.iter_mut().for_each(|fib_agent| fib_agent.forget_neighbours(number));
        }
        self.view = view;
    }
}

fn send(workers: &Workers, frames: Vec<Vec<u8>>, to: std::net::Ipv6Addr) {
    if !frames.is_empty() {
        workers.first().run(Inject(frames, to));
    }
}
