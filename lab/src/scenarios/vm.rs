//! One guest moves back and forth under UDP in both directions and TCP transfers, over IPv6 and
//! IPv4.

use super::{Flows, Outcome, Scenario, Setting};
use crate::{Options, traffic::Family};

pub const SCENARIO: Scenario = Scenario {
    name: "vm",
    about: "a guest with offloads and four queue pairs moves there and back under UDP and TCP, over IPv6 and IPv4; nothing is lost, duplicated, corrupted or reordered",
    run,
};

/// Packets a second, each way in each family.
const RATE: u32 = 1500;
const QUEUES: u16 = 4;

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let lab = setting.up(Options { queues: QUEUES, workers: 2, ..Options::default() })?;
    let mut outcome = Outcome::default();
    setting.say(format!("Starting UDP at {RATE} packets/s each way, and TCP, over IPv6 and IPv4"));
    // The datagrams leave little of an emulated guest, so the streams begin and end without them.
    let streams = Family::BOTH.map(|family| Ok((family, lab.tcp("client", "vm1", family)?)));
    let streams = streams.into_iter().collect::<anyhow::Result<Vec<_>>>()?;
    let flows = Flows::in_both_families(&lab, &[("client", "vm1"), ("vm1", "client")], RATE)?;
    let mut home = "host1";
    for (_, to) in setting.rounds() {
        outcome.moves.push(lab.migrate("vm1", to, setting.mode)?);
        home = to;
    }

    flows.finish(&mut outcome)?;
    for (family, stream) in streams {
        outcome.add_stream(format!("client to vm1 and back, {family}"), stream)?;
    }
    outcome.require_order();
    let ports = lab.report(home)?.ports;
    outcome.require(
        ports.iter().any(|port| port.queues == usize::from(QUEUES) && port.unsegmented > 0),
        "the guest did not use all its queue pairs, or left nothing to be segmented",
    );
    outcome.audit(&lab)?;
    Ok(outcome)
}
