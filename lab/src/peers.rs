//! Giving other switches, and their loads, a core each.

use anyhow::Context;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::Lab;

#[derive(Clone, Copy)]
pub struct Cores {
    pub switch: usize,
    pub load: usize,
}

impl Cores {
    /// The last two that this process may use.
    pub fn choose() -> anyhow::Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut cpus = (0..CpuSet::MAX_CPU).rev().filter(|&cpu| allowed.is_set(cpu));
        let (switch, load) = cpus.next().zip(cpus.next()).context("measuring needs two CPUs")?;
        Ok(Self { switch, load })
    }
}

impl Lab {
    /// Starts a process on one CPU. `argv` may begin with variables for its environment.
    pub(crate) fn start_peer(
        &self,
        name: &str,
        place: &str,
        cpu: usize,
        argv: &[impl AsRef<str>],
    ) -> anyhow::Result<()> {
        // DPDK puts its files in the directory that systemd would give a service.
        let directory = format!("RUNTIME_DIRECTORY={}", self.directory.display());
        let cpu = cpu.to_string();
        let prefix = ["taskset", "-c", &cpu, "env", &directory].into_iter();
        self.start(name, place, &prefix.chain(argv.iter().map(AsRef::as_ref)).collect::<Vec<_>>())
    }
}
