//! Two networks with the same addresses, and the packets that must not get through.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{IpNumber, Ipv6Header, PacketBuilder};
use segue_api::{Argument, Function, Sid};
use serde::Serialize;

use super::{Flows, Outcome, SETTLE, Scenario, Setting};
use crate::{
    Lab, Options, Plan,
    traffic::{Family, WITNESS_PORT},
    wait_until,
};

pub const SCENARIO: Scenario = Scenario {
    name: "tenants",
    about: "two networks use the same addresses while a VM moves; spoofed packets and packets to SIDs get nowhere, and each is counted",
    run,
};

const COPIES: u64 = 5;
const PLACES: [&str; 5] = ["vm1", "vm2", "vm3", "vm4", "client"];

/// What became of packets that break a rule.
#[derive(Serialize)]
pub struct Refused {
    pub name: String,
    pub reason: &'static str,
    pub sent: u64,
    pub dropped: u64,
    pub arrived: u64,
}

/// vm1 and vm2 are in red. vm3 and vm4 are in blue, with the same addresses.
fn run(setting: &Setting<'_>) -> anyhow::Result<Outcome> {
    let lab = setting.up(Options { vms: 4, tenants: true, ..Options::default() })?;
    let mut outcome = Outcome::default();
    setting.say("Starting the same flows in both networks, and moving vm2");
    let flows = Flows::in_both_families(&lab, &[("vm1", "vm2"), ("vm3", "vm4")], 300)?;
    std::thread::sleep(SETTLE);
    outcome.moves.push(lab.migrate("vm2", "host1", setting.mode)?);
    flows.finish(&mut outcome)?;
    outcome.require_order();
    outcome.audit(&lab)?;

    setting.say("Sending what must not get through");
    let red_only = Plan::routed_prefix(2).first();
    lab.shell("vm2", &format!("ip address add {red_only} dev lo"))?;
    let witnesses =
        PLACES.map(|place| lab.witness(place)).into_iter().collect::<Result<Vec<_>, _>>()?;
    for (place, what, reason, packet) in offences(&lab)? {
        offend(&lab, place, what, reason, &*packet, &mut outcome)?;
    }
    let honest = [lab.address("vm3", Family::V6)?, lab.address("vm4", Family::V6)?];
    let [own, other] = [lab.guest("vm3")?.vm.mac, lab.guest("vm1")?.vm.mac];
    lab.shell(
        "vm3",
        &format!(
            "ip link set eth0 address {other}; ip neighbour replace fe80::1 lladdr {} dev eth0",
            Plan::ROUTER_MAC
        ),
    )?;
    offend(
        &lab,
        "vm3",
        "another's MAC address",
        "spoofed-mac",
        &|name| udp(honest, name),
        &mut outcome,
    )?;
    lab.shell(
        "vm3",
        &format!(
            "ip link set eth0 address {own}; ip neighbour replace fe80::1 lladdr {} dev eth0",
            Plan::ROUTER_MAC
        ),
    )?;

    // The controls show that the witnesses hear what does get through.
    lab.inject("vm3", &udp(honest, "blue"), 1)?;
    lab.inject("vm1", &udp([honest[0], red_only.into()], "red"), 1)?;
    std::thread::sleep(SETTLE);
    for (place, witness) in PLACES.into_iter().zip(witnesses) {
        let heard = witness.finish()?;
        for refused in &mut outcome.refused {
            refused.arrived += heard.iter().filter(|&name| *name == refused.name).count() as u64;
        }
        let due: &[&str] = match place {
            "vm2" => &["red"],
            "vm4" => &["blue"],
            _ => &[],
        };
        outcome.require(heard == due, format!("{place} got {heard:?}, and not {due:?}"));
    }
    Ok(outcome)
}

/// Makes a packet that carries a name.
type Maker = Box<dyn Fn(&str) -> Vec<u8>>;

