//! Reading an UPDATE, with the error handling of RFC 7606.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use netgauze_bgp_pkt::{
    notification::UpdateMessageError as Error,
    path_attribute::{self as known, AsPathSegmentType},
};
use netgauze_parse_utils::{
    reader::SliceReader,
    traits::{ParseFrom, ParseFromWithOneInput, ParseFromWithTwoInputs},
};
use segue_api::{Mac, Prefix};

use super::{
    AS_TRANS, Notification,
    attributes::{self, *},
};
use crate::path::{AsPath, Path, Segment};

/// How a session's UPDATEs are written.
#[derive(Clone, Copy)]
pub struct Dialect {
    /// AS numbers have four bytes.
    pub wide: bool,
    pub internal: bool,
    /// Both ends are Segue gateways.
    pub gateways: bool,
}

impl Dialect {
    /// The one in which nothing of a path is lost.
    pub const FULL: Self = Self { wide: true, internal: true, gateways: true };
}

#[derive(Debug, PartialEq, Eq)]
pub struct Announced {
    pub path: Path,
    pub link_local: Option<Ipv6Addr>,
    /// Of one family.
    pub prefixes: Vec<Prefix>,
}

/// What was done about a malformed attribute, by its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    Discarded(u8),
    Withdrawn(u8),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<Prefix>,
    pub announced: Vec<Announced>,
    /// The worst.
    pub damage: Option<Damage>,
}

fn malformed_list() -> Error {
    Error::MalformedAttributeList { value: [].into() }
}

impl Update {
    /// An error ends the session.
    pub fn read(body: &[u8], dialect: Dialect) -> Result<Self, Notification> {
        Self::parse(body, dialect).map_err(Notification::UpdateMessageError)
    }

    fn parse(body: &[u8], dialect: Dialect) -> Result<Self, Error> {
        let mut body = SliceReader::new(body);
        let mut field = || body.read_u16_be().and_then(|len| body.read_bytes(len.into()));
        let (Ok(withdrawn), Ok(list)) = (field(), field()) else { return Err(malformed_list()) };
        let ipv4 =
            |bytes| prefixes(bytes, true).ok_or(Error::InvalidNetworkField { value: [].into() });
        let mut update = Self { withdrawn: ipv4(withdrawn)?, ..Self::default() };
        let plain = ipv4(body.as_slice())?;

        let (mut draft, mut list) = (Draft::new(dialect), List(list));
        let (mut seen, mut reaches) = ([false; 256], Vec::new());
        for attribute in list.by_ref() {
            let Attribute { flags, code, .. } = attribute;
            let is_repeated = std::mem::replace(&mut seen[usize::from(code)], true);
            let whole = || [&[flags, code], attribute.tail].concat().into();
            let damage = match code {
                MP_REACH | MP_UNREACH if is_repeated => return Err(malformed_list()),
                MP_REACH | MP_UNREACH => {
                    let read = multiprotocol(attribute, &mut update.withdrawn, &mut reaches);
                    read.ok_or_else(|| Error::OptionalAttributeError { value: whole() })?;
                    None
                }
                _ if is_repeated => Some(Damage::Discarded(code)),
                _ if kind(code).is_none() && flags & OPTIONAL == 0 => {
                    return Err(Error::UnrecognizedWellKnownAttribute { value: whole() });
                }
                // It is of no account without plain prefixes (RFC 4760, section 3).
                NEXT_HOP if plain.is_empty() => None,
                _ => draft.take(attribute).err(),
            };
            update.damage = update.damage.max(damage);
        }
        match list.0 {
            [] => {}
            [_, MP_REACH | MP_UNREACH, ..] => return Err(malformed_list()),
            rest => update.damage = Some(Damage::Withdrawn(rest.get(1).copied().unwrap_or(0))),
        }

        let has_plain = !plain.is_empty();
        if has_plain {
            reaches.push((draft.path.next_hop, None, plain));
        }
        let needed = [ORIGIN, AS_PATH].into_iter().chain(has_plain.then_some(NEXT_HOP));
        let mut missing = needed.filter(|&code| !reaches.is_empty() && !seen[usize::from(code)]);
        update.damage = update.damage.max(missing.next().map(Damage::Withdrawn));
        if let Some(Damage::Withdrawn(_)) = update.damage {
            // The prefixes may lie behind the damage (section 5.2).
            if !has_plain && !seen[usize::from(MP_REACH)] {
                return Err(malformed_list());
            }
            update.withdrawn.extend(reaches.into_iter().flat_map(|(.., prefixes)| prefixes));
        } else {
            let paths = std::iter::repeat_n(draft.finish(), reaches.len());
            let announce = |((next_hop, link_local, prefixes), path)| Announced {
                path: Path { next_hop, ..path },
                link_local,
                prefixes,
            };
            update.announced = reaches.into_iter().zip(paths).map(announce).collect();
        }
        Ok(update)
    }
}

