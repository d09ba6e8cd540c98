//! Addresses and mapping records, of which control messages are made (RFC 9301, section 5.4).

use std::net::IpAddr;

use ipnet::IpNet;
use segue_api::{Prefix, sites::Rloc};
use serde::{Deserialize, Serialize};

const AFI_IPV4: u16 = 1;
const AFI_IPV6: u16 = 2;
/// The canonical address format (RFC 8060), which has a length and so can be skipped.
const AFI_LCAF: u16 = 16387;
const AUTHORITATIVE: u8 = 0x10;
const LOCAL: u8 = 4;
const PROBED: u8 = 2;
const REACHABLE: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the message is cut short")]
    Truncated,
    #[error("{0} is invalid")]
    Invalid(&'static str),
    #[error("{0} is not supported")]
    Unsupported(&'static str),
}

/// What becomes of packets where a mapping has no locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    None,
    Native,
    Ask,
    Drop,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mapping {
    pub prefix: Prefix,
    pub ttl_minutes: u32,
    pub action: Action,
    /// One that is marked unreachable is read as [`Rloc::UNUSABLE`].
    pub rlocs: Vec<Rloc>,
}

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed::Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().or(Err(Malformed::Truncated))
    }

    pub fn short(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn nonce(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    /// `None` for one that is absent, or no plain IP address.
    pub fn address(&mut self) -> Result<Option<IpAddr>, Malformed> {
        Ok(match self.short()? {
            0 => None,
            AFI_IPV4 => Some(self.array::<4>()?.into()),
            AFI_IPV6 => match self.array::<16>()?.into() {
                mapped if segue_api::is_ipv4(mapped) => {
                    return Err(Malformed::Invalid("an address"));
                }
                address => Some(IpAddr::V6(address)),
            },
            AFI_LCAF => {
                let [.., high, low] = self.array::<6>()?;
                self.bytes(u16::from_be_bytes([high, low]).into())?;
                None
            }
            _ => return Err(Malformed::Unsupported("an address family")),
        })
    }

    pub fn prefix(&mut self, len: u8) -> Result<Prefix, Malformed> {
        let address = self.address()?.ok_or(Malformed::Unsupported("an EID that is no address"))?;
        IpNet::new(address, len).map(Prefix::from).or(Err(Malformed::Invalid("a prefix length")))
    }

    pub fn mapping(&mut self) -> Result<Mapping, Malformed> {
        let ttl_minutes = u32::from_be_bytes(self.array()?);
        let [count, len, flags, ..] = self.array::<6>()?;
        let action = match flags >> 5 {
            0 => Action::None,
            1 => Action::Native,
            2 => Action::Ask,
            _ => Action::Drop,
        };
        let (prefix, mut rlocs) = (self.prefix(len)?, Vec::new());
        for _ in 0..count {
            let [priority, weight, .., flags] = self.array::<6>()?;
            let priority = if flags & REACHABLE == 0 { Rloc::UNUSABLE } else { priority };
            rlocs.extend(self.address()?.map(|address| Rloc { address, priority, weight }));
        }
        // The action means nothing where there are locators.
        let action = match (count, rlocs.len()) {
            (0, _) => action,
            (_, 0) => Action::Drop,
            _ => Action::None,
        };
        Ok(Mapping { prefix, ttl_minutes, action, rlocs })
    }

    pub fn mappings(&mut self, count: u8) -> Result<Vec<Mapping>, Malformed> {
        (0..count).map(|_| self.mapping()).collect()
    }
}

pub(super) fn write_address(out: &mut Vec<u8>, address: Option<IpAddr>) {
    match address {
        None => out.extend([0; 2]),
        Some(IpAddr::V4(ip)) => out.extend(AFI_IPV4.to_be_bytes().into_iter().chain(ip.octets())),
        Some(IpAddr::V6(ip)) => out.extend(AFI_IPV6.to_be_bytes().into_iter().chain(ip.octets())),
    }
}

impl Mapping {
    pub fn new(prefix: Prefix, ttl_minutes: u32, rlocs: Vec<Rloc>) -> Self {
        Self { prefix, ttl_minutes, action: Action::None, rlocs }
    }

    /// The most bytes that it takes.
    pub fn wire_len(&self) -> usize {
        28 + 24 * self.rlocs.len()
    }

    /// `own` are the sender's addresses, and `probed` the one that a probe came to.
    pub(super) fn write(&self, out: &mut Vec<u8>, own: &[IpAddr], probed: Option<IpAddr>) {
        // The RFC wants IPv4 first, and each family in rising order.
        let mut rlocs = self.rlocs.clone();
        rlocs.sort_by_key(|rloc| rloc.address);
        rlocs.truncate(u8::MAX.into());
        out.extend(self.ttl_minutes.to_be_bytes());
        let flags = (self.action as u8) << 5 | AUTHORITATIVE;
        out.extend([rlocs.len() as u8, self.prefix.length(), flags, 0, 0, 0]);
        write_address(out, Some(self.prefix.first().to_canonical()));
        for Rloc { address, priority, weight } in rlocs {
            let flags = (REACHABLE * u8::from(priority != Rloc::UNUSABLE))
                | (LOCAL * u8::from(own.contains(&address)))
                | (PROBED * u8::from(probed == Some(address)));
            out.extend([priority, weight, Rloc::UNUSABLE, 0, 0, flags]);
            write_address(out, Some(address));
        }
    }
}
