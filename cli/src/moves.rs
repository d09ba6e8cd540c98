//! `segue migrate` and `segue moves`.

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use segue_api::{Mode, Move, MoveId, MoveRequest, Name, NetworkMoveRequest, Transfer};
use segue_command::{
    access::Controller,
    follow::{doubtful, see_through},
    output::{Output, joined, row, table},
};
use segue_transport::client::Client;
use serde_json::json;

#[derive(Args)]
#[command(
    override_usage = "segue migrate [OPTIONS] <VM|ROUTER> <HOST>\n       segue migrate [OPTIONS] --network <NAME> <HOST>..."
)]
pub struct MigrateArguments {
    /// A VM or a router, and then HOST, or SITE/HOST for one in a paired site. With --network, only hosts
    #[arg(required = true, value_name = "NAMES")]
    names: Vec<String>,
    /// zero-loss, or for comparison no-buffer or reactive
    #[arg(long, default_value_t, conflicts_with = "network")]
    mode: Mode,
    /// Only prepare the network and leave QEMU to another tool, for a host that listens on its sockets
    #[arg(long, conflicts_with = "network")]
    prepare_only: bool,
    /// Move this network's switches and VMs to the hosts
    #[arg(long, value_name = "NAME")]
    network: Option<Name>,
    /// How many of the network's VMs move at once
    #[arg(long, value_name = "N", default_value_t = 1, requires = "network")]
    parallel: u32,
    /// Show where and in what order the network's VMs would go, and move nothing
    #[arg(long, requires = "network")]
    dry_run: bool,
    #[command(flatten)]
    transfer: TransferArguments,
    #[command(flatten)]
    at: Controller,
}

#[derive(Args, Clone, Copy)]
pub struct TransferArguments {
    /// The most that a VM's migration may take of the fabric [default: no limit]
    #[arg(long, value_name = "N")]
    bandwidth_mbps: Option<u32>,
    /// The pause that QEMU aims for [default: QEMU's own, 300]
    #[arg(long, value_name = "N")]
    downtime_ms: Option<u32>,
    /// Fail if a VM has not been copied in this time [default: 1800]
    #[arg(long, value_name = "N")]
    deadline_s: Option<u32>,
    /// Run the guest on its destination after one pass over its memory. A cut then loses the guest
    #[arg(long)]
    post_copy: bool,
}

impl From<TransferArguments> for Transfer {
    fn from(it: TransferArguments) -> Self {
        let TransferArguments { bandwidth_mbps, downtime_ms, deadline_s, post_copy } = it;
        Self { bandwidth_mbps, downtime_ms, deadline_s, post_copy }
    }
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
    Cancel {
        /// The move's id, or the name of the VM, router, network or session that is moving
        #[arg(value_name = "ID|NAME")]
        which: String,
    },
}

fn destination(text: &str) -> Result<(Option<Name>, Name), segue_api::Invalid> {
    let (site, host) = text.split_once('/').map_or((None, text), |(site, host)| (Some(site), host));
    Ok((site.map(str::parse).transpose()?, host.parse()?))
}

pub async fn migrate(arguments: MigrateArguments, output: Output) -> anyhow::Result<()> {
    let MigrateArguments { names, mode, prepare_only, network, parallel, dry_run, transfer, at } =
        arguments;
    let transfer = Transfer::from(transfer);
    if !transfer.is_default() && (prepare_only || network.is_some()) {
        bail!(
            "bandwidth, downtime, deadline and post-copy are for a move of one VM that Segue drives"
        );
    }
    if let Some(network) = network {
        let to =
            names.iter().flat_map(|it| it.split(',')).map(str::parse).collect::<Result<_, _>>()?;
        let request = NetworkMoveRequest { network, to, parallel };
        return migrate_network(&at.client()?, &request, dry_run, output).await;
    }
    let [vm, host] = &names[..] else {
        bail!("name a VM and a host, as in `segue migrate vm1 host2`")
    };
    let (vm, (site, to)) = (vm.parse()?, destination(host)?);
    let (client, request) =
        (at.client()?, MoveRequest { vm, to, site, mode, prepare_only, transfer });
    if prepare_only {
        let record = client.start_move(&request).await?;
        return output.result(&record, || {
            format!("Move {} waits for {}'s QEMU on {}", record.id.0, record.subject, record.to)
        });
    }
    see_through(&client, client.start_move(&request).await?, output).await
}

async fn migrate_network(
    client: &Client,
    request: &NetworkMoveRequest,
    dry_run: bool,
    output: Output,
) -> anyhow::Result<()> {
    if !dry_run {
        return see_through(client, client.start_network_move(request).await?, output).await;
    }
    let plan = client.plan_network_move(request).await?;
    output.result(&plan, || match plan.steps.len() {
        0 => format!("{} has nothing to move", request.network),
        _ => {
            let rows = plan
                .steps
                .iter()
                .map(|step| row![step.vm, step.from, step.to, step.crossing_bytes_per_s]);
            table(["vm", "from", "to", "bytes/s crossing after it"], rows)
        }
    })
}

