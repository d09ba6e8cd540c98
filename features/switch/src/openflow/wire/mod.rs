//! OpenFlow's messages (section 7), as a switch reads and writes them.

mod fault;
pub(crate) mod reply;
mod request;

pub use self::{
    fault::Fault,
    request::{Command, FlowMod, Request, Selection},
};

pub const VERSION: u8 = 4;
pub const HEADER_LEN: usize = 8;

/// The types of messages.
pub mod kind {
    pub const HELLO: u8 = 0;
    pub const ERROR: u8 = 1;
    pub const ECHO_REQUEST: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const EXPERIMENTER: u8 = 4;
    pub const FEATURES_REQUEST: u8 = 5;
    pub const FEATURES_REPLY: u8 = 6;
    pub const GET_CONFIG_REQUEST: u8 = 7;
    pub const GET_CONFIG_REPLY: u8 = 8;
    pub const SET_CONFIG: u8 = 9;
    pub const PACKET_IN: u8 = 10;
    pub const FLOW_REMOVED: u8 = 11;
    pub const PORT_STATUS: u8 = 12;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
}

/// The types of multipart messages.
pub mod part {
    pub const DESCRIPTION: u16 = 0;
    pub const FLOWS: u16 = 1;
    pub const AGGREGATE: u16 = 2;
    pub const PORT_COUNTS: u16 = 4;
    pub const TABLE_FEATURES: u16 = 12;
    pub const PORTS: u16 = 13;
    pub const EXPERIMENTER: u16 = 0xffff;
}

/// No frame is ever kept in a buffer.
const NO_BUFFER: u32 = u32::MAX;

/// Appends integers in network order.
macro_rules! put {
    ($out:expr; $($value:expr),+) => { $($out.extend($value.to_be_bytes());)+ };
}
pub(crate) use put;

/// The length of the message that begins with `header`. None if the stream has lost its framing.
pub fn length(header: &[u8; HEADER_LEN]) -> Option<usize> {
    Some(u16::from_be_bytes([header[2], header[3]]).into()).filter(|&len| len >= HEADER_LEN)
}

/// `body` is at most 65,527 bytes long.
pub fn message(kind: u8, xid: u32, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(HEADER_LEN + body.len());
    put!(out; VERSION, kind, (HEADER_LEN + body.len()) as u16, xid);
    out.extend(body);
    out
}

/// Takes bytes off the front of a slice. Running out is the fault that it was made with.
pub struct Reader<'a> {
    bytes: &'a [u8],
    short: Fault,
}

macro_rules! integers {
    ($($kind:ident),+) => {$(
        pub fn $kind(&mut self) -> Result<$kind, Fault> {
            let (first, rest) = self.bytes.split_first_chunk().ok_or(self.short)?;
            self.bytes = rest;
            Ok($kind::from_be_bytes(*first))
        }
    )+};
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], short: Fault) -> Self {
        Self { bytes, short }
    }

    integers!(u8, u16, u32, u64);

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Fault> {
        self.bytes.split_off(..len).ok_or(self.short)
    }

    pub fn skip(&mut self, len: usize) -> Result<&mut Self, Fault> {
        self.take(len).map(|_| self)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.bytes)
    }
}
