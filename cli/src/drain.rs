//! `segue drain` and `segue consolidate`.

use clap::Args;
use segue_api::{
    DrainPlan, DrainStep, Mode, Move, MoveRequest, Name, Subject, bgp::GraftRequest,
    client::Client, socket::Signals,
};
use serde_json::json;

use crate::{
    access::Controller,
    moves::{drive, move_table, require_success},
    output::{Output, joined, progress, row, table},
};

#[derive(Args)]
pub struct DrainArguments {
    /// A host or a gateway
    node: Name,
    /// Show where each would go, and move nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    at: Controller,
}

#[derive(Args)]
pub struct ConsolidateArguments {
    /// Carry the plan out
    #[arg(long)]
    apply: bool,
    #[command(flatten)]
    at: Controller,
}

pub async fn drain(
    DrainArguments { node, dry_run, at }: DrainArguments,
    output: Output,
) -> anyhow::Result<()> {
    let client = at.client()?;
    let plan = client.drain_plan(&node).await?;
    for session in &plan.staying {
        progress(&format!("{session} stays on {node}: it has no addresses of its own"));
    }
    for attachment in &plan.attachments {
        progress(&format!(
            "A router stays wired to {attachment}; `segue router link` changes that"
        ));
    }
    carry_out(&client, &plan, dry_run, &format!("{node} has nothing to move"), output).await?;
    require_left(&client, &plan, (!dry_run).then_some(&node)).await
}

pub async fn consolidate(
    ConsolidateArguments { apply, at }: ConsolidateArguments,
    output: Output,
) -> anyhow::Result<()> {
    let client = at.client()?;
    let plan = client.consolidation_plan().await?;
    carry_out(&client, &plan, !apply, "No host can be emptied", output).await?;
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

/// One at a time, so that a failure or Ctrl-C leaves the rest where they are.
async fn carry_out(
    client: &Client,
    plan: &DrainPlan,
    dry_run: bool,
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
    if dry_run || plan.steps.is_empty() {
        return output.result(&value(&[]), || match plan.steps.len() {
            0 => nothing.into(),
            _ => table(["of", "to"], plan.steps.iter().map(|step| row![step.subject, step.to])),
        });
    }
    let (mut records, mut signals) = (Vec::new(), Signals::new()?);
    let outcome = async {
        for DrainStep { subject, to } in plan.steps.iter().cloned() {
            let (name, mode) = (subject.name().clone(), Mode::ZeroLoss);
            let begun = match subject {
                Subject::Session(session) => {
                    client.start_graft(&GraftRequest { session, to, mode }).await
                }
                _ => {
                    client
                        .start_move(&MoveRequest {
                            vm: name,
                            to,
                            site: None,
                            mode,
                            prepare_only: false,
                        })
                        .await
                }
            };
            let (record, interrupted) = drive(client, begun?.id, &mut signals).await?;
            require_success(records.push_mut(record))?;
            anyhow::ensure!(!interrupted, "interrupted; the rest of the plan is not carried out");
        }
        Ok(())
    }
    .await;
    output.result(&value(&records), || move_table(&records)).and(outcome)
}
