//! The control messages that an xTR reads and writes (RFC 9301, section 5).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use segue_api::Prefix;

use super::{
    Change, Mapping, Seal,
    change::EXTENSION,
    record::{Malformed, Reader, write_address},
};
use crate::api::CONTROL_PORT;

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const REGISTER: u8 = 3;
const NOTIFY: u8 = 4;
const ENCAPSULATED: u8 = 8;

const PROBE: u8 = 2;
const SOLICITS: u8 = 1;
const SOLICITED: u8 = 0x40;
const PROBE_REPLY: u8 = 8;
const WANTS_NOTIFY: u8 = 1;
const MAX_ITR_RLOCS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub nonce: u64,
    pub is_probe: bool,
    /// It is a Solicit-Map-Request.
    pub solicits: bool,
    /// It was caused by one.
    pub is_solicited: bool,
    pub source_eid: Option<IpAddr>,
    /// Where the reply goes. There is at least one.
    pub rlocs: Vec<IpAddr>,
    pub prefixes: Vec<Prefix>,
    /// The reply's port, if the request came by way of the mapping system.
    pub inner_port: Option<u16>,
}

/// One that has a seal is read without checking it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Reply { nonce: u64, mappings: Vec<Mapping> },
    Notify { nonce: u64, mappings: Vec<Mapping> },
    Change(Change),
}

impl Message {
    /// Bytes after the last record belong to extensions, and are left alone.
    pub fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let header @ [first, .., count] = reader.array::<4>()?;
        Ok(match first >> 4 {
            REQUEST => Self::Request(Request::read(bytes)?),
            REPLY => Self::Reply { nonce: reader.nonce()?, mappings: reader.mappings(count)? },
            NOTIFY => {
                let nonce = reader.nonce()?;
                reader.skip_seal()?;
                Self::Notify { nonce, mappings: reader.mappings(count)? }
            }
            ENCAPSULATED if first & 8 != 0 => return Err(Malformed::Unsupported("LISP-SEC")),
            ENCAPSULATED => {
                let inner = SlicedPacket::from_ip(reader.0).ok().and_then(|it| it.transport);
                let Some(TransportSlice::Udp(udp)) = inner else {
                    return Err(Malformed::Invalid("the inner packet"));
                };
                let inner_port = Some(udp.source_port());
                Self::Request(Request { inner_port, ..Request::read(udp.payload())? })
            }
            EXTENSION => Self::Change(Change::read(header, &mut reader)?),
            _ => return Err(Malformed::Unsupported("this type of message")),
        })
    }

    /// `own` are the sender's addresses, and `probed` the one that a probe came to.
    pub fn reply(
        nonce: u64,
        mappings: &[Mapping],
        own: &[IpAddr],
        probed: Option<IpAddr>,
    ) -> Vec<u8> {
        let first = REPLY << 4 | (PROBE_REPLY * u8::from(probed.is_some()));
        let mut out = [&[first, 0, 0, mappings.len() as u8][..], &nonce.to_be_bytes()].concat();
        mappings.iter().for_each(|mapping| mapping.write(&mut out, own, probed));
        out
    }

    /// It asks for a Map-Notify, and for requests to be forwarded rather than answered.
    pub fn register(nonce: u64, mappings: &[Mapping], own: &[IpAddr], seal: Seal<'_>) -> Vec<u8> {
        let mut body = Vec::new();
        mappings.iter().for_each(|mapping| mapping.write(&mut body, own, None));
        seal.close([REGISTER << 4, 0, WANTS_NOTIFY, mappings.len() as u8], nonce, &body)
    }
}

impl Request {
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let [first, second, rlocs, count] = reader.array()?;
        if first >> 4 != REQUEST {
            return Err(Malformed::Unsupported("this type of inner message"));
        }
        let (nonce, source_eid) = (reader.nonce()?, reader.address()?);
        let rlocs = (0..=rlocs & 0x1f).filter_map(|_| reader.address().transpose());
        let rlocs: Vec<_> = rlocs.collect::<Result<_, _>>()?;
        let prefixes = (0..count).map(|_| reader.array().and_then(|[_, len]| reader.prefix(len)));
        let prefixes: Vec<_> = prefixes.collect::<Result<_, _>>()?;
        if rlocs.is_empty() || prefixes.is_empty() {
            return Err(Malformed::Invalid("a request without a locator or a record"));
        }
        Ok(Self {
            nonce,
            is_probe: first & PROBE != 0,
            solicits: first & SOLICITS != 0,
            is_solicited: second & SOLICITED != 0,
            source_eid,
            rlocs,
            prefixes,
            inner_port: None,
        })
    }

    pub fn write(&self) -> Vec<u8> {
        let rlocs = &self.rlocs[..self.rlocs.len().min(MAX_ITR_RLOCS)];
        let mut out = vec![
            REQUEST << 4 | (PROBE * u8::from(self.is_probe)) | (SOLICITS * u8::from(self.solicits)),
            SOLICITED * u8::from(self.is_solicited),
            rlocs.len().saturating_sub(1) as u8,
            self.prefixes.len() as u8,
        ];
        out.extend(self.nonce.to_be_bytes());
        write_address(&mut out, self.source_eid);
        rlocs.iter().for_each(|&rloc| write_address(&mut out, Some(rloc)));
        for prefix in &self.prefixes {
            out.extend([0, prefix.length()]);
            write_address(&mut out, Some(prefix.first().to_canonical()));
        }
        match (self.inner_port, self.prefixes.first()) {
            (Some(port), Some(prefix)) => {
                self.encapsulate(&out, port, prefix.first().to_canonical())
            }
            _ => out,
        }
    }

    /// The inner header goes from the source EID to the one that is asked for (section 5.8).
    fn encapsulate(&self, request: &[u8], port: u16, to: IpAddr) -> Vec<u8> {
        const HOP_LIMIT: u8 = 64;
        let mut sources = self.source_eid.iter().chain(&self.rlocs).copied();
        let from = sources.find(|it| it.is_ipv4() == to.is_ipv4()).map(segue_api::mapped);
        let from = from.unwrap_or(Ipv6Addr::UNSPECIFIED);
        let header = match to {
            IpAddr::V4(to) => {
                let from = from.to_ipv4_mapped().unwrap_or(Ipv4Addr::UNSPECIFIED);
                PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT)
            }
            IpAddr::V6(to) => PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT),
        };
        let mut out = vec![ENCAPSULATED << 4, 0, 0, 0];
        let written = header.udp(port, CONTROL_PORT).write(&mut out, request);
        written.expect("a request is shorter than a datagram");
        out
    }
}
