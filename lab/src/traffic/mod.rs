//! Test traffic that is counted at its two ends, from sequence numbers and payloads.
//!
//! Each end is a `segue lab endpoint` process in its place or guest. It prints one line when it is
//! under way, goes on until it reads a line, and then prints its result.

mod datagrams;
mod raw;
mod stream;
mod tally;

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub use self::{raw::WITNESS_PORT, stream::Transfer, tally::Tally};
use crate::{Lab, Plan, Running};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V6,
    V4,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V6, Self::V4];
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::V6 { "IPv6" } else { "IPv4" })
    }
}

#[derive(Serialize, Deserialize)]
enum Endpoint {
    Ping { to: IpAddr, rate: u32 },
    UdpSend { to: SocketAddr, rate: u32 },
    UdpReceive { at: IpAddr },
    TcpSend { to: SocketAddr },
    TcpEcho { at: IpAddr },
    Inject { packet: Vec<u8>, copies: u64 },
    Witness,
}

/// The main function of an endpoint.
pub fn endpoint(description: &str) -> anyhow::Result<()> {
    match serde_json::from_str(description)? {
        Endpoint::Ping { to, rate } => datagrams::ping(to, rate),
        Endpoint::UdpSend { to, rate } => datagrams::send(to, rate),
        Endpoint::UdpReceive { at } => datagrams::receive(at),
        Endpoint::TcpSend { to } => stream::send(to),
        Endpoint::TcpEcho { at } => stream::echo(at),
        Endpoint::Inject { packet, copies } => raw::inject(&packet, copies),
        Endpoint::Witness => raw::witness(),
    }
}

fn say(value: &impl Serialize) -> anyhow::Result<()> {
    println!("{}", serde_json::to_string(value)?);
    Ok(())
}

/// Waits for the line that ends the traffic. It is empty if the lab has gone away.
fn hear() -> String {
    std::io::stdin().lines().next().and_then(Result::ok).unwrap_or_default()
}

/// Datagrams under way.
pub struct Flow {
    sender: Running,
    /// A ping's sender is its own receiver.
    receiver: Option<Running>,
    started: Instant,
}

impl Flow {
    pub fn seconds(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Stops sending, waits for stragglers, and counts.
    pub fn finish(mut self) -> anyhow::Result<Tally> {
        self.sender.tell("stop")?;
        let Some(mut receiver) = self.receiver else { return self.sender.json() };
        receiver.tell(&self.sender.json::<u64>()?.to_string())?;
        receiver.json()
    }
}

/// A TCP transfer under way.
pub struct Stream {
    sender: Running,
    _echo: Running,
}

impl Stream {
    pub fn finish(mut self) -> anyhow::Result<Transfer> {
        self.sender.tell("stop")?;
        self.sender.json()
    }
}

/// A listener at [`WITNESS_PORT`].
pub struct Witness(Running);

impl Witness {
    /// The text of each datagram that came.
    pub fn finish(mut self) -> anyhow::Result<Vec<String>> {
        self.0.tell("stop")?;
        self.0.json()
    }
}

/// In each of these, a place is a client or a VM.
impl Lab {
    /// ICMPv6 echo requests, `rate` a second.
    pub fn ping(&self, from: &str, to: &str, rate: u32) -> anyhow::Result<Flow> {
        let (sender, _) =
            self.endpoint(from, &Endpoint::Ping { to: self.address(to, Family::V6)?, rate })?;
        Ok(Flow { sender, receiver: None, started: Instant::now() })
    }

    /// UDP datagrams of every size up to the MTU, `rate` a second.
    pub fn udp(&self, from: &str, to: &str, family: Family, rate: u32) -> anyhow::Result<Flow> {
        let at = self.address(to, family)?;
        let (receiver, port) = self.endpoint(to, &Endpoint::UdpReceive { at })?;
        let (sender, _) =
            self.endpoint(from, &Endpoint::UdpSend { to: (at, port).into(), rate })?;
        Ok(Flow { sender, receiver: Some(receiver), started: Instant::now() })
    }

    /// A TCP stream, as fast as it goes, that `to` sends back.
    pub fn tcp(&self, from: &str, to: &str, family: Family) -> anyhow::Result<Stream> {
        let at = self.address(to, family)?;
        let (echo, port) = self.endpoint(to, &Endpoint::TcpEcho { at })?;
        let (sender, _) = self.endpoint(from, &Endpoint::TcpSend { to: (at, port).into() })?;
        Ok(Stream { sender, _echo: echo })
    }

    /// Sends an IP packet as it is.
    pub fn inject(&self, from: &str, packet: &[u8], copies: u64) -> anyhow::Result<()> {
        self.endpoint(from, &Endpoint::Inject { packet: packet.into(), copies }).map(drop)
    }

    pub fn witness(&self, place: &str) -> anyhow::Result<Witness> {
        Ok(Witness(self.endpoint(place, &Endpoint::Witness)?.0))
    }

    pub fn address(&self, place: &str, family: Family) -> anyhow::Result<IpAddr> {
        if let Some(index) = self.plan.clients().iter().position(|&client| client == place) {
            return Ok(Plan::outside_address(2 * index as u8 + 2, family));
        }
        let vm = &self.guest(place)?.vm;
        let address = match family {
            Family::V6 => vm.ipv6.map(IpAddr::V6),
            Family::V4 => vm.ipv4.map(IpAddr::V4),
        };
        address.with_context(|| format!("{place} has no {family} address"))
    }

    /// Returns the endpoint once it is under way, and the port that it listens on, if any.
    fn endpoint(&self, place: &str, endpoint: &Endpoint) -> anyhow::Result<(Running, u16)> {
        let description = serde_json::to_string(endpoint)?;
        let mut process =
            Running::spawn(self.command(place)?.args(["segue", "lab", "endpoint", &description]))?;
        let port = process.json()?;
        Ok((process, port))
    }
}
