//! Test traffic that is counted at its two ends, from sequence numbers and payloads.
//!
//! Each end is a `segue lab endpoint` process in its place or guest. It prints one line when it is
//! under way, goes on until it reads a line, and then prints its result.

mod datagrams;
mod raw;
mod routes;
mod stream;
pub mod wan;
mod web;

use std::{
    fmt,
    io::Write,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::Context;
pub use segue_probe::{Echoes, Probe, Tally};
use serde::{Deserialize, Serialize};

pub use self::{
    raw::WITNESS_PORT,
    routes::Feed,
    stream::Transfer,
    web::{Page, Responses},
};
use crate::{Lab, Plan, Running, block_on};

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
    Probe(Probe),
    UdpSend {
        to: SocketAddr,
        rate: u32,
        mtu: u16,
    },
    /// With a `most` that it reads in a second, its socket is of the default size.
    UdpReceive {
        at: IpAddr,
        mtu: u16,
        most: Option<u32>,
    },
    TcpSend {
        to: SocketAddr,
    },
    TcpEcho {
        at: IpAddr,
    },
    Inject {
        packet: Vec<u8>,
        copies: u64,
    },
    Witness,
    Feed(Feed),
    Browse {
        to: SocketAddr,
        page: Page,
        rate: u32,
    },
    Saturate {
        to: SocketAddr,
        page: Page,
    },
    Wan(wan::Wan),
}

/// The main function of an endpoint.
pub fn endpoint(description: &str) -> anyhow::Result<()> {
    match serde_json::from_str(description)? {
        Endpoint::Probe(probe) => {
            // Or the times would be those of its wait for a core.
            rustix::process::nice(-10)?;
            say(&probe.run(datagrams::until_told())?)
        }
        Endpoint::UdpSend { to, rate, mtu } => datagrams::send(to, rate, mtu),
        Endpoint::UdpReceive { at, mtu, most } => datagrams::receive(at, mtu, most),
        Endpoint::TcpSend { to } => stream::send(to),
        Endpoint::TcpEcho { at } => stream::echo(at),
        Endpoint::Inject { packet, copies } => raw::inject(&packet, copies),
        Endpoint::Feed(feed) => feed.run(),
        Endpoint::Witness => raw::witness(),
        Endpoint::Browse { to, page, rate } => block_on(web::offer(to, page, rate)),
        Endpoint::Saturate { to, page } => block_on(web::saturate(to, page)),
        Endpoint::Wan(wan) => wan.run(),
    }
}

fn say(value: &impl Serialize) -> anyhow::Result<()> {
    writeln!(std::io::stdout(), "{}", serde_json::to_string(value)?)?;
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

    /// The same for a probe, with the time of each request.
    pub fn echoes(mut self) -> anyhow::Result<Echoes> {
        self.sender.tell("stop")?;
        self.sender.json()
    }
}

/// HTTP requests under way.
pub struct Browser(Running);

impl Browser {
    pub fn finish(mut self) -> anyhow::Result<Responses> {
        self.0.tell("stop")?;
        self.0.json()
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
        self.probe(from, Probe::ping(self.address(to, Family::V6)?, rate))
    }

    pub fn probe(&self, from: &str, probe: Probe) -> anyhow::Result<Flow> {
        let (sender, _) = self.endpoint(from, &Endpoint::Probe(probe))?;
        Ok(Flow { sender, receiver: None, started: Instant::now() })
    }

    /// UDP datagrams of every size up to the MTU, `rate` a second.
    pub fn udp(&self, from: &str, to: &str, family: Family, rate: u32) -> anyhow::Result<Flow> {
        self.udp_to(from, (to, self.address(to, family)?), rate)
    }

    /// The same, to any address of a place.
    pub fn udp_to(&self, from: &str, (to, at): (&str, IpAddr), rate: u32) -> anyhow::Result<Flow> {
        self.udp_read_at(from, (to, at), rate, None)
    }

