//! BGP in a lab with two gateways. Each client becomes a router in an AS of its own, and gets a table
//! from a [`Feed`].
//!
//! ```text
//! client  ── upstream, which can be grafted ── gw1 ─┐
//! client2 ── neighbour ─────────────────────── gw1  │ gateways (iBGP)
//!         └─ neighbour ─────────────────────── gw2 ─┘
//! ```

mod bench;
mod bird;
mod frr;
mod scenario;

use std::{
    collections::BTreeMap,
    fmt, fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
    thread::sleep,
    time::Duration,
};

use anyhow::{Context, ensure};
use ipnet::IpNet;
use segue_api::{Mode, Move};
use segue_bgp::api::{BgpCalls, BgpReport, GraftRequest, RouteQuery, RouteReport, SessionReport};
use segue_transport::client::Client;

use crate::{
    Lab, Plan, block_on,
    features::Feature,
    prerequisites,
    traffic::{Family, Feed},
    wait_until,
};

pub(crate) const FEATURE: Feature = Feature {
    scenarios: &[scenario::SCENARIO],
    cases: &[bench::CASE],
    start_peers,
    ..Feature::NONE
};

pub const SESSION: &str = "upstream";
pub const GATEWAYS: [&str; 2] = ["gw1", "gw2"];
const OUR_ASN: u32 = 65000;
/// Of the two clients.
const ASNS: [u32; 2] = [4_200_000_001, 65002];
const PASSWORD: &str = "lab-password";
/// The numbers on the outside of the session that can be grafted, and of the feeds.
const OWN: u8 = 10;
const FEEDS: u8 = 20;
/// The second client's table is small whatever the first's.
const NEIGHBOUR_PREFIXES: u32 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Router {
    Frr,
    Bird,
}

impl fmt::Display for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Frr { "FRR" } else { "BIRD" })
    }
}

impl FromStr for Router {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_meant = |router: &Self| router.to_string().eq_ignore_ascii_case(text);
        [Self::Frr, Self::Bird].into_iter().find(is_meant).ok_or("use frr or bird")
    }
}

/// A session of a client's, with a gateway.
#[derive(Clone, Copy)]
pub struct Peering {
    pub place: &'static str,
    name: &'static str,
    /// The gateway's end.
    address: IpAddr,
}

/// What a router says of a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub is_up: bool,
    pub times_established: u64,
    /// FRR counts messages, and BIRD the prefixes in them.
    pub updates: u64,
}

/// The AS path and next hop of each prefix.
pub type Table = BTreeMap<String, String>;

pub struct Routers<'a> {
    lab: &'a Lab,
    pub router: Router,
    /// The one that can be grafted, and the second client's two.
    pub peerings: [Peering; 3],
}

/// A prefix that lies behind a client, which only BGP tells the gateways. The client has its first address.
pub fn far_prefix(client: u8, family: Family) -> IpNet {
    match family {
        Family::V6 => IpNet::new_assert(
            Ipv6Addr::new(0x2001, 0xdb8, 0xf, client.into(), 0, 0, 0, 0).into(),
            64,
        ),
        Family::V4 => IpNet::new_assert(Ipv4Addr::new(192, 0, 2, 128 * client).into(), 25),
    }
}

pub fn far_address(family: Family) -> IpAddr {
    far_prefix(0, family).hosts().nth(1).expect("it has several")
}

fn start_peers(lab: &Lab, bgp: Option<&str>, progress: &dyn Fn(&str)) -> anyhow::Result<()> {
    let Some(router) = bgp.map(Router::from_str).transpose().map_err(anyhow::Error::msg)? else {
        return Ok(());
    };
    progress(&format!("Starting {router} on the clients"));
    lab.start_routers(router, 1000).map(drop)
}

