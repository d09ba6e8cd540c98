//! `segue trace` and `segue capture`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
};

use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use segue_api::{
    Name, NetworkRef, Prefix,
    watch::{CaptureRequest, Filter, Trace, TraceRequest},
};
use segue_command::{
    access::Forwarder,
    output::{Output, progress, row, table},
};
use segue_transport::socket;

#[derive(Args)]
#[command(next_help_heading = "Filter")]
struct FilterArguments {
    /// From or to this address or prefix, inside a tunnel or outside
    #[arg(long)]
    address: Option<Prefix>,
    /// From or to this VM, which has a port on this host
    #[arg(long)]
    vm: Option<Name>,
    /// In the network that has this name or id
    #[arg(long, value_name = "NAME|ID")]
    network: Option<NetworkRef>,
    /// tcp, udp, icmp, icmp6 or a number
    #[arg(long, value_parser = protocol)]
    protocol: Option<u8>,
    /// From or to this TCP or UDP port
    #[arg(long)]
    port: Option<u16>,
}

fn protocol(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "icmp" => Ok(1),
        "tcp" => Ok(6),
        "udp" => Ok(17),
        "icmp6" | "icmpv6" => Ok(58),
        number => number.parse().or(Err("write tcp, udp, icmp, icmp6 or a number up to 255")),
    }
}

impl From<FilterArguments> for Filter {
    fn from(FilterArguments { address, vm, network, protocol, port }: FilterArguments) -> Self {
        Self { address, vm, network, protocol, port }
    }
}

#[derive(Args)]
pub struct TraceArguments {
    /// How many packets
    #[arg(long, short, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=TraceRequest::MAX_COUNT.into()))]
    count: u32,
    #[command(flatten)]
    at: Forwarder,
    #[command(flatten)]
    filter: FilterArguments,
}

#[derive(Args)]
pub struct CaptureArguments {
    /// Where the pcapng goes; without it, to standard output
    #[arg(long, short, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Stop after this many records; a packet has one where it enters and one where it ends
    #[arg(long, short, value_name = "N")]
    count: Option<u64>,
    /// Stop after this time
    #[arg(long, value_name = "N")]
    seconds: Option<u32>,
    /// Only the packets that are dropped
    #[arg(long)]
    drops: bool,
    /// The most bytes that are kept of each packet
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = value_parser!(u32).range(14..))]
    snap_len: u32,
    #[command(flatten)]
    at: Forwarder,
    #[command(flatten)]
    filter: FilterArguments,
}

pub async fn trace(arguments: TraceArguments, output: Output) -> anyhow::Result<()> {
    let request = TraceRequest { filter: arguments.filter.into(), count: arguments.count };
    let (mut pending, mut number, mut outcome) = (Vec::new(), 0, Ok(()));
    let print = |bytes: &[u8]| {
        pending.extend(bytes);
        while outcome.is_ok()
            && let Some(end) = pending.iter().position(|&byte| byte == b'\n')
        {
            let line: Vec<u8> = pending.drain(..=end).collect();
            number += 1;
            outcome = (serde_json::from_slice(&line).map_err(Into::into))
                .and_then(|trace| output.result(&trace, || describe(number, &trace)));
        }
        outcome.is_ok()
    };
    let begun = || progress("Waiting for packets");
    arguments.at.client().stream("/v1/trace", &request, begun, print).await?;
    outcome
}

/// Headers are shown where they have changed.
fn describe(number: u32, Trace { steps }: &Trace) -> String {
    let rows = steps.iter().enumerate().map(|(index, step)| {
        let outcome = match (&step.drop, &step.edge) {
            (Some(reason), _) => format!("DROP {reason}"),
            (None, Some(edge)) if edge != "done" => edge.clone(),
            (None, _) => String::new(),
        };
        let is_new = index == 0 || steps[index - 1].packet != step.packet;
        row![step.worker, step.node, outcome, if is_new { &step.packet } else { "" }]
    });
    format!("Packet {number}\n{}\n", table(["worker", "node", "edge", "packet"], rows))
}

pub async fn capture(arguments: CaptureArguments) -> anyhow::Result<()> {
    let CaptureArguments { write, count, seconds, drops, snap_len, at, filter } = arguments;
    let mut file: Box<dyn Write> = match write.filter(|path| path.as_os_str() != "-") {
        Some(path) => {
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
            Box::new(file.with_context(|| format!("cannot write {}", path.display()))?)
        }
        None => {
            ensure!(!io::stdout().is_terminal(), "give --write FILE, or pipe into `tshark -r -`");
            Box::new(io::stdout())
        }
    };
    let request =
        CaptureRequest { filter: filter.into(), count, seconds, only_drops: drops, snap_len };
    let (client, mut outcome) = (at.client(), Ok(()));
    // Ctrl-C must not leave half a record.
    let mut pending = Vec::new();
    let take = |bytes: &[u8]| {
        pending.extend(bytes);
        let whole = whole_blocks(&pending);
        outcome = file.write_all(pending.drain(..whole).as_slice()).and_then(|()| file.flush());
        outcome.is_ok()
    };
    tokio::select! {
        result = client.stream("/v1/capture", &request, || progress("Capturing"), take) => result?,
        _ = socket::terminated() => {}
    }
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// How many bytes are in complete pcapng blocks. The daemon writes in this machine's byte order.
fn whole_blocks(bytes: &[u8]) -> usize {
    let mut end = 0;
    while let Some(&len) = bytes.get(end + 4..).and_then(<[u8]>::first_chunk)
        && let len @ 12.. = u32::from_ne_bytes(len) as usize
        && end + len <= bytes.len()
    {
        end += len;
    }
    end
}
