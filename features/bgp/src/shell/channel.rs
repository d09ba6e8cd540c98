//! The connection between the two ends of a graft, across the fabric and within TLS: MRT records of routes, and
//! between them private records that hold a [`Note`] as JSON, or raw bytes.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::Ipv4Addr,
};

use segue_forwarder::kernel::tcp::TcpState;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio_rustls::rustls::Connection;

use super::{
    ready::{Interests, Ready},
    sockets,
};
use crate::{
    speaker::{Frozen, Negotiated},
    wire::{
        Update,
        mrt::{self, Record, Rib},
    },
};

/// A target must go on reading older ones.
pub const FORMAT: u32 = 2;
const NOTE: u16 = 0;
const BYTES: u16 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Note {
    /// The source's first.
    Hello {
        format: u32,
        router_id: Ipv4Addr,
    },
    Negotiated(Option<Negotiated>),
    /// All routes so far have been sent. The target answers `Ready` when it has them in force.
    Mark,
    Ready,
    /// If there is a connection, three records of bytes have come before this: those that have not
    /// been read, those that have not been acknowledged, and those that have not been sent.
    Take(Option<(Frozen, TcpState)>),
    /// The target has the session. Until it has written this, it lets no TCP segment in or out.
    Taken,
    /// The source may drop the session's routes.
    Settled,
    /// The target has not taken the session, and will not.
    Refused(String),
}

pub enum Item {
    Routes(Rib, Update),
    Note(Note),
    Bytes(Vec<u8>),
}

pub struct Channel {
    socket: Socket,
    tls: Connection,
    /// What TLS has made of `output`, and the socket has yet to take.
    sealed: Vec<u8>,
    input: Vec<u8>,
    used: usize,
    pub output: Vec<u8>,
    pub sent: u64,
    /// It counts once all that came before it has been read.
    failure: Option<io::Error>,
}

impl Channel {
    pub fn new(socket: Socket, tls: Connection) -> Self {
        let (sealed, input, used, output, sent, failure) = Default::default();
        Self { socket, tls, sealed, input, used, output, sent, failure }
    }

    pub fn register<'a>(&'a self, interests: &mut Interests<'a>) {
        interests.read(&self.socket);
        if !self.sealed.is_empty() || (!self.output.is_empty() && !self.tls.is_handshaking()) {
            interests.write(&self.socket);
        }
    }

    pub fn write_bytes(&mut self, bytes: &[u8]) {
        mrt::write_private(BYTES, bytes, &mut self.output);
    }

    pub fn say(&mut self, note: &Note) {
        let text = serde_json::to_vec(note).expect("these types have only text keys");
        mrt::write_private(NOTE, &text, &mut self.output);
        self.flush();
    }

    pub fn flush(&mut self) {
        loop {
            while self.tls.wants_write() && self.tls.write_tls(&mut self.sealed).is_ok() {}
            // Reading shows an error too, after whatever the other end said before.
            if sockets::send(&self.socket, &mut self.sealed).is_err() {
                self.sealed.clear();
                self.output.clear();
            }
            if !self.sealed.is_empty() || self.output.is_empty() || self.tls.is_handshaking() {
                return;
            }
            let Ok(len @ 1..) = self.tls.writer().write(&self.output) else { return };
            self.output.drain(..len);
            self.sent += len as u64;
        }
    }

    pub fn fill(&mut self, ready: &Ready) {
        if ready.has(&self.socket) {
            self.input.drain(..std::mem::take(&mut self.used));
            self.failure = self.receive().err();
            self.flush();
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        let mut bytes = Vec::new();
        sockets::receive(&self.socket, &mut bytes)?;
        let mut rest = &bytes[..];
        while !rest.is_empty() && self.tls.read_tls(&mut rest)? > 0 {
            self.tls.process_new_packets().map_err(io::Error::other)?;
            match self.tls.reader().read_to_end(&mut self.input) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn next(&mut self) -> anyhow::Result<Option<Item>> {
        let Some((record, len)) = Record::first(&self.input[self.used..])? else {
            return self.failure.take().map_or(Ok(None), |error| Err(error.into()));
        };
        self.used += len;
        Ok(Some(match record {
            Record::Routes(rib, update) => Item::Routes(rib, update),
            Record::Private(NOTE, text) => Item::Note(serde_json::from_slice(text)?),
            Record::Private(_, bytes) => Item::Bytes(bytes.to_vec()),
        }))
    }
}
