//! `segue drain` and `segue consolidate`.

use std::time::Duration;

use clap::Args;
use segue_api::{DrainPlan, DrainStep, Move, Name, NodeStatus, Role, Subject, Transfer};
use segue_command::{
    access::Controller,
    follow::{drive, require_success},
    output::{Output, joined, progress, row, table},
};
use segue_transport::{client::Client, socket::Signals};
use serde_json::json;
use tokio::task::JoinSet;

use crate::moves::{TransferArguments, move_table};

/// For the hosts to notice that a gateway is cordoned.
const TURNING_AWAY: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct DrainArguments {
    /// A host or a gateway
    node: Name,
    /// Show where each would go, and move nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    pace: Pace,
    #[command(flatten)]
    at: Controller,
}

#[derive(Args)]
pub struct ConsolidateArguments {
    /// Carry the plan out
    #[arg(long)]
    apply: bool,
    #[command(flatten)]
    pace: Pace,
    #[command(flatten)]
    at: Controller,
}

#[derive(Args, Clone, Copy)]
struct Pace {
    /// How many VMs move at once
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    parallel: u16,
    #[command(flatten)]
    transfer: TransferArguments,
}

pub async fn drain(
    DrainArguments { node, dry_run, pace, at }: DrainArguments,
    output: Output,
) -> anyhow::Result<()> {
    let client = at.client()?;
    let plan = client.drain_plan(&node).await?;
    let is_gateway = |it: &NodeStatus| it.node.name == node && it.node.role == Role::Gateway;
    let is_gateway = client.nodes().await?.iter().any(is_gateway);
    if !dry_run && !is_gateway {
        cordon(&client, &node).await?;
    }
    for session in &plan.staying {
        progress(&format!("{session} stays on {node}: it has no addresses of its own"));
    }
    for attachment in &plan.attachments {
        progress(&format!(
            "A router stays wired to {attachment}; `segue router link` changes that"
        ));
    }
    carry_out(
        &client,
        &plan,
        (!dry_run).then_some(pace),
        &format!("{node} has nothing to move"),
        output,
    )
    .await?;
    // A cordoned gateway withdraws the VM prefixes, which its sessions must take along.
    if !dry_run && is_gateway {
        cordon(&client, &node).await?;
        tokio::time::sleep(TURNING_AWAY).await;
    }
    require_left(&client, &plan, (!dry_run).then_some(&node)).await
}

async fn cordon(client: &Client, node: &Name) -> anyhow::Result<()> {
    client.cordon(node, true).await?;
    progress(&format!("{node} is cordoned until `segue node release {node}`"));
    Ok(())
}

pub async fn consolidate(
    ConsolidateArguments { apply, pace, at }: ConsolidateArguments,
    output: Output,
) -> anyhow::Result<()> {
    let client = at.client()?;
    let plan = client.consolidation_plan().await?;
    let nothing =
        if plan.emptied.is_empty() { "No host can be emptied" } else { "Nothing has to move" };
    carry_out(&client, &plan, apply.then_some(pace), nothing, output).await?;
    require_left(&client, &plan, plan.emptied.iter().filter(|_| apply)).await?;
    match (joined(&plan.emptied, ""), apply) {
        (hosts, _) if hosts.is_empty() => {}
        (hosts, true) => progress(&format!("Nothing is left on {hosts}")),
        (hosts, false) => progress(&format!("This would empty {hosts}; --apply does it")),
    }
    Ok(())
}

/// A router's move can end with its old data plane still in use, and a further plan then says so.
async fn require_left(
    client: &Client,
    plan: &DrainPlan,
    hosts: impl IntoIterator<Item = &Name>,
) -> anyhow::Result<()> {
    if plan.steps.iter().any(|step| matches!(step.subject, Subject::Router(_))) {
        for host in hosts {
            client.drain_plan(host).await?;
        }
    }
    Ok(())
}

/// Without a `pace` it only shows the plan. After a failure or Ctrl-C, no further move begins.
async fn carry_out(
    client: &Client,
    plan: &DrainPlan,
    pace: Option<Pace>,
    nothing: &str,
    output: Output,
) -> anyhow::Result<()> {
    for name in &plan.shut_down {
        progress(&format!("{name} is shut down, and is left out"));
    }
    let value = |moves: &[Move]| {
        let mut value = json!(plan);
        value["moves"] = json!(moves);
        value
    };
    let Some(Pace { parallel, transfer }) = pace.filter(|_| !plan.steps.is_empty()) else {
        return output.result(&value(&[]), || match plan.steps.len() {
            0 => nothing.into(),
            _ => table(["name", "to"], plan.steps.iter().map(|step| row![step.subject, step.to])),
        });
    };
    let (mut steps, mut under_way) = (plan.steps.iter().cloned().peekable(), JoinSet::new());
    let (mut records, mut outcome, mut signals) = (Vec::new(), Ok(()), Signals::new()?);
    loop {
        // Sessions and routers move one at a time.
        let most = |step: &DrainStep| if let Subject::Vm(_) = step.subject { parallel } else { 1 };
        while let Some(step) =
            steps.next_if(|it| outcome.is_ok() && under_way.len() < most(it).into())
        {
            under_way.spawn(take_step(client.clone(), step, transfer.into(), Signals::new()?));
        }
        let ended = tokio::select! {
            biased;
            () = signals.next() => Err(anyhow::anyhow!("interrupted; the rest of the plan is not carried out")),
            ended = under_way.join_next() => match ended {
                Some(ended) => ended?.and_then(|record| require_success(records.push_mut(record))),
                None => break,
            },
        };
        outcome = outcome.and(ended);
    }
    records.sort_by_key(|record| record.id);
    output.result(&value(&records), || move_table(&records)).and(outcome)
}

async fn take_step(
    client: Client,
    step: DrainStep,
    transfer: Transfer,
    mut signals: Signals,
) -> anyhow::Result<Move> {
    let begun = crate::features::start_step(&client, step, transfer).await?;
    drive(&client, begun.id, &mut signals).await
}
