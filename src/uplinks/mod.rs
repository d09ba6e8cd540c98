//! Opens the NICs under the configured uplinks, and follows whatever happens to them: an interface
//! that goes and comes back, a bond that fails over, another MTU, MAC or number of queues.

mod findings;
mod stack;

use std::{
    collections::{BTreeMap, HashMap},
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use ipnet::Ipv6Net;
use segue_api::report::{Problem, UplinkReport};

use self::{findings::Evidence, stack::Stack};
use crate::{
    kernel::{self, Interface, ethtool},
    state::{Connection, NicId, Side, UplinkId},
    worker::{
        Workers,
        commands::{CloseNic, Connect, OpenNic, SetSeveralQueues},
    },
    xdp::{self, Attachment, Nic, Taken, XdpWire},
};

/// The kernel sends no message about a NIC's queues, nor about counters.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// For a NIC that could not be opened.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// An uplink as it is configured.
pub struct Wanted {
    pub name: String,
    pub side: Side,
    pub least_mtu: usize,
}

struct Uplink {
    wanted: Wanted,
    /// The destinations to take from the kernel, each with its only UDP port or 0.
    taken: Vec<(Ipv6Net, u16)>,
    /// What the workers have been told.
    connection: Connection,
    /// What its NICs had dropped that are closed by now.
    earlier_drops: BTreeMap<&'static str, u64>,
}

pub struct Supervisor {
    workers: Workers,
    uplinks: Vec<Uplink>,
    nics: BTreeMap<NicId, (Nic, Evidence)>,
    /// The uplink that each NIC's drops are counted for: the first that it carries, or has carried.
    accounts: HashMap<NicId, usize>,
    /// When and why each NIC could not be opened.
    failures: HashMap<NicId, (Instant, String)>,
    interfaces: Vec<Interface>,
    /// Another process may be using the NICs, so they must stay as they are.
    pub is_paused: bool,
    /// Called when an uplink's index, MAC, MTU or addresses have changed.
    on_change: Box<dyn Fn() + Send>,
}

#[derive(Clone)]
pub struct Handle(Arc<Mutex<Supervisor>>);

impl Handle {
    pub fn lock(&self) -> MutexGuard<'_, Supervisor> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Supervisor {
    /// Opens the NICs, or those that a predecessor has open. It then follows them while it is not
    /// paused, which it is at first.
    pub fn start(
        workers: Workers,
        wanted: Vec<Wanted>,
        inherited: Option<Vec<Attachment>>,
        on_change: impl Fn() + Send + 'static,
    ) -> anyhow::Result<Handle> {
        let changes = Interface::watch()?;
        let uplink = |wanted| Uplink {
            wanted,
            taken: Vec::new(),
            connection: Default::default(),
            earlier_drops: BTreeMap::new(),
        };
        let mut supervisor = Self {
            workers,
            uplinks: wanted.into_iter().map(uplink).collect(),
            nics: BTreeMap::new(),
            accounts: HashMap::new(),
            failures: HashMap::new(),
            interfaces: Interface::all()?,
            is_paused: true,
            on_change: Box::new(on_change),
        };
        match inherited {
            Some(attachments) => supervisor.inherit(attachments)?,
            None => supervisor.reconcile(true)?,
        }
        if let Some((&id, (_, why))) = supervisor.failures.iter().next() {
            anyhow::bail!("cannot open {}: {why}", supervisor.interface(id)?.name);
        }
        let handle = Handle(Arc::new(Mutex::new(supervisor)));
        let own = handle.clone();
        thread::Builder::new().name("uplinks".into()).spawn(move || follow(&own, &changes))?;
        Ok(handle)
    }

    fn inherit(&mut self, attachments: Vec<Attachment>) -> anyhow::Result<()> {
        for attachment in attachments {
            let interface = self.interface(attachment.index)?;
            let (nic, wires) = Nic::inherit(attachment, interface, self.workers.iter().len())
                .with_context(|| format!("cannot take over {}", interface.name))?;
            self.give_wires(nic.attachment.index, wires);
            self.nics.insert(nic.attachment.index, (nic, Evidence::default()));
        }
        self.reconcile(false)
    }

    fn interface(&self, id: NicId) -> anyhow::Result<&Interface> {
        self.interfaces.iter().find(|it| it.index == id).context("a NIC has just gone away")
    }

    pub fn attachments(&self) -> Vec<Attachment> {
        self.nics.values().map(|(nic, _)| nic.attachment.clone()).collect()
    }

    /// Puts this process's XDP programs in the place of any others, on every NIC that allows it.
    pub fn take_over(&self) -> io::Result<()> {
        self.nics.values().map(|(nic, _)| nic.take_over()).fold(Ok(()), Result::and)
    }

    /// Takes these destinations from the kernel on the uplinks of `side`, and no others.
    pub fn take(&mut self, side: Side, taken: &[(Ipv6Net, u16)]) -> anyhow::Result<()> {
        for uplink in self.uplinks.iter_mut().filter(|uplink| uplink.wanted.side == side) {
            uplink.taken = taken.into();
        }
        self.configure_programs()
    }

    fn look_again(&mut self) -> anyhow::Result<()> {
        let before = std::mem::replace(&mut self.interfaces, Interface::all()?);
        let identity = |all: &[Interface], uplink: &Uplink| {
            let found = all.iter().find(|interface| interface.name == uplink.wanted.name);
            found.map(|it| (it.index, it.mac, it.mtu, it.nets.clone()))
        };
        if self.uplinks.iter().any(|it| identity(&before, it) != identity(&self.interfaces, it)) {
            (self.on_change)();
        }
        self.reconcile(true)
    }

    /// Whether something has happened that the kernel sends no message about.
    fn is_out_of_date(&self) -> bool {
        let workers = self.workers.iter().len();
        self.failures.values().any(|(then, _)| then.elapsed() >= RETRY_INTERVAL)
            || self.nics.iter().any(|(&id, (nic, _))| {
                !self.interface(id).is_ok_and(|interface| nic.has_right_queues(interface, workers))
            })
    }

    /// Brings the workers, and if `may_open` the NICs, in line with the interfaces.
    fn reconcile(&mut self, may_open: bool) -> anyhow::Result<()> {
        let interfaces = self.interfaces.clone();
        let mut needed = BTreeMap::new();
        for id in 0..self.uplinks.len() {
            let uplink = &self.uplinks[id];
            let connection = match interfaces.iter().find(|it| it.name == uplink.wanted.name) {
                Some(interface) => {
                    let Stack { vlan, nics } = self.resolve(interface, &interfaces);
                    nics.iter()
                        .for_each(|(nic, _)| _ = self.accounts.entry(nic.index).or_insert(id));
                    needed.extend(nics.iter().map(|&(nic, _)| (nic.index, nic)));
                    let nics =
                        nics.iter().map(|&(nic, is_active)| (nic.index, is_active)).collect();
                    let mtu = match xdp::has_multi_buffer() {
                        true => interface.mtu.min(crate::ethernet::MAX_MTU),
                        false => interface.mtu.min(xdp::single_buffer_mtu(vlan.is_some())),
                    };
                    Connection { mac: interface.mac, mtu, vlan, nics }
                }
                None => Connection { nics: Vec::new(), ..uplink.connection.clone() },
            };
            if connection != uplink.connection {
                self.uplinks[id].connection = connection.clone();
                self.workers.each(Connect(UplinkId(id as u8), connection));
            }
        }
        // A bond's failover must not wait for a NIC to be opened.
        self.configure_programs()?;
        if may_open {
            self.open_and_close(&needed);
            self.configure_programs()?;
        }
        let queues = self.nics.iter().filter(|(id, _)| self.users(**id).any(is_fabric));
        let several = queues.map(|(_, (nic, _))| nic.queue_count()).sum::<usize>() > 1;
        self.workers.each(SetSeveralQueues(several));
        self.review_problems();
        Ok(())
    }

    /// Also turns off those offloads of the NICs that would keep frames from XDP as they were sent.
    fn resolve<'a>(&self, interface: &'a Interface, all: &'a [Interface]) -> Stack<'a> {
        let turned_off = |offload: &str, nic: &Interface, outcome: io::Result<bool>| {
            if matches!(outcome, Ok(true)) {
                tracing::info!("turned {offload} off on {}, for {}", nic.name, interface.name);
            }
            outcome.is_ok()
        };
        // Any VLAN that has been opened itself keeps the kernel from attaching anything under it.
        let stack = stack::resolve(interface, all, |nic| {
            let mut above = all.iter().filter(|it| stack::is_on(it, nic));
            let is_free = !nic.has_xdp && !above.any(|it| it.has_xdp);
            !self.nics.contains_key(&interface.index)
                && (is_free || self.nics.contains_key(&nic.index))
                && turned_off("rx-vlan-offload", nic, ethtool::stop_stripping_tags(&nic.name))
        });
        for lower in stack.nics.iter().flat_map(|(nic, _)| stack::beneath(nic, all)) {
            turned_off("GRO", lower, ethtool::stop_merging(&lower.name));
        }
        stack
    }

    fn open_and_close(&mut self, needed: &BTreeMap<NicId, &Interface>) {
        self.failures
            .retain(|id, (then, _)| needed.contains_key(id) && then.elapsed() < RETRY_INTERVAL);
        let is_stale =
            |id: &NicId, nic: &Nic| needed.get(id).is_none_or(|it| nic.must_attach_again(it));
        let stale = self.nics.iter().filter(|(id, (nic, _))| is_stale(id, nic)).map(|(&id, _)| id);
        for id in stale.collect::<Vec<_>>() {
            self.close(id);
        }
        self.accounts.retain(|id, _| needed.contains_key(id));
        for (&id, interface) in needed {
            if !self.failures.contains_key(&id)
                && let Err(error) = self.open(interface)
            {
                // The program stays, for attaching it again would reset many a NIC.
                self.failures.insert(id, (Instant::now(), format!("{error:#}")));
            }
        }
    }

    /// Does nothing for a NIC that is open as it should be.
    fn open(&mut self, interface: &Interface) -> anyhow::Result<()> {
        let (id, workers) = (interface.index, self.workers.iter().len());
        let (nic, _) = match self.nics.entry(id) {
            std::collections::btree_map::Entry::Occupied(open) => open.into_mut(),
            closed => closed.or_insert((Nic::attach(interface)?, Evidence::default())),
        };
        if nic.has_right_queues(interface, workers) {
            return Ok(());
        }
        self.workers.each(CloseNic(id));
        nic.close_queues();
        let wires = nic.open_queues(interface, workers)?;
        tracing::info!("opened {}", nic.report(interface, true));
        self.give_wires(id, wires);
        Ok(())
    }

    fn give_wires(&self, id: NicId, wires: Vec<XdpWire>) {
        for (worker, wire) in self.workers.iter().zip(wires) {
            worker.run(OpenNic(id, Box::new(wire)));
        }
    }

    fn close(&mut self, id: NicId) {
        self.workers.each(CloseNic(id));
        if let Some(((nic, _), &uplink)) = self.nics.remove(&id).zip(self.accounts.get(&id)) {
            for (reason, count) in nic.drops(&self.interface(id).cloned().unwrap_or_default()) {
                *self.uplinks[uplink].earlier_drops.entry(reason).or_default() += count;
            }
        }
    }

    /// The uplinks that a NIC carries.
    fn users(&self, id: NicId) -> impl Iterator<Item = &Uplink> {
        self.uplinks.iter().filter(move |it| it.connection.nics.iter().any(|(nic, _)| *nic == id))
    }

    fn configure_programs(&mut self) -> anyhow::Result<()> {
        for interface in &self.interfaces {
            let id = interface.index;
            let taken: Taken = (self.users(id))
                .flat_map(|uplink| {
                    let vlan = uplink.connection.vlan.unwrap_or(0);
                    uplink.taken.iter().map(move |&(prefix, port)| ((vlan, prefix), port))
                })
                .collect();
            let is_standby = self.users(id).any(|it| it.connection.nics.contains(&(id, false)));
            if let Some((nic, _)) = self.nics.get_mut(&id) {
                nic.configure(interface, is_standby, taken)?;
            }
        }
        Ok(())
    }

    fn review_problems(&mut self) {
        for Uplink { wanted, connection, .. } in &self.uplinks {
            let Some(interface) = self.interfaces.iter().find(|it| it.name == wanted.name) else {
                self.workers.problems().set(
                    "uplink",
                    &wanted.name,
                    [findings::missing(&wanted.name)],
                );
                continue;
            };
            let has_sender = connection.nics.iter().any(|&(_, is_active)| is_active);
            let mut problems: Vec<Problem> =
                findings::of_interface(interface, wanted.least_mtu, has_sender);
            let is_own = |it: &&Interface| connection.nics.iter().any(|(id, _)| *id == it.index);
            for lower in self.interfaces.iter().filter(is_own) {
                problems.extend(findings::too_few_queues(lower, self.workers.iter().len()));
                if let Some((_, why)) = self.failures.get(&lower.index) {
                    problems.push(findings::unopened(lower, why));
                } else if let Some((nic, evidence)) = self.nics.get_mut(&lower.index) {
                    problems.extend(evidence.problems(nic, lower, &self.interfaces));
                }
            }
            self.workers.problems().set("uplink", &wanted.name, problems);
        }
    }

    /// Adds what the workers do not know.
    pub fn describe(&self, reports: &mut [UplinkReport]) {
        let interfaces = Interface::all().unwrap_or_default();
        for (number, (uplink, report)) in self.uplinks.iter().zip(reports).enumerate() {
            let own = interfaces.iter().find(|interface| interface.name == uplink.wanted.name);
            report.link_up = own.is_some_and(|interface| interface.is_running);
            report.mtu = own.map_or(0, |interface| interface.mtu);
            report
                .socket_drops
                .extend(uplink.earlier_drops.iter().map(|(&it, &count)| (it.into(), count)));
            report.vlan = uplink.connection.vlan;
            for &(id, is_active) in &uplink.connection.nics {
                let interface = interfaces.iter().find(|interface| interface.index == id);
                let Some(((nic, _), interface)) = self.nics.get(&id).zip(interface) else {
                    continue;
                };
                report.nics.push(nic.report(interface, is_active));
                if self.accounts.get(&id) == Some(&number) {
                    for (reason, count) in nic.drops(interface) {
                        *report.socket_drops.entry(reason.into()).or_default() += count;
                    }
                }
            }
            report.nics.sort_by(|one, other| one.name.cmp(&other.name));
        }
    }
}

fn is_fabric(uplink: &Uplink) -> bool {
    uplink.wanted.side == Side::Fabric
}

fn follow(handle: &Handle, changes: &kernel::Watch) {
    let mut has_news = true;
    loop {
        has_news |= changes.wait(CHECK_INTERVAL);
        let mut supervisor = handle.lock();
        if supervisor.is_paused {
            continue;
        }
        if !has_news && !supervisor.is_out_of_date() {
            supervisor.review_problems();
            continue;
        }
        let outcome = supervisor.look_again();
        has_news = outcome.is_err();
        if let Err(error) = outcome {
            tracing::warn!("cannot follow the uplinks: {error:#}");
        }
    }
}
