//! Tests may do anything to a worker, and not only what a command does.

use easy_ext::ext;
use segue_forwarder::worker::{Command, Forwarder, Worker, Workers};

struct Closure<F>(F);

impl<R: Send + 'static, F: FnOnce(&mut Forwarder) -> R + Send + 'static> Command for Closure<F> {
    type Part = Forwarder;
    type Reply = R;

    fn run(self, forwarder: &mut Forwarder) -> R {
        self.0(forwarder)
    }
}

#[ext(Call)]
pub impl Worker {
    fn call<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Forwarder) -> R + Send + 'static,
    ) -> R {
        self.run(Closure(work))
    }
}

#[ext(CallEach)]
pub impl Workers {
    fn call_each<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Forwarder) -> R + Clone + Send + 'static,
    ) -> Vec<R> {
        self.iter().map(|worker| worker.call(work.clone())).collect()
    }
}
