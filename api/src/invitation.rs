//! Where a move's target waits for its source, and the secret by which each knows the other.

use std::{
    fmt, io,
    net::{Ipv6Addr, SocketAddrV6},
};

use serde::{Deserialize, Serialize};

/// Random bytes that no log shows.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub [u8; 16]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// Where the target listens, and what the source must know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub address: SocketAddrV6,
    pub token: Secret,
}

impl Invitation {
    pub fn new(address: Ipv6Addr, port: u16) -> io::Result<Self> {
        Ok(Self {
            address: SocketAddrV6::new(address, port, 0, 0),
            token: Secret(crate::random()?),
        })
    }
}
