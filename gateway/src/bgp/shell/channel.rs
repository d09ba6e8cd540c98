//! The connection between the two ends of a graft, across the fabric: MRT records of routes, and
//! between them private records that hold a [`Note`] as JSON, or raw bytes.

use std::{io, net::Ipv4Addr};

use segue_forwarder::kernel::tcp::TcpState;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{
    ready::{Interests, Ready},
    sockets,
};
use crate::bgp::{
    speaker::{Frozen, Terms},
    wire::{
        Update,
        mrt::{self, Record, Rib},
    },
};

/// A target must go on reading older ones.
pub const FORMAT: u32 = 1;
const NOTE: u16 = 0;
const BYTES: u16 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Note {
    /// The source's first.
    Hello {
        format: u32,
        token: [u8; 16],
        router_id: Ipv4Addr,
    },
    Terms(Option<Terms>),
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
    input: Vec<u8>,
    used: usize,
    pub output: Vec<u8>,
    pub sent: u64,
    /// It counts once all that came before it has been read.
    failure: Option<io::Error>,
}

impl Channel {
    pub fn new(socket: Socket) -> Self {
        let (input, used, output, sent, failure) = Default::default();
        Self { socket, input, used, output, sent, failure }
    }

    pub fn register<'a>(&'a self, interests: &mut Interests<'a>) {
        interests.read(&self.socket);
        if !self.output.is_empty() {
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
        match sockets::send(&self.socket, &mut self.output) {
            Ok(len) => self.sent += len as u64,
            // Reading shows it too, after whatever the other end said before.
            Err(_) => self.output.clear(),
        }
    }

    pub fn fill(&mut self, ready: &Ready) {
        if ready.has(&self.socket) {
            self.input.drain(..std::mem::take(&mut self.used));
            self.failure = sockets::receive(&self.socket, &mut self.input).err();
        }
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
