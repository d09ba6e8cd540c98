//! The LIME paper's firewall. A rule changes while the controller's word reaches one clone late.

use std::{thread::sleep, time::Duration};

use etherparse::PacketBuilder;
use segue_api::Declaration;
use segue_testkit::{FrontEnd, ip4, vm};

use super::Account;
use crate::{
    Lab, Options, block_on,
    scenarios::{Outcome, Scenario, Setting},
    switches,
    traffic::Tally,
    wait_until,
};

pub const SCENARIO: Scenario = Scenario {
    name: "firewall",
    about: "a firewall's policy changes on a cloned switch; naive updates blacklist an innocent host, and two-phase updates do not",
    run,
};

const REQUESTS: u32 = 40;
const INTERVAL: Duration = Duration::from_millis(10);
/// The number of a request that is not counted.
const PROBE: u32 = u32::MAX;

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let lab = setting.up(Options { vms: 0, segue_listens: true, ..Options::default() })?;
    let mut outcome = Outcome::default();
    for (name, is_naive) in [("naive updates", true), ("two-phase updates", false)] {
        setting.say(format!("Permitting web traffic, with {name}"));
        let (account, tally) = trial(&lab, is_naive)?;
        let verdict = if is_naive { "was not" } else { "was" };
        outcome.require(
            (account.blacklisted > 0) == is_naive,
            format!("with {name}, the outside host {verdict} blacklisted"),
        );
        Account { name: name.into(), ..account }.add_to(&mut outcome)?;
        if !is_naive {
            outcome.add_tally(
                "inside to outside and back",
                tally,
                1000 / INTERVAL.as_millis() as u64,
            );
        }
        block_on(lab.controller().apply(&Declaration {
            prune: true,
            force: true,
            ..Declaration::default()
        }))?;
    }
    outcome.require_order();
    outcome.audit_excusing(&lab, &["table-miss", "rule-drop"])?;
    Ok(outcome)
}

fn web(from: u16, to: u16, number: u32) -> anyhow::Result<Vec<u8>> {
    let (mut frame, headers) = (Vec::new(), PacketBuilder::ethernet2(vm(from).mac.0, vm(to).mac.0));
    let headers = headers.ipv4(ip4(from).octets(), ip4(to).octets(), 64).tcp(80, 80, number, 1000);
    Ok(headers.write(&mut frame, &[]).map(|()| frame)?)
}

fn numbers(guest: &mut FrontEnd) -> Vec<u32> {
    let frames = std::iter::from_fn(|| guest.try_receive_frame());
    frames.map(|frame| u32::from_be_bytes(frame[38..].as_chunks().0[0])).collect()
}

/// The outside host answers each request that reaches it, having learned from it that it may.
fn trial(lab: &Lab, is_naive: bool) -> anyhow::Result<(Account, Tally)> {
    let mut network = switches::network("campus", 1, 3, &[["s1:3", "s2:1"], ["s1:4", "s3:1"]]);
    network.topology.iter_mut().for_each(|topology| topology.naive_updates = is_naive);
    let mut os_ken = lab.os_ken(&["firewall.py"])?;
    lab.declare(&network)?;
    let mut inside = lab.attach(switches::plugged(&vm(1), &network, "s1:1")?, "host1")?;
    let mut outside = lab.attach(switches::plugged(&vm(2), &network, "s1:2")?, "host2")?;
    lab.hear_os_ken::<String>(&mut os_ken)?;

    lab.cut_off("host2", true)?;
    os_ken.tell("permit")?;
    wait_until("host1 has heard of the change", 3, || {
        inside.send_frame(&web(1, 2, PROBE)?);
        Ok((!lab.report("host1")?.waits.is_empty() || !numbers(&mut outside).is_empty())
            .then_some(()))
    })?;
    let mut answered = Vec::new();
    let mut answer = |inside: &mut FrontEnd| {
        for number in numbers(&mut outside) {
            outside.send_frame(&web(2, 1, number)?);
        }
        answered.extend(numbers(inside).into_iter().filter(|&number| number != PROBE));
        sleep(INTERVAL);
        anyhow::Ok(())
    };
    for number in 0..REQUESTS {
        inside.send_frame(&web(1, 2, number)?);
        answer(&mut inside)?;
    }
    lab.cut_off("host2", false)?;
    lab.hear_os_ken::<String>(&mut os_ken)?;
    (0..50).try_for_each(|_| answer(&mut inside))?;
    os_ken.tell("report")?;

    let lost = (0..REQUESTS).filter(|number| !answered.contains(number)).count() as u64;
    let reordered = answered.windows(2).filter(|pair| pair[0] > pair[1]).count() as u64;
    let duplicated = answered.len() as u64 + lost - u64::from(REQUESTS);
    let tally = Tally { sent: REQUESTS.into(), lost, duplicated, reordered, ..Tally::default() };
    Ok((lab.hear_os_ken(&mut os_ken)?, tally))
}
