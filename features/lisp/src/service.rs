//! Gives the [`Xtr`] its clock, its sockets and the workers, and shows it on the status socket.

use std::{
    future::poll_fn,
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::Poll,
    time::Duration,
};

use anyhow::Context;
use axum::{Json, Router, routing::get};
use rustix::time::{ClockId, clock_gettime};
use segue_agent::{Additions, Feature, Fitness, NodeConfig, Service, Stage, Update, refused};
use segue_api::{
    NetworkId, Prefix,
    channel::{Hello, Replica},
    config::{ConfigError, ConfigFile},
};
use segue_forwarder::{commands, nodes::Pipeline, worker::Workers};
use segue_transport::metrics::Page;
use serde_json::json;
use socket2::{Domain, Socket, Type};
use tokio::{
    io::ReadBuf,
    net::UdpSocket,
    sync::{mpsc, watch},
    time::sleep,
};

use super::{
    config::Settings,
    xtr::{Datagram, Time, Xtr},
};
use crate::{
    api::{self, CONTROL_PORT, DATA_PORT, XTR},
    config::LispSection,
    mappings::{Mappings, Note, Way},
    xtr::SavedState,
};

const MAX_NOTES: usize = 1024;
const MAX_MESSAGE_LEN: usize = 4096;
const BUFFER_BYTES: usize = 4 << 20;

const METRICS: [(&str, &str, &str); 3] = [
    ("lisp_received_total", "LISP control messages that were accepted.", "message"),
    ("lisp_sent_total", "LISP control messages that were sent.", "message"),
    ("lisp_ignored_total", "LISP control messages that changed nothing.", "reason"),
];

commands!(
    #[derive(Clone)]
    fn Open(mappings: &mut Mappings, rlocs: Vec<Ipv6Addr>, notes: mpsc::Sender<Note>) {
        (mappings.rlocs, mappings.notes) = (rlocs, Some(notes));
    }

    #[derive(Clone)]
    fn Configure(mappings: &mut Mappings, eids: Vec<Prefix>, peers: Vec<Ipv6Addr>) {
        (mappings.eids, mappings.senders.peers) = (eids, peers);
    }

    #[derive(Clone)]
    fn SetDead(mappings: &mut Mappings, rlocs: Vec<Ipv6Addr>) {
        mappings.dead = rlocs;
    }

    #[derive(Clone)]
    fn Install(
        mappings: &mut Mappings,
        ways: Changes<(Way, bool)>,
        senders: Changes<Arc<[Ipv6Addr]>>,
    ) {
        ways.iter().cloned().for_each(|(prefix, way)| mappings.set(prefix, way));
        senders.iter().cloned().for_each(|(prefix, rlocs)| mappings.senders.set(prefix, rlocs));
    }
);

type Changes<T> = Arc<[(Prefix, Option<T>)]>;

/// The feature's part of a gateway. It does nothing without a `[lisp]` table.
pub struct Lisp(Option<Shell>);

impl Feature for Lisp {
    const TABLE: Option<&str> = Some("lisp");

    fn load(file: &ConfigFile, node: &mut NodeConfig) -> Result<Self::Settings, ConfigError> {
        let outside = node.outside.clone().unwrap_or_default();
        let settings = file
            .table::<LispSection>("lisp")?
            .map(|section| section.check(node, &outside, file))
            .transpose()?;
        node.tunnel_ends
            .extend(settings.iter().flat_map(Settings::own_mapped).map(|rloc| (rloc, DATA_PORT)));
        node.fixed.push(("rlocs", json!(settings.as_ref().map(|it| (&it.rlocs, &it.own)))));
        Ok(settings.map(|it| {
            (api::Xtr { rlocs: it.rlocs.clone(), address: node.address, mtu: node.mtu }, it)
        }))
    }

    fn add_nodes(pipeline: &mut Pipeline) {
        crate::nodes::add(pipeline);
    }
}

impl Service for Lisp {
    const NAME: &str = "lisp";
    type Settings = Option<(api::Xtr, Settings)>;
    type SavedState = Option<SavedState>;

    fn start(context: &segue_agent::Context, settings: Self::Settings) -> anyhow::Result<Self> {
        settings
            .map(|(declared, settings)| Shell::start(context, declared, settings))
            .transpose()
            .map(Self)
    }

