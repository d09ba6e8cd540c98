//! What a daemon takes of the machine.

use std::fs;

use anyhow::Context;
use serde::Serialize;

use crate::Lab;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Footprint {
    pub descriptors: usize,
    /// Resident, and neither shared with a guest or the kernel nor part of a file.
    pub memory_kib: u64,
}

impl Lab {
    pub(crate) fn footprint(&self, daemon: &str) -> anyhow::Result<Footprint> {
        let pid = self.require_running(daemon)?;
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let memory_kib = line.context("no memory")?.trim_end_matches("kB").trim().parse()?;
        Ok(Footprint { descriptors: fs::read_dir(format!("/proc/{pid}/fd"))?.count(), memory_kib })
    }
}
