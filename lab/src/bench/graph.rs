//! The graph without I/O: the gateway's own graph between wires in memory, and VPP between two
//! interfaces of its packet generator.

use std::{fmt::Write, net::Ipv6Addr, thread, time::Instant};

use anyhow::ensure;
use segue_api::{Function, NetworkId, NetworkPrefix, channel::Tag};
use segue_forwarder::{
    srv6::{Policy, Steering},
    state::{Presence, Side},
};
use segue_testkit::{
    Call, Replay, Rig, ip, locator,
    packets::{CLIENT, NEXT_HOP_MAC, UPLINK_MAC, frame, udp, with_srh},
    running,
};

use super::{
    Comparison, Unit,
    rounds::OURS,
    stage::{Stage, pin, profile},
    vpp::{self, Vpp},
};

const PACKET_LEN: usize = 78 - 14;
const VMS: u32 = 100_000;
const HOSTS: u32 = 1000;

struct Work {
    name: &'static str,
    side: Side,
    steering: Steering,
    packets: Vec<Vec<u8>>,
    /// Each VM's address and host.
    vms: Vec<(Ipv6Addr, u16)>,
}

impl Work {
    fn towards(name: &'static str, vms: Vec<(Ipv6Addr, u16)>) -> Self {
        let packets = vms.iter().map(|&(to, _)| udp(CLIENT, to, 0, PACKET_LEN)).collect();
        Self { name, side: Side::Outside, steering: Steering::Insert, packets, vms }
    }
}

fn fw(node: u16) -> Ipv6Addr {
    locator(node).sid(Function::Fw).0
}

// VPP keeps its configuration from case to case, so each has its own VMs and hosts.

pub fn insert(stage: &Stage<'_>) -> anyhow::Result<Comparison> {
    compare(stage, Work::towards("insert", vec![(ip(1), 1)]))
}

pub fn encap(stage: &Stage<'_>) -> anyhow::Result<Comparison> {
    let work = Work::towards("encap", vec![(ip(2), 2)]);
    compare(stage, Work { steering: Steering::Encap, ..work })
}

pub fn end(stage: &Stage<'_>) -> anyhow::Result<Comparison> {
    let packet = with_srh(&udp(CLIENT, ip(1), 0, PACKET_LEN), &[fw(Rig::GATEWAY), fw(1)], 0);
    let work = Work::towards("end", Vec::new());
    compare(stage, Work { side: Side::Fabric, packets: vec![packet], ..work })
}

pub fn spread(stage: &Stage<'_>) -> anyhow::Result<Comparison> {
    let address = |number| Ipv6Addr::from_bits(ip(0).to_bits() + (1 << 64) + u128::from(number));
    let vms = (0..VMS).map(|number| (address(number), (0x1000 + number % HOSTS) as u16));
    let mut work = Work::towards("spread", vms.collect());
    fastrand::Rng::with_seed(1).shuffle(&mut work.packets);
    compare(stage, work)
}

fn compare(stage: &Stage<'_>, work: Work) -> anyhow::Result<Comparison> {
    let (rig, vpp) = (gateway(stage, &work)?, stage.vpp()?);
    vpp.map(|vpp| configure(stage, vpp, &work)).transpose()?;
    let first = rig.settle();
    let names = &[OURS, vpp::NAME][..1 + usize::from(vpp.is_some())];
    let mut comparison = Comparison::of(Unit::Cycles, stage.rounds, names, |index| match vpp {
        Some(vpp) if index == 1 => theirs(stage, vpp, work.name),
        _ => ours(stage, &rig, work.side),
    })?;
    comparison.profile = between_input_and_output(profile(&first, &rig.settle())).collect();
    Ok(comparison)
}

fn gateway(stage: &Stage<'_>, work: &Work) -> anyhow::Result<Rig<Replay>> {
    let wire = Replay::of(&work.packets);
    let rig = match work.side {
        Side::Fabric => Rig::gateway(wire, Replay::default()),
        Side::Outside => Rig::gateway(Replay::default(), wire),
    };
    let (vms, steering, cpu) = (work.vms.clone(), work.steering, stage.cores.switch);
    rig.worker().call(move |forwarder| {
        forwarder.state.steering = steering;
        for (address, host) in vms {
            let prefix = std::net::IpAddr::V6(address).into();
            let (network_prefix, policy) = (
                NetworkPrefix { network: NetworkId::DEFAULT, prefix },
                Policy::towards(&running(host)),
            );
            forwarder.state.steer(network_prefix, Some(policy), Tag(1), Presence::Relayed, None);
        }
        pin(cpu)
    })?;
    Ok(rig)
}

fn between_input_and_output(costs: Vec<(String, f64)>) -> impl Iterator<Item = (String, f64)> {
    let outside = ["fabric-input", "outside-input", "uplink-output"];
    costs.into_iter().filter(move |(node, _)| !outside.contains(&node.as_str()))
}

fn ours(stage: &Stage<'_>, rig: &Rig<Replay>, side: Side) -> anyhow::Result<f64> {
    let (before, start) = (rig.settle(), Instant::now());
    while start.elapsed() < stage.window {
        rig.time(side, 1 << 17);
    }
    let after = rig.settle();
    ensure!(after.totals.sent == after.totals.received, "Segue drops packets: {after:#?}");
    Ok(between_input_and_output(profile(&before, &after)).map(|(_, cycles)| cycles).sum())
}

fn configure(stage: &Stage<'_>, vpp: &Vpp, work: &Work) -> anyhow::Result<()> {
    let (mut script, next_hop) = (String::new(), Rig::ADDRESS);
    let turn = vpp.process.turn();
    if !vpp.ask("show interface")?.contains("pg0") {
        script = format!(
            "create packet-generator interface pg0
             create packet-generator interface pg1
             set interface mac address pg0 {UPLINK_MAC}
             set interface ip address pg0 2001:db8:c::1/64
             set interface ip address pg1 fc00:f::1/64
             ip6 nd pg0 ra-suppress
             ip6 nd pg1 ra-suppress
             set interface state pg0 up
             set interface state pg1 up
             set ip neighbor pg1 {next_hop} {NEXT_HOP_MAC} static
             ip route add fc00::/16 via {next_hop} pg1
             set sr encaps source addr fc00:f::1
             sr localsid address {} behavior end\n",
            fw(Rig::GATEWAY)
        );
    }
    drop(turn);
    let mode = if work.steering == Steering::Insert { "insert" } else { "encap" };
    for &(_, host) in work.vms.iter().take(HOSTS as usize) {
        writeln!(script, "sr policy add bsid fd01::{host:x} next {} {mode}", fw(host))?;
    }
    for (address, host) in &work.vms {
        writeln!(script, "sr steer l3 {address}/128 via bsid fd01::{host:x}")?;
    }
    let frames: Vec<_> =
        work.packets.iter().map(|packet| frame(UPLINK_MAC, NEXT_HOP_MAC, packet)).collect();
    writeln!(
        script,
        "packet-generator new name {} pcap {} limit 1e10 interface pg0 node ethernet-input worker 0",
        work.name,
        stage.write_frames(work.name, &frames)?.display(),
    )?;
    vpp.configure(&script)
}

fn theirs(stage: &Stage<'_>, vpp: &Vpp, stream: &str) -> anyhow::Result<f64> {
    let _turn = vpp.process.turn();
    vpp.ask(&format!("packet-generator enable-stream {stream}"))?;
    vpp.ask("clear runtime")?;
    thread::sleep(stage.window);
    vpp.ask("packet-generator disable-stream")?;
    vpp.cycles()
}
