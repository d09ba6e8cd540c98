//! Guests' addresses and prefixes. IPv4 is kept in its IPv4-mapped form, so one table serves both
//! families.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

use ipnet::{IpNet, Ipv6Net};

use crate::Invalid;

/// How much longer an IPv4 prefix is in its mapped form.
const MAPPED_BITS: u8 = 96;

#[inline]
pub fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

#[inline]
pub fn is_ipv4(address: Ipv6Addr) -> bool {
    u128::from_le_bytes(address.octets()) << 32 == 0xffff << 112
}

/// Whether a router may forward packets from or to `address`, which may be a mapped one.
#[inline]
pub fn is_routable(address: Ipv6Addr) -> bool {
    // Below are the unspecified, loopback and mapped addresses; above, link-local and multicast.
    (0x0001..0xfe80).contains(&address.segments()[0])
        || address
            .to_ipv4_mapped()
            .is_some_and(|ip| !matches!(ip.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]))
}

/// An IPv4 or IPv6 prefix with no host bits, or a single address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(Ipv6Net);

impl Prefix {
    pub fn mapped(self) -> Ipv6Net {
        self.0
    }

    #[inline]
    pub fn first(self) -> Ipv6Addr {
        self.0.addr()
    }

    pub fn last(self) -> Ipv6Addr {
        self.0.broadcast()
    }

    pub fn is_ipv4(self) -> bool {
        is_ipv4(self.first())
    }

    /// As it is written, so at most 32 for IPv4.
    pub fn length(self) -> u8 {
        self.0.prefix_len() - if self.is_ipv4() { MAPPED_BITS } else { 0 }
    }

    pub fn is_single(self) -> bool {
        self.0.prefix_len() == 128
    }

    /// `::/0` contains no IPv4 address.
    #[inline]
    pub fn contains(self, address: Ipv6Addr) -> bool {
        self.0.contains(&address) && self.is_ipv4() == is_ipv4(address)
    }

    pub fn covers(self, other: Self) -> bool {
        self.contains(other.first()) && self.length() <= other.length()
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other.first()) || other.contains(self.first())
    }
}

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self(mapped(address).into())
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        let len = net.prefix_len() + if net.addr().is_ipv4() { MAPPED_BITS } else { 0 };
        Self(Ipv6Net::new_assert(mapped(net.network()), len))
    }
}

impl FromStr for Prefix {
    type Err = Invalid;

    /// Also accepts an address in brackets, and spaces around it.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |advice| Invalid { kind: "address or prefix", value: text.into(), advice };
        let malformed = || invalid("write one such as 192.0.2.7, 2001:db8::7 or 2001:db8:7::/48");
        let (address, len) =
            text.split_once('/').map_or((text, None), |(address, len)| (address, Some(len)));
        let address = address.trim();
        let bare = address.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let address: IpAddr = bare.unwrap_or(address).parse().map_err(|_| malformed())?;
        let Some(len) = len else { return Ok(address.into()) };
        let net = len.trim().parse().ok().and_then(|len| IpNet::new(address, len).ok());
        match net.ok_or_else(malformed)? {
            net if net == net.trunc() => Ok(net.into()),
            _ => Err(invalid("it has host bits; for one address, leave the length out")),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.first().to_canonical();
        match self.0.prefix_len() {
            128 => address.fmt(f),
            _ => f.pad(&format!("{address}/{}", self.length())),
        }
    }
}

crate::serde_as_text!(Prefix);

/// Reads one address of family `A`, in any spelling that a [`Prefix`] has for it.
pub fn address<A: FromStr>(text: &str) -> Result<A, Invalid> {
    text.parse::<Prefix>()?.to_string().parse().map_err(|_| Invalid {
        kind: "address here",
        value: text.to_owned(),
        advice: "write a single address, of the family that the key names",
    })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn an_address_is_read_in_every_usual_spelling() {
        let long = "2001:0DB8:0000:0000:0000:0000:0000:00AB";
        for text in ["2001:db8::ab", long, "[2001:db8::ab]", " 2001:db8::0.0.0.171/128 "] {
            assert_eq!(address(text), Ok(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0xab)));
        }
        for text in ["", "10.0.0.1", "2001:db8::/64", "2001:db8::1/64", "::1/129", "[::1"] {
            assert!(address::<Ipv6Addr>(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_families_do_not_overlap() {
        let [all_6, all_4, ten] =
            ["::/0", "0.0.0.0/0", "10.0.0.0/8"].map(|text| text.parse::<Prefix>().unwrap());
        assert!(!all_6.overlaps(all_4) && !all_6.overlaps(ten) && ten.overlaps(all_4));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_printed_prefix_reads_back(address: IpAddr, len in 0..=128u8) {
            let len = if address.is_ipv4() { len / 4 } else { len };
            let prefix = Prefix::from(IpNet::new(address, len).unwrap());
            prop_assert_eq!(prefix.to_string().parse(), Ok(prefix));
        }

        #[test]
        fn whatever_parses_has_no_host_bits(text in r"\[?[0-2f:.]{2,9}\]?(/[0-9é]{0,3})?") {
            if let Ok(prefix) = text.parse::<Prefix>() {
                prop_assert_eq!(prefix.mapped(), prefix.mapped().trunc());
            }
        }
    }
}
