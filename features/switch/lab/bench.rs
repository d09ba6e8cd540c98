//! Virtual switches with 10,000 rules: forwarding beside OVS-DPDK, and making a clone.

use std::{net::Ipv4Addr, os::unix::net::UnixStream, time::Instant};

use anyhow::ensure;
use etherparse::PacketBuilder;
use segue_api::{Network, NewVm};
use segue_command::output::{Findings, row};
use segue_testkit::{
    openflow::{Flow, converse, field, in_port, masked, output},
    vm,
};
use serde::Serialize;

use crate::{
    Lab, Options,
    bench::{
        Case, Comparison, Run, Setting,
        stage::{HOST, Stage},
        switches::Switch,
        verdict, vhost,
    },
    block_on, ovs, quantile, switches,
};

pub const CLONE: Case = Case {
    name: "clone",
    about: "Three switches of 10,000 rules are cloned",
    run: Run::Alone(run),
};
pub const FLOWS_10K: Case = Case {
    name: "flows-10k",
    about: "vhost-78 through a virtual switch with 10,000 rules",
    run: Run::Ratio(forwarding, 1.0),
};

const RULES: u32 = 10_000;
/// Each matches another rule.
const FLOWS: u32 = 2000;
const SWITCHES: u64 = 3;
const TARGET_MS: f64 = 100.0;

#[derive(Serialize)]
pub struct Cloning {
    pub switches: u64,
    pub rules_each: u32,
    /// From asking for a VM on a new host until the controller says that its clone is in force.
    pub median_ms: f64,
    pub longest_ms: f64,
    pub target_ms: f64,
    pub met: bool,
}

/// Source, destination and port of the flow that matches rule `number` alone.
fn ends(number: u32) -> ([u8; 4], [u8; 4], u16) {
    let source = Ipv4Addr::from_bits(0xac10_0000 | number.wrapping_mul(2_654_435_761) >> 12);
    (source.octets(), (0x0a00_0001 | number << 8).to_be_bytes(), 1024 + (number % 5000) as u16)
}

/// An access list with 24 masks, whose priorities are mixed.
fn rules() -> Vec<Vec<u8>> {
    let rule = |number: u32| {
        let (source, destination, port) = ends(number);
        let prefix = |field, address: [u8; 4], len: u32| {
            masked(field, &address, &(u32::MAX << (32 - len)).to_be_bytes())
        };
        let mut fields = vec![in_port(1), field(5, &[8, 0]), field(10, &[17])];
        fields.push(prefix(11, source, [12, 16, 24, 32][number as usize % 4]));
        fields.push(prefix(12, destination, [24, 28, 32][number as usize % 3]));
        fields.extend((number / 12 % 2 == 1).then(|| field(16, &port.to_be_bytes())));
        // Above the rules with which Open vSwitch cross-connects its ports.
        let priority = 40_000 + (number * 7 % 1000) as u16;
        Flow { cookie: 1, ..Flow::new(priority, &fields, &[output(2)]) }.add()
    };
    (0..RULES).map(rule).collect()
}

fn program(lab: &Lab, network: &Network, switch: u64) -> anyhow::Result<()> {
    ensure!(converse(lab.openflow(network, switch)?, &rules())?.is_empty(), "Segue refused a rule");
    Ok(())
}

fn forwarding(stage: &Stage<'_>) -> anyhow::Result<Comparison> {
    let (lab, network) = (stage.lab()?, switches::network("rules", 1, 1, &[]));
    let peers = stage.switches()?.iter().filter(|switch| switch.name == ovs::NAME);
    lab.declare(&network)?;
    for (id, port) in [(3, "s1:1"), (4, "s1:2")] {
        let new = NewVm {
            vm: switches::plugged(&vm(id), &network, port)?,
            host: Some(HOST.parse()?),
            force: false,
        };
        block_on(lab.controller().add_vm(&new))?;
    }
    program(lab, &network, 1)?;
    let ours = Switch::ours_between(stage, [3, 4])?;
    let contenders: Vec<_> = [&ours].into_iter().chain(peers).collect();
    let tell_peer = |requests: &[Vec<u8>]| {
        let _turn = contenders[1].turn();
        let answers = converse(UnixStream::connect(stage.path("ovs/peer.mgmt")?)?, requests)?;
        ensure!(answers.is_empty(), "Open vSwitch refused a rule");
        Ok(())
    };
    tell_peer(&rules())?;

    let frames = (0..FLOWS).map(|flow| {
        let ((source, destination, port), mut frame) = (ends(flow * 7919 % RULES), Vec::new());
        let headers =
            PacketBuilder::ethernet2(vm(3).mac.0, vm(4).mac.0).ipv4(source, destination, 64);
        headers.udp(7, port).write(&mut frame, &[0; 36]).map(|()| frame)
    });
    let pcap = stage.write_frames("flows", &frames.collect::<Result<Vec<_>, _>>()?)?;
    let comparison = vhost::compare(stage, "flows", &contenders, &pcap)?;
    tell_peer(&[Flow { cookie: 1, ..Flow::default() }.delete()])?;
    Ok(comparison)
}

fn run(setting: &Setting<'_>, findings: &mut Findings) -> anyhow::Result<()> {
    let it = cloning(setting)?;
    let [median, longest] = [it.median_ms, it.longest_ms].map(|ms| format!("{ms:.0} ms"));
    let header = ["switches cloned", "rules each", "median", "longest", "met"];
    Ok(findings.add(
        "clones",
        &it,
        header,
        row![it.switches, it.rules_each, median, longest, verdict(it.met)],
    )?)
}

fn cloning(setting: &Setting<'_>) -> anyhow::Result<Cloning> {
    let options = Options { vms: 0, segue_listens: true, ..Options::default() };
    let lab = Lab::up(setting.lab, setting.program, options, &|_| {})?;
    let network = switches::network("rules", 1, SWITCHES, &[["s1:8", "s2:8"], ["s2:9", "s3:9"]]);
    lab.declare(&network)?;
    (1..=SWITCHES).try_for_each(|switch| program(&lab, &network, switch))?;
    let new = NewVm {
        vm: switches::plugged(&vm(1), &network, "s1:1")?,
        host: Some(HOST.parse()?),
        force: false,
    };
    let mut times = Vec::new();
    for _ in 0..if setting.quick { 3 } else { 21 } {
        crate::wait_until("the last clone has gone", 20, || {
            Ok(lab.clones(&network)?.is_empty().then_some(()))
        })?;
        std::thread::sleep(std::time::Duration::from_millis(200));
        let start = Instant::now();
        block_on(lab.controller().add_vm(&new))?;
        while lab.clones(&network)?.is_empty() {
            ensure!(start.elapsed().as_secs() < 30, "no clone was made");
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        times.push(start.elapsed().as_secs_f64() * 1e3);
        block_on(lab.controller().remove_vm(&new.vm.name, true))?;
    }
    let [median_ms, longest_ms] = [0.5, 1.0].map(|share| quantile(&times, share));
    let met = median_ms < TARGET_MS;
    Ok(Cloning {
        switches: SWITCHES,
        rules_each: RULES,
        median_ms,
        longest_ms,
        target_ms: TARGET_MS,
        met,
    })
}