pub async fn moves(arguments: MovesArguments, output: Output) -> anyhow::Result<()> {
    let client = arguments.at.client()?;
    if let Some(MovesCommand::Cancel { which }) = arguments.command {
        let id = match which.parse() {
            Ok(id) => MoveId(id),
            Err(_) => move_under_way(&which.parse()?, &client.moves().await?)?,
        };
        client.cancel_move(id).await?;
        let record = client.follow_move(id, |_| {}).await?;
        output.result(&record, || move_table(std::slice::from_ref(&record)))?;
        ensure!(record.error.is_some(), "move {} had gone too far, and has completed", id.0);
        return Ok(());
    }
    let records = client.moves().await?;
    output.result(&json!({"moves": records}), || move_table(&records))
}

fn move_under_way(name: &Name, records: &[Move]) -> anyhow::Result<MoveId> {
    let is_wanted = |record: &&Move| record.subject.name() == name && !record.phase.is_final();
    let ids: Vec<_> = records.iter().filter(is_wanted).map(|record| record.id.0).collect();
    match ids[..] {
        [id] => Ok(MoveId(id)),
        [] => bail!("nothing called {name} is moving; `segue moves` lists the moves"),
        _ => bail!("moves {} are of something called {name}; give the id", joined(ids, "")),
    }
}

pub fn move_table(records: &[Move]) -> String {
    let header = [
        "move",
        "started (UTC)",
        "name",
        "from",
        "to",
        "phase",
        "took",
        "pause",
        "held",
        "released",
        "dropped",
        "error",
    ];
    table(header, records.iter().map(move_row))
}

fn move_row(record: &Move) -> [String; 12] {
    let Move { id, subject, phase, phases, pause_ms, packets, error, doubt, .. } = record;
    let [from, to] = record.ends();
    let started_us = phases.first().map(|first| first.at_us);
    let took_us = started_us
        .filter(|_| phase.is_final())
        .map(|at| record.phase_began_us().saturating_sub(at));
    let remarks: Vec<_> = error.iter().cloned().chain(doubt.as_deref().map(doubtful)).collect();
    row![
        id.0,
        joined(started_us.and_then(utc), "-"),
        subject,
        from,
        to,
        phase,
        joined(took_us.map(|us| format!("{:.1} s", us as f64 / 1e6)), "-"),
        joined(pause_ms.map(|ms| format!("{ms} ms")), "-"),
        packets.held,
        packets.released,
        packets.dropped,
        remarks.join("; ").replace(char::is_control, " ")
    ]
}

/// Such as 2026-03-01 14:05:09, from microseconds since 1970.
fn utc(at_us: u64) -> Option<String> {
    let time = time::UtcDateTime::from_unix_timestamp((at_us / 1_000_000) as i64).ok()?;
    let (hour, minute, second) = time.as_hms();
    Some(format!("{} {hour:02}:{minute:02}:{second:02}", time.date()))
}

#[cfg(test)]
mod tests {
    use segue_api::PhaseTime;
    use segue_api::{Phase, Subject};

    use super::*;

    fn record(id: u64, subject: Subject, phase: Phase) -> Move {
        let [from, to] = ["h1", "h2"].map(|host| host.parse().unwrap());
        let phases = vec![
            PhaseTime { phase: Phase::Preparing, at_us: 1_772_373_909_000_000 },
            PhaseTime { phase, at_us: 1_772_373_911_500_000 },
        ];
        Move { phase, phases, ..Move::new(MoveId(id), subject, from, to, Mode::ZeroLoss) }
    }

    #[test]
    fn a_row_says_when_a_move_started_and_once_it_has_ended_how_long_it_took() {
        for (phase, took) in [(Phase::Completed, "2.5 s"), (Phase::Transferring, "-")] {
            let row = move_row(&record(1, Subject::Vm("web".parse().unwrap()), phase));
            assert_eq!([&row[1], &row[6]], ["2026-03-01 14:05:09", took]);
        }
    }

    #[test]
    fn a_name_stands_only_for_the_one_move_of_that_name_which_is_under_way() {
        let web: Name = "web".parse().unwrap();
        let records = [
            record(1, Subject::Vm(web.clone()), Phase::Completed),
            record(2, Subject::Vm(web.clone()), Phase::Transferring),
            record(3, Subject::Network(web.clone()), Phase::Preparing),
        ];
        let found = |count| move_under_way(&web, &records[..count]).map_err(|it| it.to_string());
        assert!(found(1).unwrap_err().starts_with("nothing called web"));
        assert_eq!(found(2), Ok(MoveId(2)));
        assert!(found(3).unwrap_err().starts_with("moves 2, 3 "));
    }
}
