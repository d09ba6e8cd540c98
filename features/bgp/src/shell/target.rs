//! The target's part in a graft. It has the routes in force before it asks for the connection, so
//! taking that is the last step, and a failure at any earlier one is unseen by the peer.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use segue_api::{Invitation, MoveId};
use segue_forwarder::kernel::tcp::TcpState;
use segue_transport::Rendezvous;
use socket2::Socket;

use super::{
    channel::{Channel, FORMAT, Item, Note},
    link::Gate,
    ready::{Interests, Ready},
    sockets,
    transport::Transport,
};
use crate::{
    api::GraftState,
    speaker::{Frozen, Speaker},
};

/// The target takes the session only within this long of saying that it is ready. The source waits
/// twice as long, so the two never both go on.
pub const LEASE: Duration = Duration::from_millis(500);
/// For the other end, while the routes are copied.
pub const COPY_TIMEOUT: Duration = Duration::from_secs(20);
/// For the internal peers to have the routes from the target.
pub const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Between announcements of the MAC, which go on until the source has certainly stopped listening.
const ANNOUNCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Greeting,
    Copying,
    Marked,
    Ready,
    Arrived,
}

pub struct Target {
    pub id: MoveId,
    pub invitation: Invitation,
    listener: Option<Socket>,
    /// The connections that may yet turn out to be the source's, oldest first.
    callers: Vec<Channel>,
    channel: Option<Channel>,
    stage: Stage,
    /// The source sends another after a round in which much changed.
    marks: u64,
    since: Instant,
    heard: Instant,
    announced: Instant,
    source: Option<Ipv4Addr>,
    bytes: Vec<Vec<u8>>,
}

impl Target {
    pub fn begin(id: MoveId, address: Ipv6Addr, now: Instant) -> anyhow::Result<Self> {
        let anywhere = SocketAddr::from((address, 0));
        let listener = sockets::stream(anywhere)?;
        listener
            .bind(&anywhere.into())
            .and_then(|()| listener.listen(8))
            .context("cannot listen")?;
        let port = listener.local_addr()?.as_socket().map_or(0, |it| it.port());
        let target = Self {
            id,
            invitation: Invitation::new(address, port)?,
            listener: Some(listener),
            callers: Vec::new(),
            channel: None,
            stage: Stage::Greeting,
            marks: 0,
            since: now,
            heard: now,
            announced: now,
            source: None,
            bytes: Vec::new(),
        };
        target.log("the session is configured");
        Ok(target)
    }

    fn log(&self, step: &str) {
        tracing::info!(move_id = self.id.0, "graft: {step}");
    }

    pub fn has_arrived(&self) -> bool {
        self.stage == Stage::Arrived
    }

    /// Nothing is left to do for the source.
    pub fn is_done(&self) -> bool {
        self.has_arrived() && self.channel.is_none() && self.since.elapsed() > 3 * LEASE
    }

