//! The firewall's part of a host: it gives the workers each NIC's rules and its table of connections.

mod groups;
mod moves;
mod status;
mod transfer;

use std::{
    collections::HashMap,
    fs, io,
    net::Ipv6Addr,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use segue_agent::{
    Additions, Context, Effect, Feature, NodeConfig, Outbox, Service, Stage, Update,
};
use segue_api::{
    Invitation, Location, Locator, MoveId, Name,
    channel::{FeatureMessage, Order, Placement, PortState, Revision, ToForwarder},
    config::{ConfigError, ConfigFile, Spanned},
    report::Problem,
};
use segue_forwarder::{
    nodes::Pipeline,
    state::PortId,
    worker::{Workers, commands::GetSettings},
};
use serde::Deserialize;
use tokio::{sync::broadcast, time::sleep_until};

use self::{groups::Groups, moves::Task};
use crate::{
    datapath::{
        self,
        commands::{Configure, FindPort, ListNics, SLICE, SetLimit, SetTable, Setting, Sweep},
    },
    messages::{FromHost, Item, ToHost},
    rules::Policy,
    tracker::Table,
};

/// In this time an eighth of each table is swept.
const TICK: Duration = Duration::from_secs(2);

/// `[connections]`, as written.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Section {
    limit: Option<Spanned<usize>>,
    transfer: Option<bool>,
}

pub struct Settings {
    /// Of each NIC's connections.
    pub limit: usize,
    /// A NIC that moves here gets its connections from its source.
    pub transfer: bool,
    /// Where sources reach this host.
    pub address: Ipv6Addr,
    /// For the tables' files.
    pub directory: PathBuf,
}

/// A NIC that has rules here.
struct Nic {
    id: u32,
    /// Its last, if it no longer has a binding.
    policy: Arc<Policy>,
    /// Set while the port's home worker has its table.
    port: Option<PortId>,
    /// From its last placement, unless that has no groups.
    location: Option<Location<Locator>>,
    cause: Option<MoveId>,
    /// When that ceased to include this host.
    left: Option<Instant>,
    arrival: Option<(Option<MoveId>, Task)>,
    departure: Option<(Invitation, Task)>,
}

pub struct SecurityGroups {
    workers: Workers,
    outbox: Outbox,
    ports: broadcast::Receiver<(Placement, PortState)>,
    settings: Settings,
    here: Locator,
    groups: Groups,
    /// Of an update whose last part is to come.
    parts: Vec<Item>,
    nics: HashMap<Name, Nic>,
    is_running: bool,
    /// Another process is still using the tables' files.
    has_predecessor: bool,
    last_tick: Instant,
}

impl Settings {
    pub const LIMIT: usize = 262_144;
}

impl SecurityGroups {
    fn update(&mut self, items: Vec<Item>, is_whole: bool) {
        let (mut settings, mut added) = (Vec::new(), Vec::new());
        let mut taken: Vec<_> = self.nics.values().map(|nic| nic.id).collect();
        taken.sort_unstable();
        let mut free = (0..).filter(|id| taken.binary_search(id).is_err());
        for name in self.groups.update(items, is_whole) {
            let binding = self.groups.bindings.get(&name).cloned();
            if let Some(binding) = binding.clone() {
                let policy = self.groups.policy(&binding);
                if let Some(nic) = self.nics.get_mut(&name) {
                    nic.policy = policy;
                } else if let Some(id) = free.next() {
                    let (port, location, cause, left, arrival, departure) = Default::default();
                    self.nics.insert(
                        name.clone(),
                        Nic { id, policy, port, location, cause, left, arrival, departure },
                    );
                    added.push(name.clone());
                }
            }
            if let Some(Nic { id, policy, .. }) = self.nics.get(&name) {
                settings.push(Setting {
                    id: *id,
                    name,
                    policy: Some(policy.clone()),
                    is_resident: binding.is_some(),
                });
            }
        }
        // A NIC that runs must have its table before its rules.
        added.iter().for_each(|name| self.attach(name));
        self.workers.each(Configure(settings));
        self.forget_departed();
    }

    fn path(&self, name: &Name) -> PathBuf {
        self.settings.directory.join(name.as_str())
    }

