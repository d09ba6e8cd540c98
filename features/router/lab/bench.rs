//! A virtual router with a million routes: cloning its data plane, and forwarding through it.

use std::{net::Ipv4Addr, time::Instant};

use anyhow::ensure;
use segue_command::output::{Findings, row};
use segue_forwarder::state::Side;
use segue_testkit::{
    Replay, fpm,
    packets::{CLIENT_IPV4, udp4},
    routers::{RouterRig, arriving, view},
};
use serde::Serialize;

use crate::{
    bench::{Case, Run, Setting, verdict},
    quantile,
};

const TARGET: f64 = 1e6;
/// The different destinations of the packets, and the packets of one round.
const DESTINATIONS: u32 = 100_000;
const ROUND: usize = 1 << 20;

#[derive(Serialize)]
pub struct Routed {
    pub routes: u32,
    /// The median, from the order to clone until the clone's worker has the table.
    pub clone_ms: f64,
    pub routes_per_second: f64,
    pub met: bool,
    /// For the whole graph, from pseudowire to pseudowire.
    pub cycles_per_packet: f64,
    pub cycles_with_one_route: f64,
}

fn network(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits((11 << 24) + (index << 8))
}

pub const CASE: Case = Case {
    name: "routes",
    about: "A router with a million routes is cloned, and forwards",
    run: Run::Alone(run),
};

fn run(setting: &Setting<'_>, findings: &mut Findings) -> anyhow::Result<()> {
    let it = measure(setting)?;
    let figures =
        [it.clone_ms, it.routes_per_second, it.cycles_per_packet, it.cycles_with_one_route];
    let [ms, rate, many, one] = figures.map(|figure| format!("{figure:.0}"));
    let header = ["routes cloned", "ms", "routes/s", "met", "cycles/packet", "with one route"];
    Ok(findings.add(
        "routers",
        &it,
        header,
        row![it.routes, ms, rate, verdict(it.met), many, one],
    )?)
}

fn measure(setting: &Setting<'_>) -> anyhow::Result<Routed> {
    let (routes, rounds, round) =
        if setting.quick { (100_000, 3, ROUND / 16) } else { (1_000_000, 11, ROUND) };
    let mut random = fastrand::Rng::with_seed(1);
    let packets = (0..DESTINATIONS)
        .map(|_| arriving(1, (1, 10), &udp4(CLIENT_IPV4, network(random.u32(..routes)), 0, 64)));
    let packets: Vec<_> = packets.collect();
    let hops = [fpm::next_hop(1, 11, "192.168.11.2"), fpm::next_hop(2, 12, "192.168.12.2")];
    let many =
        (0..routes).map(|index| fpm::via_object(&format!("{}/24", network(index)), 1 + index % 2));
    let rigs = [many.collect(), vec![fpm::via_object("0.0.0.0/0", 1)]].map(|table| {
        let rig = RouterRig::new(1, Replay::of(&packets));
        rig.set(&[view(1, 1)]);
        rig.feed(1, 4000, &[hops.to_vec(), table].concat());
        rig
    });

    let (mut clone, mut times, mut costs) =
        (RouterRig::new(2, Replay::default()), Vec::new(), [Vec::new(), Vec::new()]);
    for number in 0..rounds {
        for (rig, costs) in rigs.iter().zip(&mut costs) {
            rig.introduce(1);
            costs.push(rig.time(Side::Fabric, round) as f64 / round as f64);
        }
        let start = Instant::now();
        rigs[0].clone_to(&view(1, 1), (2, &mut clone), number);
        times.push(start.elapsed().as_secs_f64());
        ensure!(clone.planes()[0].routes == u64::from(routes), "the clone lacks routes");
        clone.set(&[]);
        rigs[0].set(&[view(1, 1)]);
    }
    for rig in &rigs {
        ensure!(
            rig.planes()[0].forwarded == rounds * round as u64,
            "Segue has not forwarded every packet: {:?}",
            rig.settle().totals
        );
    }
    let (seconds, [cycles_per_packet, cycles_with_one_route]) =
        (quantile(&times, 0.5), costs.map(|it| quantile(&it, 0.5)));
    let routes_per_second = f64::from(routes) / seconds;
    let met = routes_per_second >= TARGET;
    Ok(Routed {
        routes,
        clone_ms: 1e3 * seconds,
        routes_per_second,
        met,
        cycles_per_packet,
        cycles_with_one_route,
    })
}