    pub fn register<'a>(&'a self, interests: &mut Interests<'a>) {
        self.listener.iter().for_each(|listener| interests.read(listener));
        self.channel.iter().chain(&self.callers).for_each(|channel| channel.register(interests));
    }

    pub fn refuse(mut self, why: &str) {
        self.channel.iter_mut().for_each(|channel| channel.say(&Note::Refused(why.into())));
    }

    /// An error means that the session has not been taken.
    pub fn advance(
        &mut self,
        transport: &mut Transport,
        speaker: &mut Speaker,
        ready: &Ready,
    ) -> anyhow::Result<GraftState> {
        self.channel.iter_mut().for_each(|channel| channel.fill(ready));
        self.greet(ready)?;
        while let Some(item) = self.channel.as_mut().and_then(|channel| channel.next().transpose())
        {
            self.heard = Instant::now();
            match self.stage {
                Stage::Arrived => self.channel = None,
                _ => self.take(item.context("the source went away")?, transport, speaker)?,
            }
        }
        if self.has_arrived() {
            self.settle(transport, speaker);
            return Ok(GraftState::Arrived);
        }
        ensure!(
            self.stage == Stage::Greeting || self.heard.elapsed() < COPY_TIMEOUT,
            "the source has fallen silent"
        );
        if self.stage == Stage::Marked {
            let is_beside = transport.link.as_ref().is_some_and(|link| link.twin_heard.is_some());
            ensure!(
                is_beside || self.since.elapsed() < 2 * LEASE,
                "the two gateways' outside interfaces are not on one segment"
            );
            if is_beside && speaker.is_installed() {
                if self.marks == 1 {
                    self.log("the routes are in force");
                }
                self.enter(Stage::Ready);
                self.channel.iter_mut().for_each(|channel| channel.say(&Note::Ready));
            }
        }
        Ok(GraftState::Invited(self.invitation))
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.since) = (stage, Instant::now());
    }

    /// Only the source gets through TLS, and so can say anything.
    fn greet(&mut self, ready: &Ready) -> anyhow::Result<()> {
        for mut caller in std::mem::take(&mut self.callers) {
            caller.fill(ready);
            match caller.next() {
                Ok(Some(Item::Note(Note::Hello { format, router_id }))) => {
                    ensure!(
                        format == FORMAT,
                        "the source writes format {format}; upgrade this gateway"
                    );
                    (self.listener, self.channel, self.source) =
                        (None, Some(caller), Some(router_id));
                    self.callers.clear();
                    self.enter(Stage::Copying);
                    self.heard = self.since;
                    self.log("the source has connected");
                    return Ok(());
                }
                Ok(None) => self.callers.push(caller),
                _ => {}
            }
        }
        let listener = self.listener.as_ref().filter(|listener| ready.has(*listener));
        if let Some((socket, _)) = listener.and_then(sockets::accept) {
            self.callers.push(Channel::new(socket, Rendezvous(self.invitation).target()?));
            self.callers.drain(..self.callers.len().saturating_sub(Rendezvous::MAX_CALLERS));
        }
        Ok(())
    }

    fn take(
        &mut self,
        item: Item,
        transport: &mut Transport,
        speaker: &mut Speaker,
    ) -> anyhow::Result<()> {
        match (self.stage, item) {
            (_, Item::Routes(rib, update)) => speaker.mirror(transport.id, rib, update),
            (_, Item::Note(Note::Negotiated(negotiated))) => {
                speaker.set_negotiated(transport.id, negotiated)
            }
            (_, Item::Note(Note::Mark)) => {
                self.enter(Stage::Marked);
                self.marks += 1;
                if self.marks == 1 {
                    self.log("the routes have been copied");
                }
            }
            (Stage::Ready, Item::Bytes(bytes)) if self.bytes.len() < 3 => self.bytes.push(bytes),
            (Stage::Ready, Item::Note(Note::Take(connection))) => {
                self.take_over(connection, transport, speaker)?
            }
            _ => bail!("the source is not understood"),
        }
        Ok(())
    }

    fn take_over(
        &mut self,
        connection: Option<(Frozen, TcpState)>,
        transport: &mut Transport,
        speaker: &mut Speaker,
    ) -> anyhow::Result<()> {
        let link = transport.link.as_mut().context("the session has no device")?;
        let mut restored = None;
        self.log("the connection has come");
        if let Some((frozen, tcp)) = connection {
            let bytes = <[_; 3]>::try_from(std::mem::take(&mut self.bytes));
            let [input, unacknowledged, output] = bytes.ok().context("the queues are missing")?;
            let socket = sockets::of_session(speaker.settings(transport.id), Some(&link.tap))?;
            tcp.restore(&socket, &unacknowledged).context("cannot restore the TCP connection")?;
            transport.sockets[frozen.side as usize] = Some(socket);
            restored = Some((frozen, [input, output]));
        }
        self.log("the connection is restored");
        let require_lease =
            || (self.since.elapsed() < LEASE).then_some(()).context("the target was too slow");
        require_lease()?;
        link.set_gate(Gate::Shut);
        link.announce();
        self.log("the address is announced");
        require_lease()?;

        self.channel.iter_mut().for_each(|channel| channel.say(&Note::Taken));
        link.set_gate(Gate::Open);
        link.let_out();
        self.enter(Stage::Arrived);
        speaker.activate(transport.id, restored, self.source, self.since);
        self.log("the session has arrived");
        Ok(())
    }

    fn settle(&mut self, transport: &mut Transport, speaker: &Speaker) {
        if self.announced.elapsed() >= ANNOUNCE && self.since.elapsed() < 3 * LEASE {
            self.announced = Instant::now();
            transport.link.iter_mut().for_each(|link| link.announce());
        }
        if speaker.is_settled(transport.id) || self.since.elapsed() > SETTLE_TIMEOUT {
            self.channel.take().into_iter().for_each(|mut channel| channel.say(&Note::Settled));
        }
    }
}
