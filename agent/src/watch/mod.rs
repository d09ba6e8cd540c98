//! Showing an operator the packets that pass: a trace of their way, or a capture of their bytes.
//!
//! Workers never wait for the reader. While nobody watches, nothing of this runs.

pub mod capture;
mod headers;
mod matcher;
pub mod trace;

use segue_forwarder::worker::commands::{AddObserver, RemoveObserver};
use tokio::sync::OwnedSemaphorePermit;

pub use self::{headers::Headers, matcher::Matcher};
use segue_forwarder::{
    graph::Observer,
    state::{Meta, WorkerId},
    worker::Workers,
};

/// An observer on every worker, for as long as this lives.
struct Watching {
    name: &'static str,
    workers: Workers,
    _turn: OwnedSemaphorePermit,
}

impl Watching {
    fn begin<O: Observer<Meta> + 'static>(
        name: &'static str,
        workers: Workers,
        turn: OwnedSemaphorePermit,
        observer: impl Fn(WorkerId) -> O,
    ) -> Self {
        for (id, worker) in (0..).zip(workers.iter()) {
            worker.run(AddObserver(name, Box::new(observer(WorkerId(id)))));
        }
        Self { name, workers, _turn: turn }
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        self.workers.each(RemoveObserver(self.name));
    }
}