/// IPv6 prefixes among the mapped addresses are left out: they would pass for IPv4.
fn prefixes(bytes: &[u8], is_ipv4: bool) -> Option<Vec<Prefix>> {
    let (mut reader, mut found) = (SliceReader::new(bytes), Vec::new());
    while !reader.is_empty() {
        let net = match is_ipv4 {
            true => IpNet::V4(<Ipv4Net as ParseFrom>::parse(&mut reader).ok()?),
            false => IpNet::V6(<Ipv6Net as ParseFrom>::parse(&mut reader).ok()?),
        };
        found.extend(Some(Prefix::from(net)).filter(|prefix| prefix.is_ipv4() == is_ipv4));
    }
    Some(found)
}

type Reach = (Ipv6Addr, Option<Ipv6Addr>, Vec<Prefix>);

/// RFC 4760. Other families are ignored.
fn multiprotocol(
    Attribute { flags, code, value, .. }: Attribute<'_>,
    withdrawn: &mut Vec<Prefix>,
    reaches: &mut Vec<Reach>,
) -> Option<()> {
    let mut value =
        Some(SliceReader::new(value)).filter(|_| flags & (OPTIONAL | TRANSITIVE) == OPTIONAL)?;
    let is_ipv4 = match value.read_array().ok()? {
        [0, 1, 1] => true,
        [0, 2, 1] => false,
        _ => return Some(()),
    };
    if code == MP_UNREACH {
        withdrawn.extend(prefixes(value.as_slice(), is_ipv4)?);
        return Some(());
    }
    let len = value.read_u8().ok()?;
    let mut ipv6 = || value.read_u128_be().ok().map(Ipv6Addr::from);
    let (next_hop, link_local) = match (len, is_ipv4) {
        (16, false) => (ipv6()?, None),
        (32, false) => (ipv6()?, Some(ipv6()?)),
        (4, true) => (Ipv4Addr::from(value.read_u32_be().ok()?).to_ipv6_mapped(), None),
        _ => return None,
    };
    let _reserved = value.read_u8().ok()?;
    reaches.push((next_hop, link_local, prefixes(value.as_slice(), is_ipv4)?));
    Some(())
}

/// A path whose attributes are still being read.
struct Draft<'a> {
    dialect: Dialect,
    path: Path,
    others: Vec<Attribute<'a>>,
    /// With its flags.
    aggregator: Option<(u8, Aggregator)>,
    as4_aggregator: Option<Aggregator>,
    as4_path: Option<AsPath>,
}

type Aggregator = (u32, Ipv4Addr);

impl<'a> Draft<'a> {
    fn new(dialect: Dialect) -> Self {
        let (others, aggregator, as4_aggregator, as4_path) = Default::default();
        let path = Path::new(Ipv6Addr::UNSPECIFIED);
        Self { dialect, path, others, aggregator, as4_aggregator, as4_path }
    }

    fn take(&mut self, attribute: Attribute<'a>) -> Result<(), Damage> {
        let Attribute { flags, code, value, .. } = attribute;
        let Dialect { wide, internal, gateways } = self.dialect;
        match (code, kind(code)) {
            (LOCAL_PREF | ORIGINATOR | CLUSTER_LIST, _) if !internal => Ok(()),
            (AS4_PATH | AS4_AGGREGATOR, _) if wide => Ok(()),
            (SESSION, _) if gateways && flags & TRANSITIVE == 0 => {
                self.path.session = value.try_into().ok().map(Mac);
                Ok(())
            }
            (SESSION, _) => Ok(()),
            (_, None) => {
                let passed_on = Attribute { flags: flags | PARTIAL, ..attribute };
                self.others.extend((flags & TRANSITIVE != 0).then_some(passed_on));
                Ok(())
            }
            (_, Some(kind)) if flags & (OPTIONAL | TRANSITIVE) != kind => {
                Err(Damage::Withdrawn(code))
            }
            (ATOMIC_AGGREGATE | AGGREGATOR | AS4_PATH | AS4_AGGREGATOR, _) => {
                self.read(attribute).ok_or(Damage::Discarded(code))
            }
            _ => self.read(attribute).ok_or(Damage::Withdrawn(code)),
        }
    }

