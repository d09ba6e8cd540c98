//! VPP, with one worker, driven through `vppctl`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, ensure};

use super::stage::{PLACE, Process, Stage};
use crate::output;

pub const NAME: &str = "VPP";

pub struct Vpp {
    pub process: Process,
    vppctl: PathBuf,
    socket: PathBuf,
}

impl Vpp {
    pub fn check(program: &Path) -> anyhow::Result<()> {
        for path in [program, &program.with_file_name("vppctl")] {
            ensure!(
                path.is_file(),
                "{} does not exist; --vpp names the vpp program, which has vppctl beside it",
                path.display()
            );
        }
        Ok(())
    }

    /// It is left stopped.
    pub fn start(stage: &Stage<'_>, program: &Path) -> anyhow::Result<Self> {
        let (program, socket) = (program.canonicalize()?, stage.path("vpp.sock")?);
        let (file, directory) = (stage.path("vpp.conf")?, stage.path("vpp")?);
        let config = format!(
            "unix {{ nodaemon nosyslog runtime-dir {} cli-listen {} }}
             cpu {{ main-core {} corelist-workers {} }}
             plugins {{ plugin default {{ disable }} plugin vhost_plugin.so {{ enable }} }}
             ip6 {{ hash-buckets 262144 heap-size 256M }}",
            directory.display(),
            socket.display(),
            stage.cores.load,
            stage.cores.switch,
        );
        fs::write(&file, config)?;
        let argv = [&program.to_string_lossy(), "-c", &file.to_string_lossy()];
        let process = stage.start("vpp", PLACE, &argv)?;
        let vpp = Self { process, vppctl: program.with_file_name("vppctl"), socket };
        let turn = vpp.process.turn();
        stage.await_start(&vpp.process, || vpp.ask("show version").ok())?;
        drop(turn);
        Ok(vpp)
    }

    /// Call it during VPP's turn.
    pub fn ask(&self, command: &str) -> anyhow::Result<String> {
        output(Command::new(&self.vppctl).arg("-s").arg(&self.socket).arg(command))
    }

    pub fn configure(&self, script: &str) -> anyhow::Result<()> {
        let (file, _turn) = (self.socket.with_extension("cli"), self.process.turn());
        fs::write(&file, script)?;
        let answer = self.ask(&format!("exec {}", file.display()))?;
        ensure!(!answer.contains("error"), "VPP refused its configuration: {answer}");
        Ok(())
    }

    /// The cycles for each packet that `pg1` has sent, over the nodes that are no part of the packet
    /// generator, since the counters were cleared.
    pub fn cycles(&self) -> anyhow::Result<f64> {
        cycles(&self.ask("show runtime")?)
    }
}

fn cycles(runtime: &str) -> anyhow::Result<f64> {
    // The columns are name, state, calls, packets, suspends, cycles a packet, and packets a call.
    let nodes = runtime.lines().filter_map(|line| {
        let words: Vec<_> = line.split_whitespace().collect();
        let [name, .., packets, _, cycles, _] = words[..] else { return None };
        Some((name, packets.parse::<f64>().ok()?, cycles.parse::<f64>().ok()?))
    });
    let (mut sent, mut total) = (None, 0.0);
    for (name, packets, cycles) in nodes.filter(|&(_, packets, _)| packets > 0.0) {
        ensure!(!name.contains("drop"), "VPP drops packets:\n{runtime}");
        match name {
            "pg1-tx" => sent = Some(packets),
            _ if name.starts_with("pg") => {}
            _ => total += packets * cycles,
        }
    }
    Ok(total / sent.with_context(|| format!("VPP forwards nothing:\n{runtime}"))?)
}
