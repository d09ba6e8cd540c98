//! A wide-area network as a switch whose ports lie at a distance, for kernels that have no netem.
//! It also notes where LISP's packets go, so that Segue's own word is not needed for that.

use std::{
    collections::HashMap,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use etherparse::{SlicedPacket, TransportSlice};
use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, bind, socket},
};
use segue_probe::enlarge;
use serde::{Deserialize, Serialize};

use super::{hear, say};

const DATA_PORT: u16 = 4341;
const CONTROL_PORT: u16 = 4342;
/// The type and sub-type of a Change Priority message.
const CHANGE: [u8; 2] = [0xfc, 0x50];
/// The most frames under way from one port to another. Further ones wait in the socket.
const MAX_FRAMES: usize = 65_536;

#[derive(Clone, Serialize, Deserialize)]
pub struct Port {
    pub interface: String,
    /// A frame takes the sum of this for its two ports.
    pub distance: Duration,
    pub is_cut: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Wan {
    pub ports: Vec<Port>,
    /// Where it takes orders. Without one, it ends with its input.
    pub socket: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    Place(String, Duration),
    Cut(String, bool),
    /// Returns what has been seen, and begins afresh.
    Look,
}

/// What one port has sent to another. Times are in microseconds since 1970.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Seen {
    pub from: String,
    pub to: String,
    pub tunnelled: u64,
    pub last_tunnelled_us: Option<u64>,
    pub first_change_us: Option<u64>,
}

#[derive(Default)]
struct State {
    ports: Vec<Port>,
    stations: HashMap<[u8; 6], usize>,
    seen: HashMap<(usize, usize), Seen>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn open(interface: &str) -> anyhow::Result<Arc<OwnedFd>> {
    let mut own = getifaddrs()?.filter(|found| found.interface_name == interface);
    let address = own.find_map(|found| found.address?.as_link_addr().copied());
    let tap =
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::empty(), SockProtocol::EthAll)?;
    bind(tap.as_raw_fd(), &address.with_context(|| format!("{interface} does not exist"))?)?;
    enlarge(&tap)?;
    Ok(Arc::new(tap))
}

impl State {
    /// The ports that the frame goes to, and how long it takes to each.
    fn switch(&mut self, from: usize, frame: &[u8]) -> Vec<(usize, Duration)> {
        let &[destination, source, ..] = frame.as_chunks().0 else { return Vec::new() };
        self.stations.insert(source, from);
        let known = self.stations.get(&destination).copied();
        known.into_iter().for_each(|to| self.observe(from, to, frame));
        let (ports, near) = (self.ports.iter().enumerate(), &self.ports[from]);
        let open = ports.filter(|&(to, far)| {
            to != from && known.is_none_or(|it| it == to) && !near.is_cut && !far.is_cut
        });
        open.map(|(to, far)| (to, near.distance + far.distance)).collect()
    }

    fn observe(&mut self, from: usize, to: usize, frame: &[u8]) {
        let transport = SlicedPacket::from_ethernet(frame).ok().and_then(|it| it.transport);
        let Some(TransportSlice::Udp(udp)) = transport else { return };
        let (seen, now_us) = (self.seen.entry((from, to)).or_default(), segue_api::unix_micros());
        match udp.destination_port() {
            DATA_PORT => {
                (seen.tunnelled, seen.last_tunnelled_us) = (seen.tunnelled + 1, Some(now_us))
            }
            CONTROL_PORT if udp.payload().starts_with(&CHANGE) => {
                seen.first_change_us.get_or_insert(now_us);
            }
            _ => {}
        }
    }

    fn obey(&mut self, order: Order) -> Vec<Seen> {
        for port in &mut self.ports {
            match &order {
                Order::Place(name, distance) if *name == port.interface => {
                    port.distance = *distance
                }
                Order::Cut(name, is_cut) if *name == port.interface => port.is_cut = *is_cut,
                _ => {}
            }
        }
        let seen = self.seen.extract_if(|_, _| matches!(order, Order::Look));
        let name = |index: usize| self.ports[index].interface.clone();
        seen.map(|((from, to), seen)| Seen { from: name(from), to: name(to), ..seen }).collect()
    }
}

impl Wan {
    pub fn run(self) -> anyhow::Result<()> {
        rustix::process::nice(-10)?;
        let taps = self.ports.iter().map(|port| open(&port.interface));
        let taps = taps.collect::<anyhow::Result<Vec<_>>>()?;
        let state = Arc::new(Mutex::new(State { ports: self.ports, ..State::default() }));
        for (from, tap) in taps.iter().cloned().enumerate() {
            let (state, cables): (_, Vec<_>) =
                (state.clone(), taps.iter().cloned().map(cable).collect());
            thread::spawn(move || {
                let mut frame = [0; 2048];
                while let Ok(len) = rustix::io::read(&tap, &mut frame) {
                    let (ways, now) = (lock(&state).switch(from, &frame[..len]), Instant::now());
                    for (to, delay) in ways {
                        let _ = cables[to].send((now + delay, frame[..len].into()));
                    }
                }
            });
        }
        let Some(socket) = self.socket else { return say(&0).map(|()| drop(hear())) };
        for stream in UnixListener::bind(socket)?.incoming().flatten() {
            let order = serde_json::from_reader(&stream)?;
            let seen = lock(&state).obey(order);
            let _ = serde_json::to_writer(&stream, &seen);
        }
        Ok(())
    }
}

fn cable(to: Arc<OwnedFd>) -> mpsc::SyncSender<(Instant, Vec<u8>)> {
    let (cable, frames) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_FRAMES);
    thread::spawn(move || {
        for (due, frame) in frames {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = rustix::io::write(&to, &frame);
        }
    });
    cable
}

impl Order {
    pub fn give(&self, socket: &Path) -> anyhow::Result<Vec<Seen>> {
        let stream = UnixStream::connect(socket).context("the wide-area network is not running")?;
        serde_json::to_writer(&stream, self)?;
        stream.shutdown(std::net::Shutdown::Write)?;
        Ok(serde_json::from_reader(std::io::BufReader::new(stream))?)
    }
}
