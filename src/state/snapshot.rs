//! The packets and ring positions that a worker passes to its successor in an upgrade.
//!
//! Ports' queues may be large, so they are copied in rounds while the worker goes on. Only the last
//! round, which has everything else, needs it halted.

use std::io;

use anyhow::Context;
use segue_api::Name;
use serde::{Deserialize, Serialize};

use super::{Feature, Neighbour, WorkerState, port::SavedPort};
use crate::{handover::Sealed, srv6::Excerpt};

#[derive(Serialize, Deserialize)]
pub struct QueueSnapshot {
    queues: Vec<(Name, Excerpt)>,
    rest: Option<Rest>,
}

#[derive(Serialize, Deserialize)]
struct Rest {
    ports: Vec<(Name, SavedPort)>,
    /// The packets that wait for each neighbour, and the class of their queue.
    waiting: Vec<(Neighbour, usize, Excerpt)>,
    features: Vec<(String, Sealed)>,
    /// For each uplink, the frames that the kernel has yet to send.
    in_flight: Vec<Vec<u64>>,
}

impl QueueSnapshot {
    pub fn bytes(&self) -> usize {
        self.queues.iter().map(|(_, excerpt)| excerpt.bytes()).sum()
    }

    pub fn is_last(&self) -> bool {
        self.rest.is_some()
    }
}

impl WorkerState {
    /// Nothing lasts here that [`QueueSnapshot`] would leave out. While the tables stay as they are, that
    /// comes about by itself.
    pub fn is_settled(&self) -> bool {
        self.reorder_buffers.is_idle() && self.ports.is_settled()
    }

    /// Nor is any packet on its way between two steps.
    pub fn is_still(&self) -> bool {
        self.is_settled()
            && self.queue_barrier.held() == 0
            && self.errors.is_empty()
            && self.workers.is_idle()
            && !self.features.iter().any(Feature::has_work)
    }

    /// What has been queued since the last round, up to about `budget` bytes.
    pub fn snapshot_round(&mut self, is_first: bool, budget: usize) -> QueueSnapshot {
        QueueSnapshot { queues: self.ports.excerpts(is_first, budget, self.millis), rest: None }
    }

    pub fn last_snapshot(&mut self) -> io::Result<QueueSnapshot> {
        let mut features = Vec::new();
        for feature in self.features.iter_mut() {
            features.extend(feature.save(self.millis)?.map(|saved| (feature.name().into(), saved)));
        }
        let rest = Rest {
            ports: self.ports.iter().map(|(_, it)| (it.vm.name.clone(), it.save())).collect(),
            waiting: self.fib.excerpts(self.millis),
            features,
            in_flight: self.uplinks.wires().map(|wire| wire.in_flight()).collect(),
        };
        Ok(QueueSnapshot { rest: Some(rest), ..self.snapshot_round(false, usize::MAX) })
    }

    /// Touches neither guests nor uplinks.
    pub fn restore_snapshot(
        &mut self,
        QueueSnapshot { queues, rest }: QueueSnapshot,
    ) -> anyhow::Result<()> {
        self.set_time(std::time::Instant::now());
        for (vm, excerpt) in queues {
            self.ports.catch_up(&vm, &excerpt, self.millis)?;
        }
        let Some(Rest { ports, waiting, features, in_flight }) = rest else {
            return Ok(());
        };
        ports.into_iter().for_each(|(vm, saved)| self.ports.restore(&vm, saved));
        for (neighbour, class, excerpt) in waiting {
            self.fib.catch_up(neighbour, class, &excerpt, self.millis)?;
        }
        for (name, saved) in features {
            let feature = self.features.iter_mut().find(|feature| feature.name() == name);
            feature
                .with_context(|| format!("this program lacks the feature {name}"))?
                .restore(saved, self.millis)?;
        }
        self.uplinks.wires().zip(in_flight).for_each(|(wire, frames)| wire.set_in_flight(&frames));
        self.restored = self.held() as u64;
        Ok(())
    }
}
