//! Networks: spaces of guest addresses that cannot reach each other.

use std::{
    fmt,
    hash::{Hash, Hasher},
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Invalid, Name, Prefix, topology::Topology};

/// A network's number in packet headers, like a VXLAN VNI. It is in the argument of a SID.
/// The default network has 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    ToSchema,
)]
pub struct NetworkId(pub u32);

impl NetworkId {
    pub const DEFAULT: Self = Self(0);
    /// That of a feature's own guests.
    pub const RESERVED: Self = Self(u32::MAX);

    /// It is a feature's own, and cannot be declared.
    #[inline]
    pub fn is_reserved(self) -> bool {
        self == Self::RESERVED
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub name: Name,
    pub id: NetworkId,
    /// The name servers that guests are told of.
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub dns: Vec<IpAddr>,
    /// The domain that guests are told to search.
    #[serde(default)]
    pub domain: Option<Domain>,
    /// Without one, the network is routed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topology: Option<Box<Topology>>,
}

impl Default for Network {
    /// The network that the outside is in.
    fn default() -> Self {
        let (id, dns, domain, topology) = Default::default();
        Self { name: Self::default_name(), id, dns, domain, topology }
    }
}

impl Network {
    pub fn default_name() -> Name {
        "default".parse().expect("this is a name")
    }
}

/// A network as people name it: `red`, or its id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum NetworkRef {
    Id(NetworkId),
    Name(Name),
}

impl Default for NetworkRef {
    fn default() -> Self {
        Self::Id(NetworkId::DEFAULT)
    }
}

impl FromStr for NetworkRef {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Ok(id) = text.trim().parse() {
            return Ok(Self::Id(NetworkId(id)));
        }
        let name = text.parse()?;
        Ok(if name == Network::default_name() { Self::default() } else { Self::Name(name) })
    }
}

impl<'de> Deserialize<'de> for NetworkRef {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(
            untagged,
            expecting = "a network is given by its name, or by an id up to 4294967295"
        )]
        enum Written {
            Id(NetworkId),
            Text(String),
        }

        match Written::deserialize(input)? {
            Written::Id(id) => Ok(Self::Id(id)),
            Written::Text(text) => text.parse().map_err(serde::de::Error::custom),
        }
    }
}

/// A DNS name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domain(String);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// As in RFC 1035, section 3.1.
    pub fn encoded(&self) -> impl Iterator<Item = u8> {
        let labels = self.0.split('.').chain([""]);
        labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()))
    }
}

impl FromStr for Domain {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.strip_suffix('.').unwrap_or(text);
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        let valid = name.len() <= 100 && name.split('.').all(is_label);
        valid.then(|| Self(name.to_ascii_lowercase())).ok_or_else(|| Invalid {
            kind: "domain",
            value: text.to_owned(),
            advice: "use up to 100 letters, digits, '-' and '.', such as example.org",
        })
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(Domain);

/// The key of every table. An IPv4 address is in its mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GuestAddr {
    pub network: NetworkId,
    pub ip: Ipv6Addr,
}

impl Hash for GuestAddr {
    /// One word, which the hasher folds with a single multiplication.
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(u128::from_ne_bytes(self.ip.octets()) ^ u128::from(self.network.0));
    }
}

/// An address or prefix that one VM owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NetworkPrefix {
    pub network: NetworkId,
    pub prefix: Prefix,
}

impl NetworkPrefix {
    /// VMs' prefixes do not overlap, so the first address names one.
    pub fn key(self) -> GuestAddr {
        GuestAddr { network: self.network, ip: self.prefix.first() }
    }
}
