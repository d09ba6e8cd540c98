//! A long cable between two interfaces, for kernels that have no netem.

use std::{
    os::fd::{AsRawFd, OwnedFd},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, bind, socket},
};

use super::{datagrams::enlarge, hear, say};

/// The most frames under way in one direction. Further ones wait in the socket.
const MAX_FRAMES: usize = 65_536;

fn open(interface: &str) -> anyhow::Result<Arc<OwnedFd>> {
    let mut own = getifaddrs()?.filter(|found| found.interface_name == interface);
    let address = own.find_map(|found| found.address?.as_link_addr().copied());
    let tap =
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::empty(), SockProtocol::EthAll)?;
    bind(tap.as_raw_fd(), &address.with_context(|| format!("{interface} does not exist"))?)?;
    enlarge(&tap)?;
    Ok(Arc::new(tap))
}

/// Each frame takes `delay`, in either direction.
pub fn carry(interfaces: &[String; 2], delay: Duration) -> anyhow::Result<()> {
    rustix::process::nice(-10)?;
    let [one, other] = [open(&interfaces[0])?, open(&interfaces[1])?];
    for (from, to) in [(one.clone(), other.clone()), (other, one)] {
        let (cable, frames) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_FRAMES);
        thread::spawn(move || {
            let mut frame = [0; 2048];
            while let Ok(len) = rustix::io::read(&from, &mut frame)
                && cable.send((Instant::now() + delay, frame[..len].into())).is_ok()
            {}
        });
        thread::spawn(move || {
            for (due, frame) in frames {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                let _ = rustix::io::write(&to, &frame);
            }
        });
    }
    say(&0)?;
    hear();
    Ok(())
}
