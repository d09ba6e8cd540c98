//! What features add to the lab. Each keeps its part in its own folder.

use crate::{Guest, Lab, bench::Case, scenarios::Scenario};

pub const ALL: &[Feature] =
    &[crate::bgp::FEATURE, crate::lisp::FEATURE, crate::switch::FEATURE, crate::router::FEATURE];

type Progress<'a> = &'a dyn Fn(&str);

pub struct Feature {
    pub scenarios: &'static [Scenario],
    pub cases: &'static [Case],
    /// Registers a guest, if that is not an ordinary VM.
    pub register: fn(&Lab, &Guest) -> Option<anyhow::Result<()>>,
    /// Returns when its part of a new lab works.
    pub await_ready: fn(&Lab) -> anyhow::Result<()>,
    /// See [`Lab::start_peers`].
    pub start_peers: fn(&Lab, Option<&str>, Progress<'_>) -> anyhow::Result<()>,
}

impl Feature {
    pub const NONE: Self = Self {
        scenarios: &[],
        cases: &[],
        register: |_, _| None,
        await_ready: |_| Ok(()),
        start_peers: |_, _, _| Ok(()),
    };
}
