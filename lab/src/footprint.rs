//! What a daemon takes of the machine.

use std::{collections::BTreeMap, fs};

use anyhow::Context;
use serde::Serialize;

use crate::Lab;

#[derive(Debug, Serialize)]
pub struct Footprint {
    pub descriptors: usize,
    /// Resident, and neither shared with a guest or the kernel nor part of a file.
    pub memory_kib: u64,
    /// The descriptors by what they refer to, which tells a leak's source.
    pub kinds: BTreeMap<String, usize>,
}

impl Lab {
    pub(crate) fn footprint(&self, daemon: &str) -> anyhow::Result<Footprint> {
        let pid = self.require_running(daemon)?;
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let memory_kib = line.context("no memory")?.trim_end_matches("kB").trim().parse()?;
        let mut kinds = BTreeMap::new();
        for file in fs::read_dir(format!("/proc/{pid}/fd"))?.flatten() {
            let Ok(target) = fs::read_link(file.path()) else { continue };
            *kinds.entry(target.to_string_lossy().replace(char::is_numeric, "")).or_default() += 1;
        }
        Ok(Footprint { descriptors: kinds.values().sum(), memory_kib, kinds })
    }
}
