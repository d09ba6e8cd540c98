//! BGP messages (RFC 4271).
//!
//! `netgauze-bgp-pkt` reads and writes them, except that lists of attributes and of capabilities are
//! split here and given to it one item at a time. It cannot skip a damaged item as RFC 7606 requires.

mod attributes;
pub mod bfd;
mod encode;
pub mod mrt;
mod notice;
mod open;
mod update;

pub use netgauze_bgp_pkt::notification::{BgpNotificationMessage as Notification, CeaseError};
use netgauze_bgp_pkt::{
    BgpMessage, iana::RouteRefreshSubcode, notification::MessageHeaderError,
    route_refresh::BgpRouteRefreshMessage,
};
use netgauze_iana::address_family::AddressType;
use netgauze_parse_utils::{WritablePdu, reader::SliceReader, traits::ParseFrom};

pub use self::{
    attributes::{communities, with_community, without_local_communities},
    encode::{Encoder, fits},
    notice::Notice,
    open::Open,
    update::{Announced, Damage, Dialect, Update},
};

pub const HEADER_LEN: usize = 19;
pub const MAX_LEN: usize = 4096;
/// Stands for a number that does not fit two bytes (RFC 6793).
const AS_TRANS: u16 = 23456;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;
/// Unassigned, and sent only to a peer that has shown our capability.
const NOTICE: u8 = 239;

/// A value for IPv6 and one for IPv4, so that `is_ipv4` is the index.
pub type Families = [bool; 2];
const ADDRESS_TYPES: [AddressType; 2] = [AddressType::Ipv6Unicast, AddressType::Ipv4Unicast];

pub enum Message<'a> {
    Open(Open),
    /// Its body, which only the session knows how to read.
    Update(&'a [u8]),
    /// What it says.
    Notification(String),
    Keepalive,
    /// It may be for no family that is spoken here.
    Refresh(Families),
    Notice(Notice),
}

impl<'a> Message<'a> {
    /// The first message and its length, once all of it is there.
    pub fn first(bytes: &'a [u8], notices: bool) -> Result<Option<(Self, usize)>, Notification> {
        use MessageHeaderError::{BadMessageLength, BadMessageType, ConnectionNotSynchronized};

        let Some(&[ref marker @ .., high, low, kind]) = bytes.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let refuse = Notification::MessageHeaderError;
        let bad_length = || refuse(BadMessageLength { value: [high, low].into() });
        if *marker != [0xff; 16] {
            return Err(refuse(ConnectionNotSynchronized { value: [].into() }));
        }
        let lengths = match kind {
            OPEN => 29..=MAX_LEN,
            UPDATE | ROUTE_REFRESH => 23..=MAX_LEN,
            NOTIFICATION => 21..=MAX_LEN,
            KEEPALIVE => HEADER_LEN..=HEADER_LEN,
            NOTICE if notices => 20..=MAX_LEN,
            _ => return Err(refuse(BadMessageType { value: [kind].into() })),
        };
        let len = usize::from(u16::from_be_bytes([high, low]));
        if !lengths.contains(&len) {
            return Err(bad_length());
        }
        let Some(body) = bytes.get(HEADER_LEN..len) else { return Ok(None) };
        let message = match kind {
            OPEN => Self::Open(Open::read(body)?),
            UPDATE => Self::Update(body),
            NOTIFICATION => Self::Notification(
                Notification::parse(&mut SliceReader::new(body))
                    .map_or_else(|_| format!("error {}/{}", body[0], body[1]), |it| describe(&it)),
            ),
            KEEPALIVE => Self::Keepalive,
            ROUTE_REFRESH => {
                let unreserved = [body[0], body[1], 0, body[3]];
                let asked = BgpRouteRefreshMessage::parse(&mut SliceReader::new(&unreserved)).ok();
                Self::Refresh(ADDRESS_TYPES.map(|family| asked == Some(refresh(family))))
            }
            _ => Self::Notice(Notice::read(body).ok_or_else(bad_length)?),
        };
        Ok(Some((message, len)))
    }
}

/// Such as `CeaseError(AdministrativeShutdown)`.
pub fn describe(notification: &Notification) -> String {
    let text = format!("{notification:?}");
    format!("{})", text.split(" {").next().unwrap_or_default())
}

pub fn cease(reason: fn(Box<[u8]>) -> CeaseError) -> Notification {
    Notification::CeaseError(reason([].into()))
}

fn refresh(family: AddressType) -> BgpRouteRefreshMessage {
    BgpRouteRefreshMessage::new(family, RouteRefreshSubcode::NormalRequest)
}

fn write(message: BgpMessage, output: &mut Vec<u8>) {
    message.write(output).expect("these messages are short, and a vector takes any");
}

pub fn write_keepalive(output: &mut Vec<u8>) {
    write(BgpMessage::KeepAlive, output);
}

pub fn write_notification(notification: Notification, output: &mut Vec<u8>) {
    write(BgpMessage::Notification(notification), output);
}

pub fn write_refresh(families: Families, output: &mut Vec<u8>) {
    for family in chosen(families) {
        write(BgpMessage::RouteRefresh(refresh(family)), output);
    }
}

fn chosen(families: Families) -> impl Iterator<Item = AddressType> {
    ADDRESS_TYPES.into_iter().zip(families).filter_map(|(family, is_on)| is_on.then_some(family))
}

fn write_parts(kind: u8, parts: &[&[u8]], output: &mut Vec<u8>) {
    let len = HEADER_LEN + parts.iter().map(|part| part.len()).sum::<usize>();
    output.extend([0xff; 16]);
    output.extend((len as u16).to_be_bytes());
    output.push(kind);
    parts.iter().for_each(|part| output.extend_from_slice(part));
}
