//! The other data plane of a move: starting the connection to it, and keeping the two alike.

use std::convert::Infallible;

use segue_api::MoveId;
use segue_forwarder::state::Settings;
use tokio::{sync::mpsc, task::AbortHandle};

use super::{Routers, control::State, feed};
use crate::messages::{RouterId, RouterView, Twinning};

/// The frames that may wait for the other host.
const MAX_UNSENT: usize = 65_536;

pub struct Twin {
    pub id: MoveId,
    pub state: Option<Twinning>,
    pub outgoing: Option<mpsc::Sender<Vec<u8>>>,
    pub task: Option<AbortHandle>,
}

impl Drop for Twin {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}

impl Twin {
    pub fn begin(
        &mut self,
        view: &RouterView,
        is_clone: bool,
        settings: &Settings,
        routers: &Routers,
    ) {
        let (&RouterView { id, mac, .. }, own) = (view, routers.clone());
        if let Some(feed) = view.feed.filter(|_| !is_clone) {
            let begin = move |state: &mut State| {
                let fib_agent = state.parts.get(&id).and_then(|part| part.fib_agent.as_ref());
                let (snapshot, routes) =
                    fib_agent.ok_or(anyhow::anyhow!("it has no data plane"))?.snapshot();
                Ok(vec![serde_json::to_vec(&snapshot)?, routes])
            };
            self.task = Some(routers.spawn_twin(id, async move {
                own.exchange(id, feed::dial(feed).await?, begin).await
            }));
        } else if is_clone {
            self.state = Some(match feed::listen(settings.tunnel_source) {
                Err(error) => Twinning::Broken { error: error.to_string() },
                Ok((listener, feed)) => {
                    self.task = Some(routers.spawn_twin(id, async move {
                        let (stream, fib_agent) = feed::accept(listener, feed, mac).await?;
                        let install = |state: &mut State| {
                            state.install(id, fib_agent);
                            Ok(Vec::new())
                        };
                        own.exchange(id, stream, install).await
                    }));
                    Twinning::Waiting(feed)
                }
            });
        }
    }
}

impl Routers {
    /// Runs the connection to the other data plane, and reports how it ends.
    fn spawn_twin(
        &self,
        id: RouterId,
        work: impl Future<Output = anyhow::Result<Infallible>> + Send + 'static,
    ) -> AbortHandle {
        let routers = self.clone();
        let task = tokio::spawn(async move {
            let Err(error) = work.await;
            routers.lock().twin_is(id, Twinning::Broken { error: format!("{error:#}") });
        });
        task.abort_handle()
    }

    /// `begin` is given the state at the instant from which frames are passed on, and returns what goes first.
    async fn exchange(
        self,
        id: RouterId,
        stream: feed::Stream,
        begin: impl FnOnce(&mut State) -> anyhow::Result<Vec<Vec<u8>>>,
    ) -> anyhow::Result<Infallible> {
        let (sender, outgoing) = mpsc::channel(MAX_UNSENT);
        {
            let mut state = self.lock();
            begin(&mut state)?.into_iter().try_for_each(|part| sender.try_send(part))?;
            state
                .parts
                .get_mut(&id)
                .and_then(|part| part.twin.as_mut())
                .map(|twin| twin.outgoing.replace(sender));
            state.twin_is(id, Twinning::Ready);
        }
        feed::exchange(stream, outgoing, |interface, frame| {
            let mut state = self.lock();
            state.hear(id, interface, frame, true);
            state.flush(id);
        })
        .await
    }
}
