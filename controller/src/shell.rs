//! Gives the [`Fleet`] its clock, its store and its connections.
//!
//! A change is stored before any forwarder or client hears of it. Changes that pile up during
//! one write share the next.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use segue_api::{Event, Name, Transfer, channel::ToForwarder, unix_micros};
use segue_transport::identity::{CertificateStatus, Credential};
use tokio::sync::{Notify, broadcast, mpsc, watch};

use crate::{
    Features, Parts, certificates,
    config::Keys,
    fleet::{Error, Fleet, Output},
    store::Store,
};

const TICK: Duration = Duration::from_millis(100);
const RECHECK: Duration = Duration::from_millis(500);
/// A client of the event stream that falls this far behind is cut off.
const MAX_UNSENT_EVENTS: usize = 4096;

/// What exists only while this controller leads.
pub struct Term {
    pub fleet: Fleet,
    pub channels: HashMap<Name, mpsc::Sender<ToForwarder>>,
    /// The features' own.
    pub parts: Parts,
    pub events: broadcast::Sender<Event>,
    /// How many batches have been taken from the fleet, and how many of them are stored.
    taken: u64,
    stored: watch::Sender<u64>,
    /// A client waits, so the next batch must store even what could be put off.
    awaited: bool,
}

#[derive(Clone)]
pub struct Shell {
    term: Arc<Mutex<Option<Term>>>,
    changed: Arc<Notify>,
    pub settings: Arc<Settings>,
}

pub struct Settings {
    pub relay: Duration,
    pub transfer: Transfer,
    pub are_moves_plain: bool,
    pub keys: Option<Keys>,
    pub features: Features,
    /// What they have read from the file.
    pub parts: Parts,
}

/// Ends the term, and with it every control channel and request, however leading ends.
struct Abdication<'a>(&'a Shell);

impl Drop for Abdication<'_> {
    fn drop(&mut self) {
        *self.0.lock() = None;
    }
}

impl Shell {
    pub fn new(settings: Settings) -> Self {
        Self { term: Arc::default(), changed: Arc::default(), settings: Arc::new(settings) }
    }

    /// Returns once a connection that was made with this certificate must end.
    pub async fn shut_out(&self, credential: Option<&Credential>) {
        let Some(credential) = credential else { return std::future::pending().await };
        while self.read(|fleet| Ok(fleet.still_recognises(credential))) == Ok(true) {
            tokio::time::sleep(RECHECK).await;
        }
    }

    /// Its own, and while it leads those that it has been shown.
    pub fn certificates(&self) -> Vec<CertificateStatus> {
        let Settings { keys, features, .. } = &*self.settings;
        let own = keys.iter().flat_map(|keys| certificates::statuses(&keys.identity));
        let others = features.iter().flat_map(|feature| feature.certificates(&self.settings));
        let shown = self.read(|fleet| Ok(Vec::from_iter(fleet.certificates())));
        own.chain(others).chain(shown.into_iter().flatten()).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Option<Term>> {
        self.term.lock().expect("a panic ends the daemon")
    }

    pub fn read<R>(&self, look: impl FnOnce(&Fleet) -> Result<R, Error>) -> Result<R, Error> {
        look(&self.lock().as_ref().ok_or(Error::NotLeading)?.fleet)
    }

    pub fn with<R>(&self, change: impl FnOnce(&mut Term) -> Result<R, Error>) -> Result<R, Error> {
        let mut term = self.lock();
        let term = term.as_mut().ok_or(Error::NotLeading)?;
        term.fleet.set_time(unix_micros());
        self.changed.notify_one();
        change(term)
    }

    /// Applies `change`, and returns once it is stored.
    pub async fn change<R>(
        &self,
        change: impl FnOnce(&mut Fleet) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let (result, batch, mut stored) = self.with(|term| {
            term.awaited = true;
            Ok((change(&mut term.fleet)?, term.taken + 1, term.stored.subscribe()))
        })?;
        stored.wait_for(|&stored| stored >= batch).await.or(Err(Error::Unstored))?;
        Ok(result)
    }

    /// Waits until `look` finds something.
    pub async fn until<R>(&self, look: impl Fn(&Fleet) -> Option<R>) -> Result<R, Error> {
        let mut stored = self.lock().as_ref().ok_or(Error::NotLeading)?.stored.subscribe();
        loop {
            if let Some(found) = self.read(|fleet| Ok(look(fleet)))? {
                return Ok(found);
            }
            stored.changed().await.or(Err(Error::Unstored))?;
        }
    }

    /// Runs the fleet from `store`, until that fails.
    pub(crate) async fn lead(&self, mut store: impl Store) -> anyhow::Result<Infallible> {
        let settings = &self.settings;
        let mut fleet =
            Fleet::load(store.load().await?, settings.features, settings.relay, unix_micros())?;
        (fleet.transfer, fleet.is_plain) = (settings.transfer, settings.are_moves_plain);

        let (events, stored) = (broadcast::Sender::new(MAX_UNSENT_EVENTS), watch::Sender::new(0));
        let mut term = Term {
            fleet,
            channels: HashMap::new(),
            parts: Parts::default(),
            events,
            taken: 0,
            stored,
            awaited: false,
        };
        settings.features.iter().for_each(|feature| feature.lead(self, &mut term));
        *self.lock() = Some(term);
        let _abdication = Abdication(self);
        tracing::info!("leading");

        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let ticked = tokio::select! {
                _ = ticks.tick() => true,
                () = self.changed.notified() => false,
            };
            let Output { writes, messages, events, mut parts, has_more } = {
                let mut term = self.lock();
                let term = term.as_mut().ok_or(Error::NotLeading)?;
                if ticked {
                    term.fleet.set_time(unix_micros());
                    term.fleet.tick();
                }
                term.taken += 1;
                term.fleet.take_output(std::mem::take(&mut term.awaited) || ticked)
            };
            if !writes.is_empty() {
                store.write(writes).await?;
            }

            let mut term = self.lock();
            let term = term.as_mut().ok_or(Error::NotLeading)?;
            for (node, message) in messages {
                // A forwarder that falls too far behind is cut off, and gets a snapshot on its return.
                if term
                    .channels
                    .get(&node)
                    .is_some_and(|channel| channel.try_send(message).is_err())
                {
                    term.channels.remove(&node);
                    term.fleet.disconnect(&node);
                }
            }
            settings.features.iter().for_each(|feature| feature.deliver(self, term, &mut parts));
            events.into_iter().for_each(|event| drop(term.events.send(event)));
            term.stored.send_replace(term.taken);
            if has_more {
                // The control channels and the API get their turn first.
                let changed = self.changed.clone();
                tokio::spawn(async move { changed.notify_one() });
            }
        }
    }
}
