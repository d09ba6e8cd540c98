//! What security groups cost: in forwarding beside OVS-DPDK's `ct`, and in a move's pause.

use std::{fs, net::Ipv6Addr, thread::sleep, time::Duration};

use anyhow::ensure;
use segue_api::{
    NewVm,
    security_groups::{Protocol, Rule, SecurityGroup},
};
use segue_command::output::{Findings, row};
use segue_forwarder::state::ROUTER_MAC;
use segue_testkit::{
    firewall::{ACK, Segment, udp},
    ip,
    packets::frame,
    vm,
};
use serde::Serialize;

use super::rule;
use crate::{
    Lab, Options,
    bench::{
        Case, Comparison, Run, Setting,
        dpdk::Testpmd,
        stage::{HOST, Stage},
        switches::Switch,
        verdict, vhost,
    },
    block_on,
    guest::light::LightGuest,
    ovs::{self, Ovs},
    quantile,
};

pub const FIREWALL_78: Case = Case {
    name: "firewall-78",
    about: "vhost-78 into a NIC with 1,000 rules and 10,000 connections",
    run: Run::Ratio(forwarding, 1.5),
};
pub const PAUSE: Case =
    Case { name: "connections", about: "100,000 live connections move", run: Run::Alone(pause) };

const RULES: u16 = 1000;
const CONNECTIONS: u16 = 10_000;
const MOVED: u32 = 100_000;
const TARGET_MS: f64 = 2.0;

/// Each has a port of its own, and one of four lengths of prefix.
fn rules() -> anyhow::Result<Vec<(u16, Rule)>> {
    let each = (0..RULES).map(|number| {
        let (port, prefix) = (
            2000 + 3 * number,
            format!("2001:db8:1::/{}", [48, 56, 64, 112][usize::from(number % 4)]),
        );
        Ok((port, Rule { prefix: Some(prefix.parse()?), ..rule(Protocol::UDP, port, port) }))
    });
    each.collect()
}

fn forwarding(stage: &Stage<'_>) -> anyhow::Result<Comparison> {
    let (lab, rules) = (stage.lab()?, rules()?);
    for id in [5, 6] {
        block_on(lab.controller().add_vm(&NewVm {
            vm: vm(id),
            host: Some(HOST.parse()?),
            force: false,
        }))?;
    }
    let ingress = rules.iter().map(|(_, rule)| rule.clone()).collect();
    lab.guard(
        "vm6",
        vec![SecurityGroup { name: "bench".parse()?, ingress, egress: Some(Vec::new()) }],
    )?;
    let ours = Switch::ours_between(stage, [5, 6])?;
    let contenders: Vec<_> = [&ours]
        .into_iter()
        .chain(stage.switches()?.iter().filter(|it| it.name == ovs::NAME))
        .collect();

    let fixed = [
        "table=0,priority=50000,ipv6,actions=ct(table=1)",
        "table=1,priority=9,in_port=1,ct_state=+trk+est,actions=2",
        "table=1,priority=9,in_port=2,ct_state=+trk+est,actions=1",
    ];
    let allowing = rules.iter().flat_map(|(port, rule)| {
        rule.prefix.map(|prefix| format!("table=1,priority=5,in_port=1,ct_state=+trk+new,udp6,ipv6_src={prefix},tp_dst={port},actions=ct(commit),2"))
    });
    let (file, peer) = (stage.path("groups.flows")?, Ovs { directory: stage.path("ovs")? });
    fs::write(
        &file,
        fixed
            .map(String::from)
            .into_iter()
            .chain(allowing)
            .map(|flow| format!("cookie=2,{flow}\n"))
            .collect::<String>(),
    )?;
    let tell_peer = |words: &[&str]| {
        let _turn = contenders[1].turn();
        peer.run(words)
    };
    tell_peer(&["ovs-ofctl", "add-flows", "peer", &file.to_string_lossy()])?;

    let [there, back] = [[5, 6], [6, 5]].map(|[from, to]| {
        let frames = (0..CONNECTIONS).map(|number| {
            let port = |id| {
                if id == 5 {
                    30_000 + number
                } else {
                    rules[usize::from(number) * 7919 % rules.len()].0
                }
            };
            frame(
                ROUTER_MAC,
                vm(from).mac,
                &udp((ip(from), port(from)).into(), (ip(to), port(to)).into(), 16),
            )
        });
        stage.write_frames(&format!("groups-{from}"), &frames.collect::<Vec<_>>())
    });
    let (there, back) = (there?, back?);
    // Only a connection that has been answered is established.
    for switch in &contenders {
        let [first, second] = switch.sockets.clone();
        for (way, pcap, sockets) in
            [("there", &there, switch.sockets.clone()), ("back", &back, [second, first])]
        {
            let _turn = switch.turn();
            let load = Testpmd::load(stage, &format!("{}-{way}", switch.name), pcap, &sockets)?;
            let _its_turn = load.process.turn();
            stage.await_start(&load.process, || {
                load.received().ok().filter(|&count| count > 30 * u64::from(CONNECTIONS))
            })?;
            lab.kill(&load.process.name)?;
        }
    }
    let comparison = vhost::compare(stage, "groups", &contenders, &there)?;
    let nics = lab.security_groups(HOST)?.nics;
    ensure!(
        nics.iter().any(|it| it.entries == u64::from(CONNECTIONS) && it.drops.is_empty()),
        "Segue's connections are not as planned: {nics:?}"
    );
    tell_peer(&["ovs-ofctl", "del-flows", "peer", "cookie=2/-1"])?;
    [5, 6]
        .into_iter()
        .try_for_each(|id| block_on(lab.controller().remove_vm(&vm(id).name, true)).map(drop))?;
    Ok(comparison)
}

