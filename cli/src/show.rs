//! `segue show`.

use clap::{Args, Subcommand};
use segue_api::report::{GraphNode, LocationReport, ProblemReport, Report};
use segue_command::{
    access::Forwarder,
    output::{Output, joined, row, table},
};
use serde_json::json;

use crate::features;

#[derive(Args)]
pub struct ShowArguments {
    #[command(subcommand)]
    topic: Topic,
    #[command(flatten)]
    at: Forwarder,
}

#[derive(Subcommand)]
enum Topic {
    /// Each VM port and uplink
    Ports,
    /// The segments that each known VM and configured route is reached by
    Locations,
    /// This node's SIDs, and the packets that came to each
    Sids,
    /// Each queue, and what it has held
    Holds,
    /// Packets and cycles of each graph node and worker
    Runtime,
    /// Every dropped packet, by reason
    Drops,
    /// The graph's nodes and edges, in Graphviz's DOT language
    Graph,
    #[command(flatten)]
    Feature(features::Topic),
}

pub async fn show(arguments: ShowArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client();
    match arguments.topic {
        Topic::Feature(topic) => features::show(topic, &client, output).await,
        Topic::Locations => locations(&client.locations().await?, output),
        Topic::Graph => graph(&client.get::<Vec<_>>("/v1/graph").await?, output),
        Topic::Ports => ports(&client.report().await?, output),
        Topic::Sids => sids(&client.report().await?, output),
        Topic::Holds => holds(&client.report().await?, output),
        Topic::Runtime => runtime(&client.report().await?, output),
        Topic::Drops => drops(&client.report().await?, output),
    }
}

fn locations(locations: &[LocationReport], output: Output) -> anyhow::Result<()> {
    #[derive(serde::Serialize)]
    struct Listing<'a> {
        locations: &'a [LocationReport],
    }
    output.result(&Listing { locations }, || {
        let rows = locations.iter().map(|known| {
            let way = joined(known.segments.iter().map(|sid| sid.0), "here");
            let network = joined(&known.network_name, &known.network.0.to_string());
            row![network, known.address, if known.configured { "route" } else { "VM" }, way]
        });
        table(["network", "address", "kind", "segments"], rows)
    })
}

fn ports(Report { ports, uplinks, problems, .. }: &Report, output: Output) -> anyhow::Result<()> {
    output.result(&json!({"ports": ports, "uplinks": uplinks, "problems": problems}), || {
        let state = |kind: &str, name: &str, is_up: bool| {
            let mut own = problems.iter().filter(|it| it.kind == kind && it.subject == name);
            match (own.any(|it| it.problem.is_failure), is_up) {
                (true, _) => "failed",
                (false, true) => "up",
                (false, false) => "down",
            }
        };
        let ports = ports.iter().map(|it| {
            let state = it.fault.as_deref().unwrap_or(state("port", it.vm.as_str(), it.link_up));
            let offloads = joined(&it.offloads, "-");
            row![it.vm, state, it.from_guest, it.to_guest, it.held, it.worker, it.queues, offloads]
        });
        let uplinks = uplinks.iter().map(|it| {
            let state = if it.link_up { state("uplink", &it.name, true) } else { "down" };
            let queues: usize = it.nics.iter().map(|nic| nic.queues).sum();
            let dropped: u64 = it.socket_drops.values().sum();
            row![
                it.name,
                state,
                it.received,
                it.sent,
                dropped,
                it.mtu,
                queues,
                joined(&it.nics, "-")
            ]
        });
        let mut parts = vec![table(
            ["uplink", "state", "received", "sent", "dropped", "mtu", "queues", "nics"],
            uplinks,
        )];
        if ports.len() > 0 {
            let header =
                ["port", "state", "received", "sent", "held", "worker", "queues", "offloads"];
            parts.push(table(header, ports));
        }
        parts.extend(problems.iter().map(|ProblemReport { subject, problem, .. }| {
            format!("{subject}: {}\n  -> {}", problem.cause, problem.remedy)
        }));
        parts.join("\n\n")
    })
}

