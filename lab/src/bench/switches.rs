//! Switches with two vhost-user ports. Segue routes between them; its peers only cross-connect.

use std::{fs, path::PathBuf, process::Command};

use super::{
    dpdk::Testpmd,
    rounds::OURS,
    stage::{HOST, PLACE, Process, Stage, Turn},
    vpp::{self, Vpp},
};
use crate::{output, prerequisites};

/// Where Debian has the build of Open vSwitch that includes DPDK.
const OVS: &str = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk";

pub struct Switch {
    pub name: &'static str,
    /// It listens on both.
    pub sockets: [PathBuf; 2],
    /// Segue has none here: it sleeps when it is idle.
    process: Option<Process>,
}

impl Switch {
    pub fn start_all(stage: &Stage<'_>) -> anyhow::Result<Vec<Self>> {
        prerequisites::check([(OVS, "openvswitch-switch-dpdk")])?;
        let mut all = vec![Self::ours(stage)?, Self::testpmd(stage)?, Self::ovs(stage)?];
        all.extend(stage.vpp()?.map(|vpp| Self::vpp(stage, vpp)).transpose()?);
        Ok(all)
    }

    pub fn turn(&self) -> Option<Turn<'_>> {
        self.process.as_ref().map(Process::turn)
    }

    pub fn ours(stage: &Stage<'_>) -> anyhow::Result<Self> {
        let directory = stage.lab()?.sockets_of(HOST);
        let sockets = [1, 2].map(|id| directory.join(format!("vm{id}.sock")));
        crate::wait_until("the host listens", 20, || Ok(exist(&sockets)))?;
        Ok(Self { name: OURS, sockets, process: None })
    }

    fn peer(
        stage: &Stage<'_>,
        name: &'static str,
        sockets: [PathBuf; 2],
        process: Process,
    ) -> anyhow::Result<Self> {
        let turn = process.turn();
        stage.await_start(&process, || exist(&sockets))?;
        drop(turn);
        Ok(Self { name, sockets, process: Some(process) })
    }

    fn testpmd(stage: &Stage<'_>) -> anyhow::Result<Self> {
        let sockets = sockets(stage, "testpmd")?;
        let devices =
            [0, 1].map(|index| format!("net_vhost{index},iface={}", sockets[index].display()));
        let testpmd = Testpmd::start(stage, ("testpmd", PLACE), stage.switch_cpu, &devices)?;
        Self::peer(stage, "testpmd", sockets, testpmd.process)
    }

    fn vpp(stage: &Stage<'_>, vpp: &Vpp) -> anyhow::Result<Self> {
        let sockets = sockets(stage, "vpp")?;
        let [first, second] = sockets.each_ref().map(|path| path.display());
        let [one, other] = ["VirtualEthernet0/0/0", "VirtualEthernet0/0/1"];
        vpp.configure(&format!(
            "create vhost-user socket {first} server
             create vhost-user socket {second} server
             set interface l2 xconnect {one} {other}
             set interface l2 xconnect {other} {one}
             set interface state {one} up
             set interface state {other} up\n"
        ))?;
        Self::peer(stage, vpp::NAME, sockets, vpp.process.clone())
    }

    fn ovs(stage: &Stage<'_>) -> anyhow::Result<Self> {
        let directory = stage.path("ovs")?;
        fs::create_dir(&directory)?;
        let places = ["RUNDIR", "DBDIR", "LOGDIR", "SYSCONFDIR"]
            .map(|name| format!("OVS_{name}={}", directory.display()));
        let command = |words: &'static str| -> Vec<&str> {
            places.iter().map(String::as_str).chain(words.split(' ')).collect()
        };
        let run =
            |words, more: &[&str]| output(Command::new("env").args(command(words)).args(more));
        let in_directory = |name| directory.join(name).display().to_string();

        let database = in_directory("conf.db");
        run("ovsdb-tool create", &[&database])?;
        let remote = format!("--remote=punix:{}", in_directory("db.sock"));
        let server = stage.start(
            "ovsdb",
            PLACE,
            &[command("ovsdb-server"), vec![&database, &remote]].concat(),
        )?;
        stage.await_start(&server, || run("ovs-vsctl --no-wait init", &[]).ok())?;
        let mask = |cpu: usize| format!("{:x}{}", 1 << (cpu % 4), "0".repeat(cpu / 4));
        run(
            "ovs-vsctl --no-wait set Open_vSwitch . other_config:dpdk-init=true",
            &[
                "other_config:dpdk-extra=\"--no-huge -m 1024 --legacy-mem --no-pci --no-shconf --no-telemetry\"",
                "other_config:per-port-memory=true",
                &format!("other_config:dpdk-lcore-mask=0x{}", mask(stage.load_cpu)),
                &format!("other_config:pmd-cpu-mask=0x{}", mask(stage.switch_cpu)),
            ],
        )?;
        let process = stage.start("ovs", PLACE, &command(OVS))?;
        run(
            "ovs-vsctl --timeout=30 add-br bench -- set bridge bench datapath_type=netdev fail-mode=secure \
             -- add-port bench port1 -- set interface port1 type=dpdkvhostuser ofport_request=1 \
             -- add-port bench port2 -- set interface port2 type=dpdkvhostuser ofport_request=2",
            &[],
        )?;
        for flow in ["in_port=1,actions=2", "in_port=2,actions=1"] {
            run("ovs-ofctl add-flow bench", &[flow])?;
        }
        Self::peer(stage, "OVS-DPDK", ["port1", "port2"].map(|name| directory.join(name)), process)
    }
}

pub fn sockets(stage: &Stage<'_>, owner: &str) -> anyhow::Result<[PathBuf; 2]> {
    Ok([stage.path(&format!("{owner}-1.sock"))?, stage.path(&format!("{owner}-2.sock"))?])
}

fn exist(sockets: &[PathBuf]) -> Option<()> {
    sockets.iter().all(|path| path.exists()).then_some(())
}
