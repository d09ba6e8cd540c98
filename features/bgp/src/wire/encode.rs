//! Writing UPDATEs, with as many prefixes in each as share a path and fit.

use std::sync::Arc;

use foldhash::HashMap;
use segue_api::Prefix;

use super::{
    AS_TRANS, HEADER_LEN, MAX_LEN, UPDATE,
    attributes::{self, *},
};
use crate::path::{AsPath, Path};

/// What an UPDATE needs beside its attributes and prefixes, at most.
const OVERHEAD: usize = HEADER_LEN + 4 + 25;
const LONGEST_PREFIX: usize = 17;

/// Collects changes, at most one for each prefix.
#[derive(Default)]
pub struct Encoder {
    groups: Vec<(Option<Arc<Path>>, Vec<Prefix>)>,
    /// By the path's address and the family.
    positions: HashMap<(Option<*const Path>, bool), usize>,
}

impl Encoder {
    /// Without a path, the prefix is withdrawn.
    pub fn add(&mut self, prefix: Prefix, path: Option<&Arc<Path>>) {
        let key = (path.map(Arc::as_ptr), prefix.is_ipv4());
        let position = *self.positions.entry(key).or_insert_with(|| {
            self.groups.push((path.cloned(), Vec::new()));
            self.groups.len() - 1
        });
        self.groups[position].1.push(prefix);
    }

    /// Shows `emit` each message. One is too long only if its path does not [`fit`](fits).
    pub fn finish(self, wide: bool, mut emit: impl FnMut(&[u8])) {
        let (mut list, mut packed, mut message) = Default::default();
        for (path, prefixes) in &self.groups {
            Vec::clear(&mut list);
            path.iter().for_each(|path| write_path(path, wide, &mut list));
            let mut rest = prefixes.iter().peekable();
            while let Some(is_ipv4) = rest.peek().map(|prefix| prefix.is_ipv4()) {
                Vec::clear(&mut packed);
                while let Some(prefix) = rest.next_if(|_| {
                    packed.is_empty()
                        || OVERHEAD + list.len() + packed.len() + LONGEST_PREFIX <= MAX_LEN
                }) {
                    let (octets, len) = (prefix.first().octets(), prefix.length());
                    packed.push(len);
                    packed
                        .extend(&octets[if is_ipv4 { 12 } else { 0 }..][..len.div_ceil(8).into()]);
                }
                Vec::clear(&mut message);
                write_update(path.as_deref(), &list, is_ipv4, &packed, &mut message);
                emit(&message);
            }
        }
    }
}

/// Whether a message with this path has room for a prefix.
pub fn fits(path: &Path, wide: bool) -> bool {
    let at_most = 128 + path.others.len() + 10 * path.as_path.numbers().count();
    OVERHEAD + at_most + LONGEST_PREFIX <= MAX_LEN || {
        let mut list = Vec::new();
        write_path(path, wide, &mut list);
        OVERHEAD + list.len() + LONGEST_PREFIX <= MAX_LEN
    }
}

fn write_update(
    path: Option<&Path>,
    list: &[u8],
    is_ipv4: bool,
    packed: &[u8],
    output: &mut Vec<u8>,
) {
    // It comes first, so that it is found whatever is wrong with the others (RFC 7606, section 5.1).
    let mut first = Vec::new();
    let (withdrawn, announced): (&[u8], &[u8]) = match (path, is_ipv4) {
        (None, true) => (packed, &[]),
        (Some(_), true) => (&[], packed),
        (None, false) => {
            attributes::write(OPTIONAL, MP_UNREACH, &[&[0, 2, 1], packed].concat(), &mut first);
            (&[], &[])
        }
        (Some(path), false) => {
            let value = [&[0, 2, 1, 16][..], &path.next_hop.octets(), &[0], packed].concat();
            attributes::write(OPTIONAL, MP_REACH, &value, &mut first);
            (&[], &[])
        }
    };
    let lengths = [withdrawn.len(), first.len() + list.len()].map(|len| (len as u16).to_be_bytes());
    let parts = [&lengths[0], withdrawn, &lengths[1], &first, list, announced];
    super::write_parts(UPDATE, &parts, output);
}

fn write_path(path: &Path, wide: bool, output: &mut Vec<u8>) {
    let mut put = |code, value: &[u8]| {
        attributes::write(kind(code).unwrap_or(OPTIONAL), code, value, output);
    };
    put(ORIGIN, &[path.origin]);
    put(AS_PATH, &segments(&path.as_path, wide));
    path.next_hop.to_ipv4_mapped().into_iter().for_each(|ip| put(NEXT_HOP, &ip.octets()));
    path.med.into_iter().for_each(|med| put(MED, &med.to_be_bytes()));
    path.local_pref.into_iter().for_each(|it| put(LOCAL_PREF, &it.to_be_bytes()));
    path.originator.into_iter().for_each(|id| put(ORIGINATOR, &id.octets()));
    path.session.into_iter().for_each(|mac| put(SESSION, &mac.0));
    if wide {
        return output.extend_from_slice(&path.others);
    }

    // RFC 6793, section 4.2.2.
    if path.as_path.numbers().any(|asn| asn > u16::MAX.into()) {
        put(AS4_PATH, &segments(&path.as_path, true));
    }
    for Attribute { flags, code, value, .. } in List(&path.others) {
        match (code, value) {
            (AGGREGATOR, [0, 0, narrow @ ..]) => attributes::write(flags, code, narrow, output),
            (AGGREGATOR, [_, _, _, _, address @ ..]) => {
                attributes::write(
                    flags,
                    code,
                    &[&AS_TRANS.to_be_bytes(), address].concat(),
                    output,
                );
                attributes::write(flags, AS4_AGGREGATOR, value, output);
            }
            _ => attributes::write(flags, code, value, output),
        }
    }
}

fn segments(path: &AsPath, wide: bool) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    for segment in &path.0 {
        bytes.extend([if segment.is_set { 1 } else { 2 }, segment.numbers.len() as u8]);
        for &asn in &segment.numbers {
            match wide {
                true => bytes.extend(asn.to_be_bytes()),
                false => bytes.extend(asn.try_into().unwrap_or(AS_TRANS).to_be_bytes()),
            }
        }
    }
    bytes
}
