//! Keeping the sessions through an upgrade.
//!
//! The successor asks for the RIBs in rounds, in the records of a graft, while the old process goes on
//! with the sessions. Once the successor forwards, it asks for the last round, which has the sockets and
//! devices themselves. So an upgrade that fails has not touched a session.

use std::{
    os::unix::net::UnixStream,
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use segue_forwarder::{
    handover::{Blob, Channel, Fd},
    kernel::Tap,
};
use serde::{Deserialize, Serialize};

use super::{
    Shell,
    link::{Gate, Link},
    ready::Ready,
};
use crate::{
    api::Session,
    speaker::{Frozen, Local, Negotiated, PeerState},
    wire::mrt::Record,
};

/// Of one session in one round.
const ROUND_BYTES: usize = 64 << 10;
/// The old process serves no peer while it waits for its successor.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_millis(500);
const PREDECESSOR_TIMEOUT: Duration = Duration::from_secs(5);
/// Between rounds, once there is little to copy.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Serialize, Deserialize)]
pub struct SavedState {
    local: Local,
    /// By name. Each round has an entry for each.
    sessions: Vec<Session>,
    channel: Fd,
    bfd: Option<[Fd; 2]>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    negotiated: Option<Negotiated>,
    records: Blob,
    more: bool,
    tap: Option<Tap>,
    /// With the bytes that have been read, and those that are to be sent.
    connection: Option<(Frozen, [Blob; 2], Fd)>,
}

/// The old process.
impl Shell {
    pub fn save(&mut self) -> anyhow::Result<SavedState> {
        let (near, far) = UnixStream::pair()?;
        self.successor = Some(Channel::new(near, SUCCESSOR_TIMEOUT)?);
        let ids: Vec<_> = self.sessions.values().map(|session| session.transport.id).collect();
        ids.iter().for_each(|&id| self.speaker.begin_copy(id));
        let sessions = ids.iter().map(|&id| self.speaker.settings(id).clone()).collect();
        let (local, bfd) = (self.speaker.local().clone(), self.bfd.sockets.clone());
        Ok(SavedState { local, sessions, channel: Fd::new(far), bfd })
    }

    pub fn dismiss_successor(&mut self) {
        if self.successor.take().is_some() {
            self.sessions.values().for_each(|session| self.speaker.end_copy(session.transport.id));
        }
    }

    pub(super) fn serve_heir(&mut self, ready: &Ready) {
        let Some(channel) = self.successor.as_ref().filter(|successor| ready.has(*successor))
        else {
            return;
        };
        let Ok(is_last) = channel.receive::<bool>() else { return self.dismiss_successor() };
        let mut round = Vec::new();
        for transport in self.sessions.values_mut().map(|session| &mut session.transport) {
            let frozen = is_last.then(|| self.speaker.freeze(transport.id)).flatten();
            let (mut records, mut more) = (Vec::new(), true);
            while more && (is_last || records.len() < ROUND_BYTES) {
                more = self.speaker.copy(transport.id, &mut records);
            }
            round.push(Entry {
                negotiated: self.speaker.negotiated(transport.id).cloned(),
                records: Blob(Arc::new(records)),
                more,
                tap: transport
                    .link
                    .as_ref()
                    .filter(|link| is_last && link.gate() == Gate::Open)
                    .map(|link| link.tap.clone()),
                connection: frozen.and_then(|(frozen, bytes)| {
                    let socket = Fd::new(transport.sockets[frozen.side as usize].take()?);
                    Some((frozen, bytes.map(|bytes| Blob(Arc::new(bytes))), socket))
                }),
            });
        }
        self.is_stopped |= is_last;
        if channel.send(&round).is_err() {
            self.dismiss_successor();
        }
    }
}

/// The successor.
impl Shell {
    /// Says on `ready` when the workers have the routes, and of any failure. Takes the sessions over at `go`.
    pub fn restore(
        &mut self,
        saved: SavedState,
        ready: &Sender<anyhow::Result<()>>,
        go: &Receiver<()>,
    ) {
        if let Err(error) = self.follow(saved, ready, go) {
            let error = error.context("cannot take the BGP sessions over");
            tracing::warn!("{error:#}");
            let _ = ready.send(Err(error));
            // They are started afresh.
            for (_, session) in std::mem::take(&mut self.sessions) {
                self.speaker.remove(session.transport.id);
            }
        }
    }

    fn follow(
        &mut self,
        saved: SavedState,
        ready: &Sender<anyhow::Result<()>>,
        go: &Receiver<()>,
    ) -> anyhow::Result<()> {
        let channel = Channel::new(saved.channel.open()?, PREDECESSOR_TIMEOUT)?;
        self.speaker.set_local(saved.local);
        self.bfd.sockets = saved.bfd;
        for session in saved.sessions {
            let transport =
                super::Transport::new(self.speaker.add(session.clone(), PeerState::Inactive));
            self.sessions.insert(session.name, super::Running { transport, graft: None });
        }
        self.take_frames();
        self.look_at_the_kernel();
        let (mut is_last, mut is_ready) = (false, false);
        loop {
            channel.send(&is_last)?;
            let round: Vec<Entry> = channel.receive()?;
            anyhow::ensure!(round.len() == self.sessions.len(), "the sessions have changed");
            let more = round.iter().any(|entry| entry.more);
            self.take_round(round, is_last)?;
            if is_last {
                return Ok(());
            }
            while self.install() {}
            if !more && !std::mem::replace(&mut is_ready, true) {
                let _ = ready.send(Ok(()));
            }
            is_last = match go.recv_timeout(if more { Duration::ZERO } else { PAUSE }) {
                Err(RecvTimeoutError::Disconnected) => anyhow::bail!("the upgrade has failed"),
                outcome => outcome.is_ok(),
            };
        }
    }

    fn take_round(&mut self, round: Vec<Entry>, is_last: bool) -> anyhow::Result<()> {
        for (session, entry) in self.sessions.values_mut().zip(round) {
            let (transport, mut rest) = (&mut session.transport, &entry.records.0[..]);
            self.speaker.set_negotiated(transport.id, entry.negotiated);
            while let Some((Record::Routes(rib, update), len)) = Record::first(rest)? {
                self.speaker.mirror(transport.id, rib, update);
                rest = &rest[len..];
            }
            let settings = self.speaker.settings(transport.id);
            let link = |(tap, mac)| Link::new(tap, mac, settings.addresses(), Gate::Open);
            transport.link = entry.tap.zip(settings.mac()).map(link);
            let mut connection = None;
            if let Some((frozen, bytes, socket)) = entry.connection {
                transport.sockets[frozen.side as usize] = Some(socket.open()?);
                connection = Some((frozen, bytes.map(|bytes| bytes.0.to_vec())));
            }
            if is_last {
                self.speaker.activate(transport.id, connection, None, Instant::now());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use segue_forwarder::handover::assert_reads;

    use super::{super::channel::Note, Entry};

    #[test]
    fn the_format_of_a_session_is_read_in_an_upgrade_and_in_a_graft() {
        let negotiated = r#"{"peer_id":"192.0.2.2","hold_time":9,"families":[true,false],"wide":true,"refresh":true,"gateway":null,"since_us":5}"#;
        let frozen = r#"{"side":"We","negotiated":NEGOTIATED,"replay":[false,true]}"#;
        let whole =
            |sample: &str| sample.replace("FROZEN", frozen).replace("NEGOTIATED", negotiated);
        assert_reads::<Entry>(&whole(
            r#"{"negotiated":NEGOTIATED,"records":0,"more":false,"tap":{"name":"t","device":0,"wire":1,"beside":3},"connection":[FROZEN,[1,2],2]}"#,
        ));
        assert_reads::<Vec<Note>>(&whole(
            r#"[{"hello":{"format":2,"router_id":"192.0.2.1"}},
            {"negotiated":NEGOTIATED},"mark","ready","taken","settled",{"refused":"why"},
            {"take":[FROZEN,{"local":"192.0.2.1:179","peer":"192.0.2.2:4000","first_unacknowledged":1,"next_expected":2,
              "options":[[2,1460]],"timestamp":3,"window":[1,2,3,4,5]}]}]"#,
        ));
    }
}