impl Lab {
    /// Gives the first client so many prefixes, and returns when every session has its table. It
    /// takes the place of any routers that were started before.
    pub fn start_routers(&self, router: Router, prefixes: u32) -> anyhow::Result<Routers<'_>> {
        ensure!(self.plan.options.gateways == 2, "BGP needs a lab with two gateways");
        prerequisites::check(if router == Router::Frr {
            prerequisites::FRR
        } else {
            Some(("birdc", "bird2"))
        })?;
        if !self.bgp_file("gw1").exists() {
            self.forget_static_routes()?;
        }
        // Each family carries the session for one of the routers.
        let [own, other] =
            if router == Router::Frr { [Family::V4, Family::V6] } else { Family::BOTH };
        let peerings = [
            ("client", "upstream", OWN, own),
            ("client2", "gw1", 1, other),
            ("client2", "gw2", 3, other),
        ]
        .map(|(place, name, number, family)| Peering {
            place,
            name,
            address: Plan::outside_address(number, family),
        });
        let routers = Routers { lab: self, router, peerings };
        routers.churn(false)?;
        for (number, place) in (0..).zip(Plan::CLIENTS) {
            ["feed", "router", "bfd", "zebra"]
                .iter()
                .try_for_each(|it| self.kill(&format!("{it}@{place}")))?;
            self.shell(
                place,
                "ip nexthop flush; ip -4 route flush proto bird; ip -6 route flush proto bird",
            )?;
            let own: Vec<_> = peerings.into_iter().filter(|it| it.place == place).collect();
            let identity =
                (ASNS[usize::from(number)], Plan::outside_address(2 * number + 2, Family::V4));
            match router {
                Router::Frr => frr::start(self, identity, &own)?,
                Router::Bird => bird::start(self, identity, &own)?,
            }
            let feed = Feed {
                to: identity.1,
                number,
                next_hops: Family::BOTH.map(|family| Plan::outside_address(FEEDS, family)),
                prefixes: if number == 0 { prefixes } else { NEIGHBOUR_PREFIXES },
                steady: Family::BOTH.map(|family| far_prefix(number, family)),
                churn: self.directory.join("churn"),
            };
            self.start_feed(&format!("feed@{place}"), "outside", feed)?;
        }
        for (index, gateway) in GATEWAYS.into_iter().enumerate() {
            fs::write(self.bgp_file(gateway), self.bgp_configuration(index, [own, other])?)?;
            self.reconfigure(gateway, "")?;
        }
        let all = u64::from(prefixes + NEIGHBOUR_PREFIXES) + 4;
        wait_until("the gateways have every route", 60 + u64::from(prefixes) / 5000, || {
            let has_all = |report: BgpReport| {
                report.installed == all && report.sessions.iter().all(|it| it.since_us.is_some())
            };
            Ok((has_all(self.bgp("gw1")?) && has_all(self.bgp("gw2")?)).then_some(()))
        })
        .with_context(|| {
            format!("{:?}\n{}", GATEWAYS.map(|it| self.bgp(it)), self.log_tail("router@client"))
        })?;
        routers.settle().map(|()| routers)
    }

    fn forget_static_routes(&self) -> anyhow::Result<()> {
        let forget = "ip -4 route delete default; ip -6 route delete default";
        GATEWAYS.iter().try_for_each(|gateway| self.shell(gateway, forget))?;
        // What a client has no route for is lost without an error, as it would be further away.
        let void = "ip link add void up arp off type veth peer name void2; ip link set void2 up
                    for family in -4 -6; do ip $family route add default dev void metric 9999; done";
        Plan::CLIENTS
            .iter()
            .try_for_each(|client| self.shell(client, &format!("{forget}; {void}")))?;
        for family in Family::BOTH {
            self.shell("client", &format!("ip address add {} dev lo", far_address(family)))?;
        }
        let feeds = Plan::outside_address(FEEDS, Family::V4);
        self.shell("outside", &format!("ip address add {feeds}/24 dev br0; ethtool -K br0 tx off"))
    }

    fn bgp_configuration(&self, index: usize, [own, other]: [Family; 2]) -> anyhow::Result<String> {
        let session = |name: &str, peer: IpAddr, asn: u32| {
            format!("\n[[bgp.sessions]]\nname = \"{name}\"\npeer = \"{peer}\"\npeer_asn = {asn}\n")
        };
        let everything = r#"["permit 0.0.0.0/0 le 32", "permit ::/0 le 128"]"#;
        let common = format!("password = {PASSWORD:?}\nimport = {everything}\n");
        let partner = self.node(GATEWAYS[1 - index])?.link_address(2);
        let mut text =
            format!("\n[bgp]\nasn = {OUR_ASN}\n{}", session("gateways", partner.into(), OUR_ASN));
        text += &session("neighbour", Plan::outside_address(4, other), ASNS[1]);
        text += &common;
        // It hears of the first client's steady prefixes and of some 4,000 others, however many there are.
        text += "export = [\"permit 11.0.0.0/12 le 24\", \"permit 3f00::/36 le 48\", \"permit 192.0.0.0/4 le 32\", \"permit 2001:db8::/32 le 64\"]\n";
        if index == 0 {
            let addresses =
                Family::BOTH.map(|family| Plan::outside_address(OWN, family).to_string());
            text += &session(SESSION, Plan::outside_address(2, own), ASNS[0]);
            text += &format!("addresses = {addresses:?}\n{common}export = {everything}\n");
        }
        Ok(text)
    }

    pub fn bgp(&self, gateway: &str) -> anyhow::Result<BgpReport> {
        Ok(block_on(Client::local(self.socket(gateway)).bgp())?)
    }

    pub fn bgp_session(&self, gateway: &str, name: &str) -> anyhow::Result<SessionReport> {
        let found = self.bgp(gateway)?.sessions.into_iter().find(|it| it.name.as_str() == name);
        found.with_context(|| format!("{gateway} has no session called {name}"))
    }

    pub fn routes(&self, gateway: &str) -> anyhow::Result<Vec<RouteReport>> {
        Ok(block_on(Client::local(self.socket(gateway)).routes(&RouteQuery::default()))?)
    }

    /// Returns the record once the move has ended, in whichever way.
    pub fn graft(&self, to: &str, mode: Mode) -> anyhow::Result<Move> {
        let (controller, request) =
            (self.controller(), GraftRequest { session: SESSION.parse()?, to: to.parse()?, mode });
        Ok(block_on(async {
            controller.follow_move(controller.start_graft(&request).await?.id, |_| {}).await
        })?)
    }
}

