//! A guest with three NICs in three networks moves there and back. One NIC is plugged in while it runs, and one is
//! then taken out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use segue_api::{Declaration, Mac, Network, Vm};

use super::{Flows, Outcome, Scenario, Setting};
use crate::{Lab, Options, Plan, block_on};

pub const SCENARIO: Scenario = Scenario {
    name: "nics",
    about: "a guest with three NICs in different networks, one of them hot-plugged, moves there and back; nothing is lost, duplicated or reordered on any",
    run,
};

/// Packets a second, each way on each NIC.
const RATE: u32 = 400;

/// The NIC that VM `id` has in `network`.
fn nic(id: u8, network: &Network) -> anyhow::Result<Vm> {
    let number = network.id.0 as u8;
    Ok(Vm {
        network: network.name.clone(),
        ipv6: Some(Ipv6Addr::new(0xfd00, number.into(), 0, 0, 0, 0, 0, id.into())),
        ipv4: Some(Ipv4Addr::new(10, number, 0, id)),
        ..Vm::new(format!("vm{id}@{}", network.name).parse()?, Mac([0x52, 0x54, 0, number, 3, id]))
    })
}

/// To `vm1` in IPv6, and from it in IPv4.
fn add_flows(lab: &Lab, network: &Network, flows: &mut Flows) -> anyhow::Result<()> {
    let to_vm1 = nic(1, network)?.ipv6.map(|it| ("vm2", "vm1", IpAddr::V6(it)));
    let to_vm2 = nic(2, network)?.ipv4.map(|it| ("vm1", "vm2", IpAddr::V4(it)));
    for (from, to, at) in to_vm1.into_iter().chain(to_vm2) {
        flows.0.push((
            format!("{from} to {to} in {}", network.name),
            lab.udp_to(from, (to, at), RATE)?,
        ));
    }
    Ok(())
}

fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let lab = setting.up(Options {
        vms: 2,
        workers: 2,
        nic_slots: 2,
        unbooted: true,
        favour_vm1: true,
        ..Options::default()
    })?;
    let mut outcome = Outcome::default();
    let [red, blue] = [Plan::network("red", 1), Plan::network("blue", 2)];
    block_on(lab.controller().apply(&Declaration {
        networks: vec![red.clone(), blue.clone()],
        ..Declaration::default()
    }))?;
    let cold = [nic(1, &red)?, nic(2, &red)?, nic(2, &blue)?];
    cold.iter().try_for_each(|nic| lab.plug_nic(nic, None))?;
    setting.say("Booting vm1 with two NICs, and vm2 with three");
    let homes = [("vm1", "host1"), ("vm2", "host2")];
    homes.iter().try_for_each(|(vm, host)| lab.start_qemu(vm, host, false))?;
    homes.iter().try_for_each(|(vm, host)| lab.await_boot(vm, host, 1))?;

    setting.say("Plugging a third NIC into vm1");
    let hot = nic(1, &blue)?;
    lab.plug_nic(&hot, Some("host1"))?;
    std::thread::scope(|scope| {
        let each = cold.iter().chain([&hot]).map(|nic| scope.spawn(|| lab.configure_nic(nic)));
        each.collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|it| it.join().unwrap_or_else(|_| anyhow::bail!("a thread has failed")))
    })?;
    let mut lasting = Flows::start(&lab, &[("client", "vm1"), ("vm1", "client")], RATE)?;
    let mut of_red = Flows(Vec::new());
    add_flows(&lab, &blue, &mut lasting)?;
    add_flows(&lab, &red, &mut of_red)?;
    let mut home = "host1";
    for (_, to) in setting.rounds() {
        outcome.moves.push(lab.migrate("vm1", to, setting.mode)?);
        home = to;
    }
    of_red.finish(&mut outcome)?;

    setting.say("Unplugging a NIC of vm1, and moving it once more");
    lab.unplug_nic(&cold[0], home)?;
    outcome.moves.push(lab.migrate(
        "vm1",
        if home == "host1" { "host2" } else { "host1" },
        setting.mode,
    )?);
    lasting.finish(&mut outcome)?;
    outcome.require_order();
    let records = block_on(lab.controller().moves())?.len();
    outcome.require(
        records == outcome.moves.len(),
        format!("{} moves have left {records} records", outcome.moves.len()),
    );
    outcome.audit(&lab)?;
    Ok(outcome)
}