fn sids(Report { sids, .. }: &Report, output: Output) -> anyhow::Result<()> {
    output.result(&json!({"sids": sids}), || {
        let rows = sids.iter().map(|it| row![it.sid.0, it.function, it.packets, it.bytes]);
        table(["sid", "function", "packets", "bytes"], rows)
    })
}

fn holds(Report { ports, waits, hold_bytes, .. }: &Report, output: Output) -> anyhow::Result<()> {
    let holds = ports.iter().map(|port| {
        json!({
            "vm": port.vm, "held": port.held, "hold_limit": port.hold_limit,
            "oldest_ms": port.oldest_ms, "when_down": port.when_down, "while_down": port.while_down,
        })
    });
    let value =
        json!({"holds": holds.collect::<Vec<_>>(), "waits": waits, "hold_bytes": hold_bytes});
    output.result(&value, || {
        let rows = ports.iter().map(|port| {
            let (oldest, past) = (format!("{} ms", port.oldest_ms), port.while_down);
            row![
                port.vm,
                port.when_down,
                port.held,
                port.hold_limit,
                oldest,
                past.held,
                past.released,
                past.dropped
            ]
        });
        let header =
            ["port", "when down", "queued", "limit", "oldest", "held", "released", "dropped"];
        let mut text = table(header, rows);
        if !waits.is_empty() {
            let rows = waits.iter().map(|it| {
                row![it.waiting_for, it.address, it.held, format!("{} ms", it.oldest_ms)]
            });
            text += &format!("\n\n{}", table(["waiting for", "address", "queued", "oldest"], rows));
        }
        text
    })
}

fn runtime(report: &Report, output: Output) -> anyhow::Result<()> {
    let Report { nodes, workers, totals, marker_timeouts, .. } = report;
    let value = json!({
        "nodes": nodes, "workers": workers, "totals": totals, "marker_timeouts": marker_timeouts,
    });
    output.result(&value, || {
        let per = |amount: u64, of: u64| format!("{:.1}", amount as f64 / of as f64);
        let nodes = nodes.iter().filter(|node| node.packets > 0).map(|it| {
            row![it.name, it.packets, per(it.packets, it.vectors), per(it.cycles, it.packets)]
        });
        let workers = (workers.iter().enumerate())
            .map(|(number, it)| row![number, joined(it.cpu, "any"), it.received, it.handed_off]);
        let mut parts = vec![
            table(["node", "packets", "packets/vector", "cycles/packet"], nodes),
            table(["worker", "cpu", "received", "handed off"], workers),
        ];
        let counters = report.nodes.iter().flat_map(|node| {
            node.counters.iter().map(|(name, count)| row![node.name, name, count])
        });
        if counters.clone().next().is_some() {
            parts.push(table(["node", "counter", "count"], counters));
        }
        parts.join("\n\n")
    })
}

fn drops(report: &Report, output: Output) -> anyhow::Result<()> {
    let drops = (report.all_drops())
        .map(|(node, reason, packets)| json!({"node": node, "reason": reason, "packets": packets}));
    output.result(&json!({"drops": drops.collect::<Vec<_>>(), "totals": report.totals}), || {
        let rows = report.all_drops().map(|(node, reason, packets)| {
            let meaning = report
                .meanings
                .get(reason)
                .map_or("It was dropped between the NIC and the graph", String::as_str);
            row![node, reason, packets, meaning]
        });
        table(["node", "reason", "packets", "meaning"], rows)
    })
}

fn graph(nodes: &[GraphNode], output: Output) -> anyhow::Result<()> {
    output.result(&json!({"nodes": nodes}), || {
        let mut text = String::from("digraph segue {\n  node [shape=box];\n");
        for GraphNode { name, is_source, edges } in nodes {
            if *is_source {
                text += &format!("  {name:?} [shape=ellipse];\n");
            }
            for (edge, target) in edges {
                let label = if edges.len() > 1 { edge.as_str() } else { "" };
                text += &match target {
                    Some(target) => format!("  {name:?} -> {target:?} [label={label:?}];\n"),
                    None => format!("  {name:?} [peripheries=2];\n"),
                };
            }
        }
        text + "}"
    })
}
