//! The types that Segue's parts share: names and addresses, what the controller stores and shows, the
//! control channel's messages, and configuration files. Nothing here opens a socket.
#![forbid(unsafe_code)]

mod address;
mod apply;
pub mod channel;
pub mod config;
mod failure;
mod fleet;
pub mod fleet_file;
mod invitation;
mod move_details;
mod moves;
mod name;
mod network;
mod prefix;
mod quote;
pub mod report;
pub mod sites;
pub mod topology;
mod transfer;
pub mod watch;

pub use address::{Argument, Function, Locator, Mac, Sid, is_port_address};
pub use apply::{Declaration, Difference, Differences};
pub use failure::{Failure, FailureKind};
pub use fleet::{Capacity, Event, Location, NewVm, Node, NodeStatus, Role, Vm, VmState, VmStatus};
pub use invitation::{Invitation, Secret};
pub use move_details::{GraftFigures, NetworkMoveRequest, NetworkPlan, NetworkStep, RouterStep};
pub use moves::{
    DrainPlan, DrainStep, Mode, Move, MoveId, MoveRequest, Packets, Phase, PhaseTime, Progress,
    Subject,
};
pub use name::Name;
pub use network::{Domain, GuestAddr, Network, NetworkId, NetworkPrefix, NetworkRef};
pub use prefix::{Prefix, address, is_ipv4, is_routable, mapped};
pub use quote::one_line;
pub use transfer::Transfer;

/// Text that is not a valid value of its kind.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{:?} is not a valid {kind}: {advice}", quote::beginning(value))]
pub struct Invalid {
    pub kind: &'static str,
    pub value: String,
    pub advice: &'static str,
}

/// Microseconds since 1970, by this machine's clock.
pub fn unix_micros() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

/// Lets serde read and write a type as the text of its `FromStr` and `Display`.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(
                &self,
                serializer: S,
            ) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl utoipa::ToSchema for $type {}

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                <String as utoipa::PartialSchema>::schema()
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(
                input: D,
            ) -> std::result::Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

/// Bytes that cannot be guessed. The kernel gives up to 256 at once.
pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    const { assert!(N <= 256) };
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}

/// Of one gateway.
pub const MAX_VM_PREFIXES: usize = 64;

/// The types that are written as text. OpenAPI's derive cannot find them by itself.
#[derive(utoipa::OpenApi)]
#[openapi(components(schemas(
    Name,
    Mac,
    Locator,
    Mode,
    Prefix,
    Domain,
    topology::SwitchPort,
    topology::OpenFlowAddress
)))]
pub struct TextTypes;
