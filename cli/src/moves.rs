//! `segue migrate`, `graft`, `drain` and `moves`.

use anyhow::bail;
use clap::{Args, Subcommand};
use segue_api::{
    DrainStep, Mode, Move, MoveId, MoveRequest, Name, Packets, Phase, Progress, Subject,
    bgp::{GraftFigures, GraftRequest},
    client::Client,
    socket,
};
use serde_json::json;

use crate::{
    access::Controller,
    output::{Output, progress, row, table},
};

#[derive(Args)]
pub struct MigrateArguments {
    vm: Name,
    /// HOST, or SITE/HOST for one in a paired site
    #[arg(value_parser = destination)]
    host: (Option<Name>, Name),
    /// zero-loss, or for comparison no-buffer or reactive
    #[arg(long, default_value_t)]
    mode: Mode,
    /// Only prepare the network and leave QEMU to another tool, for a host that listens on its sockets
    #[arg(long)]
    prepare_only: bool,
    #[command(flatten)]
    at: Controller,
}

#[derive(Args)]
pub struct GraftArguments {
    session: Name,
    gateway: Name,
    /// zero-loss, or for comparison reactive, which shuts the session down and sets it up again
    #[arg(long, default_value_t)]
    mode: Mode,
    #[command(flatten)]
    at: Controller,
}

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
pub struct MovesArguments {
    #[command(flatten)]
    at: Controller,
    #[command(subcommand)]
    command: Option<MovesCommand>,
}

#[derive(Subcommand)]
enum MovesCommand {
    /// Cancel a move, and wait for it to end
    Cancel { id: u64 },
}

fn destination(text: &str) -> Result<(Option<Name>, Name), segue_api::Invalid> {
    let (site, host) = text.split_once('/').map_or((None, text), |(site, host)| (Some(site), host));
    Ok((site.map(str::parse).transpose()?, host.parse()?))
}

pub async fn migrate(
    MigrateArguments { vm, host: (site, to), mode, prepare_only, at }: MigrateArguments,
    output: Output,
) -> anyhow::Result<()> {
    let (client, request) = (at.client()?, MoveRequest { vm, to, site, mode, prepare_only });
    if prepare_only {
        let record = client.start_move(&request).await?;
        return output.result(&record, || {
            format!("Move {} waits for {}'s QEMU on {}", record.id.0, record.subject, record.to)
        });
    }
    see_through(&client, client.start_move(&request).await?, output).await
}

pub async fn graft(
    GraftArguments { session, gateway, mode, at }: GraftArguments,
    output: Output,
) -> anyhow::Result<()> {
    let (client, request) = (at.client()?, GraftRequest { session, to: gateway, mode });
    see_through(&client, client.start_graft(&request).await?, output).await
}

async fn see_through(client: &Client, begun: Move, output: Output) -> anyhow::Result<()> {
    let (record, _) = drive(client, begun.id).await?;
    if record.error.is_none() || output.json {
        print_move(&record, output)?;
    }
    require_success(&record)
}

/// Follows a move, showing its progress. Ctrl-C cancels it. Returns how it ended, and whether
/// Ctrl-C was pressed.
async fn drive(client: &Client, id: MoveId) -> anyhow::Result<(Move, bool)> {
    let mut last_said = String::new();
    let mut ending = std::pin::pin!(client.follow_move(id, |record| {
        if let Some(step) = describe(record).filter(|step| *step != last_said) {
            progress(&step);
            last_said = step;
        }
    }));
    tokio::select! {
        record = &mut ending => return Ok((record?, false)),
        _ = socket::terminated() => progress("Cancelling"),
    }
    client.cancel_move(id).await?;
    tokio::select! {
        record = ending => Ok((record?, true)),
        _ = socket::terminated() => bail!("move {} has not ended yet", id.0),
    }
}

fn describe(record @ Move { subject, phase, progress, .. }: &Move) -> Option<String> {
    let [from, to] = record.ends();
    let is_vm = matches!(subject, Subject::Vm(_));
    let step = match (phase, progress) {
        (Phase::Preparing, _) if is_vm => format!("steering through {from} and {to}"),
        (Phase::Preparing, _) => format!("configuring {to}"),
        (Phase::Transferring, Some(Progress { remaining_bytes, total_bytes })) => {
            let tenths = (total_bytes.saturating_sub(*remaining_bytes) * 10)
                .checked_div(*total_bytes)
                .unwrap_or(0);
            format!("{}% of {} copied", 10 * tenths, if is_vm { "memory" } else { "the routes" })
        }
        (Phase::Transferring, None) if is_vm => format!("waiting for QEMU on {to}"),
        (Phase::Transferring, None) => format!("copying the routes to {to}"),
        (Phase::Committing, _) => format!("steering to {to}"),
        (Phase::Aborting, _) => format!("steering back to {from}"),
        (Phase::Completed | Phase::Failed, _) => return None,
    };
    Some(format!("{subject}: {step}"))
}

