//! The daemon's end of the speaker's thread.

use std::{os::fd::OwnedFd, sync::Arc, thread, time::Duration};

use anyhow::Context;
use crossbeam_channel::{Receiver, Sender};
use rustix::event::{EventfdFlags, eventfd};
use segue_agent::{
    Additions, Effect, Feature, Fitness, NodeConfig, Outbox, Readiness, Service, Stage, Update,
};
use segue_api::{
    channel::{FeatureMessage, Hello, Replica, ToForwarder},
    config::{ConfigError, ConfigFile},
};
use tokio::sync::watch;

use super::shell::{Command, Settings, Shell};
use crate::{
    api::{Assignment, Declared, DesiredState, Session},
    config::{self, BgpConfig, BgpSection},
    messages::{DECLARED, FromGateway, ToGateway},
    shell::SavedState,
};

/// For the thread to say goodbye, or to hand its sessions over.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Remote {
    commands: Sender<Command>,
    wake_up: Arc<OwnedFd>,
}

impl Remote {
    fn tell(&self, command: impl FnOnce(&mut Shell) + Send + 'static) {
        // The thread ends only when the process is about to.
        let _ = self.commands.send(Box::new(command));
        let _ = rustix::io::write(&self.wake_up, &1u64.to_ne_bytes());
    }

    pub fn ask<R: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Shell) -> R + Send + 'static,
    ) -> anyhow::Result<R> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        self.tell(move |shell| drop(reply.send(question(shell))));
        answer.recv_timeout(FAREWELL).context("the BGP speaker does not answer")
    }
}

/// The feature's part of a gateway.
pub struct Bgp {
    remote: Remote,
    /// Disconnected when the thread has ended.
    ended: Receiver<()>,
    outbox: Outbox,
    declared: Declared,
    assignments: Vec<Assignment>,
    fitness: watch::Receiver<Fitness>,
    is_withdrawn: bool,
    /// In a successor: says that the routes are in force, and is told to take the sessions.
    upgrade: Option<(Receiver<anyhow::Result<()>>, Sender<()>)>,
}

fn declared(bgp: &BgpConfig) -> Declared {
    let sessions = bgp.sessions.iter().filter(|session| session.mac().is_some()).cloned().collect();
    let is_fixed = |session: &&Session| session.mac().is_none() && !session.is_internal();
    let fixed = bgp.sessions.iter().filter(is_fixed).map(|session| session.name.clone()).collect();
    Declared { fixed, asn: bgp.local.asn, subnets: bgp.local.subnets.clone(), sessions }
}

impl Feature for Bgp {
    const TABLE: Option<&str> = Some("bgp");

    fn load(file: &ConfigFile, node: &mut NodeConfig) -> Result<Settings, ConfigError> {
        let outside = node.outside.clone().unwrap_or_default();
        let local = config::surroundings(node, &outside);
        let bgp = match file.table::<BgpSection>("bgp")? {
            Some(section) => section.check(local, file)?,
            None => BgpConfig { local, bfd: true, sessions: Vec::new() },
        };
        Ok(Settings { bgp, outside, address: node.address })
    }
}

impl Service for Bgp {
    const NAME: &str = "bgp";
    type Settings = Settings;
    type SavedState = SavedState;

    fn start(context: &segue_agent::Context, settings: Settings) -> anyhow::Result<Self> {
        let ((commands, inbox), (end, ended)) =
            (crossbeam_channel::unbounded(), crossbeam_channel::bounded(0));
        let wake_up = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (declared, outbox) = (declared(&settings.bgp), context.outbox.clone());
        let (shell, own_wake_up) =
            (Shell::new(settings, context.workers.clone(), outbox.clone()), wake_up.clone());
        thread::Builder::new().name("bgp".into()).spawn(move || {
            let _end: Sender<()> = end;
            shell.run(&inbox, &own_wake_up);
        })?;
        Ok(Self {
            remote: Remote { commands, wake_up },
            ended,
            outbox,
            declared,
            assignments: Vec::new(),
            fitness: context.fitness.subscribe(),
            is_withdrawn: false,
            upgrade: None,
        })
    }

