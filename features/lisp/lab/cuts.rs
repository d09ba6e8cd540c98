//! The wide-area network is cut at each step of a move between sites.

use std::{thread::sleep, time::Duration};

use segue_api::{Location, Mode, Move, Phase};
use serde_json::json;

use crate::{
    Lab, Options, Plan, block_on,
    scenarios::{Outcome, Scenario, Setting, sites::await_answer},
    sites::SITES,
    traffic::Family,
    wait_until,
};

pub const SCENARIO: Scenario = Scenario {
    name: "site-cuts",
    about: "the network between two sites is cut at each step of a move; the guest never runs in both, and ends in exactly one",
    run,
};

const VM: &str = "vm1";
/// Long enough for every connection between the sites to be given up.
const CUT: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Preparing,
    Copying,
    /// The guest is paused, and the rest of it is under way.
    Paused,
    /// The destination has all of it, and the source has not committed.
    Transferred,
    /// The source has, and the destination has not heard.
    Committed,
}

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let (lab, mut outcome) =
        (setting.up(Options { vms: 1, ..Options::sites() })?, Outcome::default());
    for step in [Step::Preparing, Step::Copying, Step::Paused, Step::Transferred, Step::Committed] {
        setting.say(format!("Cutting east off: {step:?}"));
        let record = trial(&lab, step)?;
        let home = usize::from(step == Step::Committed);
        let expected = ([home == 0, home == 1], [home == 0, home == 1]);
        let is_settled =
            wait_until("the sites agree", 30, || Ok((look(&lab)? == expected).then_some(())));
        outcome
            .require(is_settled.is_ok(), format!("{step:?}: owned and running: {:?}", look(&lab)?));
        outcome.require(
            record.error.is_none() == (home == 1),
            format!("{step:?}: the move ended with {:?}", record.error),
        );
        let other = format!("{VM}@{}", SITES[1 - home].host);
        wait_until("the other QEMU has ended", 20, || {
            Ok(lab.pid(&other)?.is_none().then_some(()))
        })?;
        await_answer(&lab, "client", Family::V6)?;
        outcome.moves.push(record);
    }
    Ok(outcome)
}

/// For west and east: whether the VM is at rest there, and whether it runs. Fails if it is in both.
fn look(lab: &Lab) -> anyhow::Result<([bool; 2], [bool; 2])> {
    let owns = |site| {
        let status = VM.parse().ok().and_then(|vm| block_on(lab.controller_of(site).vm(&vm)).ok());
        status.is_some_and(|it| matches!(it.location, Some(Location::Running { .. })))
    };
    let runs = |site: usize| {
        lab.qmp(VM, SITES[site].host, "query-status", json!({}))
            .is_ok_and(|it| it["running"] == true)
    };
    // East is asked first, as the VM only ever goes that way.
    let [[east_owns, west_owns], [east_runs, west_runs]] = [[1, 0].map(owns), [1, 0].map(runs)];
    anyhow::ensure!(
        !((east_owns && west_owns) || (east_runs && west_runs)),
        "{VM} is in both sites"
    );
    Ok(([west_owns, east_owns], [west_runs, east_runs]))
}

fn trial(lab: &Lab, step: Step) -> anyhow::Result<Move> {
    let source = |command, arguments| lab.qmp(VM, SITES[0].host, command, arguments);
    let await_status = |wanted: &str| {
        wait_until(&format!("the migration is {wanted}"), 60, || {
            Ok((source("query-migrate", json!({}))?["status"] == wanted).then_some(()))
        })
    };
    let hush = |verb| {
        [0, 1].into_iter().try_for_each(|site| {
            let other = Plan::controller_address(1 - site, 2);
            lab.shell(SITES[site].controller, &format!("ip route {verb} blackhole {other}"))
        })
    };
    let pauses = !matches!(step, Step::Preparing | Step::Copying);
    let capabilities = json!([{"capability": "pause-before-switchover", "state": pauses}]);
    source("migrate-set-capabilities", json!({"capabilities": capabilities}))?;
    source(
        "migrate-set-parameters",
        json!({"max-bandwidth": if pauses { 128 << 20 } else { 1 << 20 }}),
    )?;
    lab.await_sites()?;

    lab.cut_site(1, step == Step::Preparing)?;
    let id = lab.start_crossing(VM, 0, Mode::ZeroLoss)?.id;
    let await_phase = |phase| {
        wait_until(&format!("the move is {phase}"), 60, || {
            Ok(lab
                .latest_move(VM)
                .filter(|it| it.id == id && it.phases.iter().any(|it| it.phase == phase)))
        })
    };
    match step {
        Step::Preparing => {}
        Step::Copying => await_status("active")?,
        _ => await_status("pre-switchover")?,
    }
    // For the last two steps the controllers lose each other first, while QEMU can still finish.
    let hushes = matches!(step, Step::Transferred | Step::Committed);
    if hushes {
        hush("add")?;
    }
    lab.cut_site(1, !hushes)?;
    if step == Step::Transferred {
        sleep(Duration::from_millis(2100));
    }
    if pauses {
        source("migrate-continue", json!({"state": "pre-switchover"}))?;
    }
    if hushes {
        await_status("completed")?;
        await_phase(if step == Step::Committed { Phase::Committing } else { Phase::Aborting })?;
        lab.cut_site(1, true)?;
        hush("delete")?;
    }

    let start = std::time::Instant::now();
    let (_, [runs, _]) = wait_until("the cut has lasted", 60, || {
        let found @ (_, [runs, _]) = look(lab)?;
        sleep(Duration::from_millis(100));
        Ok((start.elapsed() > CUT && (runs || step == Step::Committed)).then_some(found))
    })?;
    anyhow::ensure!(runs != (step == Step::Committed), "west runs a VM that it has given away");
    lab.cut_site(1, false)?;
    Ok(block_on(lab.controller().follow_move(id, |_| {}))?)
}
