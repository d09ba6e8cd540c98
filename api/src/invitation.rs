//! The one connection over which a move's state passes from node to node.

use std::{
    io,
    net::{Ipv6Addr, SocketAddrV6},
};

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

/// Where the target listens, and what the source must say first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub address: SocketAddrV6,
    pub token: [u8; 16],
}

impl Invitation {
    pub fn new(address: Ipv6Addr, port: u16) -> io::Result<Self> {
        Ok(Self { address: SocketAddrV6::new(address, port, 0, 0), token: crate::random()? })
    }

    pub fn admits(&self, token: [u8; 16]) -> bool {
        self.token.ct_eq(&token).into()
    }
}
