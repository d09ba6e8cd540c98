//! Copying packets to pcapng, where they enter the graph, leave it and are dropped.
//!
//! Each of those nodes is an interface in the file.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, UNIX_EPOCH},
};

use pcap_file::{
    DataLink, Endianness,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption},
            opt_common::CommonOption,
        },
    },
};
use segue_api::{Mac, watch::CaptureRequest};
use segue_forwarder::{
    ethernet,
    graph::{Observer, Outcome},
    nodes::BETWEEN_WORKERS,
    state::{Meta, Packet},
    worker::Workers,
};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::{Matcher, Watching};

/// Packets beyond these are left out, and counted in the file.
const MAX_UNREAD: usize = 4096;

struct Record {
    node: &'static str,
    outcome: Outcome,
    time: Duration,
    len: usize,
    bytes: Vec<u8>,
    missed: u64,
}

#[derive(Clone)]
struct Capturer {
    matcher: Matcher,
    only_drops: bool,
    snap_len: usize,
    missed: Arc<AtomicU64>,
    records: mpsc::Sender<Record>,
}

impl Observer<Meta> for Capturer {
    fn see(&mut self, packet: &mut Packet, node: &'static str, outcome: Outcome) {
        let is_drop = matches!(outcome, Outcome::Dropped(_));
        if matches!(outcome, Outcome::Took(_)) || (BETWEEN_WORKERS.contains(&node) && !is_drop) {
            return;
        }
        if outcome != Outcome::Left && !packet.meta().captured {
            packet.meta_mut().captured = self.matcher.matches(packet);
        }
        if !packet.meta().captured || (self.only_drops && !is_drop) {
            return;
        }
        let Ok(place) = self.records.try_reserve() else {
            self.missed.fetch_add(1, Relaxed);
            return;
        };
        let header = ethernet::header(Mac::default(), Mac::default(), packet);
        let header = if packet.meta().framed { &[][..] } else { &header };
        place.send(Record {
            node,
            outcome,
            time: UNIX_EPOCH.elapsed().unwrap_or_default(),
            len: header.len() + packet.len(),
            bytes: header.iter().chain(packet.iter()).take(self.snap_len).copied().collect(),
            missed: self.missed.swap(0, Relaxed),
        });
    }
}

/// Begins at once. The future sends `file` its bytes, until the request is met or the reader goes.
pub fn start(
    workers: Workers,
    turn: OwnedSemaphorePermit,
    matcher: Matcher,
    CaptureRequest { count, seconds, only_drops, snap_len, .. }: CaptureRequest,
    file: mpsc::Sender<Vec<u8>>,
) -> impl Future<Output = Option<()>> {
    let (records, mut seen) = mpsc::channel(MAX_UNREAD);
    let capturer = Capturer {
        matcher,
        only_drops,
        snap_len: snap_len as usize,
        missed: Arc::default(),
        records,
    };
    let mut watching = Some(Watching::begin("capture", workers, turn, |_| capturer.clone()));
    async move {
        let (mut writer, mut nodes) =
            (PcapNgWriter::with_endianness(Vec::new(), Endianness::native()).ok()?, Vec::new());
        // Readers take a file without an interface for a damaged one.
        interface(&mut writer, &mut nodes, "fabric-input")?;
        let end = tokio::time::sleep(Duration::from_secs(seconds.unwrap_or(u32::MAX).into()));
        tokio::pin!(end);
        let mut left = count.unwrap_or(u64::MAX);
        while left > 0 {
            if !writer.get_ref().is_empty() && (seen.is_empty() || writer.get_ref().len() > 1 << 16)
            {
                file.send(std::mem::take(writer.get_mut())).await.ok()?;
            }
            tokio::select! {
                () = file.closed() => return None,
                () = &mut end, if watching.is_some() => watching = None,
                record = seen.recv() => {
                    let Some(record) = record else { break };
                    let id = interface(&mut writer, &mut nodes, record.node)?;
                    writer.write_pcapng_block(block(id, record)).ok()?;
                    left -= 1;
                }
            }
        }
        drop(watching);
        file.send(writer.into_inner()).await.ok()
    }
}

/// The number of the interface for `node`, which is described if it is new.
fn interface(
    writer: &mut PcapNgWriter<Vec<u8>>,
    nodes: &mut Vec<&'static str>,
    node: &'static str,
) -> Option<u32> {
    if !nodes.contains(&node) {
        let options = vec![InterfaceDescriptionOption::IfName(node.into())];
        let block = InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen: 0, options };
        writer.write_pcapng_block(block).ok()?;
        nodes.push(node);
    }
    nodes.iter().position(|known| *known == node).map(|id| id as u32)
}

fn block(interface_id: u32, record: Record) -> EnhancedPacketBlock<'static> {
    const INBOUND: u32 = 1;
    const OUTBOUND: u32 = 2;
    let mut options = vec![match record.outcome {
        Outcome::Dropped(reason) => EnhancedPacketOption::Common(CommonOption::Comment(
            format!("dropped: {}", reason.name()).into(),
        )),
        Outcome::Entered => EnhancedPacketOption::Flags(INBOUND),
        Outcome::Left | Outcome::Took(_) => EnhancedPacketOption::Flags(OUTBOUND),
    }];
    options.extend((record.missed > 0).then_some(EnhancedPacketOption::DropCount(record.missed)));
    let (timestamp, original_len) = (record.time, record.len as u32);
    EnhancedPacketBlock {
        interface_id,
        timestamp,
        original_len,
        data: record.bytes.into(),
        options,
    }
}
