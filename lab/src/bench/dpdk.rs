//! DPDK's testpmd, as a load and as a peer.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketType};
use serde_json::Value;

use super::stage::{PLACE, Process, Stage};
use crate::prerequisites;

pub struct Testpmd {
    pub process: Process,
    telemetry: UnixStream,
}

impl Testpmd {
    /// Forwards what each of `devices` receives to the next, and from the last to the first. It is
    /// left running.
    pub fn start(
        stage: &Stage<'_>,
        (name, place): (&str, &str),
        cpu: usize,
        devices: &[String],
    ) -> anyhow::Result<Self> {
        prerequisites::check([("dpdk-testpmd", "dpdk-dev")])?;
        let words = format!(
            "dpdk-testpmd --no-huge -m 256 --no-pci --no-shconf --file-prefix={name} \
             --lcores=0@{},1@{cpu} --vdev={} -- --port-topology=chained --total-num-mbufs=16384 \
             --burst=64 --no-mlockall --no-flush-rx --no-lsc-interrupt --disable-link-check --stats-period=3600",
            stage.cores.load,
            devices.join(" --vdev="),
        );
        let process = stage.start(name, place, &words.split(' ').collect::<Vec<_>>())?;
        let path = stage.path(&format!("dpdk/{name}/dpdk_telemetry.v2"))?;
        let telemetry = stage.await_start(&process, || connect(&path).ok())?;
        Ok(Self { process, telemetry })
    }

    /// Two virtio-user ports. It sends copies of the frame in `pcap` on the first, as fast as they
    /// are taken, and receives on the second. It is left stopped.
    pub fn load(
        stage: &Stage<'_>,
        name: &str,
        pcap: &Path,
        sockets: &[PathBuf; 2],
    ) -> anyhow::Result<Self> {
        let source = format!("net_pcap0,rx_pcap={},infinite_rx=1", pcap.display());
        let [from, to] =
            [0, 1].map(|index| format!("net_virtio_user{index},path={}", sockets[index].display()));
        let load = Self::start(stage, (name, PLACE), stage.cores.load, &[source, from, to])?;
        let turn = load.process.turn();
        stage.await_start(&load.process, || load.received().ok().filter(|&count| count > 0))?;
        drop(turn);
        Ok(load)
    }

    /// The packets that a load has got back.
    pub fn received(&self) -> anyhow::Result<u64> {
        (&self.telemetry).write_all(b"/ethdev/stats,2")?;
        let answer = read(&self.telemetry)?;
        answer["/ethdev/stats"]["ipackets"].as_u64().context("testpmd has no counters")
    }
}

fn connect(path: &Path) -> anyhow::Result<UnixStream> {
    let socket = rustix::net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    let socket = UnixStream::from(socket);
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    read(&socket).map(|_greeting| socket)
}

fn read(mut socket: &UnixStream) -> anyhow::Result<Value> {
    let mut message = [0; 16384];
    let len = socket.read(&mut message).context("testpmd does not answer")?;
    Ok(serde_json::from_slice(&message[..len])?)
}
