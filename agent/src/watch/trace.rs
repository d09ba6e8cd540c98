//! Following packets node by node.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use segue_api::watch::{Step, Trace};
use segue_forwarder::{
    graph::{Observer, Outcome, edge_name},
    nodes::BETWEEN_WORKERS,
    state::{Meta, Packet, WorkerId},
    worker::Workers,
};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::{Matcher, Watching, headers::Headers};

struct Tracer {
    worker: WorkerId,
    matcher: Matcher,
    /// The next packet's number. They count down to zero.
    left: Arc<AtomicU32>,
    /// The packet's number, its step, and whether that is its last. The count bounds this queue.
    steps: mpsc::UnboundedSender<(u16, Step, bool)>,
}

impl Observer<Meta> for Tracer {
    fn see(&mut self, packet: &mut Packet, node: &'static str, outcome: Outcome) {
        let is_passing = BETWEEN_WORKERS.contains(&node);
        if packet.meta().trace == 0
            && matches!(outcome, Outcome::Entered | Outcome::Dropped(_))
            && !is_passing
            && self.left.load(Relaxed) > 0
            && self.matcher.matches(packet)
        {
            let number = self.left.try_update(Relaxed, Relaxed, |left| left.checked_sub(1));
            packet.meta_mut().trace = number.unwrap_or(0) as u16;
        }
        // The next worker may already have gone on with it.
        if packet.meta().trace == 0 || (is_passing && outcome == Outcome::Left) {
            return;
        }
        let (edge, drop) = match outcome {
            Outcome::Entered | Outcome::Left => (None, None),
            Outcome::Took(edge) => (Some(edge_name(edge)), None),
            Outcome::Dropped(reason) => (None, Some(reason.name().to_owned())),
        };
        let described = Headers::of(packet, packet.meta().framed).to_string();
        let step =
            Step { worker: self.worker.0.into(), node: node.into(), edge, drop, packet: described };
        let is_last = matches!(outcome, Outcome::Left | Outcome::Dropped(_));
        let _ = self.steps.send((packet.meta().trace, step, is_last));
    }
}

/// Begins at once. The future sends `lines` a line of JSON for each of the next `count` packets.
pub fn start(
    workers: Workers,
    turn: OwnedSemaphorePermit,
    matcher: Matcher,
    count: u32,
    lines: mpsc::Sender<Vec<u8>>,
) -> impl Future<Output = Option<()>> {
    let (left, (steps, mut seen)) = (Arc::new(AtomicU32::new(0)), mpsc::unbounded_channel());
    let watching = Watching::begin("trace", workers, turn, |worker| Tracer {
        worker,
        matcher: matcher.clone(),
        left: left.clone(),
        steps: steps.clone(),
    });
    // Only now, for a packet may be handed to any worker.
    left.store(count, Relaxed);
    async move {
        let _watching = watching;
        let (mut traces, mut done) = (vec![Vec::new(); count as usize + 1], 0);
        while done < count {
            let (number, step, is_last) = tokio::select! {
                step = seen.recv() => step?,
                () = lines.closed() => return None,
            };
            let Some(steps) = traces.get_mut(usize::from(number)) else { continue };
            steps.push(step);
            if is_last {
                let mut line = serde_json::to_vec(&Trace { steps: std::mem::take(steps) }).ok()?;
                line.push(b'\n');
                lines.send(line).await.ok()?;
                done += 1;
            }
        }
        Some(())
    }
}
