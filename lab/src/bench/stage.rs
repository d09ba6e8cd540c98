//! What the cases share: two cores, a lab, and the switches in it. Each is set up at its first use.

use std::{
    cell::OnceCell,
    fs,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use rustix::{
    process::{Pid, Signal, kill_process},
    thread::{CpuSet, sched_setaffinity},
};
use segue_api::{NewVm, report::Report};
use segue_testkit::vm;

use super::{Setting, switches::Switch, vpp::Vpp};
use crate::{Lab, Options, Owned, block_on, peers::Cores, plan::CONSOLE, wait_until};

/// Where the peers and the loads run.
pub const PLACE: &str = CONSOLE;
pub const HOST: &str = "host1";

pub struct Stage<'a> {
    pub setting: &'a Setting<'a>,
    pub cores: Cores,
    pub rounds: usize,
    /// How long one contender is measured in one round.
    pub window: Duration,
    lab: OnceCell<Owned>,
    vpp: OnceCell<Vpp>,
    switches: OnceCell<Vec<Switch>>,
}

fn once<T>(cell: &OnceCell<T>, make: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<&T> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}

/// Keeps the calling thread on one CPU.
pub fn pin(cpu: usize) -> rustix::io::Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu);
    sched_setaffinity(None, &only)
}

impl<'a> Stage<'a> {
    pub fn new(setting: &'a Setting<'a>) -> anyhow::Result<Self> {
        let cores = Cores::choose()?;
        setting.vpp.map(Vpp::check).transpose()?;
        let (rounds, window_ms) = if setting.quick { (5, 100) } else { (21, 250) };
        let (window, (lab, vpp, switches)) = (Duration::from_millis(window_ms), Default::default());
        Ok(Self { setting, cores, rounds, window, lab, vpp, switches })
    }

    /// It has a gateway, and a host with a port for VMs 1 and 2.
    pub fn lab(&self) -> anyhow::Result<&Lab> {
        let up = || {
            let cpu = Some(self.cores.switch);
            let options =
                Options { hosts: 1, vms: 0, segue_listens: true, cpu, ..Options::default() };
            let lab = Lab::up(self.setting.lab, self.setting.program, options, &|_| {})?;
            // The peers leave files there when they are killed.
            lab.shell(PLACE, "mount -t tmpfs tmpfs /dev/shm")?;
            for vm in [1, 2].map(vm) {
                block_on(lab.controller().add_vm(&NewVm {
                    vm,
                    host: Some(HOST.parse()?),
                    force: true,
                }))?;
            }
            Ok(lab)
        };
        once(&self.lab, up).map(|lab| &**lab)
    }

    pub fn vpp(&self) -> anyhow::Result<Option<&Vpp>> {
        self.setting.vpp.map(|program| once(&self.vpp, || Vpp::start(self, program))).transpose()
    }

    /// Segue's host, and then its peers.
    pub fn switches(&self) -> anyhow::Result<&[Switch]> {
        once(&self.switches, || Switch::start_all(self)).map(Vec::as_slice)
    }

    /// A path in the lab's directory.
    pub fn path(&self, name: &str) -> anyhow::Result<PathBuf> {
        Ok(self.lab()?.directory.join(name))
    }

    /// Writes frames to a pcap file in the lab's directory.
    pub fn write_frames(&self, name: &str, frames: &[Vec<u8>]) -> anyhow::Result<PathBuf> {
        let path = self.path(&format!("{name}.pcap"))?;
        let mut bytes = Vec::new();
        let mut writer = pcap_file::pcap::PcapWriter::new(&mut bytes)?;
        for frame in frames {
            let len = frame.len() as u32;
            writer.write_packet(&pcap_file::pcap::PcapPacket::new(Duration::ZERO, len, frame)?)?;
        }
        fs::write(&path, bytes)?;
        Ok(path)
    }

    /// Starts a process on the load's core. A switch moves the thread that forwards by itself.
    pub fn start(&self, name: &str, place: &str, argv: &[&str]) -> anyhow::Result<Process> {
        self.lab()?.start_peer(name, place, self.cores.load, argv)?;
        self.process(name)
    }

    pub fn process(&self, name: &str) -> anyhow::Result<Process> {
        let pid = self.lab()?.require_running(name)?;
        let pid = Pid::from_raw(pid as i32).context("no process id")?;
        Ok(Process { name: name.to_owned(), pid })
    }

    /// Waits until `check` finds something, unless the process ends first.
    pub fn await_start<T>(
        &self,
        process: &Process,
        mut check: impl FnMut() -> Option<T>,
    ) -> anyhow::Result<T> {
        let (lab, name) = (self.lab()?, &process.name);
        wait_until(&format!("{name} was ready"), 30, || lab.require_running(name).map(|_| check()))
            .with_context(|| lab.log_tail(name))
    }

    /// Runs `work` on the load's core.
    pub fn as_load<T: Send>(&self, work: impl FnOnce() -> T + Send) -> anyhow::Result<T> {
        let cpu = self.cores.load;
        let ended = thread::scope(|scope| scope.spawn(|| pin(cpu).map(|()| work())).join());
        Ok(ended.ok().context("the load has failed")??)
    }

    /// The millions of packets a second by which a receiver's counter rises, after a warm-up.
    pub fn rate(&self, mut count: impl FnMut() -> anyhow::Result<u64>) -> anyhow::Result<f64> {
        let mut after = |pause| {
            thread::sleep(pause);
            count().map(|count| (count, Instant::now()))
        };
        let ((first, start), (last, end)) = (after(self.window / 4)?, after(self.window)?);
        ensure!(last > first, "no packet reached the receiver");
        Ok((last - first) as f64 / (end - start).as_secs_f64() / 1e6)
    }
}

/// A process of the lab that polls. It is kept stopped, except while it is measured.
#[derive(Clone)]
pub struct Process {
    pub name: String,
    pid: Pid,
}

/// Lets a process run until this is dropped.
pub struct Turn<'a>(&'a Process);

impl Process {
    pub fn turn(&self) -> Turn<'_> {
        let _ = kill_process(self.pid, Signal::CONT);
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = kill_process(self.0.pid, Signal::STOP);
    }
}

/// The cycles that each node took between two reports, for each packet that was sent.
pub fn profile(before: &Report, after: &Report) -> Vec<(String, f64)> {
    let sent = (after.totals.sent - before.totals.sent) as f64;
    let costs = (before.nodes.iter().zip(&after.nodes))
        .map(|(old, new)| (new.name.clone(), (new.cycles - old.cycles) as f64 / sent));
    costs.filter(|(_, cycles)| *cycles >= 0.05).collect()
}
