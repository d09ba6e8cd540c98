//! A rule's match (section 7.2.3).

use crate::openflow::{
    Field, Key,
    field::Need,
    wire::{Fault, Reader},
};

const OXM: u16 = 1;
pub(crate) const BASIC_CLASS: u16 = 0x8000;

/// `value` has no bit that `mask` lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    pub value: Key,
    pub mask: Key,
}

/// One field of a match or of a set-field action.
pub(crate) struct Entry<'a> {
    /// None if it is not supported.
    pub field: Option<Field>,
    pub is_masked: bool,
    pub bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn read(from: &mut Reader<'a>) -> Result<Self, Fault> {
        let (class, number, len) = (from.u16()?, from.u8()?, from.u8()?);
        let field = Field::numbered(number >> 1).filter(|_| class == BASIC_CLASS);
        Ok(Self { field, is_masked: number & 1 == 1, bytes: from.take(len.into())? })
    }

    pub fn header(field: Field, is_masked: bool) -> [u8; 4] {
        let ([high, low], masks) = (BASIC_CLASS.to_be_bytes(), u8::from(is_masked));
        [high, low, (field as u8) << 1 | masks, (field.size() as u8) << masks]
    }
}

pub(crate) fn exceeds(value: &[u8], mask: &[u8]) -> bool {
    value.iter().zip(mask).any(|(value, mask)| value & !mask != 0)
}

impl Pattern {
    pub const ANY: Self = Self { value: Key::ZERO, mask: Key::ZERO };

    /// Reads a match and its padding.
    pub fn read(from: &mut Reader<'_>) -> Result<Self, Fault> {
        let (kind, len) = (from.u16()?, usize::from(from.u16()?));
        if kind != OXM {
            return Err(Fault::MATCH_TYPE);
        }
        let body = len.checked_sub(4).and_then(|_| from.take(len.next_multiple_of(8) - 4).ok());
        let body = &body.ok_or(Fault::MATCH_LEN)?[..len - 4];
        let (mut entries, mut pattern, mut seen) =
            (Reader::new(body, Fault::MATCH_LEN), Self::ANY, 0u64);
        while !entries.is_empty() {
            let Entry { field, is_masked, bytes } = Entry::read(&mut entries)?;
            let field = field.ok_or(Fault::MATCH_FIELD)?;
            if bytes.len() != field.size() << usize::from(is_masked) {
                return Err(Fault::MATCH_LEN);
            }
            let ((value, given), mut mask) = (bytes.split_at(field.size()), field.full_mask());
            if exceeds(value, &mask) {
                return Err(Fault::MATCH_VALUE);
            }
            mask.iter_mut().zip(given).for_each(|(mask, given)| *mask &= given);
            if !field.takes_mask() && mask != field.full_mask() {
                return Err(Fault::MATCH_MASK);
            } else if exceeds(value, &mask) {
                return Err(Fault::MATCH_WILDCARDS);
            } else if seen & 1 << field as u8 != 0 {
                return Err(Fault::MATCH_DUPLICATE);
            } else if !pattern.has(field) {
                return Err(Fault::MATCH_PREREQUISITE);
            }
            seen |= 1 << field as u8;
            pattern.value.put(field, value);
            pattern.mask.put(field, &mask);
        }
        Ok(pattern)
    }

    /// Appends a match and its padding.
    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(OXM.to_be_bytes().into_iter().chain([0; 2]));
        for &field in Field::ALL {
            let mask = self.mask.get(field);
            if mask.iter().any(|&byte| byte != 0) && self.has(field) {
                let is_masked = !field.full_mask().starts_with(mask);
                out.extend(Entry::header(field, is_masked));
                out.extend(self.value.get(field));
                out.extend(if is_masked { mask } else { &[] });
            }
        }
        let len = out.len() - start;
        out[start + 2..start + 4].copy_from_slice(&(len as u16).to_be_bytes());
        out.resize(start + len.next_multiple_of(8), 0);
    }

    /// Also matches `field` exactly.
    pub fn with(mut self, field: Field, value: &[u8]) -> Self {
        self.value.put(field, value);
        self.mask.put(field, &field.full_mask());
        self
    }

    /// Whether every frame that matches has `field`.
    pub(crate) fn has(&self, field: Field) -> bool {
        let is = |field, value: &[u8]| self.value.get(field) == value;
        let (ipv4, ipv6) = (is(Field::EthType, &[8, 0]), is(Field::EthType, &[0x86, 0xdd]));
        let icmpv6 = ipv6 && is(Field::IpProto, &[58]);
        match field.need() {
            Need::Nothing => true,
            Need::Tag => self.value.get(Field::VlanVid)[0] & Field::TAGGED != 0,
            Need::Ip => ipv4 || ipv6,
            Need::Ipv4 => ipv4,
            Need::Ipv6 => ipv6,
            Need::Arp => is(Field::EthType, &[8, 6]),
            Need::Transport(protocol) => is(Field::IpProto, &[protocol]),
            Need::Icmpv4 => ipv4 && is(Field::IpProto, &[1]),
            Need::Icmpv6 => icmpv6,
            Need::Discovery(kinds) => {
                icmpv6 && kinds.iter().any(|&it| is(Field::Icmpv6Type, &[it]))
            }
        }
    }

    /// Whether some frame matches both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        (0..Key::WORDS).all(|at| {
            let common = self.mask.word(at) & other.mask.word(at);
            (self.value.word(at) ^ other.value.word(at)) & common == 0
        })
    }

    /// Whether every frame that matches `other` matches this.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        (0..Key::WORDS).all(|at| self.mask.word(at) & !other.mask.word(at) == 0)
            && self.overlaps(other)
    }
}