    fn read(&mut self, attribute: Attribute<'a>) -> Option<()> {
        let Attribute { flags, code, value, tail } = attribute;
        let (from, long, path) = (&mut SliceReader::new(tail), flags & LONG != 0, &mut self.path);
        let is_list_of = |size| (!value.is_empty() && value.len() % size == 0).then_some(());
        match code {
            ORIGIN => path.origin = known::Origin::parse(from, long).ok()? as u8,
            AS_PATH => path.as_path = as_path(from, long, self.dialect.wide)?,
            AS4_PATH => self.as4_path = Some(as4_path(value)?),
            NEXT_HOP => {
                let next_hop = known::NextHop::parse(from, long).ok()?.next_hop();
                path.next_hop = segue_api::mapped(IpAddr::V4(next_hop));
            }
            MED => path.med = Some(known::MultiExitDiscriminator::parse(from, long).ok()?.metric()),
            LOCAL_PREF => {
                path.local_pref = Some(known::LocalPreference::parse(from, long).ok()?.metric())
            }
            AGGREGATOR => {
                self.aggregator = Some((flags, aggregator(from, long, self.dialect.wide)?))
            }
            AS4_AGGREGATOR => self.as4_aggregator = Some(aggregator(from, long, true)?),
            ORIGINATOR => path.originator = Some(<[u8; 4]>::try_from(value).ok()?.into()),
            CLUSTER_LIST => is_list_of(4)?,
            ATOMIC_AGGREGATE => {
                known::AtomicAggregate::parse(from, long).ok()?;
                self.others.push(Attribute { flags: TRANSITIVE, ..attribute });
            }
            _ => {
                is_list_of(match code {
                    COMMUNITIES => 4,
                    EXTENDED_COMMUNITIES => 8,
                    LARGE_COMMUNITIES => 12,
                    _ => 20,
                })?;
                self.others.push(attribute);
            }
        }
        Some(())
    }

    fn finish(self) -> Path {
        let Self { mut path, others, mut aggregator, as4_aggregator, mut as4_path, .. } = self;
        // RFC 6793, section 4.2.3.
        match (&mut aggregator, as4_aggregator) {
            (Some((_, narrow)), Some(wide)) if narrow.0 == u32::from(AS_TRANS) => *narrow = wide,
            (Some(_), Some(_)) => as4_path = None,
            _ => {}
        }
        as4_path.into_iter().for_each(|tail| path.as_path.end_with(tail));
        let value;
        let mut others: Vec<Attribute<'_>> = others;
        if let Some((flags, (asn, address))) = aggregator {
            value = [asn.to_be_bytes(), address.octets()];
            others.push(Attribute {
                flags,
                code: AGGREGATOR,
                value: value.as_flattened(),
                tail: &[],
            });
        }
        others.sort_by_key(|attribute| attribute.code);
        others
            .iter()
            .for_each(|it| attributes::write(it.flags, it.code, it.value, &mut path.others));
        path
    }
}

/// AS 0 makes it malformed (RFC 7607), and so do the segments of a confederation.
fn as_path(from: &mut SliceReader<'_>, long: bool, wide: bool) -> Option<AsPath> {
    let segment = |kind, numbers| Segment { is_set: kind == AsPathSegmentType::AsSet, numbers };
    let path = AsPath(match known::AsPath::parse(from, long, wide).ok()? {
        known::AsPath::As4PathSegments(all) => {
            all.iter().map(|it| segment(it.segment_type(), it.as_numbers().to_vec())).collect()
        }
        known::AsPath::As2PathSegments(all) => {
            let widen = |numbers: &[u16]| numbers.iter().copied().map(u32::from).collect();
            all.iter().map(|it| segment(it.segment_type(), widen(it.as_numbers()))).collect()
        }
    });
    Some(path).filter(|path| path.numbers().all(|asn| asn != 0))
}

/// Here those segments are only left out (RFC 6793, section 6).
fn as4_path(mut value: &[u8]) -> Option<AsPath> {
    let mut kept = Vec::new();
    while let [kind, count, ..] = *value {
        let (segment, rest) = value.split_at_checked(2 + 4 * usize::from(count))?;
        kept.extend(segment.iter().filter(|_| !matches!(kind, 3 | 4)));
        value = rest;
    }
    let tail = [&(kept.len() as u16).to_be_bytes(), &kept[..]].concat();
    as_path(&mut SliceReader::new(&tail), true, true).filter(|_| value.is_empty())
}

fn aggregator(from: &mut SliceReader<'_>, long: bool, wide: bool) -> Option<Aggregator> {
    let found = match known::Aggregator::parse(from, long, wide).ok()? {
        known::Aggregator::As4Aggregator(it) => (*it.asn(), it.origin()),
        known::Aggregator::As2Aggregator(it) => ((*it.asn()).into(), it.origin()),
    };
    (found.0 != 0).then_some(found)
}