    /// The same, to a socket of default size whose reader can take twice the rate.
    pub fn udp_to_slow_reader(&self, from: &str, to: &str, rate: u32) -> anyhow::Result<Flow> {
        self.udp_read_at(from, (to, self.address(to, Family::V6)?), rate, Some(2 * rate))
    }

    fn udp_read_at(
        &self,
        from: &str,
        (to, at): (&str, IpAddr),
        rate: u32,
        most: Option<u32>,
    ) -> anyhow::Result<Flow> {
        let mtu = self.plan.options.mtu;
        let (receiver, port) = self.endpoint(to, &Endpoint::UdpReceive { at, mtu, most })?;
        let (sender, _) =
            self.endpoint(from, &Endpoint::UdpSend { to: (at, port).into(), rate, mtu })?;
        Ok(Flow { sender, receiver: Some(receiver), started: Instant::now() })
    }

    /// A TCP stream, as fast as it goes, that `to` sends back.
    pub fn tcp(&self, from: &str, to: &str, family: Family) -> anyhow::Result<Stream> {
        let at = self.address(to, family)?;
        let (echo, port) = self.endpoint(to, &Endpoint::TcpEcho { at })?;
        let (sender, _) = self.endpoint(from, &Endpoint::TcpSend { to: (at, port).into() })?;
        Ok(Stream { sender, _echo: echo })
    }

    /// Requests for a guest's web server, `rate` a second on average.
    pub fn browse(&self, from: &str, to: &str, page: Page, rate: u32) -> anyhow::Result<Browser> {
        let to = (self.address(to, Family::V6)?, 80).into();
        Ok(Browser(self.endpoint(from, &Endpoint::Browse { to, page, rate })?.0))
    }

    /// The most requests a second that it answers.
    pub fn web_capacity(&self, from: &str, to: &str, page: Page) -> anyhow::Result<u32> {
        let to = (self.address(to, Family::V6)?, 80).into();
        self.endpoint(from, &Endpoint::Saturate { to, page })?.0.json()
    }

    /// Adds `delay` to each direction of a client's cable. That is cut when the result is dropped.
    pub fn lengthen(&self, client: &str, delay: Duration) -> anyhow::Result<Running> {
        let [near, far] = ["near", "far"].map(|end| format!("{client}-{end}"));
        self.shell(
            "outside",
            &format!(
                "ip link set dev {client} nomaster
                 ip link add {far} master br0 up type veth peer name {near}; ip link set {near} up"
            ),
        )?;
        let port = |interface| wan::Port { interface, distance: delay / 2, is_cut: false };
        let ports = [client.into(), near].map(port).into();
        Ok(self.endpoint("outside", &Endpoint::Wan(wan::Wan { ports, socket: None }))?.0)
    }

    /// Sends an IP packet as it is.
    pub fn inject(&self, from: &str, packet: &[u8], copies: u64) -> anyhow::Result<()> {
        self.endpoint(from, &Endpoint::Inject { packet: packet.into(), copies }).map(drop)
    }

    pub(crate) fn start_feed(&self, name: &str, place: &str, feed: Feed) -> anyhow::Result<()> {
        self.keep_endpoint(name, place, &Endpoint::Feed(feed))
    }

    pub(crate) fn start_wan(&self, wan: wan::Wan) -> anyhow::Result<()> {
        self.keep_endpoint("wan", "outside", &Endpoint::Wan(wan))
    }

    /// It lives as long as the lab.
    fn keep_endpoint(&self, name: &str, place: &str, endpoint: &Endpoint) -> anyhow::Result<()> {
        let description = serde_json::to_string(endpoint)?;
        self.start(
            name,
            place,
            &[&self.plan.program.to_string_lossy(), "lab", "endpoint", &description],
        )
    }

    pub fn witness(&self, place: &str) -> anyhow::Result<Witness> {
        Ok(Witness(self.endpoint(place, &Endpoint::Witness)?.0))
    }

    pub fn address(&self, place: &str, family: Family) -> anyhow::Result<IpAddr> {
        if self.plan.options.sites && place == "client" {
            return Ok(Self::client_behind_xtr(family));
        }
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
