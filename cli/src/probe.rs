//! `segue probe`.

use std::{
    net::{IpAddr, Ipv6Addr, ToSocketAddrs, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use segue_command::output::{Output, progress, row, table};
use segue_probe::{Echoes, Probe, Tally, quantile, reflect};
use segue_transport::{block_on, socket};
use serde::Serialize;

#[derive(Args)]
pub struct ProbeArguments {
    /// The VM's address or name
    #[arg(required_unless_present = "serve")]
    target: Option<String>,
    /// Send UDP to a `segue probe --serve` at this port, rather than ICMP
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    udp: Option<u16>,
    /// Requests a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=100_000))]
    rate: u32,
    /// Payloads vary from 8 bytes up to this
    #[arg(long, value_name = "BYTES", default_value_t = 56, value_parser = value_parser!(u16).range(8..=9000))]
    size: u16,
    /// Stop after this long, rather than at Ctrl-C
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    seconds: Option<u32>,
    /// Answer probes at this UDP port
    #[arg(long, value_name = "PORT", conflicts_with_all = ["target", "udp", "rate", "size", "seconds"])]
    serve: Option<u16>,
}

#[derive(Serialize)]
struct Measured {
    address: IpAddr,
    #[serde(flatten)]
    tally: Tally,
    median_delay_ms: Option<f64>,
    longest_delay_ms: Option<f64>,
}

fn serve(port: u16) -> anyhow::Result<()> {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, port))
        .or_else(|_| UdpSocket::bind(("0.0.0.0", port)))
        .with_context(|| format!("cannot listen at UDP port {port}"))?;
    progress(&format!("Answering probes at UDP port {}", socket.local_addr()?.port()));
    let Err(error) = reflect(&socket);
    Err(error.into())
}

pub fn probe(arguments: ProbeArguments, output: Output) -> anyhow::Result<()> {
    let ProbeArguments { target, udp, rate, size, seconds, serve: port } = arguments;
    let Some(target) = target else { return serve(port.unwrap_or_default()) };
    let found =
        (target.trim_matches(['[', ']']), 0).to_socket_addrs().ok().and_then(|mut it| it.next());
    let address = found.with_context(|| format!("{target:?} is no address or known name"))?.ip();
    let probe = Probe { port: udp, max_len: size.into(), ..Probe::ping(address, rate) };

    let interrupt = std::thread::spawn(|| block_on(socket::terminated()));
    let end = seconds.map(|seconds| Instant::now() + Duration::from_secs(seconds.into()));
    let until = seconds.map_or("until Ctrl-C".into(), |seconds| format!("for {seconds} s"));
    progress(&format!("Probing {address} {rate} times a second, {until}"));
    let goes_on = |_| !interrupt.is_finished() && end.is_none_or(|end| Instant::now() < end);
    let Echoes { tally, trips } = probe.run(goes_on)?;

    let delays: Vec<_> = trips.iter().filter_map(|trip| Some(trip.1? as f64 / 1000.0)).collect();
    let [median, longest] =
        [0.5, 1.0].map(|it| (!delays.is_empty()).then(|| quantile(&delays, it)));
    let measured = Measured { address, tally, median_delay_ms: median, longest_delay_ms: longest };
    output.result(&measured, || {
        let Tally { sent, lost, duplicated, reordered, corrupted, longest_gap_ms } = tally;
        let [median, longest] =
            [median, longest].map(|it| it.map_or("-".into(), |ms| format!("{ms:.2} ms")));
        let gap = format!("{longest_gap_ms} ms");
        table(
            [
                "sent",
                "lost",
                "duplicated",
                "reordered",
                "corrupted",
                "longest gap",
                "median delay",
                "longest delay",
            ],
            [row![sent, lost, duplicated, reordered, corrupted, gap, median, longest]],
        )
    })?;
    ensure!(!delays.is_empty(), "{address} never answered");
    ensure!(tally.is_whole() && tally.reordered == 0, "not every answer came once and in order");
    Ok(())
}
