//! Linux's own SRv6, in a guest, on either side of Segue.

use segue_api::Function;

use super::{Outcome, SETTLE, Scenario, Setting};
use crate::{Lab, Options, Plan, traffic::Family};

pub const SCENARIO: Scenario = Scenario {
    name: "linux-srv6",
    about: "Linux is the gateway in front of our host, and then End and End.DT6 behind our gateway; TCP flows both ways",
    run,
};

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let lab = setting.up(Options { hosts: 1, linux: true, ..Options::default() })?;
    let mut outcome = Outcome::default();
    // Linux has its behaviours at the addresses at which a Segue node would.
    let [end, dx4, dt6] = [Function::Fw, Function::Dt4, Function::Dt6]
        .map(|function| Plan::linux_node().locator().sid(function).0);
    lab.shell(
        Plan::LINUX,
        &format!(
            "ip route add {end} encap seg6local action End dev eth0
             ip route add {dx4} encap seg6local action End.DX4 nh4 0.0.0.0 dev eth0
             ip route add {dt6} encap seg6local action End.DT6 table main dev eth0"
        ),
    )?;
    in_front(&lab, setting, &mut outcome)?;
    behind(&lab, setting, &mut outcome)?;
    outcome.audit(&lab)?;
    Ok(outcome)
}

fn in_front(lab: &Lab, setting: &Setting<'_>, outcome: &mut Outcome) -> anyhow::Result<()> {
    let (host, linux) = (lab.node("host1")?.locator(), Plan::linux_node().locator());
    let [dx4, dt6] = [Function::Dt4, Function::Dt6].map(|function| linux.sid(function).0);
    lab.reconfigure(
        "host1",
        &format!(
            "[[routes]]\nprefix = \"::/0\"\nsegments = [\"{dt6}\"]\n\
             [[routes]]\nprefix = \"0.0.0.0/0\"\nsegments = [\"{dx4}\"]\nsteering = \"encap-reduced\"\n"
        ),
    )?;
    let cases = [
        (Family::V6, "inline", Function::Fw),
        (Family::V6, "encap", Function::Fw),
        (Family::V6, "encap.red", Function::Dt6),
        (Family::V4, "encap", Function::Dt4),
    ];
    for (family, mode, function) in cases {
        let name = format!("Linux as gateway, {family}, {mode} to {}", function.name());
        setting.say(&name);
        let (vm, sid) = (lab.address("vm1", family)?, host.sid(function).0);
        let router = Plan::outside_address(Plan::LINUX_OUTSIDE, family);
        lab.shell("client", &format!("ip route replace {vm} via {router}"))?;
        lab.shell(
            Plan::LINUX,
            &format!("ip route replace {vm} encap seg6 mode {mode} segs {sid} dev eth0"),
        )?;
        transfer(lab, name, "vm1", family, outcome)?;
    }
    outcome.require(lab.report("gw1")?.totals.received == 0, "packets went through our gateway");
    Ok(())
}

fn behind(lab: &Lab, setting: &Setting<'_>, outcome: &mut Outcome) -> anyhow::Result<()> {
    let [end, dt6] = [Function::Fw, Function::Dt6].map(|it| Plan::linux_node().locator().sid(it).0);
    let (client, server) =
        (lab.address("client", Family::V6)?, lab.address(Plan::LINUX, Family::V6)?);
    let back = lab.node("gw1")?.locator().sid(Function::Dt6).0;
    lab.shell(
        Plan::LINUX,
        &format!(
            "ip address add {server} dev lo
             ip route replace {dt6} encap seg6local action End.DT6 table local dev eth0
             ip route add {client} encap seg6 mode encap segs {back} dev eth0"
        ),
    )?;
    let segments = format!("\"{end}\", \"{dt6}\"");
    for steering in ["encap", "encap-reduced"] {
        let name = format!("Linux as End and End.DT6, {steering}");
        setting.say(&name);
        let route =
            format!("prefix = \"{server}\"\nsegments = [{segments}]\nsteering = {steering:?}");
        lab.reconfigure("gw1", &format!("[[routes]]\n{route}\n"))?;
        transfer(lab, name, Plan::LINUX, Family::V6, outcome)?;
    }
    let returned = lab.report("gw1")?.sids.iter().any(|it| it.sid.0 == back && it.packets > 0);
    outcome.require(returned, "nothing came back through our gateway's End.DT6");

    // Linux's End does not deliver to itself, so an inserted SRH goes on to our gateway.
    let name = "Linux as End between host and gateway, insert".to_owned();
    setting.say(&name);
    let (exit, vm) =
        (lab.node("gw1")?.locator().sid(Function::Fw).0, lab.address("vm1", Family::V6)?);
    let route =
        format!("prefix = \"::/0\"\nsegments = [\"{end}\", \"{exit}\"]\nsteering = \"insert\"");
    lab.reconfigure("host1", &format!("[[routes]]\n{route}\n"))?;
    lab.shell("client", &format!("ip route delete {vm}"))?;
    transfer(lab, name, "vm1", Family::V6, outcome)
}

fn transfer(
    lab: &Lab,
    name: String,
    to: &str,
    family: Family,
    outcome: &mut Outcome,
) -> anyhow::Result<()> {
    let stream = lab.tcp("client", to, family)?;
    std::thread::sleep(SETTLE);
    outcome.add_stream(name, stream)
}
