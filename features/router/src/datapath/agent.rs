//! `segue router agent`, which runs in a router's guest. It tells the data plane whether the guest
//! forwards by its main table alone, and gives the guest's interfaces the state of their links.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, UdpSocket},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::Context;
use segue_forwarder::{kernel::Interface, state::ROUTER_IPV4};

use super::{
    links::{MEMORY, PORT},
    obstacles::Obstacles,
    stream::GUEST_IPV4,
};

const INTERVAL: Duration = Duration::from_millis(500);

pub fn run_agent() -> anyhow::Result<()> {
    let address = Ipv4Addr::from(GUEST_IPV4);
    let socket = UdpSocket::bind((address, PORT))
        .with_context(|| format!("cannot listen on {address}; is this a router's guest?"))?;
    socket.connect((ROUTER_IPV4, PORT))?;
    socket.set_read_timeout(Some(INTERVAL))?;
    let (mut bytes, mut dormant, mut heard) = ([0; 512], BTreeSet::new(), Instant::now());
    loop {
        let _ = socket.send(&Obstacles::survey().0);
        let down = match socket.recv(&mut bytes) {
            Ok(len) => {
                heard = Instant::now();
                bytes[..len].as_chunks().0.iter().map(|&it| u16::from_be_bytes(it).into()).collect()
            }
            Err(_) if heard.elapsed() > MEMORY => BTreeSet::new(),
            Err(_) => continue,
        };
        for index in dormant.symmetric_difference(&down) {
            set_dormant(*index, down.contains(index))?;
        }
        dormant = down;
    }
}

/// A dormant interface keeps its addresses, and FRR takes it for down.
fn set_dormant(index: u32, is_dormant: bool) -> anyhow::Result<()> {
    let state = if is_dormant { "dormant" } else { "up" };
    for interface in Interface::all()?.iter().filter(|it| it.index == index) {
        let arguments = ["link", "set", "dev", &interface.name, "state", state];
        Command::new("ip").args(arguments).status().context("cannot run `ip`")?;
    }
    Ok(())
}
