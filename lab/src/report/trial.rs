//! One migration under a workload, by one of the mechanisms that are compared.

use std::{
    cell::Cell,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    thread::sleep,
    time::Duration,
};

use anyhow::Context;
use segue_api::Mode;
use serde::Serialize;
use serde_json::Value;

use crate::{Lab, ovs};

pub const VM: &str = "vm1";
/// About as long as a transfer takes.
const STILL: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mechanism {
    NoMigration,
    Reactive,
    NoBuffer,
    ZeroLoss,
    OvsDpdk,
}

impl Mechanism {
    /// In the paper's order, which is also that of its figures wherever they are quoted.
    pub const PAPER: [Self; 4] =
        [Self::NoMigration, Self::Reactive, Self::NoBuffer, Self::ZeroLoss];

    pub fn name(self) -> &'static str {
        ["No migration", "Reactive", "SRv6 without buffer", "Zero-loss", ovs::NAME][self as usize]
    }

    /// These stay apart for readers who are colour-blind.
    pub fn colour(self) -> &'static str {
        ["#7a7a7a", "#d55e00", "#e69f00", "#0072b2", "#b8609a"][self as usize]
    }
}

/// From the source QEMU's STOP event to the destination's RESUME, in microseconds since 1970.
#[derive(Clone, Copy)]
pub struct Pause {
    pub from_us: u64,
    pub until_us: u64,
}

impl Pause {
    pub fn ms(self) -> f64 {
        self.until_us.saturating_sub(self.from_us) as f64 / 1000.0
    }
}

/// The events of one QEMU, from now on.
pub struct Events(BufReader<UnixStream>);

impl Events {
    pub fn of(lab: &Lab, host: &str) -> anyhow::Result<Self> {
        let mut stream = UnixStream::connect(lab.sockets_of(host).join(format!("{VM}.qmp")))?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.write_all(br#"{"execute": "qmp_capabilities"}"#)?;
        let mut events = Self(BufReader::new(stream));
        events.find(|line| line.get("return").is_some()).map(|_| events)
    }

    fn find(&mut self, is_wanted: impl Fn(&Value) -> bool) -> anyhow::Result<Value> {
        for line in (&mut self.0).lines() {
            let line = serde_json::from_str(&line.context("QEMU's monitor is silent")?)?;
            if is_wanted(&line) {
                return Ok(line);
            }
        }
        anyhow::bail!("QEMU has ended early")
    }

    pub fn time_of(&mut self, event: &str) -> anyhow::Result<u64> {
        let time = &self.find(|line| line["event"] == event)?["timestamp"];
        let parts = time["seconds"].as_u64().zip(time["microseconds"].as_u64());
        parts.map(|(seconds, micros)| seconds * 1_000_000 + micros).context("an event has no time")
    }
}

pub struct Trials<'a> {
    pub lab: &'a Lab,
    pub repeats: usize,
    pub progress: &'a dyn Fn(&str),
    /// The VM's host, and then the other.
    pub hosts: Cell<[&'static str; 2]>,
}

impl<'a> Trials<'a> {
    pub fn new(lab: &'a Lab, repeats: usize, progress: &'a dyn Fn(&str)) -> Self {
        Self { lab, repeats, progress, hosts: Cell::new(["host1", "host2"]) }
    }

    /// The results of `trial` for each of `mechanisms`, which take turns.
    pub fn repeat<T>(
        &self,
        workload: &str,
        mechanisms: &[Mechanism],
        trial: impl Fn(Mechanism) -> anyhow::Result<T>,
    ) -> anyhow::Result<Vec<(Mechanism, Vec<T>)>> {
        let mut all: Vec<_> = mechanisms.iter().map(|&it| (it, Vec::new())).collect();
        for round in 1..=self.repeats {
            (self.progress)(&format!("{workload}: round {round} of {}", self.repeats));
            for (mechanism, results) in &mut all {
                let failed = || format!("{workload}, {}", mechanism.name());
                results.push(trial(*mechanism).with_context(failed)?);
            }
        }
        Ok(all)
    }

    /// Starts a workload, and returns it `margin` after a migration that began `margin` later.
    pub fn migrate_under<T>(
        &self,
        mechanism: Mechanism,
        margin: Duration,
        start: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<(T, Pause)> {
        let mode = match mechanism {
            Mechanism::NoMigration => {
                let workload = start().inspect(|_| sleep(margin + STILL))?;
                let now = segue_api::unix_micros();
                sleep(margin);
                return Ok((workload, Pause { from_us: now, until_us: now }));
            }
            Mechanism::Reactive => Mode::Reactive,
            Mechanism::NoBuffer => Mode::NoBuffer,
            Mechanism::ZeroLoss | Mechanism::OvsDpdk => Mode::ZeroLoss,
        };
        let [from, to] = self.hosts.get();
        let migration = self.lab.start_destination(VM, to, mode)?;
        let (mut source, mut destination) =
            (Events::of(self.lab, from)?, Events::of(self.lab, to)?);
        let workload = start().inspect(|_| sleep(margin))?;
        migration.send().and_then(|()| migration.complete())?;
        if mechanism != Mechanism::OvsDpdk {
            self.lab.await_rest(VM, to)?;
        }
        self.hosts.set([to, from]);
        let (from_us, until_us) = (source.time_of("STOP")?, destination.time_of("RESUME")?);
        sleep(margin);
        Ok((workload, Pause { from_us, until_us }))
    }
}
