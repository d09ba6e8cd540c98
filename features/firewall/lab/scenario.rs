//! 10,000 connections cross each move of a guest whose rules deny all else in both directions.

use segue_api::Mode;
use segue_command::output::row;

use crate::{
    Options,
    scenarios::{Outcome, SETTLE, Scenario, Setting},
};

pub const SCENARIO: Scenario = Scenario {
    name: "security-groups",
    about: "10,000 TCP and UDP flows through strict rules cross each move; none breaks, nothing is lost or reordered, and nothing that is denied arrives",
    run,
};

const FLOWS: usize = 10_000;
const OPENED_IN_A_PAUSE: usize = 20;

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let lab = setting.up(Options { queues: 2, workers: 2, ..Options::default() })?;
    let mut outcome = Outcome::default();
    if setting.mode != Mode::ZeroLoss {
        setting.say("Leaving the connections behind, as a control. Packets are still held");
        ["host1", "host2"]
            .iter()
            .try_for_each(|host| lab.reconfigure(host, "[connections]\ntransfer = false\n"))?;
    }
    lab.guard_for_crowd("vm1")?;
    setting.say(format!("Opening {FLOWS} flows"));
    let (mut crowd, start) = (lab.crowd("client", "vm1", FLOWS)?, std::time::Instant::now());
    for (_, to) in setting.rounds() {
        let migration = lab.start_destination("vm1", to, Mode::ZeroLoss)?;
        migration.send_until_paused()?;
        crowd.open(OPENED_IN_A_PAUSE)?;
        migration.resume().and_then(|()| migration.complete())?;
        outcome.moves.push(lab.await_rest("vm1", to)?);
    }

    std::thread::sleep(SETTLE);
    let census = crowd.finish()?;
    outcome.add_tally(
        "records on all flows",
        census.records,
        census.records.sent / start.elapsed().as_secs().max(1),
    );
    outcome.require_order();
    outcome.require(
        census.broken == 0,
        format!("{} of {} flows are broken", census.broken, census.flows),
    );
    outcome.require(
        census.forbidden_arrived == 0,
        format!("{} packets arrived that the rules deny", census.forbidden_arrived),
    );
    // TCP would make up for a loss, so the drops must be just the packets that were meant to be denied.
    let denied = lab.report("host1")?.drops("no-rule") + lab.report("host2")?.drops("no-rule");
    outcome.require(
        denied == census.forbidden_sent,
        format!("{denied} packets were denied, and {} should have been", census.forbidden_sent),
    );
    outcome.audit_excusing(&lab, &["no-rule"])?;
    let header = ["flows", "broken", "forbidden packets", "arrived"];
    outcome.findings.add(
        "connections",
        &census,
        header,
        row![census.flows, census.broken, census.forbidden_sent, census.forbidden_arrived],
    )?;
    Ok(outcome)
}
