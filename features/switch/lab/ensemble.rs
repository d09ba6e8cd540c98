//! Three guests and two switches move together, under a tenant's own controller.

use std::thread::sleep;

use anyhow::ensure;
use segue_api::{Mode, NetworkMoveRequest};

use super::Account;
use crate::{
    Lab, Options, block_on,
    scenarios::{Flows, Outcome, SETTLE, Scenario, Setting},
    switches,
    traffic::Family,
};

pub const SCENARIO: Scenario = Scenario {
    name: "ensemble",
    about: "a switched network moves with its three VMs while os-ken changes its rules; nothing is lost or duplicated, and os-ken notices nothing",
    run,
};

const RATE: u32 = 100;
const PAIRS: [(&str, &str); 6] = [
    ("vm1", "vm2"),
    ("vm2", "vm1"),
    ("vm1", "vm3"),
    ("vm3", "vm1"),
    ("vm2", "vm3"),
    ("vm3", "vm2"),
];

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    // Or each guest would announce its move to all the others.
    let nic = vec!["guest_announce=off".into()];
    let lab =
        setting.up(Options { hosts: 4, vms: 3, switched: true, nic, ..Options::default() })?;
    let (network, mut outcome) = (switches::ensemble(), Outcome::default());

    setting.say("Starting os-ken with a learning switch, and rules that keep changing");
    // Each flow is counted by its sender's switch and by its receiver's.
    let (mut meters, mut flow_of_meter) = (Vec::new(), Vec::new());
    for (index, (from, to)) in PAIRS.into_iter().enumerate() {
        let mut ends = [from, to].map(|vm| if vm == "vm2" { 2 } else { 1 }).to_vec();
        ends.dedup();
        for switch in ends {
            meters.push((switch, lab.address(from, Family::V6)?, lab.address(to, Family::V6)?));
            flow_of_meter.push(index);
        }
    }
    let mut os_ken = lab.os_ken(&["learning_switch.py", "meter.py"])?;
    os_ken.tell(&serde_json::to_string(&meters)?)?;
    lab.hear_os_ken::<String>(&mut os_ken)?;
    let unruled =
        lab.plan.nodes.iter().map(|node| Ok(lab.report(node.name.as_str())?.drops("table-miss")));
    let unruled: Vec<_> = unruled.collect::<anyhow::Result<_>>()?;

    setting.say(format!("Starting six UDP flows of {RATE} packets/s"));
    let flows = Flows::start(&lab, &PAIRS, RATE)?;
    let places = [["host3", "host4"], ["host1", "host2"]];
    for (number, hosts) in (1..=setting.moves).zip(places.into_iter().cycle()) {
        sleep(SETTLE);
        setting.say(format!("Move {number} of {}: blue to {}", setting.moves, hosts.join(" and ")));
        migrate(&lab, hosts, setting.mode, &mut outcome)?;
        let clones = lab.clones(&network)?;
        outcome.require(clones == hosts, format!("the clones are on {clones:?}"));
    }
    flows.finish(&mut outcome)?;

    os_ken.tell("stop")?;
    let counts: Vec<u64> = lab.hear_os_ken(&mut os_ken)?;
    for ((count, flow), (switch, ..)) in counts.into_iter().zip(flow_of_meter).zip(meters) {
        let (name, sent) = (&outcome.flows[flow].name, outcome.flows[flow].tally.sent);
        outcome.require(count == sent, format!("{name}: s{switch} counted {count} of {sent}"));
    }
    let account = Account { name: "learning switch".into(), ..lab.hear_os_ken(&mut os_ken)? };
    let Account { reconnects, port_events, errors, counters_gone_back, .. } = account;
    outcome.require(
        reconnects + port_events + errors + counters_gone_back == 0,
        format!("os-ken saw {reconnects} reconnects, {port_events} port events, {errors} errors, and {counters_gone_back} counters go back"),
    );
    account.add_to(&mut outcome)?;
    // A flood that has nowhere further to go is no loss, nor is what came before there were rules.
    for (node, before) in lab.plan.nodes.iter().zip(unruled) {
        let missed = lab.report(node.name.as_str())?.drops("table-miss") - before;
        outcome.require(missed == 0, format!("{} dropped {missed}: table-miss", node.name));
    }
    outcome.audit_excusing(&lab, &["table-miss", "rule-drop"])?;
    Ok(outcome)
}

/// A network's move has no control mode, so for a control its VMs move one by one.
fn migrate(lab: &Lab, hosts: [&str; 2], mode: Mode, outcome: &mut Outcome) -> anyhow::Result<()> {
    if mode != Mode::ZeroLoss {
        for (vm, host) in ["vm1", "vm2", "vm3"].into_iter().zip(hosts.into_iter().cycle()) {
            outcome.moves.push(lab.migrate(vm, host, mode)?);
        }
        return Ok(());
    }
    let (client, to) =
        (lab.controller(), hosts.map(str::parse).into_iter().collect::<Result<_, _>>()?);
    let request = NetworkMoveRequest { network: switches::ensemble().name, to, parallel: 2 };
    let record = block_on(async {
        client.follow_move(client.start_network_move(&request).await?.id, |_| {}).await
    })?;
    ensure!(record.error.is_none(), "the move failed: {}", record.error.unwrap_or_default());
    outcome.moves.push(record);
    Ok(())
}
