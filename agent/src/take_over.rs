//! The successor's side of an [upgrade](super::upgrade).

use std::{io, os::fd::AsFd};

use anyhow::{Context, ensure};
use segue_forwarder::{
    handover::{Channel, FORMAT},
    state::QueueSnapshot,
    worker::commands::{RestoreSnapshot, Resume},
};
use serde::de::DeserializeOwned;

use super::{
    Stage,
    agent::Agent,
    daemon::Daemon,
    upgrade::{Answer, Control, Greeting, InheritedDescriptors, TABLES_TIMEOUT},
};

pub struct Predecessor(Channel);

impl Predecessor {
    pub fn greet() -> anyhow::Result<(Self, InheritedDescriptors)> {
        let stream = io::stdin().as_fd().try_clone_to_owned()?.into();
        let channel = Channel::new(stream, TABLES_TIMEOUT).context("no daemon is handing over")?;
        let (predecessor, version) = (Self(channel), env!("CARGO_PKG_VERSION").into());
        predecessor.0.send(&Answer::Ok(Greeting { formats: vec![FORMAT], version }))?;
        let descriptors: InheritedDescriptors = predecessor.0.receive()?;
        anyhow::ensure!(
            descriptors.format == FORMAT,
            "hand-over format {} is not known",
            descriptors.format
        );
        Ok((predecessor, descriptors))
    }

    /// Agrees to the last message, and returns the next.
    fn next<T: DeserializeOwned>(&self) -> io::Result<T> {
        self.0.send(&Answer::Ok(()))?;
        self.0.receive()
    }

    pub fn refuse(&self, error: &anyhow::Error) {
        let _ = self.0.send(&Answer::<()>::Err(format!("{error:#}")));
    }

    /// When this returns, the workers of `daemon` are the ones that forward.
    pub fn take_over(&self, daemon: &Daemon, agent: &mut Agent) -> anyhow::Result<()> {
        let Control { confirmed, services } = self.next()?;
        agent.state.services.restore(services)?;
        agent.restore()?;
        agent.confirmed = confirmed;
        daemon.enact(agent)?;
        agent.state.services.enter(Stage::Reopen)?;
        daemon.uplinks.lock().take_over()?;
        loop {
            let round: Vec<QueueSnapshot> = self.next()?;
            ensure!(round.len() == daemon.workers.iter().len(), "the workers are not the same");
            let is_last = round.iter().all(QueueSnapshot::is_last);
            for (worker, snapshot) in daemon.workers.iter().zip(round) {
                worker.run(RestoreSnapshot(snapshot))?;
            }
            if is_last {
                break;
            }
        }
        agent.state.services.enter(Stage::Confirm)?;
        self.next::<()>()?;
        daemon.workers.each(Resume);
        let _ = self.0.send(&Answer::Ok(()));
        Ok(())
    }
}
