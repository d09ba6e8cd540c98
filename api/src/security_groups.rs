//! Security groups as users declare them. These types are stored.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

use crate::{Invalid, Name, Prefix};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SecurityGroup {
    pub name: Name,
    /// The connections that others may open to its members.
    #[serde(default)]
    pub ingress: Vec<Rule>,
    /// Those that its members may open. Without this key, any.
    #[serde(default)]
    pub egress: Option<Vec<Rule>>,
}

/// Seen from the VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    Ingress,
    Egress,
}

/// A key that is absent matches anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    /// Destination ports.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ports: Option<Vec<PortRange>>,
    /// Of ICMP or ICMPv6.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub types: Option<Vec<u8>>,
    /// The other end's address is in this prefix, or belongs to a member of this group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<Prefix>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
}

/// An IP protocol, written as its name or its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Protocol(pub u8);

/// Both ends are included. It is written as `443` or as `"8000-8099"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl SecurityGroup {
    /// In each direction.
    pub const MAX_RULES: usize = 1024;

    /// A group without `egress` has one rule that matches anything.
    pub fn rules(&self, direction: Direction) -> &[Rule] {
        const ANYTHING: &[Rule] =
            &[Rule { protocol: None, ports: None, types: None, prefix: None, group: None }];
        match direction {
            Direction::Ingress => &self.ingress,
            Direction::Egress => self.egress.as_deref().unwrap_or(ANYTHING),
        }
    }

    /// The groups whose members its rules name. One may come more than once.
    pub fn peers(&self) -> impl Iterator<Item = &Name> {
        self.ingress
            .iter()
            .chain(self.egress.iter().flatten())
            .filter_map(|rule| rule.group.as_ref())
    }
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Ingress, Self::Egress];

    pub fn name(self) -> &'static str {
        ["ingress", "egress"][self as usize]
    }

    #[inline]
    pub fn opposite(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Rule {
    pub const MAX_PORTS: usize = 32;

    /// Refuses a rule that could match nothing, or that would match more than it seems to.
    pub fn check(&self) -> Result<(), String> {
        let Self { protocol, ports, types, prefix, group } = self;
        for (key, len) in
            [("ports", ports.as_ref().map(Vec::len)), ("types", types.as_ref().map(Vec::len))]
        {
            if let Some(len) = len.filter(|len| !(1..=Self::MAX_PORTS).contains(len)) {
                return Err(format!(
                    "{key} has {len} entries; it takes 1 to {}, and without it all match",
                    Self::MAX_PORTS
                ));
            }
        }
        let why = match (*protocol, prefix.map(Prefix::is_ipv4)) {
            _ if prefix.is_some() && group.is_some() => {
                "it has both a prefix and a group; write a rule for each"
            }
            _ if ports.is_some() && !protocol.is_some_and(Protocol::has_ports) => {
                r#"ports need protocol = "tcp", "udp" or "sctp""#
            }
            _ if types.is_some() && !protocol.is_some_and(Protocol::is_icmp) => {
                r#"types need protocol = "icmp" or "icmp6""#
            }
            (Some(Protocol::ICMP), Some(false)) => {
                r#"with an IPv6 prefix, the protocol is "icmp6""#
            }
            (Some(Protocol::ICMPV6), Some(true)) => {
                r#"with an IPv4 prefix, the protocol is "icmp""#
            }
            (Some(Protocol(43 | 44 | 60 | 0)), _) => {
                "that is an IPv6 extension header; rules match the protocol after those"
            }
            _ => return Ok(()),
        };
        Err(why.into())
    }
}

/// Such as `tcp 22,443 with 10.0.0.0/8`.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            Some(protocol) => protocol.fmt(f)?,
            None => f.write_str("anything")?,
        }
        let ports = self.ports.iter().flatten().map(PortRange::to_string);
        let numbers: Vec<_> = ports.chain(self.types.iter().flatten().map(u8::to_string)).collect();
        if !numbers.is_empty() {
            write!(f, " {}{}", if self.types.is_some() { "type " } else { "" }, numbers.join(","))?;
        }
        match (&self.prefix, &self.group) {
            (Some(prefix), _) => write!(f, " with {prefix}"),
            (_, Some(group)) => write!(f, " with group {group}"),
            _ => f.write_str(" with anyone"),
        }
    }
}

impl Protocol {
    pub const ICMP: Self = Self(1);
    pub const TCP: Self = Self(6);
    pub const UDP: Self = Self(17);
    pub const ICMPV6: Self = Self(58);
    pub const SCTP: Self = Self(132);
    const NAMES: [(&str, u8); 10] = [
        ("icmp", 1),
        ("tcp", 6),
        ("udp", 17),
        ("gre", 47),
        ("esp", 50),
        ("ah", 51),
        ("icmp6", 58),
        ("icmpv6", 58),
        ("vrrp", 112),
        ("sctp", 132),
    ];

    #[inline]
    pub fn has_ports(self) -> bool {
        matches!(self, Self::TCP | Self::UDP | Self::SCTP)
    }

    #[inline]
    pub fn is_icmp(self) -> bool {
        matches!(self, Self::ICMP | Self::ICMPV6)
    }
}

impl FromStr for Protocol {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let named = Self::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        named.map(|&(_, number)| number).or(text.trim().parse().ok()).map(Self).ok_or_else(|| Invalid {
            kind: "protocol",
            value: text.into(),
            advice: "use tcp, udp, sctp, icmp, icmp6, gre, esp, ah, vrrp or a number up to 255, or leave it out for any",
        })
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.pad(name),
            None => self.0.fmt(f),
        }
    }
}

impl FromStr for PortRange {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(Invalid {
                kind: "port",
                value: text.into(),
                advice: r#"use a number up to 65535, or a rising range such as "8000-8099""#,
            }),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            self.first.fmt(f)
        } else {
            write!(f, "{}-{}", self.first, self.last)
        }
    }
}

/// Reads a number as its text.
struct TextOrNumber;

impl de::Visitor<'_> for TextOrNumber {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole number or a string")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

macro_rules! text_or_number {
    ($($type:ty),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                let text = self.to_string();
                match text.parse() {
                    Ok(number) => output.serialize_u16(number),
                    Err(_) => output.serialize_str(&text),
                }
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any(TextOrNumber)?.parse().map_err(de::Error::custom)
            }
        }

        impl ToSchema for $type {}

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                utoipa::openapi::OneOfBuilder::new().item(u16::schema()).item(String::schema()).into()
            }
        }
    )*};
}

text_or_number!(Protocol, PortRange);
