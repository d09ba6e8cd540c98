//! A BGP session moves between the gateways under traffic, with FRR as the peer and then with BIRD.

use std::thread::sleep;

use anyhow::Context;
use segue_api::Mode;
use segue_command::output::row;
use serde::Serialize;

use crate::{
    Lab, Options,
    bgp::{self, GATEWAYS, Router, Routers},
    scenarios::{Flows, Outcome, SETTLE, Scenario, Setting},
    traffic::Family,
};

pub const SCENARIO: Scenario = Scenario {
    name: "graft",
    about: "a BGP session with FRR, and one with BIRD, moves between the gateways while routes churn; the peer sees nothing, and no packet is lost",
    run,
};

const PREFIXES: u32 = 5000;
const RATE: u32 = 500;

/// What a router saw, by its own account.
#[derive(Serialize)]
pub struct Witnessed {
    pub router: String,
    /// How often its sessions went down.
    pub drops: u64,
    /// While the session moved there and back without churn, at all routers in other ASes.
    pub updates: u64,
    /// The same between the gateways, by their own count.
    pub internal_updates: u64,
    /// The routes that it and the gateways have, and how many a fresh session changes.
    pub routes: usize,
    pub stale: usize,
}

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let (lab, mut outcome) =
        (setting.up(Options { gateways: 2, hosts: 1, ..Options::default() })?, Outcome::default());
    for router in [Router::Frr, Router::Bird] {
        setting.say(format!("Starting {router} with {PREFIXES} prefixes"));
        let routers = lab.start_routers(router, PREFIXES)?;
        let witnessed = trial(&lab, &routers, setting, &mut outcome)?;
        let Witnessed { drops, updates, internal_updates, stale, .. } = witnessed;
        outcome.require(drops == 0, format!("{router}'s sessions went down {drops} times"));
        outcome.require(
            updates == 0,
            format!("{router} got {updates} updates, though no route changed"),
        );
        outcome.require(
            internal_updates == 0,
            format!("the gateways sent each other {internal_updates} UPDATEs"),
        );
        outcome.require(
            stale == 0,
            format!("{stale} routes differ from those of a fresh session with {router}"),
        );
        let header = ["peer", "went down", "updates at rest", "over iBGP", "routes", "stale"];
        outcome.findings.add(
            "routers",
            &witnessed,
            header,
            row![router, drops, updates, internal_updates, witnessed.routes, stale],
        )?;
    }
    outcome.audit(&lab)?;
    Ok(outcome)
}

fn trial(
    lab: &Lab,
    routers: &Routers<'_>,
    setting: &Setting<'_>,
    outcome: &mut Outcome,
) -> anyhow::Result<Witnessed> {
    let (router, mut flows) = (routers.router, Vec::new());
    for family in Family::BOTH {
        flows.push((
            format!("{router}: client to vm1, {family}"),
            lab.udp("client", "vm1", family, RATE)?,
        ));
        let flow = lab.udp_to("vm1", ("client", bgp::far_address(family)), RATE)?;
        flows.push((format!("{router}: vm1 to behind the client, {family}"), flow));
    }
    let mut there_and_back = |moves: u32, when: &str| {
        for to in ["gw2", "gw1"].into_iter().cycle().take(moves.next_multiple_of(2) as usize) {
            sleep(SETTLE);
            setting.say(format!("Grafting the session to {to} {when}"));
            let record = lab.graft(to, setting.mode)?;
            record.error.iter().try_for_each(|error| anyhow::bail!("the graft failed: {error}"))?;
            outcome.moves.push(record);
            if setting.mode != Mode::ZeroLoss {
                routers.churn(false).and_then(|()| routers.settle())?;
            }
        }
        routers.churn(false).and_then(|()| routers.settle())
    };
    let accounts = || {
        routers.peerings.iter().map(|&it| routers.account(it)).collect::<anyhow::Result<Vec<_>>>()
    };
    let updates = || {
        let internal = GATEWAYS
            .iter()
            .map(|gateway| Ok(lab.bgp_session(gateway, "gateways")?.counts.updates_sent));
        anyhow::Ok([
            accounts()?.iter().map(|it| it.updates).sum::<u64>(),
            internal.sum::<anyhow::Result<_>>()?,
        ])
    };

    routers.churn(true)?;
    there_and_back(setting.moves, "while routes churn")?;
    let before = updates()?;
    anyhow::ensure!(!before.contains(&0), "the routers or the gateways count no UPDATE at all");
    if setting.mode == Mode::ZeroLoss {
        there_and_back(2, "while no route changes")?;
    }
    let after = updates()?;
    Flows(flows).finish(outcome)?;
    let drops = accounts()?.iter().map(|it| it.times_established - u64::from(it.is_up)).sum();

    setting.say("Comparing the tables with those of a fresh session");
    let tables = || {
        let theirs = routers.peerings.iter().map(|&it| {
            Ok(routers
                .table(it)?
                .into_iter()
                .map(move |route| format!("{} {route:?}", it.place))
                .collect())
        });
        let ours = GATEWAYS
            .iter()
            .map(|gateway| Ok(lab.routes(gateway)?.iter().map(|it| format!("{it:?}")).collect()));
        theirs.chain(ours).collect::<anyhow::Result<Vec<std::collections::BTreeSet<_>>>>()
    };
    let grafted = tables()?;
    routers.reset(routers.peerings[0])?;
    let stale = grafted
        .iter()
        .zip(tables()?)
        .map(|(old, new)| old.symmetric_difference(&new).count())
        .sum();
    grafted.iter().all(|table| !table.is_empty()).then_some(()).context("a table is empty")?;
    Ok(Witnessed {
        router: router.to_string(),
        drops,
        updates: after[0] - before[0],
        internal_updates: after[1] - before[1],
        routes: grafted.iter().map(|table| table.len()).sum(),
        stale,
    })
}
