//! The header fields that rules match and set (section 7.2.3.7), and where each lies in a [`Key`].

use std::ops::Range;

/// The fields of one frame, each in network order. Fields that no frame has together share a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(align(8))]
pub struct Key(pub [[u8; 8]; Key::WORDS]);

impl Key {
    pub const WORDS: usize = 14;
    pub const ZERO: Self = Self([[0; 8]; Self::WORDS]);

    #[inline(always)]
    pub fn word(&self, index: usize) -> u64 {
        u64::from_ne_bytes(self.0[index])
    }

    #[inline(always)]
    pub fn get(&self, field: Field) -> &[u8] {
        &self.0.as_flattened()[field.place()]
    }

    /// Takes the field's length from the start of `bytes`.
    #[inline(always)]
    pub fn put(&mut self, field: Field, bytes: &[u8]) {
        let place = field.place();
        self.0.as_flattened_mut()[place.clone()].copy_from_slice(&bytes[..place.len()]);
    }
}

/// What a frame must be, to have a field (table 11).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    Tag,
    Ip,
    Ipv4,
    Ipv6,
    Arp,
    Transport(u8),
    Icmpv4,
    Icmpv6,
    /// One of these two ICMPv6 types.
    Discovery([u8; 2]),
}

macro_rules! fields {
    ($($name:ident = $number:literal: $at:literal, $bits:literal, $need:expr, $masks:literal, $sets:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Field {
            $($name = $number,)*
        }

        impl Field {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub(crate) fn numbered(number: u8) -> Option<Self> {
                match number {
                    $($number => Some(Self::$name),)*
                    _ => None,
                }
            }

            #[inline(always)]
            fn row(self) -> (usize, usize, Need, bool, bool) {
                use Need::*;
                match self {
                    $(Self::$name => ($at, $bits, $need, $masks, $sets),)*
                }
            }
        }
    };
}

// Number, place in the key, bits, prerequisite, whether it takes a mask, and whether it can be set.
// As in Open vSwitch, and beyond the specification, ports take masks.
fields! {
    InPort = 0: 0, 32, Nothing, false, false;
    Metadata = 2: 72, 64, Nothing, true, false;
    EthDst = 3: 8, 48, Nothing, true, true;
    EthSrc = 4: 16, 48, Nothing, true, true;
    EthType = 5: 4, 16, Nothing, false, false;
    VlanVid = 6: 6, 13, Nothing, true, true;
    VlanPcp = 7: 14, 3, Tag, false, true;
    IpDscp = 8: 22, 6, Ip, false, true;
    IpEcn = 9: 23, 2, Ip, false, true;
    IpProto = 10: 15, 8, Ip, false, false;
    Ipv4Src = 11: 24, 32, Ipv4, true, true;
    Ipv4Dst = 12: 28, 32, Ipv4, true, true;
    TcpSrc = 13: 32, 16, Transport(6), true, true;
    TcpDst = 14: 34, 16, Transport(6), true, true;
    UdpSrc = 15: 32, 16, Transport(17), true, true;
    UdpDst = 16: 34, 16, Transport(17), true, true;
    Icmpv4Type = 19: 32, 8, Icmpv4, false, true;
    Icmpv4Code = 20: 33, 8, Icmpv4, false, true;
    ArpOp = 21: 32, 16, Arp, false, true;
    ArpSpa = 22: 24, 32, Arp, true, true;
    ArpTpa = 23: 28, 32, Arp, true, true;
    ArpSha = 24: 80, 48, Arp, true, true;
    ArpTha = 25: 88, 48, Arp, true, true;
    Ipv6Src = 26: 40, 128, Ipv6, true, true;
    Ipv6Dst = 27: 56, 128, Ipv6, true, true;
    Ipv6Label = 28: 36, 20, Ipv6, true, true;
    Icmpv6Type = 29: 32, 8, Icmpv6, false, true;
    Icmpv6Code = 30: 33, 8, Icmpv6, false, true;
    NdTarget = 31: 96, 128, Discovery([135, 136]), true, true;
    NdSll = 32: 80, 48, Discovery([135, 135]), true, true;
    NdTll = 33: 88, 48, Discovery([136, 136]), true, true;
}

impl Field {
    /// The bit of [`VlanVid`](Self::VlanVid)'s first byte which says that there is a tag.
    pub const TAGGED: u8 = 0x10;

    /// In bytes.
    #[inline(always)]
    pub fn size(self) -> usize {
        self.row().1.div_ceil(8).next_multiple_of(if self == Self::Ipv6Label { 4 } else { 1 })
    }

    #[inline(always)]
    fn place(self) -> Range<usize> {
        self.row().0..self.row().0 + self.size()
    }

    /// Its bits, in the first [`size`](Self::size) bytes.
    pub(crate) fn full_mask(self) -> [u8; 16] {
        (u128::MAX >> (8 * self.size() - self.row().1)).to_be_bytes()
    }

    pub(crate) fn need(self) -> Need {
        self.row().2
    }

    pub(crate) fn takes_mask(self) -> bool {
        self.row().3
    }

    pub(crate) fn can_be_set(self) -> bool {
        self.row().4
    }
}