    fn reconfigure(&mut self, new: Self::Settings) {
        if let Some((shell, (_, settings))) = self.0.as_ref().zip(new) {
            shell.reconfigure(settings);
        }
    }

    fn follow(&mut self, update: &Update<'_>) -> anyhow::Result<()> {
        let Some(shell) = &self.0 else { return Ok(()) };
        match update {
            Update::Place(placement) if placement.network == NetworkId::DEFAULT => {
                let crossing = placement.crossing.clone().map(Arc::from);
                placement
                    .network_prefixes()
                    .for_each(|it| shell.xtr().place(it.prefix, crossing.clone()));
            }
            Update::Release(it) if it.network == NetworkId::DEFAULT => {
                shell.xtr().release(it.prefix)
            }
            Update::Commit { completes_snapshot: true } if shell.has_begun => shell.xtr().inform(),
            _ => {}
        }
        Ok(())
    }

    fn greet(&self, hello: &mut Hello, _replica: &Replica) {
        hello.features.set(XTR, self.0.as_ref().map(|shell| &shell.declared));
    }

    fn additions(&self) -> Additions {
        Shell::additions(self.0.as_ref())
    }

    async fn attend(&mut self) {
        match &mut self.0 {
            Some(shell) => shell.attend().await,
            None => std::future::pending().await,
        }
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        self.0.iter_mut().for_each(|shell| shell.has_begun |= stage == Stage::Run);
        Ok(())
    }

    fn save(&mut self) -> anyhow::Result<Self::SavedState> {
        Ok(self.0.as_ref().map(|shell| shell.xtr().memory()))
    }

    fn restore(&mut self, saved: Self::SavedState) -> anyhow::Result<()> {
        if let Some((shell, memory)) = self.0.as_ref().zip(saved) {
            shell.xtr().recall(memory);
            shell.install();
        }
        Ok(())
    }
}

struct Shell {
    /// Snapshots are the controller's from now on, and not the stored one.
    has_begun: bool,
    fitness: watch::Receiver<Fitness>,
    declared: api::Xtr,
    xtr: Arc<Mutex<Xtr>>,
    sockets: Vec<(IpAddr, UdpSocket)>,
    notes: mpsc::Receiver<Note>,
    workers: Workers,
}

fn now() -> Time {
    let time = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    Time { ms: time.as_millis() as u64, unix_us: segue_api::unix_micros() }
}

fn lock(xtr: &Mutex<Xtr>) -> MutexGuard<'_, Xtr> {
    xtr.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The successor in an upgrade binds beside this process. What goes to the wrong one is repeated.
fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_port(true)?;
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

impl Shell {
    fn start(
        context: &segue_agent::Context,
        declared: api::Xtr,
        settings: Settings,
    ) -> anyhow::Result<Self> {
        let (workers, address) = (context.workers.clone(), declared.address);
        let sockets = settings.own.iter().copied().chain([address.into()]).map(|ip| {
            let at = SocketAddr::new(ip, CONTROL_PORT);
            Ok((ip, bind(at).with_context(|| format!("cannot listen for LISP on {at}"))?))
        });
        let (sockets, own) = (sockets.collect::<anyhow::Result<_>>()?, settings.own_mapped());
        let (sender, notes) = mpsc::channel(MAX_NOTES);
        workers.each(Open(own, sender));
        context.fitness.send_modify(|fitness| fitness.own_tunnel_ends = settings.own_bits());
        let xtr = Arc::new(Mutex::new(Xtr::new(settings.clone(), now())));
        let lisp = Self {
            has_begun: false,
            fitness: context.fitness.subscribe(),
            declared,
            xtr,
            sockets,
            notes,
            workers,
        };
        lisp.reconfigure(settings);
        Ok(lisp)
    }

    fn reconfigure(&self, settings: Settings) {
        let eids = settings.eid_prefixes.clone();
        let peers = settings.peers.iter().flat_map(|peer| &peer.rlocs);
        let peers: Vec<_> = peers.map(|rloc| rloc.first()).collect();
        self.workers.each(Configure(eids, peers));
        self.xtr().reconfigure(settings);
    }