/// Who sends what, and under which name it is to be dropped.
fn offences(lab: &Lab) -> anyhow::Result<Vec<(&'static str, &'static str, &'static str, Maker)>> {
    let both =
        |place| anyhow::Ok([lab.address(place, Family::V6)?, lab.address(place, Family::V4)?]);
    let ([own, own_4], [peer, peer_4], [client, client_4]) =
        (both("vm3")?, both("vm4")?, both("client")?);
    let red = Argument { network: Plan::tenants()[0].id, ..Argument::default() };
    let sid = Sid::new(lab.node("host1")?.locator().prefix().addr(), Function::Dt6, red).0;
    let (red_only, in_fabric) =
        (Plan::routed_prefix(2).first().into(), Plan::controller_address(0, 2).into());

    let plain = |from, to| -> Maker { Box::new(move |name| udp([from, to], name)) };
    let tunnel = |from| -> Maker {
        Box::new(move |name| {
            behind_ipv6([from, sid.into()], IpNumber::IPV6, &udp([own, peer], name))
        })
    };
    let routed = |from| -> Maker {
        Box::new(move |name| {
            let srh = [&[IpNumber::IPV6.0, 2, 4, 1, 0, 0, 0, 0][..], &sid.octets()].concat();
            let rest = [srh, udp([own, peer], name)].concat();
            behind_ipv6([from, peer], IpNumber::IPV6_ROUTE_HEADER, &rest)
        })
    };
    Ok(vec![
        ("vm3", "another's IPv6 address", "spoofed-source", plain(client, peer)),
        ("vm3", "another's IPv4 address", "spoofed-source", plain(client_4, peer_4)),
        ("vm3", "to a prefix that only red has", "no-location", plain(own, red_only)),
        ("vm3", "to the outside", "no-location", plain(own_4, client_4)),
        ("vm3", "a tunnel to a SID of red", "fabric-address", tunnel(own)),
        ("vm3", "a routing header", "routing-header", routed(own)),
        ("client", "to the tenants' IPv6 address", "no-location", plain(client, peer)),
        ("client", "to the tenants' IPv4 address", "no-location", plain(client_4, peer_4)),
        ("client", "a VM's address", "spoofed-source", plain(own_4, peer_4)),
        ("client", "a fabric address", "spoofed-source", plain(in_fabric, peer)),
        ("client", "a tunnel to a SID of red", "fabric-address", tunnel(client)),
        ("client", "a routing header", "routing-header", routed(client)),
    ])
}

fn offend(
    lab: &Lab,
    place: &str,
    what: &str,
    reason: &'static str,
    packet: &dyn Fn(&str) -> Vec<u8>,
    outcome: &mut Outcome,
) -> anyhow::Result<()> {
    let count = || -> anyhow::Result<u64> {
        lab.plan.nodes.iter().map(|node| Ok(lab.report(node.name.as_str())?.drops(reason))).sum()
    };
    let (name, before) = (format!("{place}: {what}"), count()?);
    lab.inject(place, &packet(&name), COPIES)?;
    let counted =
        wait_until("the drops are counted", 5, || Ok((count()? >= before + COPIES).then_some(())));
    outcome.require(counted.is_ok(), format!("{name} was not dropped as {reason}"));
    outcome.refused.push(Refused {
        name,
        reason,
        sent: COPIES,
        dropped: count()? - before,
        arrived: 0,
    });
    Ok(())
}

fn udp(ends: [IpAddr; 2], text: &str) -> Vec<u8> {
    let headers = match ends {
        [IpAddr::V4(from), IpAddr::V4(to)] => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        _ => PacketBuilder::ipv6(octets(ends[0]), octets(ends[1]), 64),
    };
    let mut packet = Vec::new();
    headers
        .udp(WITNESS_PORT, WITNESS_PORT)
        .write(&mut packet, text.as_bytes())
        .expect("it is short");
    packet
}

fn behind_ipv6(ends: [IpAddr; 2], next_header: IpNumber, payload: &[u8]) -> Vec<u8> {
    let ([source, destination], payload_length) = (ends.map(octets), payload.len() as u16);
    let header = Ipv6Header {
        source,
        destination,
        next_header,
        payload_length,
        hop_limit: 64,
        ..Default::default()
    };
    [&header.to_bytes(), payload].concat()
}

fn octets(address: IpAddr) -> [u8; 16] {
    Ipv6Addr::octets(&segue_api::mapped(address))
}
