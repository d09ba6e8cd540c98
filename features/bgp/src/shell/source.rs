//! The source's part in a graft: copy the routes, freeze the connection, and learn whether the
//! target has taken it. The connection stays whole here until then.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use segue_api::{GraftFigures, Invitation, Mac, Mode, MoveId, Progress};
use segue_forwarder::kernel::tcp::TcpState;
use segue_transport::Rendezvous;

use super::{
    channel::{Channel, FORMAT, Item, Note},
    link::Gate,
    ready::Ready,
    sockets,
    target::{COPY_TIMEOUT, LEASE, SETTLE_TIMEOUT},
    transport::Transport,
};
use crate::{
    api::GraftState,
    speaker::{Negotiated, PeerState, Speaker},
    wire::CeaseError,
};

/// No more routes are written while this much waits to be sent.
const BACKLOG: usize = 256 << 10;
/// The connection is frozen once no more than this was sent while the target caught up.
const CLOSE_BEHIND: u64 = 16 << 10;
const MAX_ROUNDS: u32 = 50;
/// For internal peers that are not gateways to read the target's UPDATEs.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Stage {
    Copying,
    /// A mark has been sent after so many bytes.
    Marked(u64),
    Frozen,
    Exported,
    /// Until the deadline.
    Settled,
}

pub struct Source {
    pub id: MoveId,
    pub channel: Option<Channel>,
    stage: Stage,
    /// When the stage began, or copying last got on.
    since: Instant,
    rounds: u32,
    negotiated: Option<Negotiated>,
    figures: GraftFigures,
}

impl Source {
    pub fn begin(
        id: MoveId,
        (to, mode): (Invitation, Mode),
        transport: &mut Transport,
        speaker: &mut Speaker,
        now: Instant,
    ) -> anyhow::Result<Self> {
        let address = to.address.into();
        let socket = sockets::stream(address).and_then(|socket| sockets::connect(socket, address));
        let mut channel =
            Channel::new(socket.context("cannot reach the target")?, Rendezvous(to).source()?);
        let router_id = speaker.local().router_id;
        channel.say(&Note::Hello { format: FORMAT, router_id });
        let link = transport.link.as_mut().filter(|link| link.gate() == Gate::Open);
        link.context("the session has not got its addresses yet; `segue show bgp` may say why")?
            .announce();
        if mode != Mode::ZeroLoss {
            speaker.shut_down(
                transport.id,
                |value| CeaseError::AdministrativeShutdown { value },
                now,
            );
            speaker.freeze(transport.id);
        }
        speaker.begin_copy(transport.id);
        let (rounds, negotiated, figures) = Default::default();
        Ok(Self {
            id,
            channel: Some(channel),
            stage: Stage::Copying,
            since: now,
            rounds,
            negotiated,
            figures,
        })
    }

    /// The target cannot have the session yet.
    pub fn can_be_cancelled(&self) -> bool {
        matches!(self.stage, Stage::Copying | Stage::Marked(_))
    }

    pub fn is_busy(&self) -> bool {
        matches!(self.stage, Stage::Copying)
            && self.channel.as_ref().is_some_and(|it| it.output.is_empty())
    }

    /// Goes on with the session here.
    pub fn give_up(self, transport: &mut Transport, speaker: &mut Speaker) {
        speaker.end_copy(transport.id);
        speaker.thaw(transport.id);
        if let Some(link) = &mut transport.link {
            link.announce();
            link.set_gate(Gate::Open);
        }
    }

