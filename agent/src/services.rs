//! The services of one daemon, with their types erased.

use std::{any::Any, collections::BTreeMap, future::poll_fn, pin::Pin, task::Poll};

use anyhow::Context;
use segue_api::channel::{FeatureMessage, Hello, Replica, ToForwarder};
use segue_forwarder::handover::Sealed;

use crate::{Additions, Effect, Readiness, Service, Stage, Update};

/// [`Service`] as a trait object.
trait Erased: Any {
    fn name(&self) -> &'static str;
    fn reconfigure(&mut self, settings: Box<dyn Any>);
    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()>;
    fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Option<Effect>>;
    fn restate(&self) -> Vec<ToForwarder>;
    fn greet(&self, hello: &mut Hello, replica: &Replica);
    fn additions(&self) -> Additions;
    fn attend(&mut self) -> Pin<Box<dyn Future<Output = ()> + '_>>;
    fn enter(&mut self, stage: Stage) -> anyhow::Result<()>;
    fn readiness(&self) -> Readiness;
    fn save(&mut self) -> anyhow::Result<Sealed>;
    fn restore(&mut self, saved: Sealed) -> anyhow::Result<()>;
}

pub fn settings_of<S: Service>(settings: Box<dyn Any>) -> S::Settings {
    *settings.downcast().expect("settings and services are in the same order")
}

impl<S: Service> Erased for S {
    fn name(&self) -> &'static str {
        S::NAME
    }

    fn reconfigure(&mut self, settings: Box<dyn Any>) {
        Service::reconfigure(self, settings_of::<S>(settings));
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        Service::follow(self, update)
    }

    fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Option<Effect>> {
        Service::receive(self, message)
    }

    fn restate(&self) -> Vec<ToForwarder> {
        Service::restate(self)
    }

    fn greet(&self, hello: &mut Hello, replica: &Replica) {
        Service::greet(self, hello, replica);
    }

    fn additions(&self) -> Additions {
        Service::additions(self)
    }

    fn attend(&mut self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        Box::pin(Service::attend(self))
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        Service::enter(self, stage)
    }

    fn readiness(&self) -> Readiness {
        Service::readiness(self)
    }

    fn save(&mut self) -> anyhow::Result<Sealed> {
        Ok(Sealed::new(&Service::save(self)?)?)
    }

    fn restore(&mut self, saved: Sealed) -> anyhow::Result<()> {
        Service::restore(self, saved.open()?)
    }
}

/// Each method calls that of [`Service`] on all of them, in the order they were added.
#[derive(Default)]
pub struct Services {
    all: Vec<Box<dyn Erased>>,
    /// They take turns at being attended to first.
    turn: usize,
}

impl Services {
    pub fn add(&mut self, service: impl Service) {
        self.all.push(Box::new(service));
    }

    pub fn get_mut<S: Service>(&mut self) -> Option<&mut S> {
        self.all.iter_mut().find_map(|service| (&mut **service as &mut dyn Any).downcast_mut())
    }

    pub(crate) fn reconfigure(&mut self, settings: Vec<Box<dyn Any>>) {
        for (service, settings) in self.all.iter_mut().zip(settings) {
            service.reconfigure(settings);
        }
    }

    pub fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        self.all.iter_mut().try_for_each(|service| service.follow(update))
    }

    pub fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Effect> {
        let effect = self.all.iter_mut().find_map(|service| service.receive(message).transpose());
        effect
            .with_context(|| format!("this daemon takes no message of type {:?}", message.kind()))?
    }

    pub(crate) fn restate(&self) -> Vec<ToForwarder> {
        self.all.iter().flat_map(|service| service.restate()).collect()
    }

    pub(crate) fn hello(&self, replica: &Replica) -> Hello {
        let mut hello = Hello::default();
        self.all.iter().for_each(|service| service.greet(&mut hello, replica));
        hello
    }

    pub(crate) fn additions(&self) -> Additions {
        self.all
            .iter()
            .map(|service| service.additions())
            .fold(Additions::default(), Additions::and)
    }

    /// Returns when one of them has dealt with something.
    pub async fn attend(&mut self) {
        self.turn = (self.turn + 1) % self.all.len().max(1);
        let mut all: Vec<_> = self.all.iter_mut().map(|service| service.attend()).collect();
        all.rotate_left(self.turn);
        poll_fn(|context| match all.iter_mut().any(|one| one.as_mut().poll(context).is_ready()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    pub fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        self.all.iter_mut().try_for_each(|service| service.enter(stage))
    }

    pub(crate) fn readiness(&self) -> Readiness {
        self.all.iter().map(|service| service.readiness()).fold(Readiness::Ready, Ord::max)
    }

    pub(crate) fn save(&mut self) -> anyhow::Result<BTreeMap<String, Sealed>> {
        self.all.iter_mut().map(|service| Ok((service.name().into(), service.save()?))).collect()
    }

    /// A service that the predecessor lacked begins afresh.
    pub(crate) fn restore(&mut self, mut saved: BTreeMap<String, Sealed>) -> anyhow::Result<()> {
        for service in &mut self.all {
            if let Some(own) = saved.remove(service.name()) {
                service.restore(own)?;
            }
        }
        saved.keys().try_for_each(|name| anyhow::bail!("this program lacks the feature {name}"))
    }
}