    fn reconfigure(&mut self, settings: Settings) {
        self.declared = declared(&settings.bgp);
        self.remote.tell(|shell| shell.settings = settings);
        self.outbox.send(FromGateway::Bgp(self.declared.clone()));
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        match update {
            Update::Gateways(_) => self.follow_fitness(),
            Update::Commit { completes_snapshot: true } => {
                self.remote.tell(|shell| shell.is_informed = true)
            }
            _ => {}
        }
        Ok(())
    }

    fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Option<Effect>> {
        let Some(ToGateway::Sessions { sessions }) = message.read().transpose()? else {
            return Ok(None);
        };
        self.assignments = sessions.clone();
        self.remote.tell(|shell| shell.assign(sessions));
        Ok(Some(Effect::Lasting))
    }

    fn restate(&self) -> Vec<ToForwarder> {
        vec![ToGateway::Sessions { sessions: self.assignments.clone() }.into()]
    }

    fn greet(&self, hello: &mut Hello, _replica: &Replica) {
        hello.features.set(DECLARED, &self.declared);
    }

    fn additions(&self) -> Additions {
        super::status::additions(self.remote.clone())
    }

    async fn attend(&mut self) {
        match self.fitness.changed().await {
            Ok(()) => self.follow_fitness(),
            Err(_) => std::future::pending().await,
        }
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        match (stage, &self.upgrade) {
            (Stage::Reopen, Some((ready, _))) => ready.recv()??,
            (Stage::Confirm, Some((ready, _))) => ready.try_recv().unwrap_or(Ok(()))?,
            (Stage::Run, _) => {
                self.remote.tell(|shell| {
                    shell.dismiss_successor();
                    shell.is_started = true;
                });
                self.upgrade.take().into_iter().for_each(|(_, go)| _ = go.send(()));
            }
            (Stage::Leave, _) => self.follow_fitness(),
            (Stage::Retire, _) => self.await_end(),
            _ => {}
        }
        Ok(())
    }

    fn readiness(&self) -> Readiness {
        let is_grafting = self.assignments.iter().any(|it| it.desired != DesiredState::Run);
        if is_grafting { Readiness::Busy } else { Readiness::Ready }
    }

    fn save(&mut self) -> anyhow::Result<SavedState> {
        self.remote.ask(Shell::save)?
    }

    fn restore(&mut self, saved: SavedState) -> anyhow::Result<()> {
        let ((ready, readiness), (go, start)) =
            (crossbeam_channel::bounded(2), crossbeam_channel::bounded(1));
        self.remote.tell(move |shell| shell.restore(saved, &ready, &start));
        self.upgrade = Some((readiness, go));
        Ok(())
    }
}

impl Bgp {
    fn follow_fitness(&mut self) {
        let is_withdrawn = self.fitness.borrow_and_update().is_withdrawn;
        if std::mem::replace(&mut self.is_withdrawn, is_withdrawn) != is_withdrawn {
            self.remote.tell(move |shell| shell.is_withdrawn = is_withdrawn);
        }
    }

    fn await_end(&self) {
        let _ = self.ended.recv_timeout(FAREWELL);
    }
}

impl Drop for Bgp {
    fn drop(&mut self) {
        self.upgrade = None;
        self.remote.tell(Shell::stop);
        self.await_end();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn its_part_of_a_hand_over_is_read() {
        segue_forwarder::handover::assert_reads::<super::SavedState>(
            r#"{"channel":0,"bfd":[1,2],"local":{"asn":1,"router_id":"192.0.2.1","locator":[252,0,0,0,1,1,0,0],
              "addresses":["2001:db8::1"],"subnets":["192.0.2.0/24"],"vm_prefixes":["10.0.0.0/8"],"fabric":["fc00::/16"]},
              "sessions":[{"name":"a","asn":1,"peer":"192.0.2.2","peer_asn":2,"end":{"gateway":{"source":null}},"password":"p",
                "hold_time":9,"passive":false,"max_prefixes":5,"local_pref":100,"med":1,"prepend":0,"import":["permit 10.0.0.0/8 ge 16 le 24"],"export":null}]}"#,
        );
    }
}
