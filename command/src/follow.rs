//! Following a move of any kind, and saying how it has ended.

use anyhow::bail;
use segue_api::{
    GraftFigures, Mode, Move, MoveId, NetworkPlan, NetworkStep, Packets, Phase, Progress,
    RouterStep, Subject,
};
use segue_transport::{client::Client, socket::Signals};

use crate::output::{Output, joined, progress};

pub async fn see_through(client: &Client, begun: Move, output: Output) -> anyhow::Result<()> {
    let record = drive(client, begun.id, &mut Signals::new()?).await?;
    if record.error.is_none() || output.json {
        print_move(&record, output)?;
    }
    require_success(&record)
}

/// Follows a move, showing its progress. Ctrl-C cancels it. Returns how it ended.
pub async fn drive(client: &Client, id: MoveId, signals: &mut Signals) -> anyhow::Result<Move> {
    let mut last_said = String::new();
    let mut ending = std::pin::pin!(client.follow_move(id, |record| {
        if let Some(step) = describe(record).filter(|step| *step != last_said) {
            progress(&step);
            last_said = step;
        }
    }));
    tokio::select! {
        biased;
        () = signals.next() => progress("Cancelling"),
        record = &mut ending => return Ok(record?),
    }
    client.cancel_move(id).await?;
    tokio::select! {
        record = ending => Ok(record?),
        () = signals.next() => bail!("move {} has not ended yet", id.0),
    }
}

fn describe(record @ Move { subject, phase, progress, .. }: &Move) -> Option<String> {
    let [from, to] = record.ends();
    let is_vm = !matches!(subject, Subject::Session(_));
    let step = match (phase, progress) {
        _ if let Some(plan) = &record.plan => describe_plan(*phase, plan, &to)?,
        _ if record.router_step == Some(RouterStep::Cloning) => {
            format!("cloning the data plane on {to}")
        }
        _ if let Some(RouterStep::Links { moved, of }) = record.router_step => {
            format!("{moved} of {of} links moved")
        }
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

fn describe_plan(
    phase: Phase,
    NetworkPlan { steps, .. }: &NetworkPlan,
    to: &str,
) -> Option<String> {
    let under_way = steps.iter().filter(|step| step.id.is_some() && !step.moved);
    let moving = joined(under_way.map(|step| format!("{} to {}", step.vm, step.to)), "");
    let moved = steps.iter().filter(|step| step.moved).count();
    match phase {
        Phase::Preparing => Some(format!("preparing {to}")),
        Phase::Transferring if moving.is_empty() => None,
        Phase::Transferring => {
            Some(format!("{moved} of {} VMs moved; moving {moving}", steps.len()))
        }
        _ => Some("tidying the hosts that it has left".into()),
    }
}

pub fn require_success(record: &Move) -> anyhow::Result<()> {
    let (subject, [from, to]) = (&record.subject, record.ends());
    match &record.error {
        None => Ok(()),
        Some(error) if let Some(plan) = &record.plan => {
            let left = plan.steps.iter().filter(|step| !step.moved);
            let left =
                joined(left.map(|NetworkStep { vm, from, .. }| format!("{vm} on {from}")), "");
            bail!(
                "{subject} still has {left}: {error}. It works as it is, and the same command moves the rest"
            )
        }
        Some(error) if record.router_step == Some(RouterStep::Removing) => {
            bail!(
                "{subject} has its guest on {to}, and still forwards on {from}: {error}. The same command tries again"
            )
        }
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
        (Some(_), _) if record.mode == Mode::Reactive => "it was set up anew; ".into(),
        (Some(_), _) => "it was not established; ".into(),
        (None, Some(ms)) if record.plan.is_some() => format!("its VMs paused for up to {ms} ms; "),
        (None, Some(ms)) if record.router_step.is_some() => {
            format!("its guest paused for {ms} ms; ")
        }
        (None, ms) => ms.map_or(String::new(), |ms| format!("paused for {ms} ms; ")),
    };
    let doubt = record.doubt.as_ref().map_or(String::new(), |why| format!("; {}", doubtful(why)));
    output.result(record, || format!("{subject} moved from {from} to {to}: {pause}{held} packets held, {released} released, {dropped} dropped{doubt}"))
}

pub fn doubtful(why: &str) -> String {
    format!("more may be lost, since {why}")
}