    fn open(&self, name: &Name) -> io::Result<Table> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.settings.directory)?;
        let path = self.path(name);
        let mut table = match Table::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData && !self.has_predecessor => {
                tracing::warn!(nic = %name, "its connections are forgotten: {}: {error}", path.display());
                fs::remove_file(&path).and_then(|()| Table::open(&path))?
            }
            opened => opened?,
        };
        if !self.has_predecessor {
            table.repair();
        }
        Ok(table)
    }

    /// Gives the NIC's table to the home worker of its port, if it has one.
    fn attach(&mut self, name: &Name) {
        let (Some(&Nic { id, port: old, .. }), port) =
            (self.nics.get(name), self.workers.first().run(FindPort(name.clone())))
        else {
            return;
        };
        let Some(port) = port.filter(|&port| Some(port) != old) else { return };
        let moved =
            old.and_then(|old| self.workers.home(old).run(SetTable(id, name.clone(), None)));
        let table = moved.map_or_else(|| self.open(name), Ok);
        let problem = table.as_ref().err().map(|error| {
            Problem::failure(
                format!(
                    "its security groups pass nothing, because {} cannot be opened: {error}",
                    self.path(name).display()
                ),
                "make room in that file system, or let the daemon write there",
            )
        });
        self.workers.problems().set("connections", name.as_str(), problem);
        let port = table
            .ok()
            .map(|table| self.workers.home(port).run(SetTable(id, name.clone(), Some(table))))
            .map(|_| port);
        self.nics
            .entry(name.clone())
            .and_modify(|nic| (nic.port, nic.arrival, nic.departure) = (port, None, None));
    }

    fn place(&mut self, name: &Name, placement: Option<&Placement>) {
        let Some(nic) = self.nics.get_mut(name) else { return };
        let placement = placement.filter(|it| !it.vm.security_groups.is_empty());
        (nic.location, nic.cause) =
            (placement.map(|it| it.location), placement.and_then(|it| it.cause));
        self.attach(name);
        self.follow_location(name);
        if !self.groups.bindings.contains_key(name) {
            self.forget_departed();
        }
    }

    /// Forgets the NICs that have no binding, once no port needs their rules and no move their connections.
    fn forget_departed(&mut self) {
        let is_needed = |nic: &Nic| {
            let is_sending = nic.departure.as_ref().is_some_and(|(_, task)| !task.is_finished());
            // A destination that has been replaced invites the source again.
            let linger = if is_sending { transfer::LINGER } else { TICK };
            nic.location.is_some_and(|it| {
                it.includes(&self.here) || nic.left.is_some_and(|since| since.elapsed() < linger)
            })
        };
        let gone = self
            .nics
            .extract_if(|name, nic| !self.groups.bindings.contains_key(name) && !is_needed(nic));
        let gone: Vec<_> = gone
            .map(|(name, nic)| Setting { id: nic.id, name, policy: None, is_resident: false })
            .collect();
        for Setting { name, .. } in &gone {
            self.workers.problems().set("connections", name.as_str(), []);
            if self.is_running {
                let _ = fs::remove_file(self.path(name));
            }
        }
        if !gone.is_empty() {
            self.workers.each(Configure(gone));
        }
    }

    /// Those of NICs that have gone while no daemon ran.
    fn remove_stale_files(&self) {
        for entry in fs::read_dir(&self.settings.directory).into_iter().flatten().flatten() {
            let nic = entry.file_name().to_str().and_then(|name| name.parse::<Name>().ok());
            if nic.is_some_and(|nic| !self.nics.contains_key(&nic)) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn tick(&mut self) {
        self.last_tick = Instant::now();
        self.forget_departed();
        let lacking =
            self.nics.iter().filter(|(_, nic)| nic.port.is_none()).map(|(name, _)| name.clone());
        for name in lacking.collect::<Vec<_>>() {
            self.attach(&name);
            self.follow_location(&name);
        }
        for worker in self.workers.iter() {
            let (mut counts, mut total) = (Vec::new(), 0);
            for nic in worker.run(ListNics) {
                let mut due = nic.entries.unwrap_or(0).div_ceil(8);
                while let count @ 1.. = due.min(SLICE - total) {
                    counts.push((nic.id, count));
                    (due, total) = (due - count, (total + count) % SLICE);
                    if total == 0 {
                        worker.run(Sweep(std::mem::take(&mut counts)));
                    }
                }
            }
            worker.run(Sweep(counts));
        }
    }
}

impl Feature for SecurityGroups {
    const TABLE: Option<&str> = Some("connections");

    fn load(file: &ConfigFile, node: &mut NodeConfig) -> Result<Settings, ConfigError> {
        let Section { limit, transfer } = file.table("connections")?.unwrap_or_default();
        Ok(Settings {
            limit: file.if_within("limit", &limit, 1, Table::MAX_LEN)?.unwrap_or(Settings::LIMIT),
            transfer: transfer.unwrap_or(true),
            address: node.address,
            directory: node.socket.with_added_extension("connections"),
        })
    }

    fn add_nodes(pipeline: &mut Pipeline) {
        datapath::add(pipeline);
    }
}

impl Service for SecurityGroups {
    const NAME: &str = "firewall";
    type Settings = Settings;
    type SavedState = ();

    fn start(context: &Context, settings: Settings) -> anyhow::Result<Self> {
        context.workers.each(SetLimit(settings.limit));
        Ok(Self {
            workers: context.workers.clone(),
            outbox: context.outbox.clone(),
            ports: context.ports.subscribe(),
            settings,
            here: context.workers.first().run(GetSettings).locator,
            groups: Groups::new(u32::from_le_bytes(segue_api::random()?)),
            parts: Vec::new(),
            nics: HashMap::new(),
            is_running: false,
            has_predecessor: false,
            last_tick: Instant::now(),
        })
    }

    fn reconfigure(&mut self, settings: Settings) {
        self.workers.each(SetLimit(settings.limit));
        self.settings = settings;
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        match *update {
            Update::Place(placement) => self.place(&placement.vm.name, Some(placement)),
            Update::Remove(name) => self.place(name, None),
            Update::Order(_, Order::Invite { nic, invitation }) => self.depart(nic, *invitation),
            Update::Order(placement, Order::Admit) => {
                let arriving = placement
                    .vm
                    .nic_names()
                    .filter_map(|nic| self.nics.get(&nic)?.arrival.as_ref());
                arriving.for_each(|(_, task)| task.news.notify_one());
            }
            Update::Commit { completes_snapshot: true } if self.is_running => {
                self.remove_stale_files()
            }
            _ => {}
        }
        Ok(())
    }

    fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Option<Effect>> {
        let Some(ToHost::SecurityGroups { revision, items, is_whole, first, last }) =
            message.read().transpose()?
        else {
            return Ok(None);
        };
        if first {
            self.parts.clear();
        }
        self.parts.extend(items);
        if last {
            let items = std::mem::take(&mut self.parts);
            self.update(items, is_whole);
            if self.is_running {
                self.outbox.send(FromHost::SecurityGroupsInForce { revision });
            }
        }
        Ok(Some(Effect::Lasting))
    }

    fn restate(&self) -> Vec<ToForwarder> {
        let items = self.groups.items();
        let parts = (!items.is_empty()).then(|| ToHost::parts(Revision::default(), items, true));
        parts.into_iter().flatten().map(ToForwarder::from).collect()
    }

    fn additions(&self) -> Additions {
        status::additions(&self.workers)
    }

    async fn attend(&mut self) {
        tokio::select! {
            Ok((placement, _)) = self.ports.recv() => {
                let departure = self.nics.get(&placement.vm.name).and_then(|nic| nic.departure.as_ref());
                departure.into_iter().for_each(|(_, task)| task.news.notify_one());
            }
            () = sleep_until((self.last_tick + TICK).into()), if !self.nics.is_empty() => self.tick(),
            // It has fallen behind the ports' changes, which the rounds of a move make up for.
            else => {}
        }
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        match stage {
            Stage::Run => {
                (self.is_running, self.has_predecessor) = (true, false);
                self.nics
                    .keys()
                    .cloned()
                    .collect::<Vec<_>>()
                    .iter()
                    .for_each(|name| self.follow_location(name));
            }
            Stage::Confirm => {
                let lacks_table = |name: &&Name| {
                    self.nics[*name].port.is_none()
                        && self.workers.first().run(FindPort((*name).clone())).is_some()
                };
                if let Some(name) =
                    self.nics.keys().filter(|name| self.path(name).exists()).find(lacks_table)
                {
                    anyhow::bail!("the connections of {name} cannot be read");
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The other end of each move begins again with the successor.
    fn save(&mut self) -> anyhow::Result<()> {
        self.is_running = false;
        self.nics.values_mut().for_each(|nic| (nic.arrival, nic.departure) = (None, None));
        Ok(())
    }

    fn restore(&mut self, (): ()) -> anyhow::Result<()> {
        self.has_predecessor = true;
        Ok(())
    }
}