fn require_success(record: &Move) -> anyhow::Result<()> {
    let (subject, [from, to]) = (&record.subject, record.ends());
    match &record.error {
        None => Ok(()),
        Some(error) if record.phases.iter().any(|it| it.phase == Phase::Committing) => {
            bail!("{subject} was given to {to}: {error}")
        }
        Some(error) => bail!("{subject} stays on {from}: {error}"),
    }
}

pub fn print_move(record: &Move, output: Output) -> anyhow::Result<()> {
    let Move { subject, packets: Packets { held, released, dropped }, .. } = record;
    let [from, to] = record.ends();
    let pause = match (record.graft, record.pause_ms) {
        (Some(GraftFigures { routes, ownerless_us: Some(us), .. }), _) => {
            format!("{routes} routes; its connection had no owner for {:.1} ms; ", us as f64 / 1e3)
        }
        (Some(_), _) => "it was not established; ".into(),
        (None, ms) => ms.map_or(String::new(), |ms| format!("paused for {ms} ms; ")),
    };
    output.result(record, || format!("{subject} moved from {from} to {to}: {pause}{held} packets held, {released} released, {dropped} dropped"))
}

/// One at a time, so that a failure or Ctrl-C leaves the rest where they are.
pub async fn drain(
    DrainArguments { node, dry_run, at }: DrainArguments,
    output: Output,
) -> anyhow::Result<()> {
    let client = at.client()?;
    let plan = client.drain_plan(&node).await?;
    for session in &plan.staying {
        progress(&format!("{session} stays on {node}: it has no addresses of its own"));
    }
    let value =
        |moves: &[Move]| json!({"steps": plan.steps, "staying": plan.staying, "moves": moves});
    if dry_run || plan.steps.is_empty() {
        return output.result(&value(&[]), || match plan.steps.len() {
            0 => format!("{node} has nothing to move"),
            _ => table(["of", "to"], plan.steps.iter().map(|step| row![step.subject, step.to])),
        });
    }
    let mut records = Vec::new();
    let outcome = async {
        for DrainStep { subject, to } in plan.steps.iter().cloned() {
            let mode = Mode::ZeroLoss;
            let begun = match subject {
                Subject::Vm(vm) => {
                    client
                        .start_move(&MoveRequest { vm, to, site: None, mode, prepare_only: false })
                        .await
                }
                Subject::Session(session) => {
                    client.start_graft(&GraftRequest { session, to, mode }).await
                }
            };
            let (record, interrupted) = drive(&client, begun?.id).await?;
            require_success(records.push_mut(record))?;
            anyhow::ensure!(!interrupted, "the drain was interrupted");
        }
        Ok(())
    }
    .await;
    output.result(&value(&records), || move_table(&records)).and(outcome)
}

pub async fn moves(arguments: MovesArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client()?;
    if let Some(MovesCommand::Cancel { id }) = arguments.command {
        client.cancel_move(MoveId(id)).await?;
        let record = client.follow_move(MoveId(id), |_| {}).await?;
        return output.result(&record, || move_table(std::slice::from_ref(&record)));
    }
    let records = client.moves().await?;
    output.result(&json!({"moves": records}), || move_table(&records))
}

fn move_table(records: &[Move]) -> String {
    let rows = records.iter().map(
        |record @ Move { id, subject, phase, pause_ms, packets, error, .. }| {
            let [from, to] = record.ends();
            let (pause, error) = (
                pause_ms.map_or("-".into(), |ms| format!("{ms} ms")),
                error.as_deref().unwrap_or_default(),
            );
            row![
                id.0,
                subject,
                from,
                to,
                phase,
                pause,
                packets.held,
                packets.released,
                packets.dropped,
                error.replace(char::is_control, " ")
            ]
        },
    );
    table(
        ["move", "of", "from", "to", "phase", "pause", "held", "released", "dropped", "error"],
        rows,
    )
}