    /// `own` is the outside interface's MAC. An error means that the target does not have the session.
    pub fn advance(
        &mut self,
        transport: &mut Transport,
        speaker: &mut Speaker,
        (ready, own): (&Ready, Mac),
    ) -> anyhow::Result<GraftState> {
        self.channel.iter_mut().for_each(|channel| channel.fill(ready));
        while let Some(item) = self.channel.as_mut().and_then(|channel| channel.next().transpose())
        {
            match (self.stage, item) {
                (Stage::Exported | Stage::Settled, _) => self.settle(),
                (_, Err(error)) => return Err(error.context("the target went away")),
                (_, Ok(Item::Note(Note::Refused(why)))) => bail!(why),
                (Stage::Marked(at), Ok(Item::Note(Note::Ready))) => {
                    let behind =
                        self.channel.as_ref().map_or(0, |it| it.sent + it.output.len() as u64 - at);
                    self.rounds += 1;
                    if behind <= CLOSE_BEHIND || self.rounds == MAX_ROUNDS {
                        self.freeze(transport, speaker)?;
                    } else {
                        self.enter(Stage::Copying);
                    }
                }
                (Stage::Frozen, Ok(Item::Note(Note::Taken))) => self.leave(transport, speaker, own),
                _ => bail!("the target is not understood"),
            }
        }

        // Not until now: this thread may have stalled while the answer came.
        let waited = ready.as_of.saturating_duration_since(self.since);
        match self.stage {
            Stage::Copying | Stage::Marked(_) => {
                ensure!(waited < COPY_TIMEOUT, "the target does not answer");
                self.copy(transport, speaker);
            }
            // By now the target has taken the session or never will. If it has, it keeps saying so on
            // the segment.
            Stage::Frozen if waited > 2 * LEASE => {
                let heard = transport.link.as_ref().and_then(|link| link.twin_heard);
                ensure!(
                    heard.is_some_and(|at| at + LEASE > ready.as_of),
                    "the target does not answer"
                );
                self.leave(transport, speaker, own);
            }
            Stage::Exported if waited > SETTLE_TIMEOUT => self.settle(),
            _ => self.channel.iter_mut().for_each(Channel::flush),
        }
        Ok(self.state(transport, speaker))
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.since) = (stage, Instant::now());
    }

    fn settle(&mut self) {
        self.enter(Stage::Settled);
        self.channel = None;
    }

    fn state(&self, transport: &Transport, speaker: &Speaker) -> GraftState {
        if speaker.peer_state(transport.id) == PeerState::Exported {
            let is_over = !speaker.has_other_routers() || self.since.elapsed() > GRACE;
            let packets = transport.link.as_ref().map(|link| link.packets).unwrap_or_default();
            let settled = matches!(self.stage, Stage::Settled) && is_over;
            return GraftState::Left { figures: self.figures, packets, settled };
        }
        let ((copied, all), sent) =
            (speaker.copied(transport.id), self.channel.as_ref().map_or(0, |it| it.sent));
        let remaining_bytes = all.saturating_sub(copied) * sent.max(1) / copied.max(1);
        GraftState::Sending(Progress { remaining_bytes, total_bytes: sent + remaining_bytes })
    }

    fn copy(&mut self, transport: &mut Transport, speaker: &mut Speaker) {
        let Some(channel) = &mut self.channel else { return };
        let (before, negotiated) = (channel.sent, speaker.negotiated(transport.id).cloned());
        if self.negotiated != negotiated {
            channel.say(&Note::Negotiated(negotiated.clone()));
            self.negotiated = negotiated;
        }
        let more =
            channel.output.len() >= BACKLOG || speaker.copy(transport.id, &mut channel.output);
        channel.flush();
        match self.stage {
            Stage::Copying if !more => {
                // The target must hear this, which shows that it is on the same segment.
                transport.link.iter_mut().for_each(|link| link.announce());
                channel.say(&Note::Mark);
                let at = channel.sent + channel.output.len() as u64;
                self.enter(Stage::Marked(at));
            }
            Stage::Copying if channel.sent > before => self.enter(Stage::Copying),
            _ => {}
        }
    }

    fn freeze(&mut self, transport: &mut Transport, speaker: &mut Speaker) -> anyhow::Result<()> {
        let Some(channel) = &mut self.channel else { return Ok(()) };
        while speaker.copy(transport.id, &mut channel.output) {}
        transport.let_out(speaker, Instant::now());
        (self.stage, self.since) = (Stage::Frozen, Instant::now());
        transport.link.iter_mut().for_each(|link| link.set_gate(Gate::Shut));
        let frozen = speaker.freeze(transport.id);
        let mut connection = None;
        if let Some((frozen, [input, output])) = frozen {
            let socket = transport.sockets[frozen.side as usize].as_ref();
            let (tcp, queues) = TcpState::read(socket.context("the socket is gone")?)
                .context("cannot read the TCP connection")?;
            channel.write_bytes(&[input, queues.unread].concat());
            channel.write_bytes(&queues.unacknowledged);
            channel.write_bytes(&[queues.unsent, output].concat());
            connection = Some((frozen, tcp));
        }
        self.figures.ownerless_us = connection.as_ref().map(|_| 0);
        channel.say(&Note::Take(connection));
        Ok(())
    }

    fn leave(&mut self, transport: &mut Transport, speaker: &mut Speaker, own: Mac) {
        self.figures = GraftFigures {
            routes: speaker.copied(transport.id).1,
            bytes: self.channel.as_ref().map_or(0, |channel| channel.sent),
            ownerless_us: self
                .figures
                .ownerless_us
                .map(|_| self.since.elapsed().as_micros() as u64),
        };
        self.enter(Stage::Exported);
        transport.link.iter_mut().for_each(|link| link.set_gate(Gate::Relaying(own)));
        transport.abandon();
        speaker.export_session(transport.id);
        tracing::info!(move_id = self.id.0, session = %speaker.settings(transport.id).name, "graft: it has left");
    }
}
