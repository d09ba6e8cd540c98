//! Answering the peers that use BFD (RFC 5881 and 5883), and ending the session of one that falls
//! silent (RFC 5882). The answers have a thread of their own, so that no table of routes delays them.

use std::{
    collections::HashMap,
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv6Addr, SocketAddrV6},
    os::fd::{AsFd, AsRawFd},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    thread,
    time::{Duration, Instant},
};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use segue_api::mapped;
use segue_forwarder::handover::Fd;
use socket2::{Domain, Socket, Type};

use super::Shell;
use crate::{
    api::{End, Session},
    wire::{CeaseError, bfd},
};

/// For one hop, and for several. FRR uses the second wherever a session has TTL security.
const PORTS: [u16; 2] = [3784, 4784];
const FIRST_SOURCE_PORT: u16 = 49152;
/// No router has forwarded a packet that has this hop limit.
const HOP_LIMIT: u8 = 255;
const NETWORK_CONTROL: u32 = 0xc0;
const MAX_WATCHED: usize = 4096;

/// The gateway's address, and the peer's.
type Ends = [Ipv6Addr; 2];

/// Each peer's address, and the least hop limit of its packets for several hops.
type Peers = Vec<(Ipv6Addr, u8)>;

struct Shared {
    peers: Peers,
    deadlines: HashMap<Ends, Instant>,
}

#[derive(Default)]
pub struct Bfd {
    pub sockets: Option<[Fd; 2]>,
    /// The threads end when this is dropped.
    shared: Option<Arc<Mutex<Shared>>>,
    failure: Option<String>,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

fn bind(port: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(false)?;
    // A successor in an upgrade sends from the same port.
    socket.set_reuse_port(!PORTS.contains(&port))?;
    socket.set_ttl_v4(HOP_LIMIT.into())?;
    socket.set_unicast_hops_v6(HOP_LIMIT.into())?;
    socket.set_tos_v4(NETWORK_CONTROL)?;
    socket.set_tclass_v6(NETWORK_CONTROL)?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
    setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
    socket.bind(&SocketAddrV6::new(Ipv6Addr::UNSPECIFIED, port, 0, 0).into()).map(|()| socket)
}

impl Bfd {
    fn start(&mut self, peers: Peers) -> io::Result<()> {
        let open = || io::Result::Ok([Fd::new(bind(PORTS[0])?), Fd::new(bind(PORTS[1])?)]);
        let sockets = self.sockets.clone().map_or_else(open, Ok)?;
        let sender = (FIRST_SOURCE_PORT..=u16::MAX).find_map(|port| bind(port).ok());
        let sender = Arc::new(sender.ok_or(io::ErrorKind::AddrInUse)?);
        let shared = Arc::new(Mutex::new(Shared { peers, deadlines: HashMap::new() }));
        for (own, port) in sockets.clone().into_iter().zip(PORTS) {
            let (sender, weak) = (sender.clone(), Arc::downgrade(&shared));
            thread::Builder::new().name("bfd".into()).spawn(move || {
                while weak.strong_count() > 0 {
                    answer_one((&own, port), &sender, &weak);
                }
            })?;
        }
        (self.sockets, self.shared) = (Some(sockets), Some(shared));
        Ok(())
    }
}

fn answer_one(
    (socket, port): (&Fd, u16),
    sender: &Socket,
    shared: &Weak<Mutex<Shared>>,
) -> Option<()> {
    let (mut bytes, mut space) = ([0; 256], vec![0; 256]);
    let mut parts = [IoSliceMut::new(&mut bytes)];
    let fd = socket.as_fd().as_raw_fd();
    let got = recvmsg::<SockaddrIn6>(fd, &mut parts, Some(&mut space), MsgFlags::empty()).ok()?;
    let (mut arrival, mut hops) = (None, 0);
    for note in got.cmsgs().ok()? {
        match note {
            ControlMessageOwned::Ipv6PacketInfo(info) => arrival = Some(info),
            ControlMessageOwned::Ipv4Ttl(left) | ControlMessageOwned::Ipv6HopLimit(left) => {
                hops = left
            }
            _ => {}
        }
    }
    let (len, peer, arrival) = (got.bytes, got.address?.ip(), arrival?);
    let ends = [arrival.ipi6_addr.s6_addr.into(), peer];
    let own = crc32fast::hash(ends.map(|end| end.octets()).as_flattened()) | 1;
    let answer = bfd::answer(&bytes[..len], own)?;
    {
        let shared = shared.upgrade()?;
        let Shared { peers, deadlines } = &mut *lock(&shared);
        let &(_, least) = peers.iter().find(|&&(address, _)| address == peer)?;
        (hops >= i32::from(if port == PORTS[0] { HOP_LIMIT } else { least })).then_some(())?;
        deadlines.remove(&ends);
        let detection_time = answer.detection_time.filter(|_| deadlines.len() < MAX_WATCHED);
        deadlines
            .extend(detection_time.map(|detection_time| (ends, Instant::now() + detection_time)));
    }
    let to = SockaddrIn6::from(SocketAddrV6::new(peer, port, 0, 0));
    let (packet, from) =
        ([IoSlice::new(&answer.packet)], [ControlMessage::Ipv6PacketInfo(&arrival)]);
    sendmsg(sender.as_raw_fd(), &packet, &from, MsgFlags::MSG_DONTWAIT, Some(&to)).ok().map(drop)
}

fn is_between(session: &Session, [own, peer]: Ends, gateways: &[Ipv6Addr]) -> bool {
    mapped(session.peer) == peer
        && match &session.end {
            End::Own { addresses, .. } => addresses.iter().any(|&it| mapped(it) == own),
            End::Gateway { .. } => gateways.contains(&own),
        }
}

impl Shell {
    pub(super) fn review_bfd(&mut self, now: Instant) {
        let Self { bfd, sessions, speaker, settings, .. } = self;
        let all = sessions.values().map(|it| speaker.settings(it.transport.id));
        let least = |it: &Session| it.max_hops.map_or(HOP_LIMIT, |_| it.least_ttl());
        let peers: Peers = all.map(|it| (mapped(it.peer), least(it))).collect();
        if !settings.bgp.bfd {
            *bfd = Bfd::default();
        } else if bfd.shared.is_none()
            && !sessions.is_empty()
            && let Err(error) = bfd.start(peers.clone())
            && bfd.failure.replace(error.to_string()) != Some(error.to_string())
        {
            tracing::warn!("cannot answer BFD on UDP ports {PORTS:?}: {error}");
        }
        let Some(mut shared) = bfd.shared.as_deref().map(lock) else { return };
        shared.peers = peers;
        shared.deadlines.retain(|&ends, &mut deadline| {
            let addresses = &speaker.local().addresses;
            let session = sessions
                .values()
                .find(|it| is_between(speaker.settings(it.transport.id), ends, addresses));
            // In a graft, the peer's packets may be going to the other gateway.
            let id = session.filter(|it| it.graft.is_none()).map(|it| it.transport.id);
            let Some(id) = id.filter(|&id| speaker.negotiated(id).is_some()) else { return false };
            if now > deadline {
                speaker.shut_down(id, |value| CeaseError::BfdDown { value }, now);
            }
            now <= deadline
        });
    }
}