impl Routers<'_> {
    /// Each client's table then changes some 400 times a second.
    pub fn churn(&self, is_on: bool) -> anyhow::Result<()> {
        let flag = self.lab.directory.join("churn");
        Ok(if is_on { fs::write(flag, "") } else { fs::remove_file(flag).or(Ok(())) }?)
    }

    /// Waits until every session is up, and no gateway has heard or sent an UPDATE for a while.
    pub fn settle(&self) -> anyhow::Result<()> {
        let mut last = Vec::new();
        wait_until("BGP has converged", 60, || {
            sleep(Duration::from_millis(600));
            let sessions = [self.lab.bgp("gw1")?.sessions, self.lab.bgp("gw2")?.sessions].concat();
            let counts: Vec<_> = sessions.iter().map(|it| (it.counts, it.accepted)).collect();
            let is_up = sessions.len() == 5
                && sessions.iter().all(|it| it.state == "established" && it.accepted > 0);
            Ok((std::mem::replace(&mut last, counts) == last && is_up).then_some(()))
        })
    }

    /// Has the router watch a session by BFD, with three packets in 300 ms, and returns when that is up.
    pub fn use_bfd(&self, peering: Peering) -> anyhow::Result<()> {
        match self.router {
            Router::Frr => frr::use_bfd(self.lab, peering)?,
            Router::Bird => bird::use_bfd(self.lab, peering)?,
        }
        let ask = match self.router {
            Router::Frr => "vtysh -d bfdd -c 'show bfd peers brief' | grep -w up",
            Router::Bird => "birdc show bfd sessions | grep -w Up",
        };
        wait_until("BFD is up", 20, || Ok(self.lab.shell(peering.place, ask).ok()))
    }

    pub fn account(&self, peering: Peering) -> anyhow::Result<Account> {
        match self.router {
            Router::Frr => frr::account(self.lab, peering),
            Router::Bird => bird::account(self.lab, peering),
        }
    }

    /// The routes that the router has from a session.
    pub fn table(&self, peering: Peering) -> anyhow::Result<Table> {
        match self.router {
            Router::Frr => frr::table(self.lab, peering),
            Router::Bird => bird::table(self.lab, peering),
        }
    }

    /// Has the router end a session, and waits until a new one has its table.
    pub fn reset(&self, peering: Peering) -> anyhow::Result<()> {
        let before = self.account(peering)?.times_established;
        match self.router {
            Router::Frr => frr::ask(self.lab, peering, &format!("clear bgp {}", peering.address))?,
            Router::Bird => bird::ask(self.lab, peering, &format!("restart {}", peering.name))?,
        };
        wait_until("the session is up again", 30, || {
            sleep(Duration::from_millis(100));
            Ok((self.account(peering)?.times_established > before).then_some(()))
        })?;
        self.settle()
    }

    /// Has the router ask for the routes of a session again.
    pub fn refresh(&self, peering: Peering) -> anyhow::Result<()> {
        match self.router {
            Router::Frr => {
                frr::ask(self.lab, peering, &format!("clear bgp {} soft in", peering.address))
            }
            Router::Bird => bird::ask(self.lab, peering, &format!("reload in {}", peering.name)),
        }
        .map(drop)
    }
}