#[derive(Serialize)]
struct Pauses {
    connections: u32,
    /// Medians, from the stop of the source's rings until the destination has taken a packet from the guest.
    open_ms: f64,
    guarded_ms: f64,
    added_ms: f64,
    target_ms: f64,
    met: bool,
}

fn pause(setting: &Setting<'_>, findings: &mut Findings) -> anyhow::Result<()> {
    let lab =
        Lab::up(setting.lab, setting.program, Options { vms: 0, ..Options::default() }, &|_| {})?;
    let mut guest = LightGuest::boot(&lab, "host1")?;
    // Each packet changes its connection's window. The gateway drops them all.
    let mut count = 0;
    let mut next = || {
        count += 1;
        let (round, flow) = (count / MOVED, count % MOVED);
        let to = Ipv6Addr::from_bits(ip(0x1000).to_bits() + u128::from(flow / 1000));
        Segment { flags: ACK, seq: round, ack: 1, len: 1, ..Segment::default() }
            .between((ip(1), 40_000 + (flow % 1000) as u16).into(), (to, 80).into())
    };
    let (group, mut pauses) = (
        SecurityGroup { name: "bench".parse()?, ingress: Vec::new(), egress: None },
        [Vec::new(), Vec::new()],
    );
    for is_guarded in [false, true].repeat(if setting.quick { 1 } else { 3 }) {
        lab.guard("vm1", Vec::from_iter(is_guarded.then(|| group.clone())))?;
        (0..MOVED).for_each(|_| guest.send(&next()));
        for _ in 0..if setting.quick { 3 } else { 7 } {
            pauses[usize::from(is_guarded)]
                .push(guest.time_move(Duration::from_millis(500), &mut next)?.as_secs_f64() * 1e3);
            let nics = lab.security_groups(guest.host)?.nics;
            ensure!(
                !is_guarded || nics.iter().any(|it| it.entries == u64::from(MOVED)),
                "the connections have not all moved: {nics:?}"
            );
            sleep(Duration::from_millis(50));
        }
    }
    let [open_ms, guarded_ms] = pauses.map(|all| quantile(&all, 0.5));
    let added_ms = guarded_ms - open_ms;
    let it = Pauses {
        connections: MOVED,
        open_ms,
        guarded_ms,
        added_ms,
        target_ms: TARGET_MS,
        met: added_ms < TARGET_MS,
    };
    let [open, guarded, added] = [open_ms, guarded_ms, added_ms].map(|ms| format!("{ms:.2} ms"));
    let header = ["connections moved", "pause without groups", "with them", "added", "met"];
    Ok(findings.add(
        "connections",
        &it,
        header,
        row![MOVED, open, guarded, added, verdict(it.met)],
    )?)
}
