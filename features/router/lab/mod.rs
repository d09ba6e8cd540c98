//! The virtual router of a lab that has its [neighbours](crate::routers).

mod bench;
mod frr;
mod scenario;

use std::net::IpAddr;

use anyhow::Context;
use segue_router::api::{DataPlaneReport, NewRouter, RouterCalls, RouterStatus};

pub use self::frr::Account;
use crate::{
    Guest, Lab, MTU, block_on,
    features::Feature,
    links::End,
    routers::{EAST, NEIGHBOURS, Neighbour, ROUTER, WEST, WORLD},
    traffic::{Family, Feed},
    wait_until,
};

pub(crate) const FEATURE: Feature = Feature {
    scenarios: &[scenario::SCENARIO, scenario::WITH_TABLE],
    cases: &[bench::CASE],
    register,
    start_peers,
    ..Feature::NONE
};

fn register(lab: &Lab, guest: &Guest) -> Option<anyhow::Result<()>> {
    lab.plan.options.router.then(|| lab.add_router(guest))
}

fn start_peers(lab: &Lab, _bgp: Option<&str>, progress: &dyn Fn(&str)) -> anyhow::Result<()> {
    if lab.plan.options.router {
        progress("Starting FRR");
        lab.start_routing(1000)?;
    }
    Ok(())
}

impl Lab {
    fn add_router(&self, Guest { vm, .. }: &Guest) -> anyhow::Result<()> {
        let mut links = Vec::new();
        for it @ Neighbour { place, node, number } in NEIGHBOURS {
            let own = End { place, interface: "eth0", addresses: Some(&it.on_link(2)) };
            self.cable([End { place: node, interface: place, addresses: Some(&[]) }, own], MTU)?;
            self.shell(node, &format!("echo 1 > /proc/sys/net/ipv6/conf/{place}/disable_ipv6"))?;
            for (router, family) in it.on_link(1).into_iter().zip(Family::BOTH) {
                let own = it.loopback(family);
                self.shell(
                    place,
                    &format!("ip address add {own} dev lo; ip route add default via {router}"),
                )?;
            }
            links.push((number.into(), format!("{node}:{place}").parse()?));
        }
        let (name, mac, links) = (vm.name.clone(), vm.mac, links.into_iter().collect());
        let router =
            NewRouter { name, mac, links, memory_mib: vm.memory_mib, group: None, host: None };
        Ok(block_on(self.controller().add_router(&router)).map(drop)?)
    }

    /// Returns when the data plane has every route, with `prefixes` from `world`.
    pub fn start_routing(&self, prefixes: u32) -> anyhow::Result<()> {
        [WEST, EAST].into_iter().try_for_each(|it| frr::start_neighbour(self, it))?;
        frr::start_guest(self)?;
        let (next_hops, steady) =
            (WORLD.on_link(2), Family::BOTH.map(|it| WORLD.loopback(it).into()));
        let (to, churn) = (WORLD.on_link(1)[1], self.directory.join("churn"));
        self.start_feed(
            "feed",
            WORLD.place,
            Feed { to, number: 1, next_hops, prefixes, steady, churn },
        )?;
        wait_until("the router has its table", 60 + u64::from(prefixes) / 200, || {
            self.require_running("feed")?;
            Ok((self.router()?.routes > prefixes.into()).then_some(()))
        })?;
        Family::BOTH
            .into_iter()
            .try_for_each(|it| self.await_route("host1", WORLD.loopback(it), WORLD))?;
        self.await_neighbours("host1")
    }

    /// Waits until the sessions of `west` and `east` are up and at rest, and `host` has their routes.
    pub fn await_neighbours(&self, host: &str) -> anyhow::Result<()> {
        wait_until("OSPF is at rest", 60, || {
            let accounts = [frr::account(self, WEST)?, frr::account(self, EAST)?];
            Ok(accounts.iter().all(|it| it.is_up && it.unacknowledged == 0).then_some(()))
        })?;
        for it in [WEST, EAST] {
            Family::BOTH
                .into_iter()
                .try_for_each(|family| self.await_route(host, it.loopback(family), it))?;
        }
        Ok(())
    }

    pub fn router(&self) -> anyhow::Result<RouterStatus> {
        Ok(block_on(self.controller().router(&ROUTER.parse()?))?)
    }

    /// The router's data plane on a host, with its route to `address`.
    pub fn data_plane(
        &self,
        host: &str,
        address: Option<IpAddr>,
    ) -> anyhow::Result<Option<DataPlaneReport>> {
        Ok(block_on(
            segue_transport::client::Client::local(self.socket(host)).data_planes(&address),
        )?
        .pop())
    }

    /// Waits until the data plane on `host` sends what is for `address` to a neighbour.
    pub fn await_route(&self, host: &str, address: IpAddr, to: Neighbour) -> anyhow::Result<()> {
        let route = || anyhow::Ok(self.data_plane(host, Some(address))?.and_then(|it| it.route));
        wait_until(&format!("{host} routes {address} to {}", to.place), 60, || {
            Ok(route()?.filter(|it| to.is_next_hop(&it.via)).map(drop))
        })
        .with_context(|| format!("its route is {:?}", route()))
    }

    pub fn neighbour_account(&self, neighbour: Neighbour) -> anyhow::Result<Account> {
        frr::account(self, neighbour)
    }
}
