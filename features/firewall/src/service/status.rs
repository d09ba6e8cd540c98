//! What a host shows of its security groups and connections.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, Router, extract::Path, routing::get};
use segue_agent::{Additions, refused};
use segue_api::{Name, security_groups::Direction};
use segue_forwarder::worker::{Worker, Workers};
use segue_transport::metrics::Page;

use crate::{
    api::{Connection, DropCount, GroupsReport, NicReport, RuleHits},
    datapath::commands::{ListConnections, ListNics, NicState, SLICE},
    drops,
    tracker::{Entry, Kind},
};

pub fn additions(workers: &Workers) -> Additions {
    let [for_report, for_connections, for_metrics] = [(); 3].map(|()| workers.clone());
    let list = async move |Path(nic): Path<String>| {
        let found = connections(&for_connections, &nic).await;
        found.map(Json).ok_or_else(|| {
            refused(format!("this host has no NIC called {nic:?} with security groups"))
        })
    };
    let routes = Router::new()
        .route("/v1/security-groups", get(async move || Json(report(&for_report))))
        .route("/v1/connections/{nic}", get(list));
    Additions {
        routes,
        metrics: Some(Arc::new(move |page| add_metrics(&report(&for_metrics), page))),
    }
}

fn report(workers: &Workers) -> GroupsReport {
    let mut all: Vec<_> =
        workers.each(ListNics).into_iter().flatten().filter(|nic| nic.entries.is_some()).collect();
    all.sort_by(|one, other| one.name.cmp(&other.name));
    let groups = all
        .iter()
        .flat_map(|nic| &nic.policy.groups)
        .map(|(group, _)| (&group.declared.name, group));
    let mut rules = Vec::new();
    for (name, group) in BTreeMap::from_iter(groups) {
        for direction in Direction::BOTH {
            let each = (1..).zip(group.declared.rules(direction)).zip(group.hits(direction));
            rules.extend(each.map(|((number, rule), hits)| RuleHits {
                group: name.clone(),
                direction,
                number,
                rule: rule.clone(),
                hits,
            }));
        }
    }
    let nics = all.iter().map(|nic| {
        let counts = Direction::BOTH.into_iter().flat_map(|direction| {
            let each = drops::ALL
                .iter()
                .zip(nic.drops[direction as usize])
                .filter(|(_, packets)| *packets > 0);
            each.map(move |(reason, packets)| DropCount {
                direction,
                reason: reason.name().into(),
                packets,
            })
        });
        let groups =
            nic.policy.groups.iter().map(|(group, _)| group.declared.name.clone()).collect();
        NicReport {
            name: nic.name.clone(),
            groups,
            entries: nic.entries.unwrap_or(0) as u64,
            drops: counts.collect(),
        }
    });
    GroupsReport { nics: nics.collect(), rules }
}

async fn connections(workers: &Workers, name: &str) -> Option<Vec<Connection>> {
    let at_home = |worker| Some((worker, find_nic(worker, name)?));
    let (home, nic) = workers.iter().find_map(at_home)?;
    let mut all = Vec::new();
    for start in (0..nic.entries?).step_by(SLICE) {
        let entries = home.run(ListConnections(nic.id, start));
        let allowed =
            entries.iter().filter(|it| nic.policy.find(&it.key.opening(it.direction())).is_some());
        all.extend(allowed.map(|entry| describe(&nic.name, entry)));
        tokio::task::yield_now().await;
    }
    Some(all)
}

/// If the worker is its home.
fn find_nic(worker: &Worker, name: &str) -> Option<NicState> {
    worker.run(ListNics).into_iter().find(|nic| nic.name.as_str() == name && nic.entries.is_some())
}

fn describe(nic: &Name, entry: &Entry) -> Connection {
    let ([local, remote], protocol) =
        (entry.key.addresses().map(|it| it.to_canonical()), entry.key.protocol());
    let [local_port, remote_port] =
        entry.key.ports().map(|port| Some(port).filter(|_| protocol.has_ports()));
    let icmp_id = matches!(entry.key.kind(), Kind::Query(_)).then(|| entry.key.ports()[0]);
    Connection {
        nic: nic.clone(),
        direction: entry.direction(),
        protocol,
        local,
        local_port,
        remote,
        remote_port,
        icmp_id,
        state: entry.state().into(),
        expires_s: entry.expires,
    }
}

fn add_metrics(GroupsReport { nics, rules }: &GroupsReport, page: &mut Page) {
    let entries = nics.iter().map(|nic| ([nic.name.as_str()], nic.entries));
    page.add("connections", "Entries in the connection table of a NIC", ["nic"], entries);
    let drops = nics.iter().flat_map(|nic| {
        nic.drops
            .iter()
            .map(|it| ([nic.name.as_str(), it.direction.name(), &it.reason], it.packets))
    });
    page.add(
        "security_group_drops_total",
        "Packets that a NIC's security groups have dropped",
        ["nic", "direction", "reason"],
        drops,
    );
    let numbers: Vec<_> = rules.iter().map(|it| it.number.to_string()).collect();
    let hits = rules
        .iter()
        .zip(&numbers)
        .map(|(it, number)| ([it.group.as_str(), it.direction.name(), number], it.hits));
    page.add(
        "security_group_hits_total",
        "Connections that a rule has allowed",
        ["group", "direction", "rule"],
        hits,
    );
}
