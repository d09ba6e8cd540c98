//! Switches with two vhost-user ports. Segue routes between them; its peers only cross-connect.

use std::path::PathBuf;

use super::{
    dpdk::Testpmd,
    rounds::OURS,
    stage::{HOST, PLACE, Process, Stage, Turn},
    vpp::{self, Vpp},
};
use crate::{
    ovs::{self, Ovs},
    prerequisites,
};

pub struct Switch {
    pub name: &'static str,
    /// It listens on both.
    pub sockets: [PathBuf; 2],
    /// Segue has none here: it sleeps when it is idle.
    process: Option<Process>,
}

impl Switch {
    pub fn start_all(stage: &Stage<'_>) -> anyhow::Result<Vec<Self>> {
        prerequisites::check([ovs::PROGRAM])?;
        let mut all = vec![Self::ours(stage)?, Self::testpmd(stage)?, Self::ovs(stage)?];
        all.extend(stage.vpp()?.map(|vpp| Self::vpp(stage, vpp)).transpose()?);
        Ok(all)
    }

    pub fn turn(&self) -> Option<Turn<'_>> {
        self.process.as_ref().map(Process::turn)
    }

    pub fn ours(stage: &Stage<'_>) -> anyhow::Result<Self> {
        Self::ours_between(stage, [1, 2])
    }

    pub fn ours_between(stage: &Stage<'_>, vms: [u16; 2]) -> anyhow::Result<Self> {
        let directory = stage.lab()?.sockets_of(HOST);
        let sockets = vms.map(|id| directory.join(format!("vm{id}.sock")));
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
        let testpmd = Testpmd::start(stage, ("testpmd", PLACE), stage.cores.switch, &devices)?;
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
        let peer = Ovs::start(stage.lab()?, stage.cores)?;
        peer.vsctl(
            "set bridge peer fail-mode=secure
             -- add-port peer port1 -- set interface port1 type=dpdkvhostuser ofport_request=1
             -- add-port peer port2 -- set interface port2 type=dpdkvhostuser ofport_request=2",
        )?;
        for flow in ["in_port=1,actions=2", "in_port=2,actions=1"] {
            peer.run(&["ovs-ofctl", "add-flow", "peer", flow])?;
        }
        let sockets = ["port1", "port2"].map(|name| peer.directory.join(name));
        Self::peer(stage, ovs::NAME, sockets, stage.process(ovs::PROCESS)?)
    }
}

pub fn sockets(stage: &Stage<'_>, owner: &str) -> anyhow::Result<[PathBuf; 2]> {
    Ok([stage.path(&format!("{owner}-1.sock"))?, stage.path(&format!("{owner}-2.sock"))?])
}

fn exist(sockets: &[PathBuf]) -> Option<()> {
    sockets.iter().all(|path| path.exists()).then_some(())
}