    /// At the present time.
    fn xtr(&self) -> MutexGuard<'_, Xtr> {
        let mut xtr = lock(&self.xtr);
        xtr.advance(now());
        xtr
    }

    fn install(&self) {
        if let Some(dead) = self.xtr().dead.take() {
            self.workers.each(SetDead(dead));
        }
        let ways: Arc<[_]> = self.xtr().ways.drain(..).collect();
        let senders: Arc<[_]> = self.xtr().senders.drain(..).collect();
        if !ways.is_empty() || !senders.is_empty() {
            self.workers.each(Install(ways, senders));
        }
    }

    /// Sends what is due, then waits for one thing to happen. It is safe to cancel.
    async fn attend(&mut self) {
        // A change is acknowledged only once it is in force.
        self.install();
        let (datagrams, due_ms) = {
            let mut xtr = lock(&self.xtr);
            (std::mem::take(&mut xtr.datagrams), xtr.next_due_ms())
        };
        for Datagram { local, remote, bytes } in datagrams {
            let socket = self.sockets.iter().find(|(own, _)| *own == local);
            let sent =
                socket.map(|(_, it)| socket2::SockRef::from(it).send_to(&bytes, &remote.into()));
            if let Some(Err(error)) = sent {
                tracing::debug!(%remote, "cannot send a LISP message: {error}");
            }
        }
        tokio::select! {
            datagram = receive(&self.sockets) => {
                self.xtr().receive(&datagram);
            }
            Ok(()) = self.fitness.changed() => {
                let dead = self.fitness.borrow().dead_tunnel_ends;
                dead.into_iter().for_each(|dead| self.xtr().set_dead_rlocs(dead));
            }
            Some(note) = self.notes.recv() => self.xtr().note(note),
            () = sleep(Duration::from_millis(due_ms.saturating_sub(now().ms))) => {}
        }
    }

    fn additions(lisp: Option<&Self>) -> Additions {
        let xtr = lisp.map(|lisp| lisp.xtr.clone());
        let shown = xtr.clone();
        let report = async move || match &shown {
            Some(xtr) => Ok(Json(lock(xtr).report(now()))),
            None => Err(refused("this gateway's configuration has no [lisp] table")),
        };
        let metrics = move |page: &mut Page| {
            let counts = xtr.iter().flat_map(|xtr| lock(xtr).counts());
            for ((name, help, label), counts) in METRICS.into_iter().zip(counts) {
                page.add(
                    name,
                    help,
                    [label],
                    counts.iter().map(|(of, &count)| ([of.as_str()], count)),
                );
            }
        };
        Additions {
            routes: Router::new().route("/v1/lisp", get(report)),
            metrics: Some(Arc::new(metrics)),
        }
    }
}

/// It begins at any socket, so that a flood on one does not shut out the others.
async fn receive(sockets: &[(IpAddr, UdpSocket)]) -> Datagram {
    let mut space = [0; MAX_MESSAGE_LEN];
    poll_fn(|context| {
        let turns = sockets.iter().cycle().skip(fastrand::usize(..sockets.len()));
        for &(local, ref socket) in turns.take(sockets.len()) {
            let mut buffer = ReadBuf::new(&mut space);
            match socket.poll_recv_from(context, &mut buffer) {
                Poll::Ready(Ok(remote)) => {
                    return Poll::Ready(Datagram { local, remote, bytes: buffer.filled().into() });
                }
                Poll::Ready(Err(_)) => context.waker().wake_by_ref(),
                Poll::Pending => {}
            }
        }
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    #[test]
    fn its_part_of_a_hand_over_is_read() {
        segue_forwarder::handover::assert_reads::<super::SavedState>(
            r#"{"clients":[["10.0.0.1","203.0.113.9",{"eid":"10.9.0.1","until_ms":1,"told_until_ms":2}]],
              "cache":[{"renew_ms":1,"until_ms":2,"deaf_until_ms":3,"mapping":{"prefix":"10.9.0.0/16","ttl_minutes":5,"action":"None",
                "rlocs":[{"address":"203.0.113.9","priority":1,"weight":100}]}}]}"#,
        );
    }
}
