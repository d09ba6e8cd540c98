//! The list of path attributes: their codes and flags, and splitting and joining it.

pub const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
pub const PARTIAL: u8 = 0x20;
pub const LONG: u8 = 0x10;

pub const ORIGIN: u8 = 1;
pub const AS_PATH: u8 = 2;
pub const NEXT_HOP: u8 = 3;
pub const MED: u8 = 4;
pub const LOCAL_PREF: u8 = 5;
pub const ATOMIC_AGGREGATE: u8 = 6;
pub const AGGREGATOR: u8 = 7;
pub const COMMUNITIES: u8 = 8;
pub const ORIGINATOR: u8 = 9;
pub const CLUSTER_LIST: u8 = 10;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
pub const EXTENDED_COMMUNITIES: u8 = 16;
pub const AS4_PATH: u8 = 17;
pub const AS4_AGGREGATOR: u8 = 18;
pub const IPV6_COMMUNITIES: u8 = 25;
pub const LARGE_COMMUNITIES: u8 = 32;
/// Reserved for development (RFC 2042). It is sent to and taken from other gateways only.
pub const SESSION: u8 = 255;

/// The optional and transitive bits of an attribute that is known here.
pub fn kind(code: u8) -> Option<u8> {
    match code {
        ORIGIN | AS_PATH | NEXT_HOP | LOCAL_PREF | ATOMIC_AGGREGATE => Some(TRANSITIVE),
        MED | ORIGINATOR | CLUSTER_LIST | MP_REACH | MP_UNREACH => Some(OPTIONAL),
        AGGREGATOR | COMMUNITIES | EXTENDED_COMMUNITIES | AS4_PATH | AS4_AGGREGATOR
        | IPV6_COMMUNITIES | LARGE_COMMUNITIES => Some(OPTIONAL | TRANSITIVE),
        _ => None,
    }
}

#[derive(Clone, Copy)]
pub struct Attribute<'a> {
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
    /// The value with its length before it.
    pub tail: &'a [u8],
}

/// It ends at an attribute that overruns the list, which then is what is left.
pub struct List<'a>(pub &'a [u8]);

impl<'a> Iterator for List<'a> {
    type Item = Attribute<'a>;

    fn next(&mut self) -> Option<Attribute<'a>> {
        let (&[flags, code], rest) = self.0.split_first_chunk()?;
        let length = rest.get(..if flags & LONG == 0 { 1 } else { 2 })?;
        let len = length.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
        let (tail, rest) = rest.split_at_checked(length.len() + len)?;
        self.0 = rest;
        Some(Attribute { flags, code, value: &tail[length.len()..], tail })
    }
}

pub fn write(flags: u8, code: u8, value: &[u8], output: &mut Vec<u8>) {
    let flags = flags & (OPTIONAL | TRANSITIVE | PARTIAL);
    match (value.len() as u16).to_be_bytes() {
        [0, len] => output.extend([flags, code, len]),
        [high, low] => output.extend([flags | LONG, code, high, low]),
    }
    output.extend_from_slice(value);
}

/// Those of RFC 1997 in a list.
pub fn communities(list: &[u8]) -> impl Iterator<Item = u32> {
    let found = List(list).filter(|attribute| attribute.code == COMMUNITIES);
    found.flat_map(|attribute| attribute.value.as_chunks().0).map(|&it| u32::from_be_bytes(it))
}

pub fn with_community(list: &[u8], community: u32) -> Vec<u8> {
    let others = communities(list).filter(|&other| other != community);
    let value: Vec<_> = others.chain([community]).flat_map(u32::to_be_bytes).collect();
    let mut new = Vec::with_capacity(list.len() + 8);
    List(list)
        .filter(|it| it.code < COMMUNITIES)
        .for_each(|it| write(it.flags, it.code, it.value, &mut new));
    write(OPTIONAL | TRANSITIVE, COMMUNITIES, &value, &mut new);
    List(list)
        .filter(|it| it.code > COMMUNITIES)
        .for_each(|it| write(it.flags, it.code, it.value, &mut new));
    new
}

/// A list without the extended communities that stay within an AS (RFC 4360, section 6).
pub fn without_local_communities(list: &[u8]) -> Vec<u8> {
    let mut kept = Vec::with_capacity(list.len());
    for Attribute { flags, code, value, .. } in List(list) {
        let size = match code {
            EXTENDED_COMMUNITIES => 8,
            IPV6_COMMUNITIES => 20,
            _ => {
                write(flags, code, value, &mut kept);
                continue;
            }
        };
        let leaving: Vec<_> = value.chunks(size).filter(|it| it[0] & 0x40 == 0).collect();
        if !leaving.is_empty() {
            write(flags, code, &leaving.concat(), &mut kept);
        }
    }
    kept
}
