//! The ports at which a move's destination waits for its source, and lets nobody else in.

use std::{
    io,
    net::{Ipv6Addr, TcpListener},
    path::PathBuf,
    time::Duration,
};

use segue_api::Invitation;
use segue_forwarder::handover::Fd;
use segue_transport::Rendezvous;
use serde::{Deserialize, Serialize};
use tokio::{net::TcpStream, task::JoinSet, time::timeout};

use super::{stream, verdict};

pub const MAX_LINE_BYTES: usize = 4096;
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub type Stream = tokio_rustls::TlsStream<TcpStream>;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Purpose {
    Stream,
    Verdict,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct MoveListener {
    listener: Fd,
    pub invitation: Invitation,
    pub purpose: Purpose,
}

impl MoveListener {
    pub fn open(address: Ipv6Addr, purpose: Purpose) -> io::Result<Self> {
        let listener = TcpListener::bind((address, 0))?;
        listener.set_nonblocking(true)?;
        let invitation = Invitation::new(address, listener.local_addr()?.port())?;
        Ok(Self { listener: Fd::new(listener), invitation, purpose })
    }

    pub async fn attend(self, qmp: PathBuf) -> io::Result<()> {
        let listener = tokio::net::TcpListener::from_std(self.listener.open()?)?;
        let (mut calls, Self { invitation, purpose, .. }) = (JoinSet::new(), self);
        loop {
            let (caller, qmp) = (Rendezvous(invitation).accept(&listener).await?, qmp.clone());
            calls.spawn(timeout(CALL_TIMEOUT, async move {
                match purpose {
                    Purpose::Stream => stream::admit(caller, &qmp, invitation.token).await,
                    Purpose::Verdict => verdict::answer(caller, &qmp).await,
                }
            }));
            while calls.try_join_next().is_some() {}
        }
    }
}
