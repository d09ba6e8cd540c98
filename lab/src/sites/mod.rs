//! A lab of three sites, joined by LISP.
//!
//! ```text
//! host1 ── fabric ─── gw1 ──┐             ┌── xtr ── client
//!            ┆              ├── outside ──┼── mapper
//! host2 ── fabric2 ── gw2 ──┘             └── gw3 ── fabric3 ── host3
//! ```
//! West and east are paired, and their fabrics reach each other across the outside, for the
//! controllers and QEMU. The third site has a client of the VM that moves.

mod oor;

use std::{net::Ipv6Addr, time::Duration};

use segue_api::{Mode, Move, MoveRequest};

use crate::{
    Lab, MTU, Plan, block_on,
    links::End,
    plan::{FABRIC_MTU, VM_PREFIXES},
    traffic::{
        Family,
        wan::{Order, Port, Seen, Wan},
    },
    wait_until,
};

pub struct Site {
    pub name: &'static str,
    pub fabric: &'static str,
    pub controller: &'static str,
    pub gateway: &'static str,
    pub host: &'static str,
    pub(crate) vm_prefixes: [&'static str; 2],
}

/// A lab without sites is the first.
pub const SITES: [Site; 3] = [
    Site {
        name: "west",
        fabric: "fabric",
        controller: "controller",
        gateway: "gw1",
        host: "host1",
        vm_prefixes: VM_PREFIXES,
    },
    Site {
        name: "east",
        fabric: "fabric2",
        controller: "controller2",
        gateway: "gw2",
        host: "host2",
        vm_prefixes: VM_PREFIXES,
    },
    Site {
        name: "branch",
        fabric: "fabric3",
        controller: "controller3",
        gateway: "gw3",
        host: "host3",
        vm_prefixes: ["2001:db8:3::/48", "192.0.2.0/25"],
    },
];

pub const XTR: &str = "xtr";
pub const MAPPER: &str = "mapper";
/// The places on the outside, in the order of their numbers there.
const OUTSIDE: [&str; 5] = ["gw1", XTR, "gw2", MAPPER, "gw3"];
/// Exactly enough for a tunnel over IPv6.
const OUTSIDE_MTU: u16 = MTU + 56;
/// Of west, east and the mapper from the middle, so that they are 30 ms apart there and back.
const DISTANCE: Duration = Duration::from_micros(7500);
pub const NEAR_MS: u64 = 20;
pub const FAR_MS: u64 = 300;
pub const PEER_KEY: &str = "between the lab's gateways";

pub fn rloc(place: &str, family: Family) -> std::net::IpAddr {
    Plan::outside_address(1 + OUTSIDE.iter().take_while(|&&it| it != place).count() as u8, family)
}

/// West prefers tunnels over IPv4, and the others over IPv6.
pub(crate) fn lisp_table(site: usize) -> String {
    let rlocs = |site: &Site| Family::BOTH.map(|family| rloc(site.gateway, family).to_string());
    let ([ipv6, ipv4], [for_ipv6, for_ipv4]) =
        (rlocs(&SITES[site]), if site == 0 { [2, 1] } else { [1, 2] });
    let peers = SITES.iter().filter(|other| other.name != SITES[site].name).map(|other| {
        let (rlocs, prefixes) = (rlocs(other), other.vm_prefixes);
        format!(
            "[[lisp.peers]]\nrlocs = {rlocs:?}\nkey = {PEER_KEY:?}\neid_prefixes = {prefixes:?}\n"
        )
    });
    format!(
        "[lisp]\nrlocs = [{{ address = {ipv6:?}, priority = {for_ipv6} }}, {{ address = {ipv4:?}, priority = {for_ipv4} }}]\n\
         [[lisp.map_servers]]\naddress = \"{}\"\nkey = {:?}\nalgorithm = \"hmac-sha1\"\n{}",
        rloc(MAPPER, if site == 0 { Family::V4 } else { Family::V6 }),
        oor::KEY,
        peers.collect::<String>(),
    )
}

/// West and east each have an identity from the other's authority.
pub(crate) fn sites_table(site: usize) -> String {
    let Some(other) = 1usize.checked_sub(site) else { return String::new() };
    format!(
        "[[sites]]\nname = {:?}\ncontrollers = [\"https://[{}]:{}\"]\nidentity = \"{}/{}.pem\"\n",
        SITES[other].name,
        Plan::controller_address(other, 2),
        crate::controllers::FIRST_PORT,
        crate::controllers::certificates(other),
        SITES[site].name,
    )
}

impl Lab {
    pub(crate) fn lay_wan(&self) -> anyhow::Result<()> {
        self.shell("outside", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
        let join = |place, interface, addresses: &[_], mtu| {
            let port = End { place: "outside", interface: place, addresses: Some(&[]) };
            self.cable([port, End { place, interface, addresses: Some(addresses) }], mtu)?;
            anyhow::Ok(Port { interface: place.into(), distance: DISTANCE, is_cut: false })
        };
        let mut ports = Vec::new();
        for place in OUTSIDE {
            let interface = if place.starts_with("gw") { "eth1" } else { "eth0" };
            ports.push(join(
                place,
                interface,
                &Family::BOTH.map(|it| rloc(place, it)),
                OUTSIDE_MTU,
            )?);
        }
        let end = |site: usize| Ipv6Addr::new(0xfc00, 0xe, 0, 0, 0, 0, 0, 1 + site as u16);
        for (site, other) in [(0, 1), (1, 0)] {
            let fabric = SITES[site].fabric;
            ports.push(join(fabric, "interconnect", &[end(site).into()], FABRIC_MTU)?);
            self.shell(fabric, &format!("ip route add fc00:f::/32 via {}", end(other)))?;
        }
        self.start_wan(Wan { ports, socket: Some(self.socket("wan")) })?;
        wait_until("the wide-area network runs", 10, || Ok(self.look().ok()))?;
        self.place_clients(XTR)?;
        self.start_oor()
    }

    /// Puts one of the clients' xTRs near the sites, and the other far away.
    pub fn place_clients(&self, near: &str) -> anyhow::Result<()> {
        [XTR, SITES[2].gateway].into_iter().try_for_each(|place| {
            let round_trip = Duration::from_millis(if place == near { NEAR_MS } else { FAR_MS });
            Order::Place(place.into(), round_trip / 2 - DISTANCE)
                .give(&self.socket("wan"))
                .map(drop)
        })
    }

    /// Cuts a site off from everything else, or joins it again.
    pub fn cut_site(&self, site: usize, is_cut: bool) -> anyhow::Result<()> {
        let cut =
            |place: &str| Order::Cut(place.into(), is_cut).give(&self.socket("wan")).map(drop);
        [SITES[site].gateway, SITES[site].fabric].into_iter().try_for_each(cut)
    }

    /// What has crossed the outside since the last look.
    pub fn look(&self) -> anyhow::Result<Vec<Seen>> {
        Order::Look.give(&self.socket("wan"))
    }

    /// Asks site `from` to move the VM to the other of west and east.
    pub fn start_crossing(&self, vm: &str, from: usize, mode: Mode) -> anyhow::Result<Move> {
        let to = &SITES[1 - from];
        let site = Some(to.name.parse()?);
        let request = MoveRequest {
            vm: vm.parse()?,
            to: to.host.parse()?,
            site,
            mode,
            prepare_only: false,
            transfer: Default::default(),
        };
        Ok(block_on(self.controller_of(from).start_move(&request))?)
    }

    /// The same, and returns the record once the move has completed.
    pub fn cross(&self, vm: &str, from: usize, mode: Mode) -> anyhow::Result<Move> {
        let id = self.start_crossing(vm, from, mode)?.id;
        let record = block_on(self.controller_of(from).follow_move(id, |_| {}))?;
        record.error.iter().try_for_each(|error| anyhow::bail!("{vm}'s move failed: {error}"))?;
        let old = format!("{vm}@{}", SITES[from].host);
        wait_until("the old QEMU has ended", 20, || Ok(self.pid(&old)?.is_none().then_some(())))?;
        Ok(record)
    }
}
