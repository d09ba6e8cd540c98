//! A guest moves under a 1 kHz ping, in each of the three ways that the paper compares.

use std::{path::Path, thread::sleep};

use anyhow::Context;
use segue_api::{Mode, Name};
use serde::Serialize;

use super::SETTLE;
use crate::{Lab, Options, traffic::Tally};

const RATE: u32 = 1000;

#[derive(Serialize)]
pub struct Run {
    pub mode: Mode,
    #[serde(flatten)]
    pub tally: Tally,
    pub pause_ms: u64,
}

pub fn run(lab: &Name, program: &Path, progress: &dyn Fn(&str)) -> anyhow::Result<Vec<Run>> {
    let lab = Lab::up(lab, program, Options::default(), progress)?;
    let moves = Mode::ALL.into_iter().zip(["host2", "host1", "host2"]).map(|(mode, host)| {
        progress(&format!("Migrating vm1 to {host} under a 1 kHz ping: {mode}"));
        let ping = lab.ping("client", "vm1", RATE)?;
        sleep(SETTLE);
        let pause_ms =
            lab.migrate("vm1", host, mode)?.pause_ms.context("the pause was not measured")?;
        sleep(SETTLE);
        Ok(Run { mode, tally: ping.finish()?, pause_ms })
    });
    moves.collect()
}
