//! MRT records (RFC 6396). A session's two RIBs are written as the UPDATEs that would lead to them, so
//! a later change is one more record.

use std::net::IpAddr;

use anyhow::Context;
use netgauze_parse_utils::reader::SliceReader;

use super::{Dialect, HEADER_LEN, Update};
use crate::api::Session;

const BGP4MP: u16 = 16;
/// BGP4MP_MESSAGE_AS4 and BGP4MP_MESSAGE_AS4_LOCAL.
const SUBTYPES: [u16; 2] = [4, 7];
/// The type NULL, which no dump has. The ends of a graft put their own words in it.
const PRIVATE: u16 = 0;
const MAX_RECORD: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rib {
    In,
    Out,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Record<'a> {
    Routes(Rib, Update),
    /// With its subtype.
    Private(u16, &'a [u8]),
}

impl<'a> Record<'a> {
    /// The first record and its length, once all of it is there.
    pub fn first(bytes: &'a [u8]) -> anyhow::Result<Option<(Self, usize)>> {
        let Ok(mut header) = SliceReader::new(bytes).take_slice(12) else { return Ok(None) };
        let _time = header.read_u32_be()?;
        let (kind, subtype) = (header.read_u16_be()?, header.read_u16_be()?);
        let len = header.read_u32_be()? as usize;
        anyhow::ensure!(len <= MAX_RECORD, "an MRT record has {len} bytes");
        let Some(body) = bytes.get(12..12 + len) else { return Ok(None) };
        let rib = [Rib::In, Rib::Out].into_iter().find(|&rib| SUBTYPES[rib as usize] == subtype);
        let record = match (kind, rib) {
            (PRIVATE, _) => Self::Private(subtype, body),
            (BGP4MP, Some(rib)) => {
                let mut body = SliceReader::new(body);
                let [.., family] = body.read_array::<12>()?;
                body.read_bytes(HEADER_LEN + if family == 1 { 8 } else { 32 })?;
                let update = Update::read(body.as_slice(), Dialect::FULL).ok();
                let whole = update.filter(|update| update.damage.is_none());
                Self::Routes(rib, whole.context("an MRT record is damaged")?)
            }
            _ => anyhow::bail!("MRT type {kind}/{subtype} is not expected"),
        };
        Ok(Some((record, 12 + len)))
    }
}

fn write(time: u32, [kind, subtype]: [u16; 2], parts: &[&[u8]], output: &mut Vec<u8>) {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let words = [time, u32::from(kind) << 16 | u32::from(subtype), len as u32];
    output.extend(words.map(u32::to_be_bytes).as_flattened());
    parts.iter().for_each(|part| output.extend_from_slice(part));
}

pub fn write_private(subtype: u16, body: &[u8], output: &mut Vec<u8>) {
    write(0, [PRIVATE, subtype], &[body], output);
}

/// Puts one session's UPDATEs in records.
pub struct Writer {
    time: u32,
    ends: Vec<u8>,
}

impl Writer {
    /// `time` is in seconds since 1970.
    pub fn new(session: &Session, time: u32) -> Self {
        let octets = |address: &IpAddr| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let peer = octets(&session.peer);
        let own = session.addresses().iter().map(octets).find(|own| own.len() == peer.len());
        let family = if session.peer.is_ipv4() { 1 } else { 2 };
        let numbers = [session.peer_asn, session.asn, family].map(u32::to_be_bytes);
        let own = own.unwrap_or(vec![0; peer.len()]);
        Self { time, ends: [numbers.as_flattened(), &peer, &own].concat() }
    }

    pub fn write(&self, rib: Rib, update: &[u8], output: &mut Vec<u8>) {
        write(self.time, [BGP4MP, SUBTYPES[rib as usize]], &[&self.ends, update], output);
    }
}
