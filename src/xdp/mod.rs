//! AF_XDP uplinks that share their interface with the kernel.
//!
//! Frames are copied in and out, so no frame of the uplink is ever held. The XDP program is
//! attached by an unpinned link: it goes away with the last process that has it, however that ends.

mod link;
mod queue;
mod rings;

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    os::fd::{AsFd, RawFd},
};

use anyhow::Context;
use aya::{
    Ebpf, EbpfLoader,
    maps::{LpmTrie, MapData, XskMap, lpm_trie::Key},
    programs::{ProgramFd, Xdp},
};
use ipnet::Ipv6Net;
use segue_api::lisp::DATA_PORT;
use serde::{Deserialize, Serialize};

use self::queue::{Queue, QueueFiles};
use crate::{
    graph::{DropReason, VECTOR_SIZE},
    handover::Fd,
    kernel::Interface,
    plane::{Arrivals, Wire},
};

/// The largest MTU at which a frame fits one AF_XDP buffer of 4 KiB.
pub const MAX_MTU: usize = 4096 - queue::XDP_HEADROOM - crate::ethernet::HEADER_LEN;
/// The most prefixes that the XDP program takes from the kernel.
const MAX_PREFIXES: usize = 1024;

/// Transmit frames that guests and draining queues leave to traffic which cannot wait.
const LIVE_RESERVE: usize = 4 * VECTOR_SIZE;

static PROGRAM: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));

/// What is open on one interface, and outlasts an upgrade.
#[derive(Clone, Serialize, Deserialize)]
pub struct Attachment {
    link: Fd,
    queues: Vec<QueueFiles>,
}

/// The XDP program on one interface.
pub struct Program {
    pub attachment: Attachment,
    program: ProgramFd,
    _loaded: Ebpf,
    taken: LpmTrie<MapData, [u8; 16], [u8; 2]>,
    prefixes: Vec<Ipv6Net>,
}

/// The queues of one interface that one worker serves.
pub struct XdpWire {
    /// The first also transmits.
    queues: Vec<Queue>,
    first_to_poll: usize,
}

impl Program {
    /// Opens every queue of `interface`, and deals them out to `workers`, who are not more. An
    /// `inherited` interface keeps its program until [`attach`](Self::attach) is called.
    pub fn open(
        interface: &Interface,
        workers: usize,
        inherited: Option<Attachment>,
    ) -> anyhow::Result<(Self, Vec<XdpWire>)> {
        if inherited.is_some() {
            return Self::load(interface, workers, inherited)
                .with_context(|| format!("cannot take over {}", interface.name));
        }
        Self::load(interface, workers, None).with_context(|| {
            format!(
                "cannot open AF_XDP on {}; this needs root (or CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF \
                 and CAP_IPC_LOCK) and an interface with no other XDP program",
                interface.name
            )
        })
    }

    fn load(
        interface: &Interface,
        workers: usize,
        inherited: Option<Attachment>,
    ) -> anyhow::Result<(Self, Vec<XdpWire>)> {
        let (link, files) = inherited.map(|it| (it.link, it.queues)).unzip();
        let bind = |id| Ok(Queue::bind(interface, id)?);
        let queues: Vec<_> = match files {
            Some(files) => files.into_iter().map(Queue::inherit).collect::<anyhow::Result<_>>()?,
            None => (0..interface.receive_queues()?).map(bind).collect::<anyhow::Result<_>>()?,
        };
        let mut program = EbpfLoader::new()
            .map_max_entries("sockets", queues.len() as u32)
            .map_max_entries("prefixes", MAX_PREFIXES as u32)
            .load(PROGRAM)?;

        let mut sockets = XskMap::try_from(program.map_mut("sockets").context("no socket map")?)?;
        for (id, queue) in (0..).zip(&queues) {
            sockets.set(id, queue.descriptor(), 0)?;
        }
        let taken = program.take_map("prefixes").context("no prefix map")?.try_into()?;

        let steer: &mut Xdp = program.program_mut("steer").context("no program")?.try_into()?;
        steer.load()?;
        let steer = steer.fd()?.try_clone()?;
        let link = link.map_or_else(|| link::create(steer.as_fd(), interface.index), Ok)?;
        let attachment =
            Attachment { link, queues: queues.iter().map(|it| it.files.clone()).collect() };

        let mut wires: Vec<_> =
            (0..workers).map(|_| XdpWire { queues: Vec::new(), first_to_poll: 0 }).collect();
        for (index, queue) in queues.into_iter().enumerate() {
            wires[index % workers].queues.push(queue);
        }
        Ok((
            Self { attachment, program: steer, _loaded: program, taken, prefixes: Vec::new() },
            wires,
        ))
    }

    /// Puts this program in the place of any other.
    pub fn attach(&self) -> std::io::Result<()> {
        link::update(&self.attachment.link, self.program.as_fd())
    }

    /// Takes the packets for `prefixes` from the kernel, and LISP's tunnels to `rlocs`, and no others.
    pub fn take(&mut self, mut prefixes: Vec<Ipv6Net>, rlocs: &[Ipv6Addr]) -> anyhow::Result<()> {
        let key =
            |prefix: &Ipv6Net| Key::new(prefix.prefix_len().into(), prefix.network().octets());
        for prefix in &prefixes {
            self.taken.insert(&key(prefix), [0; 2], 0)?;
        }
        for &rloc in rlocs {
            self.taken.insert(&key(prefixes.push_mut(rloc.into())), DATA_PORT.to_be_bytes(), 0)?;
        }
        for old in self.prefixes.iter().filter(|old| !prefixes.contains(old)) {
            // One that was listed twice has gone already.
            let _ = self.taken.remove(&key(old));
        }
        self.prefixes = prefixes;
        Ok(())
    }
}

impl Wire for XdpWire {
    fn receive(&mut self, mut limit: usize, take: &mut Arrivals<'_, '_>) {
        self.first_to_poll = (self.first_to_poll + 1) % self.queues.len();
        let (last, first) = self.queues.split_at_mut(self.first_to_poll);
        for queue in first.iter_mut().chain(last) {
            queue.receive(limit, |frame| {
                limit -= 1;
                take.push(frame);
            });
        }
    }

    fn transmit(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        self.queues[0].transmit(frame)
    }

    fn flush(&mut self) -> bool {
        self.queues[0].flush()
    }

    fn room(&mut self) -> usize {
        self.queues[0].free_frames().saturating_sub(LIVE_RESERVE)
    }

    fn descriptors(&self) -> Vec<RawFd> {
        self.queues.iter().map(Queue::descriptor).collect()
    }

    fn unsent(&self) -> usize {
        self.queues[0].unsent()
    }

    fn in_flight(&mut self) -> Vec<u64> {
        self.queues[0].in_flight()
    }

    fn set_in_flight(&mut self, frames: &[u64]) {
        self.queues[0].set_in_flight(frames);
    }

    fn drops(&self) -> BTreeMap<String, u64> {
        let mut drops = BTreeMap::new();
        for (cause, count) in self.queues.iter().flat_map(Queue::drops) {
            *drops.entry(cause.to_owned()).or_default() += count;
        }
        drops
    }
}
