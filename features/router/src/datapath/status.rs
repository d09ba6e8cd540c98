//! What a node's status socket says of its data planes.

use std::net::IpAddr;

use axum::{Json, Router, routing::post};
use segue_agent::Additions;
use segue_api::Prefix;

use super::{
    Routers,
    fpm::{Hop, Way},
};
use crate::api::{DataPlaneReport, NeighbourReport, RouterRoute};

fn describe(way: &Way) -> Vec<String> {
    let hop = |Hop { interface, router, .. }: &Hop| match router {
        Some(router) => format!("{}%{interface}", router.to_canonical()),
        None => interface.to_string(),
    };
    match way {
        Way::Hops(hops) => hops.iter().map(hop).collect(),
        other => vec![format!("{other:?}").to_lowercase()],
    }
}

impl Routers {
    pub fn additions(&self) -> Additions {
        let routers = self.clone();
        let report =
            async move |Json(address): Json<Option<IpAddr>>| Json(routers.data_planes(address));
        Additions { routes: Router::new().route("/v1/data-planes", post(report)), metrics: None }
    }

    pub fn data_planes(&self, address: Option<IpAddr>) -> Vec<DataPlaneReport> {
        let state = self.lock();
        let usages = state.usages();
        let reports = state.parts.iter().filter_map(|(id, part)| {
            let (fib_agent, usage) = (part.fib_agent.as_ref()?, usages.get(id)?);
            let neighbour = |((interface, address), mac): ((_, std::net::Ipv6Addr), _)| {
                NeighbourReport { interface, address: address.to_canonical(), mac }
            };
            let mut neighbours: Vec<_> = fib_agent.neighbours.iter().map(neighbour).collect();
            neighbours.sort_by_key(|it| (it.interface, it.address));
            let route = address.and_then(|address| fib_agent.fib.find(segue_api::mapped(address)));
            Some(DataPlaneReport {
                router: part.view.name.clone(),
                fpm_connected: fib_agent.port().is_some(),
                routes: fib_agent.fib.count() as u64,
                digest: format!("{:016x}", fib_agent.fib.digest()),
                neighbours,
                forwarded: usage.forwarded,
                to_guest: usage.to_guest,
                route: route.map(|(prefix, way)| RouterRoute {
                    prefix: Prefix::from(ipnet::IpNet::V6(prefix)),
                    via: describe(way),
                }),
            })
        });
        reports.collect()
    }
}
